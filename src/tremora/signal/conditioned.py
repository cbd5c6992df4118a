"""Events of unequal length as one batch: conditioned once, and then cut to any window."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tremora.signal.filters import normalize
from tremora.signal.onset import Hearing, Places
from tremora.signal.passes import samples_per_pass
from tremora.waveforms import Waveforms

if TYPE_CHECKING:
    from tremora.signal.preprocess import Preprocess


class LiveTraces:
    """A batch's live traces (trace, time), each one's `event`, and what is heard in them. Change nothing."""

    def __init__(self, batch: Waveforms) -> None:
        rows, slots = batch.live.flatten().nonzero()[:, 0], batch.samples.shape[1:3].numel()
        self.samples, self.real = (x.flatten(0, 2).index_select(0, rows) for x in (batch.samples, batch.real))
        self.event, self.rate = rows // slots, batch.sampling_rate
        self._places = Places(self.event, rows % slots, (len(batch), slots))

    def __len__(self) -> int:
        return len(self.samples)

    @cached_property
    def hearing(self) -> Hearing:
        return Hearing(self.samples, self.real, self.rate, self._places)

    @cached_property
    def weight(self) -> Tensor:
        """Each trace's say in its event."""
        return self.hearing.weight() if len(self) else self.samples.new_zeros(0)


@dataclass(frozen=True, eq=False)
class Windows(Waveforms):
    """A preprocessed batch whose live traces are found and weighed once, for every feature set."""

    @cached_property
    def shared(self) -> LiveTraces:
        return LiveTraces(self)

    def plain(self) -> Waveforms:
        return Waveforms(**{field.name: getattr(self, field.name) for field in fields(self)})


def live_traces(batch: Waveforms) -> LiveTraces:
    return batch.shared if isinstance(batch, Windows) else LiveTraces(batch)


class _Part(NamedTuple):
    """The live traces of some events of like length. `places` is (trace, 3): event, station and component."""

    places: np.ndarray
    samples: Tensor
    real: Tensor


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
        if settings.max_stations and self.shapes[:, 0].max() > settings.max_stations:
            self._keep_strongest(settings.max_stations)

    @cached_property
    def spans(self) -> np.ndarray:
        """(event, 2): the sample at which each event begins, and the one after its last."""
        found = (Hearing(*part[1:], self.rate, self._places(part)).event_span() for part in self.parts)
        return self._by_event([torch.stack(span, 1) for span in found], 2)

    def windows(self, settings: Preprocess) -> Windows:
        """Cut and normalise as `settings` say, which must otherwise be those that conditioned the events."""
        settings.check_adapted()
        (stations, components, longest), firsts = self.shapes.max(0).tolist(), self._firsts(settings)
        n, shape = settings.n_samples or longest, (len(self.events), stations, components)
        samples = torch.zeros(math.prod(shape), n, dtype=self.events[0].samples.dtype, device=self.device)
        real, time = torch.zeros_like(samples, dtype=torch.bool), torch.arange(1, n + 1, device=self.device)
        for part in self.parts:
            rows, first = self._here(
                [np.ravel_multi_index(tuple(part.places.T), shape), firsts[part.places[:, 0]]]
            )
            x, own = part[1:]
            if settings.n_samples:
                index = (first[:, None] + time).clamp_(0, x.shape[1] + 1)
                x, own = (F.pad(y, (1, 1)).gather(1, index) for y in (x, own))
            x = x if settings.normalize == "none" else normalize(x, own, settings.normalize)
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

    def _keep_strongest(self, most: int) -> None:
        level = np.full((len(self.events), self.shapes[:, 0].max()), -np.inf)
        if self.parts:
            heard = torch.cat([Hearing(*part[1:], self.rate).level() for part in self.parts])
            places = np.concatenate([part.places for part in self.parts])
            np.maximum.at(level, tuple(places[:, :2].T), heard.detach().cpu().numpy())
        kept = np.argsort(np.argsort(-level, kind="stable"), kind="stable") < most
        self.stations = [
            tuple(name for name, keep in zip(names, own, strict=False) if keep)
            for names, own in zip(self.stations, kept, strict=True)
        ]
        self.shapes[:, 0] = self.shapes[:, 0].clip(max=most)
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
        peaks = []
        for part in self.parts:
            power, places = normalize(*part[1:], "energy").square(), self._places(part)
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
