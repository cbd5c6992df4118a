"""Support vector machines, fitted by libsvm and kept as plain arrays."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.svm import SVC, NuSVC
from sklearn.utils.validation import check_is_fitted

from tremora.config.unused import Rule
from tremora.data.splits import grouped_folds
from tremora.learn.arrays import (
    check_setting,
    class_weighted,
    new_rows,
    stored_array,
    stored_classes,
    training_data,
)
from tremora.signal.threads import in_blocks
from tremora.state import State

_MAX_GRAM_ROWS = 8000  # a Gram matrix of 512 MB; beyond it libsvm computes the entries that it needs
_NUS = np.array(
    [0.9, 0.75, 0.6, 0.45, 0.3, 0.2, 0.1, 0.05]
)  # as shares of the largest that the classes allow


@dataclass(eq=False, repr=False)
class SVM(ClassifierMixin, BaseEstimator):
    """A C- or ν-support vector machine.

    The Gram matrix comes from one matrix product that all classes share, which on wide inputs is many times
    faster than libsvm's own loops. A linear machine keeps only its weights.

    Args:
        kernel: <x, z>, exp(-γ‖x - z‖²) or (γ<x, z> + coef0)^degree.
        C: the cost of a margin error. Unused if `nu` is set.
        gamma: a number, "auto" for 1 / features, or "scale" for 1 / (features × variance of X).
        nu: fit a ν-SVM, in which at most this share of rows are margin errors. A value that the class sizes
            do not allow is lowered, with a warning. "auto" chooses it in three folds of the training data.
        class_weight: "balanced" gives each class the same total weight.
        multiclass: "ovr" fits each class against all others; "ovo" fits each pair, as scikit-learn's SVC.
        degree, coef0: of the "poly" kernel.
        tol: the tolerance at which libsvm stops.
    """

    kernel: Literal["linear", "rbf", "poly"] = "rbf"
    C: float = 1.0
    gamma: float | Literal["scale", "auto"] = "scale"
    nu: float | Literal["auto"] | None = None
    class_weight: Literal["balanced"] | None = None
    multiclass: Literal["ovr", "ovo"] = "ovr"
    degree: int = 3
    coef0: float = 0.0
    tol: float = 1e-3

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        self._check_settings()
        X, y, weight = training_data(self, X, y, sample_weight)
        if not weight.all():  # libsvm drops such rows itself, and then numbers its support vectors wrongly
            groups = None if groups is None else np.asarray(groups)[weight > 0]
            X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0]
        self.classes_, y = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("An SVM needs at least two classes, but got one class.")
        weight = class_weighted(self.class_weight, weight, y)
        self.nu_ = self._choose_nu(X, y, weight, groups) if self.nu == "auto" else self.nu
        rows = X.astype(np.float64, copy=False)
        if isinstance(self.gamma, str):
            self.gamma_ = 1 / (X.shape[1] * (float(rows.var()) or 1 if self.gamma == "scale" else 1))
        else:
            self.gamma_ = float(self.gamma)
        dual, self.intercept_ = self._solve(rows, y, weight)
        if self.kernel == "linear":
            self.coef_ = dual @ rows
        else:
            support = dual.any(0)
            self.dual_coef_, self.support_vectors_ = dual[:, support], X[support]
        return self

    def margins(self, X: Any) -> np.ndarray:
        """Return each machine's output, (row, machine): one per class, or per pair in SVC's order."""
        X = new_rows(self, X)
        if self.kernel == "linear":
            return X @ self.coef_.T + self.intercept_
        support = self.support_vectors_.astype(np.float64, copy=False)
        blocks = [self._gram(X[i : i + 1024], support) @ self.dual_coef_.T for i in range(0, len(X), 1024)]
        return np.concatenate(blocks) + self.intercept_

    def decision_function(self, X: Any) -> np.ndarray:
        """Return a continuous score, (row, class), or (row,) for the second of two classes.

        With "ovo", a class scores its smallest margin over any other. Unlike a count of votes this can be
        calibrated, and it names the same winner whenever one class beats all the others.
        """
        margins = self.margins(X)
        if len(self.classes_) == 2:
            return margins[:, 0]
        return margins if self.multiclass == "ovr" else self._duels(margins, np.inf).min(-1)

    def predict(self, X: Any) -> np.ndarray:
        margins = self.margins(X)
        if len(self.classes_) == 2:
            return self.classes_[(margins[:, 0] > 0).astype(int)]
        scores = margins if self.multiclass == "ovr" else (self._duels(margins, 0) > 0).sum(-1)
        return self.classes_[scores.argmax(1)]

    def export_state(self) -> State:
        check_is_fitted(self)
        state = {"classes": self.classes_.tolist(), "intercept": self.intercept_}
        if self.kernel == "linear":
            return {**state, "coef": self.coef_}
        return {
            **state,
            "gamma": np.array([self.gamma_]),
            "dual_coef": np.ascontiguousarray(self.dual_coef_),
            "support_vectors": self.support_vectors_,
        }

    def restore_state(self, state: State) -> Self:
        self._check_settings()
        self.classes_ = stored_classes(state)
        n = len(self.classes_)
        if n < 2:
            raise ValueError("An SVM needs at least two classes.")
        machines = n if self.multiclass == "ovr" and n > 2 else n * (n - 1) // 2
        self.intercept_ = stored_array(state, "intercept", (machines,))
        if self.kernel == "linear":
            self.coef_ = stored_array(state, "coef", (machines, None))
            self.n_features_in_ = self.coef_.shape[1]
            return self
        self.gamma_ = float(stored_array(state, "gamma", (1,))[0])
        if self.gamma_ <= 0:
            raise ValueError('"gamma" should be positive.')
        self.support_vectors_ = stored_array(state, "support_vectors", (None, None))
        self.dual_coef_ = stored_array(state, "dual_coef", (machines, len(self.support_vectors_)))
        self.n_features_in_ = self.support_vectors_.shape[1]
        return self

    def _check_settings(self) -> None:
        check_setting(self, "kernel", "linear", "rbf", "poly")
        check_setting(self, "multiclass", "ovr", "ovo")
        check_setting(self, "gamma", "scale", "auto", Real)
        if not (self.nu == "auto" if isinstance(self.nu, str) else self.nu is None or 0 < self.nu <= 1):
            raise ValueError(f'nu must be "auto", or above 0 and at most 1, not {self.nu!r}.')

    def _choose_nu(self, X: np.ndarray, y: np.ndarray, weight: np.ndarray, groups: Any) -> float:
        """Go down from a large ν until accuracy drops: below the classes' overlap, a ν-SVM has no margin."""
        folds = [fold for fold in grouped_folds(y, groups, 3, None) if len(np.unique(y[fold[0]])) > 1]
        sizes = np.bincount(y, weight)
        limit = _nu_limit(sizes) if self.multiclass == "ovo" else 2 * sizes.min() / sizes.sum()
        accuracy: dict[float, float] = {}
        for nu in limit * _NUS:
            machine, right = clone(self).set_params(nu=nu, class_weight=None), 0.0
            for train, test in folds:
                with warnings.catch_warnings(action="ignore"):  # a fold's classes may allow less
                    machine.fit(X[train], y[train], weight[train])
                right += weight[test] @ (machine.predict(X[test]) == y[test])
            accuracy[float(nu)] = right / weight.sum()
            if accuracy[nu] < max(accuracy.values()) - 0.02:
                break
        return max(accuracy, key=accuracy.__getitem__)

    def _gram(self, X: np.ndarray, Z: np.ndarray) -> np.ndarray:
        if self.kernel == "rbf":  # centred, so that a large offset does not cancel the distances away
            same, centre = X is Z, Z.mean(0)
            Z = Z - centre
            X = Z if same else X - centre
        gram = X @ Z.T
        if self.kernel == "poly":
            return (self.gamma_ * gram + self.coef0) ** self.degree
        if self.kernel == "rbf":
            gram *= 2
            gram -= np.einsum("ij,ij->i", X, X)[:, None]
            gram -= np.einsum("ij,ij->i", Z, Z)
            gram *= self.gamma_
            np.exp(np.minimum(gram, 0, out=gram), out=gram)
        return gram

    def _solve(self, X: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the dual coefficients (machine, row) and the intercepts (machine,)."""
        n_classes = len(self.classes_)
        precomputed = len(X) <= _MAX_GRAM_ROWS
        data = self._gram(X, X) if precomputed else X
        settings = {
            "kernel": "precomputed" if precomputed else self.kernel,
            "gamma": self.gamma_,
            "degree": self.degree,
            "coef0": self.coef0,
            "tol": self.tol,
            "random_state": 0,  # unused, but None would draw from NumPy's global generator
        }
        one_each = self.multiclass == "ovr" and n_classes > 2
        targets = [(y == k).astype(int) for k in range(n_classes)] if one_each else [y]
        machines = [
            SVC(C=self.C, **settings)
            if self.nu_ is None
            else NuSVC(nu=_feasible_nu(float(self.nu_), np.bincount(target, weight)), **settings)
            for target in targets
        ]
        in_blocks(lambda k: machines[k.start].fit(data, targets[k.start], weight), len(machines), 1)
        dual = np.concatenate([_dual(m, target) for m, target in zip(machines, targets, strict=True)])
        return dual, np.concatenate([machine.intercept_ for machine in machines])

    def _duels(self, margins: np.ndarray, diagonal: float) -> np.ndarray:
        """Return (row, i, j): the margin of class i over class j."""
        n = len(self.classes_)
        i, j = np.triu_indices(n, 1)
        duels = np.full((len(margins), n, n), diagonal, dtype=np.float64)
        duels[:, i, j], duels[:, j, i] = margins, -margins
        return duels

    def unused_settings(self) -> Iterator[Rule]:
        yield "gamma", self.kernel == "linear", "the kernel is linear"
        yield "degree coef0", self.kernel != "poly", "the kernel is not poly"
        yield "C", self.nu is not None, "nu is set"


def _dual(machine: SVC | NuSVC, y: np.ndarray) -> np.ndarray:
    """Unpack libsvm's dual coefficients to (pair of classes, training row)."""
    support, labels = machine.support_, y[machine.support_]
    pairs = list(combinations(range(len(machine.classes_)), 2))
    dual = np.zeros((len(pairs), len(y)))
    for row, (i, j) in zip(dual, pairs, strict=True):
        row[support[labels == i]] = machine.dual_coef_[j - 1, labels == i]
        row[support[labels == j]] = machine.dual_coef_[i, labels == j]
    return dual


def _nu_limit(sizes: np.ndarray) -> float:
    """Half of the share ν must come from each side, so the smallest class bounds it."""
    return 2 * sizes.min() / (sizes.min() + sizes.max())


def _feasible_nu(nu: float, sizes: np.ndarray) -> float:
    limit = _nu_limit(sizes)
    if nu < limit:
        return nu
    lowered = 0.9 * limit  # at the limit itself the intercept is unbounded
    warnings.warn(f"nu={nu:g} is too large for classes this unequal, so it was lowered.", stacklevel=2)
    return float(lowered)
