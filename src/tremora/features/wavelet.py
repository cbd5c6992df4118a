"""The time, frequency and wavelet parameters of Lara-Cueva et al. (2016)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft
from scipy.special import entr

from tremora.errors import TremoraError
from tremora.features.per_trace import TraceFeatures, chosen_domains
from tremora.signal.entropy import multiscale_entropy
from tremora.signal.shape import describe_series, fft_length, unit_peak
from tremora.signal.wavelets import band_frequencies, band_names, check_wavelet, wavelet_bands

Domain = Literal["time", "spectrum", "wavelet"]
PeakBand = Literal["all", "mid"]
DOMAINS: tuple[Domain, ...] = ("time", "spectrum", "wavelet")

# fmt: off
PARAMETERS = {
    "time": (
        "centroid", "bandwidth", "entropy", "kurtosis", "multiscale_entropy", "peak_s", "peak_to_peak", "rms",
        "rms_peak_to_peak", "rms_energy", "zero_crossings", "rms_peak_density",
    ),
    "spectrum": (
        "high_peaks", "peak_hz", "centroid", "bandwidth", "entropy", "energy", "kurtosis",
        "multiscale_entropy", "peak", "mid_peak_hz", "high_peak_hz", "rms", "peak_to_peak",
        "rms_peak_to_peak", "rms_energy", "rms_peak_density", "rms_peak_1", "rms_peak_2", "rms_peak_3",
    ),
    "wavelet": ("mean", "peak_hz", "energy_percent", "peak_to_peak", "peak", "rms", "rms_peak_to_peak"),
}
"""The wavelet parameters are measured in each band."""
# fmt: on

_FRAMES = 60  # of a series' RMS curve: one second each in the paper's window


def wavelet_parameters(
    x: np.ndarray,
    sampling_rate: float,
    domains: Sequence[str] = DOMAINS,
    wavelet: str = "sym10",
    levels: int = 6,
    peak_band: PeakBand = "all",
) -> np.ndarray:
    """Return the `PARAMETERS` of each domain in turn, (trace, parameter), for x (trace, time)."""
    z, peak = unit_peak(x)
    columns = []
    for domain in domains:
        if domain == "wavelet":
            groups = _bands(z, peak, sampling_rate, wavelet, levels)
        elif domain == "time":
            groups = [_temporal(z, peak, sampling_rate)]
        else:
            groups = [_spectral(z, peak, sampling_rate, peak_band)]
        columns += [group[name] for group in groups for name in PARAMETERS[domain]]
    return np.stack(columns, 1)


def _temporal(z: np.ndarray, peak: np.ndarray, sampling_rate: float) -> dict[str, np.ndarray]:
    return {
        **_common(z, peak, 1 / sampling_rate),
        "peak_s": np.abs(z).argmax(1) / sampling_rate,
        "zero_crossings": (z[:, 1:] * z[:, :-1] < 0).mean(1) * sampling_rate,
    }


def _spectral(
    z: np.ndarray, peak: np.ndarray, sampling_rate: float, peak_band: PeakBand
) -> dict[str, np.ndarray]:
    n_fft = fft_length(z.shape[1])
    modulus = np.abs(fft.rfft(z, n_fft))
    spectrum, hz = unit_peak(modulus)[0], np.fft.rfftfreq(n_fft, 1 / sampling_rate)
    curve = _rms_curve(spectrum)
    highest = -np.sort(-np.pad(curve * _is_peak(curve), [(0, 0), (0, 3)]))
    # The paper's bands, 10–20 and 20–30 Hz, or at a far other rate the same shares of it.
    unit = 10 if 60 <= sampling_rate <= 250 else sampling_rate / 10
    mid, high = ((k * unit <= hz) & (hz < (k + 1) * unit) for k in (1, 2))
    return {
        **_common(spectrum, np.ones(len(z)), sampling_rate / n_fft),
        **{f"rms_peak_{k + 1}": highest[:, k] for k in range(3)},
        "high_peaks": (_is_peak(spectrum) & (spectrum > 0.9)).sum(1),
        "peak": modulus.max(1, where=mid if peak_band == "mid" else True, initial=0) * peak * 2 / z.shape[1],
        "peak_hz": hz[spectrum.argmax(1)],
        "mid_peak_hz": hz[np.where(mid, spectrum, -1).argmax(1)],
        "high_peak_hz": hz[np.where(high, spectrum, -1).argmax(1)],
    }


def _bands(
    z: np.ndarray, peak: np.ndarray, sampling_rate: float, wavelet: str, levels: int
) -> list[dict[str, np.ndarray]]:
    bands = wavelet_bands(z, wavelet, levels)
    energies = np.array([np.square(c).sum(1, dtype=np.float64) for c in bands.values()])
    percents = 100 * energies / np.maximum(energies.sum(0), np.finfo(float).tiny)
    groups = []
    for (band, c), energy, percent in zip(bands.items(), energies, percents, strict=True):
        n = c.shape[1]
        modulus = np.abs(fft.rfft(c, fft_length(n)))
        groups.append(
            {
                "mean": np.abs(c).mean(1) * peak,
                "peak_hz": band_frequencies(band, fft_length(n), sampling_rate)[modulus.argmax(1)],
                "energy_percent": percent,
                "peak_to_peak": np.ptp(c, axis=1) * peak,
                "peak": modulus.max(1) * peak * 2 / n,
                "rms": np.sqrt(energy / n) * peak,
                "rms_peak_to_peak": np.ptp(_rms_curve(c), axis=1) * peak,
            }
        )
    return groups


def _common(z: np.ndarray, peak: np.ndarray, step: float) -> dict[str, np.ndarray]:
    """The parameters that a trace and a spectrum share. z peaks at 1, and its points lie `step` apart."""
    shape, curve = describe_series(z, step), _rms_curve(z)
    share = z * z / np.maximum(shape["energy"], 1).astype(np.float32)[:, None]
    return {
        **{name: shape[name] for name in ("centroid", "bandwidth", "kurtosis")},
        "entropy": entr(share).sum(1, dtype=np.float64) / np.log(2),
        "multiscale_entropy": multiscale_entropy(z),
        "energy": shape["energy"] * step * peak**2,
        "rms": np.sqrt(shape["energy_mean"]) * peak,
        "peak_to_peak": (shape["max"] - shape["min"]) * peak,
        "rms_peak_to_peak": np.ptp(curve, axis=1) * peak,
        "rms_energy": curve.mean(1) * peak,
        "rms_peak_density": _is_peak(curve).mean(1),
    }


def _rms_curve(z: np.ndarray) -> np.ndarray:
    """Return the RMS in `_FRAMES` consecutive frames, as equal as can be; in fewer if points are fewer."""
    edges = np.unique(np.arange(_FRAMES + 1) * z.shape[1] // _FRAMES)
    return np.sqrt(np.add.reduceat(z * z, edges[:-1], axis=1) / np.diff(edges))


def _is_peak(z: np.ndarray) -> np.ndarray:
    """Mark the points above both their neighbours. An end has one neighbour."""
    padded = np.pad(z, [(0, 0), (1, 1)])
    return (z > padded[:, :-2]) & (z > padded[:, 2:])


@dataclass(eq=False, repr=False, kw_only=True)
class WaveletFeatures(TraceFeatures):
    """12 parameters of each trace, 19 of its spectrum, and 7 of each of its `levels + 1` wavelet bands.

    The wavelet domain alone is a tensor, (band, parameter).

    The paper names its parameters without formulas, so these definitions are Tremora's. The spectrum is the
    Fourier modulus, scaled to a maximum of 1. A series' RMS curve is its RMS in 60 equal frames, and a peak
    is a point above its neighbours.

    - `centroid` and `bandwidth` are the mean and the deviation of time or frequency, weighted by energy, and
      `entropy` is Shannon's, of the points' shares of the energy.
    - `multiscale_entropy` is sample entropy (m = 2, r = 0.15 σ), averaged over scales 1 to 5, from at most
      2,048 evenly spaced templates.
    - `rms_peak_to_peak`, `rms_energy` and `rms_peak_density` are the RMS curve's range, its mean and its
      peaks per frame. `rms_peak_1` to `rms_peak_3` are its highest peaks.
    - `peak_s` is the time of the largest amplitude, and `zero_crossings` are counted per second.
    - `peak` and `peak_hz` are the amplitude and the frequency of the strongest sinusoid. `mid_peak_hz` and
      `high_peak_hz` look in 10–20 Hz and 20–30 Hz, or at rates outside 60–250 Hz in those percentages of the
      rate. `high_peaks` counts the spectrum's peaks above 0.9, and `energy` is the integral of its square.
    - In a band, `mean` is that of the absolute coefficients, and `energy_percent` its share of the energy.

    Attributes:
        domains: some of "time", "spectrum" and "wavelet".
        wavelet, levels: the discrete wavelet, by its usual short name, and the depth of the decomposition.
        peak_band: where `spectrum.peak`, the paper's X21, is measured: over "all" frequencies, or in the
            "mid" band of 10–20 Hz, which is how the paper's results name it.
    """

    domains: Sequence[Domain] = DOMAINS
    wavelet: str = "sym10"
    levels: int = 6
    peak_band: PeakBand = "all"

    def axes(self) -> dict[str, list[str]]:
        check_wavelet(self.wavelet)
        if not 1 <= self.levels <= 20:
            raise TremoraError(f"levels must be from 1 to 20, not {self.levels}.")
        domains, bands = chosen_domains(self.domains, DOMAINS), band_names(self.levels)
        if domains == ["wavelet"]:
            return {"band": bands, "parameter": list(PARAMETERS["wavelet"])}
        groups = [(group, d) for d in domains for group in (bands if d == "wavelet" else [d])]
        return {"parameter": [f"{group}.{name}" for group, domain in groups for name in PARAMETERS[domain]]}

    def measure(self, x: np.ndarray, sampling_rate: float) -> np.ndarray:
        domains = chosen_domains(self.domains, DOMAINS)
        values = wavelet_parameters(x, sampling_rate, domains, self.wavelet, self.levels, self.peak_band)
        return values.reshape(len(x), *map(len, self.axes().values()))
