"""The ablations of the three descriptor papers, on Montserrat.

Name the tables to print (shape, ranking, emd, cotopaxi), or none for all. Each figure is the accuracy of the
classifier's own choice, with no calibration, in five folds that keep days together, with seed 0.
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import tremora
from tremora.api.invocation import Invocation
from tremora.api.training import open_training
from tremora.data.splits import capped, event_groups, grouped_folds
from tremora.learn.classic.selection import ForestRanking
from tremora.model.representation import Representation
from tremora.tasks.events.table import TableClassifier, rows_of

DATA = Path(os.environ["TREMORA_TEST_DATA"])
MONTSERRAT = DATA / "montserrat/catalog.csv"
ONE_CHANNEL = "preprocess.components=Z preprocess.max_stations=1"

ABLATIONS = {
    "shape": [
        "shape_svm",
        *(f"shape_svm features.domains=[{domain}]" for domain in ("time", "spectrum", "cepstrum")),
        "shape_svm features.descriptors=fish",
        "shape_svm features=mfcc",
        f"shape_svm {ONE_CHANNEL}",
        f"shape_forest {ONE_CHANNEL}",
        "shape_svm max_per_class=20",
    ],
    "emd": [
        "emd_svm",
        "emd_svm features.method=none",
        f"emd_svm {ONE_CHANNEL}",
        *(
            f"emd_svm {ONE_CHANNEL} features.method={method} features.trials=10"
            for method in ("eemd", "ceemd")
        ),
        *(f"emd_svm features.domains=[{domain}]" for domain in ("time", "spectrum", "cepstrum")),
        *(f"emd_svm fusion=features classifier={name}" for name in ("lara_svm", "lda", "mlp", "forest")),
        "emd_svm -i",
    ],
    "cotopaxi": [
        "psd_tree",
        "psd_tree classifier.ccp_alpha=0",
        "psd_tree features=wavelet",
        "wavelet_svm",
        "wavelet_svm reduce=none",
        "wavelet_svm reduce.n_features=15",
        "wavelet_svm reduce.n_features=15 classifier.kernel=linear",
        "wavelet_svm features=psd",
        *(
            f"wavelet_svm reduce=none features.domains=[{domain}]"
            for domain in ("time", "spectrum", "wavelet")
        ),
        f"wavelet_svm {ONE_CHANNEL}",
    ],
}


def ablated(line: str) -> str:
    """Cross-validate a recipe. A domain's columns are cut out of the whole set's cached rows."""
    recipe, *words = line.split()
    inventory = MONTSERRAT.with_name("stations.xml") if "-i" in words else None
    call = Invocation(recipe, overrides=[word for word in words if word != "-i"], inventory=inventory)
    inputs, adapted = open_training(call, MONTSERRAT)
    events, (member,) = inputs.event_set, adapted.members.values()
    part = whole = Representation.of(member)
    if "features.domains" in line:
        whole = part.with_features(replace(part.features, domains=type(part.features).domains))
    rows = whole.rows(events, torch.device("cpu"), pooled=member.fusion == "features")
    rows = replace(rows, values=rows.values.flatten(1)[:, np.isin(whole.names(), part.names())])
    classes, y = np.unique(np.array(events.labels), return_inverse=True)
    groups, right = event_groups(events.records)[0], 0
    for train, test in grouped_folds(y, groups, 5, seed=0):
        among = capped(train, y, member.max_per_class, seed=0)
        table = TableClassifier(member, len(classes), call.run()).fit(rows, y, groups, among, quiet=True)
        scores = np.nan_to_num(table.scores(rows_of(rows, test)), nan=-np.inf)
        right += np.sum((scores.argmax(1) == y[test]) & np.isfinite(scores).any(1))
    return f"{100 * right / len(y):.1f}" + (f" ({len(y)} events)" if len(y) < len(inputs.events) else "")


def ranking() -> None:
    """The accuracy of the best n shape descriptors, on each event's pooled row."""
    table = pd.read_csv(MONTSERRAT)
    X = tremora.embed(MONTSERRAT, overrides=["recipe=shape_svm"]).drop(columns=["id", "label"])
    curve = ForestRanking(folds=5, random_state=0).accuracy_curve(
        X, table.label, [1, 3, 6, 13, 34, 102], groups=table.group
    )
    print("\n| Best n |", " | ".join(map(str, curve)), "|\n" + "|---" * (len(curve) + 1) + "|")
    print("| Accuracy |", " | ".join(f"{100 * share:.1f}" for share in curve.values()), "|", flush=True)


def ablations(name: str) -> None:
    print("\n| Recipe | Overrides | Accuracy |\n|---|---|---|")
    for line in ABLATIONS[name]:
        recipe, _, overrides = line.partition(" ")
        print(f"| `{recipe}` | {overrides and f'`{overrides}`'} | {ablated(line)} |", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["ranking", *ABLATIONS]:
        ranking() if name == "ranking" else ablations(name)
