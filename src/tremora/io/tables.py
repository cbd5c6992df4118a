"""Tables in and out: CSV, TSV and xlsx as people save them, and CSV that spreadsheets cannot run."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tremora.errors import TremoraError
from tremora.io import limits
from tremora.io.atomic import atomic_file
from tremora.io.times import format_time

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Table", "format_time", "load_table", "read_table", "read_text", "write_csv", "write_rows"]

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_SEPARATORS = (",", "\t", ";", "|", " ")
_HEADER_WITHIN = 200

Row = tuple[int, list[str]]
Recognise = Callable[[Sequence[str]], int]


@dataclass(frozen=True)
class Table:
    """Cells as text. Each row is as wide as the header and has the number that a spreadsheet gives it."""

    path: Path
    header: list[str]
    rows: list[Row]
    separator: str = ""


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
    text = "" if value is None else str(value)
    if isinstance(value, int | float):
        return text
    text = guard(text)
    # A spreadsheet may split on ; or a tab instead, and would then find a formula in mid-cell.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]|^[ #]', text) else text


def read_table(path: str | Path) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx table with every cell as text, and an empty cell as ""."""
    import pandas as pd

    table = load_table(Path(path))
    return pd.DataFrame([cells for _, cells in table.rows], columns=table.header, dtype=str)


def read_bytes(path: Path, size: int = -1) -> bytes:
    try:
        if size < 0:
            limits.check(path.stat().st_size, limits.CATALOG_BYTES, f"{path} has {{}} bytes", "Split it.")
        with path.open("rb") as file:
            return file.read(size)
    except FileNotFoundError:
        raise TremoraError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise TremoraError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def read_text(path: Path, size: int = -1, legacy: str = "cp1252") -> str:
    """Decode a file, or its first `size` bytes: UTF-8, UTF-16 or UTF-32, else the `legacy` code page."""
    data = read_bytes(path, size)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    for encoding, high in (("utf-16-le", data[1:200:2]), ("utf-16-be", data[:200:2])):
        if high.count(0) > 0.8 * len(high) > 0:
            return data.decode(encoding, "replace")
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    try:
        return codecs.getincrementaldecoder("utf-8")().decode(data, final=size < 0)
    except UnicodeDecodeError:
        try:
            return data.decode(legacy)
        except UnicodeDecodeError:
            return data.decode("latin-1")


def split_lines(text: str) -> list[str]:
    """Split at line ends only; `str.splitlines` also splits at characters that a label may hold."""
    return re.split(r"\r*\n|\r", text)


def load_table(path: Path, recognise: Recognise = lambda cells: 0) -> Table:
    """Find the separator and the header, which is the row with most column names that `recognise` counts."""
    start = read_bytes(path, 8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise TremoraError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        return _table(path, _sheet(path, recognise), recognise, "")
    text = read_text(path)
    if "\0" in text:
        raise TremoraError(f"{path} is not a table: it holds binary data. Give a CSV, TSV or xlsx file.")
    limits.check(text.count("\n") - 1, limits.CATALOG_ROWS, f"{path} has {{}} rows", "Split it.")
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
    return _table(path, list(_rows(path, text, separator)), recognise, separator)


def _rows(path: Path, text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    # Strict parsing would also refuse the harmless `"a" ,b`, so a last line shows if a quote was left open.
    lines = io.StringIO(text + "\n\0", newline="")
    number, cells = 0, ["\0"]
    try:
        for number, cells in enumerate(csv.reader(lines, delimiter=separator, skipinitialspace=True), 1):
            if "".join(cells).strip() and not cells[-1].endswith("\0"):
                yield number, cells
    except csv.Error:
        number, cells = number + 1, []
    if strict and cells != ["\0"]:
        raise TremoraError(
            f'{path}, row {number}: a quote (") is opened and never closed. Close or remove it.'
        )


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


def _table(path: Path, rows: list[Row], recognise: Recognise, separator: str) -> Table:
    if not rows:
        raise TremoraError(f"{path} is empty. A table needs a header row.")
    at = _find_header(rows, recognise)
    names = rows[at][1]
    limits.check(len(names), limits.CATALOG_COLUMNS, f"{path} has {{}} columns", "Remove some.")
    body = []
    for number, cells in rows[at + 1 :]:
        if cells == names or cells[0].startswith("```"):  # files joined end to end, or pasted from a page
            continue
        if len(cells) != len(names):
            if cells[0].startswith("#"):
                continue
            if _width(cells[len(names) :]):
                raise TremoraError(
                    f"{path}, row {number}: {len(cells)} cells under {len(names)} column names. "
                    f'Put quotes around any value that holds "{separator or ","}", or name every column.'
                )
            cells = (cells + [""] * len(names))[: len(names)]
        body.append((number, [unguard(cell) if cell[:1] == "'" else cell for cell in cells]))
    return Table(path, [unguard(name).strip() for name in names], body, separator)


def _sheet(path: Path, recognise: Recognise) -> list[Row]:
    """Return the first sheet that has known column names, or else the first with any cells."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(item.file_size for item in archive.infolist())
        limits.check(size, limits.UNPACKED_BYTES, f"{path} unpacks to {{}} bytes", "Save it as CSV.")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            first: list[Row] = []
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some writers state a wrong size
                texts = ([_excel_text(v) for v in row] for row in sheet.iter_rows(values_only=True))
                rows = [(n, cells) for n, cells in enumerate(islice(texts, 2**20), 1) if _width(cells)]
                if any(recognise(cells) for _, cells in rows[:_HEADER_WITHIN]):
                    return rows
                first = first or rows
            return first
    except TremoraError:
        raise
    except Exception as error:  # openpyxl raises many kinds
        raise TremoraError(
            f"{path} is not a readable workbook ({error}). Save it as .xlsx or CSV."
        ) from error


def _excel_text(value: Any) -> str:
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)
