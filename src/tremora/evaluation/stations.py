"""Events as if only some of their stations had recorded them."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from tremora.data.events import EventSet
from tremora.io.cache import digest
from tremora.io.catalogs.catalog import Event
from tremora.state import State


class _FewerStations(EventSet):
    """Each record lists some of its event's stations, and its key is that of the whole event plus those."""

    def _entry(self, event: Event, key: str) -> State:
        whole, *kept = key.split("\0")
        entry = super()._entry(event, whole)
        return {**entry, "samples": entry["samples"][:, [entry["stations"].index(name) for name in kept]]}


def keeping_stations(events: EventSet, kept: Iterable[Collection[str]]) -> EventSet:
    """Return the events with only the stations in each one's `kept`, which must leave it at least one."""
    records = []
    for record, names in zip(events.records, kept, strict=True):
        stations = tuple(name for name in record.stations if name in names)
        key = "\0".join([record.key.partition("\0")[0], *stations])
        content = record.content if stations == record.stations else digest(record.content, stations)
        records.append(replace(record, key=key, content=content, stations=stations))
    return _FewerStations(records, {}, events.reader, events.sampling_rate, events.around_s, events.cache)


def halving_stations(events: EventSet, seed: int) -> EventSet:
    """Remove a random half of each event's stations, rounded down. The draw does not depend on the fold."""
    kept = []
    for record in events.records:
        order = np.random.default_rng([seed, record.position]).permutation(len(record.stations))
        kept.append({record.stations[i] for i in order[len(order) // 2 :]})
    return keeping_stations(events, kept)
