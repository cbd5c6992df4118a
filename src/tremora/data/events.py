"""A catalogue's events, decoded once and then streamed from the cache."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar, overload

import numpy as np
import torch

from tremora.errors import TremoraError, log
from tremora.io.cache import Cache, cache_folder, code_digest, digest
from tremora.io.catalogs.catalog import Event
from tremora.io.recordings.findings import BY_CHOICE, Finding
from tremora.io.recordings.reader import EventReader
from tremora.progress import track
from tremora.state import State
from tremora.waveforms import DataSummary, Waveforms

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Record:
    """What is kept in memory of a decoded event.

    Attributes:
        position: the event's place in the catalogue.
        key: names its cache entry.
        content: a digest of its samples, stations and band; equal for exact copies.
        start: POSIX time of its first sample, or None.
        notes: what the reader had to say about it.
        lead_s: the gap between the start that was asked for and the first sample.
    """

    event: Event
    position: int
    key: str
    content: str
    start: float | None
    duration_s: float
    stations: tuple[str, ...]
    components: int
    unit: str
    notes: tuple[str, ...]
    lead_s: float = 0.0


@dataclass(frozen=True, eq=False)
class EventSet(Sequence[Waveforms]):
    """The readable events of a catalogue, each a `Waveforms` of one, at one sampling rate.

    Attributes:
        whole: the set that this one was taken from, if any; work cached for it serves all its subsets.
        failures: for each event that could not be read, by its place in the catalogue, the reason.
    """

    records: Sequence[Record]
    failures: dict[int, str]
    reader: EventReader
    sampling_rate: float
    around_s: tuple[float, float]
    cache: Cache
    whole: EventSet | None = None

    @classmethod
    def open(
        cls,
        events: Sequence[Event],
        reader: EventReader,
        sampling_rate: float,
        around_s: tuple[float, float],
    ) -> EventSet:
        """Decode the events that the cache lacks, and name each one that cannot be read.

        `around_s` is the cut, in seconds before and after, for events that have a start and no end.
        """
        opened = cls([], {}, reader, sampling_rate, around_s, Cache(cache_folder() / "events"))
        code = code_digest(type(reader).__module__), code_digest(__name__)
        records, lowest = [], sampling_rate
        for position, event in enumerate(track(events, "Reading events")):
            try:
                cut = around_s if event.start is not None and event.end is None else None
                key = digest(code, reader.fingerprint(event), sampling_rate, cut, event.band)
                entry = opened._entry(event, key)
            except TremoraError as error:
                opened.failures[position] = str(error)
                log.warning(f"{event.origin}: event {event.id} is left out. {error}")
                continue
            reader.assembler.tell(map(Finding._make, entry["left_out"]))  # also when read from the cache
            lowest = min(lowest, entry["lowest_rate"])
            records.append(
                Record(
                    event,
                    position,
                    key,
                    entry["content"],
                    entry["start"],
                    entry["samples"].shape[-1] / sampling_rate,
                    tuple(entry["stations"]),
                    entry["samples"].shape[2],
                    entry["unit"],
                    tuple(entry["notes"]),
                    entry["lead_s"],
                )
            )
        if lowest < 0.99 * sampling_rate:
            log.warning(
                f"Some traces are sampled at {lowest:.6g} Hz, below the {sampling_rate:.6g} Hz in use. "
                f"They are resampled, and hold nothing above {lowest / 2:.4g} Hz."
            )
        if noted := [r for r in records if r.notes]:
            log.warning(
                f"{len(noted)} of {len(events)} events have notes, such as {noted[0].event.id}: "
                f"{noted[0].notes[0].rstrip('.')}. `tremora inspect` lists them."
            )
        return replace(opened, records=records)

    def __len__(self) -> int:
        return len(self.records)

    @overload
    def __getitem__(self, index: int) -> Waveforms: ...
    @overload
    def __getitem__(self, index: slice) -> EventSet: ...
    def __getitem__(self, index: int | slice) -> Waveforms | EventSet:
        if isinstance(index, slice):
            return self.subset(range(len(self))[index])
        record = self.records[index]
        samples = torch.from_numpy(self._entry(record.event, record.key)["samples"])
        return Waveforms(
            samples.nan_to_num(),
            ~samples.isnan(),
            self.sampling_rate,
            (record.stations,),
            (record.start,),
            (record.event.band,),
            record.unit,
        )

    def subset(self, indices: Sequence[int] | np.ndarray) -> EventSet:
        return replace(self, records=[self.records[i] for i in indices], whole=self.whole or self)

    @property
    def labels(self) -> list[str | None]:
        return [record.event.label for record in self.records]

    def summary(self) -> DataSummary:
        first = self.records[0]
        if other := next((r for r in self.records if r.unit != first.unit), None):
            raise TremoraError(
                f"{first.event.origin} is in {first.unit}, but {other.event.origin} is in {other.unit}. "
                "One model takes one kind of recording: split the catalogue."
            )
        return DataSummary.tally(
            self.sampling_rate,
            first.unit,
            [r.stations for r in self.records],
            [r.duration_s for r in self.records],
            max(r.components for r in self.records),
        )

    def _entry(self, event: Event, key: str) -> State:
        entry = self.cache.get(key)
        if entry is None:
            reading = self.reader.read(event, self.sampling_rate, self.around_s)
            w = reading.waveforms
            samples = w.samples.where(w.real, torch.nan).numpy()
            entry = {
                "samples": samples,
                "stations": list(w.stations[0]),
                "start": w.start[0],
                "unit": w.unit,
                "notes": list(reading.notes),
                "lead_s": reading.lead_s,
                "left_out": [list(f) for f in reading.findings if f.kind in BY_CHOICE],
                "lowest_rate": reading.lowest_rate,
                "content": digest(samples, w.stations, w.unit, event.band, self.sampling_rate),
            }
            self.cache.put(key, entry)
        return entry


def spread(items: Sequence[T], most: int) -> Iterator[T]:
    """Yield at most `most` items, evenly spread from the first to the last."""
    for index in np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int):
        yield items[index]


def common_rate(events: Sequence[Event], reader: EventReader) -> float:
    """Return the most common sampling rate among a sample of the events."""
    rates: Counter[float] = Counter()
    first_error = None
    for sample in (spread(events, 25), events):  # go through all only if none of the sample can be read
        for event in sample:
            try:
                rates[reader.read(event, None, (0.0, 10.0)).waveforms.sampling_rate] += 1
            except TremoraError as error:
                first_error = first_error or error
            if rates.total() == 25:
                break
        if rates:
            return max(rates, key=lambda rate: (rates[rate], rate))
    raise TremoraError(f"None of the {len(events)} events can be read. {first_error or ''}")
