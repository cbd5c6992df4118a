"""The objective that both solvers of a support tensor machine minimise, and the point they start from."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tremora.learn.tensor.inputs import chunks
from tremora.nn.heads import WeightLayer

_RIDGE_STEPS = 12


class Outcome(NamedTuple):
    """`objective` is (step, machine), starting before the first step; the others are (machine,)."""

    objective: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray

    def best_with(self, other: Outcome) -> tuple[np.ndarray, Outcome]:
        """Return the machines for which `other` ended lower, and the outcome of each machine's better run."""
        lower = other.objective[-1] < self.objective[-1]
        steps = max(len(self.objective), len(other.objective))
        ours, theirs = (
            (np.pad(run.objective, ((0, steps - len(run.objective)), (0, 0)), "edge"), *run[1:])
            for run in (self, other)
        )
        return lower, Outcome(*(np.where(lower, b, a) for a, b in zip(ours, theirs, strict=True)))


@dataclass(frozen=True, eq=False)
class HingeProblem:
    """Minimise ½‖W‖² + C Σᵢ weightᵢ max(0, 1 − signᵢ(<W, xᵢ> + b)), once for each machine.

    The solvers see x = (X − mean) / scale. With C multiplied by scale² that is the same problem, so neither
    the data's unit nor their offset costs precision. X is read a run at a time, and may be memory-mapped.

    Attributes:
        X: (event, feature), of which only `rows` take part.
        sign: float64 (machine, row), ±1.
        weight: float64 (row,), positive.
        C: for the scaled data.
        x: all scaled rows on the device, once `loaded`.
    """

    X: np.ndarray
    rows: np.ndarray
    shape: tuple[int, ...]
    sign: Tensor
    weight: Tensor
    mean: np.ndarray
    scale: float
    C: float = 1.0
    x: Tensor | None = None

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        rows: np.ndarray,
        shape: tuple[int, ...],
        sign: np.ndarray,
        weight: np.ndarray,
        device: torch.device,
    ) -> HingeProblem:
        share = weight / weight.sum()
        mean = np.zeros(X.shape[1])
        for run in chunks(len(rows), shape):
            mean += share[run] @ X[rows[run]]
        variance = 0.0
        for run in chunks(len(rows), shape):
            centred = X[rows[run]] - mean
            variance += share[run] @ np.einsum("ij,ij->i", centred, centred) / X.shape[1]
        scale = math.sqrt(variance)
        constant = scale <= 1e-14 * np.abs(mean).max()  # what varies is the rounding of the mean
        signs, weights = (torch.tensor(a, dtype=torch.float64, device=device) for a in (sign, weight))
        return cls(X, rows, shape, signs, weights, mean.astype(X.dtype), 1.0 if constant else scale)

    @property
    def cost(self) -> Tensor:
        return self.C * self.weight

    def read(self, index: slice | np.ndarray) -> Tensor:
        """Return some of the scaled rows, (row, *shape), in X's precision."""
        if self.x is not None:
            return self.x[index]
        block = self.X[self.rows[index]]
        block -= self.mean
        block /= self.scale
        return torch.from_numpy(np.ascontiguousarray(block)).to(self.sign.device).view(-1, *self.shape)

    def runs(self) -> Iterator[tuple[slice, Tensor]]:
        return ((run, self.read(run)) for run in chunks(len(self.rows), self.shape))

    def loaded(self) -> HingeProblem:
        return replace(self, x=self.read(slice(None)))

    def subset(self, index: np.ndarray) -> HingeProblem:
        """Keep some rows. Centring and scaling stay, since they do not change the solution."""
        x = None if self.x is None else self.x[index]
        return replace(self, rows=self.rows[index], sign=self.sign[:, index], weight=self.weight[index], x=x)

    @torch.no_grad()
    def scores(self, layer: WeightLayer) -> Tensor:
        """Return float64 (machine, row)."""
        full = layer.full_weight().flatten(1)
        products = torch.cat([x.flatten(1) @ full.to(x.dtype).T for _, x in self.runs()])
        return (products.double() + layer.bias).T

    @torch.no_grad()
    def objective(self, layer: WeightLayer) -> Tensor:
        return layer.squared_norm() / 2 + (1 - self.sign * self.scores(layer)).relu() @ self.cost

    def ridge(self) -> tuple[Tensor, Tensor]:
        """Return a rough full weight (machine, *shape) and bias: the same problem with a squared error.

        A few conjugate-gradient steps are enough, because only its leading singular vectors are kept.
        """
        cost = self.cost
        bias = self.sign @ cost / cost.sum()
        target = (self.sign - bias[:, None]) * cost
        residual = cost.new_zeros(len(bias), math.prod(self.shape))
        for run, x in self.runs():
            residual += target[:, run].to(x.dtype) @ x.flatten(1)
        weight, search, size = torch.zeros_like(residual), residual, residual.square().sum(1, keepdim=True)
        floor = 1e-12 * size + 1e-300
        for _ in range(_RIDGE_STEPS):
            image = search.clone()
            for run, x in self.runs():
                flat = x.flatten(1)
                image += ((flat @ search.to(x.dtype).T).T * cost[run]).to(x.dtype) @ flat
            length = (size / (search * image).sum(1, keepdim=True)).where(size > floor, 0)
            weight, residual = weight + length * search, residual - length * image
            before, size = size, residual.square().sum(1, keepdim=True)
            search = residual + (size / before).where(size > floor, 0) * search
        return weight.view(-1, *self.shape), bias
