"""The evaluation of `recipe=frames`, whose folds divide stretches of recording."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from tremora.data.mixing import boxes_of
from tremora.data.presence import Presence
from tremora.data.stretches import Stretch
from tremora.evaluation import checks
from tremora.evaluation.duplicates import exact_copies
from tremora.evaluation.held_out import HeldOut, score_trial
from tremora.evaluation.metrics import Figures
from tremora.evaluation.splits import Labelled, Partition
from tremora.io.catalogs.events import LABEL_JOINER, Event
from tremora.io.catalogs.overlaps import overlapping
from tremora.model.inputs import Inputs
from tremora.model.model import Model
from tremora.model.recipe import Recipe
from tremora.state import State
from tremora.tasks import study
from tremora.tasks.frames.fitting import judged_events, rarest_class
from tremora.tasks.frames.metrics import HeldOutSets, measure_sets
from tremora.tasks.frames.model import FrameModel
from tremora.tasks.task import Call

_SHARED = 0.5  # of the shorter of two boxes, from which on each counts as holding the other's class


class Study(study.Study):
    """Scores each held-out row as `predict` does, and searches the held-out stretches for their boxes."""

    def __init__(
        self, call: Call, catalog: Sequence[Event], opened: Inputs, recipe: Recipe, model: Model | None
    ) -> None:
        super().__init__(call, catalog, opened, recipe, model)
        stretches = opened.event_set
        listed = (name for record in stretches.records for name in record.event.labels)
        classes = sorted({*(model.classes if model else ()), *listed})
        self.data = replace(self.data, classes=classes, y=rarest_class(stretches.records, classes), fewest=1)
        labelled = [event for event in catalog if event.label is not None]
        around_s = model.card.around_s if model else stretches.around_s
        self.inputs = Inputs.read(labelled, call.reader, stretches.sampling_rate, around_s)
        self.rows = replace(Labelled.of(self.inputs.event_set), classes=classes)

    def of_rows(self, partition: Partition) -> Partition:
        stretches = [record.event for record in self.data.events.subset(partition.test).records]
        held = {(row.origin, row.id) for s in stretches if isinstance(s, Stretch) for row in s.rows}
        test = [
            (record.event.origin, record.event.id) in held
            and not (partition.unseen and partition.unseen.isdisjoint(record.stations))
            for record in self.inputs.records
        ]
        return replace(partition, train=partition.train[:0], test=np.flatnonzero(test))

    def score(self, model: Model, partition: Partition) -> State:
        assert isinstance(model, FrameModel)
        data = self.data
        scores, right, listed = judged_events(model, partition.test_events(data.events), data.classes)
        thresholds = np.full(len(data.classes), np.inf)
        thresholds[[data.classes.index(name) for name in model.classes]] = model.thresholds
        rows = self.of_rows(partition).test_events(self.rows.events)
        search = {"scores": scores, "right": right, "named": scores >= thresholds, "listed": listed}
        return {**score_trial(model, rows, data.classes, None), "search": search}

    def measure(
        self, held: HeldOut, partitions: Sequence[Partition], results: Sequence[State], thorough: bool
    ) -> Figures:
        leaks = checks.find_leaks(self.data, partitions, exact_copies(self.data.events))
        self.warnings = [*checks.leak_warnings(leaks, {}), *self._lacking(partitions)]
        self.held = sets = self._sets(held, results)
        boxed = any(box.known == Presence.PRESENT for r in self.data.events.records for box in boxes_of(r))
        return measure_sets(sets, [result["search"] for result in results] * boxed, self.report.resamples)

    def _sets(self, held: HeldOut, results: Sequence[State]) -> HeldOutSets:
        classes, labelled = held.data.classes, self.inputs.events
        own = np.array([[name in event.labels for name in classes] for event in labelled])
        truth = own.copy()
        for i, j in overlapping(labelled, _SHARED):
            truth[i] |= own[j]
            truth[j] |= own[i]
        named = [
            [name in predicted.split(LABEL_JOINER) for name in classes]
            for result in results
            for predicted, p in zip(result["predicted"], result["probabilities"], strict=True)
            if not np.isnan(p).any()
        ]
        places = [self.inputs.records[i].position for i in held.event]
        kept = {field.name: getattr(held, field.name) for field in fields(held)}
        return HeldOutSets(**kept, truth=truth[places], named=np.array(named))

    def _lacking(self, partitions: Sequence[Partition]) -> list[tuple[str, str]]:
        def shown(some: np.ndarray) -> set[str]:
            return {name for i in some for name in self.data.events.records[i].event.labels}

        lacking = [
            f"{name} (fold {partition.fold})"
            for partition in partitions
            for name in sorted(
                shown(partition.test) - set(self.model.classes if self.model else shown(partition.train))
            )
        ]
        text = f"Training had no example of these classes, which count as misses: {', '.join(lacking)}."
        return [("unseen_classes", text)] if lacking else []
