"""Cross-validate recipes, or score a trained model."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from tremora.api.evaluation_run import FILES, EvaluationRun, write_json
from tremora.api.invocation import Invocation, Options, Paths, check_folder
from tremora.api.prediction import load
from tremora.api.training import discard
from tremora.config.build import as_list
from tremora.config.compose import sweep
from tremora.config.unused import reporting_unused
from tremora.errors import TremoraError
from tremora.evaluation.comparison import differences
from tremora.evaluation.results import FORMAT_VERSION, Comparison, Evaluation, plain
from tremora.model.model import Model
from tremora.nn.devices import launcher_rank
from tremora.tasks.task import task_of

_HEADLINE = (
    "accuracy",
    "balanced_accuracy",
    "macro_f1",
    "calibration_error",
    "n_events",
    "intervals",
    "ranks",
)


@reporting_unused()
def evaluate(
    catalog: Paths,
    recipe: str | Sequence[str] | None = None,
    *,
    output: str | Path | None = None,
    model: Model | str | Path | None = None,
    from_model: Model | str | Path | None = None,
    **options: Unpack[Options],
) -> Evaluation | Comparison:
    """Score a recipe on labelled events that it was not trained on, by default with grouped five-fold.

    The result's `metrics` are those of metrics.json. Shares run from 0 to 1, and an undefined one is None.

    - `accuracy`, `balanced_accuracy`, `balanced_error_rate`, `macro_f1`: the overall scores. Their 95%
      `intervals` are never narrower than Wilson's for as many independent events.
    - `n_events`, `n_predictions`, `n_catalog_events`: the events scored; the same, counted once per repeat;
      and those in the catalogue.
    - `classes`, `confusion`: a row for each label and a column for each prediction, summed over repeats.
    - `per_class`: precision, recall, specificity, F1, the precision–recall curve, average precision and ROC
      area. `members`: the scores of each member alone.
    - `calibration_error`: the mean gap between confidence and accuracy, over ten bins of equal count. In
      `calibration`, `perfect_mean` and `perfect_95` are the gap that chance gives a perfect model.
    - `coverage`: the accuracy above each confidence. `decided`: that on events that are not `unknown`.
    - `by_month`, `by_stations`, `by_fold`, `by_repeat`: the scores of these subsets, with Wilson intervals,
      which take events as independent.
    - `half_stations`: the scores with half of the stations, and the paired change in accuracy.
    - `conditions`: the scores of copies of about 200 held-out events: `one_station`, `faint`, `cut_short`
      and `crowded`. `named_right` is the share that get their class once `unknown` is allowed.
    - `seconds`: `training`, for all folds, and `per_event`, from decoded samples to probabilities.
    - `ranks`: those that were really trained. `reliance`: what the first fold's members rely on.
    - `doubtful`, `leaks`, `shortcuts`, `warnings`: labels to check, and what could flatter the figures.

    Args:
        recipe: a recipe's name. Several, or any sweep among the overrides such as "head=cp,tt", are
            compared on the same folds, and the result is then a `Comparison`.
        output: a folder for the figures, the predictions and the report. Finished folds are kept there
            until the end, and the same call takes them up after an interruption.
        model: score this trained model instead of training any.
        from_model: adapt this model in each fold, as `train` would, instead of training from nothing.
    """
    overrides = [f"recipe={','.join(as_list(recipe))}"] if recipe else []
    runs = sweep([*overrides, *as_list(options.pop("overrides", None))])
    if model is not None and from_model is not None:
        raise TremoraError("--model scores a model as it is, and --from adapts one. Give one of them.")
    trained, parent = (None if given is None else load(given) for given in (model, from_model))
    folder = None if output is None else Path(output)
    studies = {}
    for (name, words), place in zip(runs.items(), _folder_names(list(runs)), strict=True):
        given: Options = {**options, "overrides": words}
        call, used = (
            Invocation.using(trained, **given) if trained else (Invocation(parent=parent, **given), None)
        )
        chosen = (used or call).recipe  # a mistake in any run shows before one starts
        task_of(chosen)
        inside = folder and (folder / place if len(runs) > 1 else folder)
        studies[name] = EvaluationRun(
            name if len(runs) > 1 else chosen.name, call, catalog, inside, used, parent
        )
    for path in {folder, *(study.folder for study in studies.values())}:
        _check_folder(path, catalog)

    evaluations = {name: study.run() for name, study in studies.items()}
    outcome = _compare(studies, evaluations, folder) if len(runs) > 1 else next(iter(evaluations.values()))
    for study in studies.values():
        if study.work is not None and study.writes:
            discard(study.work)
    return outcome


def _compare(
    studies: dict[str, EvaluationRun], evaluations: dict[str, Evaluation], folder: Path | None
) -> Comparison:
    ranked = sorted(studies, key=lambda name: -evaluations[name].metrics["balanced_accuracy"])
    report = studies[ranked[0]].report
    metrics = {
        "format_version": FORMAT_VERSION,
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
        write_json(folder / "comparison.json", comparison.metrics)
        if report.page:
            from tremora.pages.comparison import write_comparison

            write_comparison(folder / "comparison.html", comparison)
        else:
            (folder / "comparison.html").unlink(missing_ok=True)
    return comparison


def _check_folder(folder: Path | None, catalog: Paths) -> None:
    if folder is None:
        return
    check_folder(folder, FILES, catalog)
    if (folder / "coverage.csv").exists():
        raise TremoraError(
            f"{folder} holds a scan, whose report this would overwrite. Choose another output."
        )


def _folder_names(names: list[str]) -> list[str]:
    """Return a distinct, harmless folder name for each run."""
    places: list[str] = []
    for name in names:
        place = re.sub(r"[^\w.,=+\[\]-]+", "_", name).strip(".")[:120] or "run"
        taken = place.casefold() in {other.casefold() for other in places}
        places.append(f"{place}~{len(places) + 1}" if taken else place)
    return places
