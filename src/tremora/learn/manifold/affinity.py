"""The Gaussian kernel of a set of points, dense or on a neighbour graph, and its extension to new points."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tremora.learn.arrays import stored_array
from tremora.learn.manifold.neighbors import (
    distance_blocks,
    nearest,
    pair_distances,
    spread,
    squared_distances,
)
from tremora.state import State


@dataclass(frozen=True)
class Affinities:
    """Logarithms of kernel values between some rows and the training points.

    They are `log` (row, point) if `index` is None, and otherwise `log` (edge,) at `index` (2, edge).
    """

    log: Tensor
    shape: tuple[int, int]
    index: Tensor | None = None

    def peaks(self) -> Tensor:
        """Return each row's largest logarithm."""
        if self.index is None:
            return self.log.amax(1)
        return self.log.new_full(self.shape[:1], -torch.inf).scatter_reduce(
            0, self.index[0], self.log, "amax"
        )

    def matrix(self, shift: Tensor | None = None) -> Tensor:
        """Return the kernel with each row divided by exp(shift), which keeps a far row from underflowing."""
        shift = self.log.new_zeros(self.shape[0]) if shift is None else shift.nan_to_num(neginf=0)
        if self.index is None:
            return (self.log - shift[:, None]).exp_()
        rows, columns = self.index
        starts = torch.searchsorted(rows.contiguous(), torch.arange(self.shape[0] + 1, device=rows.device))
        values = (self.log - shift[rows]).exp()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")  # torch calls its compressed rows a beta feature
            return torch.sparse_csr_tensor(
                starts.int(), columns.int(), values, self.shape, check_invariants=False
            )


@dataclass(frozen=True)
class Kernel:
    """exp(−|x − y|² / 2σ²) against fixed points. NaN values are left out of distances.

    Attributes:
        points: (point, value).
        variance: σ².
        n_neighbors: if not 0, a pair is joined only where one is among so many nearest to the other.
        reach: (point,), the squared distance within which a point counts another as its neighbour.
    """

    points: Tensor
    variance: float
    n_neighbors: int
    reach: Tensor

    @classmethod
    def fit(
        cls, points: Tensor, n_neighbors: int, sigma: float | None, factor: float
    ) -> tuple[Kernel, Affinities]:
        """Return the kernel and its values among the points. Without `sigma`, use `max_min_variance`."""
        n = len(points)
        k = n_neighbors if n_neighbors < n - 1 else 0
        squares, index = nearest(points, points, k + 2, _has_nan(points))
        variance = max_min_variance(squares, factor) if sigma is None else sigma**2
        # Halfway to the first point left out, so that rounding cannot change who is in.
        kernel = cls(points, variance, k, squares[:, -2:].mean(1).nan_to_num(posinf=0))
        if not k:
            return kernel, kernel.affinities(points)
        diagonal = torch.arange(n, device=points.device)
        rows, columns = diagonal.repeat_interleave(k + 1), index[:, :-1].flatten()
        keys = torch.cat([rows * n + columns, columns * n + rows, diagonal * (n + 1)])
        values = torch.cat([squares[:, :-1].flatten()] * 2 + [squares[:, 0]])
        return kernel, kernel._edges(keys, values, n)

    def affinities(self, rows: Tensor) -> Affinities:
        """Join rows to the points by the rule that joined the points to one another."""
        n, missing = len(self.points), _has_nan(rows) or _has_nan(self.points)
        if not self.n_neighbors:
            centre = self.points.nanmedian(0).values.nan_to_num().double()
            squares = squared_distances(rows - centre, self.points - centre, missing)
            return Affinities(squares.div_(-2 * self.variance), (len(rows), n))
        index = nearest(rows, self.points, self.n_neighbors + 1, missing)[1]
        keys = [(index + n * torch.arange(len(rows), device=rows.device)[:, None]).flatten()]
        reach = (self.reach / spread(self.points)).float()
        for start, block in distance_blocks(rows, self.points, missing):
            keys.append((block.clamp_min_(0) < reach).flatten().nonzero()[:, 0] + start * n)
        pairs = torch.cat(keys).unique()
        return self._edges(
            pairs, pair_distances(rows, self.points, pairs // n, pairs % n, missing), len(rows)
        )

    def export_state(self) -> State:
        return {
            "points": self.points.nan_to_num().cpu().numpy(),
            "missing": self.points.isnan().flatten().nonzero()[:, 0].cpu().numpy(),
            "variance": self.variance,
            "n_neighbors": self.n_neighbors,
            "reach": self.reach.cpu().numpy(),
        }

    @classmethod
    def from_state(cls, state: Any, width: int | None, device: torch.device) -> Kernel:
        points = torch.tensor(stored_array(state, "points", (None, width))).contiguous()
        missing = stored_array(state, "missing", (None,), "i")
        reach = torch.tensor(stored_array(state, "reach", (len(points),)))
        variance, k = state.get("variance"), state.get("n_neighbors")
        if not isinstance(variance, float | int) or not 0 < variance < torch.inf:
            raise ValueError('"variance" should be a positive number.')
        if not isinstance(k, int) or not 0 <= k < len(points):
            raise ValueError('"n_neighbors" should be a whole number below the number of "points".')
        if ((missing < 0) | (missing >= points.numel())).any():
            raise ValueError('"missing" should list places in "points".')
        points.view(-1)[torch.tensor(missing).long()] = torch.nan
        return cls(points.to(device), variance, k, reach.to(device))

    def _edges(self, keys: Tensor, squares: Tensor, n_rows: int) -> Affinities:
        n = len(self.points)
        keys, place = keys.unique(return_inverse=True)
        squares = squares.new_empty(len(keys)).scatter_reduce(0, place, squares, "amin", include_self=False)
        return Affinities(squares / (-2 * self.variance), (n_rows, n), torch.stack([keys // n, keys % n]))


def max_min_variance(squares: Tensor, factor: float) -> float:
    """Return σ² = C · maxⱼ minᵢ |xᵢ − xⱼ|², from each point's rising squared distances, itself first.

    It is the least scale at which every point has a neighbour. If every point has a copy, the next distances
    that are not all zero stand in.
    """
    largest = squares.nan_to_num(posinf=0).amax(0)
    return factor * next((value for value in largest[1:].tolist() if value > 0), 1.0)


def _has_nan(x: Tensor) -> bool:
    return bool(x.isnan().any())
