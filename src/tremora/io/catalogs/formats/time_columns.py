"""Which columns of a table give an event's time, decided from their values where the names leave it open."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product

from tremora.errors import TremoraError, log
from tremora.io import times
from tremora.io.catalogs.events import CatalogSettings
from tremora.io.catalogs.formats.columns import Columns
from tremora.io.catalogs.formats.headings import (
    NO_VALUE,
    ROLES,
    SECONDS,
    VAGUE_ZONES,
    Heading,
    is_zone,
    split_name,
)
from tremora.io.paths import SOUND_SUFFIXES
from tremora.io.tables import Table

DAY_PARTS = ("year", "month", "day", "day_of_year")
CLOCK_PARTS = ("hour", "minute", "second", "millisecond", "microsecond")
DIGITS = re.compile(r"(\d+)([.,]\d*)?")
DAY_ZERO = re.compile(r"(1899-12-3[01]|1900-01-0[01])[T ]")
"""The date that spreadsheets give to a time of day."""
EXPORT_AGAIN = "A spreadsheet does that to long numbers: export the table again, with the column as text."

_HALF = re.compile(r"[ap]\.? ?m\.?", re.I)
_CLOCK = re.compile(r".*:.*|\d\d?h\d\d.*|\d\d?([.-])\d\d\1\d\d.*|\d{4,6}(\.\d+)? ?([A-Z]{1,4}|[+-]\d+)")
_SAMPLE = 1000


@dataclass(frozen=True)
class TimeColumns:
    """The columns in use, and how to read them.

    Attributes:
        columns: by role; besides those that names give, "half" and "end_half" hold AM or PM.
        clock: whether the start is a time of day, whose day stands in other columns.
        digits: the width, 4 or 6, of times of day that are written as 0830 or 083005.
        has_file: whether times count into a file even where no column names one.
    """

    columns: Columns
    clock: bool = False
    digits: int = 0
    has_file: bool = False


def choose_time_columns(
    table: Table, named: Columns, settings: CatalogSettings, has_file: bool = False
) -> TimeColumns:
    columns = {role: c for role, c in named.items() if not _is_false_match(table, role, c, named)}
    _choose_offset(table, columns, settings)
    _choose_dates(table, columns)
    if "date" in columns:
        day: tuple[str, ...] = ("date",)
    else:
        ways = (("year", "month", "day"), ("year", "day_of_year"))
        day = next((way for way in ways if set(way) <= columns.keys()), ())
    clock, digits = False, 0
    keep: tuple[str, ...] = ()
    if start := _first(table, columns.get("start")):
        digits = _clock_digits(table, columns, bool(day))
        clock = bool(day) and (bool(digits) or _is_clock(start, columns))
        keep = (*(day if clock else ()), *_finer_parts(start, digits, columns))
    elif day and {"hour", "minute"} <= columns.keys():
        # Beside a file, a date with hour and minute may only say when it was made.
        of_file = "path" in columns and "month" not in day and "second" not in columns
        keep = () if of_file else (*day, *CLOCK_PARTS)
    if "end" not in columns:
        columns.pop("end_date", None)
    for role in {"date", *DAY_PARTS, *CLOCK_PARTS} - set(keep):
        columns.pop(role, None)
    if not (columns.keys() & {"path", "start", "hour"}):
        raise TremoraError(
            f"{table.place} has no path or start column (it has: {', '.join(table.header[:20])[:300]}). "
            "Name one with catalog.path_column=NAME or catalog.start_column=NAME."
        )
    _find_by_values(table, columns)
    if start and not clock and not has_file:
        _check_numbers(table, columns)
        _check_timestamp(table, named | columns, settings)
    if not has_file:
        _check_unused(table, columns, settings)
    return TimeColumns(columns, clock, digits, has_file)


def _values(table: Table, column: Heading | None) -> Iterator[str]:
    return (
        (cell for cell in table.cells(column.index) if cell.lower() not in NO_VALUE) if column else iter(())
    )


def _first(table: Table, column: Heading | None) -> str:
    return next(_values(table, column), "")


def _is_false_match(table: Table, role: str, column: Heading, named: Columns) -> bool:
    """Whether a name only resembles one of ours: "local_time" holds "dawn", or a whole file's length."""
    if role == "zone" or not split_name(column.name).loose:
        return False
    of_file = role == "duration" and column.units.samples and "start" not in named
    return of_file or not any(map(str.isdigit, _first(table, column)))


def _choose_offset(table: Table, columns: Columns, settings: CatalogSettings) -> None:
    """An offset is the place in the file, or the end of a call that has an onset, or a time zone."""
    if not (offset := columns.pop("offset", None)):
        return
    first, ours = _first(table, offset), offset.name == "offset_s"
    if re.fullmatch(r"(UTC|GMT)? ?[+−-]\d\d:?\d\d", first) and "start" in columns:
        columns.setdefault("zone", offset)
    elif "start" not in columns:
        # Without a length, offsets of 0 would cut a moment out of each whole file.
        places = columns.keys() & {"end", "duration"} or any(x.strip("0.") for x in _values(table, offset))
        if ours or (
            places and first and "path" in columns and not settings.start_column and "hour" not in columns
        ):
            columns["start"] = offset
    elif columns["start"].name.lower().startswith("onset") and "end" not in columns:
        columns["end"] = offset
    elif ours:
        columns["offset"] = offset


def _choose_dates(table: Table, columns: Columns) -> None:
    """A date column may hold whole times, and a start column only dates. A workbook's dates are midnights."""

    def only_days(role: str) -> bool:
        return bool(_first(table, columns.get(role))) and all(
            times.has_date(text) and (text.endswith("T00:00:00") or not times.has_clock(text))
            for text in _values(table, columns[role])
        )

    if (
        "date" not in columns
        and not DIGITS.fullmatch(_first(table, columns.get("start")))
        and only_days("start")
    ):
        for index, name in enumerate(table.header):
            column = Heading(index, name, split_name(name).qualifier)
            text = _first(table, column) if ROLES.get(split_name(name).bare) == "start" else ""
            if ":" in text and not times.has_clock(text):
                columns["date"], columns["start"] = columns["start"], column
                break
    for day, time in (("date", "start"), ("end_date", "end")):
        if time not in columns and times.has_clock(_first(table, columns.get(day))) and not only_days(day):
            columns[time] = columns.pop(day)
    if "path" not in columns and not table.separator and only_days("start"):
        raise TremoraError(
            f'{table.place}: "{columns["start"].name}" has dates but no time of day. Name the two columns '
            "with catalog.date_column and catalog.start_column."
        )


def _finer_parts(start: str, digits: int, columns: Columns) -> tuple[str, ...]:
    """Return the columns right after a start that hold the seconds, or their fraction, which it lacks."""
    if not (digits or ":" in start) or re.search(r":\d\d[.,]\d|^\d+[.,]\d", start):
        return ()
    has_seconds = digits == 6 or bool(re.search(r":\d\d:\d\d", start))
    finer: list[str] = []
    for role in CLOCK_PARTS[3 if has_seconds else 2 :]:
        if role in columns and columns[role].index == columns["start"].index + len(finer) + 1:
            finer.append(role)
    return tuple(finer)


def _is_clock(start: str, columns: Columns) -> bool:
    units = columns["start"].units
    if DAY_ZERO.match(start):
        return True
    if times.has_clock(start) or re.fullmatch(r"\d{9,}([.,]\d*)?|[\d.,]+[eE][+-]?\d+", start):
        return False
    if "path" not in columns:
        return True
    return bool(_CLOCK.fullmatch(start)) and units.clock != "ms" and units.seconds != 1


def _clock_digits(table: Table, columns: Columns, has_day: bool) -> int:
    """Return 4 or 6 if the starts are times of day without colons, which may have lost their first zeros."""
    column, has_path = columns["start"], "path" in columns
    units, whole = column.units, []
    if units.order or units.seconds not in (None, 3600):
        return 0
    for text in _values(table, column):
        if not (match := DIGITS.fullmatch(text)) or len(match[1]) > 6:
            return 0
        whole.append(match[1])
    stated = {"hm": 4, "hms": 6}.get(units.clock, 0)
    width = max(map(len, whole))
    digits = stated or (4 if width <= 4 else 6)
    valid = all(re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)+", text.zfill(digits)) for text in whole)
    padded = width == digits and any(len(text) == digits and text[0] == "0" for text in whole)
    name = f'{table.place}: {column.name} "{_first(table, column)}"'
    hint = f'Set catalog.time_format=%H%M%S or %H%M, or name the column "{column.name} (s)".'
    of_day = split_name(column.name).bare in ("time", "hora", "heure", "utc") or units.zone
    if not has_day:
        if of_day and valid and padded and all(len(text) == digits for text in whole):
            raise TremoraError(f'{name} looks like a time of day. Add a date, or name it "start_s".')
        return 0
    if stated or (valid and (padded or width == 6 or (width == 4 and not has_path))):
        return digits
    if not units.seconds and (not has_path or (of_day and ((valid and width > 2) or units.zone))):
        raise TremoraError(f"{name} could be a time of day or a number of seconds. {hint}")
    if has_path and of_day and not units.seconds and set(whole) == {"0"} and len(_first(table, column)) > 5:
        raise TremoraError(
            f'{name} could be a fraction of a day or seconds. Format it as a time, or name it "start_s".'
        )
    return 0


def _find_by_values(table: Table, columns: Columns) -> None:
    """Find the columns that go by many names or none: AM and PM, a time zone, and the duration's unit."""
    taken = {column.index for column in columns.values()}
    timed = {role: columns[role].index for role in ("hour", "start", "end") if role in columns}
    for index, name in enumerate(table.header):
        if index in taken or not (first := _first(table, column := Heading(index, name))):
            continue
        bare, values = split_name(name).bare, _values(table, column)
        if _HALF.fullmatch(first) and timed and all(map(_HALF.fullmatch, values)):
            before = [role for role, at in timed.items() if at < index]
            owner = max(before, key=timed.__getitem__, default="start")
            to_end = owner == "end" and ("half" in columns or bare.startswith(("end", "stop")))
            columns.setdefault("end_half" if to_end else "half", column)
        elif bare in ("zone", "zona", "timebase", "timestandard", "timeref") or not bare:
            names = set(islice(values, _SAMPLE))
            if all(_names_zone(text) for text in names):
                columns.setdefault("zone", column)
        elif bare in ("unit", "units", "unité", "unidad") and all(text.lower() in SECONDS for text in values):
            columns.setdefault("duration_unit", column)
    if not _first(table, columns.get("zone")):
        columns.pop("zone", None)
    if "duration" not in columns:
        columns.pop("duration_unit", None)
    if "half" in columns and not _is_twelve_hour(table, columns.get("hour") or columns.get("start")):
        del columns["half"]
        columns.pop("end_half", None)


def _names_zone(text: str) -> bool:
    plain = bool(re.fullmatch(r"[+−-]?[\d.]{1,3}|Z", text))  # zones of a map are numbered and lettered too
    return not plain and (is_zone(text) or text.lower() in VAGUE_ZONES)


def _is_twelve_hour(table: Table, column: Heading | None) -> bool:
    """Whether no time of a column has an hour that a 12-hour clock lacks, or is a whole UTC time."""
    for text in _values(table, column):
        clock = text[len(times.without_clock(text)) :] if times.has_clock(text) else text
        hour = re.match(r"\D*(\d\d?)(?:\d\d){0,2}(?!\d)", clock)
        if text.endswith("Z") or (hour and not 1 <= int(hour[1]) <= 12):
            return False
    return True


def _check_numbers(table: Table, columns: Columns) -> None:
    """Refuse starts that a spreadsheet turned into its count of days, or rounded."""
    column = columns["start"]
    name = f'{table.place}: {column.name} "{_first(table, column)}"'
    dated = "path" not in columns or split_name(column.name).bare in ("datetime", "origintime", "utc")

    def all_are(pattern: str) -> bool:
        return all(re.fullmatch(pattern, text) for text in _values(table, column))

    if dated and not column.units.seconds and all_are(r"[2-5]\d{4}([.,]\d*)?"):
        raise TremoraError(
            f"{name} could be a spreadsheet's day number or seconds. "
            'Format the column as a date and time, or name it "start_s".'
        )
    half_hours = (int(text[:10]) % 1800 == 0 for text in _values(table, column))
    if len(table.rows) > 1 and all_are(r"\d{6}0{4,}(\.0*)?") and not all(half_hours):
        raise TremoraError(f"{name} has been rounded, as all in its column. {EXPORT_AGAIN}")
    if len(table.rows) > 2 and all_are(r"\d+[-/.]\d+[-/.]\d+[ T]\d\d?:\d\d( ?[AP]M)?"):
        log.warning(f"{name} has no seconds, nor has any in its column. A spreadsheet may have cut them off.")


def _check_timestamp(table: Table, named: Columns, settings: CatalogSettings) -> None:
    """Forms and logs call the moment of entry a timestamp, so it may not overrule another time in silence."""
    column = named["start"]
    if split_name(column.name).bare != "timestamp" or settings.start_column:
        return
    rivals = {
        name: f"{{{index}}}"
        for index, name in enumerate(table.header)
        if index != column.index and ROLES.get(split_name(name).bare) in ("start", "date")
    }
    if {"year", "month", "day", "hour", "minute"} <= named.keys():
        parts = (f"{{{named[role].index}}}" for role in ("year", "month", "day", "hour", "minute"))
        rivals[named["hour"].name] = "{}-{}-{} {}:{}".format(*parts)
    for (name, layout), (_, row) in product(rivals.items(), table.rows[:20]):
        if _are_different_times(row[column.index].strip(), layout.format(*map(str.strip, row))):
            raise TremoraError(
                f'{table.place}: "{column.name}" and "{name}" hold different times. Name the event\'s with '
                "catalog.start_column, or set that to none to use year, month and so on."
            )


def _are_different_times(time: str, other: str) -> bool:
    """Whether two texts are times, minutes apart. Whole quarters of an hour are only another zone."""
    if not times.has_clock(other) or other.endswith("T00:00:00"):
        return False
    try:
        distance_s = abs(times.parse_time(time) - times.parse_time(other))
    except TremoraError:
        return False
    return distance_s > 14 * 3600 or (distance_s > 600 and abs(math.remainder(distance_s, 900)) > 1)


def _check_unused(table: Table, columns: Columns, settings: CatalogSettings) -> None:
    """Name a column that seems to give a file, a start or a length, where no other does."""
    wanted = {
        "start": ("start|begin|onset", {"start", "hour"}),
        "end": ("end|stop", {"end", "duration"}),
        "duration": ("duration", {"end", "duration"}),
    }
    taken = {column.index for column in columns.values()}
    for role, (stems, roles) in wanted.items():
        if not (roles & columns.keys() or getattr(settings, f"{role}_column")):
            for index, name in enumerate(table.header):
                if index not in taken and re.match(rf"(?i:{stems})(?![a-z])", name):
                    log.warning(
                        f'{table.place}: the column "{name}" is not used. If it gives the {role}, '
                        f"name it with catalog.{role}_column."
                    )
    if "path" not in columns and not settings.path_column:
        for name, cell in zip(table.header, table.rows[0][1] if table.rows else (), strict=False):
            if cell.strip().lower().endswith(SOUND_SUFFIXES):
                log.warning(
                    f'{table.place}: the column "{name}" is not used. If it gives the file, '
                    "name it with catalog.path_column."
                )
    if "start" not in columns and "hour" not in columns and columns.keys() & {"end", "duration"}:
        length = columns.get("end") or columns["duration"]
        paths = [row[columns["path"].index] for _, row in table.rows if row[length.index].strip()]
        if len(set(paths)) < len(paths) and not settings.start_column and "id" not in columns:
            raise TremoraError(
                f'{table.place}: rows of one file have "{length.name}" but no start, so all would begin at '
                "0 s. Name the column with catalog.start_column=NAME, or set it to none if they do."
            )
