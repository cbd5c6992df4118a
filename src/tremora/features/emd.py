"""The attributes of intrinsic mode functions of Lara et al. (2020)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import torch

from tremora.config.unused import Rule
from tremora.errors import TremoraError
from tremora.features.base import Rows
from tremora.features.mfcc import mel_cepstrum
from tremora.features.per_trace import TraceFeatures, chosen_domains
from tremora.signal.emd import EMD
from tremora.signal.onset import event_duration
from tremora.signal.shape import DOMAINS, Domain, describe_series, unit_peak
from tremora.signal.spectra import envelope, welch
from tremora.waveforms import Waveforms

# fmt: off
ATTRIBUTES = {
    "time": (
        "duration", "zero_crossing_rate", "log_std", "kurtosis",
        "log_energy", "log_energy_max", "energy_argmax", "energy_increment", "energy_decrement",
        "centroid", "bandwidth", "mean_skewness", "mean_kurtosis",
        "envelope_log_mean", "envelope_log_std", "envelope_skewness", "envelope_kurtosis",
        "envelope_max_over_mean", "envelope_rise_over_fall", "envelope_shannon", "envelope_renyi",
        "envelope_silence",
    ),
    "spectrum": (
        "log_max", "argmax", "increment", "decrement",
        "centroid", "bandwidth", "mean_skewness", "mean_kurtosis", "quartile_1", "quartile_2", "quartile_3",
        "log_mean", "log_std", "skewness", "kurtosis", "max_over_mean", "shannon", "renyi", "silence",
    ),
    "cepstrum": tuple(f"mfcc_{k}" for k in range(13)),
}
# fmt: on

_WINDOW, _OVERLAP, _MELS = 512, 0.75, 26
_FLOOR = 1e-6  # of a peak amplitude: the level given to silence


def mode_attributes(
    x: np.ndarray, sampling_rate: float, domains: Sequence[str] = DOMAINS, reference: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return the `ATTRIBUTES` of each domain in turn, (mode, attribute), for modes x (mode, time).

    A mode of zeros is given levels 120 dB below `reference`, the peak of its trace.
    """
    z, peak = unit_peak(x)
    peak = np.where(z.any(1), peak, reference)
    values = {}
    if "time" in domains:
        values["time"] = _temporal(z, peak, sampling_rate)
    if "spectrum" in domains or "cepstrum" in domains:
        density = welch(torch.from_numpy(z).double(), sampling_rate, _WINDOW, _OVERLAP).numpy()
        values["spectrum"] = _spectral(density, peak, sampling_rate)
        cepstrum = mel_cepstrum(density, peak, sampling_rate, _WINDOW, _MELS)
        values["cepstrum"] = dict(zip(ATTRIBUTES["cepstrum"], cepstrum.T, strict=False))
    return np.stack([values[domain][name] for domain in domains for name in ATTRIBUTES[domain]], 1)


def _temporal(z: np.ndarray, peak: np.ndarray, sampling_rate: float) -> dict[str, np.ndarray]:
    n, step = z.shape[1], 1 / sampling_rate
    energy = z * z
    mode, hull = describe_series(z, step), describe_series(envelope(torch.from_numpy(z)).numpy(), step)
    start, end = _quantiles(energy, [0.05, 0.95])
    return {
        **{
            name: mode[name]
            for name in ("kurtosis", "centroid", "bandwidth", "mean_skewness", "mean_kurtosis")
        },
        **{f"envelope_{name}": values for name, values in _distribution(hull, peak, 1).items()},
        "duration": (end - start) * step,
        "zero_crossing_rate": (z[:, 1:] * z[:, :-1] < 0).sum(1) / n,
        "log_std": _level(mode["std"], peak, 1),
        "log_energy": _level(mode["energy"] * step, peak, 2),
        "log_energy_max": _level(mode["energy_max"], peak, 2),
        "energy_argmax": energy.argmax(1) * step,
        "energy_increment": np.diff(energy).max(1, initial=0),
        "energy_decrement": np.diff(energy).min(1, initial=0),
        "envelope_rise_over_fall": np.log10((hull["argmax"] + step) / (n * step - hull["argmax"])),
    }


def _spectral(density: np.ndarray, peak: np.ndarray, sampling_rate: float) -> dict[str, np.ndarray]:
    step = sampling_rate / _WINDOW
    power, amplitude = describe_series(density, step), describe_series(np.sqrt(density), step)
    steps = np.diff(unit_peak(density)[0])
    return {
        **{name: amplitude[name] for name in ("centroid", "bandwidth", "mean_skewness", "mean_kurtosis")},
        **{f"quartile_{k + 1}": at * step for k, at in enumerate(_quantiles(density, [0.25, 0.5, 0.75]))},
        **_distribution(power, peak, 2),
        "log_max": _level(power["max"], peak, 2),
        "argmax": power["argmax"],
        "increment": steps.max(1),
        "decrement": steps.min(1),
    }


def _distribution(shape: dict[str, np.ndarray], peak: np.ndarray, power: int) -> dict[str, np.ndarray]:
    return {
        **{name: shape[name] for name in ("skewness", "kurtosis", "max_over_mean")},
        "log_mean": _level(shape["mean"], peak, power),
        "log_std": _level(shape["std"], peak, power),
        "shannon": shape["shannon_30"],
        "renyi": shape["renyi_2_30"],
        "silence": shape["silence_0.2"],
    }


def _level(value: np.ndarray, peak: np.ndarray, power: int) -> np.ndarray:
    """Return log₁₀ of a value that was measured at unit peak and grows as the peak to this power."""
    return np.log10(np.maximum(value, _FLOOR**power)) + power * np.log10(peak)


def _quantiles(mass: np.ndarray, shares: Sequence[float]) -> list[np.ndarray]:
    """Return the first point at which each series has reached each share of its sum."""
    total = mass.cumsum(1, dtype=np.float64)
    return [(total < share * total[:, -1:]).sum(1) for share in shares]


@dataclass(eq=False, repr=False, kw_only=True)
class EMDFeatures(TraceFeatures):
    """54 attributes of each of a trace's strongest intrinsic mode functions, and the event's duration.

    The paper lists its attributes in part, and the rest come from the groups that it names. A column is
    named as in `Z.imf1.spectrum.centroid`. Moments and entropies are those of `ShapeFeatures`, with 30 bins,
    Rényi order 2, and silence below 0.2 of the peak. Only the `log_` attributes and `mfcc_0` change with a
    trace's gain. If a trace has too few modes, the rest are described as silence.

    - "time" has 22, of the mode, its square and its Hilbert envelope. `duration` runs from 5% to 95% of the
      energy. `energy_increment` and `energy_decrement` are the square's steepest steps, over its peak.
      `envelope_rise_over_fall` is log₁₀ of the time to the peak over the time after it.
    - "spectrum" has 19, of the Welch density in Hann windows of 512 samples that overlap by 75%.
    - "cepstrum" has the first 13 MFCCs of that density, in 26 mel bands.

    Attributes:
        method: "emd"; "eemd" or "ceemd", which average over noisy copies; or "none", which describes the
            trace itself.
        tolerance, max_siftings: a mode is finished once a sifting takes away less than this share of its
            energy, or after so many. `tremora.signal.EMD` has the whole rule.
        trials, noise, seed: the number of noisy copies, their noise over the signal's deviation, and its
            seed.
        domains: some of "time", "spectrum" and "cepstrum".
        n_modes: how many modes are kept: those with the most variance, fastest first.
        duration: end each row with the seconds for which its event stays above the noise. Such a row is flat;
            without it a row is a tensor, (mode, attribute).
    """

    method: Literal["emd", "eemd", "ceemd", "none"] = "emd"
    n_modes: int = 3
    domains: Sequence[Domain] = DOMAINS
    duration: bool = True
    tolerance: float = 0.2
    max_siftings: int = 100
    trials: int = 20
    noise: float = 0.2
    seed: int = 0
    span: Literal["auto", "record", "event"] = "auto"

    _series_per_trace: ClassVar[int] = 4

    def axes(self) -> dict[str, list[str]]:
        if self.n_modes < 1:
            raise TremoraError(f"n_modes must be at least 1, not {self.n_modes}.")
        domains = chosen_domains(self.domains, DOMAINS)
        return {
            "mode": ["trace"] if self._emd() is None else [f"imf{k + 1}" for k in range(self.n_modes)],
            "attribute": [f"{domain}.{name}" for domain in domains for name in ATTRIBUTES[domain]],
        }

    def measure(self, x: np.ndarray, sampling_rate: float) -> np.ndarray:
        emd = self._emd()
        modes = x[:, None] if emd is None else np.stack([emd.strongest(trace, self.n_modes) for trace in x])
        reference = np.repeat(unit_peak(x)[1], modes.shape[1])
        domains = chosen_domains(self.domains, DOMAINS)
        values = mode_attributes(modes.reshape(-1, x.shape[1]), sampling_rate, domains, reference)
        return values.reshape(*modes.shape[:2], -1)

    def names(self) -> list[str]:
        return super().names() + ["duration"] * self.duration

    def modes(self) -> dict[str, list[str]]:
        return {"feature": self.names()} if self.duration else super().modes()

    def describe(self, waveforms: Waveforms) -> Rows:
        rows = super().describe(waveforms)
        if not self.duration:
            return rows
        seconds = event_duration(waveforms.samples, waveforms.real, waveforms.sampling_rate)
        return replace(rows, values=torch.cat([rows.values.flatten(1), seconds[rows.event, None].float()], 1))

    def _emd(self) -> EMD | None:
        if self.method == "none":
            return None
        return EMD(self.method, self.tolerance, self.max_siftings, self.trials, self.noise, self.seed)

    def unused_settings(self) -> Iterator[Rule]:
        yield from super().unused_settings()
        yield "trials noise seed", self.method in ("emd", "none"), "the method adds no noise"
        yield "tolerance max_siftings", self.method == "none", "nothing is decomposed"
