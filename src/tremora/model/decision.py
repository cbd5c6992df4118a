"""From calibrated probabilities to a class or `unknown`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import PositiveFloat

from tremora.config.build import Positive, Share
from tremora.errors import TremoraError, suggest

UNKNOWN = "unknown"
NO_SIGNAL = np.inf
"""The novelty of a record in which nothing rises above the noise."""

Priors = Literal["training", "uniform"] | dict[str, PositiveFloat]


@dataclass(frozen=True)
class Decision:
    """When a model names a class. These can be changed after training.

    Attributes:
        priors: how common each class is taken to be: as in "training", "uniform", or a share for each.
        thresholds: the least probability at which a class is named; one for all, or by class.
        target_precision: choose each class's threshold so that its held-out training events reach this
            precision. A class listed in `thresholds` keeps that one.
        novelty: an event whose novelty is above this is unlike anything in training, and `unknown`.
            1 is the 99th percentile of held-out training events. A record with no signal is above every
            limit. None turns both checks off.
        false_alarms_per_hour: make the background class just likely enough that a scan lists about this many
            events an hour where there are none.
    """

    priors: Priors = "training"
    thresholds: Share | dict[str, Share] = 0.0
    target_precision: Share | None = None
    novelty: float | None = 1.25
    false_alarms_per_hour: Positive | None = None

    def reweighted(self, probabilities: np.ndarray, classes: Sequence[str], counts: np.ndarray) -> np.ndarray:
        """Move probabilities from the training classes' `counts` to these priors, by Bayes' rule."""
        if self.priors == "training":
            return probabilities
        if isinstance(self.priors, Mapping):
            priors = _by_class(self.priors, classes, "decision.priors", np.full(len(classes), np.nan))
            if np.isnan(priors).any():
                raise TremoraError(f"decision.priors needs a share for each class: {', '.join(classes)}.")
        else:
            priors = np.ones(len(classes))
        shifted = probabilities * priors / counts
        return shifted / shifted.sum(-1, keepdims=True)

    def class_thresholds(self, classes: Sequence[str], held_out: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each class's threshold, given held-out probabilities and their true classes."""
        levels = np.full(len(classes), 0.0 if isinstance(self.thresholds, Mapping) else self.thresholds)
        if self.target_precision is not None:
            if not len(y):
                raise TremoraError(
                    "decision.target_precision needs held-out scores, and this model had too few events or "
                    "groups for them. Set decision.thresholds instead."
                )
            levels = np.maximum(levels, precision_thresholds(held_out, y, self.target_precision))
        if isinstance(self.thresholds, Mapping):
            levels = _by_class(self.thresholds, classes, "decision.thresholds", levels)
        return levels


def decide(
    probabilities: np.ndarray,
    novelty: np.ndarray,
    classes: Sequence[str],
    thresholds: np.ndarray,
    novelty_limit: float | None,
) -> tuple[list[str], list[str]]:
    """Return each event's class or "unknown", and the reason for each "unknown"."""
    best = np.nan_to_num(probabilities).argmax(1)
    confidence = probabilities[np.arange(len(best)), best]
    strange = novelty > (np.inf if novelty_limit is None else novelty_limit)
    causes = {
        "no trace that the model can use": np.isnan(confidence),
        "no signal": strange & (novelty == NO_SIGNAL),
        "unlike any training event": strange,
        "below the class's threshold": confidence < thresholds[best],
    }
    reasons = np.select(list(causes.values()), list(causes), "").tolist()
    return [UNKNOWN if why else classes[k] for k, why in zip(best, reasons, strict=True)], reasons


def denied_class(classes: Sequence[str]) -> str | None:
    """Return a class whose name denies another's, as NoWhale does beside RightWhale."""
    for name in classes:
        denied = re.fullmatch(r"(?:no[nt]?[ _-]+|no)(.{3,})", name.casefold())
        if denied and any(denied[1] in other.casefold() for other in classes if other != name):
            return name
    return None


def precision_thresholds(probabilities: np.ndarray, y: np.ndarray, precision: float) -> np.ndarray:
    """Return for each class the lowest threshold that reaches `precision`; infinite if none does."""
    levels = np.full(probabilities.shape[1], np.inf)
    for k in range(len(levels)):
        named = probabilities.argmax(1) == k
        order = np.argsort(-probabilities[named, k], kind="stable")
        confidence, right = probabilities[named, k][order], (y[named] == k)[order]
        last_of_equals = np.diff(confidence, append=-1) < 0
        reached = np.flatnonzero(
            (right.cumsum() >= precision * np.arange(1, len(right) + 1)) & last_of_equals
        )
        if len(reached):
            levels[k] = confidence[reached[-1]]
    return levels


def _by_class(given: Mapping[str, float], classes: Sequence[str], key: str, others: np.ndarray) -> np.ndarray:
    for name in given:
        if name not in classes:
            raise TremoraError(f'{key}: the model has no class "{name}". {suggest(name, classes)}')
    return np.array([given.get(name, other) for name, other in zip(classes, others, strict=True)])
