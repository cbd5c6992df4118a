"""Our own catalogue, and any CSV, TSV or xlsx table with the usual column names."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from tremora.errors import TremoraError, log, some
from tremora.io.catalogs.events import CatalogSettings, Event, Listing, Part
from tremora.io.catalogs.formats.columns import Columns, count_known, find_columns
from tremora.io.catalogs.formats.headings import NO_VALUE, parse_units
from tremora.io.catalogs.formats.lines import files_up_to
from tremora.io.catalogs.formats.time_columns import EXPORT_AGAIN, choose_time_columns
from tremora.io.catalogs.formats.time_format import in_iso
from tremora.io.catalogs.formats.timing import Cells, Timing
from tremora.io.paths import resolve
from tremora.io.tables import LeftOut, Table, load_table, load_tables
from tremora.io.text import read_text

SPLITS = {"training": "train", "val": "dev", "valid": "dev", "validation": "dev", "testing": "test"}
# These steer the reading of another column, and are also carried along as they are.
_CARRIED = ("offset", "zone", "half", "end_half")
_MEASURED = ("start", "date", "end", "duration", "low_hz", "high_hz", "offset", "hour", "second")
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d\d|\d[.,]\d+e\+\d\d")
_DATED = re.compile(r"(19|20)\d\d[01]\d(0[1-9]|[1-3]\d)(\d{4}|\d{6}(\d{3}){0,2})")  # its zeros are meant
_ZERO_FILLED = re.compile(r"[1-9]\d{5}0{6,}|[1-9]\d{14}0+")


def recognises(path: Path, head: str) -> bool:
    return True


def read(path: Path, settings: CatalogSettings) -> Listing:
    """Read a table, or every sheet of a workbook that lists further events in the same columns."""
    if re.match(r"\s*<(\?xml|!|\w+( [^<>]*)?>\s*<\w+( [^<>]*)?>[^,;\t]*<)", read_text(path, 2**10)):
        raise TremoraError(
            f"{path} is XML or HTML, but neither QuakeML nor SeisComP's events. "
            "Export the events as QuakeML or CSV."
        )
    tables = load_tables(path, lambda cells: count_known(cells, settings), settings.encoding, settings.sheet)
    if len(tables) == 1:
        return RowReader(tables[0], find_columns(tables[0], settings), settings).listing()
    readers, refused = [], []
    for table in tables:
        try:
            readers.append(RowReader(table, find_columns(table, settings), settings))
        except TremoraError as error:
            refused.append(error)
    if not readers:
        raise refused[0]
    for reason in refused:
        log.warning(f"A sheet is not read. {reason}")
    return _sheets(readers)


def _sheets(readers: list["RowReader"]) -> Listing:
    events: list[Event] = []
    left_out, sources, names = [], [], []
    for reader in readers:
        reason = "its columns differ from the first's" if reader.roles() != readers[0].roles() else ""
        own = Listing([], "") if reason else reader.listing(len(events))
        earlier = {(event.paths, event.start) for event in events}
        if 2 * sum((event.paths, event.start) in earlier for event in own.events) > len(own.events):
            reason = "it repeats the events of another"
        if reason:
            log.warning(f"{reader.table.place} is not read: {reason}. To read it, name it in catalog.sheet.")
            continue
        if {event.id for event in events} & {event.id for event in own.events}:  # each sheet counts anew
            own.events = [replace(event, id=f"{reader.table.sheet}:{event.id}") for event in own.events]
        events += own.events
        left_out += own.left_out
        sources.append(own.sources)
        names.append(f'"{reader.table.sheet}"')
    return Listing(events, f"Sheets {', '.join(names)}. {' '.join(dict.fromkeys(sources))}", left_out)


def load(path: Path, settings: CatalogSettings, more: Sequence[str] = ()) -> Table:
    """Read the one table of a program's export. `more` are its own column names."""
    return load_table(
        path, lambda cells: count_known(cells, settings, more), settings.encoding, settings.sheet
    )


class RowReader:
    """Turns a table's rows into events, given the role of each column.

    With `has_file`, times count into a file even where no column names one. A format adds to `taken`
    the indices of any columns that it reads itself.
    """

    def __init__(
        self, table: Table, columns: Columns, settings: CatalogSettings, has_file: bool = False
    ) -> None:
        table, columns = _without_units_and_totals(table, columns)
        if settings.time_format and not has_file:
            table = in_iso(table, columns, settings.time_format)
        self.table = table
        self.timing = Timing(table, choose_time_columns(table, columns, settings, has_file), settings)
        self.columns = self.timing.columns
        self.folder = table.path.absolute().parent.resolve()
        self.missing = {text.casefold() for text in settings.missing}
        self.taken = {column.index for column in self.columns.values()}
        used = {column.index for role, column in self.columns.items() if role not in _CARRIED}
        names: Counter[str] = Counter()
        self.others: list[tuple[int, str]] = []
        for index, name in reversed(list(enumerate(table.header))):
            if name and index not in used:
                names[name] += 1
                self.others.insert(0, (index, name if names[name] == 1 else f"{name} ({names[name]})"))
        self.nameless = [
            index + 1
            for index, name in enumerate(table.header)
            if not name and index not in self.taken and any(table.cells(index))
        ]
        self._check_ids()

    def __iter__(self) -> Iterator[Event]:
        return self._events(0)

    def listing(self, before: int = 0) -> Listing:
        """Read all rows. Those without an id are numbered on from `before`."""
        return Listing(list(self._events(before)), self.sources(), list(self.table.left_out))

    def roles(self) -> tuple[bool, ...]:
        """Return whether the table gives a file, a time and a class."""
        return tuple(bool(self.columns.keys() & roles) for roles in ({"path"}, {"start", "hour"}, {"label"}))

    def sources(self) -> str:
        """Say, once the rows are read, what became of each column."""
        label = self.columns.get("label")
        said = [self.timing.describe(), f'class from "{label.name}"' if label else "no column gives a class"]
        for role, word in (("path", "file"), ("id", "id"), ("group", "group"), ("split", "split")):
            said += [f'{word} from "{self.columns[role].name}"'] if role in self.columns else []
        if band := [f'"{self.columns[role].name}"' for role in ("low_hz", "high_hz") if role in self.columns]:
            said.append(f"band from {', '.join(band)}")
        if others := [name for index, name in self.others if index not in self.taken]:
            said.append(f"only carried along: {some(others, 5)}")
        if self.nameless:
            said.append(f"not read, having no name: column {', '.join(map(str, self.nameless[:10]))}")
        return "; ".join(said) + "."

    def _events(self, before: int) -> Iterator[Event]:
        place, indices = self.table.place, [(role, column.index) for role, column in self.columns.items()]
        for count, (number, row) in enumerate(self.table.rows, before + 1):
            origin = f"{place}, row {number}"
            try:
                yield self._event({role: row[index].strip() for role, index in indices}, row, count, origin)
            except TremoraError as error:
                raise TremoraError(f"{origin}: {error}") from None

    def _check_ids(self) -> None:
        """Refuse long ids that a spreadsheet rounded until they coincide, which would merge their events."""
        if not (column := self.columns.get("id")):
            return
        ids = [text for text in self.table.cells(column.index) if text]
        damaged = [text for text in ids if "+" in text and _ROUNDED.fullmatch(text)]
        if not damaged and len(ids) > 1 and all(map(_ZERO_FILLED.fullmatch, ids)):
            damaged = [text for text in ids if not re.fullmatch(_DATED, text)]
        for text, count in Counter(damaged).most_common(1):
            problem = f'{self.table.place}: {column.name} "{text}" has been rounded'
            if count > 1:
                raise TremoraError(
                    f"{problem}, so that {count} rows share it. {EXPORT_AGAIN} "
                    "If each row is an event, set catalog.id_column=none."
                )
            if "+" in text:
                log.warning(f"{problem}. {EXPORT_AGAIN}")

    def _given(self, cells: Cells, role: str) -> str:
        text = cells.get(role, "")
        return text if text and text.casefold() not in self.missing else ""

    def _event(self, cells: Cells, row: list[str], count: int, origin: str) -> Event:
        path = cells["path"] = "" if cells.get("path", "").lower() in NO_VALUE else cells["path"]
        start, end, utc = self.timing.span(cells)
        paths: tuple[Path, ...] = (resolve(path, self.folder),) if path else ()
        parts: tuple[Part, ...] = ()
        if paths and utc and start is not None and cells.get("offset"):  # a scan's own events in sound
            offset = self.timing.seconds("offset", cells)
            parts = (Part(paths[0], offset, None if end is None else round(offset + end - start, 6)),)
        last = path and self._given(cells, "end_path")
        if last and (following := files_up_to(paths[0], resolve(last, self.folder))):
            parts = (replace(parts[0] if parts else Part(paths[0], start, end, utc), following=following),)
        if paths and cells.get("whole_file", "").lower() in ("true", "yes", "1"):
            parts = (Part(paths[0]),)
        name, split = self._given(cells, "id"), self._given(cells, "split").lower()
        return Event(
            id=name if name not in ("", "NA", "None") else f"row {count}" if "id" in cells else str(count),
            paths=paths,
            path_text=path,
            start=start,
            end=end,
            utc=utc,
            label=cells.get("label") or None,
            group=self._given(cells, "group") or None,
            split=SPLITS.get(split, split) or None,
            band=self._band(cells) if cells.get("low_hz") or cells.get("high_hz") else None,
            origin=origin,
            extra={name: row[i].strip() for i, name in self.others},
            parts=parts,
        )

    def _band(self, cells: Cells) -> tuple[float, float] | None:
        low, high = (
            self.timing.hertz(role, cells) if cells.get(role) else open_end
            for role, open_end in (("low_hz", 0.0), ("high_hz", math.inf))
        )
        if low > high:
            raise TremoraError(f"the band runs from {low:g} down to {high:g} Hz. Swap the two.")
        return (low, high) if low < high else None


def _without_units_and_totals(table: Table, columns: Columns) -> tuple[Table, Columns]:
    """Take off a row of units under the header, and a row of totals at the end."""
    rows, left_out = table.rows, list(table.left_out)
    if rows and _holds_units(rows[0][1], columns):
        stated = {role: rows[0][1][column.index].strip(" ()[]") for role, column in columns.items()}
        columns = {
            role: replace(c, qualifier=f"{c.qualifier} {stated[role]}".strip()) for role, c in columns.items()
        }
        left_out.append(LeftOut(table.place, rows[0][0], "units"))
        rows = rows[1:]
    if rows and re.fullmatch(r"(grand )?totals?:?", rows[-1][1][0].strip().lower()):
        left_out.append(LeftOut(table.place, rows[-1][0], "a total", doubtful=True))
        rows = rows[:-1]
    return replace(table, rows=rows, left_out=left_out), columns


def _holds_units(row: list[str], columns: Columns) -> bool:
    """Whether a row names no file, and has only units, zones or layouts where times and numbers belong."""
    if not "".join(row).strip("-:= "):  # a rule under the header
        return True
    if "path" in columns and re.sub(r"^[(\[].*[)\]]$", "", row[columns["path"].index].strip(" -")):
        return False
    measured = [row[c.index].strip() for role, c in columns.items() if role in _MEASURED]
    measured = [text for text in measured if text.lower() not in NO_VALUE]
    return bool(measured) and all(
        re.fullmatch(r"[(\[]\D.*[)\]]", text) or not (text[0].isdigit() or parse_units(text).unknown)
        for text in measured
    )
