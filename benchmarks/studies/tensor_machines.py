"""The comparison of Peixoto et al. (2021) on Montserrat, and the `stum` and `spm` recipes on three data sets.

In the comparison every classifier gets the same folds, and the same C by a rule that looks at no label.
Name "comparison", "recipes" or "few_weights" to run only that part.
"""

import logging
import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import SVC

import tremora
from tremora.api.invocation import Invocation
from tremora.api.training import open_training
from tremora.data.splits import event_groups, grouped_folds
from tremora.features.base import Rows
from tremora.learn.tensor.stm import SupportTensorMachine
from tremora.model.recipe import MAIN
from tremora.model.representation import Representation
from tremora.model.table import TableClassifier, rows_of

DATA = Path(os.environ["TREMORA_TEST_DATA"])
SEEDS = 3
COLUMNS = [(layout, reduce) for layout in ("pool", "fixed") for reduce in ("none", "mpca")]
METHODS = {
    "Linear SVM": "classifier=linear_svm",
    "Logistic regression": "classifier=logistic",
    "Rank-1": "classifier=rank1",
    "SPM, rank 2": "classifier=spm classifier.rank=2",
    "SPM, rank 3": "classifier=spm classifier.rank=3",
    "SPM, rank 5": "classifier=spm classifier.rank=5",
    "STuM, rank 2": "classifier.rank=2",
    "STuM, rank (2, 3, 5)": "classifier.rank=[2,3,5]",
}


@cache
def described(*overrides: str) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Return Montserrat's feature tensors, class numbers and days."""
    inputs, recipe = open_training(Invocation("stum", overrides=overrides), DATA / "montserrat/catalog.csv")
    events = inputs.event_set
    rows = Representation.of(recipe.members[MAIN]).rows(events, torch.device("cpu"))
    return rows, np.unique(np.array(events.labels), return_inverse=True)[1], event_groups(events.records)[0]


def accuracy(overrides: list[str]) -> float:
    rows, y, days = described(*(word for word in overrides if word.startswith("features.")))
    call = Invocation("stum", overrides=[f"classifier.C={3 / rows.values[0].numel():.6f}", *overrides])
    right = 0
    for seed in range(SEEDS):
        for train, test in grouped_folds(y, days, 5, seed):
            table = TableClassifier(call.recipe.members[MAIN], y.max() + 1, call.run()).fit(
                rows, y, days, train
            )
            right += (table.scores(rows_of(rows, test)).argmax(1) == y[test]).sum()
    return 100 * right / (SEEDS * len(y))


def comparison() -> None:
    print("| Classifier | Pooled | Pooled, MPCA | Fixed | Fixed, MPCA |\n|---|---|---|---|---|")
    for name, words in METHODS.items():
        cells = [accuracy([f"features.layout={a}", f"reduce={b}", *words.split()]) for a, b in COLUMNS]
        print(f"| {name} |", " | ".join(f"{cell:.1f}" for cell in cells), "|", flush=True)


def recipes() -> None:
    print("\n| Data | Recipe | Accuracy | Balanced accuracy |\n|---|---|---|---|")
    # One member's calibration never changes its most probable class, so it is left out for speed.
    overrides = ["calibration.folds=0", "report.page=false"]
    for name in "montserrat", "pnw_quake_blast", "right_whale_upcalls":
        for recipe in "stum", "spm":
            metrics = tremora.evaluate(DATA / name / "catalog.csv", recipe, overrides=overrides).metrics
            scores = (f"{100 * metrics[key]:.1f}" for key in ("accuracy", "balanced_accuracy"))
            print(f"| {name} | `{recipe}` |", " | ".join(scores), "|", flush=True)


def few_weights() -> None:
    """Compare with the flattened SVM on a simulated weight of rank 2, and on scikit-learn's digits."""
    rng, y = np.random.default_rng(1), np.arange(2100) % 2
    mean = np.einsum("ir,jr,kr->ijk", *np.linalg.qr(rng.normal(size=(3, 10, 2)))[0]) * 2.5 / 2**0.5
    planted = np.multiply.outer(2 * y - 1, mean) + rng.normal(size=(len(y), *mean.shape))
    digits = load_digits()
    print("\n| Data | Classifier | Weights per class | Accuracy |\n|---|---|---|---|")
    for name, X, labels, n, rank, C in [
        ("Simulated, 10 × 10 × 10", planted, y, 100, 2, 0.003),
        ("Digits, 8 × 8", digits.images / 16, digits.target, 900, 3, 1.0),
    ]:
        flat = X.reshape(len(X), -1)
        svm = OneVsRestClassifier(SVC(kernel="linear", C=C)).fit(flat[:n], labels[:n])
        print(f"| {name} | Linear SVM | {flat.shape[1]} | {100 * svm.score(flat[n:], labels[n:]):.1f} |")
        spm = SupportTensorMachine("cp", rank, C).fit(X[:n], labels[:n])
        print(f"| | SPM, rank {rank} | {spm.n_weights_} | {100 * spm.score(X[n:], labels[n:]):.1f} |")


if __name__ == "__main__":
    logging.getLogger("tremora").setLevel(logging.ERROR)
    for part in sys.argv[1:] or ["comparison", "recipes", "few_weights"]:
        {"comparison": comparison, "recipes": recipes, "few_weights": few_weights}[part]()
