from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tremora.evaluation.checks import doubtful_events, find_shortcuts
from tremora.evaluation.comparison import paired_difference
from tremora.evaluation.duplicates import waveform_correlation
from tremora.evaluation.held_out import HeldOut
from tremora.evaluation.metrics import measure
from tremora.waveforms import Waveforms


def held_out(data, right, confidence=0.8):
    """Predictions for every event, in one repeat for each row of `right`."""
    right, n = np.atleast_2d(right), len(data.y)
    event = np.tile(np.arange(n), len(right))
    best = np.where(right.ravel(), data.y[event], (data.y[event] + 1) % 3)
    confidence = np.broadcast_to(confidence, event.shape)[:, None]
    p = np.where(np.eye(3, dtype=bool)[best], confidence, (1 - confidence) / 2)
    repeat = np.arange(len(right)).repeat(n)
    return HeldOut(data, event, repeat, event % 5, 1 + event % 2, np.zeros(len(event), bool), p, {"main": p})


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("duration", {"duration_s": lambda i: 20 + 10 * (i % 3) + i % 7}),
        ("date", {"start": lambda i: 1.6e9 + (i % 3) * 4e6 + i * 3e4}),
        ("stations", {"stations": lambda i: ("ABC"[i % 3], "D")}),
    ],
)
def test_only_the_planted_shortcut_is_named(listed, name, column):
    found = find_shortcuts(listed(label=lambda i: "abc"[i % 3], **column), True, 200)
    assert [key for key in found if found[key]["predicts"]] == [name]


@pytest.mark.slow
def test_unrelated_labels_seldom_raise_a_shortcut(listed):
    found = [s["predicts"] for seed in range(10) for s in find_shortcuts(listed(seed), True, 200).values()]
    assert len(found) == 30 and sum(found) <= 1


def test_doubtful_labels_are_the_errors_firmest_first(listed):
    right = ~np.isin(np.arange(120), [3, 50, 70])
    held = held_out(listed(), right, np.linspace(0.5, 0.99, 120))
    assert list(doubtful_events(held, 40)) == [70, 50, 3]
    assert list(doubtful_events(held, 2)) == [70, 50]


def test_repeats_average_and_do_not_narrow_the_interval(listed):
    data, rng = listed(), np.random.default_rng(0)
    right = rng.random((2, 120)) < 0.7
    once, twice = measure(held_out(data, right[0]), 500), measure(held_out(data, right[[0, 0]]), 500)
    assert twice["intervals"] == once["intervals"] and twice["calibration_error"] == once["calibration_error"]
    assert twice["by_month"] == once["by_month"]
    both = measure(held_out(data, right), 500)
    assert (both["n_events"], both["accuracy"]) == (120, pytest.approx(right.mean()))
    assert [row["accuracy"] for row in both["by_stations"]] == pytest.approx(
        [right[:, 0::2].mean(), right[:, 1::2].mean()]
    )


def test_no_errors_do_not_mean_certainty(listed):
    data = listed()
    figures = measure(held_out(data, np.ones(120, bool)), 100)
    recall = figures["per_class"]["c"]["intervals"]["recall"]
    for found, n in [(figures["intervals"]["accuracy"], 120), (recall, int((data.y == 2).sum()))]:
        assert found == pytest.approx(stats.binomtest(n, n).proportion_ci(method="wilson"))


def test_months_are_those_of_the_calendar(listed):
    new_year = 1577836800
    data = listed(start=lambda i: new_year - 1 if i < 20 else new_year + i * 100 if i < 110 else None)
    figures = measure(held_out(data, np.arange(120) >= 10), 100)
    months = figures["by_month"]
    assert figures["by_fold"][0]["first_day"] == "2019-12-31"
    assert [(m["month"], m["n_events"], m["accuracy"]) for m in months] == [
        ("2019-12", 20, 0.5),
        ("2020-01", 90, 1),
    ]


def test_an_event_that_halving_leaves_unscored_counts_as_an_error(listed):
    held = held_out(listed(), np.ones(120, bool))
    halved = np.where(np.arange(120)[:, None] < 30, np.nan, held.probabilities)
    assert measure(replace(held, halved=halved), 100)["half_stations"]["change"] == -0.25


def test_a_paired_difference_shows_where_separate_intervals_overlap(listed):
    data = listed(group=str)
    worse = np.random.default_rng(0).random(120) < 0.6
    better = worse | (np.arange(120) < 20)
    first, second = held_out(data, better), held_out(data, worse)
    assert measure(first, 500)["intervals"]["accuracy"][0] < measure(second, 500)["intervals"]["accuracy"][1]
    found, gain = paired_difference(first, second, 2000)["accuracy"], better.astype(float) - worse
    expected = stats.bootstrap([gain], np.mean, method="percentile", random_state=0).confidence_interval
    assert found["significant"] and found["difference"] == pytest.approx(gain.mean())
    assert found["interval"] == pytest.approx(expected, abs=0.01)
    assert not paired_difference(first, first, 200)["balanced_accuracy"]["significant"]


@pytest.mark.parametrize("noise", [0.0, 0.5, 2.0])
def test_correlation_is_that_of_the_added_noise_at_any_shift_and_gain(noise):
    x, added = np.random.default_rng(0).normal(size=(2, 6000))
    a, b = Waveforms.from_array(x[:5000], 50), Waveforms.from_array(1e-7 * (x + noise * added)[700:], 50)
    assert waveform_correlation(a, b) == pytest.approx(1 / np.hypot(1, noise), abs=0.03)
