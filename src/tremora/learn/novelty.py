"""How unlike the training events an event is."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits
from torch import Tensor

from tremora.learn.scaling import Scaler
from tremora.state import State

_COMPONENTS = 24
_NEIGHBOURS = 3
_MOST_REFERENCES = 2000
_CLIP = 10.0


class Novelty:
    """Distance to the nearest training events, in units of what held-out events reach.

    Rows are standardised and reduced to their main components, plus the length of what those leave out.
    A score of 1 is the 99th percentile of held-out training events. A faint row that lies nearer to noise
    than to any event scores at least the ratio of those squared distances.
    """

    noise_: State | None = None

    def fit(self, X: np.ndarray, folds: Sequence[tuple[np.ndarray, np.ndarray]]) -> Self:
        """Fit on rows (event, feature). With no folds to set the unit by, every score is zero."""
        with threadpool_limits(1, "blas"):  # on so little, its threads and torch's only wait for each other
            inner = [(Novelty()._place(X[train]), X[test]) for train, test in folds]
            held_out = [_distance(own._coordinates(test), own.references_).numpy() for own, test in inner]
            self.unit_ = float(np.quantile(np.concatenate(held_out), 0.99)) if held_out else 0.0
            return self._place(X)

    def add_noise(self, X: np.ndarray, loudest_db: float) -> None:
        """Remember rows of records with no event, which reach about `loudest_db` above their own quiet."""
        self.noise_ = {"references": self._coordinates(X).numpy(), "loudest_db": loudest_db}

    def score(self, X: np.ndarray | Tensor, level_db: np.ndarray | float = np.inf) -> np.ndarray:
        """Score rows, given how far each record rises above its noise."""
        return self.measure(torch.as_tensor(X), torch.as_tensor(level_db)).cpu().numpy()

    def measure(self, X: Tensor, level_db: Tensor) -> Tensor:
        """Return the scores on the rows' own device."""
        if not self.unit_ > 0:
            return X.new_zeros(len(X), dtype=torch.float64)
        points = self._coordinates(X)
        distance = _distance(points, self.references_)
        if self.noise_ is None:
            return distance / self.unit_
        ratio = distance / _distance(points, self.noise_["references"]).clamp_min(1e-12)
        return (distance / self.unit_).maximum(ratio**2 * (level_db < float(self.noise_["loudest_db"])))

    def _place(self, X: np.ndarray) -> Self:
        X = X[:: -(-len(X) // _MOST_REFERENCES)]
        self.scaler_ = Scaler().fit(X)
        rank = max(min(_COMPONENTS, len(X) // 4, X.shape[1]), 1)
        self.components_ = randomized_svd(self._standard(X).numpy(), rank, n_iter=2, random_state=0)[2]
        self.references_ = self._coordinates(X).numpy()
        return self

    def _standard(self, X: np.ndarray | Tensor) -> Tensor:
        # A feature that is almost always zero would otherwise decide alone whenever it is not.
        return self.scaler_.scaled(X if isinstance(X, Tensor) else torch.tensor(X)).clamp_(-_CLIP, _CLIP)

    def _coordinates(self, X: np.ndarray | Tensor) -> Tensor:
        X = self._standard(X)
        components = torch.tensor(self.components_).to(X.device, X.dtype)
        inside = X @ components.T
        return torch.column_stack([inside, (X - inside @ components).norm(dim=1)])

    def export_state(self) -> State:
        return {
            "scaler": self.scaler_.export_state(),
            "components": self.components_,
            "references": self.references_,
            "unit": self.unit_,
            **({"noise": self.noise_} if self.noise_ else {}),
        }

    def restore_state(self, state: State) -> Self:
        self.scaler_ = Scaler().restore_state(state["scaler"])
        self.components_, self.references_ = state["components"], state["references"]
        self.unit_, self.noise_ = float(state["unit"]), state.get("noise")
        if self.noise_ and self.noise_["references"].shape[1:] != self.references_.shape[1:]:
            raise ValueError("the examples of noise do not match those of events")
        return self


def _distance(points: Tensor, references: np.ndarray) -> Tensor:
    """Return each point's mean distance to its nearest references."""
    distances = torch.cdist(points.double(), torch.tensor(references).to(points.device, torch.float64))
    return distances.topk(min(_NEIGHBOURS, len(references)), largest=False).values.mean(1)
