import numpy as np
import pytest
import torch
from obspy.signal.trigger import classic_sta_lta, trigger_onset

from tremora.signal.triggers import _sta_lta_torch, first_crossing, sta_lta, trigger_spans

both_paths = pytest.mark.parametrize("function", [sta_lta, _sta_lta_torch])


def bursts(seed, shape=(2, 3, 4001)):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) * (1 + 8 * (np.arange(shape[-1]) % 900 > 780))


@both_paths
@pytest.mark.parametrize(("short", "long"), [(1, 7), (40, 400), (33, 517), (50, 50)])
def test_sta_lta_matches_obspy(function, short, long):
    x = bursts(short)
    expected = np.apply_along_axis(classic_sta_lta, -1, x, short, long)
    np.testing.assert_allclose(function(torch.from_numpy(x), short, long), expected, rtol=1e-7, atol=1e-9)


@both_paths
def test_sta_lta_does_not_depend_on_the_unit(function):
    x = torch.from_numpy(bursts(0)).float()
    torch.testing.assert_close(function(x * 1e-25, 40, 400), function(x, 40, 400))


@both_paths
def test_a_spike_leaves_no_error_behind(function):
    x = torch.from_numpy(bursts(1))
    spiked = x.clone()
    spiked[..., 100] = 2.0**31
    torch.testing.assert_close(function(spiked, 40, 400)[..., 500:], function(x, 40, 400)[..., 500:])


@both_paths
def test_silence_and_short_traces_give_zero(function):
    assert not function(torch.zeros(2, 100), 5, 20).any()
    assert not function(torch.ones(2, 10), 5, 20).any()


def test_the_ratio_restarts_after_a_gap():
    x = torch.from_numpy(bursts(2, (3000,)))
    real = torch.ones(3000, dtype=torch.bool)
    real[1000:1500] = False
    ratio = sta_lta(x * real, 40, 400, real)
    assert not ratio[1000:1899].any()
    np.testing.assert_allclose(ratio[1500:], classic_sta_lta(x[1500:].numpy(), 40, 400), rtol=1e-7)
    torch.testing.assert_close(_sta_lta_torch(x.where(real, torch.nan), 40, 400), ratio)


@pytest.mark.parametrize("seed", range(5))
def test_trigger_spans_match_obspy(seed):
    ratio = classic_sta_lta(bursts(seed, (9000,)), 10, 200)
    np.testing.assert_array_equal(trigger_spans(ratio, 2.5, 1.0), trigger_onset(ratio, 2.5, 1.0))
    assert trigger_spans(ratio, 1e3, 1.0).shape == (0, 2)


def test_first_crossing_lowers_its_threshold_for_a_weak_event():
    ratio = torch.tensor([[0, 1, 3.9, 4.1, 30], [0, 1, 1.6, 5, 2], [0, 0, 0, 0, 0]])
    assert first_crossing(ratio).tolist() == [3, 2, 5]


def test_triggers_follow_the_device(fake_mode):
    x = torch.empty(2, 3, 500, device="cuda")
    onset = first_crossing(sta_lta(x, 10, 100, torch.ones_like(x, dtype=torch.bool)))
    assert (onset.device.type, onset.shape) == ("cuda", (2, 3))
