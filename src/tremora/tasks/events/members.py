"""The members that give an event one score for each class."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch

from tremora.data.copies import Copy
from tremora.data.events import EventSet
from tremora.data.splits import Fold, by_turns, capped, event_times
from tremora.errors import TremoraError, log
from tremora.features.base import Rows
from tremora.learn.novelty import Novelty
from tremora.model.batches import Batch, is_builtin
from tremora.model.member import Member, embedding
from tremora.model.recipe import MemberRecipe, RunSettings
from tremora.signal.processes import parallel_map
from tremora.state import State
from tremora.tasks.events.table import TableClassifier, rows_of
from tremora.waveforms import Waveforms

if TYPE_CHECKING:
    from tremora.nn.network import EventNetwork

_ROWS_TO_FORK = (1000, 5000)  # rows with which folds repay a fork, and do not crowd the memory
_HELD_STATIONS = 12_000  # summed over the events whose rows a streaming classifier holds in memory


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """What a member learns from: events, their class and group numbers, and folds for held-out scores."""

    events: EventSet
    y: np.ndarray
    groups: np.ndarray
    folds: Sequence[Fold]
    classes: Sequence[str]

    def kept(self, recipe: MemberRecipe, seed: int, among: np.ndarray) -> np.ndarray:
        """Return those of the events `among` that `max_per_class` lets train, and their copies."""
        if recipe.max_per_class is None:
            return among
        times = None
        if recipe.keep_per_class == "recent":
            times = event_times(self.events.records)
            if np.isnan(times).any():
                origin = self.events.records[np.isnan(times).argmax()].event.origin
                raise TremoraError(
                    f"{origin}: keep_per_class=recent needs each event's time, and this recording has no "
                    "clock. Give `start` as a UTC time, or set keep_per_class=random."
                )
        copy = np.array([isinstance(record, Copy) for record in self.events.records])
        position = np.array([record.position for record in self.events.records])
        originals, copies = among[~copy[among]], among[copy[among]]
        kept = capped(originals, self.y, recipe.max_per_class, seed, times)
        return np.concatenate([kept, copies[np.isin(position[copies], position[kept])]])

    def subset(self, indices: np.ndarray) -> TrainingSet:
        """Return the events at rising `indices`, in the folds that they were in."""
        folds = [tuple(np.flatnonzero(np.isin(indices, side)) for side in fold) for fold in self.folds]
        whole = [(train, test) for train, test in folds if len(train) and len(test)]
        return TrainingSet(
            self.events.subset(indices), self.y[indices], self.groups[indices], whole, self.classes
        )


class EventMember(Member):
    """A member whose representation is fixed, and whose classifier is a scikit-learn estimator."""

    table: TableClassifier

    def __init__(self, recipe: MemberRecipe, n_classes: int) -> None:
        super().__init__(recipe, n_classes)
        self.novelty = Novelty()

    @property
    def is_builtin(self) -> bool:
        table = getattr(self, "table", None)
        parts = [table.reducer, table.classifier] if table else []
        return super().is_builtin and all(map(is_builtin, parts))

    @property
    def rank(self) -> tuple[int, ...]:
        return getattr(self.table.classifier, "rank_", ()) if hasattr(self, "table") else super().rank

    @property
    def pooled(self) -> bool:
        """Whether an event's rows are averaged before they are scored."""
        return self.recipe.fusion == "features"

    def fit(self, examples: TrainingSet, run: RunSettings) -> np.ndarray:
        """Train, and return each event's held-out scores (event, class); NaN where there are none.

        A classifier that can stream takes its scale and its held-out scores from a sample of a large
        catalogue, and is then solved over all of it.
        """
        everyone = np.arange(len(examples.y))
        traces = np.array([len(record.stations) for record in examples.events.records])
        kept = sample = everyone
        if traces.sum() > _HELD_STATIONS and TableClassifier(self.recipe, self.n_classes, run).streams:
            kept = np.sort(examples.kept(self.recipe, run.seed, everyone))
            order = by_turns(kept, examples.y, run.seed)
            sample = np.sort(order[traces[order].cumsum() <= _HELD_STATIONS])
        some = examples.subset(sample)
        rows = self.rows(some.events, run.device)
        self.novelty.fit(embedding(rows), some.folds)
        held_out = np.full((len(everyone), self.n_classes), np.nan)
        self.table, held_out[sample] = fit_table(self.recipe, self.n_classes, rows, some, run)
        if len(sample) < len(kept):
            log.info(f"Calibrated on {len(sample):,} events. Now solving for all {len(kept):,}.")
            rows_per_event, rows = len(rows.event) / len(sample), None  # type: ignore[assignment]
            batches = self.representation.batches(examples.events.subset(kept), run.device, self.pooled)
            self.table.refit(batches, examples.y[kept], rows_per_event)
        return held_out

    def rows(self, events: Sequence[Waveforms], device: torch.device) -> Rows:
        return self.representation.rows(events, device, self.pooled)

    def scores(self, rows: Rows) -> np.ndarray:
        return self.table.scores(rows)

    def judge(self, batch: Batch, level_db: torch.Tensor) -> tuple[np.ndarray, torch.Tensor]:
        """Return scores (event, class), NaN for an event with no usable trace, and novelty on the device."""
        rows = self.representation.of_batch(batch, self.pooled)
        return self.scores(rows), self.novelty.measure(rows.pooled().flatten(1), level_db)

    def network(self, classes: Sequence[str]) -> EventNetwork:
        from tremora.nn.network import EventNetwork, Layout
        from tremora.tasks.events.table_head import table_head

        if self.recipe.join:
            raise TremoraError(
                "This member joins several feature sets, and a network takes one. Choose another."
            )
        features = copy.deepcopy(self.representation.features)
        head = table_head(self.table, tuple(map(len, features.modes().values())))
        layout = Layout(self.recipe.preprocess, features, classes)
        return EventNetwork(layout, head=head, fusion=self.recipe.fusion, standardize=False).cpu()

    def rules(self, classes: Sequence[str]) -> str | None:
        table = getattr(self, "table", None)
        if table is None or not (table.reducer is None or hasattr(table.reducer, "ranking_")):
            return None
        names, lines = self.representation.names(), []
        if table.reducer is not None:
            best = table.reducer.ranking_[: table.reducer.n_features_]
            lines.append(f"Features kept, best first: {', '.join(names[i] for i in best)}.")
            names = [names[i] for i in table.reducer.get_support(indices=True)]
        if hasattr(table.classifier, "rules"):
            unit = "" if self.recipe.scale == "none" else " (standardised)"
            lines.append(table.classifier.rules([name + unit for name in names], classes))
        return "\n".join(lines)

    def export_state(self) -> State:
        return {
            "representation": self.representation.export_state(),
            "novelty": self.novelty.export_state(),
            "classifier": self._export_classifier(),
        }

    def restore_state(self, state: State) -> Self:
        self.representation.restore_state(state["representation"])
        self.novelty.restore_state(state["novelty"])
        self._restore_classifier(state["classifier"])
        if self.novelty.scaler_.mean_.size != math.prod(map(len, self.representation.modes().values())):
            raise ValueError("the features' settings give another size than the classifier was trained on")
        return self

    def _export_classifier(self) -> State:
        return self.table.export_state()

    def _restore_classifier(self, state: State) -> None:
        self.table = TableClassifier(self.recipe, self.n_classes, RunSettings.on_cpu()).restore_state(state)


class InheritedMember(EventMember):
    """A member of an earlier model, unchanged, and a logistic regression from its scores to new classes."""

    _BRIDGE = MemberRecipe(classifier={"name": "logistic"})

    def __init__(self, source: EventMember, n_classes: int) -> None:
        self.source: EventMember = source.source if isinstance(source, InheritedMember) else source
        self.recipe, self.n_classes = source.recipe, n_classes
        self.representation, self.summary = source.representation, {}

    @classmethod
    def bridged(cls, source: EventMember, matrix: np.ndarray, offset: np.ndarray) -> Self:
        """Return the member whose scores are `matrix` times those of `source`, plus `offset`."""
        member, (n_classes, n_earlier) = cls(source, len(matrix)), matrix.shape
        if n_classes == 2:  # they share one logit, which counts for one and against the other
            matrix, offset = np.diff(matrix, axis=0) / 2, np.diff(offset) / 2
        member._restore_bridge(
            {
                "shown": np.arange(n_classes),
                "scaler": {"mean": np.zeros(n_earlier), "scale": np.ones(n_earlier)},
                "classifier": {"classes": list(range(n_classes)), "coef": matrix, "intercept": offset},
            }
        )
        return member

    def fit(self, examples: TrainingSet, run: RunSettings) -> np.ndarray:
        rows = self._as_rows(self.source.scores(self.rows(examples.events, run.device)))
        self.table, held_out = fit_table(self._BRIDGE, self.n_classes, rows, examples, run)
        return held_out

    @property
    def is_builtin(self) -> bool:
        return self.source.is_builtin

    @property
    def pooled(self) -> bool:
        return self.source.pooled

    def scores(self, rows: Rows) -> np.ndarray:
        return self.table.scores(self._as_rows(self.source.scores(rows)))

    def judge(self, batch: Batch, level_db: torch.Tensor) -> tuple[np.ndarray, torch.Tensor]:
        scores = self.scores(self.representation.of_batch(batch, self.pooled))
        return scores, level_db.double() * torch.nan  # what was new to the earlier model says nothing here

    def network(self, classes: Sequence[str]) -> EventNetwork:
        from tremora.tasks.events.table_head import table_head

        network = self.source.network([str(k) for k in range(self.source.n_classes)])
        bridge = table_head(self.table, (self.source.n_classes,))
        network.head.layer, network.head_settings = torch.nn.Sequential(network.head.layer, bridge), None
        network.classes = list(classes)
        return network

    @staticmethod
    def _as_rows(scores: np.ndarray) -> Rows:
        scored = np.flatnonzero(~np.isnan(scores).all(1))
        return Rows(torch.tensor(scores[scored]).float(), torch.from_numpy(scored), len(scores))

    def export_state(self) -> State:
        return {"source": self.source.export_state(), "bridge": self.table.export_state()}

    def restore_state(self, state: State) -> Self:
        self.source.restore_state(state["source"])
        self._restore_bridge(state["bridge"])
        return self

    def _restore_bridge(self, state: State) -> None:
        self.table = TableClassifier(self._BRIDGE, self.n_classes, RunSettings.on_cpu()).restore_state(state)


def fit_table(
    recipe: MemberRecipe, n_classes: int, rows: Rows, examples: TrainingSet, run: RunSettings
) -> tuple[TableClassifier, np.ndarray]:
    """Fit a classifier to all rows, and one per fold for the held-out scores."""
    blank, y = TableClassifier(recipe, n_classes, run), examples.y
    can_fork = blank.streams and _ROWS_TO_FORK[0] <= len(rows.event) <= _ROWS_TO_FORK[1]
    if can_fork and len(rows.event) <= blank.classifier.max_centres:  # so small a ridge never uses a GPU
        run = replace(run, trainer=replace(run.trainer, accelerator="cpu"))
    can_fork = can_fork and run.device.type == "cpu"
    folds = [fold for fold in examples.folds if len(np.unique(y[np.intersect1d(fold[0], rows.event)])) > 1]

    def fitted(k: int) -> Any:
        usable = np.unique(rows.event.numpy())
        if k == len(folds):
            return blank.fit(rows, y, examples.groups, examples.kept(recipe, run.seed, usable))
        among = examples.kept(recipe, run.seed, np.intersect1d(usable, folds[k][0]))
        inner = TableClassifier(recipe, n_classes, run).fit(rows, y, examples.groups, among, quiet=True)
        return inner.scores(rows_of(rows, folds[k][1]))

    table, *scores = parallel_map(fitted, [len(folds), *range(len(folds))], can_fork, first_here=False)
    held_out = np.full((rows.n_events, n_classes), np.nan)
    for (_, test), own in zip(folds, scores, strict=True):
        held_out[test] = own
    return table, held_out
