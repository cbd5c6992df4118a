"""Scores of a classifier and their uncertainty, as plain functions of arrays."""

import numpy as np
from scipy import sparse, stats

_BINS = 10
_VALUES_AT_ONCE = 1 << 22


def confusion_matrix(y: np.ndarray, predicted: np.ndarray, n_classes: int) -> np.ndarray:
    """Return counts, with a row for each true class and a column for each predicted one."""
    return np.bincount(y * n_classes + predicted, minlength=n_classes**2).reshape(n_classes, n_classes)


def class_scores(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """Return scores (..., class) of confusion matrices (..., class, class); NaN where one is 0 / 0."""
    hits = np.diagonal(confusion, axis1=-2, axis2=-1)
    true, named = confusion.sum(-1), confusion.sum(-2)
    others = true.sum(-1, keepdims=True) - true
    return {
        "precision": ratio(hits, named),
        "recall": ratio(hits, true),
        "specificity": ratio(others - (named - hits), others),
        "f1": ratio(2 * hits, true + named),
    }


def overall_scores(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """Return scores (...) of confusion matrices. A class that does not occur is left out of the means."""
    scores = class_scores(confusion)
    balanced = present_mean(scores["recall"])
    return {
        "accuracy": ratio(np.trace(confusion, axis1=-2, axis2=-1), confusion.sum((-2, -1))),
        "balanced_accuracy": balanced,
        "balanced_error_rate": 1 - balanced,
        "macro_f1": present_mean(scores["f1"]),
    }


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / np.where(b > 0, b, np.nan)


def present_mean(values: np.ndarray) -> np.ndarray:
    """The mean along the last axis of what is not NaN."""
    return ratio(np.nansum(values, -1), (~np.isnan(values)).sum(-1))


def resampled_counts(
    cell: np.ndarray, n_cells: int, groups: np.ndarray, resamples: int, weight: np.ndarray | None = None
) -> np.ndarray:
    """Return (resample, cell): the items in each cell, when whole groups are drawn with replacement.

    The draws depend on the number of groups alone, so two calls with the same groups are paired.
    """
    group = np.unique(groups, return_inverse=True)[1]
    n = int(group.max()) + 1
    weight = np.ones(len(cell)) if weight is None else weight
    counts = sparse.csr_array((weight, (group, cell)), shape=(n, n_cells))
    rng, step = np.random.default_rng(0), max(_VALUES_AT_ONCE // n, 1)
    sizes = [min(step, resamples - first) for first in range(0, resamples, step)]
    return np.concatenate([rng.multinomial(n, np.full(n, 1 / n), size) @ counts for size in sizes])


def interval(draws: np.ndarray) -> list[float] | None:
    """Return the central 95% of the draws that are not NaN."""
    draws = draws[~np.isnan(draws)]
    return np.quantile(draws, [0.025, 0.975]).tolist() if len(draws) else None


def share_interval(share: float, draws: np.ndarray, n: float) -> list[float] | None:
    """Return the draws' interval, widened to Wilson's: resampling events with no error never makes one."""
    if np.isnan(share):
        return None
    ends = [*(interval(draws) or ()), *wilson_interval(share, n)]
    return [min(ends), max(ends)]


def wilson_interval(share: float, n: float) -> list[float]:
    """Return Wilson's 95% interval for a share of `n` independent events."""
    z = stats.norm.ppf(0.975)
    centre, half = share + z**2 / (2 * n), z * np.sqrt(share * (1 - share) / n + z**2 / (4 * n**2))
    return [float(np.clip((centre + sign * half) / (1 + z**2 / n), 0, 1)) for sign in (-1, 1)]


def equal_bins(confidence: np.ndarray) -> list[np.ndarray]:
    """Return the indices in each of ten bins of equal count, from the least confident."""
    return np.array_split(np.argsort(confidence, kind="stable"), min(_BINS, len(confidence)))


def calibration_error(confidence: np.ndarray, right: np.ndarray) -> float:
    """Return the mean gap between confidence and accuracy, over ten bins of equal count."""
    return sum(abs(confidence[b].sum() - right[b].sum()) for b in equal_bins(confidence)) / len(right)


def perfect_calibration_errors(confidence: np.ndarray, draws: int) -> np.ndarray:
    """Return the calibration errors of `draws` runs in which each event is right with just its confidence."""
    rng, total = np.random.default_rng(0), np.zeros(draws)
    for b in equal_bins(confidence):
        parts = np.array_split(confidence[b], 1 + len(b) * draws // _VALUES_AT_ONCE)
        right = sum((rng.random((draws, len(part))) < part).sum(1) for part in parts)
        total += np.abs(right - confidence[b].sum())
    return total / len(confidence)


def coverage_curve(confidence: np.ndarray, right: np.ndarray, points: int = 20) -> list[dict[str, float]]:
    """Return the accuracy on the events at or above a threshold, for thresholds that keep ever more."""
    order = np.argsort(-confidence, kind="stable")
    falling, hits = confidence[order], right[order].cumsum()
    wanted = falling[np.ceil(np.arange(1, points + 1) * len(order) / points).astype(int) - 1]
    kept = np.unique(np.searchsorted(-falling, -wanted, side="right"))  # equal confidences stay together
    return [
        {"threshold": falling[n - 1], "coverage": n / len(order), "accuracy": hits[n - 1] / n} for n in kept
    ]


def resampled_accuracies(
    y: np.ndarray, right: np.ndarray, groups: np.ndarray, resamples: int
) -> dict[str, np.ndarray]:
    """Return the scores of the events as they are, followed by those of each resample."""
    k = y.max() + 1
    hits, totals = (
        np.vstack([np.bincount(y, weight, k), resampled_counts(y, k, groups, resamples, weight)])
        for weight in (right, np.ones(len(y)))
    )
    return {
        "accuracy": hits.sum(1) / totals.sum(1),
        "balanced_accuracy": present_mean(ratio(hits, totals)),
    }
