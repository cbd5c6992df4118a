"""The figures of metrics.json that follow from the held-out scores alone."""

from typing import Any

import numpy as np

from tremora.evaluation import statistics as st
from tremora.evaluation.curves import class_curve
from tremora.evaluation.held_out import HeldOut

Figures = dict[str, Any]


def measure(held: HeldOut, resamples: int) -> Figures:
    """Return the figures. All but `decided` are of the most probable class, whatever the thresholds."""
    classes = held.data.classes
    confusion, draws = _confusion(held, held.best), _resampled(held, held.best, resamples)
    several = len(np.unique(held.groups)) > 1  # one group, drawn again and again, would look certain
    events = np.unique(held.event)
    overall, overall_draws = st.overall_scores(confusion), st.overall_scores(draws)
    per_class, per_class_draws = st.class_scores(confusion), st.class_scores(draws)
    true, named = (confusion.sum(axis) * len(events) / len(held.event) for axis in (1, 0))
    counted = {
        "precision": named,
        "recall": true,
        "specificity": len(events) - true,
        "f1": (true + named) / 2,
    }

    def interval(score: np.ndarray, resampled: np.ndarray, n: float) -> list[float] | None:
        return st.share_interval(float(score), resampled, n) if several else None

    calibration = _calibration(held, resamples)
    dated = ~np.isnan(held.data.times[held.event])
    months = np.nan_to_num(held.data.times[held.event]).astype("datetime64[s]").astype("datetime64[M]")
    figures = {
        **overall,
        "calibration_error": calibration["error"],
        "n_events": len(events),
        "n_predictions": len(held.event),
        "n_groups": len(np.unique(held.groups)),
        "classes": classes,
        "confusion": confusion,
        "intervals": {key: interval(overall[key], overall_draws[key], len(events)) for key in overall},
        "per_class": {
            name: {
                "n_events": (held.data.y[events] == k).sum(),
                **{key: values[k] for key, values in per_class.items()},
                **class_curve(held.probabilities[:, k], held.y == k),
                "intervals": {
                    key: interval(per_class[key][k], per_class_draws[key][:, k], counted[key][k])
                    for key in per_class
                },
            }
            for k, name in enumerate(classes)
        },
        "decided": {
            "coverage": 1 - held.unknown.mean(),
            "accuracy": st.ratio(held.right[~held.unknown].sum(), (~held.unknown).sum()),
        },
        "members": {name: _alone(held, p) for name, p in held.members.items()},
        "calibration": calibration,
        "coverage": st.coverage_curve(held.confidence, held.right),
        "by_repeat": _by(held, "repeat", held.repeat),
        "by_fold": _by(held, "fold", held.fold),
        "by_month": _by(held, "month", months.astype(str), dated),
        "by_stations": _by(held, "stations", held.stations),
    }
    for row in figures["by_fold"]:
        times = held.data.times[held.event[dated & (held.fold == row["fold"])]]
        row["first_day"] = str(np.datetime64(int(times.min()), "s"))[:10] if len(times) else None
    if held.halved is not None:
        change = st.overall_scores(_resampled(held, _choice(held, held.halved), resamples))["accuracy"]
        change -= overall_draws["accuracy"]
        halved = _alone(held, held.halved)
        figures["half_stations"] = {
            **halved,
            "change": halved["accuracy"] - figures["accuracy"],
            "change_interval": st.interval(change) if several else None,
        }
    return figures


def _confusion(held: HeldOut, predicted: np.ndarray, among: Any = slice(None)) -> np.ndarray:
    return st.confusion_matrix(held.y[among], predicted[among], len(held.data.classes))


def _resampled(held: HeldOut, predicted: np.ndarray, resamples: int) -> np.ndarray:
    k = len(held.data.classes)
    return st.resampled_counts(held.y * k + predicted, k * k, held.groups, resamples).reshape(-1, k, k)


def _choice(held: HeldOut, probabilities: np.ndarray) -> np.ndarray:
    """The most probable class. An event that got no scores counts as an error."""
    wrong = (held.y + 1) % len(held.data.classes)
    return np.where(np.isnan(probabilities).any(1), wrong, probabilities.argmax(1))


def _alone(held: HeldOut, probabilities: np.ndarray) -> Figures:
    scores = st.overall_scores(_confusion(held, _choice(held, probabilities)))
    return {key: scores[key] for key in ("accuracy", "balanced_accuracy")}


def _by(held: HeldOut, name: str, key: np.ndarray, among: np.ndarray | bool = True) -> list[Figures]:
    rows = []
    for value in np.unique(key[np.broadcast_to(among, key.shape)]):
        inside = (key == value) & among
        scores, n = st.overall_scores(_confusion(held, held.best, inside)), len(np.unique(held.event[inside]))
        rows.append(
            {
                name: value,
                "n_events": n,
                "accuracy": scores["accuracy"],
                "balanced_accuracy": scores["balanced_accuracy"],
                "interval": st.wilson_interval(float(scores["accuracy"]), n),
            }
        )
    return rows


def _calibration(held: HeldOut, resamples: int) -> Figures:
    """Each repeat is measured by itself: pooled, its events would count as more than they are."""
    repeats = [held.repeat == r for r in np.unique(held.repeat)]
    perfect = [st.perfect_calibration_errors(held.confidence[r], resamples) for r in repeats]
    bins = []
    for b in st.equal_bins(held.confidence):
        n, accuracy = len(b) * len(np.unique(held.event)) / len(held.event), held.right[b].mean()
        bins.append(
            {
                "confidence": held.confidence[b].mean(),
                "accuracy": accuracy,
                "n_predictions": len(b),
                "interval": st.wilson_interval(accuracy, n),
            }
        )
    truth = np.eye(len(held.data.classes))[held.y]
    return {
        "error": np.mean([st.calibration_error(held.confidence[r], held.right[r]) for r in repeats]),
        "perfect_mean": np.mean(perfect),
        "perfect_95": np.quantile(perfect, 0.95, axis=1).mean(),
        "mean_confidence": held.confidence.mean(),
        "log_loss": -np.log(np.maximum((held.probabilities * truth).sum(1), 1e-15)).mean(),
        "brier": np.square(held.probabilities - truth).sum(1).mean(),
        "bins": bins,
    }
