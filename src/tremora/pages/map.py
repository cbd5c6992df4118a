"""The map of a catalogue as one self-contained interactive page."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from tremora.data.events import EventSet
from tremora.errors import log
from tremora.explore.columns import CatalogColumn, stated_scores
from tremora.explore.mapping import Correlation, EventMap
from tremora.explore.settings import MapSettings
from tremora.pages.event_views import event_picture
from tremora.pages.render import GREY, class_colors, write_page
from tremora.progress import track
from tremora.waveforms import Band

_ODDEST_SHOWN = 8
_MOST_COLORS = 20
_METHODS = {
    "diffusion": "Diffusion map",
    "multiview": "Multi-view diffusion map",
    "sum": "Kernel-sum diffusion map",
    "product": "Kernel-product diffusion map",
    "kcca": "Kernel CCA",
}


def write_map_page(
    path: Path,
    events: EventSet,
    event_map: EventMap,
    columns: Sequence[CatalogColumn],
    correlations: Sequence[Correlation],
    settings: MapSettings,
    *,
    source: str,
    features: str,
    band: Band,
) -> None:
    """`source` and `features` name the input and the representation. `band` is as for `event_picture`."""
    typical = event_map.typical()
    oddest = np.argsort(-event_map.anomaly, kind="stable")
    anomalies = int((event_map.anomaly > settings.anomaly_threshold).sum())
    pictured = _pictured([*typical.values(), *oddest[: max(anomalies, _ODDEST_SHOWN)]], len(events), settings)
    own = [
        CatalogColumn("cluster", "text", [str(cluster) for cluster in event_map.cluster]),
        CatalogColumn("anomaly score", "number", event_map.anomaly.round(2).tolist()),
    ]
    labelled = [column for column in columns if column.name == "label"]
    shown = [*labelled, *own, *(column for column in columns if column.name != "label")]
    labels = [label or "" for label in events.labels]
    colors = class_colors(stated_scores([r.event for r in events.records]), sorted(set(labels)))
    ids = [record.event.id for record in events.records]
    views = {
        "t-SNE": event_map.layout,
        "KCCA" if event_map.method == "kcca" else "Diffusion": event_map.coordinates,
        "PCA": event_map.principal,
    }
    data = {
        "ids": ids,
        "paths": [record.event.path_text for record in events.records],
        "views": [
            {"name": name, "axes": _axes(name, x)}
            for name, x in views.items()
            if x is not None and x.shape[1] > 1
        ],
        "columns": [_encoded(column, colors) for column in shown],
        "neighbors": event_map.neighbors,
        "anomalies": oddest[:anomalies],
        "pictures": {i: event_picture(events[i], band=band) for i in track(pictured, "Drawing events")},
        "ramp": [to_hex(color) for color in colormaps["viridis"](np.linspace(0, 0.95, 32))],
        "grey": GREY,
    }
    clusters = [
        {
            "number": number,
            "size": int((event_map.cluster == number).sum()),
            "typical": index,
            "classes": Counter(labels[i] for i in np.flatnonzero(event_map.cluster == number)).most_common(),
        }
        for number, index in typical.items()
    ]
    write_page(
        path,
        "map.html",
        source=source,
        method=_METHODS[event_map.method],
        features=features,
        data=data,
        ids=ids,
        labels=labels,
        labelled=bool(labelled),
        colors=colors,
        clusters=clusters,
        cluster_colors=class_colors((), map(str, typical)),
        oddest=[(i, event_map.anomaly[i]) for i in oddest[:_ODDEST_SHOWN].tolist()],
        anomalies=anomalies,
        correlations=correlations,
        dimensions=event_map.coordinates.shape[1],
        unread=len(events.failures),
        settings=settings,
    )


def _pictured(first: list[int], n: int, settings: MapSettings) -> list[int]:
    """Choose the events that get a picture: `first`, then an even sample of the rest."""
    if n > settings.pictures:
        log.info(f"The page has pictures of {settings.pictures:,} of the {n:,} events (map.pictures).")
    order = dict.fromkeys(map(int, [*first, *np.random.default_rng(0).permutation(n)]))
    return sorted(list(order)[: settings.pictures])


def _axes(name: str, coordinates: np.ndarray) -> list[dict[str, Any]]:
    return [
        {"name": f"{name} {i}", "kind": "number", "values": [float(f"{value:.5g}") for value in values]}
        for i, values in enumerate(coordinates.T.tolist(), 1)
    ]


def _encoded(column: CatalogColumn, of_classes: dict[str, str]) -> dict[str, Any]:
    """Store text as indices into its distinct values, the commonest of which get colours."""
    if column.kind != "text":
        return {"name": column.name, "kind": column.kind, "values": column.values}
    counts = Counter(column.values)
    common = {name for name, _ in counts.most_common(_MOST_COLORS)} - {""}
    numbered = column.name == "cluster"
    levels = sorted(counts, key=lambda name: (name not in common, len(name) * numbered, name.casefold()))
    code = {name: i for i, name in enumerate(levels)}
    colors = class_colors((), [*(of_classes if column.name in ("label", "predicted") else ()), *levels])
    return {
        "name": column.name,
        "kind": "text",
        "levels": levels,
        "colors": [colors[name] for name in levels[: len(common)]],
        "values": [code[value] for value in column.values],
    }
