"""Exact nearest neighbours in blocks, and the classifier and anomaly score that use them."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tremora.learn.arrays import check_setting, new_rows, stored_array, stored_classes, training_data
from tremora.state import State

_BLOCK = 1 << 22  # values held at a time
_CHUNK = 32  # columns whose minimum stands for them in the first round of a search
_SPARE = 4  # candidates beyond those asked for, in case float32 put them in the wrong order


def squared_distances(a: Tensor, b: Tensor, missing: bool = False) -> Tensor:
    """Return |aᵢ − bⱼ|², (row of a, row of b).

    With `missing`, NaN values are left out and the rest scaled up to make up for them. Rows that share no
    value are infinitely far apart.
    """
    if not missing:
        squares = torch.addmm(b.square().sum(1), a, b.T, alpha=-2)
        return squares.add_(a.square().sum(1, keepdim=True)).clamp_min_(0)
    in_a, in_b = (~a.isnan()).to(a.dtype), (~b.isnan()).to(b.dtype)
    a, b, shared = a.nan_to_num(), b.nan_to_num(), in_a @ in_b.T
    squares = (a.square() @ in_b.T + in_a @ b.square().T - 2 * a @ b.T).clamp_min(0)
    return (squares * a.shape[1] / shared).where(shared > 0, torch.inf)


def pair_distances(a: Tensor, b: Tensor, rows: Tensor, columns: Tensor, missing: bool = False) -> Tensor:
    """Return the squared distances of the listed pairs alone, from differences and in float64."""
    step = max(_BLOCK // 16 // a.shape[1], 1)
    squares = a.new_empty(len(rows), dtype=torch.float64)
    for i, j, out in zip(rows.split(step), columns.split(step), squares.split(step), strict=True):
        terms = (a.index_select(0, i).double() - b.index_select(0, j)).square_()
        out.copy_(terms.nanmean(1) * a.shape[1] if missing else terms.sum(1))
    return squares.nan_to_num(nan=torch.inf, posinf=torch.inf)


def distance_blocks(queries: Tensor, points: Tensor, missing: bool = False) -> Iterator[tuple[int, Tensor]]:
    """Yield the first row of each block of queries, and its float32 squared distances to every point.

    They are in units of `spread(points)`, so that data of any magnitude fits float32.
    """
    centre, unit = _centre(points), spread(points).sqrt()
    points = ((points - centre) / unit).float()
    norms = points.square().sum(1)
    step = max(_BLOCK // len(points), 256)
    for start in range(0, len(queries), step):
        block = ((queries[start : start + step] - centre) / unit).float()
        if missing:
            yield start, squared_distances(block, points, missing)
        else:
            squares = torch.addmm(norms, block, points.T, alpha=-2)
            yield start, squares.add_(block.square().sum(1, keepdim=True))


def spread(points: Tensor) -> Tensor:
    """Return the square of the farthest that a value of a sample of the points lies from their centre."""
    largest = (_sample(points) - _centre(points)).nan_to_num().abs().amax().double()
    return largest.where(largest > 0, 1).square()


def nearest(queries: Tensor, points: Tensor, k: int, missing: bool = False) -> tuple[Tensor, Tensor]:
    """Return the squared distances to each query's `k` nearest points, rising, and their indices."""
    count = min(k + _SPARE, len(points))
    index = torch.empty(len(queries), count, dtype=torch.long, device=points.device)
    for start, block in distance_blocks(queries, points, missing):
        index[start : start + len(block)] = _smallest(block, count)
    index = index.sort(1).values  # so that the earlier of two equally near points comes first
    rows = torch.arange(len(queries), device=points.device).repeat_interleave(count)
    squares = pair_distances(queries, points, rows, index.flatten(), missing).view(-1, count)
    squares, order = squares.sort(dim=1, stable=True)
    return squares[:, :k], index.gather(1, order[:, :k])


def anomaly_scores(X: Any, n_neighbors: int = 4) -> np.ndarray:
    """Return each row's mean squared distance to its nearest other rows, as a multiple of the median.

    Lindenbaum et al. (2018, Algorithm 3) call a row an anomaly when this exceeds 4. They do not say whether
    a row is its own neighbour; here it is not.
    """
    points = torch.tensor(np.asarray(X))
    if len(points) < 2:
        return np.ones(len(points))
    distance = nearest(points, points, n_neighbors + 1, bool(points.isnan().any()))[0][:, 1:].mean(1).numpy()
    nonzero = distance[distance > 0]  # copies of one event say nothing of the usual distance
    return distance / np.median(nonzero) if len(nonzero) else np.ones(len(points))


def _sample(points: Tensor) -> Tensor:
    return points[:: max(len(points) // 256, 1)]


def _centre(points: Tensor) -> Tensor:
    """A median, since one wild row would drag a mean far from the rest and cost them their precision."""
    return _sample(points).nanmedian(0).values.nan_to_num()


def _smallest(values: Tensor, k: int) -> Tensor:
    """Return the columns of each row's k smallest values. They lie in the k chunks with the least minima."""
    n, chunks = values.shape[1], values.shape[1] // _CHUNK
    if chunks < 2 * k:
        return values.topk(k, largest=False, sorted=False).indices
    minima = values[:, : chunks * _CHUNK].unflatten(1, (_CHUNK, chunks)).amin(1)
    best = minima.topk(k, largest=False, sorted=False).indices
    columns = (best[:, None] + chunks * torch.arange(_CHUNK, device=values.device)[:, None]).flatten(1)
    rest = torch.arange(chunks * _CHUNK, n, device=values.device).expand(len(values), -1)
    columns = torch.cat([columns, rest], 1)
    return columns.gather(1, values.gather(1, columns).topk(k, largest=False, sorted=False).indices)


@dataclass(eq=False, repr=False)
class KNN(ClassifierMixin, BaseEstimator):
    """A vote among the nearest training rows, each in proportion to its `sample_weight`.

    Args:
        n_neighbors: the number of voters, or every training row if there are fewer.
        weights: equal votes, or votes in inverse proportion to distance.
        smoothing: votes shared evenly among the classes beforehand, so that no probability is zero.
    """

    n_neighbors: int = 5
    weights: Literal["uniform", "distance"] = "uniform"
    smoothing: float = 0.5

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_setting(self, "n_neighbors", Integral)
        check_setting(self, "smoothing", Real, minimum=0)
        check_setting(self, "weights", "uniform", "distance")
        X, y, weight = training_data(self, X, y, sample_weight)
        self.classes_, labels = np.unique(y, return_inverse=True)
        voters = weight > 0
        self.points_, self.labels_ = np.array(X[voters], order="C"), labels[voters]
        self.votes_ = None if sample_weight is None else weight[voters] / weight[voters].mean()
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        queries = torch.tensor(new_rows(self, X))
        squares, index = (t.numpy() for t in nearest(queries, torch.tensor(self.points_), self.n_neighbors))
        vote = np.ones_like(squares)
        if self.weights == "distance":
            np.divide(squares[:, :1], squares, out=vote, where=squares > 0)
            vote = np.sqrt(vote) / np.sqrt(vote).mean(1, keepdims=True)
        if self.votes_ is not None:
            vote *= self.votes_[index]
        votes = np.full((len(index), len(self.classes_)), self.smoothing / len(self.classes_))
        np.add.at(votes, (np.arange(len(index))[:, None], self.labels_[index]), vote)
        return votes / votes.sum(1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def export_state(self) -> State:
        check_is_fitted(self)
        state: State = {"classes": self.classes_.tolist(), "points": self.points_, "labels": self.labels_}
        return state if self.votes_ is None else state | {"votes": self.votes_}

    def restore_state(self, state: State) -> Self:
        self.classes_ = stored_classes(state)
        self.points_ = stored_array(state, "points", (None, None))
        self.labels_ = stored_array(state, "labels", (len(self.points_),), "iu")
        if not self.points_.size or not 0 <= self.labels_.min() <= self.labels_.max() < len(self.classes_):
            raise ValueError('"labels" should give one of the classes for each of the "points".')
        self.votes_ = stored_array(state, "votes", self.labels_.shape) if "votes" in state else None
        if self.votes_ is not None and self.votes_.min() <= 0:
            raise ValueError('"votes" should be positive.')
        self.n_features_in_ = self.points_.shape[1]
        return self
