import numpy as np
import pytest
import torch
from obspy.signal.cross_correlation import correlate_template

from tremora.signal.correlation import correlate, matched_filter


def sliding(data, templates, real=None):
    real = np.ones(data.shape, bool) if real is None else real
    return torch.cat(list(matched_filter(*map(torch.from_numpy, (data, real, templates)))), 1).numpy()


def by_obspy(data, template):
    return correlate_template(data.astype(float), template.astype(float))


@pytest.mark.parametrize(("scale", "offset"), [(1.0, 0), (1e-9, 0), (10.0, 1e4)])
def test_pairs_correlate_as_in_obspy(scale, offset):
    rng = np.random.default_rng(0)
    data, templates = ((rng.normal(size=(6, n)) * scale + offset).astype(np.float32) for n in (311, 200))
    expected = [by_obspy(x / scale, t / scale) for x, t in zip(data, templates, strict=True)]
    np.testing.assert_allclose(
        correlate(torch.from_numpy(data), torch.from_numpy(templates)), expected, atol=1e-4
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_matched_filter_is_the_mean_of_obspys_correlations(seed):
    rng = np.random.default_rng(seed)
    m = int(rng.integers(16, 700))
    data = rng.normal(size=(3, m + int(rng.integers(1, 10) * 10 ** rng.uniform(0, 4.6)))).astype(np.float32)
    data[:, data.shape[1] // 2 :][:, :m] *= 10 ** rng.uniform(0, 4)  # a large event beside quiet
    templates = rng.normal(size=(4, 3, m)).astype(np.float32)
    templates[1, 2] = 0
    expected = [
        np.mean([by_obspy(x, t) for x, t in zip(data, own, strict=True) if t.any()], 0) for own in templates
    ]
    np.testing.assert_allclose(sliding(data * np.float32(1e-8), templates), expected, atol=1e-4)


def test_a_channel_is_left_out_where_it_has_a_gap_or_is_flat():
    rng = np.random.default_rng(0)
    data, real = rng.normal(size=(4, 3000)).astype(np.float32), np.ones((4, 3000), bool)
    data[:, 1000:1100] = data[:, 2000:2100] = data[:, :100]
    real[0, 1050], data[1, 900:1200], real[1:, 2050] = False, 7.0, False
    found = sliding(data, data[None, :, :100].copy(), real)[0]
    np.testing.assert_allclose(found[[0, 1000, 2000]], [1, 1, 0.5], atol=1e-5)


def test_pairs_stay_on_the_device(fake_mode):
    found = correlate(torch.empty(5, 3, 300, device="cuda"), torch.empty(5, 3, 200, device="cuda"))
    assert (found.device.type, found.shape) == ("cuda", (5, 3, 101))
