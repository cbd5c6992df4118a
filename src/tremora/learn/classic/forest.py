"""Random forests and extra trees, grown by scikit-learn and kept as plain arrays."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

from tremora.learn.arrays import check_setting, training_data
from tremora.learn.classic.tree import TreeClassifier, Trees
from tremora.signal.threads import thread_count


@dataclass(eq=False, repr=False)
class Forest(TreeClassifier):
    """An ensemble of decision trees. The settings other than `kind` are scikit-learn's.

    Args:
        kind: "random" grows each tree on a bootstrap sample with the best thresholds; "extra" grows each on
            all rows with random thresholds, which is several times faster.
        n_estimators: the number of trees.
        criterion: how a split is judged, by "gini" impurity or by "entropy".
        max_features: the features tried at each split: "sqrt" or "log2" of their number, a count or a share.
        max_depth: the most levels of a tree; None sets no limit.
        min_samples_leaf: the fewest training rows in a leaf.
        class_weight: "balanced" gives each class the same total weight, and "balanced_subsample" does so in
            each tree's sample.
        random_state: the seed of its random choices. In a recipe, None takes the run's `seed`.
    """

    kind: Literal["random", "extra"] = "random"
    n_estimators: int = 200
    criterion: Literal["gini", "entropy"] = "gini"
    max_features: int | float | Literal["sqrt", "log2"] | None = "sqrt"
    max_depth: int | None = None
    min_samples_leaf: int = 1
    class_weight: Literal["balanced", "balanced_subsample"] | None = None
    random_state: int | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_setting(self, "kind", "random", "extra")
        X, y, weight = training_data(self, X, y, sample_weight)
        settings = self.get_params()
        grower = RandomForestClassifier if settings.pop("kind") == "random" else ExtraTreesClassifier
        forest = grower(**settings, n_jobs=thread_count())
        forest.fit(X, y, None if sample_weight is None else weight)
        self.classes_ = forest.classes_
        self.feature_importances_ = forest.set_params(n_jobs=1).feature_importances_
        self.trees_ = Trees.of(forest.estimators_)
        return self
