import numpy as np
import pytest
import torch

from tremora.errors import TremoraError
from tremora.evaluation.checks import find_leaks
from tremora.evaluation.settings import SplitSettings
from tremora.evaluation.splits import plan_partitions
from tremora.evaluation.stations import halving_stations


def plan(data, seed=0, **settings):
    return plan_partitions(data, SplitSettings(**settings), seed)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["kfold", "random", "leave_one_out", "stations", "forward"])
@pytest.mark.parametrize("by_column", [False, True])
def test_no_group_is_on_both_sides_not_even_through_unlabelled_events(listed, kind, seed, by_column):
    def start(i):
        return (18000 + i / 4) * 86400

    def group(i):
        return str(i // 7) if by_column else str(start(i) // 86400)

    columns = {"group": group} if by_column else {}
    data = listed(seed, label=lambda i: ["a", "b", "c", None, "a"][i % 5], start=start, **columns)
    partitions = plan(data, seed, kind=kind, repeats=2)
    for partition in partitions:
        assert not {group(i) for i in partition.train} & {group(i) for i in partition.test}
        assert (data.y[partition.test] >= 0).all() and (data.y[partition.train] < 0).any()
    assert find_leaks(data, partitions, [])["groups_across_folds"] == 0


def test_each_repeat_of_kfold_scores_every_event_once_on_folds_of_its_own(listed):
    partitions = plan(listed(), repeats=2)
    for repeat in (partitions[:5], partitions[5:]):
        assert sorted(np.concatenate([partition.test for partition in repeat])) == list(range(120))
    assert {tuple(t.test) for t in partitions[:5]} != {tuple(t.test) for t in partitions[5:]}
    assert [list(t.test) for t in partitions[5:]] == [list(t.test) for t in plan(listed(), seed=1)]


def test_a_random_split_holds_out_each_classs_share_and_its_shared_days_are_found(listed):
    data = listed()
    partitions = plan(data, kind="random", grouped=False, test_share=0.25)
    np.testing.assert_array_equal(np.bincount(data.y[partitions[0].test]), np.round(np.bincount(data.y) / 4))
    days = [{data.times[i] // 86400 for i in side} for side in (partitions[0].train, partitions[0].test)]
    assert len(find_leaks(data, partitions, [])["days_across_folds"]) == len(days[0] & days[1]) > 0


def test_leave_one_out_leaves_one_out(listed):
    partitions = plan(listed(), kind="leave_one_out", grouped=False)
    assert [(len(t.train), *t.test) for t in partitions] == [(119, i) for i in range(120)]


@pytest.mark.parametrize(
    ("parts", "train", "test"),
    [(["train", "dev", "test", "spare"], {0, 1}, {2}), (["train", "dev", None, "train"], {0, 3}, {1})],
)
def test_a_given_split_follows_the_column(listed, parts, train, test):
    (partition,) = plan(listed(split=lambda i: parts[i % 4]), kind="given")
    assert (set(partition.train % 4), set(partition.test % 4)) == (train, test)


@pytest.mark.parametrize("period_days", [None, 4])
def test_forward_trains_only_on_the_past_and_retraining_adds_each_period(listed, period_days):
    data = listed()
    fixed, retrained = (plan(data, kind="forward", retrain=r, period_days=period_days) for r in (False, True))
    assert len(fixed) == 5 and 40 <= len(fixed[0].train) <= 56
    past = list(fixed[0].train)
    for once, again in zip(fixed, retrained, strict=True):
        assert list(once.test) == list(again.test) and list(once.train) == list(fixed[0].train)
        assert list(again.train) == sorted(past)
        assert data.times[past].max() < data.times[again.test].min()
        assert np.ptp(data.times[once.test]) < (period_days or 30) * 86400
        past += list(again.test)
    assert len(past) == 120


@pytest.mark.parametrize("stations", [(), ("B", "E")])
def test_unseen_stations_never_train(listed, stations):
    data, scored = listed(), set()
    for partition in plan(data, kind="stations", stations=stations):
        taught, tested = (
            {name for record in side(data.events).records for name in record.stations}
            for side in (partition.training_events, partition.test_events)
        )
        assert taught and not taught & tested
        scored |= tested
    assert scored == set(stations or "ABCDEF")


def test_halving_keeps_the_samples_of_half_the_stations_whatever_the_fold(events):
    halved = halving_stations(events, 0)
    for i, record in enumerate(halved.records):
        whole, half = events[i], halved[i]
        assert len(record.stations) == -(-len(whole.stations[0]) // 2)
        kept = [whole.stations[0].index(name) for name in half.stations[0]]
        assert torch.equal(half.samples, whole.samples[:, kept])
        assert (record.content != events.records[i].content) == (len(whole.stations[0]) > 1)
    assert halving_stations(events[5:9], 0).records == halved.records[5:9]
    assert halving_stations(events, 1).records != halved.records


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({}, {"kind": "given"}, "`split` column"),
        ({"start": lambda i: None}, {"kind": "forward"}, "no clock"),
        ({"stations": lambda i: ("A",)}, {"kind": "stations"}, "two stations"),
        ({}, {"kind": "stations", "stations": ["AA"]}, 'Did you mean "A"'),
        ({"group": lambda i: "one"}, {}, "too few"),
        (
            {"label": lambda i: "ab"[i > 80], "start": lambda i: 1e9 + i * 3e4},
            {"kind": "forward"},
            "train_share",
        ),
    ],
)
def test_a_split_that_cannot_be_made_says_why(listed, columns, settings, message):
    with pytest.raises(TremoraError, match=message):
        plan(listed(**columns), **settings)
