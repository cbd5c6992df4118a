"""The LightningDataModule that feeds an `EventNetwork`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader

from tremora.config.build import settings_of
from tremora.data.datasets import NO_CLASS, EventDataset
from tremora.data.events import EventSet
from tremora.data.splits import event_groups, outside_test, validation_events, warn_of_shared_groups
from tremora.data.traces import EpochSteps, EventBatch, Needs, StreamedTraces, TraceBatches, TraceStore
from tremora.errors import TremoraError, log
from tremora.signal.processes import worker_context


@dataclass(frozen=True, eq=False)
class EventSubset:
    """The events of a dataset that train, or those that validate. `indices` are their places in it."""

    dataset: EventDataset[Any]
    indices: np.ndarray
    store: TraceStore | StreamedTraces
    y: np.ndarray

    @classmethod
    def of(cls, dataset: EventDataset[Any]) -> EventSubset:
        """Take the events that have a label and a trace, but for those that a catalogue marks `test`."""
        if not isinstance(dataset, EventDataset) or dataset.labels is None:
            raise TremoraError(
                "Expected a SpectrogramDataset or a FeatureTensorDataset with labels. "
                'Give it labels=table["label"], from tremora.read_events.'
            )
        whole = cls(dataset, np.arange(len(dataset)), dataset.packed(), dataset.labels.numpy())
        if blank := np.count_nonzero((whole.store.count == 0) & (whole.y != NO_CLASS)):
            log.warning(f"{blank} events have no trace that the network can use, and are left out.")
        marked = outside_test(dataset.event_set.column("split"))
        return whole.where(marked & (whole.store.count > 0) & (whole.y != NO_CLASS))

    def where(self, keep: np.ndarray) -> EventSubset:
        return EventSubset(self.dataset, self.indices[keep], self.store.subset(keep), self.y[keep])

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def events(self) -> EventSet:
        return self.dataset.event_set.subset(self.indices)


class StepDataModule(lightning.LightningDataModule):
    """Loads batches that are indexed by step, from the epoch at which a checkpoint left off."""

    workers: int | Literal["auto"]
    _first_epoch = 0

    def state_dict(self) -> dict[str, Any]:
        return {"epochs": self.trainer.current_epoch + 1} if self.trainer else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._first_epoch = state["epochs"]

    def loader(self, batches: Any, training: bool) -> DataLoader[EventBatch]:
        """Return a loader of `batches`. In `training`, each epoch has new steps."""
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        workers = (4 if on_gpu else 0) if self.workers == "auto" else self.workers
        steps = EpochSteps(len(batches), training)
        steps.set_epoch(self._first_epoch)  # workers read ahead before Lightning says which epoch it is
        return DataLoader(
            batches,
            batch_size=None,
            sampler=steps,
            num_workers=workers,
            multiprocessing_context=worker_context() if workers else None,
            persistent_workers=workers > 0,
            pin_memory=on_gpu,
            generator=torch.Generator(),  # or starting an epoch would draw from the augmentation's numbers
        )


class EventDataModule(StepDataModule):
    """Batches of a labelled dataset for training and validation.

    Traces are preprocessed once and streamed from disk; the network renders their images on its own device.
    Rows that the catalogue marks `test` are left out. The dataset's `augment` applies to training alone.

    Args:
        dataset: a `SpectrogramDataset` or `FeatureTensorDataset` with labels.
        validation: a share of the events to hold out, in whole groups; or a dataset made with `like=dataset`.
            By default, the rows that the catalogue marks `dev`, if there are any.
        groups: a value for each event; those with the same one stay on one side. By default the
            catalogue's groups, or else the days.
        batch_size: events per step, over all devices together.
        traces_per_event: the most traces of one event in a training step; None takes all. For a
            network that takes waveforms it counts stations, and a multichannel one takes all.
        workers: loading processes; "auto" is four for a GPU and none for a CPU.

    Attributes:
        training, validation: the events on each side, with their `indices` in the dataset.
    """

    def __init__(
        self,
        dataset: EventDataset[Any],
        validation: float | EventDataset[Any] | None = None,
        *,
        groups: Sequence[Any] | np.ndarray | None = None,
        batch_size: int = 16,
        traces_per_event: int | None = 3,
        workers: int | Literal["auto"] = "auto",
        seed: int = 0,
    ) -> None:
        super().__init__()
        if batch_size < 1 or (traces_per_event is not None and traces_per_event < 1):
            raise TremoraError("batch_size and traces_per_event must be at least 1.")
        self.dataset, self.batch_size, self.traces_per_event = dataset, batch_size, traces_per_event
        self.workers, self.seed, self.needs = workers, seed, Needs()
        usable = EventSubset.of(dataset)
        if isinstance(validation, EventDataset):
            check_alike(validation, dataset, "training set")
            self.training, self.validation = usable, EventSubset.of(validation)
            warn_of_shared_groups(_named_groups(self.training.events), _named_groups(self.validation.events))
        else:
            held = _held_out(usable, validation, groups, seed)
            self.training, self.validation = usable.where(~held), usable.where(held)
        if len(np.unique(self.training.y)) < 2:
            raise TremoraError(
                "Fewer than two classes are left to train on. Add events, or hold out fewer for validation."
            )
        if lacking := set(self.validation.y) - set(self.training.y):
            log.warning(f'The class "{dataset.classes[min(lacking)]}" has validation events alone.')

    @property
    def counts(self) -> np.ndarray:
        """The training events of each class."""
        return np.bincount(self.training.y, minlength=len(self.dataset.classes))

    def feed(self, needs: Needs) -> None:
        """Give batches as a network `needs` them. `EventClassifier` calls this, and so must your own loop."""
        self.needs = needs
        training, self.validation = (
            side.where(side.store.meets(needs)) for side in (self.training, self.validation)
        )
        if lost := len(self.training) - len(training):
            log.warning(f"{lost} events have none of the network's stations or components, and are left out.")
        self.training = training

    def sample(self, events: int) -> list[EventBatch]:
        """Return batches of about this many training events, with as many traces as a training step has."""
        batches = replace(self._batches(self.training), traces_per_event=self.traces_per_event)
        return [batches[step] for step in range(min(len(batches), -(-events // self.batch_size)))]

    def train_dataloader(self) -> DataLoader[EventBatch]:
        augment = self.dataset.augment
        batches = replace(
            self._batches(self.training),
            traces_per_event=self.traces_per_event,
            drop_station=augment.drop_station if augment else 0.0,
            drop_component=augment.drop_component if augment else 0.0,
        )
        if self.trainer is not None:
            batches = replace(batches, rank=self.trainer.global_rank, world_size=self.trainer.world_size)
        if min(self.batch_size, len(self.training)) < batches.world_size:
            raise TremoraError("There are more devices than events in a step. Raise the batch_size.")
        return self.loader(batches, training=True)

    def val_dataloader(self) -> DataLoader[EventBatch] | list[Any]:
        # Every process scores every event, so that none is counted twice to fill a batch.
        batches = self._batches(self.validation)
        return self.loader(batches, training=False) if len(self.validation) else []

    def _batches(self, part: EventSubset) -> TraceBatches:
        """Return a part's events with all their traces, for scoring."""
        return TraceBatches(part.store, part.y, self.batch_size, seed=self.seed, needs=self.needs)


def training_on(data: EventDataModule, indices: np.ndarray) -> EventDataModule:
    """Return a copy that trains only on these places in the dataset."""
    fewer = copy.copy(data)
    fewer.training = data.training.where(np.isin(data.training.indices, indices))
    return fewer


def check_alike(dataset: EventDataset[Any], like: Any, name: str) -> None:
    """Refuse a dataset whose window, features or classes are not those of `like`, which is called `name`."""
    features = like.features
    if not isinstance(like, EventDataset):  # a network's backbone comes after the dataset's images
        features = getattr(features, "spectrogram", features)
    for part, own in (("preprocess", like.preprocess), ("features", features), ("classes", like.classes)):
        if settings_of(own) != settings_of(getattr(dataset, part)):
            raise TremoraError(
                f"The dataset has other {part} than the {name}. Make it with like={name.replace(' ', '_')}."
            )


def _named_groups(events: EventSet) -> set[str]:
    """Return the events' groups. One with none is known by its samples, if they have been read."""
    if events.streams:
        return set(filter(None, events.column("group")))
    return {record.event.group or record.content for record in events.records}


def _held_out(usable: EventSubset, share: float | None, groups: Any, seed: int) -> np.ndarray:
    """Return which of the usable events validate."""
    records = usable.dataset.event_set.records
    if groups is not None and len(groups) != len(records):
        raise TremoraError(f"Expected a group for each of {len(records)} events, but got {len(groups)}.")
    own, kind = event_groups(records)
    groups = own if groups is None else np.asarray(groups)
    if share is None and kind in ("day", "block of time") and np.array_equal(groups, own):
        groups = np.arange(len(records))  # such groups are Tremora's: to share one is no fault of the split
    dev = (np.array(usable.dataset.event_set.column("split"), object) == "dev")[usable.indices]
    return validation_events(dev, usable.y, groups[usable.indices], share, seed)
