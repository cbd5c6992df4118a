"""The figures of metrics.json for a model that may name several classes for an event, or none."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tremora.evaluation import statistics as st
from tremora.evaluation.curves import class_curve, detection_scores
from tremora.evaluation.held_out import HeldOut
from tremora.evaluation.metrics import Figures
from tremora.state import State


@dataclass(frozen=True, eq=False, kw_only=True)
class HeldOutSets(HeldOut):
    """Held-out predictions of sets of classes.

    Attributes:
        truth, named: (prediction, class), the classes in each event's time, and those that were named.
    """

    truth: np.ndarray
    named: np.ndarray

    @cached_property
    def right(self) -> np.ndarray:
        """Whether exactly the event's classes were named."""
        return (self.truth == self.named).all(1)

    @cached_property
    def confidence(self) -> np.ndarray:
        """The probability of exactly the classes that were named."""
        return np.where(self.named, self.probabilities, 1 - self.probabilities).prod(1)


def measure_sets(held: HeldOutSets, searches: Sequence[State], resamples: int) -> Figures:
    """Return the figures of the catalogue's rows and, under `found`, those of `searches` for its boxes."""
    classes, events = held.data.classes, np.unique(held.event)
    several = len(np.unique(held.groups)) > 1
    shares = st.resampled_accuracies(held.y, held.right * 1.0, held.groups, resamples)
    per_class = {}
    for c, name in enumerate(classes):
        truth, named = held.truth[:, c], held.named[:, c]
        per_class[name] = {
            "n_events": len(np.unique(held.event[truth])),
            **detection_scores((truth & named).sum(), truth.sum(), named.sum()),
            "specificity": (~named[~truth]).mean() if not truth.all() else None,
            **class_curve(held.probabilities[:, c], truth),
        }
    perfect = st.perfect_calibration_errors(held.confidence[held.repeat == held.repeat[0]], resamples)
    error = st.calibration_error(held.confidence, held.right)
    f1 = [own["f1"] for own in per_class.values() if own["f1"] is not None]
    return {
        **{key: share[0] for key, share in shares.items()},
        "macro_f1": np.mean(f1) if f1 else None,
        "calibration_error": error,
        "n_events": len(events),
        "n_predictions": len(held.event),
        "n_groups": len(np.unique(held.groups)),
        "classes": classes,
        "intervals": {
            key: st.share_interval(float(share[0]), share[1:], len(events)) if several else None
            for key, share in shares.items()
        },
        "per_class": per_class,
        "members": {},
        "calibration": {
            "error": error,
            "perfect_mean": perfect.mean(),
            "perfect_95": np.quantile(perfect, 0.95),
        },
        "coverage": st.coverage_curve(held.confidence, held.right),
        **({"found": _found(searches, classes)} if searches else {}),
    }


def _found(searches: Sequence[State], classes: Sequence[str]) -> Figures:
    scores, right, named = (
        np.concatenate([s[key] for s in searches]) for key in ("scores", "right", "named")
    )
    counts = np.stack([(right & named).sum(0), sum(s["listed"] for s in searches), named.sum(0)], 1).tolist()
    return {
        **detection_scores(*np.sum(counts, 0).tolist()),
        "per_class": {
            name: {
                "n_events": own[1],
                **detection_scores(*own),
                **class_curve(scores[:, k], right[:, k], own[1]),
            }
            for k, (name, own) in enumerate(zip(classes, counts, strict=True))
        },
    }
