"""Windows of sound that nobody has labelled, and calls mixed into them. Both are made when they are read."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from tremora.data.events import EventSet, Record, spread
from tremora.errors import TremoraError, prefixed, significant
from tremora.io.cache import code_digest, digest
from tremora.io.catalogs.events import Event
from tremora.io.recordings.assemble import Reading
from tremora.io.recordings.sources import Site, Source
from tremora.progress import track
from tremora.simulate.calls import mixed_call
from tremora.simulate.draws import Draws
from tremora.waveforms import Waveforms

HOPS = 4
"""The windows that start within the length of one, as in a scan."""

_STRETCH, _FEWEST_STRETCHES = 128, 20  # windows that stay on one side of a fold; their number, if possible
_FEWEST_WINDOWS = 40


@dataclass(frozen=True, slots=True, kw_only=True)
class Window(Record):
    """It begins at sample `first` of its site, counted from time zero, and `follows` the one before it."""

    site: Site
    first: int
    follows: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class Mix(Record):
    """A `call` in a `window`. It has the call's event, and so its label and group."""

    call: Record
    window: Window


@dataclass(frozen=True, eq=False, kw_only=True)
class WithUnlabelled(EventSet):
    """Labelled events, then windows of `length` samples of a `source`, and then any mixes of the two."""

    catalogued: EventSet
    source: Source
    length: int

    @classmethod
    def of(cls, events: EventSet, recordings: Sequence[str], label: str, most: int) -> WithUnlabelled:
        """Add about `most` windows, in stretches from all over the recordings and clear of the events."""
        with prefixed("background.recordings:"):
            source = Source(recordings, events.reader.assembler)
            if not source.sites():
                raise source.nothing_usable()
            if not all(site.sound for site in source.sites()):
                raise TremoraError("some are ground motion. Give only sound files.")
        length = max(round(events.summary().duration_s * events.sampling_rate), HOPS)
        shared = {f.name: getattr(events, f.name) for f in fields(EventSet) if f.name != "whole"}
        opened = cls(**shared, catalogued=events, source=source, length=length)
        windows = list(opened._windows(label, most))
        if len(windows) < _FEWEST_WINDOWS:
            raise TremoraError(
                f"background.recordings holds {len(windows)} windows of "
                f"{significant(length / events.sampling_rate)} s without a gap or a labelled event, and at "
                f"least {_FEWEST_WINDOWS} are needed. Give longer recordings, of an hour or more if you can."
            )
        return replace(opened, records=[*events.records, *windows])

    def with_mixes(self, calls: Sequence[int], windows: Sequence[int], seed: int) -> WithUnlabelled:
        """Add a mix of each of the events `calls` with its one of `windows`."""
        records, code = list(self.records), code_digest(mixed_call.__module__)
        for k, (i, j) in enumerate(zip(calls, windows, strict=True)):
            call, window = self.records[i], self.records[j]
            assert isinstance(window, Window)
            key = digest(call.content, window.key, k, seed)  # seeds the mix, so the code has no part in it
            own: dict[str, Any] = {
                "event": call.event,
                "key": key,
                "content": digest(key, window.content, code),
            }
            shared = {f.name: getattr(window, f.name) for f in fields(Record)}
            records.append(Mix(**shared | own, call=call, window=window))
        return replace(self, records=records)

    def read(self, record: Record) -> Waveforms:
        if isinstance(record, Mix):
            return mixed_call(
                self.read(record.call), self.read(record.window), Draws(int(record.key[:15], 16))
            )
        if isinstance(record, Window):
            return self._reading(record.site, record.first, self.length).waveforms
        return self.catalogued.read(record)

    def _reading(self, site: Site, first: int, length: int) -> Reading:
        # Half a sample early, so that rounding cannot move the first one.
        start, end = ((at - 0.5) / self.sampling_rate for at in (first, first + length))
        return self.source.read(start, end, self.sampling_rate, site, remove_offset=True)

    def _stretches(self, most: int) -> list[tuple[Site, np.ndarray]]:
        """Return the first samples of the windows of each stretch. No two stretches overlap."""
        rate, hop = self.sampling_rate, self.length // HOPS
        spans = [
            (site, round(start * rate), round(end * rate))
            for site in self.source.sites()
            for start, end in self.source.intervals(site)
            if round(end * rate) - round(start * rate) >= self.length
        ]
        room = np.array([(last - first - self.length) // hop + 1 for _, first, last in spans], int)
        size = int(np.clip(min(room.sum(), most) // _FEWEST_STRETCHES, HOPS, _STRETCH))
        ends = (-(-room // (size + HOPS))).cumsum()
        stretches = []
        for n in spread(
            range(ends.max(initial=0)), math.ceil(most / np.minimum(room, size).mean()) if spans else 0
        ):
            k = int(np.searchsorted(ends, n, "right"))
            at = (n - (ends[k - 1] if k else 0)) * (size + HOPS)
            stretches.append((spans[k][0], spans[k][1] + hop * np.arange(at, min(at + size, room[k]))))
        return stretches

    def _windows(self, label: str, most: int) -> Iterator[Window]:
        rate, labelled, code = self.sampling_rate, self._labelled_times(), code_digest(__name__)
        position = len(self.records)
        for n, (site, firsts) in enumerate(track(self._stretches(most), "Reading the background")):
            reading = self._reading(site, firsts[0], firsts[-1] - firsts[0] + self.length)
            samples, follows = digest(reading.samples, reading.stations, self.length, rate), False
            for first in firsts.tolist():
                path, offset_s = self.source.locate((first + 0.5) / rate, site) or (Path(), 0.0)
                times = [(offset_s, path), (first / rate, None)][: 1 + site.clock]
                usable = reading.real[..., first - firsts[0] :][..., : self.length].all(-1).any() and not any(
                    a < at + self.length / rate and b > at for at, file in times for a, b in labelled[file]
                )
                if usable:
                    origin = f"{path} at {offset_s:.6g} s"
                    event = Event(origin, label=label, group=f"unlabelled {n}", origin=origin)
                    key, shape = (
                        digest(samples, first - firsts[0]),
                        (reading.stations, reading.samples.shape[1]),
                    )
                    content = digest(key, code)
                    facts = event, position, key, content, None, self.length / rate, *shape, reading.unit, ()
                    yield Window(*facts, site=site, first=first, follows=follows)
                    position += 1
                follows = bool(usable)

    def _labelled_times(self) -> dict[Path | None, list[tuple[float, float]]]:
        """Return where the labelled events lie: in seconds into each file, and under None in POSIX time."""
        times: dict[Path | None, list[tuple[float, float]]] = defaultdict(list)
        files = {path.resolve(): path for path in self.source.files}
        for record in (self.catalogued.whole or self.catalogued).records:
            event = record.event
            if event.utc and record.start is not None:
                times[None].append((record.start, record.start + record.duration_s))
                continue
            start = (event.start or 0) - (self.around_s[0] if event.end is None and event.start else 0)
            for path in filter(None, (files.get(own.resolve()) for own in self.reader.files(event))):
                times[path].append((start, start + record.duration_s))
        return times
