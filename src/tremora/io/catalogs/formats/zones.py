"""The zone of a table's times: the cell's own, else its column's, its row's, the title's or the setting's."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from tremora.errors import TremoraError
from tremora.io.catalogs.formats.columns import Columns
from tremora.io.catalogs.formats.headings import is_zone, parse_units
from tremora.io.catalogs.formats.time_columns import CLOCK_PARTS, DAY_PARTS
from tremora.io.tables import Table
from tremora.io.times import parse_decimal, parse_zone, zone_near

_IN_TITLE = re.compile(
    r"\b(?i:time[ _]?zone|times?)\b(?:[ :=,(\"]|(?i:are|is|given|all|in)\b)*"
    r"((?:(?i:local)|[A-Z]{2,5}\b|[+−-]\d\d:?\d\d|[A-Z]\w+/[\w/+-]+).{0,24})"
)


class Zones:
    """A name that could be several zones, such as CST or "local", stands for `setting`, which must be set.

    Attributes:
        used: in words, the zones that were given to times that name none.
    """

    def __init__(self, table: Table, columns: Columns, setting: str) -> None:
        self.place, self.columns = table.place, columns
        self.default, self.is_set = parse_zone(setting), setting != "UTC"
        self.known: dict[str, tzinfo] = {}
        self.vague: set[str] = set()
        self.used: set[str] = set()
        self.stated = {"start": self._in_header("start", "date", *CLOCK_PARTS, *DAY_PARTS)}
        self.stated["end"] = self._in_header("end", "end_date") or self.stated["start"]
        title = None if self.is_set else _IN_TITLE.search(table.titles)
        self.title = parse_units(title[1]).zone if title else ""

    def in_cell(self, name: str) -> tzinfo:
        """Return the zone that a time names itself."""
        return (
            self._named(name)
            if re.fullmatch(r"[A-Z]{2,5}|local", name) or is_zone(name)
            else parse_zone(name)
        )

    def around(self, role: str, cells: dict[str, str]) -> tzinfo:
        """Return the zone of a row's start or end that names none."""
        name = self.stated[role]
        if "zone" in cells and not is_zone(name):
            self.used.add(f'in the zones of "{self.columns["zone"].name}"')
            return self._of_row(cells["zone"])
        name = name or self.title
        if name not in self.known:
            self.known[name] = self._named(name) if name else self.default
            self.used.add(f"in {self.known[name]}")
        return self.known[name]

    def _in_header(self, *roles: str) -> str:
        """Return the zone that these columns' names state. A word that is not understood may be one."""
        columns = [self.columns[role] for role in roles if role in self.columns]
        stating = sorted((c for c in columns if c.units.zone), key=lambda c: not is_zone(c.units.zone))
        for other in stating[1:]:
            ours, theirs = (
                parse_zone(c.units.zone) if is_zone(c.units.zone) else None for c in (stating[0], other)
            )
            if ours != theirs and (theirs or stating[0].units.zone in ("UTC", "GMT")):
                raise TremoraError(
                    f'{self.place}: "{stating[0].name}" and "{other.name}" are in different time zones. Name '
                    "a date and a time of one zone with catalog.date_column and catalog.start_column."
                )
        if stating:
            return stating[0].units.zone
        return next(
            (c.qualifier for c in columns if c.units.unknown and re.search("[a-z]", c.units.unknown)), ""
        )

    def _named(self, name: str) -> tzinfo:
        if name in self.known:
            return self.known[name]
        if is_zone(name):
            return self.known.setdefault(name, zone_near(name, self.default))
        if not self.is_set:
            raise TremoraError(
                f'is in "{name}", which does not tell the time zone. Name it, as in '
                "catalog.timezone=America/Guatemala or catalog.timezone=+00:00."
            )
        self.vague.add(name.upper())
        if len(self.vague) > 1 and not isinstance(self.default, ZoneInfo):
            raise TremoraError(
                f"is in {' and in '.join(sorted(self.vague))}, which one offset cannot both be. "
                "Name the place, as in catalog.timezone=America/Chicago."
            )
        return self.known.setdefault(name, self.default)

    def _of_row(self, text: str) -> tzinfo:
        if not text:
            if not self.is_set:
                raise TremoraError("has no time zone in its row. Fill it in, or set catalog.timezone.")
            return self.default
        unit = self.columns["zone"].units.seconds
        if re.fullmatch(r"[+-]?\d+([.,]\d+)?", text) and (unit or not re.fullmatch(r"[+-]?\d{4}", text)):
            seconds = parse_decimal(text) * (unit or 3600)
            if abs(seconds) > 14 * 3600 or seconds % 900:
                raise TremoraError(
                    f'is in the zone "{text}", which is no offset in hours. Write it like +05:30.'
                )
            return timezone(timedelta(seconds=seconds))
        return self._named(text if is_zone(text) else parse_units(text).zone or text)
