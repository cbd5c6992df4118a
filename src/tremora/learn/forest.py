"""Random forests and extra trees, grown by scikit-learn and kept as plain arrays."""

from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.utils.validation import check_is_fitted

from tremora.learn.arrays import new_rows, stored_array, stored_classes, training_data
from tremora.learn.tree import Trees
from tremora.signal.threads import thread_count
from tremora.state import State


class Forest(ClassifierMixin, BaseEstimator):
    """An ensemble of decision trees. The settings other than `kind` are scikit-learn's.

    Args:
        kind: "random" grows each tree on a bootstrap sample with the best thresholds; "extra" grows each on
            all rows with random thresholds, which is several times faster.
    """

    def __init__(
        self,
        kind: Literal["random", "extra"] = "random",
        n_estimators: int = 200,
        criterion: Literal["gini", "entropy"] = "gini",
        max_features: int | float | Literal["sqrt", "log2"] | None = "sqrt",
        max_depth: int | None = None,
        min_samples_leaf: int = 1,
        class_weight: Literal["balanced", "balanced_subsample"] | None = None,
        random_state: int | None = None,
    ) -> None:
        self.kind = kind
        self.n_estimators = n_estimators
        self.criterion = criterion
        self.max_features = max_features
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.class_weight = class_weight
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if self.kind not in ("random", "extra"):
            raise ValueError(f'kind must be "random" or "extra", not {self.kind!r}.')
        X, y, weight = training_data(self, X, y, sample_weight)
        settings = self.get_params()
        grower = RandomForestClassifier if settings.pop("kind") == "random" else ExtraTreesClassifier
        forest = grower(**settings, n_jobs=thread_count())
        forest.fit(X, y, None if sample_weight is None else weight)
        self.classes_ = forest.classes_
        self.feature_importances_ = forest.set_params(n_jobs=1).feature_importances_
        self.trees_ = Trees.of(forest.estimators_)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        X = new_rows(self, X, np.float32)
        return self.trees_.probabilities(X)

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def export_state(self) -> State:
        check_is_fitted(self)
        return {
            "classes": self.classes_.tolist(),
            "importances": self.feature_importances_,
            **vars(self.trees_),
        }

    def restore_state(self, state: State) -> Self:
        self.classes_ = stored_classes(state)
        self.feature_importances_ = stored_array(state, "importances", (None,))
        self.n_features_in_ = len(self.feature_importances_)
        self.trees_ = Trees.restore(state, self.n_features_in_, len(self.classes_))
        return self
