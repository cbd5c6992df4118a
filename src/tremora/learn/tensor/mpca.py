"""Multilinear principal component analysis (Lu, Plataniotis and Venetsanopoulos, 2008)."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from tremora.learn.arrays import FLOATS, check_setting, stored_array
from tremora.learn.tensor.inputs import check_shape, chunks, flatten_rows, stored_sizes, training_shape
from tremora.state import State


@dataclass(eq=False, repr=False)
class MPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Centre tensors, and project each mode on the leading eigenvectors of that mode's covariance.

    Tensors (event, *shape) give tensors (event, *n_components_), and flat rows give flat rows.

    Args:
        n_components: None keeps everything (full projection). A float below 1 keeps that share of the
            variance in each mode. A whole number, or one per mode, gives the sizes.
        shape: how to fold flat rows, in C order.
        n_sweeps: rounds in which each mode is fitted again to the data projected in the others, which can
            only raise the variance that is kept.

    Attributes:
        components_: for each mode, orthonormal columns (Iₖ, Rₖ).
        mode_variance_ratio_: for each mode, the share of the variance along each of its Iₖ eigenvectors.
        explained_variance_ratio_: the share that the whole projection keeps.
    """

    accepts_tensors = True

    n_components: int | float | Sequence[int] | None = None
    _: KW_ONLY
    shape: Sequence[int] | None = None
    n_sweeps: int = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        check_setting(self, "n_components", Real, list, tuple, range, np.ndarray, None)
        check_setting(self, "n_sweeps", Integral, minimum=0)
        if isinstance(self.n_components, float | np.floating) and self.n_components > 1:
            raise ValueError(f"n_components as a share of variance is at most 1, not {self.n_components}.")
        X, self._input_shape = flatten_rows(X)
        X = validate_data(self, X, dtype=FLOATS)
        self.shape_ = training_shape(self._input_shape, self.shape, X.shape[1])
        X = X.reshape(-1, *self.shape_)
        self.mean_ = X.mean(0, dtype=np.float64)
        modes = range(len(self.shape_))
        spectra = [self._eigenvectors(X, k, {}) for k in modes]
        total = spectra[0][0].sum() or 1.0
        self.mode_variance_ratio_ = [values / total for values, _ in spectra]
        sizes = self._sizes()
        components = [vectors[:, :size] for (_, vectors), size in zip(spectra, sizes, strict=True)]
        for _ in range(self.n_sweeps):
            for k in modes:
                others = {j: components[j] for j in modes if j != k}
                components[k] = self._eigenvectors(X, k, others)[1][:, : sizes[k]]
        self.components_ = [np.ascontiguousarray(matrix) for matrix in components]
        kept = sum(np.square(self._project(X[run])).sum() for run in chunks(len(X), self.shape_))
        self.explained_variance_ratio_ = float(kept / total)
        return self

    @property
    def n_components_(self) -> tuple[int, ...]:
        return tuple(matrix.shape[1] for matrix in self.components_)

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X, found = flatten_rows(X)
        check_shape(self, found, self.shape_, self._input_shape)
        X = validate_data(self, X, dtype=FLOATS, reset=False).reshape(-1, *self.shape_)
        projected = np.empty((len(X), *self.n_components_), X.dtype)
        for run in chunks(len(X), self.shape_):
            projected[run] = self._project(X[run])
        return projected if found else projected.reshape(len(X), -1)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Return the tensors, or flat rows, that the projections stand for."""
        check_is_fitted(self)
        X, found = flatten_rows(X)
        X = check_array(X, dtype=FLOATS)
        if X.shape[1] != self._n_features_out or found not in (None, self.n_components_):
            raise ValueError(
                f"Expected projections of shape {self.n_components_}, not {found or X.shape[1:]}."
            )
        back = {k: matrix.T for k, matrix in enumerate(self.components_)}
        tensors = (_multiply(X.reshape(-1, *self.n_components_), back) + self.mean_).astype(X.dtype)
        return tensors if found else tensors.reshape(len(X), -1)

    def export_state(self) -> State:
        check_is_fitted(self)
        return {
            "shape": list(self.shape_),
            "input_shape": list(self._input_shape or self.shape_),
            "mean": self.mean_,
            "components": {str(k): matrix for k, matrix in enumerate(self.components_)},
        }

    def restore_state(self, state: State) -> Self:
        self.shape_, self._input_shape = stored_sizes(state, "shape"), stored_sizes(state, "input_shape")
        self.mean_, self.n_features_in_ = stored_array(state, "mean", self.shape_), math.prod(self.shape_)
        self.components_ = [
            stored_array(state.get("components", {}), str(k), (size, None))
            for k, size in enumerate(self.shape_)
        ]
        if not all(1 <= kept <= size for kept, size in zip(self.n_components_, self.shape_, strict=True)):
            raise ValueError(f"Sizes {self.n_components_} cannot be projections of shape {self.shape_}.")
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return math.prod(self.n_components_)

    def _project(self, X: np.ndarray) -> np.ndarray:
        return _multiply(X - self.mean_, dict(enumerate(self.components_)))

    def _eigenvectors(
        self, X: np.ndarray, mode: int, others: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues, falling, and eigenvectors of a mode's scatter after projecting `others`."""
        size = self.shape_[mode]
        scatter = np.zeros((size, size))
        for run in chunks(len(X), self.shape_):
            fibres = np.moveaxis(_multiply(X[run] - self.mean_, others), mode + 1, -1).reshape(-1, size)
            scatter += fibres.T @ fibres
        values, vectors = (a[..., ::-1] for a in np.linalg.eigh(scatter))
        return np.maximum(values, 0), vectors * np.sign(vectors[np.abs(vectors).argmax(0), np.arange(size)])

    def _sizes(self) -> tuple[int, ...]:
        asked: Any = self.n_components
        share = isinstance(asked, Real) and not isinstance(asked, Integral)
        if asked is None or (share and asked == 1):
            return self.shape_
        if share:
            ratios = self.mode_variance_ratio_
            return tuple(min(int((ratio.cumsum() < asked).sum()) + 1, len(ratio)) for ratio in ratios)
        wanted: tuple[Any, ...] = (asked,) * len(self.shape_) if isinstance(asked, Real) else tuple(asked)
        if len(wanted) != len(self.shape_) or not all(isinstance(n, Integral) and int(n) > 0 for n in wanted):
            raise ValueError(
                f"n_components must give a size from 1 up for each mode of {self.shape_}: {asked}."
            )
        sizes = tuple(int(min(n, size)) for n, size in zip(wanted, self.shape_, strict=True))
        if sizes != wanted:
            warnings.warn(f"n_components={asked} exceeds shape {self.shape_}. Using {sizes}.", stacklevel=3)
        return sizes


def _multiply(X: np.ndarray, matrices: dict[int, np.ndarray]) -> np.ndarray:
    """Return X ×ₖ Mₖᵀ for each mode k that has a matrix. X's first axis is the event."""
    for k, matrix in matrices.items():
        X = np.moveaxis(np.tensordot(X, matrix, (k + 1, 0)), -1, k + 1)
    return X
