"""Power spectra and the Hilbert envelope, along the last axis and on any device."""

from typing import Literal

import torch
from torch import Tensor

from tremora.signal.passes import full_precision, in_passes, on_host

Taper = Literal["hann", "boxcar"]

_FRAMED_VALUES = 1 << 18  # that stay in a CPU's cache; overlapping frames hold several times the samples


def welch(
    x: Tensor, sampling_rate: float, window: int, overlap: float = 0.5, taper: Taper = "hann"
) -> Tensor:
    """Return the one-sided power spectral density, (..., window // 2 + 1), in x's unit squared per Hz.

    Segments of `window` samples share `int(overlap * window)` of them; each loses its mean and is tapered,
    as in `scipy.signal.welch`. A shorter trace is one segment, padded with zeros after the taper, so bin k is
    always at `k * sampling_rate / window` Hz.
    """
    return periodograms(x, sampling_rate, window, overlap, taper).mean(-2)


def periodograms(
    x: Tensor, sampling_rate: float, window: int, overlap: float = 0.5, taper: Taper = "hann"
) -> Tensor:
    """Return the densities that `welch` averages: (..., segment, window // 2 + 1)."""
    if window < 2 or not 0 <= overlap < 1:
        raise ValueError(f"Expected window >= 2 and 0 <= overlap < 1, but got {window} and {overlap}.")
    x = x if x.is_floating_point() else x.float()
    if x.numel() == 0:
        return x.new_zeros(*x.shape[:-1], 1, window // 2 + 1)
    length = min(window, x.shape[-1])
    segments = x.unfold(-1, length, length - int(overlap * length))
    weights = (torch.hann_window if taper == "hann" else torch.ones)(length, dtype=x.dtype, device=x.device)
    spectra = torch.fft.rfft((segments - segments.mean(-1, keepdim=True)) * weights, n=window)
    power = spectra.real.square() + spectra.imag.square()
    return power * (_one_sided(window, power) / (sampling_rate * weights.square().sum()))


def banded_power(x: Tensor, taper: Tensor, hop: int, bank: Tensor) -> Tensor:
    """Return (..., band, frame): the squared spectra of tapered frames, summed by `bank` (band, bin)."""
    window, both = taper.shape[0], torch.stack([bank, bank], -1).flatten(1)

    def power(x: Tensor) -> Tensor:
        parts = torch.view_as_real(torch.fft.rfft(x.unfold(-1, window, hop) * taper)).flatten(-2)
        return both @ (parts.square_() if on_host(x) else parts * parts).mT

    with full_precision(x):
        if not on_host(x) or x.ndim != 2:
            return power(x)
        return in_passes(power, x, size=max(_FRAMED_VALUES * hop // (window * x.shape[1]), 1))


def envelope(x: Tensor) -> Tensor:
    """Return the modulus of the analytic signal: `abs(scipy.signal.hilbert(x))`."""
    x = x if x.is_floating_point() else x.float()
    if x.numel() == 0:
        return x.clone()
    n = x.shape[-1]
    # The analytic signal's real part is x, so one real inverse transform gives the rest.
    quadrature = torch.fft.irfft(torch.fft.rfft(x) * ((_one_sided(n, x) - 1) * -1j), n=n)
    return torch.hypot(x, quadrature)


def _one_sided(n: int, like: Tensor) -> Tensor:
    """Return 2 for each bin of a real transform of n samples that has a mirror image, and 1 for the rest."""
    k = torch.arange(n // 2 + 1, device=like.device)
    return 1 + ((k > 0) & (2 * k < n)).to(like.dtype)
