"""The tables of the other recipes in docs/accuracy.md; default_recipe.py prints those of the default.

Name the tables to print, or none for all: recipes, linear, drift, self_training.
`recipes=stum,spm` prints only those rows.
Figures are balanced accuracy in percent, from five folds that keep groups together.
"""

import logging
import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tremora
from tremora.evaluation.results import Evaluation

DATA = Path(os.environ["TREMORA_TEST_DATA"]).resolve()
SETS = {
    "Montserrat": DATA / "montserrat/catalog.csv",
    "Pacific Northwest": DATA / "pnw_quake_blast/catalog.csv",
    "Right whale": DATA / "right_whale_upcalls/catalog.csv",
}
MONTSERRAT = SETS["Montserrat"]
SEEDS = {"Montserrat": 3, "Pacific Northwest": 3, "Right whale": 1}
RECIPES = (
    *("shape_forest", "shape_svm", "emd_svm", "wavelet_svm", "psd_tree", "diffusion_knn", "stum", "spm"),
    *("deep_svm", "deep_linear"),
)


def measured(catalog: Path, overrides: str, seeds: int = 3) -> dict[str, Any]:
    words = [*overrides.split(), f"split.repeats={seeds}", "report.page=false", "report.resamples=1000"]
    return tremora.evaluate(catalog, overrides=words).metrics


def percent(figures: dict[str, Any], key: str = "balanced_accuracy") -> str:
    return f"{100 * figures[key]:.1f}"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: object) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def roc_area(figures: dict[str, Any]) -> float:
    """Return the mean over the classes of the area under each one's ROC curve against the rest."""
    return float(np.mean([own["roc_area"] for own in figures["per_class"].values()]))


def scored(catalog: Path, overrides: str, seeds: int = 3) -> str:
    """Return "balanced accuracy / ROC area"."""
    figures = measured(catalog, overrides, seeds)
    return f"{percent(figures)} / {roc_area(figures):.2f}"


def recipes(names: Iterable[str] = RECIPES) -> None:
    """Each recipe as it ships. All calibrate in inner folds, and take the classes to be equally common."""
    header("Recipe", *SETS)
    for name in names:
        row(f"`{name}`", *(scored(path, f"recipe={name}", SEEDS[place]) for place, path in SETS.items()))


def linear() -> None:
    """On the Pacific Northwest: a linear classifier and a forest, on the tensor machines' features."""
    header("Classifier", "Pacific Northwest")
    for words in "logistic classifier.C=0.05 classifier.class_weight=balanced", "forest":
        row(f"`{words}`", scored(SETS["Pacific Northwest"], f"recipe=stum reduce=none classifier={words}"))


def drift() -> None:
    """Train on Montserrat's first two months, and class the later events with retraining and without."""
    table = pd.read_csv(MONTSERRAT)
    share = (table["group"] < "1998").mean()
    forward = f"split.train_share={share:.4f} split.period_days=30"
    recent = "max_per_class=20 keep_per_class=recent"
    ways = {
        "Cross-validation, which mixes the years": "split=kfold",
        "Trained once": f"split=forward {forward}",
        "Retrained monthly on all earlier events": f"split=forward_retrained {forward}",
        "Retrained on 20 random events a class": f"split=forward_retrained {forward} max_per_class=20",
        "Retrained on the 20 most recent": f"split=forward_retrained {forward} {recent}",
    }
    periods = {"1998": ("1998", "1999"), "1999–2002": ("1999", "2003"), "Both": ("1998", "2003")}
    within = {name: table["group"].between(*years) for name, years in periods.items()}
    header("Training", *(f"{name} ({mask.sum()} events)" for name, mask in within.items()))
    for way, line in ways.items():
        words = line.split()
        words += [f"members.traces.{word}" for word in words if "per_class" in word]  # it has its own caps
        outcome = tremora.evaluate(MONTSERRAT, overrides=[*words, "report.page=false"])
        assert isinstance(outcome, Evaluation)
        right = outcome.predictions["predicted"] == table["label"]
        row(way, *(f"{100 * right[mask].mean():.1f}" for mask in within.values()))


def self_training() -> None:
    """Two fifths of Montserrat's days keep their labels and are cross-validated; the rest are unlabelled."""
    table = pd.read_csv(MONTSERRAT)
    table["path"] = [MONTSERRAT.parent / path for path in table["path"]]
    days = np.random.default_rng(0).permutation(sorted(set(table["group"])))
    table["label"] = table["label"].where(table["group"].isin(days[: round(0.4 * len(days))]))
    header("Labelled events", "Without", "With `self_training.rounds=1`")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(catalog := Path(folder) / "catalog.csv", index=False)
        scores = [percent(measured(catalog, f"recipe=imagenet self_training.rounds={n}", 1)) for n in (0, 1)]
    row(f"{table['label'].count()} of {len(table)}", *scores)


if __name__ == "__main__":
    tables = {f.__name__: f for f in (recipes, linear, drift, self_training)}
    logging.getLogger("tremora").setLevel(logging.ERROR)
    for name, _, rows in (word.partition("=") for word in sys.argv[1:] or tables):
        tables[name](*[rows.split(",")] * bool(rows))
