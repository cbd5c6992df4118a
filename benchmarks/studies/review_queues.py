"""What the review queues save, with an analyst's labels replayed through them.

Informative: a review of four fifths of the days starts with no labels. Classifiers trained on the events
labelled so far are scored on the other days, which the review never saw. Doubtful: Montserrat's routine
labels are reviewed, and each is corrected to the label that its analyst later gave.
"""

import os
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import StratifiedGroupKFold
from sklearn.preprocessing import normalize
from sklearn.svm import SVC

from tremora.api.exploring import EmbeddedEvents
from tremora.explore.labels import Labels
from tremora.explore.review import Queue, Review
from tremora.explore.space import principal_points
from tremora.io.catalogs.catalog import CatalogSettings, Event
from tremora.learn.scaling import Scaler

DATA = Path(os.environ["TREMORA_TEST_DATA"])
SEEDS = range(100, 110)
COUNTS = (40, 80, 120, 200)
JUDGES = {"ridge": RidgeClassifier(0.5), "linear SVM": SVC(kernel="linear")}


def replay(
    events: Sequence[Event], points: np.ndarray, truth: np.ndarray, queue: Queue, most: int
) -> list[int]:
    """Return the events in the order that the queue shows them."""
    with tempfile.TemporaryDirectory() as folder:
        labels = Labels(events, Path(folder, "decisions.jsonl"), CatalogSettings())
        review = Review(labels, range(len(events)), points)
        shown: list[int] = []
        while len(shown) < most and (event := review.next_event(queue)) is not None:
            labels.assign(event, str(truth[event]))
            review.refresh()
            shown.append(event)
    return shown


def informative(survey: EmbeddedEvents) -> None:
    events = [replace(record.event, label=None) for record in survey.events.records]
    y, groups = np.array(survey.events.labels), [event.group or event.id for event in events]
    right: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros((len(SEEDS), len(COUNTS))))
    for s, seed in enumerate(SEEDS):
        for pool, test in StratifiedGroupKFold(5, shuffle=True, random_state=seed).split(y, y, groups):
            points = principal_points(survey.features[pool], survey.member.scale)
            orders = {
                "queue": pool[replay([events[i] for i in pool], points, y[pool], "informative", max(COUNTS))],
                "random": np.random.default_rng(seed).permutation(pool),
            }
            X = Scaler(survey.member.scale).fit(survey.features[pool]).transform(survey.features)
            X = normalize(X.clip(-8, 8))
            X = X @ np.linalg.qr(X[pool].T).Q  # fewer columns, and the same products with training events
            for judge, classifier in JUDGES.items():
                for how, order in orders.items():
                    for c, count in enumerate(COUNTS):
                        classifier.fit(X[order[:count]], y[order[:count]])
                        right[judge, how][s, c] += (classifier.predict(X[test]) == y[test]).sum()
    print("| Classifier | Order |", " | ".join(f"{count} labels" for count in COUNTS), "|")
    print("|---" * (2 + len(COUNTS)) + "|")
    for (judge, how), counts in right.items():
        accuracy = 100 * counts / len(y)
        cells = (f"{a.mean():.1f} ± {a.std(ddof=1) / len(a) ** 0.5:.1f}" for a in accuracy.T)
        print(f"| {judge} | {how} |", " | ".join(cells), "|", flush=True)


def doubtful(survey: EmbeddedEvents) -> None:
    events = [replace(r.event, label=r.event.extra["routine_label"]) for r in survey.events.records]
    truth = np.array(survey.events.labels)
    wrong = truth != [event.label for event in events]
    shown = replay(
        events, principal_points(survey.features, survey.member.scale), truth, "doubtful", len(truth)
    )
    print(f"\n{wrong.sum()} of {len(wrong)} routine labels were later changed.\n")
    print("| Events shown | Changed labels among them | In a random order |\n|---|---|---|")
    for count in sorted({min(count, len(shown)) for count in (20, 40, len(shown))}):
        print(f"| {count} | {wrong[shown[:count]].sum()} | {count * wrong.mean():.0f} |")


if __name__ == "__main__":
    montserrat = EmbeddedEvents.open(DATA / "montserrat/catalog.csv", None)
    informative(montserrat)
    doubtful(montserrat)
