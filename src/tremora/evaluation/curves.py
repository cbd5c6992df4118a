"""How precision and recall trade against each other as a class's threshold moves."""

from typing import Any

import numpy as np

_POINTS = 50


def class_curve(scores: np.ndarray, right: np.ndarray, n_true: int | None = None) -> dict[str, Any]:
    """Return the `average_precision`, the `roc_area` and the precision–recall `curve` of one class.

    `right` marks the scores that belong to the class. Of its `n_true` events, those with no score were missed
    at every threshold. A figure that the events leave undefined is None.
    """
    from sklearn.metrics import precision_recall_curve, roc_auc_score

    seen = ~np.isnan(scores)
    scores, right = scores[seen], np.asarray(right, bool)[seen]
    missed = max((n_true or 0) - int(right.sum()), 0)
    area = None
    if (right.any() or missed) and not right.all():
        area = float(roc_auc_score(np.r_[right, [True] * missed], np.r_[scores, [-1] * missed]))
    if not right.any():
        return {"average_precision": 0.0 if missed else None, "roc_area": area, "curve": []}
    precision, recall, thresholds = precision_recall_curve(right, scores)
    recall = recall * right.sum() / (right.sum() + missed)
    # Points lie evenly along the curve, so that its corner is kept.
    along = np.r_[0, (np.abs(np.diff(precision[:-1])) + np.abs(np.diff(recall[:-1]))).cumsum()]
    shown = np.unique(np.searchsorted(along, np.linspace(0, along[-1], _POINTS)).clip(0, len(along) - 1))
    points = np.column_stack([thresholds, precision[:-1], recall[:-1]])[shown[::-1]].round(4).tolist()
    return {
        "average_precision": float(-np.diff(recall) @ precision[:-1]),
        "roc_area": area,
        "curve": [dict(zip(("threshold", "precision", "recall"), point, strict=True)) for point in points],
    }


def detection_scores(n_right: int, n_true: int, n_named: int) -> dict[str, Any]:
    """Return the recall, precision and F1 of `n_right` among `n_true` events and `n_named` answers."""
    return {
        "f1": 2 * n_right / (n_true + n_named) if n_true + n_named else None,
        "recall": n_right / n_true if n_true else None,
        "precision": n_right / n_named if n_named else None,
        "n_right": n_right,
    }
