"""warbleR's selection tables: sound.files, selec, start, end, and a band in kHz."""

import re
from dataclasses import replace
from pathlib import Path

from tremora.io.catalogs.events import CatalogSettings, Listing
from tremora.io.catalogs.formats.columns import find_columns
from tremora.io.catalogs.formats.headings import USUAL
from tremora.io.catalogs.formats.lines import first_line
from tremora.io.catalogs.formats.table import RowReader, load

_OWN = {
    "path": ["soundfiles"],
    "low_hz": ["bottomfreq", *USUAL["low_hz"]],
    "high_hz": ["topfreq", *USUAL["high_hz"]],
}


def recognises(path: Path, head: str) -> bool:
    return {"sound.files", "start", "end"} <= set(re.findall(r"[\w.]+", first_line(head).lower()))


def read(path: Path, settings: CatalogSettings) -> Listing:
    table = load(path, settings, ["soundfiles"])
    columns = find_columns(table, settings, _OWN)
    for role, column in columns.items():
        if column.name.lower() in ("bottom.freq", "top.freq"):
            columns[role] = replace(column, qualifier="kHz")
    return RowReader(table, columns, settings).listing()
