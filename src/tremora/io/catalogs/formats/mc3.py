"""WebObs' bulletin MC3 ("main courante"): one event per line, its fields separated by |."""

import re
from pathlib import Path

from tremora.errors import TremoraError
from tremora.io.catalogs.events import CatalogSettings, Event, Listing
from tremora.io.catalogs.formats.lines import first_line, line_left_out, listing, located, numbered_lines
from tremora.io.times import LATEST, parse_decimal, parse_time, parse_zone

ENCODING = "iso-8859-15"
UNLABELLED = ("", "AUTO", "UNKNOWN")

_FIELDS = (
    "id", "date", "time", "type", "amplitude", "duration", "unit", "saturation_s", "count", "s_minus_p_s",
    "channel", "single_arrival", "suds", "qml", "image", "operator", "comment",
)  # fmt: skip
_SECONDS = {"s": 1, "mn": 60, "h": 3600, "d": 86_400}


def recognises(path: Path, head: str) -> bool:
    return bool(re.match(r"-?\d+\|\d{4}-\d\d-\d\d\|\d\d?:\d\d[^|]*(\|[^|]*){4}", first_line(head)))


def read(path: Path, settings: CatalogSettings) -> Listing:
    zone = parse_zone(settings.timezone)
    lines, left_out = numbered_lines(path, settings, ENCODING)
    events = []
    for number, line in lines:
        with located(path, number) as origin:
            row = dict(zip(_FIELDS, map(str.strip, line.split("|")), strict=False))
            if "unit" not in row or not re.fullmatch(r"-?\d+", row["id"]):
                raise TremoraError(
                    "an MC3 line starts id|date|time|type|amplitude|duration|unit. Correct it."
                )
            if reason := no_event(row["id"], row["type"]):
                left_out.append(line_left_out(path, number, reason))
                continue
            start = parse_time(f"{row.pop('date')} {row.pop('time')}", settings.date_orders, zone)
            duration = _duration(row.pop("duration"), row.pop("unit"))
            kind = row.pop("type")
            events.append(
                Event(
                    row.pop("id"),
                    start=start,
                    end=start + duration if duration else None,
                    utc=True,
                    label=None if kind in UNLABELLED else kind,
                    origin=origin,
                    extra=row,
                )
            )
    return listing(path, events, left_out, settings, f"MC3's date, time and duration (in {zone})", "its type")


def no_event(number: str, kind: str) -> str:
    """Return why a line with this id and type is no event, or nothing if it is one."""
    return "deleted" if number.startswith("-") else "a comment" if kind == "COMMENT" else ""


def _duration(text: str, unit: str) -> float:
    if text.upper() in ("", "NA", "NAN"):
        return 0
    if unit not in _SECONDS:
        raise TremoraError(f'the duration\'s unit is "{unit}". Use s, mn, h or d.')
    seconds = parse_decimal(text) * _SECONDS[unit]
    if not 0 <= seconds < LATEST / 1000:
        raise TremoraError(f'the duration "{text} {unit}" is impossible. Correct it.')
    return seconds
