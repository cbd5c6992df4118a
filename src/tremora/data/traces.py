"""Fixed windows of every live trace, packed on disk so that a training batch is one read."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler

from tremora.errors import TremoraError
from tremora.io.cache import Cache
from tremora.progress import track
from tremora.signal.preprocess import Conditioned, Preprocess
from tremora.signal.processes import parallel_map, runs_of
from tremora.waveforms import Waveforms


class Needs(NamedTuple):
    """Which traces a network can use, and which of them it must see together.

    Attributes:
        whole: what training draws as one, when it takes only some of an event.
        components: how many it has places for; None is any number.
        stations: the `station_code` of each that it has a place for; none is any.
    """

    whole: Literal["trace", "station", "event"] = "trace"
    components: int | None = None
    stations: tuple[int, ...] = ()

    def met(self, place: np.ndarray) -> np.ndarray:
        """Return which of the traces at these `trace_places` it can use."""
        known = np.isin(place[:, 2], self.stations) if self.stations else True
        return (place[:, 1] < (self.components or np.inf)) & known


_ANY = Needs()


def station_code(name: str) -> int:
    """Return a number that stands for a station's name in a tensor."""
    return zlib.crc32(name.encode(errors="backslashreplace"))


def trace_places(batch: Waveforms) -> np.ndarray:
    """Return each live trace's station in its event, its component, and its `station_code`: (trace, 3)."""
    event, station, component = batch.live.cpu().numpy().nonzero()
    codes = [station_code(batch.stations[e][s]) for e, s in zip(event, station, strict=True)]
    return np.column_stack([station, component, codes]).astype(np.int64)


@dataclass(frozen=True, eq=False)
class TraceStore:
    """The rows that a network takes, and the index to them.

    Attributes:
        source: a file of float32 (trace, `n_samples`), NaN where a sample is not real; or a tensor of
            such traces, or of feature tensors.
        first, count: where each event's traces begin, and how many they are.
        station: each trace's station, numbered within its event.
        weight: each trace's weight in its event.
        place: each trace's `trace_places`, if the rows are traces.
    """

    source: Path | Tensor
    n_samples: int
    first: np.ndarray
    count: np.ndarray
    station: np.ndarray
    weight: np.ndarray
    place: np.ndarray | None = None

    @classmethod
    def build(cls, events: Sequence[Waveforms], preprocess: Preprocess, cache: Cache, key: str) -> TraceStore:
        """Preprocess and pack `events`, unless the cache holds them whole under `key`."""
        path, index = cache.path(key), cache.get(key)
        if index is None or not cache.file(key):
            parts, indices = runs_of(range(len(events)), 8), []
            packed = parallel_map(lambda some: _packed([events[i] for i in some], preprocess), parts)
            with cache.new_file(key) as temporary, temporary.open("wb") as file:
                for traces, part in track(packed, "Preprocessing", len(parts)):
                    file.write(traces.tobytes())
                    indices.append(part)
            index = {name: np.concatenate([part[name] for part in indices]) for name in indices[0]}
            cache.put(key, index)
        return cls(path, preprocess.n_samples or 0, index["count"].cumsum() - index["count"], **index)

    @classmethod
    def in_memory(cls, events: Sequence[Waveforms], preprocess: Preprocess) -> TraceStore:
        """Preprocess and pack a few events, with no file."""
        traces, index = _packed(events, preprocess)
        return cls(torch.from_numpy(traces), 0, index["count"].cumsum() - index["count"], **index)

    def __len__(self) -> int:
        return len(self.count)

    def subset(self, events: np.ndarray) -> TraceStore:
        return replace(self, first=self.first[events], count=self.count[events])

    def traces_of(self, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of all traces of `events`, and for each row its place in `events`."""
        count = self.count[events]
        owner = np.repeat(np.arange(len(events)), count)
        return self.first[events][owner] + np.arange(len(owner)) - (count.cumsum() - count)[owner], owner

    def meets(self, needs: Needs) -> np.ndarray:
        """Return which events have a trace that a network with these `needs` can use."""
        rows, owner = self.traces_of(np.arange(len(self)))
        usable = owner if self.place is None else owner[needs.met(self.place[rows])]
        return np.bincount(usable, minlength=len(self)) > 0

    def holding(self, events: np.ndarray) -> tuple[TraceStore, np.ndarray]:
        """Return a store with the traces of `events`, and their numbers in it."""
        return self, events

    def draw(
        self,
        events: np.ndarray,
        rng: np.random.Generator,
        drop_station: float,
        most: int | None = None,
        drop_component: float = 0.0,
        needs: Needs = _ANY,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what `traces_of` does, for the traces that `draw_traces` chooses to train on.

        `most` counts whatever the network `needs` whole.
        """
        rows, owner = self.traces_of(events)
        if self.place is not None:
            usable = needs.met(self.place[rows])
            rows, owner = rows[usable], owner[usable]
        station, weight = self.station[rows], self.weight[rows]
        if needs.whole == "station":
            _, first, own = np.unique(
                owner * len(self.station) + station, return_index=True, return_inverse=True
            )
            chosen = draw_traces(
                owner[first], station[first], np.maximum.reduceat(weight, first), rng, drop_station, most
            )
            drawn = np.flatnonzero(np.isin(own, chosen))
        else:
            drawn = draw_traces(
                owner, station, weight, rng, drop_station, most if needs.whole == "trace" else None
            )
        if drop_component:  # an event's first trace stays
            drawn = drawn[
                (rng.random(len(drawn)) >= drop_component) | (np.diff(owner[drawn], prepend=-1) > 0)
            ]
        return rows[drawn], owner[drawn]

    def read(self, rows: np.ndarray) -> Tensor:
        if isinstance(self.source, Tensor):
            return self.source[rows]
        # Mapped anew for each read, so that pages once read do not stay charged to this process.
        mapped = np.memmap(self.source, np.float32, "r").reshape(-1, self.n_samples)
        return torch.from_numpy(np.asarray(mapped[rows]))


@dataclass(frozen=True, eq=False)
class StreamedTraces:
    """Stands in for the `TraceStore` of a set that is too large to pack: each batch is preprocessed anew."""

    events: Sequence[Waveforms]
    preprocess: Preprocess
    indices: np.ndarray

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def count(self) -> np.ndarray:
        """Each event is taken to have a trace. One that turns out to have none is left out of its batch."""
        return np.ones(len(self), int)

    def meets(self, needs: Needs) -> np.ndarray:
        return self.count > 0

    def subset(self, events: np.ndarray) -> StreamedTraces:
        return replace(self, indices=self.indices[events])

    def holding(self, events: np.ndarray) -> tuple[TraceStore, np.ndarray]:
        some = [self.events[i] for i in self.indices[events].tolist()]
        return TraceStore.in_memory(some, self.preprocess), np.arange(len(events))


def _packed(events: Sequence[Waveforms], preprocess: Preprocess) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the windows of the live traces, and the index of a `TraceStore` to them."""
    batch = Conditioned([event[0] for event in events], preprocess).windows(preprocess)
    traces, live = batch.shared, batch.live.cpu().numpy()
    index = {"count": live.sum((1, 2)), "station": live.nonzero()[1], "weight": traces.weight.cpu().numpy()}
    index["place"] = trace_places(batch)
    return traces.samples.where(traces.real, torch.nan).float().cpu().numpy(), index


class EventBatch(NamedTuple):
    """The rows of some events, each with its `event` in the batch and its `weight` there.

    `values` are traces (trace, time), NaN where not real, or feature tensors. `target` has each event's class
    number. `share` is the part of the whole step's events that this process holds. `place` has the traces'
    `trace_places`.
    """

    values: Tensor
    event: Tensor
    weight: Tensor
    target: Tensor
    share: Tensor
    place: Tensor = torch.zeros(0, 3, dtype=torch.long)

    def on(self, device: torch.device) -> EventBatch:
        return EventBatch(*(part.to(device) for part in self))


@dataclass(eq=False)
class TraceBatches(Dataset[EventBatch]):
    """Shuffled training batches, indexed by step. A batch depends on the seed and its step alone.

    So a resumed run, worker processes and several devices all see the same data. Processes split each
    step's events between them, and none is repeated to fill a batch.

    Attributes:
        traces_per_event: draw at most this many traces of each event, clear ones more often.
        drop_station, drop_component: the chance that a station, or a trace, is left out. One always stays.
        needs: those of the network. An event with no trace that meets them is left out of its batch.
    """

    store: TraceStore | StreamedTraces
    target: np.ndarray
    batch_size: int
    traces_per_event: int | None = None
    drop_station: float = 0.0
    seed: int = 0
    rank: int = 0
    world_size: int = 1
    drop_component: float = 0.0
    needs: Needs = _ANY

    def __len__(self) -> int:
        """The steps of one epoch. Later epochs have the steps beyond."""
        return max(min(math.ceil(len(self.store) / self.batch_size), len(self.store) // self.world_size), 1)

    def __getitem__(self, step: int) -> EventBatch:
        epoch, batch = divmod(step, len(self))
        if getattr(self, "_epoch", None) != epoch:
            self._epoch = epoch
            self._order = np.random.default_rng([self.seed, epoch]).permutation(len(self.store))
        events = self._order[batch :: len(self)]
        rng = np.random.default_rng([self.seed, epoch, batch + 1])
        store, held = self.store.holding(events)
        rows, owner = store.draw(
            held, rng, self.drop_station, self.traces_per_event, self.drop_component, self.needs
        )
        present, owner = np.unique(owner, return_inverse=True)
        if len(events := events[present]) < self.world_size:
            raise TremoraError("A batch has too few events that the network can use. See `tremora inspect`.")
        mine = owner % self.world_size == self.rank
        rows, target = rows[mine], self.target[events[self.rank :: self.world_size]]
        drawn = EventBatch(
            store.read(rows),
            torch.from_numpy(owner[mine] // self.world_size),
            torch.from_numpy(store.weight[rows]),
            torch.from_numpy(target),
            torch.tensor(len(target) / len(events)),
        )
        return drawn if store.place is None else drawn._replace(place=torch.from_numpy(store.place[rows]))


def draw_traces(
    event: np.ndarray,
    station: np.ndarray,
    weight: np.ndarray | float,
    rng: np.random.Generator,
    drop_station: float,
    most: int | None = None,
) -> np.ndarray:
    """Return the places of the traces to train on, given each one's `event` in rising order.

    Stations are dropped whole, and at most `most` traces of an event are drawn. One always stays.
    """
    stations = (event.max(initial=0) + 1, station.max(initial=0) + 1)
    dropped = (rng.random(stations) < drop_station)[event, station]
    # Sorting by exponential draws over the weights samples without replacement, in proportion to them.
    order = np.lexsort((rng.exponential(size=len(event)) / weight, dropped, event))
    place = np.arange(len(event)) - np.searchsorted(event, event)
    return order[(place < (most or len(event))) & (~dropped[order] | (place == 0))]


class EpochSteps(DistributedSampler[int]):
    """The steps of the current epoch for `TraceBatches` if it `advances`, else of the first.

    The batches divide themselves between processes. Lightning leaves a sampler of this type alone.
    """

    def __init__(self, steps: int, advances: bool = True) -> None:
        self.steps, self.advances, self.epoch = steps, advances, 0

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[int]:
        # A generator, so that the epoch is read at the first step and not when the loader is set up.
        first = self.epoch * self.steps if self.advances else 0
        yield from range(first, first + self.steps)
