"""Sonograms aligned on a three-band STA/LTA trigger, after Lindenbaum et al. (2018)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
import torch
from scipy.signal import firwin
from torch import Tensor
from torch.nn.functional import conv1d, pad

from tremora.config.unused import Rule
from tremora.errors import TremoraError
from tremora.features.base import FeatureSet, Rows
from tremora.signal.onset import event_span, trace_weight
from tremora.signal.preprocess import LONGEST_WINDOW
from tremora.signal.triggers import first_crossing, sta_lta
from tremora.waveforms import COMPONENTS, DataSummary, Waveforms

BAND_ENDS = (0, 2, 4, 7, 12, 19, 29, 43, 63, 91, 128)
"""The last of 128 Fourier bins in each band. At 40 Hz these are the bands of the paper's Table I."""

_PAPER_RATE = 40.0
_PAPER_BANDS_HZ = ((2.0, 4.0), (4.0, 8.0), (8.0, 12.0))
_PAPER_LENGTH_S, _PAPER_LEAD = 125.0, 0.24
_EARLIER, _LATER = 3, 10  # short windows by which a trigger may precede its pick, and follow it


@dataclass(eq=False, repr=False, kw_only=True)
class Sonogram(FeatureSet):
    """One (component, band, time) array per live station: how each of 11 bands' energy is spread in time.

    The components are the views of a multi-view map; an absent one is NaN. Gaps and the time beyond a
    record's ends hold no energy.

    The paper gives its stretch both as 6,000 samples and as 1,199 before the onset plus 3,800 after; this
    takes the latter. It does not give the trigger's windows, or its filters, which here are zero-phase
    Hamming filters of 81 taps at 40 Hz. A Fourier bin on the edge between two bands belongs to the lower
    one, and at other sampling rates the bands scale with the Nyquist frequency.

    Attributes:
        before_s, after_s: the stretch around the onset. "auto" is the paper's 30 s and 95 s, shortened in
            proportion to five sixths of the usual record.
        window: the length of the Hann window in samples; "auto" is 256, or an eighth of a short stretch.
        overlap: the share of a window that the next one overlaps.
        align: how each station's onset is found, on its first live component (the vertical if it has one).
            "pick" starts from the onset of the whole event, which stands in for the paper's analyst, and
            moves it to the first STA/LTA ratio above 4, from three short windows before it to ten after.
            "trigger" takes the first trigger anywhere, with the paper's threshold, and suits only records
            that begin shortly before their event. "none" starts the stretch at the first sample.
        trigger_bands_hz: the bands of the trigger. "auto" is 2–4, 4–8 and 8–12 Hz, scaled with the sampling
            rate where that is below 25 Hz or above 500 Hz.
        sta_s, lta_s: the trigger's windows. "auto" is two thirds of `before_s`, and an eighth of that but at
            most 1 s.
        normalize: what sums to one. "band" is the paper's, and discards the spectrum's shape; "trace" keeps
            it.
        exponent: the power to which the shares are raised. 0.5 gives weak arrivals more weight.
        components: the number of components in a row.
    """

    before_s: float | Literal["auto"] = "auto"
    after_s: float | Literal["auto"] = "auto"
    window: int | Literal["auto"] = "auto"
    overlap: float = 0.8
    align: Literal["pick", "trigger", "none"] = "trigger"
    trigger_bands_hz: Sequence[Sequence[float]] | Literal["auto"] = "auto"
    sta_s: float | Literal["auto"] = "auto"
    lta_s: float | Literal["auto"] = "auto"
    normalize: Literal["band", "trace"] = "band"
    exponent: float = 1.0
    components: int | Literal["auto"] = "auto"

    def adapted(self, data: DataSummary) -> Self:
        rate = data.sampling_rate
        length_s = min(_PAPER_LENGTH_S, data.duration_s * 5 / 6)
        before_s = _chosen(self.before_s, _PAPER_LEAD * length_s)
        after_s = _chosen(self.after_s, (1 - _PAPER_LEAD) * length_s)
        lta_s = _chosen(self.lta_s, (before_s or _PAPER_LEAD * length_s) * 2 / 3)
        stretch = 1.0 if 25 <= rate <= 500 else rate / _PAPER_RATE
        bands = _chosen(self.trigger_bands_hz, [[stretch * hz for hz in band] for band in _PAPER_BANDS_HZ])
        chosen = replace(
            self,
            sampling_rate=rate,
            before_s=before_s,
            after_s=after_s,
            window=_chosen(self.window, int(np.clip((before_s + after_s) * rate // 8, 4, 256))),
            trigger_bands_hz=bands,
            sta_s=_chosen(self.sta_s, min(1.0, lta_s / 8)),
            lta_s=lta_s,
            components=_chosen(self.components, data.components),
        )
        chosen._check()
        return chosen

    def describe(self, waveforms: Waveforms) -> Rows:
        count = int(self.components)
        extra = (0, 0, 0, count - waveforms.samples.shape[2])
        samples, real = pad(waveforms.samples, extra), pad(waveforms.real, extra)
        event, station = waveforms.live[..., :count].any(-1).nonzero(as_tuple=True)
        samples, real = samples[event, station], real[event, station]
        if not len(event):
            return Rows(samples.new_zeros(0, *map(len, self.modes().values())), event, len(waveforms))
        weight = trace_weight(samples, real, waveforms.sampling_rate).amax(-1)
        picks = None
        if self.align == "pick":
            picks = event_span(waveforms.samples, waveforms.real, waveforms.sampling_rate)[0][event]
        return Rows(self.sonograms(samples, real, picks), event, len(waveforms), weight)

    def sonograms(self, samples: Tensor, real: Tensor, picks: Tensor | None = None) -> Tensor:
        """Return (station, component, band, time) for samples (station, component, time)."""
        x = (samples - samples.sum(-1, keepdim=True) / real.sum(-1, keepdim=True).clamp_min(1)) * real
        x = x / x.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
        live = real.any(-1)
        window, hop, frames = self._frames()
        time = torch.arange((frames - 1) * hop + window, device=x.device).expand(*x.shape[:2], -1)
        if self.align != "none":
            first = live.to(torch.uint8).argmax(1)[:, None, None].expand(-1, 1, x.shape[-1])
            onset = self.onsets(x.gather(1, first)[:, 0], real.gather(1, first)[:, 0], picks)
            time = time + (onset - self._samples(self.before_s))[:, None, None]
        cut = pad(x, (1, 1)).gather(-1, (time + 1).clamp(0, x.shape[-1] + 1))
        size = max(window, 256)
        taper = torch.hann_window(window, device=x.device, dtype=x.dtype)
        spectra = torch.fft.rfft(cut.unfold(-1, window, hop) * taper, size)
        band = np.searchsorted(BAND_ENDS, np.arange(size // 2 + 1) * 256 / size)
        bank = x.new_tensor(np.eye(len(BAND_ENDS))[band])
        energy = ((spectra.real.square() + spectra.imag.square()) @ bank).transpose(-1, -2)
        total = energy.sum(-1 if self.normalize == "band" else (-2, -1), keepdim=True)
        shares = (energy / total.clamp_min(torch.finfo(x.dtype).tiny)) ** self.exponent
        return shares.where(live[..., None, None], torch.nan)

    def onsets(self, x: Tensor, real: Tensor, picks: Tensor | None = None) -> Tensor:
        """Return the earliest trigger in any band, for each of the traces (trace, time): Algorithm 1.

        With `picks` (trace,) only triggers near them count, and a trace that has none keeps its pick.
        Without, a trace too short to trigger is taken to begin `before_s` before its onset.
        """
        bands: Any = self.trigger_bands_hz
        half = round(2 * self._rate / min(high - low for low, high in bands))
        taps = np.stack([firwin(2 * half + 1, band, pass_zero=False, fs=self._rate) for band in bands])
        filtered = conv1d(x[:, None], x.new_tensor(taps)[:, None], padding=half)
        short, long = (max(self._samples(seconds), 1) for seconds in (self.sta_s, self.lta_s))
        ratio = sta_lta(filtered, short, long, real[:, None])
        if picks is None:
            onset = first_crossing(ratio).amin(1)
            return onset.where(onset < x.shape[-1], self._samples(self.before_s))
        offset = torch.arange(x.shape[-1], device=x.device) - picks[:, None]
        near = (offset >= -_EARLIER * short) & (offset <= _LATER * short)
        # The paper lowers its threshold to 0.3 of the ratio's peak. Noise alone passes that at once.
        onset = first_crossing(ratio * near[:, None], share=None).amin(1)
        return onset.where(onset < x.shape[-1], picks)

    def modes(self) -> dict[str, list[str]]:
        window, hop, frames = self._frames()
        count = int(self.components)
        edges = np.array(BAND_ENDS) * self._rate / 256
        start_s = -float(self.before_s) if self.align != "none" else 0.0
        return {
            "component": [COMPONENTS[i] if count <= len(COMPONENTS) else str(i + 1) for i in range(count)],
            "band": ["0 Hz", *(f"{low:.3g}–{high:.3g} Hz" for low, high in pairwise(edges))],
            "time": [f"{start_s + (i * hop + window / 2) / self._rate:.4g} s" for i in range(frames)],
        }

    def names(self) -> list[str]:
        components, bands, times = self.modes().values()
        return [f"{c}, {band}, {time}" for c in components for band in bands for time in times]

    @property
    def _rate(self) -> float:
        if self.sampling_rate is None:
            raise TremoraError("This Sonogram has not seen data yet. Call fit or adapted first.")
        return self.sampling_rate

    def _samples(self, seconds: float | str) -> int:
        return round(float(seconds) * self._rate)

    def _frames(self) -> tuple[int, int, int]:
        """Return the window and the hop in samples, and the number of windows that cover the stretch."""
        window, length = int(self.window), self._samples(self.before_s) + self._samples(self.after_s)
        hop = max(round((1 - self.overlap) * window), 1)
        return window, hop, max(-((window - length) // hop), 0) + 1

    def _check(self) -> None:
        bands: Any = self.trigger_bands_hz
        nyquist = self._rate / 2
        rules = {
            "before_s must be at least 0 and after_s above 0": float(self.before_s)
            >= 0
            < float(self.after_s),
            f"before_s, after_s and lta_s may span {LONGEST_WINDOW:,} samples at most": (
                max(float(self.before_s) + float(self.after_s), float(self.lta_s)) * self._rate
                <= LONGEST_WINDOW
            ),
            "window must be at least 2 samples": int(self.window) >= 2,
            "overlap must be at least 0 and below 1": 0 <= self.overlap < 1,
            "sta_s must be above 0 and below lta_s": 0 < float(self.sta_s) < float(self.lta_s),
            "exponent and components must be above 0": self.exponent > 0 and int(self.components) > 0,
            f"trigger_bands_hz must be pairs [low, high] between 0 and {nyquist:g} Hz (Nyquist)": (
                len(bands) > 0 and all(len(band) == 2 and 0 < band[0] < band[1] < nyquist for band in bands)
            ),
        }
        for rule, holds in rules.items():
            if not holds:
                raise TremoraError(f"The sonogram's {rule}. Change it under features.")

    def unused_settings(self) -> Iterator[Rule]:
        yield from super().unused_settings()
        yield "/reduce.n_views", True, "the components are the views"


def _chosen(setting: Any, automatic: Any) -> Any:
    return automatic if isinstance(setting, str) else setting
