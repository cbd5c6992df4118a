"""AAA's catalogues: class, year, month, day, hour, minute, second, length, path, and perhaps f0, f1."""

import re
from pathlib import Path

from tremora.errors import TremoraError
from tremora.io.catalogs.events import CatalogSettings, Listing
from tremora.io.catalogs.formats.columns import find_columns
from tremora.io.catalogs.formats.headings import USUAL
from tremora.io.catalogs.formats.lines import first_line, numbered_lines
from tremora.io.catalogs.formats.table import RowReader, load
from tremora.io.tables import Table

_HEADER = ["class", "year", "month", "day", "hour", "minute", "second", "length", "path", "f0", "f1"]
_ROW = re.compile(r"[^\t,]+([\t,])(19|20)\d\d(\.0)?(\1\d\d?(\.0)?){4}(\1[\d.]+){2}(\1|$)")


def recognises(path: Path, head: str) -> bool:
    names = set(re.findall(r"\w+", head[:2048].lower()))
    return set(_HEADER[:8]) <= names or bool(_ROW.match(first_line(head)))


def read(path: Path, settings: CatalogSettings) -> Listing:
    lines, comments = numbered_lines(path, settings)
    if lines and (bare := _ROW.match(lines[0][1])):
        rows = [(number, line.split(bare[1])) for number, line in lines]
        for number, cells in rows:
            if not 8 <= len(cells) <= len(_HEADER):
                raise TremoraError(
                    f"{path}, row {number}: {len(cells)} cells. Expected {', '.join(_HEADER)}."
                )
        table = Table(
            path,
            _HEADER,
            [(n, [*cells, "", "", ""][: len(_HEADER)]) for n, cells in rows],
            bare[1],
            left_out=comments,
        )
    else:
        table = load(path, settings)
    own = {"low_hz": [*USUAL["low_hz"], "f0"], "high_hz": [*USUAL["high_hz"], "f1"]}
    return RowReader(table, find_columns(table, settings, own), settings).listing()
