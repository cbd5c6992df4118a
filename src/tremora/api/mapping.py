"""Map events without labels."""

from dataclasses import astuple, fields
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from tremora.api.exploring import EmbeddedEvents
from tremora.api.invocation import Options, Paths, check_folder
from tremora.config.unused import reporting_unused
from tremora.explore.columns import catalog_columns
from tremora.explore.mapping import Correlation, EventMap, correlations, make_map
from tremora.explore.settings import MapSettings
from tremora.io.tables import write_csv, write_rows
from tremora.io.times import format_time
from tremora.model.model import Model
from tremora.nn.devices import computing
from tremora.pages.map import write_map_page
from tremora.pages.traces import settings_band

_FILES = ("map.csv", "correlations.csv", "map.html")


@reporting_unused()
def map_events(
    inputs: Paths,
    model: Model | str | Path | None = None,
    *,
    output: str | Path | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Place, cluster and score events by their features, and return the table of map.csv.

    Args:
        inputs: catalogues, recordings or folders of them. Labels are not needed.
        model: use this model's features instead of the config's.
        output: a folder for map.csv, correlations.csv and the interactive map.html.
    """
    folder = None if output is None else check_folder(output, _FILES, inputs)
    survey = EmbeddedEvents.open(inputs, model, **options)
    call, representation = survey.embedder.call, survey.embedder.representation
    settings: MapSettings = call.settings("map")
    axis, labels = next(iter(representation.modes().items()))
    views = len(labels) if axis == "component" else 1
    with computing("searching"):
        event_map = make_map(
            survey.features.reshape(len(survey.features), views, -1),
            settings,
            has_views=views > 1,
            scale=survey.member.scale,
            seed=call.seed,
            device=str(call.run().device),
        )
    table = _table(survey, event_map, settings)
    if folder is not None:
        columns = catalog_columns(survey.events.records)
        found = correlations(event_map, {c.name: np.array(c.values) for c in columns if c.kind != "text"})
        rows = ([round(v, 4) if isinstance(v, float) else v for v in astuple(c)] for c in found)
        write_csv(folder / "map.csv", table)
        write_rows(folder / "correlations.csv", [f.name for f in fields(Correlation)], rows)
        features = " and ".join(
            part["name"] for part in (survey.member.features, *survey.member.join.values())
        )
        write_map_page(
            folder / "map.html",
            survey.events,
            event_map,
            columns,
            found,
            settings,
            source=survey.source,
            features=f"{'a model’s ' if model else ''}{features} features",
            band=settings_band(survey.member),
        )
    return table


def _table(survey: EmbeddedEvents, event_map: EventMap, settings: MapSettings) -> pd.DataFrame:
    """Return a row for every input event, in input order."""
    events, records = survey.embedder.inputs.events, survey.events.records
    starts = ["" if e.start is None else format_time(e.start) if e.utc else str(e.start) for e in events]
    notes = [survey.events.failures.get(position, "") for position in range(len(events))]
    for record in records:
        notes[record.position] = "; ".join(record.notes)
        if not starts[record.position] and record.start is not None:
            starts[record.position] = format_time(record.start)
    found: dict[str, Any] = {
        "cluster": pd.array(event_map.cluster, "Int64"),
        "anomaly_score": event_map.anomaly.astype(np.float32),
        "anomaly": pd.array(event_map.anomaly > settings.anomaly_threshold, "boolean"),
    }
    spaces = {"map": event_map.coordinates, "pca": event_map.principal, "tsne": event_map.layout}
    for name, coordinates in spaces.items():
        if coordinates is not None:
            found |= {f"{name}_{i}": values for i, values in enumerate(coordinates.astype(np.float32).T, 1)}
    named = {
        "id": [event.id for event in events],
        "path": [event.path_text for event in events],
        "start": starts,
        "label": [event.label or "" for event in events],
    }
    placed = pd.DataFrame(found, index=[record.position for record in records])
    return pd.DataFrame(named).join(placed).assign(note=notes)
