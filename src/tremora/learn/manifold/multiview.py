"""Maps that fuse several views of the same events, after Lindenbaum et al. (2018)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, Self, get_args

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tremora.config.unused import Rule
from tremora.learn.arrays import check_setting, stored_array
from tremora.learn.manifold.affinity import Kernel, max_min_variance
from tremora.learn.manifold.diffusion import SpectralMap, averaged, walk_eigenpairs, with_ones
from tremora.learn.manifold.eigen import leading_eigenpairs
from tremora.learn.manifold.neighbors import nearest
from tremora.state import State

Method = Literal["multiview", "sum", "product", "kcca"]

_KCCA_ROWS = 2000  # it inverts each view's kernel


@dataclass(frozen=True)
class View:
    """One view's kernel among the rows that have it, and which of all the rows those are."""

    kernel: Tensor
    rows: Tensor


def gathered(views: Sequence[View], blocks: Sequence[Tensor], n_rows: int) -> Tensor:
    """Add up one block of values per view, each at the rows that have the view."""
    total = blocks[0].new_zeros(n_rows, blocks[0].shape[1])
    for view, block in zip(views, blocks, strict=True):
        total.index_add_(0, view.rows, block)
    return total


def from_other_views(views: Sequence[View], vectors: Tensor, alone: Tensor) -> list[Tensor]:
    """Return Σ_{m≠l} Kᵐvᵐ for each view l, where `vectors` stacks the vᵐ.

    A row that is `alone`, having one view only, passes the walk back into that view.
    """
    parts = vectors.split([len(view.rows) for view in views])
    steps = [view.kernel @ part for view, part in zip(views, parts, strict=True)]
    total = gathered(views, steps, len(alone))
    return [
        total[view.rows] - step * ~alone[view.rows, None] for view, step in zip(views, steps, strict=True)
    ]


def cross_view_product(views: Sequence[View], vectors: Tensor, alone: Tensor) -> Tensor:
    """Multiply by the matrix whose block (l, m) is KˡKᵐ and whose diagonal blocks are zero, never formed."""
    others = from_other_views(views, vectors, alone)
    return torch.cat([view.kernel @ other for view, other in zip(views, others, strict=True)])


@dataclass(eq=False, repr=False)
class MultiViewMap(SpectralMap):
    """Coordinates that follow what several views of an event share, such as a station's three components.

    X is (row, view, ...), or (row, value) with the views side by side. A view that is all NaN is missing,
    in training or later. One that no training row has is ignored, and a single view gives a diffusion map.

    The multi-view kernel has negative eigenvalues too, and the largest positive ones are kept. A step of its
    walk passes through two kernels, which roughly squares them, so the first coordinate outweighs the rest
    unless `steps` is halved. The paper states kernel CCA for two views and gives no γ. Here every pair of
    views enters, and the first, nearly constant solution is dropped.

    Args:
        method: "multiview" is a random walk that changes view at every step, and "kcca" is kernel canonical
            correlation analysis. Both give `n_components` coordinates for each view, and a missing view takes
            the mean of the others'. "sum" and "product" are diffusion maps of the views' kernels added or
            multiplied, and give `n_components` in all.
        n_views: into how many equal views the columns of a two-dimensional X fall.
        ridge: the regularisation γ of "kcca", for each training row. It is fitted on at most 2,000 evenly
            spaced rows, with dense kernels.
        n_components, n_neighbors, sigma, scale_factor, steps: as in `DiffusionMap`, for each view.

    Attributes:
        eigenvalues_: of the walk, or the canonical correlations.
        views_: the views that were used.
    """

    accepts_tensors = True

    n_components: int = 4
    method: Method = "multiview"
    n_views: int = 1
    n_neighbors: int | Literal["auto"] | None = "auto"
    sigma: float | None = None
    scale_factor: float = 2.0
    steps: float = 1.0
    ridge: float = 0.01
    device: str = "cpu"

    def export_state(self) -> State:
        check_is_fitted(self)
        return {
            "row_shape": np.array(self.row_shape_),
            "views": self.views_,
            "sigmas": self.sigmas_,
            "eigenvalues": self.eigenvalues_,
            "kernels": [
                {**kernel.export_state(), "targets": targets}
                for kernel, targets in zip(self.kernels_, self.targets_, strict=True)
            ],
        }

    def restore_state(self, state: State) -> Self:
        count, width = self.row_shape_ = tuple(stored_array(state, "row_shape", (2,), "i").tolist())
        self.n_features_in_ = count * width
        self.views_ = stored_array(state, "views", (None,), "i")
        if not len(self.views_) or not 0 <= self.views_.min() <= self.views_.max() < count:
            raise ValueError('"views" should list views within "row_shape".')
        self.sigmas_ = stored_array(state, "sigmas", self.views_.shape)
        self.eigenvalues_ = stored_array(state, "eigenvalues", (None,))
        joined = len(self.views_) if self._method == "product" else 1
        kernels = state.get("kernels")
        if not isinstance(kernels, list) or len(kernels) * joined != len(self.views_):
            raise ValueError(f'"kernels" does not fit the method "{self.method}".')
        self.kernels_ = [Kernel.from_state(kernel, width * joined, self._device) for kernel in kernels]
        self.targets_ = [
            stored_array(stored, "targets", (len(kernel.points), len(self.eigenvalues_) + 1))
            for stored, kernel in zip(kernels, self.kernels_, strict=True)
        ]
        return self

    @property
    def _method(self) -> Method:
        return self.method if len(self.views_) > 1 else "sum"

    @property
    def _n_features_out(self) -> int:
        return len(self.eigenvalues_) * (1 if self._method in ("sum", "product") else len(self.views_))

    def _check_settings(self) -> None:
        super()._check_settings()
        check_setting(self, "method", *get_args(Method))
        check_setting(self, "ridge", Real)

    def _rows(self, X: Any, reset: bool) -> np.ndarray:
        shape = X.shape if hasattr(X, "shape") else np.asarray(X).shape
        flat = super()._rows(np.reshape(X, (shape[0], -1)) if len(shape) > 2 else X, reset)
        count = shape[1] if len(shape) > 2 else self.n_views if reset else self.row_shape_[0]
        if count < 1 or flat.shape[1] % count:
            raise ValueError(f"X has {flat.shape[1]} columns, which do not fall into {count} equal views.")
        if reset:
            self.row_shape_ = (count, flat.shape[1] // count)
        if count != self.row_shape_[0]:
            raise ValueError(f"X has {count} views, but the map was fitted on {self.row_shape_[0]}.")
        return flat.reshape(len(flat), *self.row_shape_)

    def _fit(self, rows: Tensor) -> Tensor:
        self.views_ = np.flatnonzero((_present(rows).sum(0) > 1).cpu().numpy())
        if not len(self.views_):
            raise ValueError("No view is present in more than one row of X.")
        used = rows[:, self.views_] if len(self.views_) < rows.shape[1] else rows
        if self._method == "kcca" and len(rows) > _KCCA_ROWS:
            self._solve(used[_spaced(_present(used), _KCCA_ROWS)])
            return torch.cat([self._place(block) for block in rows.split(_KCCA_ROWS)])
        views = self._solve(used)
        return self._coordinates(views, len(rows))

    def _solve(self, rows: Tensor) -> list[View]:
        """Fit the kernels, and for each the targets: values at its points whose average places a row."""
        neighbors = 0 if self._method == "kcca" else self._neighbors(len(rows))
        sigma = self.sigma
        if self._method == "product":  # of Gaussians: one Gaussian on the views joined, each in its own unit
            self.sigmas_ = np.array([sigma or self._max_min_sigma(x) for x, _ in _split(rows)])
            rows, sigma = self._joined(rows), 1.0
        self.kernels_, views = [], []
        for x, index in _split(rows):
            kernel, affinities = Kernel.fit(x, neighbors, sigma, self.scale_factor)
            self.kernels_.append(kernel)
            views.append(View(affinities.matrix(), index))
        if self._method != "product":
            self.sigmas_ = np.sqrt([kernel.variance for kernel in self.kernels_])
        count = _present(rows).sum(1)
        solver = {"multiview": self._hopping_walk, "kcca": self._canonical}.get(
            self._method, self._summed_walk
        )
        values, targets = solver(views, count, self._dimensions(int((count > 0).sum())))
        self.eigenvalues_ = values.cpu().numpy()
        self.targets_ = [target.contiguous().cpu().numpy() for target in targets]
        return views

    def _hopping_walk(self, views: list[View], count: Tensor, k: int) -> tuple[Tensor, list[Tensor]]:
        alone = count == 1
        ones = torch.ones(sum(len(view.rows) for view in views), 1, dtype=torch.float64, device=count.device)
        degree = cross_view_product(views, ones, alone)[:, 0]
        values, vectors = walk_eigenpairs(lambda v: cross_view_product(views, v, alone), degree, k)
        return values, from_other_views(views, self._targets(values, vectors), alone)

    def _summed_walk(self, views: list[View], count: Tensor, k: int) -> tuple[Tensor, list[Tensor]]:
        def product(v: Tensor) -> Tensor:
            return gathered(views, [view.kernel @ v[view.rows] for view in views], len(count))

        values, vectors = walk_eigenpairs(product, product(torch.ones_like(count)[:, None].double())[:, 0], k)
        targets = self._targets(values, vectors)
        return values, [targets[view.rows] for view in views]

    def _canonical(self, views: list[View], count: Tensor, k: int) -> tuple[Tensor, list[Tensor]]:
        """With w = (K + γI)v and R = K(K + γI)⁻¹, the problem is the symmetric Σ_{m≠l} RˡRᵐwᵐ = ρwˡ."""
        sizes, others = [len(view.rows) for view in views], len(views) - 1
        eyes = [torch.eye(n, dtype=torch.float64, device=count.device) for n in sizes]
        inverses = [
            torch.linalg.inv(view.kernel + self.ridge * len(eye) * eye)
            for view, eye in zip(views, eyes, strict=True)
        ]
        smoothers = [
            View(eye - self.ridge * len(eye) * inverse, view.rows)
            for view, eye, inverse in zip(views, eyes, inverses, strict=True)
        ]
        never = torch.zeros_like(count, dtype=torch.bool)
        values, vectors = leading_eigenpairs(
            lambda w: cross_view_product(smoothers, w, never) / others, sum(sizes), k + 1, count.device
        )
        parts = (vectors[:, 1:] * sum(sizes) ** 0.5).split(sizes)  # the first pair is all but constant
        return values[1:], [with_ones(inverse @ w) for inverse, w in zip(inverses, parts, strict=True)]

    def _place(self, rows: Tensor) -> Tensor:
        rows = rows[:, self.views_]
        parts = _split(self._joined(rows) if self._method == "product" else rows)
        found = [kernel.affinities(x) for kernel, (x, _) in zip(self.kernels_, parts, strict=True)]
        peaks = torch.full((len(parts), len(rows)), -torch.inf, dtype=torch.float64, device=rows.device)
        for peak, affinities, (_, index) in zip(peaks, found, parts, strict=True):
            peak[index] = affinities.peaks()
        if self._method != "multiview":  # a sum needs one shift for all views, and a projection none
            peaks = (torch.zeros_like(peaks) if self._method == "kcca" else peaks).amax(0).expand_as(peaks)
        views = [
            View(affinities.matrix(peak[index]), index)
            for peak, affinities, (_, index) in zip(peaks, found, parts, strict=True)
        ]
        return self._coordinates(views, len(rows))

    def _coordinates(self, views: list[View], n_rows: int) -> Tensor:
        sums = [
            view.kernel @ torch.tensor(targets, dtype=torch.float64, device=view.rows.device)
            for view, targets in zip(views, self.targets_, strict=True)
        ]
        if self._method in ("sum", "product"):
            return averaged(gathered(views, sums, n_rows))
        by_view = [block[:, :-1] if self._method == "kcca" else averaged(block) for block in sums]
        mean = averaged(gathered(views, [with_ones(block) for block in by_view], n_rows))
        return torch.cat(
            [mean.index_copy(0, v.rows, block) for v, block in zip(views, by_view, strict=True)], 1
        )

    def _max_min_sigma(self, x: Tensor) -> float:
        return max_min_variance(nearest(x, x, 2, bool(x.isnan().any()))[0], self.scale_factor) ** 0.5

    def _joined(self, rows: Tensor) -> Tensor:
        return (rows / rows.new_tensor(self.sigmas_)[:, None]).flatten(1)[:, None]

    def unused_settings(self) -> Iterator[Rule]:
        yield from super().unused_settings()
        yield "ridge", self.method != "kcca", "the method is not kcca"


def _present(rows: Tensor) -> Tensor:
    return ~rows.isnan().all(2)


def _split(rows: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return, for each view, its values in the rows that have it, and the indices of those rows."""
    indices = [present.nonzero()[:, 0] for present in _present(rows).T]
    return [(rows[index, view], index) for view, index in enumerate(indices)]


def _spaced(present: Tensor, most: int) -> Tensor:
    """Choose about `most` evenly spaced rows, among them at least two of each view."""
    spaced = torch.linspace(0, len(present) - 1, most, device=present.device).round().long()
    return torch.cat([spaced, *(column.nonzero()[:2, 0] for column in present.T)]).unique()
