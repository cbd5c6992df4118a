"""What could make the figures look better than they are, and which labels to look at again."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from tremora.data.splits import grouped_folds
from tremora.errors import counted
from tremora.evaluation import statistics as st
from tremora.evaluation.duplicates import Pair
from tremora.evaluation.held_out import HeldOut
from tremora.evaluation.metrics import Figures
from tremora.evaluation.splits import DAY_S, Labelled, Partition

_SHORTCUT_EVENTS = 5000
_SHORTCUT_STATIONS = 200
_SHORTCUT_GAIN = 0.15
"""A shortcut is named when it gets this share of the way from chance to a perfect score."""

SHORTCUTS = {
    "duration": ("The record's duration alone", "If they were cut by class, a scan will score lower"),
    "date": ("The date alone", "The model may be telling periods apart: check it with split=forward"),
    "stations": ("The list of stations alone", "The model may be telling sites apart: try split=stations"),
    "band": (
        "The frequency band alone",
        "With preprocess.event_band a model can learn the band and not the sound, and the scores of boxes "
        "flatter it. Check it on a scan with --reference, or use recipe=frames",
    ),
}
"""For each, its name in a sentence, and what to do."""


def find_leaks(data: Labelled, partitions: Sequence[Partition], duplicates: Sequence[Pair]) -> Figures:
    """Return the groups, days and duplicates that lie on both sides of any partition."""
    days = data.times // DAY_S
    first, second = np.array([pair[:2] for pair in duplicates], int).reshape(-1, 2).T
    across = np.zeros(len(duplicates), bool)
    events = [record.event for record in data.events.records]
    # Events with a clock and no group are told of by their days, and not by groups that Tremora made up.
    grouped = np.isnan(days) | np.array([event.group is not None for event in events])
    shared_groups, shared_days = set(), set()
    for partition in partitions:
        sides = (data.groups[side[grouped[side]]] for side in (partition.train, partition.test))
        shared_groups |= set(np.intersect1d(*sides))
        shared_days |= set(np.intersect1d(days[partition.train], days[partition.test]))
        side = np.zeros(len(data.y))
        side[partition.train], side[partition.test] = 1, -1
        across |= side[first] * side[second] < 0
    return {
        "groups_across_folds": len(shared_groups),
        "days_across_folds": np.array(sorted(shared_days)).astype("datetime64[D]").astype(str),
        "duplicates": [
            {
                "ids": [events[i].id, events[j].id],
                "paths": [events[i].path_text, events[j].path_text],
                "labels": [events[i].label, events[j].label],
                "correlation": correlation,
                "across_folds": crossed,
            }
            for (i, j, correlation), crossed in zip(duplicates, across, strict=True)
        ],
    }


def find_shortcuts(
    data: Labelled, grouped: bool, resamples: int, asked: Collection[str] = SHORTCUTS
) -> Figures:
    """Cross-validate a small tree on each property of the records that ought not to tell the class."""
    known = np.flatnonzero(data.y >= 0)
    known = np.sort(np.random.default_rng(0).permutation(known)[:_SHORTCUT_EVENTS])
    records, y = data.events.subset(known).records, data.y[known]
    groups = data.groups[known] if grouped else known
    folds, k, chance = grouped_folds(y, groups, 5, 0), len(data.classes), 1 / len(np.unique(y))
    stations = Counter(name for record in records for name in record.stations).most_common(_SHORTCUT_STATIONS)
    properties = {
        "duration": np.array([[record.duration_s] for record in records]),
        # Ranks, since the tree's float32 would not tell the minutes of a POSIX time apart.
        "date": np.where(np.isnan(t := data.times[known]), -1, np.unique(t, return_inverse=True)[1])[:, None],
        "stations": np.array([[name in record.stations for name, _ in stations] for record in records]),
        "band": np.array([record.event.band or (0, 0) for record in records]).clip(0, 1e9),
    }
    found = {}
    for name, X in properties.items():
        if name not in asked or not folds or chance == 1 or (X[0] == X).all():
            continue
        tree = DecisionTreeClassifier(
            max_leaf_nodes=4 * k, min_samples_leaf=3, class_weight="balanced", random_state=0
        )
        predicted = np.zeros_like(y)
        for train, test in folds:
            predicted[test] = tree.fit(X[train], y[train]).predict(X[test])
        score = st.overall_scores(st.confusion_matrix(y, predicted, k))["balanced_accuracy"]
        draws = st.resampled_counts(y * k + predicted, k * k, groups, resamples).reshape(-1, k, k)
        spread = st.interval(st.overall_scores(draws)["balanced_accuracy"]) or [0, 1]
        found[name] = {
            "balanced_accuracy": score,
            "interval": spread,
            "chance": chance,
            "predicts": spread[0] > chance and score - chance >= _SHORTCUT_GAIN * (1 - chance),
        }
    return found


def doubtful_events(held: HeldOut, most: int) -> dict[int, Figures]:
    """Return, by event number, those whose label the held-out scores favour least against another class."""
    events, probabilities = held.by_event()
    of_label = probabilities[np.arange(len(events)), held.data.y[events]]
    margin = probabilities.max(1) - of_label
    listed = {}
    for i in np.argsort(-margin, kind="stable")[: min(most, int((margin > 0).sum()))]:
        event = held.data.events.records[events[i]].event
        listed[int(events[i])] = {
            "id": event.id,
            "path": event.path_text,
            "label": event.label,
            "predicted": held.data.classes[probabilities[i].argmax()],
            "p_label": of_label[i],
            "p_predicted": probabilities[i].max(),
        }
    return listed


def leak_warnings(leaks: Figures, shortcuts: Figures) -> Iterator[tuple[str, str]]:
    """Yield the kind and the text of each warning that the checks call for."""
    if crossing := [pair for pair in leaks["duplicates"] if pair["across_folds"]]:
        yield (
            "duplicates",
            f"{counted(len(crossing), 'pair')} of near-duplicate events, such as ids "
            f"{' and '.join(crossing[0]['ids'])}, had one in training and the other held out, which flatters "
            "the figures. Remove the copies, or give each pair one `group`.",
        )
    elif pairs := leaks["duplicates"]:
        yield (
            "repeated",
            f"The catalogue has {counted(len(pairs), 'pair')} of near-duplicate events, such as ids "
            f"{' and '.join(pairs[0]['ids'])}. None spans folds, but each counts twice.",
        )
    if len(days := leaks["days_across_folds"]):
        yield (
            "days",
            f"On {counted(len(days), 'day')}, such as {days[0]}, some events were in training and others "
            "held out. A day's events share their noise and often their source, so new days may score lower.",
        )
    if n := leaks["groups_across_folds"]:
        yield (
            "groups",
            f"Training and held-out events shared {counted(n, 'group')}, so the figures may flatter. "
            "The default split keeps each group on one side.",
        )
    yield from shortcut_warnings(shortcuts)


def shortcut_warnings(shortcuts: Figures) -> Iterator[tuple[str, str]]:
    for name, found in shortcuts.items():
        if found["predicts"]:
            subject, advice = SHORTCUTS[name]
            yield (
                name,
                f"{subject} predicts the class, with a balanced accuracy of {found['balanced_accuracy']:.0%} "
                f"where chance is {found['chance']:.0%}. {advice}.",
            )


def coverage_warnings(
    held: HeldOut, partitions: Sequence[Partition], unreadable: int
) -> Iterator[tuple[str, str]]:
    """Yield the warnings about events and classes that the figures do not do justice to."""
    data = held.data
    unusable = len(np.setdiff1d(np.concatenate([partition.test for partition in partitions]), held.event))
    for kind, n, why in [
        ("unreadable", unreadable, "could not be read"),
        ("unscored", unusable, "had no trace that the model can use"),
    ]:
        if n:
            yield kind, f"The figures leave out {counted(n, 'event')} that {why}. predictions.csv lists them."
    lacking = {
        k
        for partition in partitions
        if len(partition.train)
        for k in np.setdiff1d(data.y[partition.test], data.y[partition.train])
    }
    if lacking:
        yield (
            "unseen_classes",
            f"Some folds were scored on a class that their training lacked, which counts as errors: "
            f"{', '.join(data.classes[k] for k in sorted(lacking))}.",
        )
    if (n_groups := len(np.unique(held.groups))) < 10:
        yield "few_groups", f"The intervals rest on only {counted(n_groups, 'group')}, and may be too narrow."


def model_warnings(
    data: Labelled, classes: Sequence[str], counts: Sequence[int]
) -> Iterator[tuple[str, str]]:
    """Yield the warnings for a trained model, which had `counts` training events of its `classes`."""
    if strangers := [name for name in data.classes if name not in classes]:
        yield (
            "unseen_classes",
            f"The model was not trained on {', '.join(strangers)}, so those events count as errors. "
            "Match the names with catalog.rename, or leave them out with catalog.drop.",
        )
    if Counter(data.events.labels) == dict(zip(classes, counts, strict=True)):
        yield (
            "training_events",
            "The model was trained on just as many events of each class. If they are these events, the "
            "figures say nothing of new ones: leave out --model to cross-validate.",
        )
