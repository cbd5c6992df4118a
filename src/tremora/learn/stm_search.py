"""The choice of a support tensor machine's rank and C by inner cross-validation."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from tremora.nn.layers import Kind, allowed_rank

T = TypeVar("T")

_RANKS = (1, 2, 3, 5, 8, 12, 20, 32)
_FIRST_RANK = 3
_STRENGTHS = tuple(10 ** (power / 2) for power in range(-2, 9))  # C times the mean of ‖x − x̄‖²
_FIRST_STRENGTH = 3  # its place among them
_CLOSE, _HOPELESS = 1.01, 1.05  # held-out loss, relative to the least


def inner_folds(
    y: np.ndarray, groups: np.ndarray | None, n_folds: int, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return up to `n_folds` stratified folds that keep groups together, and can each be trained on."""
    n_groups = len(y) if groups is None else len(np.unique(groups))
    n_folds = min(n_folds, n_groups, np.bincount(y).max())
    if n_folds < 2:
        return []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        if n_groups == len(y):
            folds = list(StratifiedKFold(n_folds, shuffle=True, random_state=seed).split(y, y))
        else:
            folds = list(StratifiedGroupKFold(n_folds, shuffle=True, random_state=seed).split(y, y, groups))
    return [(train, test) for train, test in folds if len(test) and len(np.unique(y[train])) > 1]


def calibrate(scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """Return the best gain for a softmax of held-out scores (row, class), and the log loss that it leaves."""
    n, classes = scores.shape
    # As in Platt's method, targets are softened by one event's worth, so that few events give no certainty.
    target = np.full((n, classes), 1 / (n + classes))
    target[np.arange(n), y] += n / (n + classes)
    spread = max(float((scores - scores.mean(1, keepdims=True)).std()), 1e-9)

    def loss(log_gain: float) -> float:
        log_p = log_softmax(math.exp(log_gain) / spread * scores, axis=1)
        return -np.average((target * log_p).sum(1), weights=weight)

    best = minimize_scalar(loss, bounds=(-7, 5), method="bounded", options={"xatol": 1e-7})
    return math.exp(best.x) / spread, float(best.fun)


def candidate_ranks(kind: Kind, shape: tuple[int, ...]) -> tuple[list[tuple[int, ...]], int]:
    """Return the distinct ranks to try, rising, and the place of the first one to try."""
    ranks = list(dict.fromkeys(allowed_rank(kind, shape, rank) for rank in _RANKS))
    return ranks, ranks.index(allowed_rank(kind, shape, _FIRST_RANK))


def candidate_costs(shape: tuple[int, ...]) -> tuple[list[float], int]:
    """Return the same for C, on data whose values have unit variance."""
    return [strength / math.prod(shape) for strength in _STRENGTHS], _FIRST_STRENGTH


def walk(candidates: Sequence[T], first: int, loss: Callable[[T], float]) -> T:
    """Return the earliest candidate whose loss is close to the least that was seen.

    The search goes down the list from `first`, then up, each way for as long as that promises to pay.
    """
    seen = {first: loss(candidates[first])}
    for at in range(first - 1, -1, -1):
        seen[at] = loss(candidates[at])
        if seen[at] > _HOPELESS * min(seen.values()):
            break
    for at in range(first + 1, len(candidates)):
        if seen[at - 1] > min(seen.values()):
            break
        seen[at] = loss(candidates[at])
    return candidates[min(at for at, value in seen.items() if value <= _CLOSE * min(seen.values()))]
