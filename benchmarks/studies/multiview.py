"""Lindenbaum's comparison of single and fused views, and how well traces are aligned, on real data.

Each of Montserrat's three-component stations is taken alone, as the paper takes its one station. Maps are
fitted on the training days, and the test days' events are placed on them afterwards.
"""

import os
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.model_selection import StratifiedGroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline

from tremora.api.embedding import Embedder
from tremora.learn.classic.pca import PCA
from tremora.learn.manifold.multiview import MultiViewMap
from tremora.learn.manifold.neighbors import KNN
from tremora.signal.onset import event_span

DATA = Path(os.environ["TREMORA_TEST_DATA"])
DIMENSIONS, SEEDS, FEWEST_EVENTS = 4, 3, 100


def station_sonograms() -> dict[str, tuple[np.ndarray, ...]]:
    """Return sonograms (event, component, value), labels and days of each station with three live traces."""
    opened = Embedder.open(DATA / "montserrat/catalog.csv", None, overrides=["recipe=diffusion_knn"])
    events, found = opened.inputs.event_set, defaultdict(list)
    for record, rows in zip(
        events.records, opened.representation.each(events, torch.device("cpu")), strict=True
    ):
        for station, row in zip(record.stations, rows.values.flatten(2).numpy(), strict=True):
            if not np.isnan(row).any():
                found[station].append((row, record.event.label, record.event.group))
    return {
        station: tuple(map(np.array, zip(*rows, strict=True)))
        for station, rows in sorted(found.items())
        if len(rows) >= FEWEST_EVENTS
    }


def accuracies(X: np.ndarray, y: np.ndarray, days: np.ndarray) -> dict[str, float]:
    flat = X.reshape(len(X), -1)
    methods = {name: (MultiViewMap(DIMENSIONS), X[:, view]) for view, name in enumerate("ZNE")}
    methods["PCA"] = PCA(DIMENSIONS, random_state=0), flat
    methods |= {m: (MultiViewMap(DIMENSIONS, m, 3), flat) for m in ("kcca", "sum", "product", "multiview")}
    methods["half a step"] = MultiViewMap(DIMENSIONS, n_views=3, steps=0.5), flat
    splits = [StratifiedGroupKFold(5, shuffle=True, random_state=seed) for seed in range(SEEDS)]
    return {
        name: np.mean(
            [cross_val_predict(make_pipeline(reducer, KNN()), x, y, groups=days, cv=cv) == y for cv in splits]
        )
        for name, (reducer, x) in methods.items()
    }


def compare_views() -> None:
    stations = station_sonograms()
    rows = [(name, len(y), list(accuracies(X, y, days).values())) for name, (X, y, days) in stations.items()]
    _, counts, values = zip(*rows, strict=True)
    print("| Station | Events | Z | N | E | PCA | KCCA | Sum | Product | Multi-view | Multi-view, t = ½ |")
    print("|---" * 11 + "|")
    for station, count, row in (*rows, ("All", sum(counts), np.average(values, 0, counts))):
        print(f"| {station} | {count} |", " | ".join(f"{100 * accuracy:.1f}" for accuracy in row), "|")


def alignment() -> None:
    """Count the Pacific Northwest's traces that are aligned before their event's origin time, so on noise."""
    catalog = DATA / "pnw_quake_blast/catalog.csv"
    opened = Embedder.open(catalog, None, overrides=["recipe=diffusion_knn"])
    preprocess, features = opened.representation.preprocess, opened.representation.features
    origins = pd.read_csv(catalog).groupby("id")["origin_time"].first().map(pd.Timestamp)
    early: dict[str, list[bool]] = defaultdict(list)
    for record, event in zip(opened.inputs.event_set.records, opened.inputs.event_set, strict=True):
        event = preprocess(event)
        origin = (origins[record.event.id].timestamp() - record.start) * event.sampling_rate
        live = event.live[0, :, 0]
        x, real = event.samples[0, live, 0], event.real[0, live, 0]
        pick = event_span(event.samples, event.real, event.sampling_rate)[0].expand(len(x))
        for name, picks in ("trigger", None), ("pick", pick):
            early[name] += (
                features.onsets(x / x.abs().amax(-1, keepdim=True), real, picks) < origin
            ).tolist()
    print("\n| `features.align` | Traces | Aligned before the origin time |\n|---|---|---|")
    for name, found in early.items():
        print(f"| `{name}` | {len(found):,} | {np.mean(found):.0%} |", flush=True)


if __name__ == "__main__":
    alignment()
    compare_views()
