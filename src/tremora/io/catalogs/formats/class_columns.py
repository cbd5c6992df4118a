"""A column for each class: 1 or 0 as in OpenSoundscape, or POS, NEG or UNK as in DCASE's few-shot sets."""

import re
from dataclasses import replace
from pathlib import Path

from tremora.errors import TremoraError, some
from tremora.io.catalogs.events import LABEL_JOINER, CatalogSettings, Listing
from tremora.io.catalogs.formats.columns import find_columns
from tremora.io.catalogs.formats.headings import ROLES, USUAL, split_name
from tremora.io.catalogs.formats.table import RowReader, load
from tremora.io.text import split_lines

_OWN = {"path": [*USUAL["path"], "audiofilename"]}
_OPENSOUNDSCAPE = ["file", "start_time", "end_time"]
_MARKS: dict[str, bool | None] = {
    **dict.fromkeys(("1", "1.0", "true", "pos"), True),
    **dict.fromkeys(("0", "0.0", "false", "neg"), False),
    **dict.fromkeys(("unk", "nan", ""), None),
}


def recognises(path: Path, head: str) -> bool:
    """The table has a file column and no label column, and each column of no known name holds marks."""
    lines = [line for line in split_lines(head) if line.strip(" ,;\t")][:200]
    header, *rows = [[cell.strip(' "') for cell in re.split(r"[,;\t]", line)] for line in lines] or [[]]
    names = [split_name(name).bare for name in header[:2000]]
    roles = ["path" if name in _OWN["path"] else ROLES.get(name) for name in names]
    if "path" not in roles or "label" in roles:
        return False
    classes = [i for i, role in enumerate(roles) if header[i] and not role]
    marks = {row[i].lower() for row in rows if len(row) == len(header) for i in classes}
    # One column of ones and zeros could as well be a tick, such as "checked".
    plain = len(classes) > 1 or header[:3] == _OPENSOUNDSCAPE or bool(marks & {"pos", "neg"})
    return plain and marks <= _MARKS.keys() and any(_MARKS[mark] is not None for mark in marks)


def read(path: Path, settings: CatalogSettings) -> Listing:
    table = load(path, settings, _OWN["path"])
    rows = RowReader(table, find_columns(table, settings, _OWN), settings)
    if settings.label_column is not None:
        return rows.listing()
    classes = {
        name: i for i, name in rows.others if i not in rows.taken and split_name(name).bare not in ROLES
    }
    rows.taken |= set(classes.values())
    found = rows.listing()
    for i, event in enumerate(found.events):
        for name in classes:
            if event.extra[name].lower() not in _MARKS:
                raise TremoraError(
                    f'{event.origin}: {name} is "{event.extra[name]}". Write 1, 0, POS, NEG or UNK; or if '
                    "the columns are no classes, set catalog.format=table."
                )
        marks = {name: _MARKS[event.extra[name].lower()] for name in classes}
        present = sorted(name for name, mark in marks.items() if mark)
        absent = None if None in marks.values() else settings.background_label
        found.events[i] = replace(
            event,
            label=LABEL_JOINER.join(present) or absent,
            several_labels=len(present) > 1,
            extra={name: value for name, value in event.extra.items() if name not in classes},
        )
    source = f'classes from the columns {some(list(classes))}, and "{settings.background_label}" with none'
    return replace(found, sources=found.sources.replace("no column gives a class", source))
