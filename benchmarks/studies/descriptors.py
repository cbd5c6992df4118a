"""The five descriptor recipes on real data, and their papers' ablations on Montserrat.

Name the tables to print (recipes, shape, ranking, emd, cotopaxi), or none for all. Each figure is from five
folds that keep groups together, with seed 0. Calibration is off: it changes no predicted class.
"""

import os
import sys
from pathlib import Path

import pandas as pd

import tremora
from tremora.learn.selection import ForestRanking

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
        *(f"emd_svm {ONE_CHANNEL} features.method={method}" for method in ("eemd", "ceemd")),
        *(f"emd_svm features.domains=[{domain}]" for domain in ("time", "spectrum", "cepstrum")),
        "emd_svm classifier=lda",
        "emd_svm classifier=mlp",
        "emd_svm classifier=forest",
        "emd_svm -i",
    ],
    "cotopaxi": [
        "psd_tree",
        "psd_tree classifier.ccp_alpha=0",
        "psd_tree features=wavelet",
        "wavelet_svm",
        "wavelet_svm reduce=none",
        "wavelet_svm reduce.kernel=rbf classifier.kernel=rbf",
        "wavelet_svm features=psd",
        *(
            f"wavelet_svm reduce=none features.domains=[{domain}]"
            for domain in ("time", "spectrum", "wavelet")
        ),
        f"wavelet_svm {ONE_CHANNEL}",
    ],
}


def accuracy(catalog: Path, line: str) -> str:
    recipe, *words = line.split()
    overrides = [*(word for word in words if word != "-i"), "calibration.folds=0", "report.page=false"]
    inventory = catalog.with_name("stations.xml") if "-i" in words else None
    metrics = tremora.evaluate(catalog, recipe, overrides=overrides, inventory=inventory).metrics
    return f"{100 * metrics['accuracy']:.1f}"


def recipes() -> None:
    print("\n| Recipe | Montserrat | Right whale |\n|---|---|---|")
    for recipe in "shape_forest", "shape_svm", "emd_svm", "psd_tree", "wavelet_svm":
        scores = (
            accuracy(catalog, recipe) for catalog in (MONTSERRAT, DATA / "right_whale_upcalls/catalog.csv")
        )
        print(f"| `{recipe}` |", " | ".join(scores), "|", flush=True)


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
        print(f"| `{recipe}` | {overrides and f'`{overrides}`'} | {accuracy(MONTSERRAT, line)} |", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["recipes", "ranking", *ABLATIONS]:
        ablations(name) if name in ABLATIONS else {"recipes": recipes, "ranking": ranking}[name]()
