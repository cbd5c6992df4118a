"""Which event a reviewer sees next."""

import time
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from tremora.explore.audit import Sample
from tremora.explore.decisions import Draw
from tremora.explore.labels import Labels
from tremora.explore.learner import Learner
from tremora.io.links import is_detection
from tremora.learn.manifold.neighbors import anomaly_scores

Queue = Literal["doubtful", "informative", "anomalies", "similar", "all", "audit"]

ANOMALY_THRESHOLD = 4.0
_ODDEST_SHARE = 0.02  # queued even if they stay under the threshold
_SEVERAL = -2  # in place of a class's number, where −1 is none
_HELD_S = 300  # how long an event on one tab's screen is kept from the others


class Review:
    """Queues over the readable events, which are named by their index among those.

    Args:
        positions: each readable event's position in the catalogue.
        points: their features, as `principal_points` returns them.
        model_scores: a model's probabilities for each class, with NaN where it gave none. The attribute
            has them under the classes' present names.

    Attributes:
        sample: the audit's, if the events are a scan's.
    """

    def __init__(
        self,
        labels: Labels,
        positions: Sequence[int],
        points: np.ndarray,
        model_scores: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.labels, self.positions = labels, np.asarray(positions)
        self.index = {position: i for i, position in enumerate(positions)}
        self._given_scores = model_scores or {}
        self.given_classes = list(self._given_scores)
        for name in self.given_classes:
            labels.offer(name)
        self.learner, self.anomaly = Learner(points), anomaly_scores(points)
        self._odd = self.anomaly >= min(ANOMALY_THRESHOLD, np.quantile(self.anomaly, 1 - _ODDEST_SHARE))
        # A model may have been trained on a catalogue's labels, and would then vouch for the wrong ones too.
        self._start_from_model = not any(event.label for event in labels.events)
        events = [labels.events[position] for position in positions]
        self.sample = Sample(events) if any(map(is_detection, events)) else None
        self._turn = self.sample.turn if self.sample else np.full(len(points), np.inf)
        self._unaudited = np.isfinite(self._turn)
        self._drawn: set[int] = set()
        self._held: dict[str, tuple[int, float]] = {}
        self._classes: list[str] | None = None
        self._seen = 0
        self._y, self._open = np.full(len(points), -1), np.ones(len(points), bool)
        self.refresh()

    def refresh(self) -> None:
        """Take in new decisions, and learn from them.

        Rejected events are the background class, or one more after the last if there is none. An event of
        several classes teaches nothing.
        """
        labels = self.labels
        labels.refresh()
        changed = labels.changes[self._seen :] if self._classes == labels.classes else self.index
        self._classes, self._seen = list(labels.classes), len(labels.changes)
        if not changed:
            return
        self.model_scores: dict[str, np.ndarray] = {}
        for given, probabilities in self._given_scores.items():
            for name in labels.renamed([given]):
                self.model_scores[name] = self.model_scores.get(name, 0) + probabilities
        number: dict[tuple[str, ...], int] = {(name,): k for k, name in enumerate(labels.classes)}
        number |= {(): -1, (labels.background,): number.get((labels.background,), len(labels.classes))}
        for position in self.index.keys() & changed:
            i = self.index[position]
            self._y[i] = number.get(labels.names[position], _SEVERAL)
            self._open[i] = not labels.edited(position).verdict
            if self.sample and np.isfinite(self._turn[i]):
                self._unaudited[i] = not self.sample.holds(i, labels.audited(position))
        prior = np.zeros((len(self._y), max(len(labels.classes), self._y.max() + 1)))
        for name, probabilities in self.model_scores.items() if self._start_from_model else ():
            prior[:, number[name,]] = np.nan_to_num(probabilities)
        self.learner.teach(self._y.clip(-1), prior)
        self._doubt = self.learner.doubt()

    @property
    def can_suggest(self) -> bool:
        """Whether the learner has labels, and two classes to tell apart."""
        taught = len(np.unique(self.learner.y[self.learner.y >= 0]))
        return taught > 1 or (taught == 1 and self._start_from_model and len(self.model_scores) > 1)

    @property
    def n_audited(self) -> int:
        return int(np.isfinite(self._turn).sum() - self._unaudited.sum())

    def waiting(self, queue: Queue) -> np.ndarray:
        """Return which events a queue still holds."""
        if queue == "audit":  # also those that another queue has had, or the sample would lack their kind
            return self._unaudited.copy()
        if queue == "doubtful":
            return self._open & (self._doubt > 0)
        if queue == "informative":
            return self._open & (self._y == -1)
        return self._open & self._odd if queue == "anomalies" else self._open.copy()

    def first_queue(self) -> Queue:
        useful: tuple[Queue, ...] = ("informative", "doubtful")
        return next((queue for queue in useful if self.waiting(queue).any()), "all")

    def next_event(self, queue: Queue, tab: str = "", like: int | None = None) -> int | None:
        """Return the head of a queue. Skipped events, and those that other tabs show, come after the rest."""
        head = self._head(queue, tab, like)
        if queue == "audit" and head is not None:
            self._drawn.add(head)
        return head

    def draw(self, position: int, tab: str) -> Draw | None:
        """Return the audit's draw of an event, unless the reviewer came to it in another way."""
        i = self.index.get(position)
        if self.sample and i is not None and (i in self._drawn or i == self._head("audit", tab)):
            return self.sample.draw(i)
        return None

    def _head(self, queue: Queue, tab: str, like: int | None = None) -> int | None:
        waiting = self.waiting(queue)
        if queue == "similar" and like is not None:
            waiting[like] = False
        skipped = [
            self.index[position]
            for position in self.labels.skipped(queue == "audit")
            if position in self.index
        ]
        held = [
            i
            for other, (i, since) in self._held.items()
            if other != tab and time.monotonic() - since < _HELD_S
        ]
        fresh = np.setdiff1d(np.flatnonzero(waiting), np.array([*skipped, *held], int))
        if not len(fresh):
            return next((i for i in sorted([*skipped, *held], key=held.__contains__) if waiting[i]), None)
        if queue == "informative":
            return self.learner.most_informative(fresh)
        if queue == "similar" and like is not None:
            return int(fresh[self.learner.similarity(like)[fresh].argmax()])
        priority = {"doubtful": self._doubt, "anomalies": self.anomaly, "audit": -self._turn}.get(queue)
        return int(fresh[0 if priority is None else priority[fresh].argmax()])

    def hold(self, tab: str, event: int) -> None:
        """Note that a tab shows an event."""
        self._held[tab] = event, time.monotonic()

    def similar_labelled(self, event: int, count: int) -> list[tuple[int, float]]:
        """Return the labelled events most like this one, each with its cosine similarity."""
        labelled = np.flatnonzero(self.learner.y >= 0)
        labelled = labelled[labelled != event]
        similarity = self.learner.similarity(event)[labelled]
        return [
            (int(labelled[i]), float(similarity[i])) for i in np.argsort(-similarity, kind="stable")[:count]
        ]
