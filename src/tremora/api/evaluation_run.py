"""One run of an evaluation, from its catalogue to its files."""

from __future__ import annotations

import copy
import json
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import tremora
from tremora.api.invocation import Invocation, Paths
from tremora.api.prediction import load
from tremora.api.training import filters_to_bands, fit, open_training, work_folder
from tremora.config.build import as_list, settings_of
from tremora.data.bands import COPY_OF
from tremora.errors import TremoraError, log
from tremora.evaluation import checks
from tremora.evaluation.duplicates import exact_copies, near_duplicates
from tremora.evaluation.held_out import HeldOut, score_trial
from tremora.evaluation.metrics import Figures, measure
from tremora.evaluation.reliance import explain, time_per_event
from tremora.evaluation.results import FORMAT_VERSION, Evaluation, plain, prediction_tables
from tremora.evaluation.settings import ReportSettings, SplitSettings
from tremora.evaluation.splits import (
    Labelled,
    Partition,
    describe_split,
    given_fold,
    plan_partitions,
    repeat_seed,
)
from tremora.io.atomic import write_text
from tremora.io.cache import Cache
from tremora.io.tables import write_csv
from tremora.model.inputs import Inputs
from tremora.model.model import Model
from tremora.model.recipe import Recipe
from tremora.nn.devices import launcher_rank
from tremora.progress import track
from tremora.state import State

FILES = ("metrics.json", "predictions.csv", "repeats.csv", "config.yaml", "report.html")


class EvaluationRun:
    """Cross-validates the call's recipe or, given a `model`, scores that.

    Attributes:
        work: where finished folds are kept, once there is such a place.
        held: the held-out scores, once `run` has returned.
    """

    held: HeldOut

    def __init__(
        self, name: str, call: Invocation, catalog: Paths, folder: Path | None, model: Model | None
    ) -> None:
        self.name, self.call, self.catalog, self.folder, self.model = name, call, catalog, folder, model
        self.split: SplitSettings = call.settings("split")
        self.report: ReportSettings = call.settings("report")
        if idle := sorted({f"split.{key}" for key in self.split.idle()} & call.changed):
            log.warning(f"{', '.join(idle)} will have no effect with split={self.split.kind}.")
        self.work: Path | None = None
        self.writes = folder is not None and not launcher_rank()
        self.thorough = self.report.page and not launcher_rank()

    def run(self) -> Evaluation:
        if self.model is None:
            inputs, recipe = open_training(self.call, self.catalog)
            data = Labelled.of(inputs.event_set)
            partitions = plan_partitions(data, self.split, self.call.seed)
            split = {
                **settings_of(self.split),
                "description": describe_split(self.split, partitions, data.grouping),
            }
            log.info(f"{self.name}: {split['description']}.")
            results, example = self._cross_validate(recipe, data, partitions)
        else:
            recipe, split = self.model.recipe, {"kind": "model", "description": "a trained model, as it is"}
            inputs, data, partitions = self._open_for(self.model)
            results, example = [self._score(self.model, data, partitions[0])], self.model
        self.held = HeldOut.gather(data, partitions, results)
        if not len(self.held.event):
            raise TremoraError(
                f"No held-out event has a trace that {self.name} can use. See `tremora inspect`."
            )
        catalog = self.call.read_catalog(self.catalog)
        doubtful = checks.doubtful_events(self.held, self.report.doubtful)
        metrics = {
            **self._heading(recipe, split, data),
            **measure(self.held, self.report.resamples),
            "n_catalog_events": len(catalog),
            "seconds": {"training": sum(result.get("training_s", 0) for result in results)},
            **self._checks(data, partitions, len(inputs.failures), recipe),
            "doubtful": list(doubtful.values()),
        }
        if self.thorough and example is not None:
            timing, metrics["reliance"] = self._examine(example, data, partitions[0])
            metrics["seconds"] |= timing
        window_s = max(float(member.preprocess.window_s or 0) for member in recipe.members.values())
        tables = prediction_tables(catalog, inputs, data, partitions, results, window_s)
        evaluation = Evaluation(plain(metrics), *tables)
        if self.folder is not None and self.writes:
            self._write(self.folder, evaluation, recipe)
            if self.report.page:
                from tremora.pages.evaluation import write_report

                pictured = data.events.subset(list(doubtful))
                write_report(self.folder / "report.html", evaluation.metrics, recipe, example, pictured)
        return evaluation

    def _heading(self, recipe: Recipe, split: Figures, data: Labelled) -> Figures:
        return {
            "format_version": FORMAT_VERSION,
            "tremora": tremora.__version__,
            "name": self.name,
            "recipe": recipe.name,
            "catalogs": as_list(self.catalog),
            "seed": self.call.seed,
            "split": {**split, "grouped_by": data.grouping},
        }

    def _check_split_for_model(self) -> None:
        if self.split.kind not in ("kfold", "given") or self.split.repeats > 1:
            raise TremoraError(
                "A trained model is scored on every labelled event or, with split=given, on the test rows. "
                "Leave out the other split settings, or --model."
            )

    def _open_for(self, model: Model) -> tuple[Inputs, Labelled, list[Partition]]:
        self._check_split_for_model()
        events = [event for event in self.call.read_catalog(self.catalog) if event.label is not None]
        if not events:
            raise TremoraError(
                f"{', '.join(as_list(self.catalog))}: no event has a label to score against. "
                "Add labels, name their column with catalog.label_column, or use `tremora predict`."
            )
        inputs = self.call.open(events, model)
        data = Labelled.of(inputs.event_set, model.classes)
        test = given_fold(inputs.records)[1] if self.split.kind == "given" else np.arange(len(data.y))
        return inputs, data, [Partition(0, 0, test[:0], test)]

    def _cross_validate(
        self, recipe: Recipe, data: Labelled, partitions: list[Partition]
    ) -> tuple[list[State], Model | None]:
        """Return each partition's scores and, if the report is to examine one, the first one's model."""
        _check_class_names(recipe, data.classes)
        if self.folder is not None:
            call = copy.copy(self.call)  # finished folds outlast a change to the rest of the report
            call.config = {**call.config, "report": {"half_stations": self.report.half_stations}}
            self.work = work_folder(self.folder / "folds", call, recipe, data.events, tremora.__version__)
        store = self.work and Cache(self.work)
        keys = [f"{partition.repeat:02}-{partition.fold}" for partition in partitions]
        # Read before any is written, so that the processes of a distributed run skip the same folds.
        kept = {key: result for key in keys if store and (result := store.get(key))}
        if self.report.page and self.work and not (self.work / "example").exists():
            kept.pop(keys[0], None)
        if kept:
            log.info(f"{self.name}: {len(kept)} of {len(partitions)} folds were finished by an earlier run.")
        model, taught, example = None, None, self._kept_example()
        for key, partition in track(list(zip(keys, partitions, strict=True)), f"Evaluating {self.name}"):
            if key in kept:
                continue
            began = time.perf_counter()
            examples = (partition.repeat, partition.unseen, partition.train.tobytes())
            if model is None or examples != taught:  # periods without retraining share one model
                model, taught = (
                    self._fit(recipe, data, partition, self.work and self.work / f"run{key}"),
                    examples,
                )
            training_s = time.perf_counter() - began
            kept[key] = {**self._score(model, data, partition), "training_s": training_s}
            if self.thorough and partition is partitions[0]:
                example = model
                if self.work and not (self.work / "example").exists():
                    model.save(self.work / "example")
            if store and self.writes:
                store.put(key, kept[key])
        return [kept[key] for key in keys], example

    def _kept_example(self) -> Model | None:
        if not (self.thorough and self.work and (self.work / "example").exists()):
            return None
        try:
            return replace(load(self.work / "example"), device=self.call.run().device)
        except TremoraError as error:
            log.warning(f"The report cannot say what the model relies on. {error}")
            return None

    def _fit(self, recipe: Recipe, data: Labelled, partition: Partition, folder: Path | None) -> Model:
        call = copy.copy(self.call)
        call.seed = repeat_seed(call.seed, partition.repeat)
        events = partition.training_events(data.events)
        shown = {label for record in events.records for label in record.event.labels}
        by_class: dict[str, Any] = {
            key: {name: value for name, value in values.items() if name in shown}
            for key, values in vars(recipe.decision).items()
            if isinstance(values, Mapping)
        }
        return fit(call, replace(recipe, decision=replace(recipe.decision, **by_class)), events, folder)

    def _score(self, model: Model, data: Labelled, partition: Partition) -> State:
        halving_seed = repeat_seed(self.call.seed, partition.repeat) if self.report.half_stations else None
        return score_trial(model, partition.test_events(data.events), data.classes, halving_seed)

    def _checks(
        self, data: Labelled, partitions: list[Partition], unreadable: int, recipe: Recipe
    ) -> Figures:
        least = self.report.duplicate_correlation
        duplicates = near_duplicates(data.events, least) if self.thorough else exact_copies(data.events)
        events = [record.event for record in data.events.records]
        duplicates = [pair for pair in duplicates if not any(COPY_OF in events[i].extra for i in pair[:2])]
        leaks = checks.find_leaks(data, partitions, duplicates)
        asked = [name for name in checks.SHORTCUTS if name != "band" or filters_to_bands(recipe)]
        shortcuts = checks.find_shortcuts(data, self.split.grouped, self.report.resamples, asked)
        warnings = [
            *(checks.model_warnings(data, self.model.classes, self.model.card.counts) if self.model else ()),
            *checks.leak_warnings(leaks, shortcuts),
            *checks.coverage_warnings(self.held, partitions, unreadable),
        ]
        for _, message in warnings:
            log.warning(message)
        return {
            "warnings": [{"kind": kind, "message": message} for kind, message in warnings],
            "leaks": {**leaks, "duplicate_correlation": least if self.thorough else 1.0},
            "shortcuts": shortcuts,
        }

    def _examine(self, model: Model, data: Labelled, partition: Partition) -> tuple[Figures, Figures]:
        """Return the time per event, and what the model relies on."""
        from tremora.pages.evaluation_factors import factor_figures

        held_out = len(partition.test) >= 2 * len(model.classes)  # not so when one event is left out
        events = partition.test_events(data.events) if held_out else partition.training_events(data.events)
        events = events if len(events) else data.events
        # Saliency costs 50 images an event, so this keeps it a small part of training.
        per_class = int(np.clip(len(data.y) // (20 * len(model.classes)), 1, 8))
        members = explain(model, events, per_class)
        for name, factors in factor_figures(model).items():
            members[name]["factors"] = factors
        return time_per_event(model, events), {"on_held_out_events": held_out, "members": members}

    def _write(self, folder: Path, evaluation: Evaluation, recipe: Recipe) -> None:
        if (folder / "metrics.json").exists():  # no file of an earlier evaluation may pass for this one's
            for name in ("repeats.csv", "report.html"):
                (folder / name).unlink(missing_ok=True)
        write_csv(folder / "predictions.csv", evaluation.predictions)
        if self.split.repeats > 1:
            write_csv(folder / "repeats.csv", evaluation.repeats)
        write_text(folder / "config.yaml", self.call.config_text(recipe))
        write_json(folder / "metrics.json", evaluation.metrics)


def write_json(path: Path, figures: Figures) -> None:
    """Write a line for each top-level figure: readable, without a line for every pixel of a picture."""
    lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in figures.items()]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _check_class_names(recipe: Recipe, classes: list[str]) -> None:
    """Refuse a misspelt class in the decision now, since each fold is given only the classes that it has."""
    decision = replace(recipe.decision, target_precision=None)
    decision.class_thresholds(classes, np.empty((0, len(classes))), np.empty(0))
    decision.reweighted(np.ones(len(classes)), classes, np.ones(len(classes)))
