"""Feature selection: by a forest's ranking (Malfante 2018), or by SVM-RFE (Guyon et al. 2002)."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np
from scipy.spatial.distance import pdist, squareform
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from tremora.config.unused import Rule
from tremora.data.splits import grouped_folds
from tremora.learn.arrays import check_setting, stored_array, training_data
from tremora.learn.classic.forest import Forest
from tremora.learn.classic.svm import SVM
from tremora.state import State


class _Ranking(SelectorMixin, BaseEstimator):
    """Keep the best features of a ranking. A subclass gives `_rank` and `_classifier`.

    Attributes:
        ranking_: the columns, best first.
        n_features_: how many are kept.
        curve_: if `n_features` is "auto", each count that was tried, with its cross-validated accuracy.
    """

    n_features: int | Literal["auto"]
    folds: int

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        check_setting(self, "n_features", "auto", Integral)
        X, y, weight = training_data(self, X, y, sample_weight)
        if self.n_features == "auto":
            self.curve_ = self.accuracy_curve(X, y, sample_weight=weight, groups=groups)
            self.n_features_ = max(self.curve_, key=self.curve_.__getitem__, default=X.shape[1])
        else:
            self.n_features_ = min(self.n_features, X.shape[1])
            if self.n_features > X.shape[1]:
                message = (
                    f"{self.n_features} features were asked for, but there are {X.shape[1]}. All are kept."
                )
                warnings.warn(message, stacklevel=2)
        self.ranking_ = self._rank(X, y, weight, self.n_features_)
        return self

    def accuracy_curve(
        self,
        X: Any,
        y: Any,
        counts: Sequence[int] | None = None,
        sample_weight: Any = None,
        groups: Any = None,
    ) -> dict[int, float]:
        """Return the cross-validated accuracy of the best n features, for each n in `counts`.

        Features are ranked anew in each fold, so the rows that score a ranking play no part in it. By default
        each count is about one and a half times the last.
        """
        X, y = np.asarray(X), np.asarray(y)
        weight = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, dtype=np.float64)
        if counts is None:
            counts = np.geomspace(1, X.shape[1], int(np.log(X.shape[1]) / np.log(1.5)) + 2).round().tolist()
        counts = sorted({int(min(n, X.shape[1])) for n in counts})
        right, total = np.zeros(len(counts)), 0.0
        for train, test in grouped_folds(y, groups, self.folds, None):
            if len(np.unique(y[train][weight[train] > 0])) < 2:
                continue
            ranking = self._rank(X[train], y[train], weight[train], counts[0])
            for k, n in enumerate(counts):
                best = X[:, np.sort(ranking[:n])]
                predicted = self._classifier().fit(best[train], y[train], weight[train]).predict(best[test])
                right[k] += weight[test] @ (predicted == y[test])
            total += weight[test].sum()
        return dict(zip(counts, (right / total).tolist(), strict=True)) if total else {}

    def export_state(self) -> State:
        check_is_fitted(self)
        return {"ranking": self.ranking_, "kept": self.n_features_}

    def restore_state(self, state: State) -> Self:
        self.ranking_ = stored_array(state, "ranking", (None,), "i")
        self.n_features_in_, kept = len(self.ranking_), state.get("kept")
        if not np.array_equal(np.sort(self.ranking_), np.arange(self.n_features_in_)):
            raise ValueError('"ranking" should list each feature once.')
        if not isinstance(kept, int) or not 1 <= kept <= self.n_features_in_:
            raise ValueError(f'"kept" should be a whole number from 1 to {self.n_features_in_}.')
        self.n_features_ = kept
        return self

    def _rank(self, X: np.ndarray, y: np.ndarray, weight: np.ndarray, fewest: int) -> np.ndarray:
        """Return the columns, best first. The order among the best `fewest` matters only to a reader."""
        raise NotImplementedError

    def _classifier(self) -> Any:
        raise NotImplementedError

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.argsort(self.ranking_) < self.n_features_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def unused_settings(self) -> Iterator[Rule]:
        yield "folds", self.n_features != "auto", "n_features is not auto"


@dataclass(eq=False, repr=False)
class ForestRanking(_Ranking):
    """Keep the features that remove most impurity in a random forest.

    Args:
        n_features: how many to keep, or "auto" for the count with the best accuracy in `folds` folds of the
            training data.
        n_estimators: the number of trees.
        criterion: how a split is judged, by "gini" impurity or by "entropy".
        folds: those in which "auto" is chosen.
        random_state: the seed of its random choices. In a recipe, None takes the run's `seed`.
    """

    n_features: int | Literal["auto"] = 13
    n_estimators: int = 100
    criterion: Literal["gini", "entropy"] = "entropy"
    folds: int = 3
    random_state: int | None = None

    def _classifier(self) -> Forest:
        return Forest("random", self.n_estimators, self.criterion, random_state=self.random_state)

    def _rank(self, X: np.ndarray, y: np.ndarray, weight: np.ndarray, fewest: int) -> np.ndarray:
        forest = self._classifier().fit(X, y, None if (weight == 1).all() else weight)
        return np.argsort(-forest.feature_importances_, kind="stable")


@dataclass(eq=False, repr=False)
class SVMRFE(_Ranking):
    """Fit an SVM, drop the features that matter least to its margin, and repeat.

    A feature's worth is the change in ‖w‖² when it is taken out and the dual coefficients stay, summed over
    the machines. For the linear kernel that is its squared weight. Standardise the features first.

    Args:
        n_features: how many to keep, or "auto" for the count with the best accuracy in `folds` folds of the
            training data.
        step: how many to drop in a round: a whole number, or a share of those left.
        kernel, C, gamma, nu, multiclass, class_weight: as in `SVM`.
        folds: those in which "auto" is chosen.
    """

    n_features: int | Literal["auto"] = 15
    step: int | float = 0.15
    kernel: Literal["linear", "rbf"] = "linear"
    C: float = 0.1
    gamma: float | Literal["scale", "auto"] = "scale"
    nu: float | None = None
    multiclass: Literal["ovr", "ovo"] = "ovo"
    folds: int = 3
    class_weight: Literal["balanced"] | None = None

    def _classifier(self) -> SVM:
        return SVM(self.kernel, self.C, self.gamma, self.nu, self.class_weight, self.multiclass)

    def _rank(self, X: np.ndarray, y: np.ndarray, weight: np.ndarray, fewest: int) -> np.ndarray:
        check_setting(self, "step", Real)
        check_setting(self, "kernel", "linear", "rbf")
        ranking, left = np.arange(X.shape[1]), X.shape[1]
        while True:
            columns = np.sort(ranking[:left])
            worth = _worth(self._classifier().fit(X[:, columns], y, weight))
            ranking[:left] = columns[np.argsort(-worth, kind="stable")]
            if left == fewest:
                return ranking
            left = max(left - max(int(self.step if self.step >= 1 else self.step * left), 1), fewest)

    def unused_settings(self) -> Iterator[Rule]:
        yield from super().unused_settings()
        yield from SVM(self.kernel, nu=self.nu).unused_settings()


def _worth(svm: SVM) -> np.ndarray:
    if svm.kernel == "linear":
        return np.square(svm.coef_).sum(0)
    # Without feature f, the kernel is K · exp(γ d²), where d is the distance along f.
    support = svm.support_vectors_.astype(np.float64)
    exponent = svm.gamma_ * squareform(pdist(support, "sqeuclidean"))
    pairs = svm.dual_coef_.T @ svm.dual_coef_
    whole = np.vdot(pairs, np.exp(-exponent))
    without = [
        np.vdot(pairs, np.exp(svm.gamma_ * np.subtract.outer(f, f) ** 2 - exponent)) for f in support.T
    ]
    return np.abs(whole - np.array(without))
