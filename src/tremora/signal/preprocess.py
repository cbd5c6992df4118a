"""The conditioning that turns a decoded event into what a representation sees."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tremora.config.unused import Rule
from tremora.errors import TremoraError, log, significant
from tremora.signal import filters
from tremora.signal.conditioned import Windows
from tremora.signal.onset import Places, SignalLevels, level_weight
from tremora.signal.passes import as_numbers, on_host, samples_per_pass
from tremora.signal.resample import HALF_WIDTH, resample
from tremora.waveforms import COMPONENTS, DataSummary, Waveforms

Auto = Literal["auto"]

HIGHEST_CORNER = 0.45
"""The highest corner that is chosen for a filter, as a share of the sampling rate."""
SEISMIC_WINDOW_S = 60.0
"""The longest window that is chosen for seismic data."""
LONGEST_WINDOW = 1 << 24
"""The most samples that a window may hold."""

_HEARD = 0.25  # of the clearest audio channel's weight; less would only blur a call with noise


@dataclass(frozen=True)
class Preferred:
    """A paper's own values, which "auto" takes where they fit the data.

    Attributes:
        sampling_rate, low_hz, high_hz, window_s: the value that this setting of `Preprocess` prefers.
    """

    sampling_rate: float | None = None
    low_hz: float | None = None
    high_hz: float | None = None
    window_s: float | None = None


@dataclass(frozen=True)
class Preprocess:
    """Detrend, taper, resample, smooth, filter, cut a window and normalise, in that order.

    Attributes:
        sampling_rate: the rate after anti-aliased resampling. "auto" is the data's, or a lower preferred one.
        low_hz, high_hz: the filter's corners; None leaves that side open. "auto" is the preferred corner, or
            else 0.5 Hz (20 Hz for sound) and 0.45 of the rate. A lower corner that is not below an eighth of
            the rate then becomes a hundredth of it, and any upper one is kept below the Nyquist frequency.
        window_s: the length that every event is padded or cropped to; None keeps each event's own. "auto" is
            the preferred length if that is within a factor of 4 of the median record. Otherwise it is 1.1
            times that record, or exactly the clips' length, and at most 60 s for seismic data.
        prefer: a paper's own rate, corners and window, for "auto". They never apply to sound.
        detrend: "none", "mean" or "linear", fitted to the samples outside gaps.
        taper: the share of the record that fades at each end, and on each side of a gap.
        savgol_window: samples of Savitzky–Golay smoothing; 0 turns it off.
        savgol_order: the degree of its polynomial.
        filter: "butterworth" (run both ways), "fir" (with a Hamming window) or "none". The phase is kept.
        order: of the filter; None means 4 for Butterworth and 128 for FIR.
        event_band: filter an event that has its own band to that band instead. Training then adds other
            sounds in each class's band, so that the band alone does not give the class away.
        normalize: scale each trace to unit "energy", "zscore" or "peak"; or "none".
        align: place the window on the "start", the "center", or the signal's own "onset" or "peak".
            "pick" is the catalogue's P pick, or the onset of an event that has none. "auto" is the pick if
            there are picks, the centre for clips of one length that fit the window, and otherwise the onset.
        lead: the share of the window that lies before the pick, the onset or the peak.
        components: those to keep, out of "ZNE". For sound these are the first three channels.
            "one" keeps one trace of each station: the vertical, or else the first that is live.
        max_stations: keep only this many, those with the clearest signal.
    """

    sampling_rate: float | Auto = "auto"
    low_hz: float | Auto | None = "auto"
    high_hz: float | Auto | None = "auto"
    window_s: float | Auto | None = "auto"
    prefer: Preferred = field(default_factory=Preferred)
    detrend: Literal["none", "mean", "linear"] = "linear"
    taper: float = 0.01
    savgol_window: int = 0
    savgol_order: int = 3
    filter: Literal["none", "butterworth", "fir"] = "butterworth"
    order: int | None = None
    event_band: bool = False
    normalize: Literal["none", "energy", "zscore", "peak"] = "none"
    align: Literal["auto", "start", "onset", "pick", "peak", "center"] = "auto"
    lead: float = 0.15
    components: str | None = None
    max_stations: int | None = None

    def __post_init__(self) -> None:
        for name in ("sampling_rate", "low_hz", "high_hz", "window_s", "order", "max_stations"):
            value = getattr(self, name)
            if value not in (None, "auto") and not 0 < value < 1e7:
                raise ValueError(f"{name} must be a positive number below 1e7, not {value}")
        if not (0 <= self.taper <= 0.5 and 0 <= self.lead < 1):
            raise ValueError("taper must lie between 0 and 0.5, and lead between 0 and 1")
        if self.savgol_window and not (
            self.savgol_window % 2 and 0 <= self.savgol_order < self.savgol_window
        ):
            raise ValueError("savgol_window must be odd and greater than savgol_order")
        if self.components not in (None, "one") and not set() < set(self.components or "") <= set(COMPONENTS):
            raise ValueError(
                f'components must be "one" or letters of "{COMPONENTS}", not "{self.components}"'
            )
        if "auto" not in (self.window_s, self.sampling_rate) and (self.n_samples or 0) > LONGEST_WINDOW:
            raise ValueError(f"window_s may span at most {LONGEST_WINDOW:,} samples")

    @classmethod
    def as_recorded(cls, sampling_rate: float) -> Preprocess:
        """Return the settings that change nothing but the sampling rate."""
        return cls(sampling_rate, None, None, None, detrend="none", taper=0, filter="none", align="start")

    @property
    def rate(self) -> float:
        """The output's sampling rate, once adapted."""
        return float(self.sampling_rate)

    @property
    def n_samples(self) -> int | None:
        """The window's length in samples, once adapted."""
        return None if self.window_s is None else max(round(float(self.window_s) * self.rate), 1)

    def adapted(self, data: DataSummary | Waveforms) -> Preprocess:
        """Return a copy in which every "auto" is a value that suits `data`."""
        data = DataSummary.of(data) if isinstance(data, Waveforms) else data
        prefer = Preferred() if data.sound else self.prefer  # a seismic paper's values do not fit sound
        rate = self.sampling_rate
        if rate == "auto":
            rate = min(prefer.sampling_rate or data.sampling_rate, data.sampling_rate)
        limit = min(rate, data.sampling_rate)
        low, high, window = self.low_hz, self.high_hz, self.window_s
        if low == "auto":
            low = prefer.low_hz or (20.0 if data.sound else 0.5)
            low = low if low < limit / 8 else limit / 100
        if high == "auto":
            high = prefer.high_hz or HIGHEST_CORNER * limit
        if self.filter == "none":
            low = high = None
        if high is not None and high >= limit / 2:
            lowered = round(HIGHEST_CORNER * limit, 3)
            log.warning(
                f"The filter's upper corner, {high:g} Hz, is not below the data's Nyquist frequency, "
                f"{significant(limit / 2, 4)} Hz. Using {significant(lowered, 4)} Hz."
            )
            high = lowered
        if low is not None and low >= (high or limit / 2):
            raise TremoraError(
                f"preprocess.low_hz is {low:g} Hz, but the band ends at "
                f"{significant(high or limit / 2, 4)} Hz. Lower it."
            )
        if window == "auto":
            window = prefer.window_s or 0
            if not data.duration_s / 4 <= window <= data.duration_s * 4:
                window = (
                    round(data.duration_s, 6) if data.equal_lengths else float(f"{1.1 * data.duration_s:.2g}")
                )
                window = window if data.sound or window <= 1.02 * SEISMIC_WINDOW_S else SEISMIC_WINDOW_S
        if window and window * rate > LONGEST_WINDOW:
            raise TremoraError(
                f"preprocess.window_s is {window:g} s, but at {rate:g} Hz a window lasts at most "
                f"{math.floor(LONGEST_WINDOW / rate):,} s ({LONGEST_WINDOW:,} samples). Shorten it."
            )
        align = self.align
        if align == "auto" and data.picked:
            align = "pick"
        elif align == "auto":
            align = "center" if data.equal_lengths and data.duration_s <= 1.02 * (window or 0) else "onset"
        return replace(self, sampling_rate=rate, low_hz=low, high_hz=high, window_s=window, align=align)

    def summary(self, data: DataSummary) -> DataSummary:
        """Return what `data` will be like after this preprocessing, once adapted."""
        return replace(
            data,
            sampling_rate=self.rate,
            duration_s=data.duration_s if self.n_samples is None else self.n_samples / self.rate,
            stations_per_event=min(data.stations_per_event, self.max_stations or data.stations_per_event),
            components=min(data.components, self._component_slots or data.components),
        )

    @property
    def _component_slots(self) -> int | None:
        if self.components == "one":
            return 1
        return max(map(COMPONENTS.index, self.components)) + 1 if self.components else None

    def __str__(self) -> str:
        low, high = (significant(float(f), 4) if f else None for f in (self.low_hz, self.high_hz))
        band = f"{low or 0}–{high or 'Nyquist'} Hz" if low or high else "unfiltered"
        window = f"{self.window_s:g} s aligned on the {self.align}" if self.window_s else "whole records"
        return f"{self.rate:.6g} Hz, {band}, {window}"

    def __call__(self, waveforms: Waveforms) -> Waveforms:
        """Condition a batch. No event depends on the others."""
        return Conditioned(list(waveforms), self).windows(self).plain()

    def each(self, events: Sequence[Waveforms]) -> list[Waveforms]:
        """Condition single events, together, and return each without the padding that the others gave it."""
        return Conditioned(events, self).each(self) if len(events) else []

    def check_adapted(self) -> None:
        if "auto" in (self.sampling_rate, self.low_hz, self.high_hz, self.window_s, self.align):
            raise TremoraError(
                'Some settings are still "auto". Choose them first: preprocess.adapted(events).'
            )

    @property
    def before_the_window(self) -> Preprocess:
        """These settings without those of the window. Members that agree in them condition events once."""
        return replace(self, window_s=None, prefer=Preferred(), align="start", lead=0.0, normalize="none")

    def chosen_components(self, event: Waveforms) -> Waveforms:
        """Return one event with only the components in use."""
        if self.components is None:
            return event
        if self.components == "one" and not event.live[..., 0].all():
            _, stations, components = (live := event.live).shape
            rows = live[0].view(torch.uint8).argmax(1) + components * torch.arange(
                stations, device=live.device
            )
            samples, real = (x[0].flatten(0, 1).index_select(0, rows) for x in (event.samples, event.real))
            return replace(event, samples=samples[None, :, None], real=real[None, :, None])
        slots = slice(self._component_slots)
        event = replace(event, samples=event.samples[:, :, slots], real=event.real[:, :, slots])
        if self.components == "one":
            return event
        wanted = [c in self.components for c in COMPONENTS[: event.samples.shape[2]]]
        return event.keeping(torch.tensor(wanted, device=event.samples.device))

    def condition(
        self,
        x: Tensor,
        real: Tensor,
        sampling_rate: float,
        band: tuple[float, float] | None = None,
        lengths: np.ndarray | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Detrend, taper, resample, smooth and filter traces (..., time); return them with their `real`.

        `lengths` are those of the traces' own records, if they are padded.
        """
        if x.ndim != 2:
            flat = (y.reshape(-1, y.shape[-1]) for y in (x, real))
            samples, real = self.condition(next(flat), next(flat), sampling_rate, band, lengths)
            return samples.reshape(*x.shape[:-1], -1), real.reshape(*x.shape[:-1], -1)
        lengths = np.full(len(x), x.shape[-1]) if lengths is None else lengths

        def column(values: np.ndarray) -> Tensor:
            return torch.tensor(values[:, None].tolist(), device=x.device)

        if self.detrend != "none":
            x = filters.detrend(x, real, self.detrend)
        if self.taper:
            x = filters.taper(x, real, column((self.taper * lengths).astype(int)))
        if sampling_rate != self.rate:
            last, step = column(lengths - 1), sampling_rate / self.rate
            reach = x.shape[-1] + math.ceil(HALF_WIDTH * max(step, 1)) + 2
            turn = torch.arange(reach, device=x.device) % (2 * last).clamp_min(1)
            time = torch.arange(max(round(x.shape[-1] / step), 1), device=x.device)
            x = x.gather(1, turn.minimum(2 * last - turn))  # each is reflected at its own end
            x = resample(x, sampling_rate, self.rate)[:, : len(time)]
            real = real.gather(1, (time * step).round().long().minimum(last))
            lengths = (lengths / step).round().clip(1)
        if sampling_rate != self.rate or self.savgol_window:
            inside = torch.arange(x.shape[-1], device=x.device) < column(lengths.astype(int))
            x, real = x * inside, real & inside
            if self.savgol_window:
                x = filters.savitzky_golay(x, self.savgol_window, self.savgol_order) * inside
        low, high = (None if f is None else float(f) for f in (self.low_hz, self.high_hz))
        if self.event_band and band is not None:
            if band[0] >= self.rate / 2:
                log.warning(
                    f"An event's band lies above {self.rate / 2:g} Hz, the Nyquist frequency; ignored."
                )
            else:
                low, high = band[0] or None, band[1] if band[1] < self.rate / 2 else None
        if self.filter == "fir":
            x = filters.fir(x, self.rate, low, high, self.order or 128)
        else:  # with no filter there are no corners, unless the event brings its own
            x = filters.butterworth(x, self.rate, low, high, self.order or 4)
        return x * as_numbers(real, x), real

    def unused_settings(self) -> Iterator[Rule]:
        yield "savgol_order", not self.savgol_window, "preprocess.savgol_window is 0"
        yield "lead", self.align in ("start", "center"), f"the window is placed on the {self.align}"
        yield "align lead", self.window_s is None, "whole records are kept"
        yield "order", self.filter == "none" and not self.event_band, "there is no filter"
        yield "low_hz high_hz", self.filter == "none", "there is no filter"
        for key in vars(self.prefer):
            yield f"prefer.{key}", getattr(self, key) != "auto", f"preprocess.{key} is not auto"


def _has_channels(stations: Sequence[str]) -> bool:
    """Whether some of an event's stations are a recorder's channels, as `recordings.split_channels` makes."""
    return len(stations) > 1 and any(re.search(r"_ch\d+$", name) for name in stations)


class _Part(NamedTuple):
    """The live traces of some events of like length. `places` is (trace, 3): event, station and component."""

    places: np.ndarray
    samples: Tensor
    real: Tensor


def _copy_windows(part: _Part, firsts: np.ndarray, samples: np.ndarray, real: np.ndarray) -> None:
    """Fill (event, station, component, time) trace by trace, which on a CPU is quicker than any indexing."""
    for (e, s, c), x, own in zip(part.places.tolist(), part.samples.numpy(), part.real.numpy(), strict=True):
        first = int(firsts[e])
        taken, at = slice(max(first, 0), max(first + samples.shape[-1], 0)), max(-first, 0)
        n = len(x[taken])
        samples[e, s, c, at : at + n], real[e, s, c, at : at + n] = x[taken], own[taken]


class Conditioned:
    """Whole records after all of a `Preprocess` but its window, on `device` or else where they are.

    An event is padded to a length that follows from its own alone, so the others never change its result.

    Attributes:
        shapes: (event, 3), each one's stations, components and samples.
    """

    def __init__(
        self, events: Sequence[Waveforms], settings: Preprocess, device: torch.device | None = None
    ) -> None:
        settings.check_adapted()
        self.events = [settings.chosen_components(event) for event in events]
        self.device, self.rate = device or self.events[0].samples.device, settings.rate
        self.stations = [event.stations[0] for event in self.events]
        self.shapes = np.array([event.samples.shape[1:] for event in self.events])
        self.parts = [part for some in self._alike(settings) if (part := self._conditioned(settings, *some))]
        steps = np.array([event.sampling_rate / self.rate for event in self.events])
        self.shapes[:, 2] = (self.shapes[:, 2] / steps).round().clip(1)
        most, split = (
            settings.max_stations or self.shapes[:, 0].max(),
            list(map(_has_channels, self.stations)),
        )
        if self.shapes[:, 0].max() > most or any(split):
            self._keep_strongest(most, np.array(split))

    @cached_property
    def spans(self) -> np.ndarray:
        """(event, 2): the sample at which each event begins, and the one after its last."""
        found = (SignalLevels(*part[1:], self.rate, self._places(part)).event_span() for part in self.parts)
        return self._by_event([torch.stack(span, 1) for span in found], 2)

    def windows(self, settings: Preprocess) -> Windows:
        """Cut and normalise as `settings` say, which must otherwise be those that conditioned the events."""
        settings.check_adapted()
        (stations, components, longest), firsts = self.shapes.max(0).tolist(), self._firsts(settings)
        n, shape = settings.n_samples or longest, (len(self.events), stations, components)
        samples = torch.zeros(math.prod(shape), n, dtype=self.events[0].samples.dtype, device=self.device)
        real, time = torch.zeros_like(samples, dtype=torch.bool), torch.arange(1, n + 1, device=self.device)
        for part in self.parts:
            if settings.n_samples and settings.normalize == "none" and on_host(part.samples):
                _copy_windows(
                    part, firsts, samples.numpy().reshape(*shape, n), real.numpy().reshape(*shape, n)
                )
                continue
            rows, first = self._here(
                [np.ravel_multi_index(tuple(part.places.T), shape), firsts[part.places[:, 0]]]
            )
            x, own = part[1:]
            if settings.n_samples:
                index = (first[:, None] + time).clamp_(0, x.shape[1] + 1)
                x, own = (F.pad(y, (1, 1)).gather(1, index) for y in (x, own))
            x = x if settings.normalize == "none" else filters.normalize(x, own, settings.normalize)
            for whole, y in ((samples, x), (real, own)):
                whole.index_copy_(0, rows, y if y.shape[1] == n else F.pad(y, (0, n - y.shape[1])))
        starts = (event.start[0] for event in self.events)
        return Windows(
            samples.view(*shape, n),
            real.view(*shape, n),
            self.rate,
            tuple(self.stations),
            tuple(
                None if t is None else t + k / self.rate for t, k in zip(starts, firsts.tolist(), strict=True)
            ),
            tuple(event.band[0] for event in self.events),
            self.events[0].unit,
        )

    def each(self, settings: Preprocess) -> list[Waveforms]:
        """Return each event's window by itself."""
        batch, singles = self.windows(settings), []
        for i, (event, (s, c, t)) in enumerate(zip(self.events, self.shapes.tolist(), strict=True)):
            samples, real = (
                x[i : i + 1, :s, :c, : settings.n_samples or t] for x in (batch.samples, batch.real)
            )
            own = (batch.stations[i],), (batch.start[i],), event.band, event.unit
            singles.append(Waveforms(samples, real, self.rate, *own))
        return singles

    def _alike(self, settings: Preprocess) -> Iterator[tuple[list[int], int]]:
        """Yield events that can share a pass, and the length that they are padded to."""
        alike = defaultdict(list)
        for i, (event, length) in enumerate(zip(self.events, self.shapes[:, 2].tolist(), strict=True)):
            # A CPU pays for every sample, and a GPU for every call.
            unit = 1 << max(length.bit_length() - (3 if self.device.type == "cpu" else 1), 0)
            alike[length + -length % unit, event.sampling_rate, settings.event_band and event.band].append(i)
        for (length, *_), events in alike.items():
            growth = max(self.rate / self.events[events[0]].sampling_rate, 1)
            passes = (
                self.shapes[events, :2].prod(1).cumsum() * length * growth // samples_per_pass(self.device)
            )
            for some in np.split(np.array(events), np.flatnonzero(np.diff(passes)) + 1):
                yield some.tolist(), length

    def _conditioned(self, settings: Preprocess, chosen: list[int], length: int) -> _Part | None:
        events, first = [self.events[i] for i in chosen], self.events[chosen[0]]
        live = [np.argwhere(event.live[0].cpu().numpy()) for event in events]
        places = np.column_stack([np.repeat(chosen, list(map(len, live))), np.concatenate(live)])
        if not len(places):
            return None
        samples, real = (x.new_zeros(len(places), length) for x in (first.samples, first.real))
        at = 0
        for event, own in zip(events, live, strict=True):
            _, stations, components, n = event.samples.shape
            rows: Any = slice(None) if len(own) == stations * components else (own @ (components, 1)).tolist()
            for packed, x in ((samples, event.samples), (real, event.real)):
                packed[at : at + len(own), :n] = x.reshape(-1, n)[rows]
            at += len(own)
        given = first.sampling_rate, first.band[0], self.shapes[places[:, 0], 2]
        return _Part(places, *settings.condition(samples.to(self.device), real.to(self.device), *given))

    def _keep_strongest(self, most: int, split: np.ndarray) -> None:
        """Keep the `most` clearest stations, without the `split` events' channels that miss the call."""
        level = np.full((len(self.events), self.shapes[:, 0].max()), -np.inf)
        if self.parts:
            levels = torch.cat([SignalLevels(*part[1:], self.rate).level() for part in self.parts])
            places = np.concatenate([part.places for part in self.parts])
            np.maximum.at(level, tuple(places[:, :2].T), levels.detach().cpu().numpy())
        kept = np.argsort(np.argsort(-level, kind="stable"), kind="stable") < most
        weight = level_weight(torch.from_numpy(level)).numpy()
        kept &= ~split[:, None] | (weight >= _HEARD * weight.max(1, keepdims=True))
        self.stations = [
            tuple(name for name, keep in zip(names, own, strict=False) if keep)
            for names, own in zip(self.stations, kept, strict=True)
        ]
        self.shapes[:, 0] = np.minimum(self.shapes[:, 0], kept.sum(1))
        for k, (places, samples, real) in enumerate(self.parts):
            rows = np.flatnonzero(kept[places[:, 0], places[:, 1]])
            places, index = places[rows], self._here(rows)
            places[:, 1] = kept.cumsum(1)[places[:, 0], places[:, 1]] - 1
            self.parts[k] = _Part(places, samples.index_select(0, index), real.index_select(0, index))

    def _firsts(self, settings: Preprocess) -> np.ndarray:
        """Return the sample at which each event's window begins."""
        n = settings.n_samples
        if n is None or settings.align == "start":
            return np.zeros(len(self.events), int)
        if settings.align == "center":
            return (self.shapes[:, 2] - n) // 2
        if settings.align == "onset":
            return self.spans[:, 0] - round(settings.lead * n)
        if settings.align == "pick":
            picks = np.array([(event.pick_s or (None,))[0] for event in self.events], float) * self.rate
            if np.isnan(picks).any():
                picks = np.where(np.isnan(picks), self.spans[:, 0], picks)
            return picks.round().astype(int) - round(settings.lead * n)
        peaks = []
        for part in self.parts:
            power, places = filters.normalize(*part[1:], "energy").square(), self._places(part)
            power = power.new_zeros(*places.shape, power.shape[1]).index_put_(places[:2], power)
            peaks.append(power.sum(1).argmax(1, keepdim=True))
        return self._by_event(peaks, 1)[:, 0] - round(settings.lead * n)

    def _places(self, part: _Part) -> Places:
        """Number a part's events, and the traces of each."""
        _, first, event = np.unique(part.places[:, 0], return_index=True, return_inverse=True)
        slot = np.arange(len(event)) - first[event]
        there = self._here([event, slot])
        return Places(there[0], there[1], (len(first), int(slot.max()) + 1))

    def _by_event(self, results: list[Tensor], width: int) -> np.ndarray:
        """Read the parts' results, a row for each of their events, in one go. Other events get zeros."""
        rows = np.zeros((len(self.events), width), int)
        if results:
            events = np.concatenate([np.unique(part.places[:, 0]) for part in self.parts])
            rows[events] = torch.cat(results).cpu().numpy()
        return rows

    def _here(self, numbers: Any) -> Tensor:
        return torch.from_numpy(np.array(numbers, np.int64)).to(self.device)
