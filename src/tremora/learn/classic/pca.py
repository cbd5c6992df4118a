"""Principal component analysis, fitted by scikit-learn and kept as its mean and axes."""

import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn import decomposition
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from tremora.learn.arrays import new_rows, stored_array
from tremora.state import State


@dataclass(eq=False, repr=False)
class PCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Project rows on their axes of greatest variance.

    Args:
        n_components: a whole number of axes, lowered with a warning if the data has fewer; or the share of
            variance to keep, above 0 and at most 1.0; or None for every axis.
        whiten: give every component unit variance.
        random_state: the seed of its random choices. In a recipe, None takes the run's `seed`.
    """

    n_components: int | float | None = 0.95
    whiten: bool = False
    random_state: int | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        with np.errstate(invalid="ignore"):  # constant data has no variance to take shares of
            pca = decomposition.PCA(self._wanted(X), random_state=self.random_state).fit(X)
        self.mean_, self.components_ = pca.mean_, np.ascontiguousarray(pca.components_)
        self.explained_variance_ = pca.explained_variance_
        self.explained_variance_ratio_ = np.nan_to_num(pca.explained_variance_ratio_)
        return self

    def transform(self, X: Any) -> np.ndarray:
        scores = (new_rows(self, X) - self.mean_) @ self.components_.T
        return scores / self.spread() if self.whiten else scores

    def spread(self) -> np.ndarray:
        """Return what whitening divides by. An axis that holds only rounding error is not magnified."""
        variance = self.explained_variance_
        return np.sqrt(np.where(variance > 1e-12 * variance.max(), variance, np.inf))

    @property
    def n_components_(self) -> int:
        return len(self.components_)

    _n_features_out = n_components_

    def export_state(self) -> State:
        check_is_fitted(self)
        return {
            "mean": self.mean_,
            "components": self.components_,
            "variance": self.explained_variance_,
            "variance_ratio": self.explained_variance_ratio_,
        }

    def restore_state(self, state: State) -> Self:
        self.mean_ = stored_array(state, "mean", (None,))
        self.n_features_in_ = len(self.mean_)
        self.components_ = stored_array(state, "components", (None, self.n_features_in_))
        if not self.components_.size:
            raise ValueError('"components" is empty.')
        self.explained_variance_ = stored_array(state, "variance", (self.n_components_,))
        self.explained_variance_ratio_ = stored_array(state, "variance_ratio", (self.n_components_,))
        return self

    def _wanted(self, X: np.ndarray) -> int | float:
        wanted, rank = self.n_components, min(len(X) - 1, X.shape[1])
        if wanted is None:
            return rank
        if wanted <= 0 or (wanted > 1 and not isinstance(wanted, Integral)):
            raise ValueError(
                f"n_components must be a whole number of axes, or a share of variance up to 1, not {wanted}."
            )
        if not isinstance(wanted, Integral):
            return rank if wanted == 1 else wanted
        if wanted > rank:
            warnings.warn(
                f"PCA was asked for {wanted} components, but the training data has fewer. It keeps them all.",
                stacklevel=3,
            )
        return min(wanted, rank)
