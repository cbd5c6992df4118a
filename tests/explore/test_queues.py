"""The learner, and the order of the queues."""

from pathlib import Path

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.preprocessing import normalize

from tremora.explore.learner import Learner
from tremora.explore.review import Review
from tremora.io.catalogs.catalog import Event


def events(labels):
    return [Event(str(i + 1), (Path(f"/data/{i}.wav"),), f"{i}.wav", label=x) for i, x in enumerate(labels)]


def blobs(n=90, seed=0, apart=3.0):
    y = np.arange(n) % 3
    points = np.random.default_rng(seed).normal(size=(n, 6)) + apart * np.eye(6)[y]
    return points - points.mean(0), np.array(["LP", "VT", "tremor"])[y].tolist()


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


def test_without_labels_nothing_is_said_to_be_learned_from_them(reopen):
    sure = np.linspace(0, 1, 90)
    review = Review(reopen(events([None] * 90)), range(90), blobs()[0], {"LP": sure, "VT": 1 - sure})
    assert not review.can_suggest
    drain(review, "all", ["LP"], 1)
    assert review.can_suggest


def test_rejected_events_teach_and_a_models_scores_follow_a_merge(reopen):
    points, truth = blobs(apart=6)
    scores = {"LP": np.full(90, 0.25), "VT": np.full(90, 0.5)}
    review = Review(reopen(events(["LP", "VT", *[None] * 88])), range(90), points, scores)
    review.labels.reject([2, 5])
    review.labels.rename("VT", "LP")
    review.refresh()
    assert truth[8] == truth[2]
    assert review.learner.probabilities(8).argmax() == len(review.labels.classes) == 1
    assert review.model_scores["LP"][0] == 0.75
