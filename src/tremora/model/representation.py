"""A member's way from decoded events to feature rows, with the rows cached on disk."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import torch

from tremora.config.build import settings_of
from tremora.config.registry import build_part, part_config
from tremora.errors import TremoraError
from tremora.features.base import FeatureSet, Rows
from tremora.io.cache import code_digest, digest
from tremora.model.batches import Batch, concat_rows, in_batches, on_cpu, split_rows
from tremora.model.recipe import MemberRecipe
from tremora.signal.preprocess import Preprocess
from tremora.state import State, Storable
from tremora.waveforms import DataSummary, Waveforms

_FIRST = "features"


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
