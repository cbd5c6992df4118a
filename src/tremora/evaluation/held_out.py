"""What models make of events that they were not trained on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tremora.data.events import EventSet
from tremora.evaluation.splits import Labelled, Partition
from tremora.evaluation.stations import halving_stations
from tremora.model.model import Model
from tremora.state import State


def score_trial(model: Model, events: EventSet, classes: Sequence[str], halving_seed: int | None) -> State:
    """Score held-out events, with a column for each of `classes`: zero for one that the model never saw."""
    columns = [classes.index(name) for name in model.classes]

    def widened(probabilities: np.ndarray) -> np.ndarray:
        wide = np.zeros((len(probabilities), len(classes)))
        wide[:, columns] = probabilities
        return np.where(np.isnan(probabilities).any(1, keepdims=True), np.nan, wide)

    scores = model.score(events)
    predicted, reasons = model.decide(scores.probabilities, scores.novelty)
    halved = None if halving_seed is None else model.score(halving_stations(events, halving_seed))
    return {
        "probabilities": widened(scores.probabilities),
        "members": {name: widened(p) for name, p in scores.members.items()},
        "halved": None if halved is None else widened(halved.probabilities),
        "predicted": predicted,
        "reasons": reasons,
        "stations": np.array([len(record.stations) for record in events.records]),
    }


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Every held-out prediction that has scores. With repeats an event has several.

    Attributes:
        event: the event's number in `data`.
        stations: how many stations it was scored with.
        unknown: whether the model's decision was "unknown".
        halved: the probabilities with half of the stations removed, if that was asked for.
    """

    data: Labelled
    event: np.ndarray
    repeat: np.ndarray
    fold: np.ndarray
    stations: np.ndarray
    unknown: np.ndarray
    probabilities: np.ndarray
    members: dict[str, np.ndarray]
    halved: np.ndarray | None = None

    @classmethod
    def gather(cls, data: Labelled, partitions: Sequence[Partition], results: Sequence[State]) -> HeldOut:
        scored = np.concatenate([~np.isnan(result["probabilities"]).any(1) for result in results])

        def joined(parts: list) -> np.ndarray:
            return np.concatenate(parts)[scored]

        return cls(
            data,
            joined([partition.test for partition in partitions]),
            joined([np.full(len(partition.test), partition.repeat) for partition in partitions]),
            joined([np.full(len(partition.test), partition.fold) for partition in partitions]),
            joined([result["stations"] for result in results]),
            joined([np.array(result["reasons"]) != "" for result in results]),
            joined([result["probabilities"] for result in results]),
            {name: joined([result["members"][name] for result in results]) for name in results[0]["members"]},
            None if results[0]["halved"] is None else joined([result["halved"] for result in results]),
        )

    @cached_property
    def y(self) -> np.ndarray:
        return self.data.y[self.event]

    @cached_property
    def groups(self) -> np.ndarray:
        return self.data.groups[self.event]

    @cached_property
    def best(self) -> np.ndarray:
        """The most probable class."""
        return self.probabilities.argmax(1)

    @cached_property
    def right(self) -> np.ndarray:
        return self.best == self.y

    @cached_property
    def confidence(self) -> np.ndarray:
        return self.probabilities.max(1)

    def by_event(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the scored events, and the probabilities of each averaged over its repeats."""
        events, index, counts = np.unique(self.event, return_inverse=True, return_counts=True)
        total = np.zeros((len(events), self.probabilities.shape[1]))
        np.add.at(total, index, self.probabilities)
        return events, total / counts[:, None]
