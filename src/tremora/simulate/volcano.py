"""A simulated volcano, for the demo and the tests. Its classes overlap, as real ones do."""

from dataclasses import dataclass

import numpy as np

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


def source(label: str, rng: np.random.Generator, n: int, rate: float) -> np.ndarray:
    """Return `n` samples of one event at its source, from its onset, with a peak of one."""
    t, f = np.arange(n) / rate, np.fft.rfftfreq(n, 1 / rate)

    def about(value: float, spread: float = 0.3) -> float:
        return value * float(rng.lognormal(0, spread))

    def burst(centre_hz: float, octaves: float, rise_s: float, decay_s: float) -> np.ndarray:
        band = np.exp(-0.5 * (np.log2(np.maximum(f, 1e-3) / centre_hz) / octaves) ** 2)
        carrier = np.fft.irfft(np.fft.rfft(rng.standard_normal(n)) * band, n)
        envelope = (1 - np.exp(-t / rise_s)) ** 2 * np.exp(-t / decay_s)
        return carrier / carrier.std() * envelope / envelope.max()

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
        x += about(0.3, 0.6) * np.roll(burst(about(9), 0.5, 0.03, 0.6), int(min(about(5), t[-1] / 2) * rate))
    elif label == "rockfall":
        x = burst(about(5.5), about(0.7), about(6, 0.6), about(6, 0.4))
    else:
        raise ValueError(f'The simulator has no class "{label}". It has: {", ".join(CLASSES)}.')
    x *= np.clip((t[-1] - t) / (0.1 * t[-1]), 0, 1)
    return x / np.abs(x).max()


def ground_motion(label: str, rng: np.random.Generator, n: int, rate: float) -> np.ndarray:
    """Return one event at every station, (station, component, time), from its origin time.

    The unit is the noise's standard deviation. Waves are delayed, spread, damped and coloured by the site.
    """
    f = np.fft.rfftfreq(2 * n, 1 / rate)
    spectrum = np.fft.rfft(source(label, rng, n, rate), 2 * n) * rng.lognormal(4.2, 0.7)
    x_km, y_km = rng.normal(0, 0.5, 2)
    depth_km = rng.uniform(1, 4) if label == "VT" else rng.uniform(0, 1.5)
    motion = np.zeros((len(STATIONS), 3, n))
    for s, station in enumerate(STATIONS):
        distance = 0.5 + np.linalg.norm([station.x_km - x_km, station.y_km - y_km, depth_km])
        path = np.exp(-np.pi * f * distance / (_QUALITY * _S_KM_S)) / distance
        path = path * (1 + 1.5 * np.exp(-8 * np.log(np.maximum(f, 1e-3) / station.site_hz) ** 2))
        for c in range(3):
            delays = distance / np.array([_P_KM_S, _S_KM_S, *(_S_KM_S * rng.uniform(0.4, 1, 3))])
            sizes = np.array([0.7 if c == 0 else 0.3, 0.7 if c == 0 else 1.0, *rng.normal(0, 0.25, 3)])
            arrivals = sizes @ np.exp(-2j * np.pi * np.outer(delays, f))
            motion[s, c] = np.fft.irfft(spectrum * path * arrivals, 2 * n)[:n]
    return motion


def noise(rng: np.random.Generator, n: int, rate: float) -> np.ndarray:
    """Return background (station, component, time): about unit noise above 1 Hz, and the ocean below."""
    f = np.fft.rfftfreq(n, 1 / rate)
    colour = 1 / np.sqrt(0.5 + f / 15) + 15 * np.exp(-(((f - 0.2) / 0.1) ** 2))
    return np.fft.irfft(np.fft.rfft(rng.standard_normal((len(STATIONS), 3, n))) * colour, n)
