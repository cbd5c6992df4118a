"""What the public datasets share: events, their classes, and how they become a network's input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from tremora.compat.recordings import CORRECTIONS
from tremora.data.augment import Augment
from tremora.data.events import EventSet, Record
from tremora.data.traces import StreamedTraces, TraceStore
from tremora.errors import TremoraError, log
from tremora.features.base import FeatureSet
from tremora.io.cache import Cache, cache_folder, digest
from tremora.io.catalogs.events import Event
from tremora.io.reader import EventReader
from tremora.io.recordings.channels import RecordingSettings
from tremora.signal.preprocess import Preprocess
from tremora.state import State
from tremora.waveforms import Waveforms

Item = TypeVar("Item", covariant=True)
Labels: TypeAlias = Sequence[Any] | np.ndarray | Tensor | pd.Series

NO_CLASS = -1


class EventDataset(Dataset[Item]):
    """Events with their classes.

    Attributes:
        classes: the names, in the order of their numbers; empty without labels.
        labels: each event's class number, or -1 if it has none; None without labels.
        features, preprocess: with their "auto" settings chosen.
    """

    features: FeatureSet
    preprocess: Preprocess | None
    augment: Augment | None = None

    def __init__(
        self,
        events: Sequence[Waveforms],
        labels: Labels | None,
        classes: Sequence[str] | None,
        like: Any,
    ) -> None:
        if not len(events):
            raise TremoraError("A dataset needs at least one event.")
        self.events = events
        self.classes = list(getattr(like, "classes", ()) if classes is None else classes)
        self.labels: Tensor | None = None
        if labels is not None:
            self.labels, self.classes = _numbered(labels, len(events), self.classes)

    def __len__(self) -> int:
        return len(self.events)

    def packed(self) -> TraceStore | StreamedTraces:
        """Return the rows that a network takes, ready to be read a batch at a time."""
        raise NotImplementedError

    @cached_property
    def event_set(self) -> EventSet:
        """The events with their records, which hold this dataset's labels."""
        events = self.events if isinstance(self.events, EventSet) else _HeldEvents.of(self.events)
        if self.labels is None:
            return events
        names = [None if k == NO_CLASS else self.classes[k] for k in self.labels.tolist()]
        return events.labelled(names)


def _numbered(labels: Labels, n: int, classes: list[str]) -> tuple[Tensor, list[str]]:
    """Return class numbers and class names, from either."""
    given = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
    if given.shape != (n,) or given.dtype.kind not in "iubUO":
        raise TremoraError(
            f"Expected {n} class numbers or names, but got {given.dtype} of shape {given.shape}."
        )
    if given.dtype.kind in "iub":
        if classes and given.max() >= len(classes):
            raise TremoraError(f"There are {len(classes)} classes, so none has the number {given.max()}.")
        return torch.tensor(given, dtype=torch.long), classes or [str(k) for k in range(int(given.max()) + 1)]
    names = ["" if pd.isna(label) else str(label) for label in given]
    classes = classes or sorted(set(names) - {""})
    if strange := set(names) - {"", *classes}:
        raise TremoraError(
            f'The label "{min(strange)}" is none of the classes ({", ".join(classes)}). '
            "Leave its events out, or list it in the training set's `classes`."
        )
    if unlabelled := names.count(""):
        log.warning(f"{unlabelled} of {n} events have no label. Their class number is {NO_CLASS}.")
    number = {name: k for k, name in enumerate(classes)}
    return torch.tensor([number.get(name, NO_CLASS) for name in names]), classes


@dataclass(frozen=True, eq=False)
class _HeldEvents(EventSet):
    """Events that the caller holds, and that no file stands behind."""

    held: Sequence[Waveforms] = field(default=())

    @classmethod
    def of(cls, events: Sequence[Waveforms]) -> EventSet:
        records, rate = [], events[0].sampling_rate
        for i in range(len(events)):
            w = events[i]
            if w.sampling_rate != rate:
                raise TremoraError(
                    f"Event {i + 1} is sampled at {w.sampling_rate:g} Hz, and the first at {rate:g} Hz. "
                    "Bring them to one rate, as tremora.read_events does."
                )
            # With no clock and no file, nothing ties two events together but being copies.
            content = digest(_with_gaps(w), w.stations, w.unit, w.band[0], rate, *filter(None, w.pick_s))
            group = None if w.start[0] is not None else content
            event = Event(id=str(i + 1), group=group, band=w.band[0], origin=f"event {i + 1}")
            shape = (w.samples.shape[-1] / rate, w.stations[0], w.samples.shape[2])
            records.append(Record(event, i, str(i), content, w.start[0], *shape, w.unit, ()))
        half_s = float(np.median([record.duration_s for record in records])) / 2
        reader = EventReader(RecordingSettings(**CORRECTIONS))
        return cls(records, {}, reader, rate, (half_s, half_s), Cache(cache_folder()), held=events)

    def read(self, record: Record) -> Waveforms:
        return replace(super().read(record), pick_s=self.held[int(record.key)].pick_s)

    def _entry(self, event: Event, key: str) -> State:
        return {"samples": _with_gaps(self.held[int(key)])}


def _with_gaps(event: Waveforms) -> np.ndarray:
    return event.samples.where(event.real, torch.nan).cpu().numpy()
