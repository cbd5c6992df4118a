"""The comparison of Peixoto et al. (2021) on Montserrat's steady stations, and where low rank pays.

The tensors are station × component × feature, of the events that all the chosen stations recorded on three
components. Every classifier gets the same folds, and the same C by a rule that looks at no label.
Name "comparison" or "few_weights" to run only that part.
"""

import logging
import os
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import balanced_accuracy_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import SVC

from tremora.api.invocation import Invocation
from tremora.api.training import open_training
from tremora.data.splits import event_groups, grouped_folds
from tremora.features.base import Rows
from tremora.learn.tensor.stm import SupportTensorMachine
from tremora.model.recipe import MAIN
from tremora.model.representation import Representation
from tremora.tasks.events.table import TableClassifier, rows_of

DATA = Path(os.environ["TREMORA_TEST_DATA"])
SEEDS = 3
NETWORKS = {"Two stations": ("MBGB", "MBGH"), "Five": ("MBBE", "MBGA", "MBGB", "MBGE", "MBGH")}
METHODS = {
    "Linear SVM": "classifier=linear_svm classifier.class_weight=balanced",
    "Logistic regression": "classifier=logistic classifier.class_weight=balanced",
    "Rank-1": "classifier.decomposition=rank1",
    "SPM, rank 3": "classifier.decomposition=cp classifier.rank=3",
    "SPM, rank searched": "classifier.decomposition=cp",
    "STuM, rank (2, 3, 5)": "classifier.rank=[2,3,5]",
    "STuM, rank searched by mode": "",
}


@cache
def described(stations: tuple[str, ...]) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Return the feature tensors, class numbers and days of the events that have every trace."""
    call = Invocation("stum", overrides=[f"features.stations=[{','.join(stations)}]"])
    inputs, recipe = open_training(call, DATA / "montserrat/catalog.csv")
    events = inputs.event_set
    rows = Representation.of(recipe.members[MAIN]).rows(events, torch.device("cpu"))
    whole = rows.event[~rows.values.flatten(1).isnan().any(1)].numpy()
    y = np.unique(np.array(events.labels), return_inverse=True)[1]
    return rows_of(rows, whole), y[whole], event_groups(events.records)[0][whole]


def measured(stations: tuple[str, ...], overrides: list[str]) -> str:
    """Return the balanced accuracy and, where the rank is searched, the commonest choice."""
    rows, y, days = described(stations)
    call = Invocation("stum", overrides=[f"classifier.C={3 / rows.values[0].numel():.6f}", *overrides])
    truth, named, ranks = [], [], Counter[str]()
    for seed in range(SEEDS):
        for train, test in grouped_folds(y, days, 5, seed):
            table = TableClassifier(call.recipe.members[MAIN], y.max() + 1, call.run())
            machine = table.fit(rows, y, days, train, quiet=True).classifier
            truth += y[test].tolist()
            named += np.nanargmax(table.scores(rows_of(rows, test)), 1).tolist()
            if getattr(machine, "rank", None) == "auto" and machine.decomposition != "rank1":
                ranks[", ".join(map(str, machine.rank_))] += 1
    rank = f" ({ranks.most_common(1)[0][0]})" if ranks else ""
    return f"{100 * balanced_accuracy_score(truth, named):.1f}{rank}"


def comparison() -> None:
    columns = [(name, reduce) for name in NETWORKS for reduce in ("none", "mpca")]
    for name, stations in NETWORKS.items():
        print(f"{name}: {len(described(stations)[1])} events")
    print("\n| Classifier |", " | ".join(f"{name}, {reduce}" for name, reduce in columns), "|")
    print("|---" * (len(columns) + 1) + "|")
    for method, words in METHODS.items():
        cells = [measured(NETWORKS[name], [f"reduce={reduce}", *words.split()]) for name, reduce in columns]
        print(f"| {method} |", " | ".join(cells), "|", flush=True)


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
    for part in sys.argv[1:] or ["comparison", "few_weights"]:
        {"comparison": comparison, "few_weights": few_weights}[part]()
