"""crowsetta's generic CSV of segments. `notated_path` is the sound, and `offset_s` the end."""

import re
from dataclasses import replace
from pathlib import Path

from tremora.io.catalogs.events import CatalogSettings, Listing
from tremora.io.catalogs.formats.columns import find_columns
from tremora.io.catalogs.formats.lines import annotated_sound, first_line, with_sound
from tremora.io.catalogs.formats.table import RowReader, load

_OWN = {"path": ["notatedpath"], "label": ["label"]}  # its "annotation" is a counter


def recognises(path: Path, head: str) -> bool:
    return {"notated_path", "label"} <= set(re.findall(r"\w+", first_line(head).lower()))


def read(path: Path, settings: CatalogSettings) -> Listing:
    table = load(path, settings, ["notatedpath"])
    found = RowReader(table, find_columns(table, settings, _OWN), settings, has_file=True).listing()
    for i, event in enumerate(found.events):  # it writes "None" if its source did not name the sound
        if event.path_text in ("", "None") and (source := event.extra.get("annot_path")):
            sound = annotated_sound(path.with_name(re.split(r"[\\/]", source)[-1] or path.name))[0]
            found.events[i] = replace(event, path_text=sound.name)
    return replace(found, events=with_sound(path, found.events))
