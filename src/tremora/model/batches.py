"""A batch of events, which goes through all of a model's representations together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch

from tremora.data.events import EventSet
from tremora.features.base import FeatureSet, Rows
from tremora.io.cache import Cache, cache_folder
from tremora.signal.conditioned import Windows
from tremora.signal.preprocess import Conditioned, Preprocess
from tremora.waveforms import Waveforms


class Prepared(NamedTuple):
    """Some events in memory, and by key the rows that have been computed for them on the CPU."""

    events: list[Waveforms]
    rows: dict[str, Rows]


class Batch:
    """A few events on a device. Whatever their representations have in common is computed once."""

    def __init__(self, events: Sequence[Waveforms], device: torch.device) -> None:
        self.events, self.device = events, device
        self._conditioned: dict[tuple[Preprocess, tuple[int, ...]], Conditioned] = {}
        self._windows: dict[tuple[Preprocess, tuple[int, ...]], Windows] = {}
        self._rows: dict[str, Rows] = {}

    def take(self, prepared: Sequence[Prepared]) -> None:
        """Use what workers have made ready of these events, a run at a time."""
        self._loaded = [event for run in prepared for event in run.events]
        for key in prepared[0].rows:
            rows = concat_rows([run.rows[key] for run in prepared])
            values, event, weight = (x.to(self.device) for x in (rows.values, rows.event, rows.weight))  # type: ignore[union-attr]
            self._rows[key] = Rows(values, event, rows.n_events, weight)

    def prepared(self, sets: Sequence[tuple[Preprocess, FeatureSet, str]]) -> Prepared:
        """Read the events, and compute these feature sets."""
        return Prepared(self._loaded, {own[2]: self.rows(*own) for own in sets})

    def rows(self, preprocess: Preprocess, features: FeatureSet, key: str) -> Rows:
        """Return a feature set's rows. `key` names it and its preprocessing, here and in the cache."""
        if key not in self._rows:
            if isinstance(self.events, EventSet):
                self._rows[key] = self._cached(preprocess, features, entry_keys(self.events, key))
            else:
                self._rows[key] = self._described(preprocess, features, tuple(range(len(self.events))))
        return self._rows[key]

    @cached_property
    def _loaded(self) -> list[Waveforms]:
        return [event[0] for event in self.events]

    def _described(self, preprocess: Preprocess, features: FeatureSet, which: tuple[int, ...]) -> Rows:
        # The preferred values have done their work by now, and must not keep two members apart.
        shared, window = preprocess.before_the_window, replace(preprocess, prefer=type(preprocess.prefer)())
        if (shared, which) not in self._conditioned:
            self._conditioned[shared, which] = Conditioned(
                [self._loaded[i] for i in which], shared, self.device
            )
        if (window, which) not in self._windows:
            self._windows[window, which] = self._conditioned[shared, which].windows(window)
        batch: Waveforms = self._windows[window, which]
        if not is_builtin(features):  # a user's own may write into it
            batch = replace(
                self._windows[window, which].plain(), samples=batch.samples.clone(), real=batch.real.clone()
            )
        rows = features.describe(batch)
        weight = torch.ones_like(rows.event) if rows.weight is None else rows.weight
        values, weight = (x.to(self.device, torch.float32) for x in (rows.values, weight))
        return Rows(values, rows.event.to(self.device), len(which), weight)

    def _cached(self, preprocess: Preprocess, features: FeatureSet, keys: list[str]) -> Rows:
        entries = feature_cache().get_many(keys)
        if missing := tuple(i for i, entry in enumerate(entries) if entry is None):
            rows = self._described(preprocess, features, missing)
            for i, own in zip(missing, split_rows(on_cpu(rows)), strict=True):
                entries[i] = {"values": own.values.numpy(), "weight": np.asarray(own.weight)}
            feature_cache().put_many({keys[i]: entries[i] or {} for i in missing})
            if len(missing) == len(keys):
                return rows
        values, weight = ([entry[name] for entry in entries if entry] for name in ("values", "weight"))
        event = np.repeat(np.arange(len(keys)), list(map(len, weight)))
        parts = [
            torch.from_numpy(x).to(self.device)
            for x in (np.concatenate(values), event, np.concatenate(weight))
        ]
        return Rows(parts[0], parts[1], len(keys), parts[2])


def is_builtin(part: object) -> bool:
    """Whether a part is Tremora's. A user's may use threads of its own, which a fork would leave hanging."""
    return part is None or type(part).__module__.startswith("tremora.")


def on_cpu(rows: Rows) -> Rows:
    weight = None if rows.weight is None else rows.weight.cpu()
    return Rows(rows.values.cpu(), rows.event.cpu(), rows.n_events, weight)


def split_rows(rows: Rows) -> list[Rows]:
    """Return each event's rows, on the CPU, as a batch of one."""
    counts = torch.bincount(rows.event, minlength=rows.n_events).tolist()
    weight = torch.ones(len(rows.event)) if rows.weight is None else rows.weight
    parts = zip(rows.values.split(counts), weight.split(counts), strict=True)
    return [Rows(values, torch.zeros(len(own), dtype=torch.long), 1, own) for values, own in parts]


def concat_rows(batches: Sequence[Rows]) -> Rows:
    """Join batches on the CPU into one."""
    firsts = [0, *accumulate(rows.n_events for rows in batches)]
    return Rows(
        torch.cat([rows.values for rows in batches]),
        torch.cat([rows.event + first for rows, first in zip(batches, firsts, strict=False)]),
        firsts[-1],
        torch.cat([torch.ones(len(rows.event)) if rows.weight is None else rows.weight for rows in batches]),
    )


def entry_keys(events: EventSet, key: str) -> list[str]:
    return [record.content + key for record in events.records]


def feature_cache() -> Cache:
    return Cache(cache_folder() / "features")
