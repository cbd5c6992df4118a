"""Decisions on disk, the labels that they make, and the order of the queues."""

import json
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.preprocessing import normalize

from tremora.errors import TremoraError
from tremora.explore.labels import Labels
from tremora.explore.learner import Learner
from tremora.explore.review import Review
from tremora.io.catalogs.catalog import CatalogSettings, Event, read_catalog


def events(labels):
    return [Event(str(i + 1), (Path(f"/data/{i}.wav"),), f"{i}.wav", label=x) for i, x in enumerate(labels)]


def blobs(n=90, seed=0, apart=3.0):
    y = np.arange(n) % 3
    points = np.random.default_rng(seed).normal(size=(n, 6)) + apart * np.eye(6)[y]
    return points - points.mean(0), np.array(["LP", "VT", "tremor"])[y].tolist()


@pytest.fixture
def file(tmp_path):
    return tmp_path / "decisions.jsonl"


@pytest.fixture
def reopen(file):
    return lambda catalog: Labels(catalog, file, CatalogSettings())


def test_a_decision_is_on_disk_with_its_time_and_a_version(reopen, file):
    reopen(events([None])).assign(0, "VT")
    header, line = map(json.loads, file.read_text().splitlines())
    assert header == {"format": "tremora-review", "version": 1}
    assert (line["event"], line["label"]) == ("1", "VT")
    assert abs(datetime.now(UTC) - datetime.fromisoformat(line["time"])).total_seconds() < 600


@pytest.mark.parametrize("seed", range(3))
def test_two_servers_and_a_restart_agree_with_a_plain_list_of_decisions(reopen, seed):
    rng, catalog = np.random.default_rng(seed), events(["LP", None, "VT", None])
    servers, standing = [reopen(catalog), reopen(catalog)], []
    for _ in range(40):
        tab, position, label = int(rng.integers(2)), int(rng.integers(4)), str(rng.choice(["LP", "é<b>", ""]))
        action = rng.choice(["label", "skip", "undo"])
        if action == "undo":
            servers[tab].undo(str(tab))
            mine = [i for i, decision in enumerate(standing) if decision[0] == tab]
            standing = [decision for i, decision in enumerate(standing) if [i] != mine[-1:]]
        elif action == "skip":
            servers[tab].skip(position, str(tab))
            standing.append((tab, position, None))
        else:
            servers[tab].assign(position, label, str(tab))
            standing.append((tab, position, label))
        given = {position: label or None for _, position, label in standing if label is not None}
        assert servers[tab].current == [given.get(i, event.label) for i, event in enumerate(catalog)]
    assert reopen(catalog).current == servers[tab].current


@pytest.mark.parametrize(("cut", "second"), [(20, None), (1, "LP")])
def test_a_last_line_cut_short_costs_no_other_decision(reopen, file, cut, second):
    catalog = events([None] * 3)
    labels = reopen(catalog)
    labels.assign(0, "VT")
    labels.assign(1, "LP")
    file.write_bytes(file.read_bytes()[:-cut])
    reopen(catalog).assign(2, "VT")
    assert reopen(catalog).current == ["VT", second, "VT"]


def test_a_file_removed_during_a_review_is_written_again_whole(reopen, file):
    catalog = events([None] * 2)
    labels = reopen(catalog)
    labels.assign(0, "VT")
    file.unlink()
    labels.assign(1, "LP")
    assert labels.current == reopen(catalog).current == ["VT", "LP"]


def test_a_decision_that_cannot_be_saved_does_not_count(tmp_path):
    labels = Labels(events([None]), tmp_path / "gone" / "decisions.jsonl", CatalogSettings())
    with pytest.raises(TremoraError, match="not saved"):
        labels.assign(0, "VT")
    assert labels.current == [None]


@pytest.mark.parametrize(
    ("text", "problem"),
    [('{"format": "tremora-review", "version": 2}\n', "version 2"), ("a,b\n", "not a file of")],
)
def test_another_kind_of_file_is_refused(reopen, file, text, problem):
    file.write_text(text)
    with pytest.raises(TremoraError, match=problem):
        reopen(events([None]))


def test_labels_follow_their_events_when_rows_move(reopen, caplog):
    catalog = events([None] * 3)
    labels = reopen(catalog)
    labels.assign(0, "LP")
    labels.assign(1, "VT")
    moved = [replace(catalog[2], id="1"), replace(catalog[0], id="2")]
    assert reopen(moved).current == [None, "LP"]
    assert "1 decisions" in caplog.text


def test_a_class_keeps_one_spelling_and_its_key(reopen):
    catalog = events(["VT", "LP"])
    labels = reopen(catalog)
    labels.add_class("  Ash   venting ")
    labels.assign(0, "lp")
    labels.assign(1, "Unknown")
    assert (labels.current, reopen(catalog).classes) == (["LP", None], ["LP", "VT", "Ash venting"])
    with pytest.raises(TremoraError, match="means unlabelled"):
        labels.add_class("unknown")


def test_the_export_reads_back_with_the_earlier_labels(reopen, tmp_path):
    labels = reopen(events(["LP", "LP", None]))
    labels.assign(0, "=SUM(A1)")
    labels.export(tmp_path / "out.csv")
    exported = read_catalog(tmp_path / "out.csv")
    assert [event.label for event in exported] == ["=SUM(A1)", "LP", None]
    assert [event.extra["label_before_review"] for event in exported] == ["LP", "", ""]
    assert exported[0].paths[0].resolve() == Path("/data/0.wav").resolve()


def test_scores_match_ridge_regression_and_its_leave_one_out():
    points, _ = blobs()
    learner, y = Learner(points), np.full(90, -1)
    for changed, value in (
        (range(40), np.arange(40) % 3),
        ([50], 1),
        ([3], -1),
        ([4], 2),
    ):  # refit, then updates
        y[list(changed)] = value
        learner.teach(y, np.zeros((90, 3)))
    X, known = np.c_[normalize(points), np.ones(90)], y >= 0
    ridge, targets = Ridge(0.5, fit_intercept=False), np.eye(3)[y[known]]
    expected = ridge.fit(X[known], targets).predict(X)
    expected[known] = cross_val_predict(ridge, X[known], targets, cv=LeaveOneOut())
    np.testing.assert_allclose(learner.scores, expected, atol=1e-10)


def drain(review, queue, truth, most, **more):
    shown = []
    while len(shown) < most and (event := review.next_event(queue, **more)) is not None:
        review.labels.assign(event, truth[event])
        review.refresh()
        shown.append(event)
    return shown


def test_the_doubtful_queue_starts_with_the_wrong_labels(reopen):
    points, truth = blobs(apart=6)
    given = ["LP" if i in (1, 2, 40) else label for i, label in enumerate(truth)]
    review = Review(reopen(events(given)), range(90), points)
    assert review.first_queue() == "doubtful"
    assert sorted(drain(review, "doubtful", truth, 90)) == [1, 2, 40]


def test_the_informative_queue_finds_every_class_at_once_and_then_asks_about_the_unclear(reopen):
    points, truth = blobs(300)
    shown = drain(Review(reopen(events([None] * 300)), range(300), points), "informative", truth, 40)
    assert len({truth[i] for i in shown[:6]}) == 3
    clearness = np.diff(np.sort(points[:, :3]))[:, -1]
    assert np.median(clearness[shown[10:]]) < np.quantile(clearness, 0.3)


def test_anomalies_and_more_like_this(reopen):
    points, truth = blobs(apart=6)
    points[[7, 20]] = [[0, 0, 0, 30, 0, 0], [0, 0, 0, 0, 20, 0]]
    review = Review(reopen(events([None] * 90)), range(90), points)
    assert drain(review, "anomalies", truth, 2) == [7, 20]
    alike = drain(review, "similar", truth, 10, like=3)
    assert {truth[i] for i in alike} == {"LP"}
    assert [i for i, _ in review.similar_labelled(3, 4)] == alike[:4]


def test_skipped_events_come_back_last_and_tabs_get_different_events(reopen):
    review = Review(reopen(events([None] * 3)), range(3), blobs(3)[0])
    review.labels.skip(0)
    review.hold("left", review.next_event("all", "left"))
    assert (review.next_event("all", "left"), review.next_event("all", "right")) == (1, 2)
    assert drain(review, "all", ["LP"] * 3, 9, tab="left") == [1, 2, 0]


def test_a_scans_scores_are_the_first_suggestions(reopen):
    points, truth = blobs()
    sure = np.where(np.array(truth) == "LP", 0.99, 0.01)
    sure[10] = 0.5
    review = Review(reopen(events([None] * 90)), range(90), points, {"LP": sure, "VT": 1 - sure})
    assert review.next_event("informative") == 10
    assert review.labels.classes[review.learner.probabilities(1).argmax()] == "VT"
