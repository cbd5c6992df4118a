"""The least-squares SVM: kernel ridge regression on class indicators, solved in closed form."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state, gen_batches
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tremora.learn.arrays import check_setting, new_rows, stored_array, stored_classes, training_data
from tremora.state import State

_BLOCK = 2048  # rows whose kernel values are held at once
_FIRM = 0.01  # a ridge this strong hides the rounding of a kernel in single precision

Block = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Rows, their labels and their weights."""


@dataclass(eq=False, repr=False)
class KernelRidge(ClassifierMixin, BaseEstimator):
    """Minimise Σᵢ wᵢ‖yᵢ − f(xᵢ)‖² + alpha·‖f‖², where yᵢ marks the class and f has a Gaussian kernel.

    The kernel is 1 + exp(−gamma·d² / v), with v the mean squared distance of a row from the centre.

    Args:
        alpha: the regularisation. Raise it for a smoother boundary between classes.
        gamma: how narrow the kernel is. Raise it, and only nearer training rows count.
        class_weight: "balanced" gives every class the same total weight; or give a weight per label.
        max_centres: with more rows than this, f is built on a weighted random choice of them (the Nyström
            method). Every row still counts in the loss, and memory stays bounded.
        device: where the Nyström method's sums are taken.
        random_state: the seed of its random choices. In a recipe, None takes the run's `seed`.
    """

    alpha: float = 1.0
    gamma: float = 0.5
    _: KW_ONLY
    class_weight: Literal["balanced"] | dict[int | str, float] | None = None
    max_centres: int = 4000
    device: str = "cpu"
    random_state: int | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_setting(self, "alpha gamma", Real)
        check_setting(self, "class_weight", "balanced", dict, None)
        check_setting(self, "max_centres", Integral)
        X, y, weight = training_data(self, X, y, sample_weight)
        if not weight.all():
            X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0]
        self.classes_, label = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("At least two classes with positive weight are needed, but there is one class.")
        weight = weight * self._class_factors(np.bincount(label, weight))[label]
        share = (weight / weight.sum()).astype(X.dtype)
        self.mean_ = (share @ X).astype(np.float64)
        centred = X - self.mean_.astype(X.dtype)
        spread = float(share @ np.einsum("ij,ij->i", centred, centred, dtype=np.float64))
        self.scale_ = np.asarray(np.sqrt(self.gamma / (spread or 1)))
        centred *= float(self.scale_)
        # Single precision, so that a stored model is half the size and gives the same scores.
        self.centres_ = centred.astype(np.float32, copy=False)
        if len(X) <= self.max_centres:
            self._exact(label, weight, X.dtype == np.float32 and self.alpha / weight.max() > _FIRM)
        else:
            random = check_random_state(self.random_state)
            chosen = random.choice(len(X), self.max_centres, replace=False, p=weight / weight.sum())
            self.centres_ = self.centres_[chosen]
            self._nystrom((X[rows], label[rows], weight[rows]) for rows in gen_batches(len(X), _BLOCK))
        return self

    def refit(self, blocks: Iterable[Block], totals: np.ndarray) -> Self:
        """Keep the centres, and solve over rows that come a few at a time, with their labels and weights.

        `totals` are in proportion to the whole weight of each class.
        """
        factors = self._class_factors(totals)

        def larger() -> Iterator[Block]:
            waiting: list[Block] = []
            for X, y, weight in blocks:
                if sum(len(block[0]) for block in waiting) >= _BLOCK:
                    yield _joined(waiting)
                    waiting = []
                label = np.searchsorted(self.classes_, y)
                waiting.append((X, label, weight * factors[label]))
            yield _joined(waiting)

        self._nystrom(larger())
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Return (row, class), or (row,) that is positive for the second of two classes."""
        scores = self.decide(torch.tensor(new_rows(self, X))).numpy()
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def decide(self, X: Tensor) -> Tensor:
        """Return the decision values (row, output) of rows that are known to fit, on their device."""
        single = X.dtype == torch.float32 and np.linalg.norm(self.dual_coef_, axis=0).max() < 1 / _FIRM
        kernel, dual = self._kernel(X.device, single), torch.tensor(self.dual_coef_).to(X.device)
        return torch.cat([kernel(self._scaled(rows)) @ dual for rows in X.split(_BLOCK)])

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def _class_factors(self, totals: np.ndarray) -> np.ndarray:
        if self.class_weight == "balanced":
            return totals.sum() / (len(totals) * totals)
        return compute_sample_weight(self.class_weight, self.classes_)

    def _targets(self, label: np.ndarray) -> np.ndarray:
        targets = np.eye(classes := len(self.classes_))[label] - 1 / classes
        return 2 * targets[:, 1:] if classes == 2 else targets

    def _scaled(self, X: Tensor) -> Tensor:
        return ((X - torch.tensor(self.mean_).to(X.device, X.dtype)) * float(self.scale_)).float()

    def _kernel(self, device: torch.device, single: bool) -> Callable[[Tensor], Tensor]:
        """Return the function from scaled rows to their kernel values with the centres, in float64."""
        centres = torch.from_numpy(self.centres_).to(device, torch.float32 if single else torch.float64)
        norms = centres.norm(dim=1).square()

        def kernel(X: Tensor) -> Tensor:
            X = X.to(centres.dtype)
            exponent = torch.addmm(-norms, X, centres.T, alpha=2).sub_(X.norm(dim=1, keepdim=True).square())
            return exponent.exp_().double().add_(1)

        return kernel

    def _exact(self, label: np.ndarray, weight: np.ndarray, single: bool) -> None:
        """At most `max_centres` rows are a small problem, which stays on the CPU."""
        X = self.centres_ if single else self.centres_.astype(np.float64)
        kernel = X @ X.T  # NumPy computes only half of it
        norms = kernel.diagonal().copy()
        kernel *= 2
        kernel -= norms
        kernel -= norms[:, None]
        system = np.exp(kernel, out=kernel)
        system += 1
        system[np.diag_indices(len(X))] += self.alpha / weight
        self._solve(system, self._targets(label))

    def _nystrom(self, blocks: Iterable[Block]) -> None:
        device = torch.device(self.device)
        kernel = self._kernel(device, False)
        system = self.alpha * kernel(torch.from_numpy(self.centres_).to(device))
        right = system.new_zeros(len(system), self._targets(np.zeros(0, int)).shape[1])
        for X, label, weight in blocks:
            rows, root, targets = (
                torch.tensor(x).to(device) for x in (X, weight[:, None] ** 0.5, self._targets(label))
            )
            values = kernel(self._scaled(rows)).mul_(root)
            system.addmm_(values.T, values)
            right.addmm_(values.T, root * targets)
        system.diagonal().mul_(1 + 1e-10)  # centres that coincide make it singular
        self._solve(system.cpu().numpy(), right.cpu().numpy())

    def _solve(self, system: np.ndarray, right: np.ndarray) -> None:
        factor = cho_factor(system.T, overwrite_a=True, check_finite=False)
        solved = cho_solve(factor, right.astype(system.dtype), check_finite=False)
        self.dual_coef_ = np.ascontiguousarray(solved, np.float64)

    def export_state(self) -> State:
        check_is_fitted(self)
        return {
            "classes": self.classes_.tolist(),
            "mean": self.mean_,
            "scale": self.scale_.reshape(1),
            "centres": self.centres_,
            "dual_coef": self.dual_coef_,
        }

    def restore_state(self, state: State) -> Self:
        self.classes_ = stored_classes(state)
        self.mean_ = stored_array(state, "mean", (None,))
        self.scale_ = stored_array(state, "scale", (1,)).reshape(())
        self.n_features_in_ = len(self.mean_)
        self.centres_ = stored_array(state, "centres", (None, self.n_features_in_)).astype(np.float32)
        outputs = 1 if len(self.classes_) == 2 else len(self.classes_)
        self.dual_coef_ = stored_array(state, "dual_coef", (len(self.centres_), outputs))
        return self


def _joined(blocks: list[Block]) -> Block:
    X, label, weight = map(np.concatenate, zip(*blocks, strict=True))
    return X, label, weight
