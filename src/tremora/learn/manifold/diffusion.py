"""Diffusion maps (Coifman and Lafon, 2006) that place new rows without refitting."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from tremora.config.unused import Rule
from tremora.learn.arrays import FLOATS, check_setting, stored_array
from tremora.learn.manifold.affinity import Kernel
from tremora.learn.manifold.eigen import Operator, leading_eigenpairs
from tremora.state import State

DENSE_ROWS = 4000
"""The most rows for which `n_neighbors="auto"` joins every pair."""

_AUTO_NEIGHBORS = 32
_PLACED_AT_ONCE = 2048


def walk_eigenpairs(kernel: Operator, degree: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return λ₁…λₖ and the right eigenvectors ψ (node, k) of the random walk D⁻¹K, without the constant ψ₀.

    Each ψ has unit variance under the walk's stationary distribution, so that distances between the rows of
    λψ are diffusion distances. A node of zero degree has ψ = 0.
    """
    scale = degree.rsqrt().where(degree > 0, 0)[:, None]
    constant = (degree / degree.sum()).sqrt()[:, None]

    def symmetric(v: Tensor) -> Tensor:  # D^-½ K D^-½, with the eigenvalue of ψ₀ moved from 1 to −1
        return kernel(v * scale).mul_(scale).addmm_(constant, constant.T @ v, alpha=-2)

    values, vectors = leading_eigenpairs(symmetric, len(degree), k, degree.device)
    return values, vectors * scale * degree.sum().sqrt()


def with_ones(vectors: Tensor) -> Tensor:
    """Append a column of ones, so that a kernel's product also holds its row sums."""
    return torch.nn.functional.pad(vectors, (0, 1), value=1.0)


def averaged(sums: Tensor) -> Tensor:
    """Divide by the last column and drop it. A row joined to nothing goes to the centre of the map."""
    return (sums[..., :-1] / sums[..., -1:]).where(sums[..., -1:] > 0, 0)


class SpectralMap(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """What the single-view and multi-view maps share. A subclass has `_rows`, `_fit` and `_place`."""

    accepts_missing = True

    n_components: int
    n_neighbors: int | Literal["auto"] | None
    sigma: float | None
    scale_factor: float
    steps: float
    device: str

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        self._check_settings()
        return self._fit(torch.tensor(self._rows(X, reset=True), device=self._device)).cpu().numpy()

    def transform(self, X: Any) -> np.ndarray:
        """Place rows by one step of the walk from each to the training rows (Nyström's extension)."""
        check_is_fitted(self)
        blocks = torch.tensor(self._rows(X, reset=False)).split(_PLACED_AT_ONCE)
        return torch.cat([self._place(block.to(self._device)).cpu() for block in blocks]).numpy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _rows(self, X: Any, reset: bool) -> np.ndarray:
        return validate_data(
            self,
            X,
            dtype=FLOATS,
            order="C",
            ensure_all_finite="allow-nan",
            ensure_min_samples=2 if reset else 1,
            reset=reset,
        )

    def _fit(self, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def _place(self, rows: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def _device(self) -> torch.device:
        device = torch.device(self.device)
        return torch.device("cpu") if device.type == "mps" else device  # which has no float64

    def _targets(self, values: Tensor, vectors: Tensor) -> Tensor:
        """Return λᵗ⁻¹ψ and a column of ones. One step of the walk onto them supplies the last λ."""
        size = values.abs()
        return with_ones(vectors * (size ** (self.steps - 1)).where(size > 1e-12, 0))

    def _neighbors(self, n_rows: int) -> int:
        if self.n_neighbors == "auto":
            return 0 if n_rows <= DENSE_ROWS else _AUTO_NEIGHBORS
        return int(self.n_neighbors or 0)

    def _dimensions(self, n_rows: int) -> int:
        if self.n_components >= n_rows:
            warnings.warn(
                f"A map of {n_rows} rows has at most {n_rows - 1} coordinates, not {self.n_components}.",
                stacklevel=2,
            )
        return min(self.n_components, n_rows - 1)

    def _check_settings(self) -> None:
        check_setting(self, "n_components", Integral)
        check_setting(self, "n_neighbors", Integral, "auto", None)
        check_setting(self, "sigma", Real, None)
        check_setting(self, "scale_factor steps", Real)

    def unused_settings(self) -> Iterator[Rule]:
        yield "scale_factor", self.sigma is not None, "sigma is set"


@dataclass(eq=False, repr=False)
class DiffusionMap(SpectralMap):
    """Coordinates λᵗψ of a random walk between similar rows. NaN values are left out of distances.

    Each ψ has unit variance under the walk's stationary distribution, which makes distances on the map
    diffusion distances. A training row that is placed anew lands on its own coordinates.

    Args:
        n_components: the number of coordinates.
        n_neighbors: join each row only to so many nearest rows, which takes memory in proportion to their
            number. None joins all pairs, and "auto" does so for up to 4,000 rows.
        sigma: the width of the Gaussian kernel. None takes σ² as `scale_factor` times the largest squared
            distance from a row to its nearest neighbour, as Lindenbaum et al. (2018) do.
        scale_factor: that factor. The paper allows 2 to 3.
        steps: the diffusion time t. A shorter one gives the later coordinates more weight.

    Attributes:
        eigenvalues_: λ₁, λ₂, …
        sigma_: the width that was used.
    """

    n_components: int = 4
    n_neighbors: int | Literal["auto"] | None = "auto"
    sigma: float | None = None
    scale_factor: float = 2.0
    steps: float = 1.0
    device: str = "cpu"

    @property
    def sigma_(self) -> float:
        return self.kernel_.variance**0.5

    @property
    def _n_features_out(self) -> int:
        return len(self.eigenvalues_)

    def export_state(self) -> State:
        check_is_fitted(self)
        return {
            "kernel": self.kernel_.export_state(),
            "eigenvalues": self.eigenvalues_,
            "targets": self.targets_,
        }

    def restore_state(self, state: State) -> Self:
        self.kernel_ = Kernel.from_state(state.get("kernel"), None, self._device)
        n, self.n_features_in_ = self.kernel_.points.shape
        self.eigenvalues_ = stored_array(state, "eigenvalues", (None,))
        self.targets_ = stored_array(state, "targets", (n, len(self.eigenvalues_) + 1))
        return self

    def _fit(self, rows: Tensor) -> Tensor:
        self.kernel_, affinities = Kernel.fit(rows, self._neighbors(len(rows)), self.sigma, self.scale_factor)
        kernel = affinities.matrix()
        degree = kernel @ affinities.log.new_ones(len(rows))
        values, vectors = walk_eigenpairs(kernel.matmul, degree, self._dimensions(len(rows)))
        targets = self._targets(values, vectors)
        self.eigenvalues_, self.targets_ = values.cpu().numpy(), targets.contiguous().cpu().numpy()
        return averaged(kernel @ targets)

    def _place(self, rows: Tensor) -> Tensor:
        affinities = self.kernel_.affinities(rows)
        targets = torch.tensor(self.targets_, dtype=torch.float64, device=rows.device)
        return averaged(affinities.matrix(affinities.peaks()) @ targets)
