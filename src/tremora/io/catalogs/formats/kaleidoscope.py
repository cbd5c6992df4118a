"""Kaleidoscope's id.csv and cluster.csv, whose layout BirdNET writes too.

A row is OFFSET and DURATION in the file INDIR/FOLDER/IN FILE. Its DATE and TIME only date it, and its Fmin
and Fmax are in kHz or Hz by the program's mode, so they are just carried along.
"""

import re
from dataclasses import replace
from pathlib import Path

from tremora.io.catalogs.events import CatalogSettings, Event, Listing
from tremora.io.catalogs.formats.columns import find_columns
from tremora.io.catalogs.formats.headings import USUAL, split_name
from tremora.io.catalogs.formats.lines import first_line
from tremora.io.catalogs.formats.table import RowReader, load
from tremora.io.paths import resolve, stamp

_OWN = {
    "path": ["infile"],
    "start": ["offset"],
    "duration": ["duration"],
    "label": ["label", "class", "autoid", "top1match", *USUAL["label"], "manualid"],
    **{role: [] for role in ("date", "hour", "low_hz", "high_hz")},
}


def recognises(path: Path, head: str) -> bool:
    return bool(re.search(r'(?i)(^|[,;\t])"?IN[ ._]FILE\*?"?[,;\t].*\bOFFSET\b', first_line(head)))


def read(path: Path, settings: CatalogSettings) -> Listing:
    table = load(path, settings, ["infile", "indir", "folder"])
    rows = RowReader(table, find_columns(table, settings, _OWN), settings)
    names = {split_name(name).bare: name for _, name in rows.others}
    manual = names.get("manualid", "") if settings.label_column is None else ""
    folders = names.get("indir", ""), names.get("folder", "")
    rows.taken |= {index for index, name in rows.others if name in (manual, *folders)}
    found = rows.listing()
    if manual:
        found.sources += f' Where "{manual}" is filled in, it is the class.'
    for i, event in enumerate(found.events):
        label = event.extra.get(manual) or event.label
        found.events[i] = replace(
            event, paths=_files(event, folders, rows.folder), label=None if label == "NoID" else label
        )
    return found


def _files(event: Event, columns: tuple[str, str], here: Path) -> tuple[Path, ...]:
    """Look where the file was when it was analysed, then in its FOLDER beside the table, then beside that."""
    if not event.paths:
        return ()
    steps = [*(event.extra.get(name, "") for name in columns), event.path_text]
    places = [resolve("/".join(filter(None, steps[first:])), here) for first in range(3)]
    return (next((place for place in places if stamp(place)[0] >= 0), places[1]),)
