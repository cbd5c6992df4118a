import numpy as np
import pytest
import scipy.signal
import torch

from tremora.signal.resample import resample


def tone(hz, rate, n):
    return np.sin(2 * np.pi * hz * np.arange(n) / rate + 0.3)


@pytest.mark.parametrize(
    ("rate", "new_rate"), [(75.0, 75.19), (75.19, 75.0), (100, 40), (20, 100), (44100, 2000), (100, 33.3)]
)
@pytest.mark.parametrize("share_of_nyquist", [0.02, 0.5, 0.9])
def test_a_tone_in_the_band_is_that_tone_at_the_new_times(rate, new_rate, share_of_nyquist):
    hz = share_of_nyquist * min(rate, new_rate) / 2
    y = resample(torch.from_numpy(tone(hz, rate, 20_000)), rate, new_rate).numpy()
    assert len(y) == round(20_000 * new_rate / rate)
    np.testing.assert_allclose(y[300:-300], tone(hz, new_rate, len(y))[300:-300], atol=1e-4)


@pytest.mark.parametrize("hz", [20.0, 20.5, 33.0, 49.0])
def test_a_tone_above_the_new_nyquist_does_not_appear(hz):
    y = resample(torch.from_numpy(tone(hz, 100, 5000)), 100, 40)
    assert y[60:-60].abs().max() < 10 ** (-85 / 20)


def test_matches_scipy_on_band_limited_noise():
    noise = np.random.default_rng(0).normal(size=(2, 3, 4000))
    x = scipy.signal.sosfilt(scipy.signal.butter(12, 8, fs=100, output="sos"), noise)
    expected = scipy.signal.resample_poly(x, 2, 5, axis=-1, window=("kaiser", 10))
    np.testing.assert_allclose(
        resample(torch.from_numpy(x), 100, 40)[..., 60:-60], expected[..., 60:-60], atol=2e-4
    )


def test_no_drift_over_hours():
    y = resample(torch.from_numpy(tone(10, 75.19, 2_000_000)), 75.19, 75.0).numpy()
    np.testing.assert_allclose(y[-1000:-100], tone(10, 75.0, len(y))[-1000:-100], atol=1e-4)


@pytest.mark.parametrize("n", [1, 2, 7, 500])
def test_a_constant_stays_constant_to_the_ends(n):
    np.testing.assert_allclose(resample(torch.full((n,), 1e-7), 100, 75.19), 1e-7, rtol=1e-5)


@pytest.mark.parametrize("new_rate", [31.7, 50, 250])
def test_the_device_path_equals_the_cpu_kernel(new_rate):
    x = torch.randn(3, 400, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    on_device = resample(x.clone().requires_grad_(), 100, new_rate)
    torch.testing.assert_close(on_device, resample(x, 100, new_rate))


def test_follows_the_device(fake_mode):
    y = resample(torch.empty(2, 3, 1000, device="meta"), 100, 75.19)
    assert (y.device.type, y.shape) == ("meta", (2, 3, 752))
