"""BirdNET's own CSV. Its Raven, Audacity and Kaleidoscope tables are read as those."""

import re
from dataclasses import replace
from pathlib import Path

from tremora.io.catalogs.events import CatalogSettings, Listing
from tremora.io.catalogs.formats.columns import find_columns
from tremora.io.catalogs.formats.lines import first_line, with_sound
from tremora.io.catalogs.formats.table import RowReader, load


def recognises(path: Path, head: str) -> bool:
    return bool(re.match(r'(?i)"?Start \(s\)\W+End \(s\)\W+Scientific name\W+Common name', first_line(head)))


def read(path: Path, settings: CatalogSettings) -> Listing:
    table = load(path, settings)
    found = RowReader(table, find_columns(table, settings), settings, has_file=True).listing()
    return replace(found, events=with_sound(path, found.events))
