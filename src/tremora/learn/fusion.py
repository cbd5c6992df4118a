"""From the held-out scores of a model's members to one calibrated probability per class."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

from tremora.state import State

_IMPOSSIBLE = -30.0
"""The log probability of a class that a member was never shown."""
_TRUST = 12.0
"""How firmly learned weights are held to the given ones. It counts with 100 events, and hardly with 2,000."""


def fit_softmax(
    scores: np.ndarray,
    y: np.ndarray,
    bias: bool,
    shares: np.ndarray | None = None,
    weight: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the gains g ≥ 0 and bias b that make softmax(Σₘ gₘ·scoresₘ + b) most likely, and the log loss.

    `scores` is (member, event, class). As in Platt's method the targets are softened by one event's worth,
    so that a few perfectly separated events do not give certainty. `shares` sum to 1, and are the mode of a
    Dirichlet prior on g / Σg. `weight` is each event's.
    """
    members, n, classes = scores.shape
    target = np.full((n, classes), 1 / (n + classes))
    target[np.arange(n), y] += 1 - classes / (n + classes)
    spread = np.maximum((scores - scores.mean(-1, keepdims=True)).std((1, 2)), 1e-12)
    row_weight = 1 if weight is None else (weight / weight.mean())[:, None]
    unit = scores / spread[:, None, None]

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        gain, offset = theta[:members], theta[members:]
        log_p = log_softmax(np.tensordot(gain, unit, 1) + offset, axis=-1)
        error = row_weight * (np.exp(log_p) - target)
        gradient = np.concatenate([(unit * error).sum((1, 2)), error.sum(0) + offset])
        value = -(row_weight * target * log_p).sum() + offset @ offset / 2
        if shares is not None:
            g = gain / spread
            value -= _TRUST * shares @ np.log(g / g.sum())
            gradient[:members] -= _TRUST * (shares / g - 1 / g.sum()) / spread
        return value, gradient

    bounds = [(1e-3, None)] * members + [(None, None) if bias else (0, 0)] * classes
    start = np.concatenate([np.ones(members) / members, np.zeros(classes)])
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds)
    return best.x[:members] / spread, best.x[members:], float(best.fun) / n


class Fusion:
    """Calibrate each member, combine them, and calibrate the combination.

    Scores are (member, event, class). NaN in a whole row means that the member could not score the event,
    and NaN in a column that it was not shown the class.

    Args:
        weights: each member's weight.
        rule: "mean" averages probabilities and "log" their logarithms; "learned" is "log" with weights
            fitted to the held-out scores, which stay near `weights` where those scores say little.
        bias: fit an offset per class as well as a temperature. Without it, a model of one member always
            picks the class that its classifier picks.

    Attributes:
        kept_, lenders_: the classes that no training event has, and the members that know them all the same.
            The mean of those members' scores, taken as logits, gives these classes their share.
    """

    kept_: Sequence[int] = ()
    lenders_: Sequence[int] = ()

    def __init__(
        self, weights: Sequence[float], rule: Literal["mean", "log", "learned"] = "mean", bias: bool = False
    ) -> None:
        self.weights, self.rule, self.bias = weights, rule, bias

    def fit(self, scores: np.ndarray, y: np.ndarray) -> Self:
        """Fit on held-out scores. A member that has none keeps its raw scores."""
        members, n, classes = scores.shape
        self.gain_, self.offset_ = np.ones(members + 1), np.zeros((members + 1, classes))
        self.weights_ = np.asarray(self.weights, float)
        usable = np.isfinite(scores[:, np.arange(n), y])
        for m in range(members):
            self._calibrate(m, _complete(scores[m, usable[m]]), y[usable[m]], y)
        if members > 1:
            everywhere = usable.all(0)
            if self.rule == "learned" and everywhere.any():
                log_p = self.member_log_proba(scores[:, everywhere])
                gains = fit_softmax(log_p, y[everywhere], self.bias, self.weights_ / self.weights_.sum())[0]
                self.weights_ = gains / gains.sum()
            anywhere = usable.any(0)
            self._calibrate(members, self._combined(scores[:, anywhere]), y[anywhere], y)
        return self

    def fit_keeping(self, scores: np.ndarray, y: np.ndarray, lenders: Sequence[int]) -> Self:
        """Fit on the classes of `y`, and leave the others to the members `lenders`."""
        taught, own = np.unique(y, return_inverse=True)
        self.fit(scores[..., taught] if len(taught) > 1 else np.full((*scores.shape[:2], 1), np.nan), own)
        self.offset_ = self.offset_ @ np.eye(scores.shape[2])[taught]
        self.kept_, self.lenders_ = np.setdiff1d(range(scores.shape[2]), taught).tolist(), list(lenders)
        return self

    def draw_towards(self, gains: np.ndarray, share: float) -> None:
        """Make the logits `share` of Σₘ gainsₘ·scoresₘ, and the rest as fitted. Not for the rule "mean"."""
        fitted = (1 - share) * self.gain_[-1] * self.weights_ / self.weights_.sum()
        each = fitted * self.gain_[:-1] + share * gains
        offset = fitted @ self.offset_[:-1] + (1 - share) * self.offset_[-1]
        self.gain_[:-1], self.offset_[:-1] = (
            (1 - share) * self.gain_[:-1] + share,
            (1 - share) * self.offset_[:-1],
        )
        self.weights_ = each / self.gain_[:-1]
        self.gain_[-1], self.offset_[-1] = self.weights_.sum(), offset - self.weights_ @ self.offset_[:-1]

    def member_log_proba(self, scores: np.ndarray) -> np.ndarray:
        """Return each member's own calibrated log probabilities, shaped as `scores`."""
        logits = scores * self.gain_[:-1, None, None] + self.offset_[:-1, None]
        unscored = np.isnan(scores).all(-1, keepdims=True)
        logits = np.where(unscored, 0, np.where(np.isnan(logits), -np.inf, logits))
        return np.where(unscored, np.nan, np.maximum(log_softmax(logits, axis=-1), _IMPOSSIBLE))

    def predict_proba(self, scores: np.ndarray) -> np.ndarray:
        """Return (event, class); NaN for an event that no member could score."""
        kept = np.isin(range(scores.shape[2]), self.kept_)
        logits = self._combined(np.where(kept, np.nan, scores)) * self.gain_[-1] + self.offset_[-1]
        p = np.exp(log_softmax(np.where(kept, -np.inf, np.nan_to_num(logits)), axis=-1))
        if kept.any():
            lent = kept * softmax(scores[self.lenders_].mean(0), axis=-1)
            p = p * (1 - lent.sum(-1, keepdims=True)) + lent
        return np.where(np.isnan(logits), np.nan, p)

    def contributions(self, scores: np.ndarray) -> np.ndarray:
        """Return each member's share in how the combined scores vary from event to event.

        A weight alone does not tell that: calibration flattens the scores of a member that knows nothing,
        and it then changes no decision whatever its weight. Give scores that every member has.
        """
        log_p = self.member_log_proba(scores)
        terms = self.weights_[:, None, None] * (np.exp(log_p) if self.rule == "mean" else log_p)
        terms = terms - terms.mean(2, keepdims=True)
        terms = terms - terms.mean(1, keepdims=True)
        covariance = (terms * terms.sum(0)).sum((1, 2)).clip(0)
        return covariance / (covariance.sum() or 1)

    def _calibrate(self, slot: int, scores: np.ndarray, y: np.ndarray, everyone: np.ndarray) -> None:
        if len(y):
            # Validation events may have other class shares than training, which the priors are moved from.
            weight = np.bincount(everyone)[y] / np.bincount(y)[y]
            (self.gain_[slot],), self.offset_[slot], _ = fit_softmax(
                scores[None], y, self.bias, weight=weight
            )

    def _combined(self, scores: np.ndarray) -> np.ndarray:
        log_p = self.member_log_proba(scores)
        weight = self.weights_[:, None, None] * ~np.isnan(log_p)
        total, log_p = weight.sum(0), np.nan_to_num(log_p)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.rule == "mean":
                return np.where(total > 0, logsumexp(log_p, axis=0, b=weight) - np.log(total), np.nan)
            return (weight * log_p).sum(0) / total

    def export_state(self) -> State:
        kept = {"kept": self.kept_, "lenders": self.lenders_} if self.kept_ else {}
        return {"gain": self.gain_, "offset": self.offset_, "weights": self.weights_, **kept}

    def restore_state(self, state: State) -> Self:
        self.gain_, self.offset_, self.weights_ = state["gain"], state["offset"], state["weights"]
        self.kept_, self.lenders_ = state.get("kept", ()), state.get("lenders", ())
        if not len(self.gain_) == len(self.offset_) == len(self.weights_) + 1 == len(self.weights) + 1:
            raise ValueError("the calibration does not match the number of members")
        return self


def _complete(scores: np.ndarray) -> np.ndarray:
    """Give a class that a fold lacked the lowest score of its row."""
    return np.where(np.isnan(scores), np.fmin.reduce(scores, axis=-1, keepdims=True), scores)
