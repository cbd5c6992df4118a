"""Raven's selection tables."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from tremora.errors import TremoraError
from tremora.io.catalogs.events import CatalogSettings, Event, Part
from tremora.io.catalogs.formats.columns import USUAL, Heading, count_known, find_columns, split_name
from tremora.io.catalogs.formats.lines import annotated_sound
from tremora.io.catalogs.formats.table import RowReader
from tremora.io.paths import resolve, stamp
from tremora.io.tables import load_table

_OWN = {
    "id": ["selection"],
    "start": ["begintime"],
    "end": ["endtime"],
    "duration": ["deltatime"],
    "offset": ["fileoffset"],
    "path": ["beginpath", "beginfile", *USUAL["path"]],
    "label": ["label", "class", "annotation", "species", "commonname", *USUAL["label"], "tags"],
}
_RAVENS_OWN = re.compile(r"view|channel|notes?|comments?|(begin|end) .*|.*\(.*\)", re.I)


def recognises(path: Path, head: str) -> bool:
    return bool(re.search(r"(?im)^(?=.*\b(selection|view)\b).*begin[ _.]time", head[:4096]))


def read(path: Path, settings: CatalogSettings) -> list[Event]:
    table = load_table(path, lambda cells: count_known(cells, settings))
    columns = find_columns(table, settings, _OWN)
    if "start" not in columns:
        raise TremoraError(f"{path} has no column Begin Time (s). Export the table with it.")
    taken = {column.index for column in columns.values()}
    added = [(i, name) for i, name in enumerate(table.header) if name and i not in taken]
    added = [(i, name) for i, name in added if not _RAVENS_OWN.fullmatch(name)]
    if "label" not in columns and len(added) == 1 and settings.label_column is None:
        columns["label"] = Heading(*added[0], "")
    offset = columns.pop("offset", None)
    rows, listed = RowReader(table, columns, settings), "path" in columns
    if listed and not offset and len({row[columns["path"].index] for _, row in rows.table.rows}) > 1:
        raise TremoraError(
            f"{path} covers several sound files, and Begin Time (s) counts through all of them. "
            "In Raven, add the measurement File Offset (s) and save the table again."
        )
    sound, found = annotated_sound(path)
    # The same rows once more, for each selection's place in its own file.
    offsets = RowReader(rows.table, {"start": offset}, settings) if offset else rows
    selections: dict[tuple[str, str, float | None], Event] = {}
    for event, placed in zip(rows, offsets, strict=True):
        key = event.id, event.path_text, event.start
        if listed and placed.start != event.start and placed.start is not None and event.start is not None:
            end = None if event.end is None else round(placed.start + event.end - event.start, 9)
            event = replace(event, start=placed.start, end=end)
        if event.path_text:
            event = replace(event, paths=(_here(event, rows.folder),))
        else:
            parts = () if found else (Part(sound, event.start, event.end, guessed=True),)
            event = replace(event, paths=(sound,), path_text=sound.name, parts=parts)
        if earlier := selections.get(key):  # in another view; only a spectrogram's band is meant
            kept, other = (earlier, event) if _in_spectrogram(earlier) else (event, earlier)
            event = replace(kept, label=kept.label or other.label)
        selections[key] = event
    seen: Counter[str] = Counter()
    events = []
    for event in selections.values():  # tables joined end to end repeat their numbers
        seen[event.id] += 1
        events.append(replace(event, id=f"{event.id} ({seen[event.id]})") if seen[event.id] > 1 else event)
    return events


def _here(event: Event, folder: Path) -> Path:
    """Begin Path is where the sound was on the annotator's computer; it may now lie beside the table."""
    beside = resolve(re.split(r"[\\/]", event.path_text)[-1], folder)
    return next((path for path in (event.paths[0], beside) if stamp(path)[0] >= 0), event.paths[0])


def _in_spectrogram(event: Event) -> bool:
    return any(
        split_name(k)[0] == "view" and v.lower().startswith("spectrogram") for k, v in event.extra.items()
    )
