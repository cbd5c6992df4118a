"""The recording around an event, for as far as it goes.

Times are of the event's own kind: POSIX if its start is in UTC, and else seconds into its file.
"""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from tremora.data.events import EventSet
from tremora.errors import TremoraError
from tremora.explore.decisions import Span
from tremora.explore.spans import event_in_same_recording
from tremora.io.catalogs.events import Event
from tremora.io.limits import EVENT_S
from tremora.io.recordings.files import read_headers
from tremora.io.recordings.pieces import NS
from tremora.io.recordings.sound import played_seconds, true_seconds
from tremora.io.recordings.sources import Site, Source
from tremora.io.times import LATEST, plausible
from tremora.waveforms import Waveforms

_PROBED_SAMPLES = 500  # read on each side of an edge, to see whether anything was recorded there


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
        file = self._file()
        self._sound = file if record.unit == "full scale" and len(parts) == 1 else None
        clock = record.start is not None
        if self.whole:
            first = (record.start if clock else event.start) or 0 if event.utc else 0.0
            self.limits, self._shift = (first, first + record.duration_s), (record.start or 0) - first
        elif parts:
            if not parts[0].utc:
                self.limits, self._shift = ((event.start or 0) - (parts[0].start or 0), math.inf), None
            with suppress(TremoraError):  # then the reader says what is wrong
                self._open(file)
        dated = clock and self._shift is not None and plausible(record.start or 0)
        self.zero = 0.0 if event.utc else self._shift if dated else None

    def _file(self) -> Path | None:
        """Return the event's first file, which may be found by its name among the recordings of -w."""
        source = self._events.reader.source
        named = self._event.paths[:1]
        if named and source and not named[0].is_file():
            named = tuple(source.named(named[0].name))
        return named[0] if len(named) == 1 and named[0].is_file() else None

    def _open(self, file: Path | None) -> None:
        event, reader, part = self._event, self._events.reader, self._event.file_parts()[0]
        if file is None or part.member:
            return
        headers = read_headers(file, reader.settings)
        first, last = min(h.start_ns for h in headers) / NS, max(h.end_ns for h in headers) / NS
        into_s = true_seconds(file, part.start or 0) if self._sound else part.start or 0
        self._shift = 0.0 if part.utc else first + into_s - self.from_catalog_time(event.start or 0)
        if part.following:
            return
        if len(event.paths) == 1:
            self.limits = first - self._shift, last - self._shift
        if self._sound and event.utc and reader.source and (site := _site_of(reader.source, file, first)):
            self._site, self.limits = (reader.source, site), (-math.inf, math.inf)
        elif self._sound and (source := Source([file], reader.assembler)).sites():
            self._site = source, source.sites()[0]

    def from_catalog_time(self, time: float) -> float:
        """Turn a catalogue's time into one of these. They differ in a triggered or slowed-down sound file."""
        return true_seconds(self._sound, time) if self._sound and not self._event.utc else time

    def to_catalog_time(self, time: float) -> float:
        """The inverse of `from_catalog_time`."""
        return played_seconds(self._sound, time) if self._sound and not self._event.utc else time

    def extent(self, event: Event) -> tuple[float, float | None]:
        """Return an event's start and end in this recording. A whole file's are the limits."""
        if self.whole and all(part.start is None for part in event.file_parts()):
            return self.limits
        return self.from_catalog_time(event.start or 0), event.end and self.from_catalog_time(event.end)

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
        reading = self._events.reader.read(event_in_same_recording(self._event, Span(start, end)), rate)
        placed = reading.start is not None and self._shift is not None
        return reading.waveforms, (reading.start or 0) - (self._shift or 0) if placed else start

    def span(self, start: float, end: float | None, event: Event | None = None) -> Span:
        """Return what a decision must hold to put an event at these times.

        An edge that stays where `event` has it is neither checked nor rounded.
        """
        if any(part.member for part in self._event.parts):
            raise TremoraError("A trace of a SeisBench data set is always read whole, so it takes no times.")
        slack = 1 / self._events.sampling_rate
        old_start, old_end = self.extent(event) if event else (None, None)
        if end is not None and not 2 * slack <= end - start <= EVENT_S:
            raise TremoraError("An event must end after it starts, and within a day.")
        if start != old_start and not (self._recorded(start) and start < self.limits[1]):
            raise TremoraError("An event cannot start outside its recording.")
        if end is not None and end != old_end and not self._recorded(end):
            raise TremoraError("An event cannot end outside its recording.")
        own = {old_start: event.start, old_end: event.end} if event and not self.whole else {}

        def edge(time: float) -> float:
            return own.get(time) or round(self.to_catalog_time(float(np.clip(time, *self.limits))), 6)

        span = Span(edge(start), None if end is None else edge(end))
        start = max(start, self.limits[0])
        if self._event.utc and self.whole:
            return replace(span, offset_s=round(start - self.limits[0], 6))
        if self._event.utc and self._site:
            source, site = self._site
            if not (found := source.locate(start + (self._shift or 0), site)):
                raise TremoraError("An event cannot start outside its recording.")
            return replace(span, path=str(found[0]), offset_s=round(found[1], 6))
        return span

    def _recorded(self, time: float) -> bool:
        """Whether the recording reaches a time. An archive has no fixed limits, so it is asked."""
        rate, (first, last) = self._events.sampling_rate, self.limits
        if not max(first - 1 / rate, -LATEST) <= time <= min(last + 1 / rate, LATEST - EVENT_S):
            return False
        if math.isfinite(last):
            return True
        if self._site:
            (source, site), at = self._site, time + (self._shift or 0)
            return bool(source.paths(at - 1 / rate, at + 1 / rate, site))
        try:
            block, first = self.read(time - _PROBED_SAMPLES / rate, time + _PROBED_SAMPLES / rate)
        except TremoraError:
            return False
        times = first + np.flatnonzero(block.real.flatten(0, -2).any(0).numpy()) / rate
        return bool((np.abs(times - time) <= 2 / rate).any())

    def includes(self, other: Event) -> bool:
        """Whether another event belongs to the same recording. All seismic stations count as one."""
        if other.utc != self._event.utc:
            return False
        if other.paths[:1] == self._event.paths[:1]:
            return True
        if other.utc and self._site and other.paths and other.paths[0].is_file():
            source, site = self._site
            return _site_has_file(source, site, other.paths[0], (other.start or 0) + (self._shift or 0))
        return other.utc and not self.whole and self._site is None


def _site_has_file(source: Source, site: Site, path: Path, time: float) -> bool:
    return any(map(path.samefile, source.paths(time, time + 1, site)))


def _site_of(source: Source, path: Path, time: float) -> Site | None:
    """Return the recorder whose files, one after another, include this one."""
    return next(
        (s for s in source.sites() if s.sound and s.clock and _site_has_file(source, s, path, time)), None
    )
