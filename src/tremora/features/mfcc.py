"""Mel-frequency cepstral coefficients."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy import fft

from tremora.errors import TremoraError
from tremora.features.per_trace import TraceFeatures
from tremora.signal.shape import unit_peak
from tremora.signal.spectra import periodograms

_FLOOR = 1e-12  # of the density of white noise as strong as the trace's peak


def mfcc(
    x: np.ndarray,
    sampling_rate: float,
    n_coefficients: int = 26,
    n_mels: int = 26,
    window: int = 512,
    overlap: float = 0.5,
) -> np.ndarray:
    """Return the mean over frames of the MFCCs of x (trace, time): (trace, coefficient)."""
    x, peak = unit_peak(x)
    density = periodograms(torch.from_numpy(x).double(), sampling_rate, window, overlap).numpy()
    return mel_cepstrum(density, peak[:, None], sampling_rate, window, n_mels).mean(1)[:, :n_coefficients]


def mel_cepstrum(
    density: np.ndarray, gain: np.ndarray, sampling_rate: float, window: int, n_mels: int
) -> np.ndarray:
    """Return the orthonormal DCT-II of the log power in mel bands, (..., n_mels).

    `density` (..., bin) is that of traces divided by `gain` (...), which shows only in the first coefficient.
    """
    # Not `@`: threads inside BLAS would fight those that call this.
    power = np.einsum("...f,mf->...m", density, _mel_filters(sampling_rate, window, n_mels))
    level = np.log(power + _FLOOR / sampling_rate) + 2 * np.log(gain)[..., None]
    return fft.dct(level, 2, norm="ortho")


@lru_cache(maxsize=8)
def _mel_filters(sampling_rate: float, window: int, n_mels: int) -> np.ndarray:
    """Return triangles (band, bin) of height 1, evenly spaced on the HTK mel scale from 0 to Nyquist."""
    corners = 700 * np.expm1(np.linspace(0, np.log1p(sampling_rate / 2 / 700), n_mels + 2))
    hz = np.fft.rfftfreq(window, 1 / sampling_rate)
    return np.stack([np.interp(hz, corners[k : k + 3], [0, 1, 0]) for k in range(n_mels)])


@dataclass(eq=False, repr=False, kw_only=True)
class MFCCFeatures(TraceFeatures):
    """Each trace's MFCCs, averaged over frames of `window` samples. Below about 100 Hz, mels are linear.

    Attributes:
        n_coefficients: how many are kept.
        n_mels: the number of mel bands that they are computed from.
        window, overlap: the samples in a Hann frame, and the share of it that the next one overlaps.
    """

    n_coefficients: int = 26
    n_mels: int = 26
    window: int = 512
    overlap: float = 0.5

    def axes(self) -> dict[str, list[str]]:
        if not 1 <= self.n_coefficients <= self.n_mels <= self.window // 2 or not 0 <= self.overlap < 1:
            raise TremoraError(
                "MFCCs need 1 <= n_coefficients <= n_mels <= window / 2 and 0 <= overlap < 1, but these are "
                f"{self.n_coefficients}, {self.n_mels}, {self.window} and {self.overlap}."
            )
        return {"coefficient": [f"mfcc_{k}" for k in range(self.n_coefficients)]}

    def measure(self, x: np.ndarray, sampling_rate: float) -> np.ndarray:
        return mfcc(x, sampling_rate, self.n_coefficients, self.n_mels, self.window, self.overlap)
