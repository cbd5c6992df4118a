"""Groups of events that must stay on one side of a split, and folds that keep them there."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tremora.errors import TremoraError, log

if TYPE_CHECKING:
    import pandas as pd

    from tremora.data.events import Record
    from tremora.io.catalogs.events import Event

Fold = tuple[np.ndarray, np.ndarray]
"""Indices of the training events and of the held-out events."""

_DAY_S = 86400
_FEWEST_GROUPS = 5
_TIME_BLOCKS = 20


def event_groups(records: Sequence[Record]) -> tuple[np.ndarray, str]:
    """Return a group number for each event, and in words what the groups are.

    The catalogue's `group` comes first, then the UTC day or, with no clock, the recording. Where that gives
    too few groups to make folds of, they are consecutive blocks of time.
    """
    if (table := getattr(records, "table", None)) is not None:
        return _groups_in(table)

    def natural(record: Record) -> str:
        if record.event.group is not None:
            return f"group {record.event.group}"
        if record.start is not None:
            return f"day {record.start // _DAY_S}"
        arrays = [part.member.name for part in record.event.parts[:1] if part.member]  # in a file of many
        return f"recording {record.event.paths[:1]}{''.join(arrays)}"

    names = [natural(record) for record in records]
    kinds = sorted({name.partition(" ")[0] for name in names})
    groups = np.unique(names, return_inverse=True)[1]
    if kinds == ["group"] or groups.max() + 1 >= min(_FEWEST_GROUPS, len(records)):
        return groups, " or ".join(kinds)
    order = sorted(
        range(len(records)),
        key=lambda i: (records[i].start or 0, names[i], records[i].event.start or 0),
    )
    blocks = np.empty(len(records), int)
    blocks[order] = np.arange(len(records)) * min(_TIME_BLOCKS, len(records)) // len(records)
    return blocks, "block of time"


def _groups_in(table: pd.DataFrame) -> tuple[np.ndarray, str]:
    """Do as `event_groups` does, for stored arrays whose `group` and `start` are given as columns."""
    named, days, n = table["group"].factorize()[0], table["start"].to_numpy(float) // _DAY_S, len(table)
    kind = np.select([named >= 0, ~np.isnan(days)], [0, 1], 2)
    number = np.choose(kind, [named, np.nan_to_num(days), np.arange(n)]).astype(np.int64)
    groups = np.unique(3 * number + kind, return_inverse=True)[1]
    if not kind.any() or groups.max() + 1 >= min(_FEWEST_GROUPS, n):
        return groups, " or ".join(sorted(("group", "day", "recording")[k] for k in np.unique(kind)))
    place = np.nan_to_num(table["start"].to_numpy(float)).argsort(kind="stable").argsort()
    return place * min(_TIME_BLOCKS, n) // n, "block of time"


def event_times(records: Sequence[Record]) -> np.ndarray:
    """Return each event's POSIX time, or NaN for a recording with no clock."""
    starts = (r.event.start if r.event.utc and r.event.start is not None else r.start for r in records)
    return np.array([np.nan if start is None else start for start in starts], float)


def grouped_folds(y: np.ndarray, groups: np.ndarray | None, n_folds: int, seed: int | None) -> list[Fold]:
    """Return up to `n_folds` folds that keep each group together and each class in proportion.

    There are fewer where the groups, or the events of the largest class, are fewer; none if only one.
    With no `seed` nothing is drawn, for estimators that have no random state.
    """
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold  # predicting needs none of it

    n_groups = len(y if groups is None else np.unique(groups))
    if seed is None:
        return _dealt(y, np.arange(len(y)) if groups is None or n_groups < 2 else groups, n_folds)
    n_folds = min(n_folds, n_groups, int(np.unique(y, return_counts=True)[1].max()))
    if n_folds < 2:
        return []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")  # training names such classes itself
        if n_groups == len(y):
            folds = StratifiedKFold(n_folds, shuffle=True, random_state=seed).split(y, y)
        else:
            folds = StratifiedGroupKFold(n_folds, shuffle=True, random_state=seed).split(y, y, groups)
        return [(train, test) for train, test in folds if len(train) and len(test)]


def _dealt(y: np.ndarray, groups: np.ndarray, n: int) -> list[Fold]:
    """Give the groups, largest first, to the fold that has least of their classes."""
    if n < 2:
        raise ValueError(f"folds must be at least 2, not {n}.")
    group, label = (np.unique(values, return_inverse=True)[1] for values in (groups, y))
    shares = np.zeros((group.max() + 1, label.max() + 1))
    np.add.at(shares, (group, label), 1 / np.bincount(label)[label])
    held, fold = np.zeros((n, shares.shape[1])), np.empty(len(shares), int)
    for k in np.argsort(-shares.sum(1), kind="stable"):
        fold[k] = np.argmin(held @ shares[k] + 1e-9 * held.sum(1))
        held[fold[k]] += shares[k]
    tests = [fold[group] == k for k in np.unique(fold)]
    return [(np.flatnonzero(~test), np.flatnonzero(test)) for test in tests if not test.all()]


def grouped_share(y: np.ndarray, groups: np.ndarray, share: float, rng: np.random.Generator) -> Fold:
    """Hold out groups in random order, each if it brings the classes nearer to their `share`."""
    group = np.unique(groups, return_inverse=True)[1]
    counts = np.zeros((group.max() + 1, y.max() + 1))
    np.add.at(counts, (group, y), 1)
    totals = counts.sum(0)
    missing = np.minimum(np.maximum(np.round(share * totals), 1), np.maximum(totals - 1, 0))
    order, chosen = rng.permutation(len(counts)), []
    for g in order:
        if np.square(missing - counts[g]).sum() < np.square(missing).sum():
            missing -= counts[g]
            chosen.append(g)
    held = np.isin(group, chosen or order[:1])
    return np.flatnonzero(~held), np.flatnonzero(held)


def validation_events(
    dev: np.ndarray, y: np.ndarray, groups: np.ndarray, share: float | None, seed: int
) -> np.ndarray:
    """Return which events validate: a `share` in whole groups or, with none, those marked `dev`."""
    if share is None:
        warn_of_shared_groups(set(groups[~dev]), set(groups[dev]))
        return dev
    if not 0 <= share < 1:
        raise TremoraError(f"The share of events for validation must lie between 0 and 1, not {share}.")
    if dev.any():
        log.warning("A share of events is set for validation, so rows marked dev are treated as any other.")
    held = np.zeros(len(y), bool)
    if share:
        if len(np.unique(groups)) < 2:
            raise TremoraError("All events are of one group, so none can validate. Give finer groups.")
        held[grouped_share(y, groups, share, np.random.default_rng(seed))[1]] = True
    return held


def warn_of_shared_groups(training: set[Any], validation: set[Any]) -> None:
    if shared := training & validation:
        log.warning(
            f"{len(shared)} of the {len(validation)} groups in validation are in training too, so validation "
            "flatters. Keep each group (or day) on one side, or hold out a share of the events instead."
        )


def trainable(events: Sequence[Event]) -> np.ndarray:
    """Return which events may train, and say if the catalogue keeps some for testing."""
    return outside_test([event.split for event in events])


def outside_test(splits: Sequence[str | None]) -> np.ndarray:
    test = np.array([split == "test" for split in splits], bool)
    if test.any():
        log.warning(
            "Rows marked test are kept out of training. `tremora evaluate` scores them with split=given."
        )
    return ~test


def by_turns(events: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    """Shuffle events so that any first part holds every class, in proportion."""
    events = np.random.default_rng(seed).permutation(events)
    place = np.empty(len(events))
    for k in np.unique(y[events]):
        ours = y[events] == k
        place[ours] = np.arange(ours.sum()) / ours.sum()
    return events[np.argsort(place, kind="stable")]


def repeated(events: np.ndarray, y: np.ndarray, each: int, most: int, seed: int) -> np.ndarray:
    """Return every event `each` times, in order. Past `most` in all, the classes give way in proportion."""
    return np.sort(np.resize(by_turns(events, y, seed), min(each * len(events), most)))


def capped(
    events: np.ndarray, y: np.ndarray, most: int | None, seed: int, times: np.ndarray | None = None
) -> np.ndarray:
    """Return at most `most` events of each class: the latest by `times`, or without them a random draw."""
    if most is None:
        return events
    events = np.random.default_rng(seed).permutation(events)
    if times is not None:
        events = events[np.argsort(-times[events], kind="stable")]
    return np.concatenate([events[y[events] == k][:most] for k in np.unique(y)])
