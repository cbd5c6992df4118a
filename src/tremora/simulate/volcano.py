"""A simulated volcano, for the demo and the tests. Its classes overlap, as real ones do.

NumPy draws its numbers, in an order that must not change: a seed gives the same events in every release.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tremora.simulate import waves

CLASSES = ("LP", "VT", "hybrid", "tremor", "explosion", "rockfall")

_S_KM_S, _P_KM_S, _QUALITY = 1.7, 3.0, 120.0


@dataclass(frozen=True)
class Station:
    name: str
    x_km: float
    y_km: float
    components: str
    site_hz: float
    gain: float


STATIONS = (
    Station("SUMT", 0.3, 0.6, "ZNE", 4.0, 1.0),
    Station("EAST", 2.8, -0.4, "Z", 7.0, 2.5),
    Station("WEST", -2.2, 1.5, "ZNE", 2.5, 0.6),
    Station("COVE", -0.8, -4.5, "Z", 5.5, 1.6),
)


def source(label: str, rng: np.random.Generator, n: int, rate: float) -> Tensor:
    """Return `n` samples of one event at its source, from its onset, with a peak of one."""
    t, f = torch.arange(n, dtype=torch.float64) / rate, _frequencies(n, rate)

    def about(value: float, spread: float = 0.3) -> float:
        return value * float(rng.lognormal(0, spread))

    def burst(centre_hz: float, octaves: float, rise_s: float, decay_s: float) -> Tensor:
        carrier = waves.coloured(torch.from_numpy(rng.standard_normal(n)), waves.band(f, centre_hz, octaves))
        return carrier / carrier.std(correction=0) * waves.envelope(t, rise_s, decay_s)

    if label == "VT":
        x = burst(about(8), 0.8, about(0.08), about(2.5, 0.4))
    elif label == "LP":
        x = burst(about(1.8), about(0.3), about(0.9, 0.5), about(5, 0.4))
        x += about(0.12, 0.8) * burst(about(7), 0.7, 0.1, 1.5)
    elif label == "hybrid":
        x = about(0.8, 0.6) * burst(about(7), 0.7, about(0.1), about(1.8))
        x += about(0.6, 0.6) * burst(about(2), about(0.3), about(0.7), about(5, 0.4))
    elif label == "tremor":
        fundamental, rise_s, decay_s = about(1.7), about(4, 0.5), about(35, 0.6)
        x = sum((burst(k * fundamental, about(0.12), rise_s, decay_s) / k**1.5 for k in (1, 2, 3)), 0 * t)
    elif label == "explosion":
        x = burst(about(2.2), about(0.9), about(0.25, 0.6), about(6, 0.4))
        x += about(0.3, 0.6) * burst(about(9), 0.5, 0.03, 0.6).roll(
            int(min(about(5), float(t[-1]) / 2) * rate)
        )
    elif label == "rockfall":
        x = burst(about(5.5), about(0.7), about(6, 0.6), about(6, 0.4))
    else:
        raise ValueError(f'The simulator has no class "{label}". It has: {", ".join(CLASSES)}.')
    return waves.unit_peak(x * ((t[-1] - t) / (0.1 * t[-1])).clamp(0, 1))


def ground_motion(label: str, rng: np.random.Generator, n: int, rate: float) -> np.ndarray:
    """Return one event at every station, (station, component, time), from its origin time.

    The unit is the noise's standard deviation. Waves are delayed, spread, damped and coloured by the site.
    """
    f = _frequencies(2 * n, rate)
    padded = torch.nn.functional.pad(source(label, rng, n, rate), (0, n)) * rng.lognormal(4.2, 0.7)
    x_km, y_km = rng.normal(0, 0.5, 2)
    depth_km = rng.uniform(1, 4) if label == "VT" else rng.uniform(0, 1.5)
    gains = []
    for station in STATIONS:
        distance = 0.5 + math.hypot(station.x_km - x_km, station.y_km - y_km, depth_km)
        path = waves.attenuation(f, distance / (_QUALITY * _S_KM_S)) / distance
        path = path * waves.resonance(f, station.site_hz, 1.5)
        for p, s in (0.7, 0.7), (0.3, 1.0), (0.3, 1.0):
            delays = distance / np.array([_P_KM_S, _S_KM_S, *(_S_KM_S * rng.uniform(0.4, 1, 3))])
            sizes = np.array([p, s, *rng.normal(0, 0.25, 3)])
            gains.append(path * waves.arrivals(f, torch.from_numpy(delays), torch.from_numpy(sizes)))
    return waves.coloured(padded, torch.stack(gains))[:, :n].unflatten(0, (-1, 3)).numpy()


def noise(rng: np.random.Generator, n: int, rate: float) -> np.ndarray:
    """Return background (station, component, time): about unit noise above 1 Hz, and the ocean below."""
    f = _frequencies(n, rate)
    colour = (0.5 + f / 15).rsqrt() + 15 * (-(((f - 0.2) / 0.1) ** 2)).exp()
    return waves.coloured(torch.from_numpy(rng.standard_normal((len(STATIONS), 3, n))), colour).numpy()


def _frequencies(n: int, rate: float) -> Tensor:
    return torch.from_numpy(np.fft.rfftfreq(n, 1 / rate))
