"""The CSV that WebObs' MC3 page exports as its events bulletin.

Two of its names mislead: `Timestamp` is when the line was saved, and `File` is the event's id in SeisComP.
"""

import re
from dataclasses import replace
from pathlib import Path

from tremora.io.catalogs.events import CatalogSettings, Listing
from tremora.io.catalogs.formats.columns import find_columns
from tremora.io.catalogs.formats.mc3 import ENCODING, UNLABELLED, no_event
from tremora.io.catalogs.formats.table import RowReader, load
from tremora.io.tables import LeftOut

_OWN: dict[str, list[str]] = {"start": ["datetime"], "path": []}


def recognises(path: Path, head: str) -> bool:
    return bool(re.search(r'(?im)^\W*YYYYmmdd HHMMSS(\.ss)?"?[;,\t]\W*Nb\b', head))


def read(path: Path, settings: CatalogSettings) -> Listing:
    table = load(path, replace(settings, encoding=settings.encoding or ENCODING))
    columns = find_columns(table, settings, _OWN)
    kind = next((i for i, name in enumerate(table.header) if name.lower() == "type"), None)
    rows, left_out = [], list(table.left_out)
    for number, cells in table.rows:
        name = cells[columns["id"].index].rpartition("#")[2] if "id" in columns else ""  # as in 2021-01#12
        if reason := no_event(name, "" if kind is None else cells[kind].strip()):
            left_out.append(LeftOut(table.place, number, reason))
        else:
            rows.append((number, cells))
    found = RowReader(replace(table, rows=rows, left_out=left_out), columns, settings).listing()
    found.events = [replace(e, label=None) if e.label in UNLABELLED else e for e in found.events]
    return found
