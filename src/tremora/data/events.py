"""A catalogue's events, decoded once and then streamed from the cache."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar, overload

import numpy as np
import torch

from tremora.errors import TremoraError, log, significant
from tremora.io.cache import Cache, cache_folder, code_digest, digest
from tremora.io.catalogs.catalog import Event
from tremora.io.reader import EventReader
from tremora.io.recordings.assemble import Reading
from tremora.io.recordings.findings import BY_CHOICE, Finding
from tremora.progress import track
from tremora.signal.onset import frame_power, moving_mean, noise_level
from tremora.signal.processes import parallel_map, runs_of
from tremora.state import State
from tremora.waveforms import DataSummary, Waveforms, is_sound

T = TypeVar("T")

_WRITTEN_AT_ONCE = 1 << 24  # bytes
_SAMPLE = 25  # events that choose the sampling rate
_CLEAR_RATIO = 30.0  # of powers; noise does not reach it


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
        streams: it is too large for any copy of it to be kept.
    """

    records: Sequence[Record]
    failures: dict[int, str]
    reader: EventReader
    sampling_rate: float
    around_s: tuple[float, float]
    cache: Cache
    whole: EventSet | None = None
    streams: ClassVar[bool] = False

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
        report = ReadReport(events, reader, sampling_rate)
        parts = runs_of(events)
        for part in track(
            parallel_map(opened._headings, parts, can_read_in_parallel(reader)), "Reading events", len(parts)
        ):
            for heading in part:
                report.add(heading)
        return replace(opened, records=report.close(), failures=report.failures)

    def __len__(self) -> int:
        return len(self.records)

    @overload
    def __getitem__(self, index: int) -> Waveforms: ...
    @overload
    def __getitem__(self, index: slice) -> EventSet: ...
    def __getitem__(self, index: int | slice) -> Waveforms | EventSet:
        if isinstance(index, slice):
            return self.subset(range(len(self))[index])
        return self.read(self.records[index])

    def read(self, record: Record) -> Waveforms:
        samples = self._entry(record.event, record.key)["samples"]
        event = Waveforms(
            torch.from_numpy(samples).nan_to_num(),
            torch.from_numpy(~np.isnan(samples)),
            self.sampling_rate,
            (record.stations,),
            (record.start,),
            (record.event.band,),
            record.unit,
        )
        return with_pick(event, record.event, record.lead_s)

    def subset(self, indices: Sequence[int] | np.ndarray) -> EventSet:
        return replace(self, records=[self.records[i] for i in indices], whole=self.whole or self)

    def labelled(self, labels: Sequence[str | None]) -> EventSet:
        """Return the same events with other labels."""
        records = [
            r if r.event.label == label else replace(r, event=replace(r.event, label=label))
            for r, label in zip(self.records, labels, strict=True)
        ]
        return replace(self, records=records)

    def column(self, name: str) -> list[str | None]:
        """Return each event's `label`, `group` or `split`."""
        return [getattr(record.event, name) for record in self.records]

    @property
    def labels(self) -> list[str | None]:
        return self.column("label")

    @property
    def sound(self) -> bool:
        return is_sound(self.sampling_rate)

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
            any(picks_of(r.event) for r in self.records),
        )

    def _entry(self, event: Event, key: str) -> State:
        entry = self.cache.get(key)
        if entry is None:
            self.cache.put(key, entry := self._decoded(event))
        return entry

    def _decoded(self, event: Event) -> State:
        reading = read_quietly(self.reader, event, self.sampling_rate, self.around_s)
        samples = reading.samples[None].copy()
        samples[~reading.real[None]] = np.nan
        content = digest(samples, (reading.stations,), reading.unit, event.band, self.sampling_rate)
        if picks_of(event):  # features depend on it
            content = digest(content, with_pick(reading.waveforms, event, reading.lead_s).pick_s)
        return heading_of(reading) | {"samples": samples, "content": content}

    def _headings(self, events: Sequence[Event]) -> list[State | str]:
        """Bring events into the cache, and return each entry without its samples, or why there is none."""
        code = code_digest(type(self.reader).__module__), code_digest(__name__)
        headings: list[State | str] = []
        new: dict[str, State] = {}
        for event in events:
            try:
                cut = self.around_s if event.start is not None and event.end is None else None
                key = digest(code, self.reader.fingerprint(event), self.sampling_rate, cut, event.band)
                entry = self.cache.get(key) or new.setdefault(key, self._decoded(event))
                headings.append({name: entry[name] for name in entry if name != "samples"} | {"key": key})
            except TremoraError as error:
                headings.append(str(error))
            if sum(entry["samples"].nbytes for entry in new.values()) > _WRITTEN_AT_ONCE:
                self.cache.put_many(new)
                new = {}
        self.cache.put_many(new)
        return headings


class ReadReport:
    """Takes the events of a catalogue in order as they are decoded, and says what there is to say of them."""

    def __init__(self, events: Sequence[Event], reader: EventReader, sampling_rate: float) -> None:
        self.events, self.reader, self.rate, self._lowest = events, reader, sampling_rate, sampling_rate
        self.records: list[Record] = []
        self.failures: dict[int, str] = {}

    def add(self, heading: State | str) -> None:
        """Take what `heading_of` gave for the next event, or why it cannot be read."""
        event = self.events[position := len(self.records) + len(self.failures)]
        if isinstance(heading, str):
            self.failures[position] = heading
            log.warning(f"{event.origin}: event {event.id} is left out. {heading}")
            return
        self.reader.assembler.tell(map(Finding._make, heading["left_out"]))
        self._lowest = min(self._lowest, heading["lowest_rate"])
        self.records.append(
            Record(
                event,
                position,
                heading.get("key", ""),
                heading.get("content", ""),
                heading["start"],
                heading["length"] / self.rate,
                tuple(heading["stations"]),
                heading["components"],
                heading["unit"],
                tuple(heading["notes"]),
                heading["lead_s"],
            )
        )

    def close(self) -> list[Record]:
        if self._lowest < 0.99 * self.rate:
            log.warning(
                f"Some traces are sampled at {self._lowest:.6g} Hz, below the {self.rate:.6g} Hz in use. "
                f"They are resampled, and hold nothing above {significant(self._lowest / 2, 4)} Hz."
            )
        if noted := [r for r in self.records if r.notes]:
            log.warning(
                f"{len(noted)} of {len(self.events)} events have notes, such as {noted[0].event.id}: "
                f"{noted[0].notes[0].rstrip('.')}. `tremora inspect` lists them."
            )
        return self.records


def read_quietly(reader: EventReader, event: Event, rate: float, around_s: tuple[float, float]) -> Reading:
    """Read an event, and leave it to the `ReadReport` to name what was left out: once, whoever read it."""
    reader.assembler.tells = False
    try:
        return reader.read(event, rate, around_s)
    finally:
        reader.assembler.tells = True


def picks_of(event: Event) -> list[float]:
    """Return the times of an event's P picks: POSIX, or with no clock seconds into its arrays."""
    arrays = (part.member for part in event.parts if part.member)
    return [(array.start or 0) + array.pick_s for array in arrays if array.pick_s is not None]


def with_pick(decoded: Waveforms, event: Event, lead_s: float) -> Waveforms:
    """Give a decoded event its first pick, if that lies within it."""
    pick_s = min(picks_of(event), default=np.nan) - (lead_s if decoded.start[0] is None else decoded.start[0])
    inside = 0 <= pick_s * decoded.sampling_rate < decoded.samples.shape[-1]
    return replace(decoded, pick_s=(round(pick_s, 6),)) if inside else decoded


def heading_of(reading: Reading) -> State:
    return {
        "stations": list(reading.stations),
        "components": reading.samples.shape[1],
        "length": reading.samples.shape[2],
        "start": reading.start,
        "unit": reading.unit,
        "notes": list(reading.notes),
        "lead_s": reading.lead_s,
        "left_out": [list(f) for f in reading.findings if f.kind in BY_CHOICE],
        "lowest_rate": reading.lowest_rate,
    }


def can_read_in_parallel(reader: EventReader) -> bool:
    """Whether several processes may read at once. A service is asked by one."""
    return not (reader.source and reader.source.services)


def spread(items: Sequence[T], most: int) -> Iterator[T]:
    """Yield at most `most` items, evenly spread from the first to the last."""
    for index in np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int):
        yield items[index]


def common_sampling(events: Sequence[Event], reader: EventReader) -> tuple[float, str]:
    """Return the rate to bring events to, judged on a sample of them, and their unit.

    It is the most common one, unless that would lose the calls of two or more faster sounds.
    """
    rates: Counter[float] = Counter()
    first_error, units, read = None, {}, []
    for sample in (spread(events, _SAMPLE), events):  # go through all only if none of the sample can be read
        for event in sample:
            try:
                reading = reader.read(event, None, (0.0, 10.0))
                rates[reading.sampling_rate] += 1
                units[reading.sampling_rate] = reading.unit
                read.append((event, reading.sampling_rate))
            except TremoraError as error:
                first_error = first_error or error
            if rates.total() == _SAMPLE:
                break
        if rates:
            rate = max(rates, key=lambda rate: (rates[rate], rate))
            return (_rate_for_calls(events, read, reader, rate) if is_sound(rate) else rate), units[rate]
    raise TremoraError(f"None of the {len(events)} events can be read. {first_error or ''}")


def _rate_for_calls(
    events: Sequence[Event], sample: list[tuple[Event, float]], reader: EventReader, common: float
) -> float:
    """Return the highest rate that two events need. A sample can miss a small class, so each is looked at."""
    seen, missed, needed = Counter(event.label for event, _ in sample), [], []
    for event in events:
        seen[event.label] += 1
        missed += [event] * (seen[event.label] <= 3)
    faster = (event for event, rate in sample if rate > common)
    for event in {event.id: event for event in (*faster, *missed[: 2 * _SAMPLE])}.values():
        with suppress(TremoraError):
            own = reader.read(event, None, (0.0, 10.0))
            if own.sampling_rate > common and _is_clearest_above(own.waveforms, common / 2):
                needed.append(own.sampling_rate)
    if len(needed) < 2:
        return common
    rate = sorted(needed)[-2]
    log.info(f"Using {rate:.7g} Hz, since some calls lie above {common / 2:g} Hz, where most files end.")
    return rate


def _is_clearest_above(event: Waveforms, hz: float) -> bool:
    """Whether an event stands out from its noise most in a band above `hz`, and clearly."""
    (samples, real, _), rate = event.traces(), event.sampling_rate
    window = max(1 << round(8 * rate / hz).bit_length(), 256)
    edges = hz * 2 ** np.arange(-6, np.log2(rate / 2 / hz), 0.5)
    band = np.searchsorted(edges, np.fft.rfftfreq(window, 1 / rate))
    bands = np.unique(band[band > 0])
    power, valid = frame_power(samples, real, window, window // 4, (band == bands[:, None]).astype(float))
    ratio = (moving_mean(power, valid, 5) / noise_level(power, valid)).amax((0, 2)).numpy()
    # A call that fills its box has no quiet to stand out from, but is the loudest thing in it.
    density = power.sum((0, 2)).numpy() / np.bincount(band)[bands]
    above = edges[bands - 1] >= hz
    return any(x.max() > _CLEAR_RATIO and above[x.argmax()] for x in (ratio, density / np.median(density)))
