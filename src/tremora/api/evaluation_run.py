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
from tremora.api.training import fit, open_training, work_folder
from tremora.config.build import as_list, settings_of
from tremora.errors import TremoraError, log
from tremora.evaluation.checks import coverage_warnings
from tremora.evaluation.held_out import HeldOut
from tremora.evaluation.metrics import Figures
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
from tremora.model.model import Model
from tremora.model.ranks import trained_ranks
from tremora.model.recipe import Recipe
from tremora.model.storage import model_digest
from tremora.nn.devices import launcher_rank
from tremora.progress import track
from tremora.state import State
from tremora.tasks.study import Study
from tremora.tasks.task import task_of

FILES = ("metrics.json", "predictions.csv", "repeats.csv", "config.yaml", "report.html")
_SCORED = ("half_stations", "conditions")  # the settings of the report that change what a fold keeps


class EvaluationRun:
    """Cross-validates the call's recipe or, given a `model`, scores that. Each fold adapts any `parent`.

    Attributes:
        work: where finished folds are kept, once there is such a place.
        held: the held-out scores, once `run` has returned.
    """

    held: HeldOut

    def __init__(
        self,
        name: str,
        call: Invocation,
        catalog: Paths,
        folder: Path | None,
        model: Model | None,
        parent: Model | None = None,
    ) -> None:
        self.name, self.call, self.catalog, self.folder, self.model = name, call, catalog, folder, model
        self.parent = parent
        self.split: SplitSettings = call.settings("split")
        self.report: ReportSettings = call.settings("report")
        self.work: Path | None = None
        self.writes = folder is not None and not launcher_rank()
        self.thorough = self.report.page and not launcher_rank()

    def run(self) -> Evaluation:
        study, partitions, split = self._open()
        if self.model is None:
            results, example = self._cross_validate(study, partitions)
        else:
            results, example = (
                [{**study.score(self.model, partitions[0]), "ranks": trained_ranks(self.model)}],
                self.model,
            )
        of_rows = [study.of_rows(partition) for partition in partitions]
        held = HeldOut.gather(study.rows, of_rows, results)
        if not len(held.event):
            raise TremoraError(
                f"No held-out event has a trace that {self.name} can use. See `tremora inspect`."
            )
        figures, self.held = study.measure(held, partitions, results, self.thorough), study.held
        warnings = [*study.warnings, *coverage_warnings(self.held, of_rows, len(study.inputs.failures))]
        for _, message in warnings:
            log.warning(message)
        metrics = {
            "format_version": FORMAT_VERSION,
            "tremora": tremora.__version__,
            "name": self.name,
            "recipe": study.recipe.name,
            "catalogs": as_list(self.catalog),
            "seed": self.call.seed,
            "split": {**split, "grouped_by": study.data.grouping},
            **figures,
            "ranks": _distinct_ranks(results),
            "n_catalog_events": len(study.catalog),
            "seconds": {"training": sum(result.get("training_s", 0) for result in results)},
            "warnings": [{"kind": kind, "message": message} for kind, message in warnings],
        }
        if self.thorough and example is not None:
            timing, reliance = study.examine(example, partitions[0])
            metrics["seconds"] |= timing
            metrics |= {"reliance": _with_factors(reliance, example)} if reliance else {}
        window_s = max(float(member.preprocess.window_s or 0) for member in study.recipe.members.values())
        tables = prediction_tables(study.catalog, study.inputs, study.rows, of_rows, results, window_s)
        evaluation = Evaluation(plain(metrics), *tables)
        if self.folder is not None and self.writes:
            self._write(self.folder, evaluation, study.recipe)
            if self.report.page:
                from tremora.pages.evaluation import write_report

                page = self.folder / "report.html"
                write_report(page, evaluation.metrics, study.recipe, example, study.doubtful)
        return evaluation

    def _open(self) -> tuple[Study, list[Partition], Figures]:
        """Return the labelled data, their partitions, and a description of the split."""
        call, model, split = self.call, self.model, self.split
        if model is None:
            opened, recipe = open_training(call, self.catalog)
        elif split.kind not in ("kfold", "given") or split.repeats > 1:
            raise TremoraError(
                "A trained model is scored on every labelled event or, with split=given, on the test rows. "
                "Leave out the other split settings, or --model."
            )
        else:
            opened, recipe = task_of(model.recipe).open_for(call, self.catalog, model), model.recipe
        study = task_of(recipe).Study(call, call.read_catalog(self.catalog), opened, recipe, model)
        if model is None:
            partitions = plan_partitions(study.data, split, call.seed)
            description = describe_split(split, partitions, study.data.grouping)
            description += ", each adapting an earlier model" if self.parent else ""
            log.info(f"{self.name}: {description}.")
            return study, partitions, {**settings_of(split), "description": description}
        test = given_fold(opened.records)[1] if split.kind == "given" else np.arange(len(opened.records))
        as_it_is = {"kind": "model", "description": "a trained model, as it is"}
        return study, [Partition(0, 0, test[:0], test)], as_it_is

    def _cross_validate(self, study: Study, partitions: list[Partition]) -> tuple[list[State], Model | None]:
        """Return each partition's scores and, if the report is to examine one, the first one's model."""
        recipe, data = study.recipe, study.data
        _check_class_names(recipe, data.classes)
        if self.folder is not None:
            call = copy.copy(self.call)  # finished folds outlast a change to the rest of the report
            call.config = {**call.config, "report": {key: getattr(self.report, key) for key in _SCORED}}
            start = [model_digest(self.parent)] if self.parent else []
            self.work = work_folder(
                self.folder / "folds", call, recipe, data.events, tremora.__version__, *start
            )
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
            kept[key] = {
                **study.score(model, partition),
                "training_s": training_s,
                "ranks": trained_ranks(model),
            }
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
        return fit(
            call, replace(recipe, decision=replace(recipe.decision, **by_class)), events, folder, self.parent
        )

    def _write(self, folder: Path, evaluation: Evaluation, recipe: Recipe) -> None:
        if (folder / "metrics.json").exists():  # no file of an earlier evaluation may pass for this one's
            for name in ("repeats.csv", "report.html"):
                (folder / name).unlink(missing_ok=True)
        write_csv(folder / "predictions.csv", evaluation.predictions)
        if self.split.repeats > 1:
            write_csv(folder / "repeats.csv", evaluation.repeats)
        write_text(folder / "config.yaml", self.call.config_text(recipe))
        write_json(folder / "metrics.json", evaluation.metrics)


def _with_factors(reliance: Figures, model: Model) -> Figures:
    from tremora.pages.evaluation_factors import factor_figures

    for name, factors in factor_figures(model).items():
        reliance["members"][name]["factors"] = factors
    return reliance


def _distinct_ranks(results: list[State]) -> dict[str, list[tuple[int, ...]]]:
    """Return the ranks that each member was trained with. Folds that choose their own may differ."""
    found = sorted(
        {(name, tuple(rank)) for result in results for name, rank in result.get("ranks", {}).items()}
    )
    return {name: [rank for other, rank in found if other == name] for name, _ in found}


def write_json(path: Path, figures: Figures) -> None:
    """Write a line for each top-level figure: readable, without a line for every pixel of a picture."""
    lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in figures.items()]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _check_class_names(recipe: Recipe, classes: list[str]) -> None:
    """Refuse a misspelt class in the decision now, since each fold is given only the classes that it has."""
    decision = replace(recipe.decision, target_precision=None)
    decision.class_thresholds(classes, np.empty((0, len(classes))), np.empty(0))
    decision.reweighted(np.ones(len(classes)), classes, np.ones(len(classes)))
