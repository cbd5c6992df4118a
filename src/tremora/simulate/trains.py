"""Wave trains, of which every signal in a scene is a sum, and the samples that they leave at a station."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

HZ = np.geomspace(0.02, 250, 384)
"""The frequencies at which spectra and a station's gain are given."""

_OCTAVES, _WIDTHS_HZ = np.log2(HZ), np.gradient(HZ)
SKIRT = 1e-4
"""The usual power beside a band, over that in it."""

_INAUDIBLE = 0.03  # of the noise's amplitude: a train is followed until it falls below this


class Dice:
    """One stream of random numbers, drawn one at a time. `rng` gives arrays."""

    def __init__(self, *seed: int) -> None:
        self.rng = np.random.default_rng(seed)

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * self.rng.random()

    def log_uniform(self, low: float, high: float) -> float:
        return low * (high / low) ** self.rng.random()

    def factor(self, spread: float) -> float:
        """Return a factor around one, whose natural logarithm has the deviation `spread`."""
        return math.exp(spread * self.rng.standard_normal())

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def choice(self, shares: Mapping[str, float]) -> str:
        place = self.uniform(0, sum(shares.values()))
        return next((name for name, share in shares.items() if (place := place - share) <= 0), [*shares][-1])

    def over_frequency(self, octaves: float) -> np.ndarray:
        """Return a line over `HZ` that joins normal values, which lie `octaves` apart."""
        place = (_OCTAVES - _OCTAVES[0]) / octaves + self.rng.random()
        return np.interp(place, np.arange(knots := int(place[-1]) + 2), self.rng.standard_normal(knots))


@dataclass(frozen=True)
class Train:
    """Gaussian noise in a band, under an envelope that rises, holds, and dies away.

    Attributes:
        size: the RMS at the envelope's peak, in units of the station's usual noise.
        octaves: the deviation of the band, which is a Gaussian in log frequency.
        order: of the rise. 1 starts with a kink; from about 5 the envelope swells as gently as it fades.
        roughness, swell_s: the deviation of the envelope's logarithm, and how long one swell lasts.
        t_star_s: the travel time over the quality factor, which dulls the band.
        horizontal: the amplitude on a horizontal component over that on the vertical.
    """

    start_s: float
    size: float
    centre_hz: float
    octaves: float
    rise_s: float
    decay_s: float
    hold_s: float = 0.0
    order: float = 2.0
    roughness: float = 0.0
    swell_s: float = 2.0
    t_star_s: float = 0.0
    horizontal: float = 1.0
    skirt: float = SKIRT

    def spectrum(self, site: np.ndarray) -> np.ndarray:
        """Return the share of its power at each of `HZ`, on ground whose gain is `site`."""
        power = band(self.centre_hz, self.octaves) ** 2 + self.skirt * band(self.centre_hz, 1.8) ** 2
        power *= np.exp(-2 * math.pi * self.t_star_s * HZ) * site**2 * _WIDTHS_HZ
        return power / power.sum()

    def envelope(self, rate: float, n: int, dice: Dice) -> tuple[int, np.ndarray]:
        """Return the first of `n` samples that the train reaches, and its RMS from there on."""
        peak_s = self.rise_s * math.log1p(self.order * self.decay_s / self.rise_s)
        fading_s = self.decay_s * math.log(max(self.size / _INAUDIBLE, 3))
        first = max(math.ceil(self.start_s * rate), 0)
        last = min(math.ceil((self.start_s + 2 * peak_s + self.hold_s + fading_s) * rate), n)
        if last <= first:
            return 0, np.zeros(0, np.float32)
        since = (np.arange(last - first, dtype=np.float32) / rate + (first / rate - self.start_s)).clip(1e-6)

        def log_shape(time_s: np.ndarray) -> np.ndarray:
            rise = np.log(1.0000001 - np.exp(-np.minimum(time_s / self.rise_s, 30)))
            return self.order * rise - np.maximum(time_s - self.hold_s, 0) / self.decay_s

        level = log_shape(since) - float(log_shape(np.array(max(peak_s, self.hold_s))))
        if self.roughness:
            place = (since - since[0]) / self.swell_s + dice.uniform(0, 1)
            swells = self.roughness * dice.rng.standard_normal(int(place[-1]) + 2)
            level += np.interp(place, np.arange(len(swells)), swells)
        return first, self.size * np.exp(level.clip(-30))


def carrier(spectrum: np.ndarray, components: int, n: int, rate: float, dice: Dice) -> np.ndarray:
    """Return noise (component, time) that has the power `spectrum` around each of `HZ`."""
    length = scipy.fft.next_fast_len(-(-n // 512) * 512, real=True)
    gain = np.sqrt(spectrum / _WIDTHS_HZ).astype(np.float32)[_places(length, rate)]
    gain *= length / 2 * math.sqrt(spectrum.sum() / (float(gain @ gain) + 1e-30))
    white = dice.rng.standard_normal((components, 2 * len(gain)), np.float32).view(np.complex64)
    return scipy.fft.irfft(white * gain, length)[:, :n]


def band(centre_hz: float, octaves: float) -> np.ndarray:
    """Return a gain over `HZ` that is a Gaussian in log frequency."""
    return np.exp(-0.5 * ((_OCTAVES - math.log2(centre_hz)) / octaves) ** 2)


@lru_cache(maxsize=256)
def _places(length: int, rate: float) -> np.ndarray:
    """Return the nearest of `HZ` to each frequency of a real Fourier transform."""
    return np.searchsorted(np.sqrt(HZ[1:] * HZ[:-1]), scipy.fft.rfftfreq(length, 1 / rate))
