"""Decision trees as plain arrays, and a single tree that is pruned by cross-validation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.validation import check_is_fitted

from tremora.config.unused import Rule
from tremora.data.splits import grouped_folds
from tremora.learn.arrays import class_weighted, new_rows, stored_array, stored_classes, training_data
from tremora.signal.compiled import compiled
from tremora.signal.threads import in_blocks
from tremora.state import State

_ALPHAS = np.geomspace(1e-5, 1, 101)


@dataclass(frozen=True, eq=False)
class Trees:
    """The nodes of one or more trees. A child always comes after its parent, so every walk ends.

    Attributes:
        roots: (tree,) the first node of each tree.
        feature: (node,) the column that a node tests, or -1 at a leaf.
        threshold: (node,) a value at or below it goes left.
        children: (node, 2) left and right. At a leaf, both are its row of `shares`.
        shares: (leaf, class) the share of each class among a leaf's training rows.
    """

    roots: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    children: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, estimators: Sequence[Any]) -> Trees:
        """Copy fitted scikit-learn trees."""
        trees = [estimator.tree_ for estimator in estimators]
        sizes = [tree.node_count for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        children = np.concatenate([np.c_[tree.children_left, tree.children_right] for tree in trees])
        leaf = children[:, 0] < 0
        children += np.repeat(roots, sizes)[:, None]
        children[leaf] = np.arange(leaf.sum())[:, None]
        return cls(
            roots.astype(np.int32),
            np.where(leaf, -1, np.concatenate([tree.feature for tree in trees])).astype(np.int32),
            np.concatenate([tree.threshold for tree in trees]),
            children.astype(np.int32),
            np.concatenate([tree.value[tree.children_left < 0, 0] for tree in trees]),
        )

    @classmethod
    def restore(cls, state: State, n_features: int, n_classes: int) -> Trees:
        """Rebuild trees from `vars(trees)`, refusing any that could loop or read out of bounds."""
        roots = stored_array(state, "roots", (None,), "i")
        feature = stored_array(state, "feature", (None,), "i")
        n = len(feature)
        threshold = stored_array(state, "threshold", (n,))
        children = stored_array(state, "children", (n, 2), "i")
        shares = stored_array(state, "shares", (None, n_classes))
        leaf = (feature < 0)[:, None]
        first, end = np.where(leaf, 0, np.arange(n)[:, None] + 1), np.where(leaf, len(shares), n)
        if not len(roots) or roots.min() < 0 or roots.max() >= n:
            raise ValueError("A tree starts at a node that does not exist.")
        if feature.min() < -1 or feature.max() >= n_features:
            raise ValueError("A tree tests a feature that does not exist.")
        if ((children < first) | (children >= end)).any():
            raise ValueError("A tree's branch leads backwards, or to a node that does not exist.")
        if np.bincount(np.r_[roots, children[~leaf[:, 0]].ravel()]).max() > 1:
            raise ValueError("Two branches of a tree lead to the same node.")
        if (shares < 0).any() or not np.allclose(shares.sum(1), 1):
            raise ValueError("The class shares in a tree's leaf do not sum to 1.")
        roots, feature, children = (np.array(a, np.int32, order="C") for a in (roots, feature, children))
        threshold, shares = (np.array(a, np.float64, order="C") for a in (threshold, shares))
        return cls(roots, feature, threshold, children, shares)

    def probabilities(self, X: np.ndarray) -> np.ndarray:
        """Return the mean over trees of the shares in each row's leaf. X is float32, as in scikit-learn."""
        total = np.zeros((len(X), self.shares.shape[1]))
        nodes = (self.roots, self.feature, self.threshold, self.children, self.shares)
        in_blocks(lambda rows: _add_leaves(X[rows], *nodes, total[rows]), len(X), 512)
        return total / len(self.roots)


@compiled()
def _add_leaves(
    X: np.ndarray,
    roots: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    children: np.ndarray,
    shares: np.ndarray,
    total: np.ndarray,
) -> None:
    for root in roots:  # the outer loop, so that one tree stays in the cache
        for row in range(len(X)):
            node = root
            while feature[node] >= 0:
                node = children[node, int(X[row, feature[node]] > threshold[node])]
            for k in range(shares.shape[1]):
                total[row, k] += shares[children[node, 0], k]


class TreeClassifier(ClassifierMixin, BaseEstimator):
    """A classifier whose `fit` leaves `classes_`, `feature_importances_` and `trees_`."""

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


@dataclass(eq=False, repr=False)
class PrunedTree(TreeClassifier):
    """A decision tree, cut back by cost-complexity pruning, whose rules can be read.

    Args:
        ccp_alpha: the impurity that a leaf must remove to be kept; 0 keeps every leaf. None chooses it by
            cross-validation inside the training data, with each group on one side.
        folds: of that cross-validation.
        standard_errors: take the smallest tree whose error is within this many standard errors of the least.
        criterion: how a split is judged, by "gini" impurity or by "entropy".
        max_depth: the most levels of a tree; None sets no limit.
        min_samples_leaf: the fewest training rows in a leaf.
        class_weight: "balanced" gives each class the same total weight.
        random_state: the seed of its random choices. In a recipe, None takes the run's `seed`.

    Attributes:
        ccp_alpha_: the value used.
    """

    criterion: Literal["gini", "entropy"] = "gini"
    ccp_alpha: float | None = None
    folds: int = 5
    standard_errors: float = 1.0
    max_depth: int | None = 12
    min_samples_leaf: int = 1
    class_weight: Literal["balanced"] | None = None
    random_state: int | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        X, y, weight = training_data(self, X, y, sample_weight)
        X, weight = X.astype(np.float32, copy=False), class_weighted(self.class_weight, weight, y)
        self.ccp_alpha_ = (
            self._choose_alpha(X, y, weight, groups) if self.ccp_alpha is None else self.ccp_alpha
        )
        tree = self._tree(self.ccp_alpha_).fit(X, y, weight)
        self.classes_, self.feature_importances_ = tree.classes_, tree.feature_importances_
        self.trees_ = Trees.of([tree])
        return self

    def rules(
        self, feature_names: Sequence[str] | None = None, class_names: Sequence[str] | None = None
    ) -> str:
        """Return the tree as indented text, with the share of a leaf's training rows that its class has.

        `class_names` is indexed by the labels if those are integers, so a class may be absent from the tree.
        """
        check_is_fitted(self)
        trees, labels = self.trees_, self.classes_.tolist()
        if class_names is not None:
            labels = [
                class_names[k] for k in (labels if self.classes_.dtype.kind in "iu" else range(len(labels)))
            ]
        lines, waiting = [], [(int(trees.roots[0]), -1, "")]
        while waiting:
            node, depth, condition = waiting.pop()
            column, (left, right) = trees.feature[node], trees.children[node]
            if column < 0:
                shares = trees.shares[left]
                verdict = f"{labels[shares.argmax()]} ({shares.max():.0%})"
                lines.append(f"{'    ' * depth}{condition or 'always'}: {verdict}")
                continue
            if condition:
                lines.append(f"{'    ' * depth}{condition}:")
            name = f"x[{column}]" if feature_names is None else feature_names[column]
            for child, sign in ((right, ">"), (left, "<=")):
                waiting.append((child, depth + 1, f"if {name} {sign} {trees.threshold[node]:.4g}"))
        return "\n".join(lines)

    def _tree(self, ccp_alpha: float) -> DecisionTreeClassifier:
        shared = {
            key: getattr(self, key) for key in ("criterion", "max_depth", "min_samples_leaf", "random_state")
        }
        return DecisionTreeClassifier(**shared, ccp_alpha=ccp_alpha)

    def _choose_alpha(self, X: np.ndarray, y: np.ndarray, weight: np.ndarray, groups: Any) -> float:
        X, y, groups = (
            X[weight > 0],
            y[weight > 0],
            None if groups is None else np.asarray(groups)[weight > 0],
        )
        weight = weight[weight > 0]
        folds = grouped_folds(y, groups, self.folds, None)
        if not folds:
            return 0.0
        errors = np.zeros((len(folds), len(_ALPHAS)))

        def score(part: slice) -> None:
            train, test = folds[part.start]
            tree = self._tree(0.0).fit(X[train], y[train], weight[train])
            errors[part] = pruned_errors(tree, X[test], y[test], weight[test], _ALPHAS)

        in_blocks(score, len(folds), 1)
        rate = errors.sum(0) / weight.sum()
        best_rate = min(rate.min(), 1)
        standard_error = np.sqrt(best_rate * (1 - best_rate) * np.square(weight).sum()) / weight.sum()
        smallest = np.flatnonzero(rate <= rate.min() + self.standard_errors * standard_error + 1e-12)[-1]
        # The middle of the run of values that give this error: its end may cut the final tree back further.
        first = smallest
        while first > 0 and abs(rate[first - 1] - rate[smallest]) < 1e-12:
            first -= 1
        return float(_ALPHAS[(first + smallest) // 2])

    def unused_settings(self) -> Iterator[Rule]:
        yield "folds standard_errors", self.ccp_alpha is not None, "ccp_alpha is set"


def pruned_errors(
    tree: DecisionTreeClassifier, X: np.ndarray, y: np.ndarray, weight: np.ndarray, alphas: np.ndarray
) -> np.ndarray:
    """Return the weight of the rows that a full tree gets wrong once pruned with each alpha.

    One pass from the leaves up finds every pruned tree, where refitting would grow one for each alpha.
    """
    nodes = tree.tree_
    impurity = nodes.impurity * nodes.weighted_n_node_samples / nodes.weighted_n_node_samples[0]
    row, node = tree.decision_path(X).nonzero()
    wrong = tree.classes_[nodes.value[:, 0].argmax(1)][node] != y[row]
    error = np.bincount(node, weight[row] * wrong, nodes.node_count)[:, None].repeat(len(alphas), 1)
    cost = impurity[:, None] + alphas
    left, right = nodes.children_left, nodes.children_right
    for k in np.flatnonzero(left >= 0)[::-1]:
        branch = cost[left[k]] + cost[right[k]]
        split = branch < cost[k]
        cost[k, split], error[k, split] = branch[split], (error[left[k]] + error[right[k]])[split]
    return error[0]
