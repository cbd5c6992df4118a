"""Fixed windows of every live trace, packed on disk so that a training batch is one read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler

from tremora.io.cache import Cache
from tremora.progress import track
from tremora.signal.preprocess import Conditioned, Preprocess
from tremora.signal.processes import parallel_map, runs_of
from tremora.waveforms import Waveforms


@dataclass(frozen=True, eq=False)
class TraceStore:
    """The rows that a network takes, and the index to them.

    Attributes:
        source: a file of float32 (trace, `n_samples`), NaN where a sample is not real; or a tensor of
            such traces, or of feature tensors.
        first, count: where each event's traces begin, and how many they are.
        station: each trace's station, numbered within its event.
        weight: each trace's weight in its event.
    """

    source: Path | Tensor
    n_samples: int
    first: np.ndarray
    count: np.ndarray
    station: np.ndarray
    weight: np.ndarray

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

    def draw(
        self, events: np.ndarray, rng: np.random.Generator, drop_station: float, most: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what `traces_of` does, for the traces that `draw_traces` chooses to train on."""
        rows, owner = self.traces_of(events)
        drawn = draw_traces(owner, self.station[rows], self.weight[rows], rng, drop_station, most)
        return rows[drawn], owner[drawn]

    def read(self, rows: np.ndarray) -> Tensor:
        if isinstance(self.source, Tensor):
            return self.source[rows]
        # Mapped anew for each read, so that pages once read do not stay charged to this process.
        mapped = np.memmap(self.source, np.float32, "r").reshape(-1, self.n_samples)
        return torch.from_numpy(np.asarray(mapped[rows]))


def _packed(events: Sequence[Waveforms], preprocess: Preprocess) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the windows of the live traces, and their `count`, `station` and `weight`."""
    batch = Conditioned([event[0] for event in events], preprocess).windows(preprocess)
    traces, live = batch.shared, batch.live.cpu().numpy()
    index = {"count": live.sum((1, 2)), "station": live.nonzero()[1], "weight": traces.weight.cpu().numpy()}
    return traces.samples.where(traces.real, torch.nan).float().cpu().numpy(), index


class EventBatch(NamedTuple):
    """The rows of some events, each with its `event` in the batch and its `weight` there.

    `values` are traces (trace, time), NaN where not real, or feature tensors. `target` has each event's class
    number. `share` is the part of the whole step's events that this process holds.
    """

    values: Tensor
    event: Tensor
    weight: Tensor
    target: Tensor
    share: Tensor

    def on(self, device: torch.device) -> EventBatch:
        return EventBatch(*(part.to(device) for part in self))


@dataclass(eq=False)
class TraceBatches(Dataset[EventBatch]):
    """Shuffled training batches, indexed by step. A batch depends on the seed and its step alone.

    So a resumed run, worker processes and several devices all see the same data. Processes split each
    step's events between them, and none is repeated to fill a batch.

    Attributes:
        traces_per_event: draw at most this many traces of each event, clear ones more often.
        drop_station: the chance that a station is left out of an event. One always stays.
    """

    store: TraceStore
    target: np.ndarray
    batch_size: int
    traces_per_event: int | None = None
    drop_station: float = 0.0
    seed: int = 0
    rank: int = 0
    world_size: int = 1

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
        rows, owner = self.store.draw(events, rng, self.drop_station, self.traces_per_event)
        mine = owner % self.world_size == self.rank
        rows, target = rows[mine], self.target[events[self.rank :: self.world_size]]
        return EventBatch(
            self.store.read(rows),
            torch.from_numpy(owner[mine] // self.world_size),
            torch.from_numpy(self.store.weight[rows]),
            torch.from_numpy(target),
            torch.tensor(len(target) / len(events)),
        )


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
