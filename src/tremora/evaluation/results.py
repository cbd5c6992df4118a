"""What `tremora.evaluate` returns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tremora.evaluation.splits import Labelled, Partition
from tremora.io.catalogs.catalog import Event
from tremora.model.inputs import Inputs
from tremora.model.predictions import prediction_table
from tremora.state import State

FORMAT_VERSION = 1
"""Of metrics.json and comparison.json."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome for one recipe or model.

    Attributes:
        metrics: the contents of metrics.json.
        predictions: a row for each event of the catalogue, from the first repeat that held it out.
        repeats: a row for each time that an event was held out, with `repeat` as well as `fold`.
    """

    metrics: dict[str, Any] = field(repr=False)
    predictions: pd.DataFrame = field(repr=False)
    repeats: pd.DataFrame = field(repr=False)

    def __repr__(self) -> str:
        m = self.metrics
        return f"Evaluation({m['name']!r}, accuracy={m['accuracy']:.3f}, n_events={m['n_events']})"


@dataclass(frozen=True, eq=False)
class Comparison(Mapping[str, Evaluation]):
    """The outcome of a sweep: each run's `Evaluation` by name; `metrics` is what comparison.json holds."""

    runs: dict[str, Evaluation]
    metrics: dict[str, Any] = field(repr=False)

    def __getitem__(self, name: str) -> Evaluation:
        return self.runs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.runs)

    def __len__(self) -> int:
        return len(self.runs)


def prediction_tables(
    catalog: Sequence[Event],
    inputs: Inputs,
    data: Labelled,
    partitions: Sequence[Partition],
    results: Sequence[State],
    window_s: float,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return `Evaluation.predictions` and `.repeats`. `inputs` has `catalog`, or its labelled events."""
    n, k = len(inputs.records), len(data.classes)
    tables = []
    for repeat in sorted({partition.repeat for partition in partitions}):
        probabilities, predicted = np.full((n, k), np.nan), np.full(n, "", object)
        reasons = np.where(data.y < 0, "no label", "not held out by this split").astype(object)
        fold = np.full(len(inputs.events), np.nan)
        for partition, result in zip(partitions, results, strict=True):
            if partition.repeat == repeat:
                probabilities[partition.test] = result["probabilities"]
                predicted[partition.test], reasons[partition.test] = result["predicted"], result["reasons"]
                fold[[inputs.records[i].position for i in partition.test]] = partition.fold
        table = prediction_table(
            inputs, data.classes, probabilities, list(predicted), list(reasons), window_s
        )
        tables.append(table.assign(fold=pd.array(fold, "Int64"), repeat=repeat))
    every = pd.concat(tables)
    repeats = every[every["fold"].notna()]
    first = pd.concat([repeats, tables[0]])
    first = first[~first.index.duplicated()].sort_index().drop(columns="repeat")
    if len(catalog) > len(inputs.events):
        left = [event for event in catalog if event.label is None]
        unread = Inputs(left, [], [], dict.fromkeys(range(len(left)), "no label"))
        rest = prediction_table(unread, data.classes, np.empty((0, k)), [], []).assign(label="")
        places = np.argsort([event.label is None for event in catalog], kind="stable")
        first = pd.concat([first, rest]).set_axis(places).sort_index()
    return first, repeats.reset_index(drop=True)


def plain(value: Any) -> Any:
    """Return figures as JSON values, with null for one that is undefined."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
