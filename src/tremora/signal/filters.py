"""Detrending, tapers, zero-phase filters and normalisation of traces shaped (..., time).

`real` marks the samples that exist; the others are zero on the way in and on the way out. Filters work in
the frequency domain, which is stable in float32 for narrow low bands and runs on any device.
"""

import math
from functools import lru_cache
from typing import Literal

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from tremora.signal.passes import as_numbers

_LONGEST_RINGING = 1 << 20


def detrend(x: Tensor, real: Tensor, kind: Literal["mean", "linear"] = "linear") -> Tensor:
    """Subtract the mean or the least-squares line of each trace's real samples."""
    weight = as_numbers(real, x)
    count = weight.sum(-1, keepdim=True).clamp_min(1)
    x = (x - x.sum(-1, keepdim=True) / count) * weight
    if kind == "mean":
        return x
    time = torch.linspace(-1, 1, x.shape[-1], device=x.device, dtype=x.dtype) * weight
    time = (time - time.sum(-1, keepdim=True) / count) * weight
    slope = (time * x).sum(-1, keepdim=True) / time.square().sum(-1, keepdim=True).clamp_min(1e-30)
    return x - slope * time


def taper(x: Tensor, real: Tensor, length: int | Tensor) -> Tensor:
    """Fade both ends of every unbroken run with a half cosine of `length` samples, or (..., 1) of them."""
    if isinstance(length, int) and length < 1:
        return x
    index = torch.arange(x.shape[-1], device=x.device, dtype=torch.int32)

    def since_gap(real: Tensor) -> Tensor:
        return index - torch.where(real, -1, index).cummax(-1).values - 1

    distance = torch.minimum(since_gap(real), since_gap(real.flip(-1)).flip(-1)).to(x.dtype)
    faded = (distance / length).nan_to_num(1).clamp(0, 1)  # a length of 0 fades nothing
    return x * (0.5 - 0.5 * torch.cos(math.pi * faded))


def butterworth(
    x: Tensor, sampling_rate: float, low_hz: float | None, high_hz: float | None, order: int = 4
) -> Tensor:
    """Apply a Butterworth filter forwards and backwards. A corner of None leaves that side open."""
    if low_hz is None and high_hz is None:
        return x
    # The slowest pole sets how long the filter rings, and so how much padding keeps the ends apart.
    corners = [f for f in (low_hz, high_hz) if f]
    widths = [*corners, sampling_rate / 2 - corners[-1], (corners[-1] - corners[0]) / 2]
    narrowest = min(f for f in widths if f > 0)
    ringing = min(math.ceil(2 * order * sampling_rate / narrowest), _LONGEST_RINGING)
    n = scipy.fft.next_fast_len(x.shape[-1] + ringing, real=True)
    return _multiply_spectrum(x, _butterworth_gain(n, sampling_rate, low_hz, high_hz, order), n)


def fir(x: Tensor, sampling_rate: float, low_hz: float | None, high_hz: float | None, order: int) -> Tensor:
    """Apply a Hamming-window FIR filter of even `order`, with its delay removed."""
    if low_hz is None and high_hz is None:
        return x
    return _convolve(x, fir_taps(sampling_rate, low_hz, high_hz, order))


def fir_taps(sampling_rate: float, low_hz: float | None, high_hz: float | None, order: int) -> np.ndarray:
    from scipy.signal import firwin  # slow to import, and seldom needed

    corners, kind = _band(low_hz, high_hz)
    return firwin(order // 2 * 2 + 1, corners, pass_zero=kind, fs=sampling_rate)


def savitzky_golay(x: Tensor, window: int, order: int) -> Tensor:
    """Smooth with a local polynomial over an odd `window` of samples, taking zeros beyond the ends."""
    return _convolve(x, savgol_taps(window, order))


def savgol_taps(window: int, order: int) -> np.ndarray:
    from scipy.signal import savgol_coeffs

    return savgol_coeffs(window, order)


def normalize(x: Tensor, real: Tensor, kind: Literal["energy", "zscore", "peak"]) -> Tensor:
    """Scale each trace to unit energy, to zero mean and unit variance, or to a peak of one."""
    if kind == "zscore":
        x = detrend(x, real, "mean")
    tiny = torch.finfo(x.dtype).tiny
    x = x / x.abs().amax(-1, keepdim=True).clamp_min(tiny)  # first, or squares of m/s would underflow
    if kind == "peak":
        return x
    energy = x.square().sum(-1, keepdim=True)
    if kind == "zscore":
        energy = energy / real.sum(-1, keepdim=True).clamp_min(1)
    return x / energy.sqrt().clamp_min(tiny)


def _band(low_hz: float | None, high_hz: float | None) -> tuple[float | list[float] | None, str]:
    if low_hz is not None and high_hz is not None:
        return [low_hz, high_hz], "bandpass"
    return (high_hz, "lowpass") if low_hz is None else (low_hz, "highpass")


@lru_cache(maxsize=256)
def _butterworth_gain(
    n: int, sampling_rate: float, low_hz: float | None, high_hz: float | None, order: int
) -> np.ndarray:
    """Return |H|² of the bilinear-transform filter at the bins of an n-point transform."""
    warped = np.tan(np.pi * np.fft.rfftfreq(n))
    low, high = (f and math.tan(math.pi * f / sampling_rate) for f in (low_hz, high_hz))
    with np.errstate(divide="ignore", over="ignore"):
        if low and high:
            ratio = (warped**2 - low * high) / (warped * (high - low))
        else:
            ratio = low / warped if low else warped / high
        return 1 / (1 + ratio ** (2 * order))


def _convolve(x: Tensor, taps: np.ndarray) -> Tensor:
    """Convolve with an odd number of symmetric taps, keeping the length and the timing."""
    n = scipy.fft.next_fast_len(x.shape[-1] + len(taps), real=True)
    centred = np.roll(np.pad(taps, (0, n - len(taps))), -(len(taps) // 2))
    return _multiply_spectrum(x, np.fft.rfft(centred).real, n)


def _multiply_spectrum(x: Tensor, gain: np.ndarray, n: int) -> Tensor:
    spectrum = torch.fft.rfft(x, n) * torch.tensor(gain, dtype=x.dtype).to(x.device)
    return torch.fft.irfft(spectrum, n)[..., : x.shape[-1]]
