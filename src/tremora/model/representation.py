"""A member's way from decoded events to feature rows, with the rows cached on disk."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, pairwise
from typing import Self, TypeVar
from uuid import uuid4

import numpy as np
import torch

from tremora.config.build import settings_of
from tremora.config.registry import build_part, part_config
from tremora.data.events import EventSet
from tremora.errors import TremoraError
from tremora.features.base import FeatureSet, Rows
from tremora.io.cache import code_digest, digest
from tremora.io.user_code import user_code
from tremora.model.batches import (
    Batch,
    Prepared,
    concat_rows,
    entry_keys,
    feature_cache,
    is_builtin,
    on_cpu,
    split_rows,
)
from tremora.model.recipe import MemberRecipe
from tremora.nn.devices import computing, seeded
from tremora.progress import track
from tremora.signal.passes import samples_per_pass
from tremora.signal.preprocess import Preprocess
from tremora.signal.processes import parallel_map, worker_count
from tremora.state import State, Storable
from tremora.waveforms import DataSummary, Waveforms

T = TypeVar("T")

_CPU_EVENTS, _GPU_EVENTS = 32, 1024
_CPU_TRACES = 384
_WORTH_WORKERS = 64  # events whose features are still to be computed
_FIRST = "features"
_TEST_SAMPLES = 4096


def adapted_member(recipe: MemberRecipe, data: DataSummary) -> MemberRecipe:
    """Return `recipe` with every "auto" of its preprocessing and features chosen for `data`."""
    preprocess = recipe.preprocess.adapted(data)

    def adapted(config: dict) -> dict:
        return part_config(config["name"], build_part("features", config).adapted(preprocess.summary(data)))

    join = {key: adapted(config) for key, config in recipe.join.items()}
    return replace(recipe, preprocess=preprocess, features=adapted(recipe.features), join=join)


class Representation:
    """Preprocessing and one or more feature sets, all adapted to the data."""

    def __init__(self, preprocess: Preprocess, sets: dict[str, FeatureSet], stack: bool = False) -> None:
        self.preprocess, self.sets, self.stack = preprocess, sets, stack

    @classmethod
    def of(cls, recipe: MemberRecipe) -> Representation:
        configs = {_FIRST: recipe.features, **recipe.join}
        return cls(
            recipe.preprocess, {k: build_part("features", c) for k, c in configs.items()}, recipe.stack
        )

    @property
    def features(self) -> FeatureSet:
        """The first feature set."""
        return self.sets[_FIRST]

    def with_features(self, features: FeatureSet) -> Representation:
        return Representation(self.preprocess, {**self.sets, _FIRST: features}, self.stack)

    def names(self) -> list[str]:
        if len(self.sets) == 1:
            return self.features.names()
        return [f"{key}: {name}" for key, features in self.sets.items() for name in features.names()]

    def modes(self) -> dict[str, list[str]]:
        if len(self.sets) == 1:
            return self.features.modes()
        return {"set": list(self.sets), **self.features.modes()} if self.stack else {"feature": self.names()}

    def rows(self, events: Sequence[Waveforms], device: torch.device, pooled: bool = False) -> Rows:
        """Return the rows of all `events`, on the CPU; one for each event that has any if `pooled`."""
        return concat_rows(list(self.batches(events, device, pooled)))

    def each(self, events: Sequence[Waveforms], device: torch.device, pooled: bool = False) -> Iterator[Rows]:
        """Yield the rows of one event after another."""
        for rows in self.batches(events, device, pooled):
            yield from split_rows(rows)

    def batches(
        self, events: Sequence[Waveforms], device: torch.device, pooled: bool = False
    ) -> Iterator[Rows]:
        """Yield the rows of a few events at a time, on the CPU. Those of an `EventSet` are cached."""
        return in_batches(lambda batch: on_cpu(self.of_batch(batch, pooled)), events, [self], device)

    def of_batch(self, batch: Batch, pooled: bool = False) -> Rows:
        """Return a batch's rows, on its device."""
        parts = [batch.rows(self.preprocess, self.sets[name], key) for name, key in self.keys.items()]
        if len(parts) == 1:
            rows = parts[0]
        else:
            events = zip(*(split_rows(on_cpu(part)) for part in parts), strict=True)
            rows = concat_rows([self._joined(list(own)) for own in events])
        if not pooled:
            return rows
        present = rows.event.unique_consecutive()
        return Rows(
            rows.pooled()[present], present, rows.n_events, torch.ones_like(present, dtype=torch.float32)
        )

    def _joined(self, parts: list[Rows]) -> Rows:
        """Join one event's rows: row by row if every set has as many, else after pooling each set."""
        if len({len(part.event) for part in parts}) > 1:
            parts = [
                Rows(part.pooled(), torch.zeros(1, dtype=torch.long), 1, torch.ones(1)) for part in parts
            ]
        values = [part.values for part in parts]
        if not self.stack:
            return replace(parts[0], values=torch.cat([v.flatten(1) for v in values], 1))
        if len(shapes := {tuple(v.shape[1:]) for v in values}) > 1:
            raise TremoraError(
                f"stack needs feature sets of one shape, not {sorted(shapes)}. Set stack=false."
            )
        return replace(parts[0], values=torch.stack(values, 1))

    @cached_property
    def keys(self) -> dict[str, str]:
        """For each feature set, a digest of all that its rows depend on but the event."""
        conditioning = (settings_of(self.preprocess), code_digest(Preprocess.__module__))
        state = self.export_state()
        return {
            name: digest(
                conditioning,
                type(f).__name__,
                settings_of(f),
                code_digest(type(f).__module__),
                state.get(name),
                (code := user_code(f)) and (code, self._test_rows(f)),
            )
            for name, f in self.sets.items()
        }

    @torch.no_grad()
    def _test_rows(self, features: FeatureSet) -> np.ndarray | str:
        """Return the rows of a made-up event, which show what code cannot: the files and data in use."""
        n = self.preprocess.n_samples or _TEST_SAMPLES
        samples = np.random.default_rng(0).normal(size=(1, 1, 3, n)) * (1 + 30 * np.hanning(n) ** 8)
        try:
            with seeded(0):
                event = Waveforms.from_array(samples, self.preprocess.rate)
                own = tuple(getattr(features, "stations", None) or event.stations[0])[:1]
                rows = features.describe(replace(event, stations=(own,)))
            return rows.values.cpu().contiguous().numpy()
        except Exception:  # it takes only its own kind of event, so no earlier rows are trusted
            return uuid4().hex

    def export_state(self) -> State:
        return {name: f.export_state() for name, f in self.sets.items() if isinstance(f, Storable)}

    def restore_state(self, state: State) -> Self:
        for name, features in self.sets.items():
            if isinstance(features, Storable):
                features.restore_state(state[name])
        return self


def in_batches(
    work: Callable[[Batch], T],
    events: Sequence[Waveforms],
    representations: Sequence[Representation],
    device: torch.device,
    description: str = "Computing features",
    can_fork: bool = True,
) -> Iterator[T]:
    """Yield `work` of each batch of `events`, in order. If it `can_fork`, CPU workers share it."""
    if device.type != "cpu":
        return _on_gpu(work, events, representations, device, description)

    def run(part: slice) -> T:
        with torch.no_grad(), computing("scoring"):
            return work(Batch(events[part], device))

    can_fork = can_fork and all(is_builtin(f) for r in representations for f in r.sets.values())
    can_fork = can_fork and worker_count() > 1 and len(_uncached(events, representations)) >= _WORTH_WORKERS
    parts = _parts(events, representations, device, can_fork)
    return track(parallel_map(run, parts, can_fork), description, len(parts))


def _on_gpu(
    work: Callable[[Batch], T],
    events: Sequence[Waveforms],
    representations: Sequence[Representation],
    device: torch.device,
    description: str,
) -> Iterator[T]:
    """Workers read the next events, make their copies, and compute the features that need a CPU."""
    sets = [(r.preprocess, r.sets[name], key) for r in representations for name, key in r.keys.items()]
    sets = [own for own in sets if is_builtin(own[1]) and own[1]._cpu_only]
    helped = (bool(sets) or isinstance(events, EventSet)) and worker_count() > 1
    helped = helped and len(_uncached(events, representations)) >= _WORTH_WORKERS
    parts = _parts(events, representations, device, False)
    runs = [
        [slice(at, min(at + _CPU_EVENTS, part.stop)) for at in range(part.start, part.stop, _CPU_EVENTS)]
        for part in parts
    ]

    @torch.no_grad()
    def prepare(run: slice) -> Prepared:
        return Batch(events[run], torch.device("cpu")).prepared(sets)

    def worked(part: slice, prepared: list[Prepared]) -> list[T]:
        """A batch that the GPU cannot hold is halved."""
        try:
            batch = Batch(events[part], device)
            if prepared:
                batch.take(prepared)
            return [work(batch)]
        except torch.OutOfMemoryError:
            if part.stop - part.start == 1:
                raise
        batch, middle = None, (part.start + part.stop) // 2  # type: ignore[assignment]
        return worked(slice(part.start, middle), []) + worked(slice(middle, part.stop), [])

    with closing(parallel_map(prepare, list(chain(*runs)) if helped else [], first_here=False)) as ready:
        for part, own in track(zip(parts, runs, strict=True), description, len(parts)):
            prepared = list(islice(ready, len(own)))
            with torch.no_grad(), computing("scoring"):
                results = worked(part, prepared)
            yield from results


def fill_cache(events: EventSet, representations: Sequence[Representation], device: torch.device) -> None:
    """Compute in one pass what the representations would otherwise compute one after another."""

    def describe(batch: Batch) -> None:
        for representation in representations:
            representation.of_batch(batch)

    for _ in in_batches(describe, events.subset(_uncached(events, representations)), representations, device):
        pass


def _parts(
    events: Sequence[Waveforms],
    representations: Sequence[Representation],
    device: torch.device,
    can_fork: bool,
) -> list[slice]:
    """Cut events into batches that suit the device's memory. Workers start after a short first one."""
    window = max((r.preprocess.n_samples or 0 for r in representations), default=0)
    if isinstance(events, EventSet):
        shapes = [
            (len(r.stations) * r.components, r.duration_s * events.sampling_rate) for r in events.records
        ]
    else:
        shapes = [(event.samples.shape[1:3].numel(), event.samples.shape[3]) for event in events]
    most, passes = (_CPU_EVENTS, 32) if device.type == "cpu" else (_GPU_EVENTS, 8)
    if (
        device.type == "cpu" and not can_fork
    ):  # events of one station would spend a tenth of the time on calls
        most = max(most, _CPU_TRACES // max((traces for traces, _ in shapes), default=1))
    edges, widest, longest, room = [0], 0, 0.0, passes * samples_per_pass(device)
    for i, (traces, length) in enumerate(shapes):
        widest, longest, n = max(widest, traces), max(longest, length, window), i - edges[-1]
        if n and (n == most or (n + 1) * widest * longest > room or (can_fork and i == 2)):
            edges.append(i)
            widest, longest = traces, max(length, window)
    return [slice(a, b) for a, b in pairwise([*edges, len(shapes)]) if b > a]


def _uncached(events: Sequence[Waveforms], representations: Sequence[Representation]) -> Sequence[int]:
    if not isinstance(events, EventSet):
        return range(len(events))
    held = [feature_cache().has(entry_keys(events, key)) for r in representations for key in r.keys.values()]
    return np.flatnonzero(~np.all(held, 0)).tolist()
