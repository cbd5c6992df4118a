"""The light classifier behind the review queues.

It is ridge regression onto the classes, read as a Bayesian linear model. A new label is a rank-one update,
each labelled event's leave-one-out score has a closed form, and so has what one more label would teach.
"""

import numpy as np
from scipy.special import log_softmax, softmax

_RIDGE = 0.5
_SHARPNESS = 6.0  # the factor from scores to logits, until there are labels to fit it to
_CAUTION = 3.6  # how fast a candidate's worth falls with its margin, counted in posterior deviations
_UPDATES_BEFORE_REFIT = 16
_COMPARED = 1000  # candidates weighed for one choice, and events over which their worth is summed


class Learner:
    """Learns from points (event, dimension) that are centred on their mean.

    Attributes:
        y: each event's class, or −1.
        scores: (event, class), near 1 for the right class. A labelled event's own label plays no part in its
            scores.
    """

    def __init__(self, points: np.ndarray) -> None:
        directions = points / np.linalg.norm(points, axis=1, keepdims=True).clip(np.finfo(np.float32).tiny)
        self._x = np.c_[directions, np.ones(len(points))]
        self.y = np.full(len(points), -1)
        self.scores = np.zeros((len(points), 0))
        self._refit(self.y >= 0)
        self._sharpness = _SHARPNESS

    def teach(self, y: np.ndarray, prior: np.ndarray) -> None:
        """Take over the labels `y`. They correct `prior` (event, class): a model's scores, or zeros."""
        known = y >= 0
        changed = np.flatnonzero(known != (self.y >= 0)).tolist()
        if len(changed) > _UPDATES_BEFORE_REFIT:
            self._refit(known)
        else:
            for i in changed:
                self._update(i, 1 if known[i] else -1)
        self.y = y.copy()
        residual = ((y[:, None] == np.arange(prior.shape[1])) - prior) * known[:, None]
        fitted = self._x @ (self._inverse @ (residual.T @ self._x).T)
        leverage = (self._leverage * known)[:, None]
        self.scores = prior + (fitted - leverage * residual) / (1 - leverage)
        self._sharpness = self._fitted_sharpness()

    def probabilities(self, event: int) -> np.ndarray:
        return softmax(self._sharpness * self.scores[event])

    def doubt(self) -> np.ndarray:
        """Return how far another class outscores each event's label; −∞ for an event without one."""
        own = self.y[:, None] == np.arange(self.scores.shape[1])
        rival = self.scores.max(1, where=~own, initial=-np.inf)
        return np.where(self.y >= 0, rival - self.scores.sum(1, where=own), -np.inf)

    def similarity(self, event: int) -> np.ndarray:
        """Return the cosine between one event and each."""
        return self._x @ self._x[event] - 1

    def most_informative(self, candidates: np.ndarray) -> int:
        """Return the candidate whose class is uncertain, and whose label would tell most about the others.

        The least margin alone favours odd events, which teach little about the rest. Without labels this
        picks the most representative event that is unlike those picked before.
        """
        shuffled = np.random.default_rng(0).permutation(candidates)  # ties do not favour the first days
        unsure = np.ones(len(shuffled))
        if self.scores.shape[1] > 1:
            top = np.sort(self.scores[shuffled], axis=1)
            deviations = (top[:, -1] - top[:, -2]) / np.sqrt(_RIDGE * self._leverage[shuffled])
            unsure = np.exp(-_CAUTION * (deviations - deviations.min()))
        best = np.argsort(-unsure, kind="stable")[:_COMPARED]
        covariance = self._x[shuffled[best]] @ self._inverse @ self._x[shuffled[:_COMPARED]].T
        variance_removed = np.square(covariance).sum(1) / (1 + self._leverage[shuffled[best]])
        return int(shuffled[best[(unsure[best] * variance_removed).argmax()]])

    def _refit(self, known: np.ndarray) -> None:
        x = self._x[known]
        self._inverse = np.linalg.inv(x.T @ x + _RIDGE * np.eye(x.shape[1]))
        self._leverage = np.einsum("ij,ij->i", self._x @ self._inverse, self._x)

    def _update(self, event: int, sign: int) -> None:
        """Add an event to the labelled ones, or take it out (Sherman and Morrison)."""
        direction = self._inverse @ self._x[event]
        step = sign / (1 + sign * self._leverage[event])
        self._inverse -= step * np.outer(direction, direction)
        self._leverage -= step * np.square(self._x @ direction)

    def _fitted_sharpness(self) -> float:
        """Return the most probable factor for the leave-one-out scores, under a prior around the default."""
        known = np.flatnonzero(self.y >= 0)
        known = known[:: len(known) // _COMPARED + 1]
        if not len(known):
            return _SHARPNESS
        octaves = np.linspace(-3, 2, 21)
        logs = log_softmax(_SHARPNESS * 2 ** octaves[:, None, None] * self.scores[known], axis=2)
        return (
            _SHARPNESS
            * 2 ** octaves[(logs[:, np.arange(len(known)), self.y[known]].sum(1) - octaves**2).argmax()]
        )
