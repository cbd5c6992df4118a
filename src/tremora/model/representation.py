"""A member's way from decoded events to feature rows, with the rows cached on disk."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch

from tremora.config.build import settings_of
from tremora.config.registry import build_part, part_config
from tremora.data.events import EventSet
from tremora.errors import TremoraError
from tremora.features.base import FeatureSet, Rows
from tremora.io.cache import Cache, cache_folder, code_digest, digest
from tremora.model.recipe import MemberRecipe
from tremora.nn.devices import memory_advice
from tremora.progress import track
from tremora.signal.preprocess import Preprocess
from tremora.state import State, Storable
from tremora.waveforms import DataSummary, Waveforms

_FIRST = "features"
_SAMPLES_PER_BATCH = 1 << 21
_EVENTS_PER_BATCH = 128


def adapted_member(recipe: MemberRecipe, data: DataSummary) -> MemberRecipe:
    """Return `recipe` with every "auto" of its preprocessing and features chosen for `data`."""
    preprocess = recipe.preprocess.adapted(data)

    def adapted(config: dict) -> dict:
        return part_config(config["name"], build_part("features", config).adapted(preprocess.summary(data)))

    join = {key: adapted(config) for key, config in recipe.join.items()}
    return replace(recipe, preprocess=preprocess, features=adapted(recipe.features), join=join)


@dataclass
class _Work:
    """What has been computed for one event. `content` keys its rows on disk, if it has a place there."""

    content: str | None
    conditioned: dict[Preprocess, Waveforms] = field(default_factory=dict)
    rows: dict[str, Rows] = field(default_factory=dict)

    @classmethod
    def on(cls, events: Sequence[Waveforms], index: int) -> _Work:
        return cls(events.records[index].content if isinstance(events, EventSet) else None)


class SharedWork(Sequence[Waveforms]):
    """A few events that keep what is computed of them, so that members with a stage in common run it once."""

    def __init__(self, events: Sequence[Waveforms]) -> None:
        self.events = events
        self.work = [_Work.on(events, i) for i in range(len(events))]

    def __len__(self) -> int:
        return len(self.events)

    def __getitem__(self, index: Any) -> Any:
        return self.events[index]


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
        return concat_rows(list(self.each(events, device, pooled)))

    def each(self, events: Sequence[Waveforms], device: torch.device, pooled: bool = False) -> Iterator[Rows]:
        """Yield the rows of one event after another. Those of an `EventSet` are cached."""
        cache = Cache(cache_folder() / "features")
        waiting: list[_Work] = []
        raw: list[tuple[_Work, Waveforms]] = []
        samples = 0
        for i in track(range(len(events)), "Computing features"):
            work = events.work[i] if isinstance(events, SharedWork) else _Work.on(events, i)
            for key in self._keys.values():
                if key not in work.rows and work.content and (entry := cache.get(digest(work.content, key))):
                    work.rows[key] = _rows(entry)
            if any(key not in work.rows for key in self._keys.values()):
                if self.preprocess not in work.conditioned:
                    raw.append((work, events[i][0].to(device)))
                event = (
                    work.conditioned[self.preprocess] if self.preprocess in work.conditioned else raw[-1][1]
                )
                samples += event.samples.numel()
            waiting.append(work)
            if samples >= _SAMPLES_PER_BATCH or len(waiting) == _EVENTS_PER_BATCH or i == len(events) - 1:
                for (work, _), event in zip(raw, self.preprocess.each([e for _, e in raw]), strict=True):
                    work.conditioned[self.preprocess] = event
                self._describe(waiting, cache)
                for work in waiting:
                    rows = self._joined([work.rows[key] for key in self._keys.values()])
                    yield _pooled(rows) if pooled else rows
                waiting, raw, samples = [], [], 0

    def _describe(self, waiting: list[_Work], cache: Cache) -> None:
        for name, key in self._keys.items():
            missing = [work for work in waiting if key not in work.rows]
            if not missing:
                continue
            with torch.no_grad(), memory_advice():
                batch = Waveforms.concat([work.conditioned[self.preprocess] for work in missing])
                rows = self.sets[name].describe(batch)
            counts = torch.bincount(rows.event.cpu(), minlength=len(missing)).tolist()
            weight = torch.ones(len(rows.event)) if rows.weight is None else rows.weight.cpu().float()
            parts = zip(missing, rows.values.cpu().float().split(counts), weight.split(counts), strict=True)
            for work, values, weights in parts:
                entry = {"values": values.numpy(), "weight": weights.numpy()}
                work.rows[key] = _rows(entry)
                if work.content:
                    cache.put(digest(work.content, key), entry)

    def _joined(self, parts: list[Rows]) -> Rows:
        """Join one event's rows: row by row if every set has as many, else after pooling each set."""
        if len(parts) == 1:
            return parts[0]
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
    def _keys(self) -> dict[str, str]:
        conditioning = (settings_of(self.preprocess), code_digest(Preprocess.__module__))
        state = self.export_state()
        return {
            name: digest(
                conditioning,
                type(f).__name__,
                settings_of(f),
                code_digest(type(f).__module__),
                state.get(name),
            )
            for name, f in self.sets.items()
        }

    def export_state(self) -> State:
        return {name: f.export_state() for name, f in self.sets.items() if isinstance(f, Storable)}

    def restore_state(self, state: State) -> Self:
        for name, features in self.sets.items():
            if isinstance(features, Storable):
                features.restore_state(state[name])
        return self


def concat_rows(events: Sequence[Rows]) -> Rows:
    """Join the rows of single events into a batch."""
    counts = torch.tensor([len(rows.event) for rows in events])
    return Rows(
        torch.cat([rows.values for rows in events]),
        torch.repeat_interleave(counts),
        len(events),
        torch.cat([torch.ones(len(rows.event)) if rows.weight is None else rows.weight for rows in events]),
    )


def _rows(entry: State) -> Rows:
    values = torch.from_numpy(entry["values"])
    return Rows(values, torch.zeros(len(values), dtype=torch.long), 1, torch.from_numpy(entry["weight"]))


def _pooled(rows: Rows) -> Rows:
    return Rows(rows.pooled(), rows.event[:1], 1, torch.ones(1)) if len(rows.event) > 1 else rows
