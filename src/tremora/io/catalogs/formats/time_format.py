"""`catalog.time_format`: times in a spelling that the user states, and digits that need one."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from tremora.errors import TremoraError, log
from tremora.io import times
from tremora.io.catalogs.formats.columns import Columns
from tremora.io.catalogs.formats.headings import NO_VALUE
from tremora.io.tables import Table

_ISO = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d.*")  # as Tremora's own tables and a workbook's dates have it
_UNSEPARATED = re.compile(r"(?:%[YymdjHIMS]){2,}")
_DIGIT_LAYOUTS = {
    9: ("%y%j%H%M",),
    10: ("%y%m%d%H%M", "%Y%m%d%H", "%d%m%y%H%M", "%m%d%y%H%M"),
    11: ("%y%j%H%M%S",),
    12: ("%y%m%d%H%M%S", "%d%m%y%H%M%S", "%m%d%y%H%M%S", "%d%m%Y%H%M", "%m%d%Y%H%M"),
    15: ("%y%m%d%H%M%S%f",),
    18: ("%y%m%d%H%M%S%f",),
}
"""By their number of digits, the dates that can pass for POSIX times."""


def in_iso(table: Table, columns: Columns, time_format: str) -> Table:
    """Return the table with its dates and times rewritten from `time_format` to ISO 8601."""
    has_date, has_clock = times.format_parts(time_format)
    pairs = [
        (columns[day].index if day in columns else None, columns[clock].index if clock in columns else None)
        for day, clock in (("date", "start"), ("end_date", "end"))
    ]
    if pairs[0] == (None, None):
        log.warning(f"{table.place} has no start or date column, so catalog.time_format has no effect.")
        return table
    rows = []
    for number, row in table.rows:
        given = [cell.strip() if cell.strip().lower() not in NO_VALUE else "" for cell in row]
        new = list(row)
        try:
            for day, clock in pairs:
                if not has_date:
                    if clock is not None and given[clock]:
                        new[clock] = _iso(given[clock], time_format).partition("T")[2]
                elif not has_clock or clock is None:
                    if (at := clock if day is None else day) is not None and given[at]:
                        new[at] = _iso(given[at], time_format)[: None if has_clock else 10]
                elif given[clock]:
                    own_day = day if day is not None and given[day] else pairs[0][0]
                    if own_day is None or _ISO.fullmatch(given[clock]) or _read(given[clock], time_format):
                        new[clock] = _iso(given[clock], time_format)
                    else:  # an end with the start's date stays a time of day, since it may be past midnight
                        both = _iso(f"{given[own_day]} {given[clock]}", time_format)
                        new[own_day], new[clock] = both.split("T")
        except TremoraError as error:
            raise TremoraError(f"{table.place}, row {number}: {error}") from None
        rows.append((number, new))
    return replace(table, rows=rows)


def likely_format(texts: Sequence[str]) -> str | None:
    """Return a format in which a column of digits reads as plausible dates, if there is one."""
    digits = [re.sub(r"[.,]\d*$", "", text) for text in texts]
    width = max(map(len, digits), default=0)
    needed = len(digits) / 2 if width > 10 else len(digits)  # ten digits fit a date by chance more often
    for layout in _DIGIT_LAYOUTS.get(width, ()):
        moments = (_read(text.zfill(width), layout) for text in digits)
        if sum(bool(m and times.plausible(m.replace(tzinfo=UTC).timestamp())) for m in moments) >= needed:
            return layout + (f"{texts[0][len(digits[0])]}%f" if texts[0] != digits[0] else "")
    return None


def _iso(text: str, time_format: str) -> str:
    if moment := _read(text, time_format):
        return moment.isoformat()
    if _ISO.fullmatch(text):
        return text
    raise TremoraError(f'"{text}" does not fit catalog.time_format={time_format}. Correct one of them.')


def _read(text: str, time_format: str) -> datetime | None:
    with suppress(ValueError, OverflowError, OSError):
        if time_format in times.POSIX_UNITS:
            posix = times.parse_decimal(text) / times.POSIX_UNITS[time_format]
            return datetime.fromtimestamp(posix, UTC)
        moment = datetime.strptime(text, time_format)
        # strptime takes one digit for two, and so would read 1244 under %H%M%S as 12:04:04.
        if all(moment.strftime(codes) in text for codes in _UNSEPARATED.findall(time_format)):
            return moment
    return None
