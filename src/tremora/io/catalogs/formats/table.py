"""Our own catalogue, and any CSV, TSV or xlsx table with the usual column names."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from tremora.errors import TremoraError, log
from tremora.io import times
from tremora.io.catalogs.events import CatalogSettings, Event, Part
from tremora.io.catalogs.formats.columns import HERTZ, SECONDS, Heading, count_known, find_columns
from tremora.io.paths import resolve
from tremora.io.tables import Table, load_table

T = TypeVar("T")

_NO_VALUE = frozenset(["", "none", "nan", "na", "n/a", "#n/a", "null", "nat", "-", "--", "–", "—", "\\n"])
_CALENDAR = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_NUMERIC = ("start", "end", "duration", "low_hz", "high_hz", "offset", "second")
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]|-*|" + "|".join([*SECONDS, *HERTZ, "utc"]), re.I)
_POSIX_FROM = 1e8  # no file is three years long
_SPLITS = {"training": "train", "val": "dev", "valid": "dev", "validation": "dev", "testing": "test"}


def recognises(path: Path, head: str) -> bool:
    return True


def read(path: Path, settings: CatalogSettings) -> list[Event]:
    table = load_table(path, lambda cells: count_known(cells, settings))
    return list(RowReader(table, find_columns(table, settings), settings))


class RowReader:
    """Turns a table's rows into events, given the role of each column."""

    def __init__(self, table: Table, columns: dict[str, Heading], settings: CatalogSettings) -> None:
        table, columns = _without_trimmings(table, columns)
        self.table, self.settings = table, settings
        self.columns = columns = _settle_roles(table, columns)
        self.folder = table.path.absolute().parent.resolve()
        used = {column.index for role, column in columns.items() if role != "offset"}
        self.others = [(i, name) for i, name in enumerate(table.header) if name and i not in used]
        self.day_first = settings.day_first
        if self.day_first is None:
            self.day_first = times.find_day_first(self._cells("start", "end", "date"))
        self.decimal = self._find_decimal()
        self.zone = times.parse_zone(settings.timezone)
        clock = columns.get("start") or columns.get("date")
        if clock and clock.unit == "local" and settings.timezone == "UTC":
            raise TremoraError(
                f'{table.path}: "{clock.name}" is in local time. Name the zone, as in '
                "catalog.timezone=Asia/Jakarta."
            )
        if clock and clock.unit:
            with suppress(TremoraError):  # the unit may as well be "s" or "hh:mm"
                self.zone = times.parse_zone(clock.unit.title() if "/" in clock.unit else clock.unit)

    def __iter__(self) -> Iterator[Event]:
        for count, (number, row) in enumerate(self.table.rows, 1):
            origin = f"{self.table.path}, row {number}"
            cells = {role: row[column.index].strip() for role, column in self.columns.items()}
            try:
                yield self._event(cells, row, count, origin)
            except TremoraError as error:
                raise TremoraError(f"{origin}: {error}") from None

    def _cells(self, *roles: str) -> Iterator[str]:
        for role in roles:
            if column := self.columns.get(role):
                yield from (row[column.index].strip() for _, row in self.table.rows)

    def _find_decimal(self) -> str | None:
        if self.settings.decimal is not None:
            marks = {"comma": ",", ",": ",", "point": ".", ".": "."}
            if self.settings.decimal not in marks:
                raise TremoraError(f'catalog.decimal is "{self.settings.decimal}". Choose comma or point.')
            return marks[self.settings.decimal]
        if not self.table.separator:
            return "."
        shown = times.find_decimal(self._cells(*_NUMERIC))
        shown = shown or times.find_decimal(cell for _, row in self.table.rows[:1000] for cell in row)
        # Spreadsheets separate with ; exactly where the comma is the decimal mark.
        if (
            shown is None
            and self.table.separator == ";"
            and not any("." in c for c in self._cells(*_NUMERIC))
        ):
            return ","
        return shown

    def _event(self, cells: dict[str, str], row: list[str], count: int, origin: str) -> Event:
        for role in (*_NUMERIC, "date", "path"):
            if cells.get(role, "").lower() in _NO_VALUE:
                cells[role] = ""
            elif role != "path" and not cells[role].isascii():
                cells[role] = unicodedata.normalize("NFKC", cells[role])
        if re.fullmatch(r"[2-7]\d{4}", cells["date"]):  # a spreadsheet's count of days since 30 December 1899
            cells["date"] = times.format_time((int(cells["date"]) - 25_569) * 86_400)[:10]
        path = cells["path"]
        start, utc = self._start(cells)
        if start is None and not path:
            raise TremoraError("neither a path nor a start is given. Fill one in, or remove the row.")
        end = self._end(cells, start, utc)
        if start is None and end is not None:
            if "start" in self.columns and cells["end"]:
                raise TremoraError("there is an end but no start. Fill it in, or remove the end.")
            start = 0.0
        paths = (resolve(path, self.folder),) if path else ()
        parts: tuple[Part, ...] = ()
        if paths and utc and start is not None and cells["offset"]:  # a scan's own events in sound
            offset = self._field("offset", self._seconds, cells)
            parts = (Part(paths[0], offset, None if end is None else round(offset + end - start, 6)),)
        if paths and cells.get("whole_file", "").lower() in ("true", "yes", "1"):
            parts = (Part(paths[0]),)
        split = cells.get("split", "").lower()
        return Event(
            id=cells.get("id") or (f"row {count}" if "id" in cells else str(count)),
            paths=paths,
            path_text=path,
            start=start,
            end=end,
            utc=utc,
            label=cells.get("label") or None,
            group=cells.get("group") or None,
            split=_SPLITS.get(split, split) or None,
            band=self._band(cells),
            origin=origin,
            extra={name: row[i].strip() for i, name in self.others},
            parts=parts,
        )

    def _field(self, role: str, parse: Callable[[str, str], T], cells: dict[str, str]) -> T:
        column = self.columns[role]
        try:
            return parse(cells[role], column.unit)
        except TremoraError as error:
            raise TremoraError(f"{column.name} {error}") from None

    def _number(self, text: str, unit: str, units: dict[str, float]) -> float:
        if text[-1:].isalpha() and (m := re.fullmatch(r"(.*\d)\s*([a-z]+)", text.lower())) and m[2] in units:
            text, unit = m[1], m[2]
        value = times.parse_number(text, self.decimal) * units.get(unit, 1)
        if not 0 <= value < times.LATEST * 1e9:
            raise TremoraError(f'"{text}" is {"negative" if value < 0 else "too large"}. Correct it.')
        return value

    def _seconds(self, text: str, unit: str) -> float:
        if unit in ("samples", "sample", "frames"):
            raise TremoraError("is counted in samples. Give it in seconds.")
        elapsed = times.parse_elapsed(text)
        value = self._number(text, unit, SECONDS) if elapsed is None else elapsed
        if value > times.LATEST:
            raise TremoraError(f'"{text}" is too large. Give it in seconds.')
        return value

    def _time(self, text: str, unit: str) -> tuple[float, bool]:
        """Return a time and whether it is UTC."""
        digits = re.fullmatch(r"(\d+)([.,]\d*)?", text)
        if digits and re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", digits[1]):
            pass  # 20210315083005
        elif digits and len(digits[1]) in (12, 13, 15, 16, 18, 19):  # POSIX ms, µs or ns
            return int(digits[1]) / 1000 ** ((len(digits[1]) - 8) // 3), True
        elif digits or not times.has_date(text) or re.fullmatch(r"[\d.,]+[eE][+-]?\d+", text):
            if not text[0].isdigit() and text[0] not in "+-.,−":
                return times.parse_time(text), True  # for its message
            seconds = self._seconds(text, unit)
            return seconds, seconds >= _POSIX_FROM
        return times.parse_time(text, self.day_first, self.zone), True

    def _start(self, cells: dict[str, str]) -> tuple[float | None, bool]:
        text = cells["start"]
        if cells.get("year"):
            year, month, day, hour, minute, second, micro = (
                self._field(role, lambda text, _: self._number(text, "", {}), cells) if cells.get(role) else 0
                for role in _CALENDAR
            )
            year = times.full_year(int(year)) if year < 100 else year
            date = f"{year:g}-{month:02g}-{day:02g}"
            clock = text or f"{hour:02g}:{minute:02g}:{second + micro / 1e6:09.6f}"
            cells["date"] = date
            return times.parse_time(f"{date} {clock}", zone=self.zone), True
        if cells["date"] and not times.has_clock(text):
            cells["start"] = f"{times.without_clock(cells['date'])} {text}" if text else ""
        if not cells["start"]:
            return None, False
        start, utc = self._field("start", self._time, cells)
        if not cells["path"] and ((not utc and ":" in text) or (utc and _date_alone(cells["start"]))):
            raise TremoraError(
                f'{self.columns["start"].name} "{text}" needs both a date and a time of day. '
                "Write it like 2021-03-15T08:30:05.2Z."
            )
        return start, utc

    def _end(self, cells: dict[str, str], start: float | None, utc: bool) -> float | None:
        text = cells["end"]
        if not text:
            duration = self._field("duration", self._seconds, cells) if cells["duration"] else 0
            return (start or 0) + duration if duration else None
        clock_only = utc and ":" in text and not times.has_date(text)
        if clock_only:
            cells["end"] = f"{times.without_clock(cells['date'] or cells['start'])} {text}"
        end, end_utc = self._field("end", self._time, cells)
        if end_utc != utc:
            raise TremoraError("start and end must both be UTC times, or both seconds into the file.")
        if start is not None and clock_only and end < start - 43_200:  # past midnight
            end += 86_400
        if start is not None and end < start:
            raise TremoraError(f'the end "{text}" is before the start "{cells["start"]}". Correct one.')
        return None if end == start else end

    def _band(self, cells: dict[str, str]) -> tuple[float, float] | None:
        if not (cells["low_hz"] or cells["high_hz"]):
            return None
        low, high = (
            self._field(role, lambda text, unit: self._number(text, unit, HERTZ), cells) if cells[role] else v
            for role, v in (("low_hz", 0.0), ("high_hz", math.inf))
        )
        if low > high:
            raise TremoraError(f"the band runs from {low:g} down to {high:g} Hz. Swap the two.")
        return (low, high) if low < high else None


def _date_alone(text: str) -> bool:
    return times.has_date(text) and not times.has_clock(text) and not re.fullmatch(r"[\d.,]{9,}", text[:-1])


def _without_trimmings(table: Table, columns: dict[str, Heading]) -> tuple[Table, dict[str, Heading]]:
    """Take off a row of units under the header, and a row of totals at the end."""
    rows, columns = table.rows, dict(columns)
    if rows and all(_UNIT.fullmatch(cell.strip()) for cell in rows[0][1]):
        stated = {role: rows[0][1][column.index].strip(" ()[]").lower() for role, column in columns.items()}
        if not stated.get("path", "").strip("-") and not any(map(str.isdigit, stated.get("start", "")[:1])):
            columns = {role: replace(c, unit=stated[role] or c.unit) for role, c in columns.items()}
            rows = rows[1:]
    if rows and re.fullmatch(r"(grand )?totals?:?", rows[-1][1][0].strip().lower()):
        log.warning("%s, row %d: the total is not an event, and is left out.", table.path, rows[-1][0])
        rows = rows[:-1]
    return replace(table, rows=rows), columns


def _settle_roles(table: Table, columns: dict[str, Heading]) -> dict[str, Heading]:
    """Decide from the values what the names leave open."""

    def first(role: str) -> str:
        cells = (row[columns[role].index].strip() for _, row in table.rows) if role in columns else ()
        return next((cell for cell in cells if cell.lower() not in _NO_VALUE), "")

    start = first("start")
    clock_only = bool(start) and not times.has_clock(start) and ":" in start
    calendar = all(role in columns for role in _CALENDAR[:3]) and "date" not in columns
    unused: tuple[str, ...]
    if calendar and clock_only:
        unused = _CALENDAR[3:]
    elif calendar and not start and "hour" in columns and "minute" in columns:
        unused = ()
    else:
        unused = _CALENDAR
    if "start" not in columns and times.has_clock(date := first("date")):
        if "path" not in columns or not date.endswith("T00:00:00"):
            columns["start"] = columns.pop("date")
    elif (
        not (clock_only or re.fullmatch(r"\d\d?h\d\d.*", start) or (start and "path" not in columns))
        or times.has_clock(start)
        or re.fullmatch(r"\d{9,}([.,]\d*)?", start)
    ):
        unused += ("date",)
    offset = columns.get("offset")
    if offset and offset.name != "offset_s":  # the word also means the end of a call
        unused += ("offset",)
        if "start" in columns and columns["start"].name.lower().startswith("onset"):
            columns.setdefault("end", offset)
    elif offset and "start" not in columns:
        columns["start"] = columns.pop("offset")
    elif offset and columns["start"].name.lower().startswith("onset") and "end" not in columns:
        columns["end"] = columns.pop("offset")
    columns = {role: column for role, column in columns.items() if role not in unused}
    if not columns.keys() & {"path", "start", "year"}:
        raise TremoraError(
            f"{table.path} has no path or start column (it has: {', '.join(table.header[:20])[:300]}). "
            "Name one with catalog.path_column=NAME or catalog.start_column=NAME."
        )
    column = None if columns.keys() & {"path", "date", "year"} else columns["start"]
    if column and not column.unit and start:
        numbers = (re.fullmatch(r"[2-5]\d{4}([.,]\d*)?", row[column.index].strip()) for _, row in table.rows)
        if all(numbers):
            raise TremoraError(
                f'{table.path}: {column.name} "{start}" could be a spreadsheet\'s day number or seconds. '
                'Format the column as a date and time, or name it "start_s".'
            )
    if (label := columns.get("label")) and label.name.lower() != "label":
        log.info('%s: the classes are in the column "%s".', table.path, label.name)
    return columns
