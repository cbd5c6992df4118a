"""Tables in and out: CSV, TSV and xlsx as people save them, and CSV that spreadsheets cannot run."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tremora.errors import TremoraError, log, suggest
from tremora.io import limits
from tremora.io.atomic import atomic_file
from tremora.io.text import read_bytes, read_catalog_text
from tremora.io.workbooks import Row, read_sheets

if TYPE_CHECKING:
    import pandas as pd

_PLAIN = (int, float)
_QUOTED = re.compile(r'[",;\t\r\n]|^[ #]')
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_SEPARATORS = (",", "\t", ";", "|", " ")
_HEADER_WITHIN = 200

Recognise = Callable[[Sequence[str]], int]


class LeftOut(NamedTuple):
    """A row or line that gives no event. It is `doubtful` if it may have been meant as one."""

    place: str
    number: int
    reason: str
    doubtful: bool = False
    counted_in: str = "row"


@dataclass(frozen=True)
class Table:
    """Cells as text. Each row is as wide as the header and has the number that a spreadsheet gives it.

    Every row of the file that is not blank is the header, in `rows` or in `left_out`.

    Attributes:
        separator: empty for a workbook.
        sheet: its name, if the workbook has several.
        titles: the text above the header.
    """

    path: Path
    header: list[str]
    rows: list[Row]
    separator: str = ""
    sheet: str = ""
    titles: str = ""
    left_out: list[LeftOut] = field(default_factory=list)

    @property
    def place(self) -> str:
        return _place(self.path, self.sheet)

    def cells(self, index: int) -> Iterator[str]:
        return (row[index].strip() for _, row in self.rows)


def _place(path: Path, sheet: str) -> str:
    return f'{path}, sheet "{sheet}"' if sheet else str(path)


def write_csv(path: str | Path, frame: pd.DataFrame) -> None:
    """Write a table without its index. Missing values are empty cells."""
    columns = []
    for i in range(frame.shape[1]):
        column = frame.iloc[:, i]
        values = column.to_numpy() if column.dtype == "float32" else column.tolist()
        columns.append([None if gone else v for v, gone in zip(values, column.isna().tolist(), strict=True)])
    write_rows(path, list(frame.columns), zip(*columns, strict=True))


def write_rows(path: str | Path, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV atomically. Text that a spreadsheet would run gets a leading ', which our reader removes."""
    with atomic_file(path) as file:
        file.writelines(_line(row).encode(errors="backslashreplace") for row in chain([header], rows))


def guard(text: str) -> str:
    """Put a ' before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _line(cells: Sequence[object]) -> str:
    return (",".join(map(_cell, cells)) or '""') + "\n"


def _cell(value: object) -> str:
    if value is None or isinstance(value, _PLAIN):
        return "" if value is None else str(value)
    text = guard(str(value))
    # A spreadsheet may split on ; or a tab instead, and would then find a formula in mid-cell.
    return '"' + text.replace('"', '""') + '"' if _QUOTED.search(text) else text


def read_table(path: str | Path) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx table with every cell as text, and an empty cell as ""."""
    import pandas as pd

    table = load_table(Path(path))
    return pd.DataFrame([cells for _, cells in table.rows], columns=table.header, dtype=str)


def load_table(
    path: Path, recognise: Recognise = lambda cells: 0, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """Read one table, and name any other sheets of its workbook."""
    first, *others = load_tables(path, recognise, encoding, sheet)
    for other in others:
        log.warning(f"{other.place} is not read. Only the first sheet is, or the one in catalog.sheet.")
    return first


def load_tables(
    path: Path, recognise: Recognise, encoding: str | None = None, sheet: str | None = None
) -> list[Table]:
    """Read a text file's table, or a workbook's `sheet`, or else its sheets that have known column names.

    The header is the row with most column names that `recognise` counts.
    """
    start = read_bytes(path, 8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise TremoraError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        return _workbook(path, recognise, sheet)
    text = read_catalog_text(path, encoding)
    if "\0" in text:
        raise TremoraError(f"{path} is not a table: it holds binary data. Give a CSV, TSV or xlsx file.")
    if stated := re.match(r'"?sep=(.)"?\r?\n', text):
        text = "\n" + text[stated.end() :]
    head = text[:200_000]
    separator = max(
        _SEPARATORS,
        key=lambda s: (
            bool(stated and s == stated[1]),
            _fit(list(islice(_rows(path, head, s, strict=False), _HEADER_WITHIN)), recognise, s),
        ),
    )
    return [_table(path, list(_rows(path, text, separator)), recognise, separator)]


def _workbook(path: Path, recognise: Recognise, name: str | None) -> list[Table]:
    sheets = read_sheets(path)
    if name is not None:
        chosen = [sheet for sheet in sheets if sheet.name.strip().casefold() == name.strip().casefold()]
        if not chosen:
            names = [sheet.name for sheet in sheets]
            raise TremoraError(f'{path} has no sheet "{name}" (catalog.sheet). {suggest(name, names)}')
    else:
        known = [s for s in sheets if any(recognise(cells) for _, cells in s.rows[:_HEADER_WITHIN])]
        chosen = [sheet for sheet in known if not sheet.hidden] or known[:1] or sheets[:1]
    tables = []
    for sheet in sheets:
        title = sheet.name if len(sheets) > 1 else ""
        if sheet not in chosen:
            reason = "catalog.sheet" if name else "it is hidden" if sheet.hidden else "no known column"
            (log.info if name else log.warning)(f"{_place(path, title)} is not read ({reason}).")
        else:
            tables.append(_table(path, sheet.rows, recognise, "", title))
    return tables or [_table(path, [], recognise, "")]


def _rows(path: Path, text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    # Strict parsing would also refuse the harmless `"a" ,b`, so a last line shows if a quote was left open.
    lines = list(io.StringIO(text + "\n\0", newline=""))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number, cells, done, width, quoted = 0, ["\0"], 0, 0, strict and '"' in text
    try:
        for number, cells in enumerate(reader, 1):
            if "".join(cells).strip() and not cells[-1].endswith("\0"):
                if quoted and (reader.line_num > done + 1 or len(cells) < width):
                    _check_quotes(f"{path}, row {number}", lines[done : reader.line_num], cells, separator)
                width = max(width, len(cells))
                yield number, cells
            done = reader.line_num
    except csv.Error:
        number, cells = number + 1, []
    if strict and cells != ["\0"]:
        raise TremoraError(
            f'{path}, row {number}: a quote (") is opened and never closed. Close or remove it.'
        )


def _check_quotes(place: str, lines: list[str], cells: list[str], separator: str) -> None:
    """Refuse a row whose quotes enclose separators or line ends by accident, as in "big one … 5" of ash."""
    s, raw = re.escape(separator), "".join(lines)
    inside = re.findall(rf'(?:^|{s}) *"((?:[^"]|"")*+)"(?= *({s}|[\r\n])|)', raw)
    stray = any(not closed and re.search(rf"[\r\n{s}]", text) for text, closed in inside)
    if len(lines) > 1 and not stray:
        first, *others = (line.split(separator) for line in lines if line.strip())
        wide = [other for other in others if len(other) >= len(cells) - (len(cells) > 2)]
        stray = any(
            _shape(a) == _shape(b) != "" for other in wide for a, b in zip(first, other, strict=False)
        )
        if not stray and wide and len(first) >= len(cells):
            log.warning(
                f'{place}: a quote (") makes {len(lines)} lines one row. If they are rows, remove it.'
            )
    if stray and not raw.startswith("#"):
        swallowed = f"{len(lines)} lines" if len(lines) > 1 else "the next cells"
        raise TremoraError(f'{place}: a quote (") takes {swallowed} into one cell. Close or remove it.')


def _shape(cell: str) -> str:
    """Return what file names, or times, have in common down a column; nothing for other text."""
    if match := re.fullmatch(r"\S.*(\.[A-Za-z]\w{1,5})", text := cell.strip().strip('"')):
        return match[1].lower()
    return re.sub(r"\d+", "0", text) if re.fullmatch(r"\d+([-/:. T]\d+)+Z?", text) else ""


def _width(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _find_header(rows: Sequence[Row], recognise: Recognise) -> int:
    head = [cells for _, cells in rows[:_HEADER_WITHIN]]
    known = [recognise(cells) if len(cells) <= limits.CATALOG_COLUMNS else 0 for cells in head]
    usual = Counter(map(len, head)).most_common(1)[0][0]
    if max(known):
        return max(range(len(head)), key=lambda i: (known[i], len(head[i]) >= usual, -i))
    filled = Counter(map(_width, head)).most_common(1)[0][0]
    return next((i for i, cells in enumerate(head) if len(cells) >= usual and 2 * _width(cells) > filled), 0)


def _fit(rows: Sequence[Row], recognise: Recognise, separator: str) -> tuple[float, ...]:
    """Rank a separator: by known names, then by rows that are as wide as their header."""
    if not rows:
        return (-1,)
    at = _find_header(rows, recognise)
    header = rows[at][1]
    known = recognise(header[: limits.CATALOG_COLUMNS])
    even = sum(len(cells) == len(header) for _, cells in rows[at:]) / len(rows[at:])
    if separator == " " and (even < 0.9 or known < 2):  # names and titles hold spaces too
        return (-1,)
    return known, separator != " ", (len(header) > 1) * even * (len(rows) - at)


def _table(path: Path, rows: list[Row], recognise: Recognise, separator: str, sheet: str = "") -> Table:
    place = _place(path, sheet)
    if not rows:
        raise TremoraError(f"{place} is empty. A table needs a header row.")
    at = _find_header(rows, recognise)
    names = rows[at][1]
    if not separator:  # no separator can be misplaced in a sheet, so further cells are columns without names
        names = names + [""] * (max(len(cells) for _, cells in rows[at:]) - len(names))
    limits.check(len(names), limits.CATALOG_COLUMNS, f"{place} has {{}} columns", "Remove some.")
    left_out = [
        LeftOut(place, number, "above the header", _width(cells) >= max(_width(names), 2))
        for number, cells in rows[:at]
    ]
    body, named = [], set(map(_key, names)) - {""}
    for number, cells in rows[at + 1 :]:
        if cells[0].startswith("```") or (cells[0].startswith("#") and len(cells) != len(names)):
            left_out.append(LeftOut(place, number, "a comment", _width(cells) > 1))
            continue
        if _key(cells[0] or cells[-1]) in named and len(named & set(map(_key, cells))) >= min(len(named), 2):
            if list(map(_key, cells)) != list(map(_key, names))[: len(cells)]:  # files joined end to end
                raise TremoraError(
                    f"{place}, row {number}: a second header, with other columns than the first. "
                    "Put each table in a file of its own."
                )
            left_out.append(LeftOut(place, number, "the header again"))
            continue
        if len(cells) != len(names):
            if _width(cells[len(names) :]):
                raise TremoraError(
                    f"{place}, row {number}: {len(cells)} cells under {len(names)} column names. "
                    f'Put quotes around any value that holds "{separator}", or name every column.'
                )
            cells = (cells + [""] * len(names))[: len(names)]
        body.append((number, [unguard(cell) if cell[:1] == "'" else cell for cell in cells]))
    titles = "\n".join(" ".join(cells) for _, cells in rows[:at])
    return Table(path, [unguard(name).strip() for name in names], body, separator, sheet, titles, left_out)


def _key(name: str) -> str:
    return name.strip(" \t\ufeff").casefold()
