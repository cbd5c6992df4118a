"""Decision trees as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from tremora.learn.arrays import stored_array
from tremora.signal.threads import in_blocks
from tremora.state import State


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


@numba.njit(cache=True, nogil=True)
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
