from pathlib import Path

import numpy as np
import pytest

from tremora.data.events import Record
from tremora.data.splits import event_groups, grouped_folds
from tremora.io.catalogs.catalog import Event


def record(start=None, **event):
    return Record(Event(id="x", **event), 0, "", "", start, 1.0, ("A",), 1, "counts", ())


@pytest.mark.parametrize(
    ("records", "kind", "expected"),
    [
        ([record(86400.0 * i, group=str(i // 10)) for i in range(30)], "group", np.arange(30) // 10),
        ([record(43200.0 * i) for i in range(30)], "day", np.arange(30) // 2),
        ([record(paths=(Path(f"{i // 3}.wav"),)) for i in range(30)], "recording", np.arange(30) // 3),
        ([record(60.0 * i) for i in range(40)], "block of time", np.arange(40) // 2),
    ],
)
def test_groups_are_the_column_then_the_day_or_recording_then_blocks_of_time(records, kind, expected):
    groups, said = event_groups(records)
    assert said == kind
    assert np.array_equal(groups[:, None] == groups, expected[:, None] == expected)


@pytest.mark.parametrize("seed", range(5))
def test_folds_hold_each_event_out_once_and_never_split_a_group(seed):
    rng = np.random.default_rng(seed)
    y, groups = rng.integers(4, size=200), rng.integers(40, size=200)
    folds = grouped_folds(y, groups, 5, seed)
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(200))
    for train, test in folds:
        assert not set(groups[train]) & set(groups[test])
        assert set(y[test]) == {0, 1, 2, 3}


def test_one_group_gives_no_folds():
    assert grouped_folds(np.array([0, 1, 0, 1]), np.zeros(4), 5, 0) == []
