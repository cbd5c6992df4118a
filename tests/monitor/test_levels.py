import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.signal

from tremora.monitor.detectors.levels import band_power, moving_max, moving_mean, quantile, trailing_quantile
from tremora.monitor.detectors.smoothing import posteriors, transitions

BANDS = ((0.8, 2.5), (2.5, 5.0), (10.0, 20.0))


def power(x, real=None, settling=10):
    real = np.ones(x.shape, bool) if real is None else real
    return band_power((x * real).astype(np.float32), real, BANDS, 100.0, 20, settling)


@pytest.mark.parametrize(("scale", "offset"), [(1.0, 0), (1e-8, 0), (100.0, 1e6)])
def test_band_power_matches_scipy(scale, offset):
    x = (np.random.default_rng(0).normal(size=(2, 3, 4000)) * scale + offset).astype(np.float32)
    for b, band in enumerate(BANDS):
        sections = scipy.signal.butter(2, band, "bandpass", output="sos", fs=100)
        filtered = scipy.signal.sosfilt(sections, x.astype(float) - x[..., :1])
        expected = np.square(filtered).reshape(2, 3, -1, 20).mean(-1).sum(1)
        np.testing.assert_allclose(power(x)[:, b, 11:], expected[:, 11:], rtol=1e-4)


def test_power_is_unknown_in_a_gap_and_while_the_filter_settles():
    x = np.random.default_rng(0).normal(size=(1, 1, 4000)) + 1e4
    real = np.ones(x.shape, bool)
    real[..., 1000:1500] = real[..., 3000:3002] = False
    found = power(x, real)[0, 0]
    assert np.flatnonzero(np.isnan(found)).tolist() == [*range(11), *range(50, 86)]
    assert np.nanmax(found) < 1  # neither gap's edge rings with the offset


@pytest.mark.parametrize("n", [1, 2, 5, 12, 37])
def test_moving_statistics_match_pandas(n):
    x = np.random.default_rng(n).normal(size=120)
    x[[30, 31, 90]] = np.nan
    series = pd.Series(x)
    np.testing.assert_allclose(moving_mean(x, n), series.rolling(n).mean(), atol=1e-12)
    np.testing.assert_array_equal(moving_max(x, n), series.rolling(n, 1).max())
    expected = series.rolling(n, 1).quantile(0.35, interpolation="lower")
    np.testing.assert_array_equal(trailing_quantile(x, n, 4, 0.35), expected[3::4])


def test_a_quantile_of_too_few_values_is_unknown():
    x = np.array([[1.0, np.nan, 3.0], [np.nan, np.nan, 2.0]])
    np.testing.assert_array_equal(quantile(x, 1.0, fewest=2), [3.0, np.nan])


def test_posteriors_match_a_sum_over_all_paths_within_the_lag():
    rng = np.random.default_rng(0)
    likelihood, prior = rng.uniform(0.01, 1, (9, 3)), np.array([0.2, 0.7, 0.1])
    matrix, index = transitions(np.array([3.0, 0, 5.0]), prior, 1, 20), np.array([0, 1, 2, 3, 4, 5, 6, 9, 10])
    np.testing.assert_allclose(1 / (1 - matrix.diagonal()), [3, 20, 5])
    found = posteriors(likelihood, index, matrix, prior, 2)
    for i, steps in {0: [0, 1, 2], 3: [1, 2, 3, 4, 5], 6: [4, 5, 6], 7: [7, 8]}.items():
        total = np.zeros(3)
        for path in itertools.product(range(3), repeat=len(steps)):
            chance = prior[path[0]] * matrix[path[:-1], path[1:]].prod() * likelihood[steps, path].prod()
            total[path[steps.index(i)]] += chance
        np.testing.assert_allclose(found[i], total / total.sum())


def test_the_chain_fills_the_time_as_the_classes_fill_the_training_set():
    shares = np.array([0.1, 0.6, 0.3])
    matrix = transitions(np.array([4.0, 0, 40.0]), shares, 1)
    np.testing.assert_allclose(np.linalg.matrix_power(matrix, 4096)[0], shares, atol=0.01)
