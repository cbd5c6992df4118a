"""Cross-validate recipes, or score a trained model."""

from __future__ import annotations

import copy
import json
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

import tremora
from tremora.api.job import Job, Options, Paths, check_output
from tremora.api.prediction import load
from tremora.api.training import discard, fit, open_training, work_folder
from tremora.data.cache import Cache
from tremora.errors import TremoraError, log
from tremora.evaluation.comparison import differences
from tremora.evaluation.held_out import HeldOut, score_trial
from tremora.evaluation.metrics import measure
from tremora.evaluation.results import Comparison, Evaluation, plain, prediction_tables
from tremora.evaluation.settings import ReportSettings, SplitSettings
from tremora.evaluation.splits import Labelled, Trial, describe_split, given_fold, plan_trials, repeat_seed
from tremora.io.atomic import write_text
from tremora.io.tables import write_csv
from tremora.model.config import sweep
from tremora.model.inputs import Inputs
from tremora.model.model import Model
from tremora.model.recipe import Recipe
from tremora.model.settings import as_list, settings_of
from tremora.nn.devices import launcher_rank
from tremora.progress import track
from tremora.state import State

_FORMAT_VERSION = 1
_FILES = ("metrics.json", "predictions.csv", "repeats.csv", "config.yaml", "report.html")
_HEADLINE = ("accuracy", "balanced_accuracy", "macro_f1", "calibration_error", "n_events", "intervals")


def evaluate(
    catalog: Paths,
    recipe: str | Sequence[str] | None = None,
    *,
    output: str | Path | None = None,
    model: Model | str | Path | None = None,
    **options: Unpack[Options],
) -> Evaluation | Comparison:
    """Score a recipe on labelled events that it was not trained on, by default with grouped five-fold.

    Args:
        recipe: a recipe's name. Several, or any sweep among the overrides such as "head=cp,tt", are
            compared on the same folds, and the result is then a `Comparison`.
        output: a folder for the figures, the predictions and the report. Finished folds are kept there
            until the end, and the same call takes them up after an interruption.
        model: score this trained model instead of training any.
    """
    overrides = [f"recipe={','.join(as_list(recipe))}"] if recipe else []
    runs = sweep([*overrides, *as_list(options.pop("overrides", None))])
    trained = None if model is None else load(model)
    folder = None if output is None else Path(output)
    studies = {}
    for (name, words), place in zip(runs.items(), _folder_names(list(runs)), strict=True):
        given: Options = {**options, "overrides": words}
        job, used = (Job(**given), None) if trained is None else Job.using(trained, **given)
        recipe_name = (used or job).recipe.name  # a mistake in any run shows before the first one starts
        inside = folder and (folder / place if len(runs) > 1 else folder)
        studies[name] = _Study(name if len(runs) > 1 else recipe_name, job, catalog, inside, used)
    for path in {folder, *(study.folder for study in studies.values())}:
        _check_folder(path, catalog)

    evaluations = {name: study.run() for name, study in studies.items()}
    outcome = _compare(studies, evaluations, folder) if len(runs) > 1 else next(iter(evaluations.values()))
    for study in studies.values():
        if study.work is not None and not launcher_rank():
            discard(study.work)
    return outcome


@dataclass(eq=False)
class _Study:
    """One run of a sweep, from its catalogue to its files."""

    name: str
    job: Job
    catalog: Paths
    folder: Path | None
    model: Model | None
    work: Path | None = None
    held: HeldOut = field(init=False)

    @property
    def split(self) -> SplitSettings:
        return self.job.settings("split")

    @property
    def report(self) -> ReportSettings:
        return self.job.settings("report")

    def run(self) -> Evaluation:
        if self.model is None:
            inputs, recipe = open_training(self.job, self.catalog)
            data = Labelled.of(inputs.event_set)
            trials = plan_trials(data, self.split, self.job.seed)
            words = describe_split(self.split, trials, data.grouping)
            log.info(f"{self.name}: {words}.")
            results = self._cross_validate(recipe, data, trials)
        else:
            recipe, words = self.model.recipe, "a trained model, scored as it is"
            inputs, data, trials = self._open_for(self.model)
            results = [self._score(self.model, data, trials[0], first=True)]
        self.held = HeldOut.gather(data, trials, results)
        if not len(self.held.event):
            raise TremoraError(
                f"{self.name} could score none of the held-out events: no trace is of use to it."
            )
        catalog = self.job.read_catalog(self.catalog)
        metrics = {
            "format_version": _FORMAT_VERSION,
            "tremora": tremora.__version__,
            "name": self.name,
            "recipe": recipe.name,
            "catalogs": as_list(self.catalog),
            "seed": self.job.seed,
            "split": {
                **({"kind": "model"} if self.model else settings_of(self.split)),
                "grouped_by": data.grouping,
                "description": words,
            },
            **measure(self.held, self.report.resamples),
            "n_catalog_events": len(catalog),
            "seconds": {"training": sum(result.get("training_s", 0) for result in results)},
        }
        window_s = max(float(member.preprocess.window_s or 0) for member in recipe.members.values())
        evaluation = Evaluation(
            plain(metrics), *prediction_tables(catalog, inputs, data, trials, results, window_s)
        )
        if self.folder is not None and not launcher_rank():
            self._write(self.folder, evaluation, recipe)
        return evaluation

    def _open_for(self, model: Model) -> tuple[Inputs, Labelled, list[Trial]]:
        if self.split.kind not in ("kfold", "given") or self.split.repeats > 1:
            raise TremoraError(
                "A trained model is scored on every labelled event or, with split=given, on the test rows. "
                "Leave out the other split settings, or --model."
            )
        events = [event for event in self.job.read_catalog(self.catalog) if event.label is not None]
        if not events:
            raise TremoraError(
                f"{', '.join(as_list(self.catalog))}: no event has a label to score against. "
                "Add labels, name their column with catalog.label_column, or use `tremora predict`."
            )
        inputs = self.job.open(events, model)
        data = Labelled.of(inputs.event_set, model.classes)
        test = given_fold(inputs.records)[1] if self.split.kind == "given" else np.arange(len(data.y))
        return inputs, data, [Trial(0, 0, test[:0], test)]

    def _cross_validate(self, recipe: Recipe, data: Labelled, trials: list[Trial]) -> list[State]:
        _check_class_names(recipe, data.classes)
        if self.folder is not None:
            self.work = work_folder(self.folder / "folds", self.job, recipe, data.events, tremora.__version__)
        store = self.work and Cache(self.work)
        keys = [f"{trial.repeat:02}-{trial.fold}" for trial in trials]
        # Read before any is written, so that the processes of a distributed run skip the same folds.
        kept = {key: result for key in keys if store and (result := store.get(key))}
        if kept:
            log.info(f"{self.name}: {len(kept)} of {len(trials)} folds were finished by an earlier run.")
        model, taught = None, None
        for key, trial in track(list(zip(keys, trials, strict=True)), f"Evaluating {self.name}"):
            if key in kept:
                continue
            began = time.perf_counter()
            lesson = (trial.repeat, trial.unseen, trial.train.tobytes())
            if model is None or lesson != taught:  # periods without retraining share one model
                model, taught = (
                    self._fit(recipe, data, trial, self.work and self.work / f"model{key}"),
                    lesson,
                )
            training_s = time.perf_counter() - began
            kept[key] = {**self._score(model, data, trial, trial is trials[0]), "training_s": training_s}
            if store and not launcher_rank():
                store.put(key, kept[key])
        return [kept[key] for key in keys]

    def _fit(self, recipe: Recipe, data: Labelled, trial: Trial, folder: Path | None) -> Model:
        job = copy.copy(self.job)
        job.seed = repeat_seed(job.seed, trial.repeat)
        events = trial.training_events(data.events)
        shown = set(events.labels)
        by_class: dict[str, Any] = {
            key: {name: value for name, value in values.items() if name in shown}
            for key, values in vars(recipe.decision).items()
            if isinstance(values, Mapping)
        }
        return fit(job, replace(recipe, decision=replace(recipe.decision, **by_class)), events, folder)

    def _score(self, model: Model, data: Labelled, trial: Trial, first: bool) -> State:
        halving_seed = repeat_seed(self.job.seed, trial.repeat) if self.report.half_stations else None
        return score_trial(model, trial.test_events(data.events), data.classes, halving_seed)

    def _write(self, folder: Path, evaluation: Evaluation, recipe: Recipe) -> None:
        if (folder / "metrics.json").exists():  # no file of an earlier evaluation may pass for this one's
            for name in _FILES:
                (folder / name).unlink(missing_ok=True)
        write_csv(folder / "predictions.csv", evaluation.predictions)
        if self.split.repeats > 1:
            write_csv(folder / "repeats.csv", evaluation.repeats)
        if self.model is None:
            write_text(folder / "config.yaml", self.job.config_text(recipe))
        _write_json(folder / "metrics.json", evaluation.metrics)


def _compare(
    studies: dict[str, _Study], evaluations: dict[str, Evaluation], folder: Path | None
) -> Comparison:
    ranked = sorted(studies, key=lambda name: -evaluations[name].metrics["balanced_accuracy"])
    report = studies[ranked[0]].report
    metrics = {
        "format_version": _FORMAT_VERSION,
        "runs": {
            name: {
                "folder": place.name if (place := studies[name].folder) else None,
                **{key: evaluations[name].metrics[key] for key in _HEADLINE},
            }
            for name in ranked
        },
        "differences": differences({name: studies[name].held for name in ranked}, report.resamples),
    }
    comparison = Comparison(evaluations, plain(metrics))
    if folder is not None and not launcher_rank():
        _write_json(folder / "comparison.json", comparison.metrics)
    return comparison


def _check_class_names(recipe: Recipe, classes: list[str]) -> None:
    """Refuse a misspelt class in the decision now, since each fold is given only the classes that it has."""
    decision = replace(recipe.decision, target_precision=None)
    decision.class_thresholds(classes, np.empty((0, len(classes))), np.empty(0))
    decision.reweighted(np.ones(len(classes)), classes, np.ones(len(classes)))


def _check_folder(folder: Path | None, catalog: Paths) -> None:
    if folder is None:
        return
    if file := next((path for path in (folder, *folder.parents) if path.is_file()), None):
        raise TremoraError(f"{file} is a file, and an evaluation is a folder. Choose another output.")
    for path in (folder, *(folder / name for name in _FILES)):
        check_output(path, catalog if path != folder else ())


def _folder_names(names: list[str]) -> list[str]:
    """Return a distinct, harmless folder name for each run."""
    places: list[str] = []
    for name in names:
        place = re.sub(r"[^\w.,=+\[\]-]+", "_", name).strip(".")[:120] or "run"
        taken = place.casefold() in {other.casefold() for other in places}
        places.append(f"{place}~{len(places) + 1}" if taken else place)
    return places


def _write_json(path: Path, figures: dict[str, Any]) -> None:
    write_text(path, json.dumps(figures, indent=1, allow_nan=False) + "\n")
