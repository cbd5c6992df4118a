"""WebObs' bulletin MC3 ("main courante"): one event per line, its fields separated by |."""

import re
from pathlib import Path

from tremora.errors import TremoraError, log
from tremora.io.catalogs.events import CatalogSettings, Event
from tremora.io.catalogs.formats.lines import first_line, located, numbered_lines, with_label_field
from tremora.io.times import LATEST, parse_number, parse_time, parse_zone

_FIELDS = (
    "id", "date", "time", "type", "amplitude", "duration", "unit", "saturation_s", "count", "s_minus_p_s",
    "channel", "single_arrival", "suds", "qml", "image", "operator", "comment",
)  # fmt: skip
_SECONDS = {"s": 1, "mn": 60, "h": 3600, "d": 86_400}


def recognises(path: Path, head: str) -> bool:
    return bool(re.match(r"-?\d+\|\d{4}-\d\d-\d\d\|\d\d?:\d\d[^|]*(\|[^|]*){4}", first_line(head)))


def read(path: Path, settings: CatalogSettings) -> list[Event]:
    zone = parse_zone(settings.timezone)
    lines = numbered_lines(path, legacy="iso-8859-15")
    events = []
    for number, line in lines:
        with located(path, number) as origin:
            row = dict(zip(_FIELDS, map(str.strip, line.split("|")), strict=False))
            if "unit" not in row or not re.fullmatch(r"-?\d+", row["id"]):
                raise TremoraError(
                    "an MC3 line starts id|date|time|type|amplitude|duration|unit. Correct it."
                )
            if row["id"].startswith("-") or row["type"] == "COMMENT":
                continue
            start = parse_time(f"{row.pop('date')} {row.pop('time')}", settings.day_first, zone)
            duration = _duration(row.pop("duration"), row.pop("unit"))
            kind = row.pop("type")
            events.append(
                Event(
                    row.pop("id"),
                    start=start,
                    end=start + duration if duration else None,
                    utc=True,
                    label=None if kind in ("", "AUTO", "UNKNOWN") else kind,
                    origin=origin,
                    extra=row,
                )
            )
    if len(events) < len(lines):
        log.info("%s: %d lines are deleted events or comments.", path, len(lines) - len(events))
    return with_label_field(path, events, settings)


def _duration(text: str, unit: str) -> float:
    if text.upper() in ("", "NA", "NAN"):
        return 0
    if unit not in _SECONDS:
        raise TremoraError(f'the duration\'s unit is "{unit}". Use s, mn, h or d.')
    seconds = parse_number(text.replace(",", "."), ".") * _SECONDS[unit]
    if not 0 <= seconds < LATEST / 1000:
        raise TremoraError(f'the duration "{text} {unit}" is impossible. Correct it.')
    return seconds
