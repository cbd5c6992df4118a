"""Show which times, bands and stations decided the class of events."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.api.prediction import load
from tremora.config.build import as_list
from tremora.config.unused import reporting_unused
from tremora.errors import TremoraError, log, suggest
from tremora.io.atomic import atomic_file
from tremora.io.tables import write_csv
from tremora.model.model import Model
from tremora.progress import track
from tremora.tasks.explanation import Explanation, explain_event

_VERSION = 1
_FILES = ("explain.html", "explain.npz", "explain.csv")
_MANY = 50


@reporting_unused()
def explain(
    model: Model | str | Path,
    inputs: Paths,
    *,
    output: str | Path | None = None,
    events: str | Sequence[str] | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Return, for each event, the station, band and time that did most for its most probable class.

    Evidence is the fall in that class's natural log odds. For each `id`, explain.npz has `band`, `time` and
    `band_time`, when that part is lowered to the noise at all stations; `station_band`, when a band is at one
    station; and `station`, when one is left out. Their axes are `band_edges_hz`, `time_edges_s` and
    `stations`.

    Args:
        output: a folder for that table, for the arrays behind it, and for a page that draws the first 50.
        events: the ids of the events to explain; by default all.
    """
    for name in ("", *_FILES) if output is not None else ():
        check_output(Path(str(output)) / name, inputs)
    call, model = Invocation.using(load(model), **options)
    listed = {event.id: event for event in call.read_inputs(inputs)}
    for name in set(as_list(events)) - listed.keys():
        raise TremoraError(f'There is no event "{name}". {suggest(name, listed)}')
    opened = call.open([listed[name] for name in dict.fromkeys(as_list(events) or listed)], model)
    if len(opened.records) > _MANY:
        log.warning(
            f"Each of {len(opened.records):,} events is scored over 100 times. --event ID picks some."
        )
    scores = model.score(opened.readable)
    predicted, _ = model.decide(scores.probabilities, scores.novelty)
    rows, found = [], []
    for i, record in enumerate(track(opened.records, "Explaining")):
        if np.isnan(probabilities := scores.probabilities[i]).all():
            log.warning(
                f"{record.event.origin}: event {record.event.id} has no trace that the model can use."
            )
            continue
        found.append(own := explain_event(model, opened.readable[i], k := int(np.nanargmax(probabilities))))
        about = {"id": record.event.id, "label": record.event.label, "predicted": predicted[i]}
        rows.append(
            about | {"explained": model.classes[k], "probability": probabilities[k]} | _strongest(own)
        )
    if not found:
        raise TremoraError("No event has a trace that the model can use. See `tremora inspect`.")
    table = pd.DataFrame(rows)
    if output is not None:
        from tremora.pages.explanation import write_explanations

        page, arrays, csv = (Path(output) / name for name in _FILES)
        write_csv(csv, table)
        with atomic_file(arrays) as file:
            np.savez(file, **_arrays(table, found))
        write_explanations(page, table, found)
    return table


def _strongest(own: Explanation) -> dict[str, Any]:
    band = int(own.station_band[own.deciding_station].argmax())
    time = int(own.band_time[band].argmax())
    return {
        "station": own.stations[own.deciding_station],
        "low_hz": own.band_edges_hz[band].round(3),
        "high_hz": own.band_edges_hz[band + 1].round(3),
        "from_s": own.time_edges_s[time].round(3),
        "to_s": own.time_edges_s[time + 1].round(3),
    }


def _arrays(table: pd.DataFrame, found: Sequence[Explanation]) -> dict[str, Any]:
    """Stack the events' evidence. A station that an event lacks is NaN."""
    stations = sorted({name for own in found for name in own.stations})
    arrays: dict[str, Any] = {"format_version": _VERSION, "stations": np.array(stations)}
    arrays |= {key: np.array(table[key].tolist()) for key in ("id", "explained")}
    for key in ("band_edges_hz", "time_edges_s", "band", "time", "band_time"):
        arrays[key] = np.stack([getattr(own, key) for own in found])
    for key in ("station", "station_band"):
        arrays[key] = np.full((len(found), len(stations), *getattr(found[0], key).shape[1:]), np.nan)
        for row, own in zip(arrays[key], found, strict=True):
            row[np.searchsorted(stations, own.stations)] = getattr(own, key)
    return arrays
