"""A row's start and end, from cells in the forms that `time_columns` found."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from itertools import islice
from typing import TypeVar

from tremora.errors import TremoraError
from tremora.io import times
from tremora.io.catalogs.events import CatalogSettings
from tremora.io.catalogs.formats.headings import HERTZ, NO_VALUE, SECONDS, ColumnUnits
from tremora.io.catalogs.formats.time_columns import (
    CLOCK_PARTS,
    DAY_PARTS,
    DAY_ZERO,
    DIGITS,
    EXPORT_AGAIN,
    TimeColumns,
)
from tremora.io.catalogs.formats.time_format import likely_format
from tremora.io.catalogs.formats.zones import Zones
from tremora.io.tables import Table

T = TypeVar("T")
Cells = dict[str, str]

_NUMERIC = ("start", "end", "duration", "low_hz", "high_hz", "offset", "second")
_CLEANED = (*_NUMERIC, "date", "end_date", "zone", "half", "end_half", "duration_unit")
_FINER = {"second": 1, "millisecond": 1e-3, "microsecond": 1e-6}
_POSIX_FROM = 1e8  # no file is three years long
_EXPONENT = re.compile(r"\d+([.,]\d+)?[eE]\+?\d\d?")
_COMPACT = re.compile(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?")
_SPREADSHEET_EPOCH = 25_569  # days from 30 December 1899 to 1970


class Timing:
    """Reads the times and the other numbers of a table's rows. `cells` are a row's, by role."""

    def __init__(self, table: Table, found: TimeColumns, settings: CatalogSettings) -> None:
        self.table, self.found, self.columns, self.settings = table, found, found.columns, settings
        self.units = {role: column.units for role, column in self.columns.items()}
        self.cleaned = [role for role in _CLEANED if role in self.columns]
        self.finer = [role for role in _FINER if role in self.columns and "hour" not in self.columns]
        self.decimal = self._find_decimal()
        self.zones = Zones(table, self.columns, settings.timezone)
        self.days: dict[str, str] = {}
        self.assumed: set[str] = set()
        self.orders = self._find_orders()
        self.next_year = datetime.now(UTC).timestamp() + 366 * 86_400
        self.likely_format = likely_format(list(islice(filter(_filled, self._cells("start")), 200)))

    def describe(self) -> str:
        """Say, once the rows are read, which columns gave the time and how."""

        def names(*roles: str) -> str:
            columns = sorted((self.columns[r] for r in roles if r in self.columns), key=lambda c: c.index)
            return ", ".join(f'"{c.name}"' if c.name else f"column {c.index + 1}" for c in columns)

        start = names("start", "date", *DAY_PARTS, *CLOCK_PARTS, "half")
        how = f" ({', '.join(said)})" if (said := sorted(self.zones.used | self.assumed)) else ""
        text = f"Time from {start}{how}" if start else "Each event starts with its file"
        end = names("end", "end_date", "end_half", "duration", "duration_unit")
        return f"{text}; end from {end}" if end else text

    def span(self, cells: Cells) -> tuple[float | None, float | None, bool]:
        """Return a row's start and end, and whether they are POSIX times or else seconds into the file."""
        for role in self.cleaned:
            if (text := cells[role]).lower() in NO_VALUE:
                cells[role] = ""
            elif not text.isascii():
                cells[role] = unicodedata.normalize("NFKC", text)
        start, utc, zone = self._start(cells)
        if start is not None and self.finer:
            start += sum(self._part(role, cells) * _FINER[role] for role in self.finer)
        if start is None and not cells.get("path"):
            raise TremoraError("neither a path nor a start is given. Fill one in, or remove the row.")
        end = self._end(cells, start, utc, zone)
        if start is None and end is not None:
            if "start" in self.columns and cells.get("end"):
                raise TremoraError("there is an end but no start. Fill it in, or remove the end.")
            start = 0.0
        return start, end, utc

    def seconds(self, role: str, cells: Cells) -> float:
        return self._field(role, self._seconds, cells)

    def hertz(self, role: str, cells: Cells) -> float:
        units = self.units[role]
        return self._field(role, lambda *_: self._number(cells[role], units, HERTZ, units.hertz), cells)

    def _cells(self, *roles: str) -> Iterator[str]:
        for role in roles:
            if column := self.columns.get(role):
                yield from self.table.cells(column.index)

    def _find_orders(self) -> tuple[str, ...]:
        """Return the ways to read 03/04/05 that the settings, the header and the cells leave."""
        orders = self.settings.date_orders
        for role in ("date", "start"):
            if role in self.units and self.units[role].order in orders:
                return (self.units[role].order,)
        return times.find_orders(self._cells("start", "end", "date", "end_date"), orders)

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

    def _field(self, role: str, parse: Callable[[str, Cells], T], cells: Cells) -> T:
        try:
            return parse(role, cells)
        except TremoraError as error:
            raise TremoraError(f"{self.columns[role].name} {error}") from None

    def _number(self, text: str, units: ColumnUnits, known: dict[str, float], scale: float | None) -> float:
        if (
            text[-1:].isalpha()
            and (m := re.fullmatch(r"(.*\d)\s*([^\W\d]+)", text.lower()))
            and m[2] in known
        ):
            text, scale = m[1], known[m[2]]
        elif units.samples:
            raise TremoraError("is counted in samples. Give it in seconds, or set the column to none.")
        elif units.unknown and (scale is None or any(map(str.isdigit, units.unknown))):
            raise TremoraError(
                f'is in "{units.unknown}", which is not a known unit. Rename the column with a unit such as '
                f"({'Hz' if known is HERTZ else 's'}), or set it to none in the catalog settings."
            )
        value = times.parse_number(text, self.decimal) * (scale or 1)
        if not 0 <= value < times.LATEST * 1e9:
            raise TremoraError(f'"{text}" is {"negative" if value < 0 else "too large"}. Correct it.')
        return value

    def _seconds(self, role: str, cells: Cells) -> float:
        text, units = cells[role], self.units[role]
        scale = units.seconds
        unit = role == "duration" and cells.get("duration_unit")
        if unit and not (scale := SECONDS.get(unit.lower())):
            raise TremoraError(f'is in "{unit}", which is not a known unit. Write s, ms, min, h or d.')
        if units.clock and ":" not in text:  # 0130 or 1.30 under hhmm
            text = _with_colons(text, 6 if units.clock == "hms" else 4)
        value = times.parse_elapsed(text, units.clock == "hm" or scale == 3600) if ":" in text else None
        if value is None:
            value = self._number(text, units, SECONDS, scale)
        elif text.count(":") == 1 and not scale and units.clock not in ("hm", "ms"):
            self.assumed.add(f'"{self.columns[role].name}" as minutes:seconds')
        if value > times.LATEST:
            raise TremoraError(f'"{text}" is too large. Give seconds, or for a date set catalog.time_format.')
        return value

    def _time(self, role: str, cells: Cells) -> tuple[float, bool, tzinfo | None]:
        """Return a time, whether it is POSIX, and the zone that it was in if it was a date."""
        text = cells[role]
        if text[4:5] != "-":
            text = cells[role] = self._expanded(text, self.units[role])
            if (number := self._as_number(role, cells)) is not None:
                if number < _POSIX_FROM:
                    self.assumed.add("seconds into the file")
                elif not self.units[role].seconds and (self.likely_format or number > self.next_year):
                    unit = ("", "_ms", "_us", "_ns")[min(max(len(text.split(".")[0]) - 9, 0) // 3, 3)]
                    raise TremoraError(
                        f'"{text}" may be a date without separators or a POSIX time. Say which, as in '
                        f"catalog.time_format={self.likely_format or '%y%m%d%H%M%S'} or "
                        f"catalog.time_format=posix{unit}."
                    )
                return number, number >= _POSIX_FROM, None
        return self._moment(role, cells[role], cells)

    def _expanded(self, text: str, units: ColumnUnits) -> str:
        """Write out an exponent, and put separators into a date whose layout the header gives."""
        if _EXPONENT.fullmatch(text) and (number := Decimal(text.replace(",", "."))) >= _POSIX_FROM:
            digits = len(number.as_tuple().digits)
            if digits < min(number.adjusted() + 1, 14 if number.adjusted() == 13 else 10):
                raise TremoraError(f'"{text}" has been rounded. {EXPORT_AGAIN}')
            text = f"{number:f}"
        # Five digits under dd/mm/yyyy are rather a spreadsheet's count of days.
        if units.order and (match := re.match(r"\d{5,}" if units.compact else r"\d{6,}", text)):
            widths = {"y": 2, "m": 2, "d": 3 if units.order == "yd" else 2}
            clock = {"hm": 4, "hms": 6}.get(units.clock, 0) if match.end() > 8 else 0
            rest = match.end() - (clock or (6 if match.end() > 8 else 0))
            widths["y"] = 4 if rest > (5 if units.order == "yd" else 6) else 2
            date, parts = text[:rest].zfill(sum(widths[letter] for letter in units.order)), {}
            for letter in units.order:
                parts[letter], date = int(date[: widths[letter]]), date[widths[letter] :]
            year = parts["y"] if widths["y"] == 4 else times.full_year(parts["y"])
            day = f"{parts['d']:03}" if units.order == "yd" else f"{parts['m']:02}-{parts['d']:02}"
            return f"{year}-{day} {text[rest:].lstrip('T_ ')}".strip()
        return text

    def _as_number(self, role: str, cells: Cells) -> float | None:
        """Return the seconds that a cell holds, or None if it is a date."""
        text, unit = cells[role], self.units[role].seconds
        if digits := DIGITS.fullmatch(text):
            if (width := len(digits[1])) < 8 or unit not in (None, 1):
                return self._seconds(role, cells)
            if _COMPACT.fullmatch(digits[1]):
                return None
            if re.fullmatch(r"(19[7-9]|20[0-4])\d[0-3]\d\d[0-2]\d([0-5]\d){1,2}", digits[1]):
                cells[role] = f"{text[:7]}T{text[7:]}"  # 2021074083005; as POSIX time, it would be after 2032
                return None
            if width in (12, 13, 15, 16, 18, 19):  # POSIX ms, µs or ns
                return int(digits[1]) / 1000 ** ((width - 8) // 3)
        elif times.has_date(text) and not re.fullmatch(r"[\d.,]+[eE][+-]?\d+", text):
            return None
        elif not text[0].isdigit() and text[0] not in "+-.,−":
            return None  # to be refused as no time
        return self._seconds(role, cells)

    def _moment(
        self, role: str, text: str, cells: Cells, zone: tzinfo | None = None
    ) -> tuple[float, bool, tzinfo]:
        units = self.units.get(role)
        half = cells.get("half" if role == "start" else "end_half", "")[:1] or (units.half if units else "")
        try:
            moment = times.parse_moment(text, self.orders, half, self.zones.in_cell)
        except times.NoTime:
            raise TremoraError(
                f'"{text}" is not a time. Write it like 2021-03-15T08:30:05.2Z, or give its spelling, as in '
                "'catalog.time_format=%d.%m.%Y %Hh%M'."
            ) from None
        if not half and role == "start" and "half" in cells and not re.search(r"(?i)[ap]\.? ?m", text):
            raise TremoraError(f'"{text}" has no AM or PM in its row. Fill it in.')
        zone = moment.tzinfo or zone or self.zones.around(role, cells)
        return times.to_posix(moment if moment.tzinfo else moment.replace(tzinfo=zone), text), True, zone

    def _day(self, role: str, cells: Cells) -> str:
        """Return the date that a row's date column gives, or its year, month and day; "" if there is none."""
        if role not in cells:
            return self._day_in_parts(cells)
        if cells[role] not in self.days:
            self.days[cells[role]] = self._day_in_cell(role, cells[role])
        return self.days[cells[role]]

    def _day_in_cell(self, role: str, text: str) -> str:
        text = self._expanded(text.removesuffix(".0"), self.units[role])
        if re.fullmatch(r"[2-7]\d{4}", text):  # a spreadsheet's count of days
            if text < "27" and 1 <= int(text[2:]) <= 366:
                raise TremoraError(
                    f'{self.columns[role].name} "{text}" could be a year with its day, or a count of '
                    "days. Set catalog.time_format=%y%j, or format the column as a date."
                )
            return times.format_time((int(text) - _SPREADSHEET_EPOCH) * 86_400)[:10]
        if re.fullmatch(r"\d{6}", text):  # the settings give its order, or it is refused as two dates
            return f"{text[:2]}/{text[2:4]}/{text[4:]}"
        return times.without_clock(text)

    def _day_in_parts(self, cells: Cells) -> str:
        if cells["year"].lower() in NO_VALUE:
            return ""
        year = self._part("year", cells)
        year = times.full_year(int(year)) if year < 100 else year
        if "day_of_year" in cells:
            return f"{year:g}-{self._part('day_of_year', cells):03g}"
        month = cells["month"] if cells["month"].isalpha() else f"{self._part('month', cells):02g}"
        return f"{year:g}-{month}-{self._part('day', cells):02g}"

    def _part(self, role: str, cells: Cells) -> float:
        if not (text := cells.get(role)):
            return 0
        if len(text) < 7 and text.isdecimal():
            return int(text)
        return self._field(role, lambda *_: self._number(cells[role], ColumnUnits(), {}, 1), cells)

    def _dated(self, day: str, role: str, cells: Cells) -> str:
        """Put a time of day behind its date."""
        text = DAY_ZERO.sub("", cells[role])
        if not day:
            raise TremoraError(f'"{text}" has no date in its row. Fill it in.')
        return f"{day} {_with_colons(text, self.found.digits) if self.found.digits else text}"

    def _start(self, cells: Cells) -> tuple[float | None, bool, tzinfo | None]:
        text = cells.get("start", "")
        if "hour" in cells:
            if not (day := self._day("date", cells)):
                return None, False, None
            if not (cells["hour"] and cells["minute"]):
                raise TremoraError("the date has no hour or no minute. Fill it in.")
            hour, minute, second, milli, micro = (self._part(role, cells) for role in CLOCK_PARTS)
            cells["start"] = f"{day} {hour:02g}:{minute:02g}:{second + milli / 1e3 + micro / 1e6:09.6f}"
            try:
                return self._moment("start", cells["start"], cells)
            except TremoraError as error:
                raise TremoraError(f"the start {error}") from None
        if not text:
            return None, False, None
        if self.found.clock and (DAY_ZERO.match(text) or not times.has_clock(text)):
            day = self._day("date", cells)
            return self._field("start", lambda *_: self._time_of_day(day, "start", cells), cells)
        start, utc, zone = self._field("start", self._time, cells)
        has_file = self.found.has_file or cells.get("path")
        clock_alone = not utc and ":" in text and (not has_file or self.units["start"].zone)
        if clock_alone or (zone and not has_file and _date_alone(cells["start"])):
            raise TremoraError(
                f'{self.columns["start"].name} "{text}" needs both a date and a time of day. '
                "Write it like 2021-03-15T08:30:05.2Z."
            )
        return start, utc, zone

    def _time_of_day(
        self, day: str, role: str, cells: Cells, zone: tzinfo | None = None
    ) -> tuple[float, bool, tzinfo]:
        if self.units[role].seconds and not self.found.digits and DIGITS.fullmatch(cells[role]):
            minutes, seconds = divmod(self._seconds(role, cells), 60)  # since midnight
            cells[role] = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        cells[role] = self._dated(day, role, cells)
        return self._moment(role, cells[role], cells, zone)

    def _end(self, cells: Cells, start: float | None, utc: bool, zone: tzinfo | None) -> float | None:
        if not (text := cells.get("end")):
            duration = self.seconds("duration", cells) if cells.get("duration") else 0
            return (start or 0) + duration if duration else None
        of_day = ":" in text or (
            self.found.clock and DIGITS.fullmatch(text) and len(text.partition(".")[0]) < 7
        )
        if start is not None and zone and (DAY_ZERO.match(text) or (of_day and not times.has_clock(text))):
            end = self._field("end", lambda *_: self._end_of_day(cells, start, zone), cells)
        else:
            end, end_utc, _ = self._field("end", self._time, cells)
            if end_utc != utc:
                raise TremoraError("start and end must both be UTC times, or both seconds into the file.")
        if start is not None and end < start:
            raise TremoraError(f'the end "{text}" is before the start "{cells["start"]}". Correct one.')
        return None if end == start else end

    def _end_of_day(self, cells: Cells, start: float, zone: tzinfo) -> float:
        """Return an end that is a time of day: on its own date, or else the first after the start."""
        own_zone = None if self.units["end"].zone else zone
        if cells.get("end_date"):
            return self._time_of_day(self._day("end_date", cells), "end", cells, own_zone)[0]
        first = datetime.fromtimestamp(start, own_zone or self.zones.around("end", cells)).date()
        # Where only the start has its AM or PM, the end may be in either half.
        twelve_hour = cells.get("half") or ("start" in self.units and self.units["start"].half)
        halves = ["a", "p"] if twelve_hour and not cells.get("end_half") else [cells.get("end_half", "")]
        ends = []
        for day in (first, first + timedelta(1)):
            for half in halves:
                ends.append(self._time_of_day(str(day), "end", cells | {"end_half": half}, own_zone)[0])
                if ends[-1] >= start:  # past midnight, more than half a day is rather a slip
                    return ends[-1] if day == first or ends[-1] - start < 43_200 else ends[0]
        return ends[0]


def _filled(text: str) -> bool:
    return text.lower() not in NO_VALUE


def _with_colons(text: str, digits: int) -> str:
    """Turn 83005.2 into 08:30:05.2, and 8.30 into 8:30."""
    if match := re.fullmatch(rf"(\d{{1,{digits}}})([.,]\d*)?", text):
        if digits == 4 and match[2] and len(match[1]) < 3:
            return f"{match[1]}:{match[2][1:].ljust(2, '0')}"
        whole = match[1].zfill(digits)
        return ":".join(whole[i : i + 2] for i in range(0, digits, 2)) + re.sub(r"^.0*$", "", match[2] or "")
    return text


def _date_alone(text: str) -> bool:
    return text[13:14] != ":" and not times.has_clock(text)
