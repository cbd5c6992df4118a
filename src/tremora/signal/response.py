"""Instrument response removal with a filter of finite length.

A sample in m/s depends only on the counts within `reach_s` of it, so an event cut from a file and the same
event met in a scan are equal, wherever the record was cut.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

WATER_LEVEL_DB = 60.0

Corners = tuple[float, float, float, float]


def reach_s(low_hz: float) -> float:
    """Return how far the filter reaches to each side when it is flat from `low_hz` up."""
    return 4 / low_hz


def corners(low_hz: float, recorded_rate: float, sampling_rate: float) -> Corners:
    """Return the band in Hz, as ObsPy's `pre_filt`: it ends inside the digitiser's own anti-alias filter."""
    flat_to = min(0.4 * recorded_rate, 0.45 * sampling_rate)
    return low_hz / 2, low_hz, flat_to, min(0.475 * recorded_rate, 0.5 * sampling_rate)


class InverseFilter:
    """Turns counts into ground motion. `response` gives complex counts per unit at frequencies in Hz."""

    def __init__(self, response: Callable[[np.ndarray], np.ndarray], rate: float, band: Corners) -> None:
        self.reach = int(reach_s(band[1]) * rate)
        n = _fft_size(4 * self.reach)
        hz = np.fft.rfftfreq(n, 1 / rate)
        gain = np.sin(np.pi / 2 * np.interp(hz, band, [0, 1, 1, 0])) ** 2
        inside = gain > 0
        forward = np.asarray(response(hz[inside]))
        size = np.abs(forward)
        if not 1e-6 < size.max() < 1e24:  # far beyond any instrument's, and near the ends of float32
            raise ValueError(f"its gain is {size.max():.3g}")
        floor = size.max() * 10 ** (-WATER_LEVEL_DB / 20)
        inverse = np.zeros(len(hz), complex)
        inverse[inside] = gain[inside] * np.exp(-1j * np.angle(forward)) / np.maximum(size, floor)
        lag = np.arange(-self.reach, self.reach + 1)
        window = np.sin(np.pi / 2 * np.clip(2 - 2 * np.abs(lag) / self.reach, 0, 1)) ** 2
        taps = np.fft.irfft(inverse, n)[lag] * window
        self.taps = taps - window * taps.sum() / window.sum()  # no offset passes, however large
        self._spectrum = lru_cache(maxsize=8)(lambda size: np.fft.rfft(self.taps, size))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Filter one unbroken trace, continued at its ends by reflection."""
        edge = 2 * self.reach
        padded = np.pad(x - x.mean(dtype=np.float64), self.reach, mode="reflect")
        size = _fft_size(min(len(padded), 16 * edge))
        out = np.empty(len(x))
        for at in range(0, len(x), size - edge):  # overlap-save
            block = np.fft.irfft(np.fft.rfft(padded[at : at + size], size) * self._spectrum(size), size)
            out[at : at + size - edge] = block[edge : edge + len(x) - at]
        return out


def _fft_size(n: int) -> int:
    """Round up to one of few fast sizes, so that a filter's spectrum is seldom computed anew."""
    unit = 1 << max(n.bit_length() - 3, 0)
    return next(k * unit for k in (4, 5, 6, 8) if k * unit >= n)
