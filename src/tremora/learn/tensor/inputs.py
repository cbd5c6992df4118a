"""Input that is either a stack of tensors, or flat rows with a `shape`."""

import math
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch

from tremora.state import State

_CHUNK_VALUES = 1 << 20


def chunks(n: int, shape: tuple[int, ...]) -> Iterator[slice]:
    """Cut n rows into runs of a few megabytes."""
    size = max(_CHUNK_VALUES // math.prod(shape), 16)
    return (slice(first, first + size) for first in range(0, n, size))


def flatten_rows(X: Any) -> tuple[Any, tuple[int, ...] | None]:
    """Return X as rows for scikit-learn to validate, and the shape of one sample if it was not flat."""
    if isinstance(X, torch.Tensor):
        X = X.detach().cpu().to(torch.promote_types(X.dtype, torch.float32)).numpy()
    if not hasattr(X, "shape"):
        X = np.asarray(X)
    if len(X.shape) <= 2:
        return X, None
    return np.asarray(X).reshape(X.shape[0], math.prod(X.shape[1:])), tuple(X.shape[1:])


def training_shape(found: tuple[int, ...] | None, asked: Sequence[int] | None, size: int) -> tuple[int, ...]:
    """Return the shape of one sample: the one asked for, else the one found, else that of a vector."""
    if asked is None:
        return found or (size,)
    if not len(asked) or not all(isinstance(n, Integral) and int(n) > 0 for n in asked):
        raise ValueError(f"shape must hold whole numbers from 1 up, but is {asked}.")
    if math.prod(asked) != size:
        raise ValueError(f"shape={asked} holds {math.prod(asked)} values, but X has {size} features.")
    return tuple(map(int, asked))


def check_shape(estimator: object, found: tuple[int, ...] | None, *allowed: tuple[int, ...] | None) -> None:
    """Refuse tensors of another shape than in training, even if they hold as many values."""
    if found is not None and found not in allowed:
        name = type(estimator).__name__
        raise ValueError(f"X holds tensors of shape {found}, but {name} is expecting shape {allowed[0]}.")


def stored_sizes(state: State, key: str) -> tuple[int, ...]:
    """Return a shape or a rank that was stored as a list."""
    sizes = state.get(key)
    if not isinstance(sizes, list) or not all(isinstance(n, int) and n > 0 for n in sizes):
        raise ValueError(f'"{key}" should be a list of whole numbers from 1 up.')
    return tuple(sizes)
