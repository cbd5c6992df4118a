"""Logistic regression and linear discriminant analysis, fitted by scikit-learn and kept as their weights."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.utils.validation import check_is_fitted

from tremora.learn.arrays import new_rows, stored_array, stored_classes, training_data
from tremora.state import State


class SoftmaxClassifier(ClassifierMixin, BaseEstimator):
    """A classifier whose probabilities are the softmax of `_logits`. Two classes share one logit."""

    def _logits(self, X: Any) -> np.ndarray:
        raise NotImplementedError

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the logits, (row, class), or (row,) for the second of two classes."""
        logits = self._logits(X)
        return logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: Any) -> np.ndarray:
        logits = self.decision_function(X)
        return softmax(np.c_[np.zeros_like(logits), logits] if logits.ndim == 1 else logits, axis=1)

    def predict(self, X: Any) -> np.ndarray:
        logits = self.decision_function(X)
        return self.classes_[(logits > 0).astype(int) if logits.ndim == 1 else logits.argmax(1)]


class _LinearClassifier(SoftmaxClassifier):
    def _logits(self, X: Any) -> np.ndarray:
        return new_rows(self, X) @ self.coef_.T + self.intercept_

    def export_state(self) -> State:
        check_is_fitted(self)
        return {"classes": self.classes_.tolist(), "coef": self.coef_, "intercept": self.intercept_}

    def restore_state(self, state: State) -> Self:
        self.classes_ = stored_classes(state)
        outputs = 1 if len(self.classes_) == 2 else len(self.classes_)
        self.coef_ = stored_array(state, "coef", (outputs, None))
        self.intercept_ = stored_array(state, "intercept", (outputs,))
        self.n_features_in_ = self.coef_.shape[1]
        return self

    def _keep(self, fitted: Any) -> Self:
        self.classes_ = fitted.classes_
        self.coef_, self.intercept_ = np.ascontiguousarray(fitted.coef_), fitted.intercept_
        return self


@dataclass(eq=False, repr=False)
class Logistic(_LinearClassifier):
    """Multinomial logistic regression with an L2 penalty. The settings are scikit-learn's.

    Args:
        C: the inverse of the penalty. Lower it for smaller weights.
        class_weight: "balanced" gives each class the same total weight.
        max_iter: the most steps of the solver.
    """

    C: float = 1.0
    class_weight: Literal["balanced"] | None = None
    max_iter: int = 1000

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        fitted = LogisticRegression(**self.get_params()).fit(*training_data(self, X, y, sample_weight))
        self.n_iter_ = fitted.n_iter_
        return self._keep(fitted)


@dataclass(eq=False, repr=False)
class LDA(_LinearClassifier):
    """Linear discriminant analysis.

    Args:
        shrinkage: how far the covariance is drawn towards its diagonal, from 0 to 1, or "auto" for the
            Ledoit-Wolf estimate. It helps when features are many and events few.
    """

    shrinkage: float | Literal["auto"] | None = None

    def fit(self, X: Any, y: Any) -> Self:
        X, y, _ = training_data(self, X, y)
        solver = "svd" if self.shrinkage is None else "lsqr"
        analysis = LinearDiscriminantAnalysis(solver=solver, shrinkage=self.shrinkage)
        return self._keep(analysis.fit(X.astype(np.float64, copy=False), y))
