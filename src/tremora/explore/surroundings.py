"""The recording around an event, for as far as it goes.

Times are of the event's own kind: POSIX if its start is in UTC, and else seconds into its file.
"""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tremora.data.events import EventSet
from tremora.errors import TremoraError
from tremora.explore.decisions import Span
from tremora.explore.spans import beside
from tremora.io.catalogs.events import Event
from tremora.io.recordings.files import read_headers
from tremora.io.recordings.pieces import NS
from tremora.io.recordings.sources import Site, Source
from tremora.io.times import plausible
from tremora.waveforms import Waveforms


class Surroundings:
    """Reads around event `index` of a set as the event itself was read: from its files, or by time.

    Attributes:
        zero: the POSIX time of time 0, or None without a clock.
        limits: the times beyond which there is nothing to read.
        whole: whether the event is a whole file.
    """

    def __init__(self, events: EventSet, index: int) -> None:
        self._events, self._index, record = events, index, events.records[index]
        event = self._event = record.event
        parts = event.file_parts()
        self.whole = bool(parts) and all(part.start is None for part in parts)
        self.limits = -math.inf, math.inf
        self._shift: float | None = 0.0  # from the event's times to those of the recording's clock
        self._site: tuple[Source, Site] | None = None
        clock = record.start is not None
        if self.whole:
            first = (record.start if clock else event.start) or 0 if event.utc else 0.0
            self.limits, self._shift = (first, first + record.duration_s), (record.start or 0) - first
        elif parts:
            self._open_file(record.unit == "full scale" and len(parts) == 1)
        dated = clock and self._shift is not None and plausible(record.start or 0)
        self.zero = 0.0 if event.utc else self._shift if dated else None

    def _open_file(self, one_sound: bool) -> None:
        event, reader, part = self._event, self._events.reader, self._event.file_parts()[0]
        named = (
            [part.path] if part.path.is_file() or not reader.source else reader.source.named(part.path.name)
        )
        # The event's time at the file's first sample; None if the event goes by the file's clock.
        opening = None if part.utc else (event.start or 0) - (part.start or 0)
        if opening is not None:
            self.limits, self._shift = (opening, math.inf), None
        with suppress(TremoraError):
            if len(named) != 1 or part.member:
                return
            headers = read_headers(named[0], reader.settings)
            first, last = min(h.start_ns for h in headers) / NS, max(h.end_ns for h in headers) / NS
            self._shift = 0.0 if opening is None else first - opening
            if len(event.paths) == 1:
                self.limits = first - self._shift, last - self._shift
            if not one_sound:
                return
            if event.utc and reader.source and (site := _site_of(reader.source, named[0], first)):
                self._site, self.limits = (reader.source, site), (-math.inf, math.inf)
            elif (source := Source(named, reader.assembler)).sites():
                self._site = source, source.sites()[0]

    def read(self, start: float, end: float) -> tuple[Waveforms, float]:
        """Return at least what was recorded between two times, and the time of its first sample."""
        rate = self._events.sampling_rate
        if self.whole:
            return self._events[self._index], self.limits[0]
        start, end = max(start, self.limits[0]), min(end, self.limits[1])
        if end - start < 2 / rate:
            raise TremoraError("The recording does not reach this far.")
        if self._site:  # unlike an event's reading, this keeps its silent edges and so its place in time
            (source, site), shift = self._site, self._shift or 0
            reading = source.read(start + shift, end + shift, rate, site)
            return reading.waveforms, start if reading.start is None else reading.start - shift
        reading = self._events.reader.read(beside(self._event, Span(start, end)), rate)
        placed = reading.start is not None and self._shift is not None
        return reading.waveforms, (reading.start or 0) - (self._shift or 0) if placed else start

    def span(self, start: float, end: float | None) -> Span:
        """Return what a decision must hold to put an event at these times."""
        slack = 1 / self._events.sampling_rate
        if not self.limits[0] - slack <= start < self.limits[1]:
            raise TremoraError("An event cannot start outside its recording.")
        if end is not None and end - start < 2 * slack:
            raise TremoraError("An event must end after it starts.")
        start = max(start, self.limits[0])
        span = Span(round(start, 6), None if end is None else round(end, 6))
        if self._event.utc and self.whole:
            return replace(span, offset_s=round(start - self.limits[0], 6))
        if self._event.utc and self._site:
            source, site = self._site
            if not (found := source.locate(start + (self._shift or 0), site)):
                raise TremoraError("An event cannot start outside its recording.")
            return replace(span, path=str(found[0]), offset_s=round(found[1], 6))
        return span

    def holds(self, other: Event) -> bool:
        """Whether another event belongs to the same recording. All seismic stations count as one."""
        if other.utc != self._event.utc:
            return False
        if other.paths[:1] == self._event.paths[:1]:
            return True
        if other.utc and self._site and other.paths and other.paths[0].is_file():
            source, site = self._site
            return _has(source, site, other.paths[0], (other.start or 0) + (self._shift or 0))
        return other.utc and not self.whole and self._site is None


def _has(source: Source, site: Site, path: Path, time: float) -> bool:
    return any(map(path.samefile, source.paths(time, time + 1, site)))


def _site_of(source: Source, path: Path, time: float) -> Site | None:
    """Return the recorder whose files, one after another, include this one."""
    return next((s for s in source.sites() if s.sound and s.clock and _has(source, s, path, time)), None)
