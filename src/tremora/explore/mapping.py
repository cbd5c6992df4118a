"""A catalogue's map: coordinates, clusters and anomaly scores, all found without labels."""

import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.manifold import TSNE
from sklearn.metrics import silhouette_score

from tremora.errors import TremoraError, log
from tremora.explore.settings import MapSettings
from tremora.explore.space import principal_points
from tremora.learn.manifold.diffusion import DiffusionMap
from tremora.learn.manifold.multiview import MultiViewMap
from tremora.learn.manifold.neighbors import anomaly_scores, nearest

_FEWEST_EVENTS = 4
_MOST_CLUSTERS = 12
_MOST_DENSE = 12_000  # events; all pairs of so many take over 1 GB for each view
_NEIGHBORS_SHOWN = 4
_SILHOUETTE_EVENTS = 2000
_TSNE_EVENTS = 5000
_WELL_APART = 0.9  # as a silhouette


@dataclass(frozen=True, eq=False)
class EventMap:
    """Every array has a row for each event.

    Attributes:
        coordinates: diffusion coordinates; for a multi-view map, the mean over the views.
        principal: as many principal components of the same features, for comparison.
        layout: t-SNE's two coordinates, which are only for looking at; None if they were not asked for.
        cluster: numbered from 1, largest first.
        anomaly: the mean squared distance to the nearest events, as a multiple of the median.
        neighbors: the most similar other events, nearest first.
    """

    method: str
    coordinates: np.ndarray
    principal: np.ndarray
    layout: np.ndarray | None
    cluster: np.ndarray
    anomaly: np.ndarray
    neighbors: np.ndarray

    def typical(self) -> dict[int, int]:
        """Return, for each cluster, the event nearest its centre."""
        found = {}
        for cluster in np.unique(self.cluster).tolist():
            members = np.flatnonzero(self.cluster == cluster)
            offsets = self.principal[members] - np.median(self.principal[members], axis=0)
            found[cluster] = int(members[np.linalg.norm(offsets, axis=1).argmin()])
        return found


@dataclass(frozen=True)
class Correlation:
    """How far one catalogue column follows the map, and the principal components.

    Attributes:
        map_r, pca_r: Pearson's r with whichever of the first two coordinates follows the column more closely.
        map_axis, pca_axis: which of the two that is, from 1.
        map_r2, pca_r2: the share of its variance that a linear fit to all coordinates predicts, each event
            left out in turn.
    """

    column: str
    n_events: int
    map_r: float
    map_axis: int
    map_r2: float
    pca_r: float
    pca_axis: int
    pca_r2: float


def make_map(
    features: np.ndarray,
    settings: MapSettings,
    *,
    has_views: bool = False,
    scale: Literal["standard", "global", "none"] = "standard",
    seed: int = 0,
    device: str = "cpu",
) -> EventMap:
    """Map features (event, ...). With `has_views` they are (event, view, ...), and NaN for a missing view."""
    n = len(features)
    if n < _FEWEST_EVENTS:
        raise TremoraError(f"A map needs at least {_FEWEST_EVENTS} readable events, and there are {n}.")
    if settings.neighbors is None and n > _MOST_DENSE:
        raise TremoraError(f"{n:,} events are too many to join all pairs. Set map.neighbors, as to 15.")
    if settings.method not in ("auto", "diffusion") and not has_views:
        raise TremoraError(
            f"map.method={settings.method} fuses components, which these features or recordings do not keep "
            "apart. Use recipe=diffusion_knn on recordings with several components, or map.method=diffusion."
        )
    points, k = principal_points(features, scale), min(settings.dimensions, n - 1)
    method = ("multiview" if has_views else "diffusion") if settings.method == "auto" else settings.method
    if method == "diffusion":
        coordinates = DiffusionMap(k, settings.neighbors, device=device).fit_transform(points)
    else:
        fusion = MultiViewMap(k, method, n_neighbors=settings.neighbors, device=device)
        coordinates = fusion.fit_transform(_views(features, scale))
        coordinates = coordinates.reshape(n, -1, len(fusion.eigenvalues_)).mean(1)
    tensor = torch.from_numpy(points).to(device)
    near = nearest(tensor, tensor, _NEIGHBORS_SHOWN + 1)[1].cpu().numpy()
    others = np.argsort(near == np.arange(n)[:, None], axis=1, kind="stable")[:, :-1]
    return EventMap(
        method,
        coordinates,
        points[:, :k],
        tsne_layout(points, seed) if settings.tsne else None,
        clusters(coordinates, settings.clusters, seed),
        anomaly_scores(
            points if settings.anomaly_space == "features" else coordinates, settings.anomaly_neighbors
        ),
        np.take_along_axis(near, others, 1),
    )


def clusters(coordinates: np.ndarray, count: int | Literal["auto"], seed: int) -> np.ndarray:
    """Cluster by k-means. On a neighbour graph's coordinates, that is spectral clustering.

    k groups that lie well apart each shrink to a point in the first k − 1 coordinates, and the later ones
    only vary within them. So "auto" takes the most such groups, and failing any, the best silhouette.
    """
    n = len(coordinates)
    sample = np.random.default_rng(seed).permutation(n)[:_SILHOUETTE_EVENTS]

    def cut(k: int, x: np.ndarray) -> tuple[float, np.ndarray]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct events than clusters
            found = KMeans(k, n_init=4, random_state=seed).fit_predict(x.round(6))
        distinct = len(np.unique(found[sample]))
        return silhouette_score(x[sample], found[sample]) if 1 < distinct < len(sample) else -1.0, found

    counts = range(min(_MOST_CLUSTERS, max(n // 3, 2)), 1, -1) if count == "auto" else [min(count, n)]
    groups = (cut(k, coordinates[:, : max(k - 1, 1)]) for k in counts)
    best = next((found for score, found in groups if score > _WELL_APART), None)
    if best is None:
        best = max((cut(k, coordinates) for k in counts), key=lambda scored: scored[0])[1]
        if count == "auto":
            log.info("No groups lie well apart, so the clusters are slices of a continuum (map.clusters).")
    return np.argsort(np.argsort(-np.bincount(best), kind="stable"))[best] + 1


def tsne_layout(points: np.ndarray, seed: int) -> np.ndarray:
    """Spread events over a plane, keeping neighbours near. Those beyond a sample join their nearest."""
    fitted = np.sort(np.random.default_rng(seed).permutation(len(points))[:_TSNE_EVENTS])
    if not np.ptp(points[fitted], axis=0).any():
        return np.zeros((len(points), 2))
    tsne = TSNE(perplexity=min(30, (len(fitted) - 1) / 3), max_iter=500, random_state=seed)
    plane = tsne.fit_transform(np.pad(points[fitted] / points[fitted, 0].std(), ((0, 0), (0, 1))))
    if len(fitted) == len(points):
        return plane
    near = plane[nearest(torch.from_numpy(points), torch.from_numpy(points[fitted]), 3)[1].numpy()]
    # Towards the other two, but never so far as to land in the empty space between two groups.
    step = (near[:, 1:] - near[:, :1]).sum(1) / 4
    reach = np.median(np.linalg.norm(step, axis=1))
    layout = near[:, 0] + step * np.minimum(1, 2 * reach / np.linalg.norm(step, axis=1).clip(1e-9))[:, None]
    layout[fitted] = plane
    return layout


def correlations(event_map: EventMap, columns: dict[str, np.ndarray]) -> list[Correlation]:
    """Compare each numeric column that has enough values with the map, the best predicted first."""
    found = []
    for name, values in columns.items():
        known = np.isfinite(values)
        if known.sum() >= event_map.coordinates.shape[1] + 4 and np.ptp(values[known]) > 0:
            ours = _follows(event_map.coordinates[known], values[known])
            linear = _follows(event_map.principal[known], values[known])
            found.append(Correlation(name, int(known.sum()), *ours, *linear))
    return sorted(found, key=lambda correlation: -correlation.map_r2)


def _follows(coordinates: np.ndarray, values: np.ndarray) -> tuple[float, int, float]:
    x, y = coordinates - coordinates.mean(0, dtype=float), values - values.mean()
    x, y = x / np.linalg.norm(x, axis=0).clip(1e-300), y / np.linalg.norm(y)
    r = y @ x[:, :2]
    basis, strength, _ = np.linalg.svd(x, full_matrices=False)
    basis = basis[:, strength > 1e-8]
    leverage = 1 / len(y) + np.square(basis).sum(1)
    left_out = (y - basis @ (basis.T @ y)) / (1 - leverage).clip(1e-12)
    # A prediction stays within the column's range, or one odd event with an axis to itself would decide all.
    left_out = y - (y - left_out).clip(y.min(), y.max())
    axis = int(np.abs(r).argmax())
    return float(r[axis]), axis + 1, max(1 - float(left_out @ left_out), 0.0)


def _views(features: np.ndarray, scale: Literal["standard", "global", "none"]) -> np.ndarray:
    """Return each view's own principal components, (event, view, component), NaN where it is missing."""
    flat = features.reshape(*features.shape[:2], -1)
    present = ~np.isnan(flat).all(2)
    parts = {v: principal_points(flat[rows, v], scale) for v, rows in enumerate(present.T) if rows.sum() > 1}
    views = np.full((*present.shape, max(part.shape[1] for part in parts.values())), np.nan, np.float32)
    for v, part in parts.items():
        views[present[:, v], v] = np.pad(part, ((0, 0), (0, views.shape[2] - part.shape[1])))
    return views
