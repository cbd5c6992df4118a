"""The tables of the other recipes in docs/accuracy.md; default_recipe.py prints those of the default.

Name the tables to print, or none for all: recipes, backbones, heads, self_training.
Figures are balanced accuracy in percent, from five folds that keep groups together.
"""

import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tremora

DATA = Path(os.environ["TREMORA_TEST_DATA"]).resolve()
SETS = {
    "Montserrat": DATA / "montserrat/catalog.csv",
    "Pacific Northwest": DATA / "pnw_quake_blast/catalog.csv",
    "Right whale": DATA / "right_whale_upcalls/catalog.csv",
}
MONTSERRAT = SETS["Montserrat"]
PAPERS = ["shape_svm", "shape_forest", "emd_svm", "wavelet_svm", "psd_tree", "diffusion_knn", "stum", "spm"]

# One member with a temperature alone picks the same class uncalibrated, at a fifth of the cost.
UNCALIBRATED = "calibration.folds=0"
RAW = f"{UNCALIBRATED} decision.priors=training"
MAIN = f"recipe=imagenet members.mel=null members.traces=null members.pooled=null {RAW}"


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


def recipes(names: Iterable[str] = ("deep_svm", *PAPERS)) -> None:
    header("Recipe", *SETS)
    for name in names:
        overrides = f"recipe={name} {UNCALIBRATED if name in PAPERS else ''}"
        row(f"`{name}`", *(percent(measured(path, overrides, seeds=1)) for path in SETS.values()))


def backbones() -> None:
    """The thesis's study, on Montserrat."""
    variants = {
        "No PCA": "",
        "95% of variance": "reduce=pca",
        "20 components": "reduce=pca reduce.n_components=20",
    }
    header("Backbone", "Layer", *variants)
    for name, layers in ("resnet18", (1, 2, 3, 4)), ("resnet50", (2, 4)):
        for layer in layers:
            base = f"recipe=deep_svm backbone={name} backbone.layer=layer{layer} {RAW}"
            scores = (percent(measured(MONTSERRAT, f"{base} {words}", 1)) for words in variants.values())
            row(name, f"layer{layer}", *scores)


def heads() -> None:
    """The four forms of weight tensor, on the frozen maps of the first member of `imagenet`."""
    forms = {
        "Tucker (12, 6, 3)": "",
        "CP, rank 8": "classifier.decomposition=cp classifier.rank=8",
        "Tensor train (12, 3)": "classifier.decomposition=tt classifier.rank=[12,3]",
        "Linear": "classifier=linear_svm classifier.C=0.0004 classifier.class_weight=balanced",
    }
    header("Head", *list(SETS)[:2])
    for name, words in forms.items():
        row(name, *(percent(measured(path, f"{MAIN} {words}", 1)) for path in list(SETS.values())[:2]))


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
    tables = {f.__name__: f for f in (recipes, backbones, heads, self_training)}
    for name in sys.argv[1:] or tables:
        tables[name]()
