"""The Welch spectrum as a feature set (Lara-Cueva et al. 2016)."""

from dataclasses import dataclass

import numpy as np
import torch

from tremora.errors import TremoraError
from tremora.features.per_trace import TraceFeatures
from tremora.signal.shape import unit_peak
from tremora.signal.spectra import Taper, welch

_FLOOR = 1e-12  # of the density of white noise as strong as the trace's peak


@dataclass(eq=False, repr=False, kw_only=True)
class PSDFeatures(TraceFeatures):
    """Each trace's power spectral density in `window // 2 + 1` bins, named by their frequency.

    Attributes:
        window: the samples in a segment.
        overlap: the share of a segment that the next one overlaps.
        taper: the shape of the window that each segment is taken through.
        decibels: give 10·log₁₀ of the density, not the density. That changes no tree's split of a single
            trace, and makes its thresholds readable.
    """

    window: int = 512
    overlap: float = 0.5
    taper: Taper = "boxcar"
    decibels: bool = True

    def axes(self) -> dict[str, list[str]]:
        if self.window < 2 or not 0 <= self.overlap < 1:
            raise TremoraError(
                f"A PSD needs window >= 2 and 0 <= overlap < 1, not {self.window} and {self.overlap}."
            )
        quantity = "dB" if self.decibels else "PSD"
        if self.sampling_rate is None:
            return {"frequency": [f"{quantity} in bin {k}" for k in range(self.window // 2 + 1)]}
        step = self.sampling_rate / self.window
        digits = max(1 - int(np.floor(np.log10(step))), 0)
        return {"frequency": [f"{quantity} at {k * step:.{digits}f} Hz" for k in range(self.window // 2 + 1)]}

    def measure(self, x: np.ndarray, sampling_rate: float) -> np.ndarray:
        x, peak = unit_peak(x)
        density = (
            welch(torch.from_numpy(x), sampling_rate, self.window, self.overlap, self.taper).double().numpy()
        )
        if self.taper == "boxcar" and x.shape[1] >= self.window:
            density[:, 0] = 0  # each segment has lost its mean, so this is only rounding error
        if self.decibels:
            return 10 * np.log10((density + _FLOOR / sampling_rate) * peak[:, None] ** 2)
        return density * peak[:, None] ** 2
