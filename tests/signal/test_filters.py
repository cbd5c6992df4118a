import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch

from tremora.signal import filters


@pytest.fixture
def x():
    return np.random.default_rng(0).standard_normal((3, 4000))


def everywhere(x):
    return torch.ones(x.shape, dtype=torch.bool)


@pytest.mark.parametrize(("kind", "theirs"), [("mean", "constant"), ("linear", "linear")])
def test_detrend_matches_scipy(x, kind, theirs):
    x = x + np.linspace(5, 50, 4000)
    ours = filters.detrend(torch.tensor(x), everywhere(x), kind)
    np.testing.assert_allclose(ours, scipy.signal.detrend(x, type=theirs), atol=1e-9)


def test_detrend_fits_the_real_samples_alone():
    real = torch.arange(100) % 30 < 20
    line = (3.0 + 0.5 * torch.arange(100).double()) * real
    assert filters.detrend(line, real).abs().max() < 1e-9


def test_taper_is_a_tukey_window_on_each_unbroken_run():
    real = torch.ones(250, dtype=torch.bool)
    real[101:149] = False
    tukey = scipy.signal.windows.tukey(101, 0.2)
    np.testing.assert_allclose(
        filters.taper(real.double(), real, 10), np.r_[tukey, np.zeros(48), tukey], atol=1e-12
    )


@pytest.mark.parametrize(
    ("low", "high", "corners", "kind"),
    [
        (2, 4, [2, 4], "bandpass"),
        (0.8, 45, [0.8, 45], "bandpass"),
        (1, None, 1, "highpass"),
        (None, 9, 9, "lowpass"),
    ],
)
def test_butterworth_matches_scipy_in_float32_and_metres_per_second(x, low, high, corners, kind):
    sos = scipy.signal.butter(4, corners, kind, fs=100, output="sos")
    expected = scipy.signal.sosfiltfilt(sos, np.pad(x, ((0, 0), (3000, 3000))))[:, 3000:-3000]
    ours = filters.butterworth(torch.tensor(x * 1e-7).float(), 100, low, high)
    np.testing.assert_allclose(ours * 1e7, expected, atol=1e-4)


def test_fir_matches_scipy(x):
    taps = scipy.signal.firwin(129, [1, 15], pass_zero=False, fs=100)
    expected = scipy.signal.convolve(x, taps[None], mode="same")
    np.testing.assert_allclose(filters.fir(torch.tensor(x), 100, 1, 15, 128), expected, atol=1e-10)


def test_savitzky_golay_matches_scipy(x):
    expected = scipy.signal.savgol_filter(x, 11, 3, mode="constant")
    np.testing.assert_allclose(filters.savitzky_golay(torch.tensor(x), 11, 3), expected, atol=1e-10)


@pytest.mark.parametrize("scale", [1.0, 1e-25])
def test_normalisations_meet_their_definitions_at_any_scale(x, scale):
    given, real = torch.tensor((x + 1) * scale).float(), everywhere(x)
    np.testing.assert_allclose(filters.normalize(given, real, "zscore"), scipy.stats.zscore(x, 1), atol=1e-5)
    np.testing.assert_allclose(filters.normalize(given, real, "energy").square().sum(1), 1, rtol=1e-5)
    np.testing.assert_allclose(filters.normalize(given, real, "peak").abs().amax(1), 1)


@pytest.mark.parametrize("kind", ["energy", "zscore", "peak"])
def test_silence_stays_silent(kind):
    assert not filters.normalize(torch.zeros(2, 9), torch.zeros(2, 9, dtype=torch.bool), kind).any()
