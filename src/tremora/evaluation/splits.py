"""The ways of dividing labelled events into those that train a model and those that score it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tremora.data.events import EventSet, Record
from tremora.data.splits import Fold, event_groups, event_times, grouped_folds, grouped_share
from tremora.errors import TremoraError, log, suggest
from tremora.evaluation.settings import SplitSettings
from tremora.evaluation.stations import keeping_stations

DAY_S = 86400


@dataclass(frozen=True, eq=False)
class Labelled:
    """The readable events of a catalogue, with what splits and figures need of each.

    Attributes:
        y: the class number, or -1 for an unlabelled event.
        groups, grouping: the group number, and in words what the groups are.
        times: the POSIX time, or NaN for a recording with no clock.
        fewest: the classes that a fold needs to train.
    """

    events: EventSet
    classes: list[str]
    y: np.ndarray
    groups: np.ndarray
    grouping: str
    times: np.ndarray
    fewest: int = 2

    @classmethod
    def of(cls, events: EventSet, more_classes: Sequence[str] = ()) -> Labelled:
        classes = sorted({*more_classes, *(label for label in events.labels if label is not None)})
        number: dict[str | None, int] = {name: k for k, name in enumerate(classes)}
        y = np.array([number.get(label, -1) for label in events.labels])
        return cls(events, classes, y, *event_groups(events.records), event_times(events.records))


@dataclass(frozen=True, eq=False)
class Partition:
    """One model's training events, and the events that it is scored on.

    Attributes:
        unseen: stations that training goes without, and that scoring has alone.
    """

    repeat: int
    fold: int
    train: np.ndarray
    test: np.ndarray
    unseen: frozenset[str] = frozenset()

    def training_events(self, events: EventSet) -> EventSet:
        events = events.subset(self.train)
        if not self.unseen:
            return events
        return keeping_stations(events, (set(r.stations) - self.unseen for r in events.records))

    def test_events(self, events: EventSet) -> EventSet:
        events = events.subset(self.test)
        return keeping_stations(events, [self.unseen] * len(events)) if self.unseen else events


def plan_partitions(data: Labelled, split: SplitSettings, seed: int) -> list[Partition]:
    """Return the partitions of every repeat, or say why the events cannot be split that way."""
    known = np.flatnonzero(data.y >= 0)
    records = data.events.subset(known).records
    groups = data.groups if split.grouped else np.arange(len(data.y))
    partitions = []
    for repeat in range(split.repeats):
        rng = np.random.default_rng(seed + repeat)
        match split.kind:
            case "kfold" | "stations":
                folds = _kfold(data.y[known], groups[known], split.folds, repeat_seed(seed, repeat))
            case "random":
                folds = [grouped_share(data.y[known], groups[known], split.test_share, rng)]
            case "leave_one_out":
                folds = [_sides(groups[known] == group) for group in np.unique(groups[known])]
            case "given":
                folds = [given_fold(records)]
            case "forward":
                folds = list(_forward(records, data.times[known], groups[known], split))
        some = [Partition(repeat, k, known[train], known[test]) for k, (train, test) in enumerate(folds)]
        some = [_with_unlabelled(partition, data, groups, split) for partition in some]
        partitions += (
            _with_unseen(some, data.events.records, split, rng) if split.kind == "stations" else some
        )
    for partition in partitions:
        _check(partition, data, split)
    return partitions


def repeat_seed(seed: int, repeat: int) -> int:
    return (seed + repeat) % (1 << 32)


def given_fold(records: Sequence[Record]) -> Fold:
    """Follow the `split` column: score the test rows and train on train and dev, or else score dev."""
    parts = np.array([record.event.split or "" for record in records])
    scored = next((name for name in ("test", "dev") if name in parts), None)
    if scored is None:
        raise TremoraError(
            'split=given needs a `split` column with "train" and "test" rows, and no row says "test". '
            "Add the column, or use the default split."
        )
    return np.flatnonzero(np.isin(parts, ["train", "dev"]) & (parts != scored)), np.flatnonzero(
        parts == scored
    )


def describe_split(split: SplitSettings, partitions: Sequence[Partition], grouping: str) -> str:
    """Return the split in words."""
    n = len({partition.fold for partition in partitions})
    together = f"each {grouping} kept on one side" if split.grouped else "groups not kept together"
    retraining = "retrained before each" if split.retrain else "never retrained"
    words = {
        "kfold": f"{n}-fold cross-validation, {together}",
        "random": f"a random {split.test_share:.0%} held out, {together}",
        "leave_one_out": f"leave one {grouping if split.grouped else 'event'} out",
        "given": "the catalogue's own split",
        "stations": f"{n}-fold cross-validation at stations that training never saw, {together}",
        "forward": f"forward in time over {n} period{'s' * (n > 1)}, {retraining}",
    }[split.kind]
    return f"{words}, {split.repeats} repeats" if split.repeats > 1 else words


def _sides(held_out: np.ndarray) -> Fold:
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)


def _kfold(y: np.ndarray, groups: np.ndarray, n_folds: int, seed: int) -> list[Fold]:
    folds = grouped_folds(y, groups, n_folds, seed)
    if len(folds) < 2:
        raise TremoraError(
            f"{len(y)} events in {len(np.unique(groups))} group(s) are too few to cross-validate. "
            "Add events, or set split.grouped=false if they are all of one group."
        )
    if len(folds) < n_folds:
        log.warning(f"There are too few events or groups for {n_folds} folds, so there are {len(folds)}.")
    return folds


def _forward(
    records: Sequence[Record], times: np.ndarray, groups: np.ndarray, split: SplitSettings
) -> Iterator[Fold]:
    if np.isnan(times).any():
        raise TremoraError(
            f"{records[np.isnan(times).argmax()].event.origin}: split=forward needs each event's time, and "
            "this recording has no clock. Give `start` as a UTC time, or choose another split."
        )
    ordered, days = np.sort(times), times // DAY_S

    def cut(share: float) -> float:
        """The midnight nearest to that share of the events or, if they span few days, the event itself."""
        target = min(int(share * len(times)), len(times) - 1)
        midnights = np.unique(days)[1:] * DAY_S
        if len(midnights) <= split.folds:
            return ordered[target]
        return midnights[np.abs(np.searchsorted(ordered, midnights) - target).argmin()]

    first = cut(split.train_share)
    if split.period_days is None:
        starts = [cut(share) for share in np.linspace(split.train_share, 1, split.folds, endpoint=False)]
        period = np.searchsorted(starts, times, side="right") - 1
    else:
        period = (times - first) // (split.period_days * DAY_S)
    for p in np.unique(period[period >= 0]):
        earlier, scored = (period < p, period == p) if split.retrain else (period < 0, period >= 0)
        yield np.flatnonzero(earlier & ~np.isin(groups, groups[scored])), np.flatnonzero(period == p)


def _with_unlabelled(
    partition: Partition, data: Labelled, groups: np.ndarray, split: SplitSettings
) -> Partition:
    """Add, for self-training, the unlabelled events that can tell nothing of those held out."""
    allowed = (data.y < 0) & ~np.isin(groups, groups[partition.test])
    if split.kind == "forward":
        allowed &= data.times <= data.times[partition.train].max(initial=-np.inf)
    if split.kind == "given":
        allowed &= np.array([record.event.split != "test" for record in data.events.records])
    return replace(partition, train=np.union1d(partition.train, np.flatnonzero(allowed)))


def _with_unseen(
    partitions: list[Partition], records: Sequence[Record], split: SplitSettings, rng: np.random.Generator
) -> list[Partition]:
    """Hold out stations as well as events: the same event at another station would be no test."""
    seen = Counter(name for record in records for name in record.stations)
    if len(seen) < 2:
        raise TremoraError("split=stations needs two stations or more, and these events have one.")
    sets = [frozenset(name for wanted in split.stations for name in _matching(wanted, seen))]
    if not split.stations:  # dealt in order of use, so that each set has its share of the recordings
        names = sorted(rng.permutation(sorted(seen)).tolist(), key=lambda name: -seen[name])
        n = min(split.station_sets, len(names), len(partitions))
        sets = [frozenset(names[k::n]) for k in range(n)]
    narrowed = []
    for partition in partitions:
        unseen = sets[partition.fold % len(sets)]
        train = np.array([i for i in partition.train if not unseen.issuperset(records[i].stations)], int)
        test = np.array([i for i in partition.test if not unseen.isdisjoint(records[i].stations)], int)
        if len(test):
            narrowed.append(replace(partition, train=train, test=test, unseen=unseen))
    return narrowed


def _matching(wanted: str, stations: Counter[str]) -> list[str]:
    if found := [name for name in stations if wanted == name or wanted in name.split(".")[1:2]]:
        return found
    raise TremoraError(f'split.stations: no event has the station "{wanted}". {suggest(wanted, stations)}')


def _check(partition: Partition, data: Labelled, split: SplitSettings) -> None:
    shown = [data.classes[k] for k in np.unique(data.y[partition.train]) if 0 <= k < len(data.classes)]
    if len(shown) >= data.fewest:
        return
    fix = {
        "given": 'Mark events of two classes or more as "train" in the `split` column.',
        "forward": "Raise split.train_share, or set split.grouped=false if groups last through time.",
        "stations": "Hold out fewer stations, with split.stations or split.station_sets.",
    }.get(
        split.kind, f"Each class needs events of more than one {data.grouping}; or set split.grouped=false."
    )
    found = f'only the class "{shown[0]}"' if shown else "no events"
    raise TremoraError(f"Fold {partition.fold} of split={split.kind} would train on {found}. {fix}")
