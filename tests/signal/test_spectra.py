import numpy as np
import pytest
import torch
from scipy import signal

from tremora.signal.spectra import envelope, welch


@pytest.mark.parametrize(("n", "window", "overlap"), [(1000, 128, 0.75), (777, 65, 0.5), (512, 512, 0.0)])
def test_welch_matches_scipy(n, window, overlap):
    x = np.random.default_rng(0).normal(3, 1, (2, 3, n))
    expected = signal.welch(x, 75.0, nperseg=window, noverlap=int(overlap * window))[1]
    np.testing.assert_allclose(welch(torch.tensor(x), 75.0, window, overlap), expected, rtol=1e-9)


@pytest.mark.parametrize("n", [1, 2, 40])
def test_welch_of_a_short_trace_keeps_its_bins(n):
    x = np.random.default_rng(0).normal(size=n)
    expected = signal.welch(x, 50.0, nperseg=n, nfft=128)[1]
    np.testing.assert_allclose(welch(torch.tensor(x), 50.0, 128), expected, atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 255, 256])
def test_envelope_matches_scipy(n):
    x = np.random.default_rng(0).normal(1, 1, (2, n))
    np.testing.assert_allclose(envelope(torch.tensor(x)), abs(signal.hilbert(x)), atol=1e-12)


def test_no_traces_give_no_spectra():
    assert welch(torch.zeros(0, 100), 50.0, 32).shape == (0, 17)
    assert envelope(torch.zeros(0, 100)).shape == (0, 100)


def test_spectra_follow_their_device(fake_mode):
    x = torch.empty(2, 300, device="cuda")
    assert welch(x, 50.0, 64).device == envelope(x).device == x.device
