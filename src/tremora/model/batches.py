"""The one pass: events go through all of a model's representations together, a batch at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import torch

from tremora.data.events import EventSet
from tremora.features.base import FeatureSet, Rows
from tremora.io.cache import Cache, cache_folder
from tremora.nn.devices import computing
from tremora.progress import track
from tremora.signal.conditioned import Windows
from tremora.signal.passes import samples_per_pass
from tremora.signal.preprocess import Conditioned, Preprocess
from tremora.signal.processes import ahead
from tremora.waveforms import Waveforms

if TYPE_CHECKING:
    from tremora.model.model import Model
    from tremora.model.representation import Representation

T = TypeVar("T")

_CPU_EVENTS, _GPU_EVENTS = 32, 1024
_WORTH_WORKERS = 64  # events whose features are still to be computed


class Batch:
    """A few events on a device. Whatever their representations have in common is computed once."""

    def __init__(self, events: Sequence[Waveforms], device: torch.device) -> None:
        self.events, self.device = events, device
        self._conditioned: dict[tuple[Preprocess, tuple[int, ...]], Conditioned] = {}
        self._windows: dict[tuple[Preprocess, tuple[int, ...]], Windows] = {}
        self._rows: dict[str, Rows] = {}

    def rows(self, preprocess: Preprocess, features: FeatureSet, key: str) -> Rows:
        """Return a feature set's rows. `key` names it and its preprocessing, here and in the cache."""
        if key not in self._rows:
            if isinstance(self.events, EventSet):
                self._rows[key] = self._cached(preprocess, features, _entry_keys(self.events, key))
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
        if not is_own(features):  # a user's own may write into it
            batch = replace(
                self._windows[window, which].plain(), samples=batch.samples.clone(), real=batch.real.clone()
            )
        rows = features.describe(batch)
        weight = torch.ones_like(rows.event) if rows.weight is None else rows.weight
        values, weight = (x.to(self.device, torch.float32) for x in (rows.values, weight))
        return Rows(values, rows.event.to(self.device), len(which), weight)

    def _cached(self, preprocess: Preprocess, features: FeatureSet, keys: list[str]) -> Rows:
        entries = _cache().get_many(keys)
        if missing := tuple(i for i, entry in enumerate(entries) if entry is None):
            rows = self._described(preprocess, features, missing)
            for i, own in zip(missing, split_rows(on_cpu(rows)), strict=True):
                entries[i] = {"values": own.values.numpy(), "weight": np.asarray(own.weight)}
            _cache().put_many({keys[i]: entries[i] or {} for i in missing})
            if len(missing) == len(keys):
                return rows
        values, weight = ([entry[name] for entry in entries if entry] for name in ("values", "weight"))
        event = np.repeat(np.arange(len(keys)), list(map(len, weight)))
        parts = [
            torch.from_numpy(x).to(self.device)
            for x in (np.concatenate(values), event, np.concatenate(weight))
        ]
        return Rows(parts[0], parts[1], len(keys), parts[2])


def in_batches(
    work: Callable[[Batch], T],
    events: Sequence[Waveforms],
    representations: Sequence[Representation],
    device: torch.device,
    description: str = "Computing features",
    apart: bool = True,
) -> Iterator[T]:
    """Yield `work` of each batch of `events`, in order. If it may run `apart`, CPU workers share it."""

    def run(part: slice) -> T:
        with torch.no_grad(), computing("scoring"):
            return work(Batch(events[part], device))

    apart = (
        apart and device.type == "cpu" and all(is_own(f) for r in representations for f in r.sets.values())
    )
    apart = apart and len(_uncached(events, representations)) >= _WORTH_WORKERS
    parts = _parts(events, representations, device, apart)
    return track(ahead(run, parts, apart), description, len(parts))


def fill_cache(events: EventSet, representations: Sequence[Representation], device: torch.device) -> None:
    """Compute in one pass what the representations would otherwise compute one after another."""

    def describe(batch: Batch) -> None:
        for representation in representations:
            representation.of_batch(batch)

    for _ in in_batches(describe, events.subset(_uncached(events, representations)), representations, device):
        pass


def is_own(part: object) -> bool:
    """Whether a part is Tremora's. A user's may use threads of its own, which a fork would leave hanging."""
    return part is None or type(part).__module__.startswith("tremora.")


def scores_apart(model: Model) -> bool:
    """Whether forked workers may score with this model."""
    return model.device.type == "cpu" and all(member.is_own for member in model.members.values())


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


def _parts(
    events: Sequence[Waveforms], representations: Sequence[Representation], device: torch.device, apart: bool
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
    edges, widest, longest, room = [0], 0, 0.0, passes * samples_per_pass(device)
    for i, (traces, length) in enumerate(shapes):
        widest, longest, n = max(widest, traces), max(longest, length, window), i - edges[-1]
        if n and (n == most or (n + 1) * widest * longest > room or (apart and i == 2)):
            edges.append(i)
            widest, longest = traces, max(length, window)
    return [slice(a, b) for a, b in pairwise([*edges, len(shapes)]) if b > a]


def _uncached(events: Sequence[Waveforms], representations: Sequence[Representation]) -> Sequence[int]:
    if not isinstance(events, EventSet):
        return range(len(events))
    held = [_cache().has(_entry_keys(events, key)) for r in representations for key in r.keys.values()]
    return np.flatnonzero(~np.all(held, 0)).tolist()


def _entry_keys(events: EventSet, key: str) -> list[str]:
    return [record.content + key for record in events.records]


def _cache() -> Cache:
    return Cache(cache_folder() / "features")
