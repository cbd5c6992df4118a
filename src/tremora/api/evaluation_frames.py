"""One run of an evaluation of `recipe=frames`, whose folds divide stretches of recording."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from tremora.api.evaluation_run import EvaluationRun
from tremora.api.frames import open_stretches
from tremora.api.training import open_training
from tremora.config.build import settings_of
from tremora.data.known import Known
from tremora.data.stretches import Stretch
from tremora.errors import TremoraError, log
from tremora.evaluation import checks
from tremora.evaluation.duplicates import exact_copies
from tremora.evaluation.held_out import HeldOut, score_trial
from tremora.evaluation.multilabel import HeldOutSets, measure_sets
from tremora.evaluation.results import Evaluation, plain, prediction_tables
from tremora.evaluation.splits import Labelled, Partition, describe_split, given_fold, plan_partitions
from tremora.io.catalogs.events import LABEL_JOINER, Event
from tremora.io.catalogs.overlaps import overlapping
from tremora.model.frame_fitting import judged_events, rarest_class
from tremora.model.frames import FrameModel
from tremora.model.inputs import Inputs
from tremora.model.model import Model
from tremora.state import State

_SHARED = 0.5  # of the shorter of two boxes, from which on each counts as holding the other's class


class FrameEvaluationRun(EvaluationRun):
    """Scores each held-out row as `predict` does, and searches the held-out stretches for their boxes."""

    inputs: Inputs
    rows: Labelled

    def run(self) -> Evaluation:
        if self.report.half_stations:
            log.warning("report.half_stations has no effect with recipe=frames.")
        if self.model is None:
            opened, recipe = open_training(self.call, self.catalog)
        else:
            self._check_split_for_model()
            recipe = self.model.recipe
            opened = open_stretches(self.call, self.catalog, recipe)[0]
        records, catalog = opened.records, self.call.read_catalog(self.catalog)
        classes = sorted(
            {*(self.model.classes if self.model else ()), *(n for r in records for n in r.event.labels)}
        )
        data = replace(
            Labelled.of(opened.event_set), classes=classes, y=rarest_class(records, classes), fewest=1
        )
        labelled = [event for event in catalog if event.label is not None]
        usual = (
            opened.event_set.sampling_rate,
            self.model.card.around_s if self.model else opened.event_set.around_s,
        )
        self.inputs = Inputs.read(labelled, self.call.reader, *usual)
        self.rows = replace(Labelled.of(self.inputs.event_set), classes=classes)
        if self.model is None:
            partitions = plan_partitions(data, self.split, self.call.seed)
            split = settings_of(self.split) | {
                "description": describe_split(self.split, partitions, data.grouping)
            }
            log.info(f"{self.name}: {split['description']}.")
            results = self._cross_validate(recipe, data, partitions)[0]
        else:
            test = given_fold(records)[1] if self.split.kind == "given" else np.arange(len(records))
            partitions = [Partition(0, 0, test[:0], test)]
            split = {"kind": "model", "description": "a trained model, as it is"}
            results = [self._score(self.model, data, partitions[0])]
        of_rows = [self._of_rows(data, partition) for partition in partitions]
        self.held = self._sets(HeldOut.gather(self.rows, of_rows, results), results, labelled)
        warnings = [
            *checks.leak_warnings(checks.find_leaks(data, partitions, exact_copies(data.events)), {}),
            *self._lacking(data, partitions),
            *checks.coverage_warnings(self.held, of_rows, len(self.inputs.failures)),
        ]
        for _, message in warnings:
            log.warning(message)
        boxed = any(b.known == Known.PRESENT for r in records for b in r.event.boxes)  # type: ignore[attr-defined]
        metrics = {
            **self._heading(recipe, split, data),
            **measure_sets(
                self.held, [result["search"] for result in results] * boxed, self.report.resamples
            ),
            "n_catalog_events": len(catalog),
            "seconds": {"training": sum(result.get("training_s", 0) for result in results)},
            "warnings": [{"kind": kind, "message": message} for kind, message in warnings],
        }
        evaluation = Evaluation(
            plain(metrics), *prediction_tables(catalog, self.inputs, self.rows, of_rows, results, 0)
        )
        if self.folder is not None and self.writes:
            self._write(self.folder, evaluation, recipe)
            if self.report.page:
                from tremora.pages.evaluation import write_frames_report

                write_frames_report(self.folder / "report.html", evaluation.metrics)
        return evaluation

    def _of_rows(self, data: Labelled, partition: Partition) -> Partition:
        """Return a partition of stretches as one of the held-out rows that they hold."""
        stretches = [record.event for record in data.events.subset(partition.test).records]
        held = {(row.origin, row.id) for s in stretches if isinstance(s, Stretch) for row in s.rows}
        test = [
            (record.event.origin, record.event.id) in held
            and not (partition.unseen and partition.unseen.isdisjoint(record.stations))
            for record in self.inputs.records
        ]
        return replace(partition, train=partition.train[:0], test=np.flatnonzero(test))

    def _score(self, model: Model, data: Labelled, partition: Partition) -> State:
        assert isinstance(model, FrameModel)
        scores, right, listed = judged_events(model, partition.test_events(data.events), data.classes)
        thresholds = np.full(len(data.classes), np.inf)
        thresholds[[data.classes.index(name) for name in model.classes]] = model.thresholds
        rows = self._of_rows(data, partition).test_events(self.rows.events)
        search = {"scores": scores, "right": right, "named": scores >= thresholds, "listed": listed}
        return {**score_trial(model, rows, data.classes, None), "search": search}

    def _sets(self, held: HeldOut, results: list[State], labelled: list[Event]) -> HeldOutSets:
        if not len(held.event):
            raise TremoraError(
                f"No held-out event has a trace that {self.name} can use. See `tremora inspect`."
            )
        classes = held.data.classes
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

    def _lacking(self, data: Labelled, partitions: list[Partition]) -> list[tuple[str, str]]:
        def shown(some: np.ndarray) -> set[str]:
            return {name for i in some for name in data.events.records[i].event.labels}

        lacking = [
            f"{name} (fold {partition.fold})"
            for partition in partitions
            for name in sorted(
                shown(partition.test) - set(self.model.classes if self.model else shown(partition.train))
            )
        ]
        text = f"Training had no example of these classes, which count as misses: {', '.join(lacking)}."
        return [("unseen_classes", text)] if lacking else []
