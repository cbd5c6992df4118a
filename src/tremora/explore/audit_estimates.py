"""What an audit's sample says of a whole scan: precision, corrected counts, and thresholds."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from tremora.explore.audit import SCORE_EDGES
from tremora.model.decision import UNKNOWN

CONFIDENCE = 0.9
ALL_EVENTS = "all events"

_PULL = 2.0  # in events: how far a stratum's variance leans on its class's share
_COLUMNS = ["class", "listed", "audited", "right"]
_COLUMNS += [f"{name}{end}" for name in ("precision", "corrected") for end in ("", "_low", "_high")]
_COLUMNS += ["threshold", "kept", "kept_precision", "kept_precision_low", "kept_precision_high"]


def audit(frame: pd.DataFrame, verdicts: pd.DataFrame, precision: float) -> dict[str, Any]:
    """Return an audit's results as plain data. `frame` is from `strata`, and `verdicts` from `read_verdicts`.

    Returns:
        "classes", the rows of audit.csv; the "precision" that their thresholds are for; how many drawn events
        were "skipped", or are "outdated" by other scores; and how many were "added" since the last draw.
    """
    drawn = frame.join(verdicts, on="id", how="inner")
    drawn = drawn.loc[[draw.is_of(*now) for draw, *now in drawn[["draw", "best", "score"]].to_numpy()]]
    truth = drawn["truth"].dropna()
    table = estimates(frame, truth, precision)
    return {
        "classes": table.astype(object).where(table.notna(), None).to_dict("records"),
        "precision": precision,
        "skipped": len(drawn) - len(truth),
        "outdated": len(verdicts) - len(drawn),
        "added": max(len(frame) - max((draw.among for draw in drawn["draw"]), default=len(frame)), 0),
    }


def estimates(frame: pd.DataFrame, truth: pd.Series, precision: float) -> pd.DataFrame:
    """Return the rows of audit.csv. `truth` has the classes of the audited rows of `frame`.

    A class's corrected count sums its share of every listed class. The distances to the ends of those
    shares' intervals add in squares (Zou and Donner's method of variance estimates recovery).
    """
    listed = frame["listed"].mask(frame["listed"] == "", ALL_EVENTS)
    # An event of several classes has a row for each that was found, so it counts for its own alone.
    found = {i: [listed[i]] if listed[i] in names else names for i, names in truth.items()}
    classes = sorted({*listed, *(name for names in found.values() for name in names)} - {UNKNOWN, ALL_EVENTS})
    classes += [UNKNOWN] * any(UNKNOWN in names for names in [set(listed), *found.values()]) + [ALL_EVENTS]
    is_one = [[name in names for name in classes[:-1]] + [bool(names)] for names in found.values()]
    hits = pd.DataFrame(np.reshape(is_one, (-1, len(classes))), truth.index, classes, float)
    rows: dict[str, dict[str, Any]] = {name: {"listed": 0, "audited": 0} for name in classes}
    total, squares = np.zeros(len(classes)), np.zeros((2, len(classes)))
    for name, own in frame.groupby(listed):
        sample, row = hits[hits.index.isin(own.index)], rows[str(name)]
        row |= {"listed": len(own), "audited": len(sample)}
        if len(sample):
            share = shares(own, sample)
            total, squares = total + len(own) * share[0], squares + (len(own) * (share[1:] - share[0])) ** 2
        if len(sample) and name not in (UNKNOWN, ALL_EVENTS):
            row |= {"right": sample[name].sum(), **_interval("precision", share[:, classes.index(name)])}
            row |= _threshold(own, sample[[name]], precision)
    covered = sum(row["listed"] for row in rows.values() if row["audited"])
    counts = np.array([total, total - squares[0] ** 0.5, total + squares[1] ** 0.5]).clip(0, covered)
    for name, own_counts in zip(classes, counts.T, strict=True):
        if covered and (rows[name]["audited"] or not rows[name]["listed"]):
            rows[name] |= _interval("corrected", own_counts.round())
    rows[ALL_EVENTS] |= {"listed": len(frame), "audited": len(hits), "right": hits[ALL_EVENTS].sum()}
    rows[ALL_EVENTS] |= _interval("precision", counts[:, -1] / covered) if covered else {}
    table = pd.DataFrame([{"class": name, **row} for name, row in rows.items()], columns=_COLUMNS).round(4)
    return table.astype(
        {name: "Int64" for name in _COLUMNS if name in ("right", "kept") or "corrected" in name}
    )


def shares(frame: pd.DataFrame, hits: pd.DataFrame) -> np.ndarray:
    """Return (3, column): the share of `frame` for which a column of `hits` holds, and its interval's ends.

    `hits` has the sampled rows. The interval is Jeffreys', at the size of the simple random sample that has
    the stratified one's variance (Korn and Graubard). A stratum with no sample joins the nearest with one.
    """
    cell = frame["band"] + 10 * len(SCORE_EDGES) * pd.factorize(frame["best"], sort=True)[0]
    sampled, sizes = hits.groupby(cell[hits.index]), cell.value_counts()
    k, n = sampled.sum().to_numpy(), sampled.size().to_numpy()[:, None]
    nearest = np.abs(sizes.index.to_numpy()[:, None] - sampled.size().index.to_numpy()).argmin(1)
    size = np.bincount(nearest, sizes)[:, None]
    weight = size / len(frame)
    p = (weight * k / n).sum(0)
    smooth = (k + _PULL * (p * len(hits) + 0.5) / (len(hits) + 1)) / (n + _PULL)
    variance = (weight**2 * (1 - n / size) * smooth * (1 - smooth) / n).sum(0)
    mean = (weight * smooth).sum(0)
    effective = mean * (1 - mean) / variance.clip(1e-12)
    low, high = (
        betaincinv(p * effective + 0.5, (1 - p) * effective + 0.5, (1 + side * CONFIDENCE) / 2)
        for side in (-1, 1)
    )
    seen, unseen = k.sum(0) / len(frame), 1 - len(hits) / len(frame)
    return np.array([p, np.minimum(low, p), np.maximum(high, p)]).clip(seen, seen + unseen)


def _threshold(frame: pd.DataFrame, right: pd.DataFrame, precision: float) -> dict[str, float]:
    """Return the lowest edge of a band above which the estimate reaches `precision`, if there is one.

    Of so many edges one may reach it by luck, so the interval must also rule out twice the share of errors.
    """
    for edge in (0.0, *SCORE_EDGES):
        above = frame[frame["score"] >= edge]
        if (sample := right[right.index.isin(above.index)]).empty:
            break
        share = shares(above, sample)[:, 0].round(9)
        if share[0] >= precision and 1 - share[1] <= 2 * (1 - precision):
            return {"threshold": edge, "kept": len(above), **_interval("kept_precision", share)}
    return {}


def _interval(name: str, values: np.ndarray) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), values.tolist(), strict=True))
