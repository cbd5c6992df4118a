"""What a catalogue says of its events, column by column, as numbers, times or text."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np

from tremora.data.events import Record
from tremora.io.catalogs.events import LABEL_JOINER, Event
from tremora.io.links import COLUMN as RECORDINGS
from tremora.io.times import plausible

_NUMBER = re.compile(r"[+-]?(?!0\d)(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")  # "00" is a code, not a number
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NO_VALUE = frozenset(["", "nan", "na", "n/a", "none", "null", "-", "inf", "-inf"])


@dataclass(frozen=True)
class CatalogColumn:
    """`values` are floats with NaN for none (POSIX seconds for a time), or text with "" for none."""

    name: str
    kind: Literal["number", "time", "text"]
    values: list[Any]


def catalog_columns(records: Sequence[Record]) -> list[CatalogColumn]:
    """Return the class, time and length of each event, then the catalogue's other filled columns."""
    events = [record.event for record in records]
    columns = [
        CatalogColumn("label", "text", [event.label or "" for event in events]),
        CatalogColumn("time", "time", [event_time(record) for record in records]),
        CatalogColumn("record length (s)", "number", [record.duration_s for record in records]),
        _typed("group", [event.group or "" for event in events]),
        _typed("split", [event.split or "" for event in events]),
    ]
    for name in dict.fromkeys(name for event in events for name in event.extra if name != RECORDINGS):
        taken = any(column.name == name for column in columns)
        columns.append(
            _typed(f"{name} (catalogue)" if taken else name, [e.extra.get(name, "") for e in events])
        )
    return [c for c in columns if any(v if c.kind == "text" else not math.isnan(v) for v in c.values)]


def stated_scores(events: Sequence[Event]) -> dict[str, np.ndarray]:
    """Return the probabilities in the `p_<class>` columns of a scan's events or of predictions."""
    extras = [event.extra for event in events]
    scores = {}
    # Without `predicted` beside them, p_arrival and its like are about P waves.
    for name in dict.fromkeys(name for extra in extras if "predicted" in extra for name in extra):
        if (
            name.startswith("p_")
            and (column := _typed(name, [e.get(name, "") for e in extras])).kind == "number"
        ):
            values = np.array(column.values)
            if not ((values < 0) | (values > 1)).any():
                scores[name[2:]] = values
    return scores


def stated_classes(events: Sequence[Event]) -> list[str]:
    """Return the classes that a scan's events or predictions have scores for, or are predicted as."""
    cells = dict.fromkeys(event.extra.get("predicted", "") for event in events)
    return [*stated_scores(events), *(name for cell in cells for name in cell.split(LABEL_JOINER))]


def stated_numbers(events: Sequence[Event], *names: str) -> np.ndarray:
    """Return the first of these columns that holds numbers, or NaN for each event."""
    columns = (_typed(name, [event.extra.get(name, "") for event in events]) for name in names)
    return np.array(next((c.values for c in columns if c.kind == "number"), [math.nan] * len(events)))


def event_time(record: Record) -> float:
    """Return the catalogue's time, or else the recording's; NaN if there is none or it is plainly wrong."""
    time = record.event.start if record.event.utc else record.start
    return time if time is not None and plausible(time) else math.nan


def _typed(name: str, cells: list[str]) -> CatalogColumn:
    given = [cell for cell in cells if cell.lower() not in _NO_VALUE]
    try:
        if given and all(map(_NUMBER.fullmatch, given)):
            values = {cell: float(cell.replace(",", ".")) for cell in given}
            return CatalogColumn(name, "number", [values.get(cell, math.nan) for cell in cells])
        if given and all(map(_DATE.match, given)):
            times = {cell: datetime.fromisoformat(cell) for cell in given}
            values = {
                cell: time.replace(tzinfo=time.tzinfo or UTC).timestamp() for cell, time in times.items()
            }
            return CatalogColumn(name, "time", [values.get(cell, math.nan) for cell in cells])
    except ValueError:
        pass
    return CatalogColumn(name, "text", cells)
