"""A multilayer perceptron, fitted by scikit-learn and kept as its weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.neural_network import MLPClassifier
from sklearn.utils.validation import check_is_fitted

from tremora.learn.arrays import new_rows, stored_array, stored_classes, training_data
from tremora.learn.classic.linear import SoftmaxClassifier
from tremora.state import State


@dataclass(eq=False, repr=False)
class MLP(SoftmaxClassifier):
    """Layers of rectified linear units, trained by Adam. The settings are scikit-learn's.

    Args:
        hidden_layer_sizes: the units in each hidden layer.
        alpha: the L2 penalty on the weights.
        learning_rate_init: Adam's learning rate.
        max_iter: the most epochs.
        early_stopping: hold out a tenth of the rows, and stop when their accuracy no longer rises.
        random_state: the seed of its random choices. In a recipe, None takes the run's `seed`.
    """

    hidden_layer_sizes: Sequence[int] = (100, 50)
    alpha: float = 1e-4
    learning_rate_init: float = 1e-3
    max_iter: int = 300
    early_stopping: bool = False
    random_state: int | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weight = training_data(self, X, y, sample_weight)
        if len(np.unique(y)) < 2:
            raise ValueError("An MLP needs at least two classes, but got one class.")
        network = MLPClassifier(**self.get_params()).fit(X, y, None if sample_weight is None else weight)
        self.classes_, self.n_iter_ = network.classes_, network.n_iter_
        self.coefs_, self.intercepts_ = network.coefs_, network.intercepts_
        return self

    def export_state(self) -> State:
        check_is_fitted(self)
        return {
            "classes": self.classes_.tolist(),
            **{f"weight_{k}": weight for k, weight in enumerate(self.coefs_)},
            **{f"bias_{k}": bias for k, bias in enumerate(self.intercepts_)},
        }

    def restore_state(self, state: State) -> Self:
        self.classes_ = stored_classes(state)
        sizes = [None, *self.hidden_layer_sizes, 1 if len(self.classes_) == 2 else len(self.classes_)]
        layers = range(len(sizes) - 1)
        self.coefs_ = [stored_array(state, f"weight_{k}", (sizes[k], sizes[k + 1])) for k in layers]
        self.intercepts_ = [stored_array(state, f"bias_{k}", (sizes[k + 1],)) for k in layers]
        self.n_features_in_ = len(self.coefs_[0])
        return self

    def _logits(self, X: Any) -> np.ndarray:
        X = new_rows(self, X)
        for weight, bias in zip(self.coefs_[:-1], self.intercepts_[:-1], strict=True):
            X = np.maximum(X @ weight + bias, 0)
        return X @ self.coefs_[-1] + self.intercepts_[-1]
