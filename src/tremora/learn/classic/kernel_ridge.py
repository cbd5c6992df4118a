"""The least-squares SVM: kernel ridge regression on class indicators, solved in closed form."""

from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state, gen_batches
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.validation import check_is_fitted

from tremora.learn.arrays import check_setting, new_rows, stored_array, stored_classes, training_data
from tremora.state import State

_BLOCK = 2048  # rows whose kernel values are held at once


class KernelRidge(ClassifierMixin, BaseEstimator):
    """Minimise Σᵢ wᵢ‖yᵢ − f(xᵢ)‖² + alpha·‖f‖², where yᵢ marks the class and f has a Gaussian kernel.

    The kernel is 1 + exp(−gamma·d² / v), with v the mean squared distance of a row from the centre.

    Args:
        class_weight: "balanced" gives every class the same total weight; or give a weight per label.
        max_centres: with more rows than this, f is built on a weighted random choice of them (the Nyström
            method). Every row still counts in the loss, and memory stays bounded.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        gamma: float = 0.5,
        *,
        class_weight: Literal["balanced"] | dict[int | str, float] | None = None,
        max_centres: int = 4000,
        random_state: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.gamma = gamma
        self.class_weight = class_weight
        self.max_centres = max_centres
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_setting(self, "alpha gamma", Real)
        check_setting(self, "class_weight", "balanced", dict, None)
        check_setting(self, "max_centres", Integral)
        X, y, weight = training_data(self, X, y, sample_weight)
        X, y, weight = X[weight > 0].astype(np.float64), y[weight > 0], weight[weight > 0]
        self.classes_, label = np.unique(y, return_inverse=True)
        if (classes := len(self.classes_)) < 2:
            raise ValueError("At least two classes with positive weight are needed, but there is one class.")
        if self.class_weight == "balanced":
            weight = weight * weight.sum() / (classes * np.bincount(label, weight)[label])
        elif self.class_weight is not None:
            weight = weight * compute_sample_weight(self.class_weight, y)
        targets = np.eye(classes)[label] - 1 / classes
        targets = 2 * targets[:, 1:] if classes == 2 else targets
        self.mean_ = np.average(X, axis=0, weights=weight)
        spread = np.average(np.square(X - self.mean_).sum(1), weights=weight)
        self.scale_ = np.asarray(np.sqrt(self.gamma / (spread or 1)))
        solve = self._exact if len(X) <= self.max_centres else self._nystrom
        self.dual_coef_ = np.ascontiguousarray(solve(self._scaled(X), targets, weight))
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Return (row, class), or (row,) that is positive for the second of two classes."""
        X = new_rows(self, X)
        blocks = gen_batches(len(X), _BLOCK)
        scores = np.concatenate([self._kernel(self._scaled(X[block])) @ self.dual_coef_ for block in blocks])
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def _scaled(self, X: np.ndarray) -> np.ndarray:
        # Rounded to single precision, so that a stored model is half the size and gives the same scores.
        return ((X - self.mean_) * self.scale_).astype(np.float32).astype(np.float64)

    def _kernel(self, X: np.ndarray) -> np.ndarray:
        kernel = X @ self.centres_.T
        kernel *= 2
        kernel -= np.square(X).sum(1)[:, None]
        kernel -= np.square(self.centres_).sum(1)
        np.exp(kernel, out=kernel)
        kernel += 1
        return kernel

    def _exact(self, X: np.ndarray, targets: np.ndarray, weight: np.ndarray) -> np.ndarray:
        self.centres_ = X
        system = self._kernel(X)
        system[np.diag_indices(len(X))] += self.alpha / weight
        return cho_solve(cho_factor(system.T, overwrite_a=True, check_finite=False), targets)

    def _nystrom(self, X: np.ndarray, targets: np.ndarray, weight: np.ndarray) -> np.ndarray:
        random = check_random_state(self.random_state)
        self.centres_ = X[random.choice(len(X), self.max_centres, replace=False, p=weight / weight.sum())]
        system = self.alpha * self._kernel(self.centres_)
        right = np.zeros((self.max_centres, targets.shape[1]))
        for block in gen_batches(len(X), _BLOCK):
            root = np.sqrt(weight[block])[:, None]
            kernel = root * self._kernel(X[block])
            system += kernel.T @ kernel
            right += kernel.T @ (root * targets[block])
        # Centres that coincide make the system singular.
        system[np.diag_indices(len(system))] *= 1 + 1e-10
        return cho_solve(cho_factor(system.T, overwrite_a=True, check_finite=False), right)

    def export_state(self) -> State:
        check_is_fitted(self)
        return {
            "classes": self.classes_.tolist(),
            "mean": self.mean_,
            "scale": self.scale_.reshape(1),
            "centres": self.centres_.astype(np.float32),
            "dual_coef": self.dual_coef_,
        }

    def restore_state(self, state: State) -> Self:
        self.classes_ = stored_classes(state)
        self.mean_ = stored_array(state, "mean", (None,))
        self.scale_ = stored_array(state, "scale", (1,)).reshape(())
        self.n_features_in_ = len(self.mean_)
        self.centres_ = stored_array(state, "centres", (None, self.n_features_in_)).astype(np.float64)
        outputs = 1 if len(self.classes_) == 2 else len(self.classes_)
        self.dual_coef_ = stored_array(state, "dual_coef", (len(self.centres_), outputs))
        return self
