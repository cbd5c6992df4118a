"""The audit's draw and its estimates, on simulated scans with known classes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tremora.explore.audit import draw_order, read_verdicts, strata
from tremora.explore.audit_estimates import audit, estimates, shares
from tremora.explore.labels import Labels
from tremora.explore.review import Review
from tremora.io.catalogs.catalog import CatalogSettings, Event


def scan(n, seed=0):
    """Return a scan's rows and their true classes. A row is right as often as its score says."""
    rng = np.random.default_rng(seed)
    predicted, score = rng.choice(["LP", "VT"], n, p=[0.2, 0.8]), rng.uniform(0.5, 1, n).round(4)
    rows = pd.DataFrame(
        {"id": [f"{seed}-{i}" for i in range(n)], "predicted": predicted, "confidence": score}
    )
    rows = rows.assign(
        note="", **{f"p_{c}": np.where(predicted == c, score, 1 - score) for c in ("LP", "VT")}
    )
    wrong = np.where(rng.random(n) < 0.5, "", np.where(predicted == "VT", "LP", "VT"))
    true = np.where(rng.random(n) < score, predicted, wrong)
    return rows, pd.Series([(str(name),) if name else () for name in true])


def review_of(rows, file):
    measures = dict.fromkeys(["snr", "peak_hz", "frequency_index"], "1")
    events = [
        Event(row["id"], start=1e9 + 60 * i, utc=True, extra={k: str(v) for k, v in row.items()} | measures)
        for i, row in enumerate(rows.to_dict("records"))
    ]
    labels = Labels(events, file, CatalogSettings(), offered=["LP", "VT"])
    return Review(labels, range(len(events)), np.random.default_rng(0).normal(size=(len(events), 3)))


def judge(review, truth, count):
    shown = []
    for _ in range(count):
        shown.append(i := review.next_event("audit"))
        draw = review.draw(i, "")
        review.labels.assign(i, truth[i], audit=draw) if truth[i] else review.labels.reject(i, audit=draw)
        review.refresh()
    return shown


def results(rows, file):
    return audit(strata(rows), read_verdicts(file, CatalogSettings(), ["LP", "VT"]), 0.9)


def test_classes_take_turns_and_bands_share_them_by_the_root_of_their_sizes():
    frame = strata(scan(5000)[0])
    first = frame[draw_order(frame) < 400]
    assert first["best"].value_counts().tolist() == [200, 200]
    roots = np.sqrt(frame[frame["best"] == "VT"].groupby("band").size())
    np.testing.assert_allclose(
        first[first["best"] == "VT"].groupby("band").size(), 200 * roots / roots.sum(), atol=1
    )
    assert stats.kstest(first.index / 5000, "uniform").pvalue > 0.01


def test_one_stratum_gives_jeffreys_interval_and_several_the_weighted_mean():
    frame = pd.DataFrame({"best": "VT", "band": [0] * 90_000 + [5] * 10_000})
    hits = pd.DataFrame({"right": [1.0] * 15 + [0.0] * 5})
    assert shares(frame[:90_000], hits)[:, 0] == pytest.approx(
        [0.75, *stats.beta.interval(0.9, 15.5, 5.5)], abs=1e-3
    )
    hits = pd.concat([hits, pd.DataFrame({"right": [1.0, 0.0, 0.0, 0.0]}, range(90_000, 90_004))])
    assert shares(frame, hits)[0] == pytest.approx(0.9 * 0.75 + 0.1 * 0.25)


def test_a_census_gives_the_true_counts_and_the_lowest_threshold():
    rows, truth = scan(3000)
    table = estimates(strata(rows), truth, 0.88).set_index("class")
    for name in "LP", "VT":
        own, right = table.loc[name], truth[rows["predicted"] == name] == (name,)
        assert own["corrected_low"] == own["corrected_high"] == (truth == (name,)).sum()
        assert own["precision"] == pytest.approx(right.mean(), abs=1e-4)
        assert (own["threshold"], own["kept"]) == (0.8, (rows["confidence"][right.index] >= 0.8).sum())
    assert table.loc["all events", "corrected"] == truth.map(len).sum()


@pytest.mark.slow
def test_nine_in_ten_intervals_hold_the_true_count():
    held = []
    for seed in range(40):
        rows, truth = scan(600, seed)
        frame = strata(rows)
        table = estimates(frame, truth[draw_order(frame) < 80], 0.5)
        true = [(truth == ("LP",)).sum(), (truth == ("VT",)).sum(), truth.map(len).sum()]
        held += ((table["corrected_low"] <= true) & (table["corrected_high"] >= true)).tolist()
    assert 0.84 < np.mean(held) < 0.97


def test_other_queues_change_neither_the_draw_nor_the_estimate(file, tmp_path):
    rows, truth = scan(200)
    shown = judge(review_of(rows, file), truth, 20)
    other = review_of(rows, tmp_path / "other.jsonl")
    other.labels.reject(list(range(100)))
    other.labels.skip(shown[0])
    other.refresh()
    assert judge(other, truth, 20) == shown and other.n_audited == 20
    assert other.draw(int(other.sample.turn.argmax()), "") is None
    assert results(rows, tmp_path / "other.jsonl") == results(rows, file)


def test_corrections_undoing_skips_and_renamings_are_followed(file):
    rows, _ = scan(200)
    review = review_of(rows, file)
    shown = judge(review, [(name,) for name in rows["predicted"]], 10)
    labels = review.labels
    labels.undo("")
    labels.skip(shown[-1], audit=review.draw(shown[-1], ""))
    labels.assign(shown[0], "hybrid")
    labels.rename("VT", "VT-A")
    assert review_of(rows, file).next_event("audit") not in shown
    found = results(rows, file)
    by_class = {row["class"]: row for row in found["classes"]}
    assert list(by_class) == ["LP", "VT", "hybrid", "all events"] and by_class["hybrid"]["corrected"] > 0
    assert (by_class["LP"]["right"] + by_class["VT"]["right"], by_class["all events"]["audited"]) == (8, 9)
    assert (found["skipped"], found["outdated"], found["added"]) == (1, 0, 0)


def test_an_audit_outlives_thresholds_and_growth_but_not_other_scores(file):
    rows, truth = scan(200)
    shown = judge(review_of(rows, file), truth, 30)
    stricter = rows.assign(predicted=rows["predicted"].mask(rows["confidence"] < 0.8, "unknown"))
    found = results(pd.concat([stricter, scan(50, 1)[0]], ignore_index=True), file)
    unknown, everything = found["classes"][-2:]
    assert (unknown["audited"], everything["audited"]) == ((rows["confidence"][shown] < 0.8).sum(), 30)
    assert (found["outdated"], found["added"]) == (0, 50)
    rescored = rows.assign(confidence=rows["confidence"] - 0.01)
    found = results(rescored, file)
    assert found["outdated"] == 30 and found["classes"][-1]["corrected"] is None
    assert review_of(rescored, file).n_audited == 0
