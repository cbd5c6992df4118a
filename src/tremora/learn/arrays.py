"""The arrays that an estimator is given: its training data, folds of that, and a state read from a file."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from tremora.state import State

FLOATS = [np.float64, np.float32]


def training_data(
    estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Validate a classifier's training data, and return X, y and a weight for each row."""
    X, y = validate_data(estimator, X, y, dtype=FLOATS)
    check_classification_targets(y)
    return X, y, _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)


def new_rows(estimator: BaseEstimator, X: Any, dtype: type = np.float64) -> np.ndarray:
    """Validate the rows given to a fitted estimator."""
    check_is_fitted(estimator)
    return validate_data(estimator, X, dtype=dtype, order="C", reset=False)


def inner_folds(y: np.ndarray, groups: Any, n: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split rows into at most n (train, test) pairs that keep groups whole and mix the classes evenly.

    Groups go, largest first, to the fold that has least of their classes. One group alone cannot be split, so
    its rows are; one row gives no folds.
    """
    if n < 2:
        raise ValueError(f"folds must be at least 2, not {n}.")
    if groups is None or len(np.unique(groups)) < 2:
        groups = np.arange(len(y))
    group, label = (np.unique(values, return_inverse=True)[1] for values in (groups, y))
    shares = np.zeros((group.max() + 1, label.max() + 1))
    np.add.at(shares, (group, label), 1 / np.bincount(label)[label])
    held, fold = np.zeros((n, shares.shape[1])), np.empty(len(shares), int)
    for k in np.argsort(-shares.sum(1), kind="stable"):
        fold[k] = np.argmin(held @ shares[k] + 1e-9 * held.sum(1))
        held[fold[k]] += shares[k]
    tests = [fold[group] == k for k in np.unique(fold)]
    return [(np.flatnonzero(~test), np.flatnonzero(test)) for test in tests if not test.all()]


def stored_array(state: State, key: str, shape: tuple[int | None, ...], kinds: str = "f") -> np.ndarray:
    """Return `state[key]` if it is a finite array of this shape (None: any size) and NumPy dtype kind."""
    value = state.get(key) if isinstance(state, dict) else None
    if not isinstance(value, np.ndarray) or value.dtype.kind not in kinds:
        raise ValueError(f'"{key}" is missing, or is not an array of the right type.')
    if value.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, value.shape, strict=True)):
        expected = ", ".join("any" if n is None else str(n) for n in shape)
        raise ValueError(f'"{key}" should have shape ({expected}), but has {value.shape}.')
    if not np.isfinite(value).all():
        raise ValueError(f'"{key}" holds NaN or infinity.')
    return value


def stored_classes(state: State) -> np.ndarray:
    """Return the labels that were stored as `classes_.tolist()`."""
    labels = state.get("classes")
    if (
        not isinstance(labels, list)
        or not labels
        or not all(isinstance(label, int | float | str) for label in labels)
        or len(set(labels)) < len(labels)
    ):
        raise ValueError('"classes" should be a list of distinct labels.')
    return np.asarray(labels)
