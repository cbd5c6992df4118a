"""Events that are read from a SeisBench set's own files each time, because no cache could hold them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from tremora.data.events import EventSet, Record, read_quietly, spread, with_pick
from tremora.errors import TremoraError, log, significant
from tremora.io import eviction
from tremora.io.cache import Cache, cache_folder, code_digest, digest
from tremora.io.catalogs.events import Event
from tremora.io.catalogs.large_set import LargeSet
from tremora.io.paths import content_hash
from tremora.io.reader import EventReader
from tremora.waveforms import DataSummary, Waveforms

_SAMPLED, _SURVEYED = 25, 2000  # events that are decoded, and whose metadata are summarised
_CACHE_SHARE = 0.25  # training keeps a preprocessed copy too, and features


def open_events(
    events: Sequence[Event], reader: EventReader, rate: float, around_s: tuple[float, float]
) -> EventSet:
    """Decode events into the cache or, if they are of a SeisBench set too large for it, stream them."""
    large = isinstance(events, LargeSet)
    stored = large or all(event.parts and all(part.member for part in event.parts) for event in events)
    readings = []
    for event in spread(events, _SAMPLED) if stored else ():
        with suppress(TremoraError):
            readings.append(read_quietly(reader, event, rate, around_s))
    size = len(events) * np.mean([reading.samples.nbytes for reading in readings] or [0])
    if not readings or not (large or size > _CACHE_SHARE * eviction.limit()):
        return EventSet.open(events, reader, rate, around_s)
    log.warning(
        f"These {len(events):,} events would take {significant(size / 1e9)} GB decoded, so they stream "
        "from their own files. One that cannot be read is named when it is reached."
    )
    files = events.waveforms if isinstance(events, LargeSet) else {p.path for e in events for p in e.parts}
    inventory = reader.assembler.inventory
    reading = repr(reader.settings), inventory and repr(inventory.fingerprint()), rate
    records = StoredRecords(
        events,
        np.arange(len(events)),
        digest(
            code_digest(__name__),
            code_digest(type(reader).__module__),
            reading,
            sorted(map(content_hash, files)),
        ),
        float(np.median([reading.samples.shape[2] for reading in readings])) / rate,
        max(reading.samples.shape[1] for reading in readings),
        readings[0].unit,
    )
    cache = Cache(cache_folder() / "events")
    return StreamedEvents(records if large else list(records), {}, reader, rate, around_s, cache)


@dataclass(frozen=True, eq=False)
class StoredRecords(Sequence[Record]):
    """The records of the events at `positions`, from their metadata and from what a sample of them is like.

    Attributes:
        source: a digest of the files, and of how they are read.
        labels: in place of the catalogue's own, for each of `positions`.
    """

    events: Sequence[Event]
    positions: np.ndarray
    source: str
    duration_s: float
    components: int
    unit: str
    labels: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice | np.ndarray):
            labels = None if self.labels is None else self.labels[index]
            return replace(self, positions=self.positions[index], labels=labels)
        event = self.events[position := int(self.positions[index])]
        event = event if self.labels is None else replace(event, label=self.labels[index])
        arrays = [part.member for part in event.parts if part.member]
        content = digest(self.source, repr(event.parts), event.band)
        start = min((array.start for array in arrays if array.start is not None), default=None)
        stations = tuple(sorted({array.station for array in arrays}))
        return Record(
            event, position, "", content, start, self.duration_s, stations, self.components, self.unit, ()
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """The `label`, `group`, `split` and `start` of all, which is far quicker than going through them."""
        assert isinstance(self.events, LargeSet)
        table = self.events.table[["label", "group", "split", "start"]].iloc[self.positions]
        return table if self.labels is None else table.assign(label=self.labels)

    @property
    def digest(self) -> str:
        """That of all the events and their labels, without going through them."""
        assert isinstance(self.events, LargeSet)
        roles = pd.util.hash_pandas_object(self.table).to_numpy()
        return digest(self.source, list(map(content_hash, self.events.files)), roles)


@dataclass(frozen=True, eq=False)
class StreamedEvents(EventSet):
    """An event that turns out to be unreadable has no real sample, so it gets no features and no class."""

    streams = True

    def read(self, record: Record) -> Waveforms:
        try:
            reading = read_quietly(self.reader, record.event, self.sampling_rate, self.around_s)
            if reading.unit != record.unit:
                raise TremoraError(f"It is in {reading.unit}, and the others are in {record.unit}.")
        except TremoraError as error:
            log.warning(f"{record.event.origin}: event {record.event.id} is left out. {error}")
            blank = Waveforms.from_array(torch.zeros(2), self.sampling_rate, record.unit)
            return replace(blank, stations=(record.stations[:1],))
        return with_pick(reading.waveforms, record.event, reading.lead_s)

    def subset(self, indices: Sequence[int] | np.ndarray) -> EventSet:
        if not isinstance(self.records, StoredRecords):
            return super().subset(indices)
        return replace(self, records=self.records[np.asarray(indices, int)], whole=self.whole or self)

    def labelled(self, labels: Sequence[str | None]) -> EventSet:
        if not isinstance(self.records, StoredRecords):
            return super().labelled(labels)
        return replace(self, records=replace(self.records, labels=np.array(labels, object)))

    def column(self, name: str) -> list[str | None]:
        if not isinstance(self.records, StoredRecords):
            return super().column(name)
        codes, values = pd.factorize(self.records.table[name])
        return np.array([*values, None], object)[codes].tolist()

    def summary(self) -> DataSummary:
        return EventSet.summary(replace(self, records=list(spread(self.records, _SURVEYED))))
