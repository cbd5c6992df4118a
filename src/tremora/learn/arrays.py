"""The arrays that an estimator is given: its training data, and a state read from a file."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from tremora.errors import TremoraError
from tremora.state import State

FLOATS = [np.float64, np.float32]


def training_data(
    estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Validate a classifier's training data, and return X, y and a weight for each row."""
    X, y = validate_data(estimator, X, y, dtype=FLOATS)
    check_classification_targets(y)
    if sample_weight is None or isinstance(sample_weight, Real):
        sample_weight = np.full(len(y), 1 if sample_weight is None else sample_weight)
    weight = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weight.shape != y.shape or weight.min() < 0 or not weight.any():
        raise ValueError(f"sample_weight must be {len(y)} weights, none negative and not all zero.")
    return X, y, weight


def class_weighted(class_weight: Any, weight: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Multiply the rows' weights by their classes'. "balanced" gives each class the same total weight."""
    classes, label = np.unique(y, return_inverse=True)
    with np.errstate(divide="ignore"):  # for a class whose rows all have no weight
        factors = compute_class_weight(class_weight, classes=classes, y=y, sample_weight=weight)
    return weight * np.nan_to_num(factors, posinf=0)[label]


def check_setting(estimator: BaseEstimator, names: str, *allowed: Any, minimum: float | None = None) -> None:
    """Refuse a setting that is none of the `allowed` values and types, or a number below `minimum`.

    A number must be positive if there is no `minimum`. `names` are separated by spaces.
    """
    types = tuple(option for option in allowed if isinstance(option, type))
    for name in names.split():
        value = getattr(estimator, name)
        fits = isinstance(value, types) or (isinstance(value, str | None) and value in allowed)
        if fits and isinstance(value, Real) and bool not in types:
            fits = value < np.inf and (value > 0 if minimum is None else value >= minimum)  # type: ignore[operator]
        if not fits:
            bound = "above 0" if minimum is None else f"of at least {minimum}"
            words: dict[Any, str] = {Integral: f"a whole number {bound}", Real: f"a number {bound}"}
            options = " or ".join(words.get(o) or getattr(o, "__name__", repr(o)) for o in allowed)
            raise TremoraError(f"{type(estimator).__name__}: {name} must be {options}, not {value!r}.")


def new_rows(estimator: BaseEstimator, X: Any, dtype: type = np.float64) -> np.ndarray:
    """Validate the rows given to a fitted estimator."""
    check_is_fitted(estimator)
    return validate_data(estimator, X, dtype=dtype, order="C", reset=False)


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
