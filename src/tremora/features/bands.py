"""What an analyst reads off a trace: its spectrum, and how each band rises, peaks and dies away."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Literal, Self, get_args

import numpy as np
import torch
from torch import Tensor

from tremora.errors import TremoraError, check_step, suggest
from tremora.features.base import FeatureSet, Rows
from tremora.features.spectrogram import filter_bank, frequency_range, stretch_for
from tremora.signal.conditioned import live_traces
from tremora.signal.onset import SignalLevels, added_noise, moving_mean, power_and_noise
from tremora.signal.passes import as_numbers, in_passes, samples_per_pass
from tremora.waveforms import DataSummary, Waveforms

Measure = Literal["spectrum", "timing", "sharpness", "onset", "peak", "duration", "level"]

_BANDS = (24, 7)  # for the spectrum, and for everything that changes in time
_SHARES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9)  # of a band's energy
_AFTER_ONSET = (-8, 0, 4, 8, 16, 32, 64, 128, 256)  # the edges of stretches, in steps
_AROUND_PEAK = (-64, -32, -16, -6, 6, 16, 32, 64, 128)
_LAGS = (2, 5, 15)  # steps over which a rise is measured


@dataclass(eq=False, repr=False, kw_only=True)
class BandFeatures(FeatureSet):
    """One row per live trace, of levels and times in log-spaced frequency bands.

    Each band's noise is measured on the trace itself, and stands in for padding and gaps. Times count from
    the trace's own onset or peak, so they depend neither on its travel time nor on where the record was cut.

    Attributes:
        step_s: the time resolution; "auto" is 8 samples, or more for records of over 16,383 samples.
        low_hz: the centre of the lowest band; "auto" is 1/100 of the sampling rate, and lower for longer
            records.
        high_hz: the centre of the highest band; "auto" is 0.36 of the sampling rate.
        measures: "spectrum" is the energy, the peak and the peak over the noise in 24 bands. The next four
            are taken in seven broad bands and in their sum. "timing": how long the energy takes to arrive.
            "sharpness": how concentrated it is, and the steepest rise and fall. "onset" and "peak": levels
            and spectral shape in eight stretches around each. "duration": the time above the noise.
            "level": each band's peak in the data's own unit, the only measure that depends on the gain.
        max_snr_db: a trace that is clearer than this has its noise raised, so that a large event is measured
            as a moderate one of its kind. None leaves the noise as it is.
    """

    step_s: float | Literal["auto"] = "auto"
    low_hz: float | Literal["auto"] = "auto"
    high_hz: float | Literal["auto"] = "auto"
    measures: Sequence[Measure] = ("spectrum", "timing", "sharpness", "onset", "peak", "duration")
    max_snr_db: float | None = None

    def adapted(self, data: DataSummary) -> Self:
        settings = self._resolved(data.sampling_rate, round(data.duration_s * data.sampling_rate))
        check_step("features.step_s", float(settings.step_s), data.sampling_rate)  # not of a stored model
        return settings

    def describe(self, waveforms: Waveforms) -> Rows:
        traces = live_traces(waveforms)
        settings = self._resolved(waveforms.sampling_rate, traces.samples.shape[-1])
        if not len(traces):
            return Rows(traces.samples.new_zeros(0, len(settings.names())), traces.event, len(waveforms))
        size = 4 * samples_per_pass(traces.samples.device) // traces.samples.shape[1]  # frames are few
        values = in_passes(
            settings.measure, traces.samples, traces.real, *traces.levels.trace_span(), size=size
        )
        return Rows(values, traces.event, len(waveforms), traces.weight)

    def measure(self, samples: Tensor, real: Tensor, *span: Tensor) -> Tensor:
        """Return (trace, feature) for traces (trace, time), given their onsets and ends if those are known.

        Call it on an adapted feature set.
        """
        return torch.cat([values.flatten(1) for values, _ in self._measures(samples, real, *span)], 1)

    def names(self) -> list[str]:
        silence = torch.zeros(1, 1)
        measures = self._measures(silence, silence.bool())
        return [" ".join(words) for _, axes in measures for words in product(*axes)]

    def _measures(
        self, samples: Tensor, real: Tensor, *span: Tensor
    ) -> Iterator[tuple[Tensor, list[list[str]]]]:
        """Yield values (trace, ...), each with the words that name them along their axes."""
        rate, step_s = self.sampling_rate, self.step_s
        if rate is None or step_s == "auto":
            raise TremoraError("These BandFeatures have not seen data yet. Call fit or adapted first.")
        hop = max(round(step_s * rate), 1)
        fine, broad = (np.geomspace(float(self.low_hz), float(self.high_hz), n) for n in _BANDS)
        if "spectrum" in self.measures:
            kinds = ["energy share", "peak share", "peak over noise"]
            yield (
                _spectrum(*_band_power(samples, real, fine / rate, 4 * hop, self.max_snr_db)),
                [kinds, _hertz(fine)],
            )

        power, noise = _band_power(samples, real, broad / rate, hop, self.max_snr_db)
        power, noise = (torch.cat([x, x.sum(1, keepdim=True)], 1) for x in (power, noise))
        smooth = _smoothed(power, 5)
        excess = (smooth - 2 * noise).clamp_min(0) + 1e-3 * noise
        onset, end = (at // hop for at in span or SignalLevels(samples, real, rate).trace_span())
        bands = [*_hertz(broad), "all bands"]
        if "timing" in self.measures:
            spans, delays, peak = _timing(excess, smooth)
            yield spans, [bands, [f"time from {a:.0%} to {b:.0%} of energy" for a, b in pairwise(_SHARES)]]
            yield delays, [bands[:-1], [f"delay of {share:.0%} of energy" for share in _SHARES[1::2]]]
            yield peak, [bands, ["time to peak"]]
        if "sharpness" in self.measures:
            kinds = ["crest", "smoothed crest", "concentration"]
            kinds += [f"rise in {lag * step_s:.2g} s" for lag in _LAGS] + [
                f"fall in {_LAGS[-1] * step_s:.2g} s"
            ]
            yield _sharpness(power, smooth, excess, noise), [bands, kinds]
        anchors = {"onset": (onset, _AFTER_ONSET), "peak": (smooth[:, -1].argmax(-1), _AROUND_PEAK)}
        for name, (anchor, edges) in anchors.items():
            if name in self.measures:
                level = _stretch_levels(power, noise, anchor, edges)
                when = [f"{a * step_s:.2g} to {b * step_s:.2g} s from {name}" for a, b in pairwise(edges)]
                yield level - smooth.amax(-1, keepdim=True).log10(), [bands, ["level"], when]
                yield level[:, :-1] - level[:, -1:], [bands[:-1], ["share"], when]
        if "duration" in self.measures:
            yield ((end - onset + 1) * step_s).log10().to(samples.dtype)[:, None], [["duration"]]
        if "level" in self.measures:
            gain = samples.abs().amax(-1, keepdim=True).clamp_min(1e-30)
            yield smooth.amax(-1).log10() / 2 + gain.log10(), [bands, ["peak amplitude"]]

    def _resolved(self, rate: float, n_samples: int) -> Self:
        known = get_args(Measure)
        if not self.measures:
            raise TremoraError(f"The band features need at least one of the measures {', '.join(known)}.")
        for name in self.measures:
            if name not in known:
                raise TremoraError(f'The band features have no measure "{name}". {suggest(name, known)}')
        stretch = stretch_for(n_samples)
        step_s = 8 * stretch / rate if self.step_s == "auto" else self.step_s
        if not 0 < step_s * rate <= max(n_samples, 8):
            raise TremoraError(
                f"The band features' step_s must be positive and fit the window, not {step_s}."
            )
        low = rate / (100 * stretch) if self.low_hz == "auto" else self.low_hz
        high = 0.36 * rate if self.high_hz == "auto" else self.high_hz
        low, high = frequency_range(low, high, rate, "log", "band features")
        return replace(self, sampling_rate=rate, step_s=step_s, low_hz=low, high_hz=high)


def _hertz(centres: np.ndarray) -> list[str]:
    return [f"{hz:.4g} Hz" for hz in centres]


def _band_power(
    samples: Tensor, real: Tensor, centres: np.ndarray, hop: int, max_snr_db: float | None
) -> tuple[Tensor, Tensor]:
    """Return power (trace, band, frame) and noise (trace, band, 1). `centres` are in cycles per sample."""
    bank = filter_bank(centres, np.fft.rfftfreq(4 * hop))
    power, valid, noise = power_and_noise(samples, real, 4 * hop, hop, bank)
    there = as_numbers(valid, power)
    power = (power * there).addcmul(1 - there + 1e-3, noise)
    if max_snr_db is None:
        return power, noise
    added = added_noise(_smoothed(power, 5), noise, max_snr_db)
    return power + added, noise + added


def _smoothed(power: Tensor, n: int) -> Tensor:
    return moving_mean(power, None, n)


def _spectrum(power: Tensor, noise: Tensor) -> Tensor:
    energy, peak = (power - noise).maximum(1e-3 * noise).sum(-1), _smoothed(power, 3).amax(-1)
    shares = [x / x.sum(1, keepdim=True) for x in (energy, peak)]
    return torch.stack([*shares, peak / noise[..., 0]], 1).log10()


def _timing(excess: Tensor, smooth: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the times between shares of energy, each band's delay behind the sum, and its time to peak."""
    arrived = excess.cumsum(-1)
    shares = arrived[..., -1:] * arrived.new_tensor(_SHARES)
    if torch.compiler.is_compiling():  # ONNX has no search
        times = (arrived[..., None, :] < shares[..., None]).to(excess.dtype).sum(-1)
    else:
        times = torch.searchsorted(arrived, shares).to(excess.dtype)
    delays = times[:, :-1, 1::2] - times[:, -1:, 1::2]
    return times.diff().log1p(), (delays / 4).asinh(), ((smooth.argmax(-1) - times[:, -1:, 0]) / 4).asinh()


def _sharpness(power: Tensor, smooth: Tensor, excess: Tensor, noise: Tensor) -> Tensor:
    energy = excess.sum(-1, keepdim=True)
    crests = [(x.amax(-1) / energy[..., 0]).log10() for x in (power, smooth)]
    concentration = (excess / energy).square().sum(-1).log10()

    most = _LAGS[-1]
    sharp, level = (torch.cat([x[..., :1].expand(-1, -1, most), x], -1) + noise for x in (power, smooth))
    changes = [
        x[..., most:] / x[..., most - lag : -lag] for x, lag in zip((sharp, level, level), _LAGS, strict=True)
    ]
    steepest = [*(c.amax(-1).log10() for c in changes), -changes[-1].amin(-1).log10()]
    return torch.stack([*crests, concentration, *steepest], -1)


def _stretch_levels(power: Tensor, noise: Tensor, anchor: Tensor, edges: Sequence[int]) -> Tensor:
    """Return the log mean power (trace, band, stretch) between `edges`, counted in frames from `anchor`."""
    offsets, frames = np.arange(edges[0], edges[-1]), power.shape[-1]
    stretches = power.new_tensor(np.stack([(offsets >= a) & (offsets < b) for a, b in pairwise(edges)], -1))
    time = anchor[:, None, None] + torch.arange(edges[0], edges[-1], device=power.device)
    inside = as_numbers((time >= 0) & (time < frames), power)
    near = power.gather(-1, time.clamp(0, frames - 1).expand(-1, power.shape[1], -1)) * inside
    count = inside @ stretches
    return (near @ stretches / count.clamp_min(1)).where(count > 0, noise).log10()
