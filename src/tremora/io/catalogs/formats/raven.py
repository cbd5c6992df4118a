"""Raven's selection tables."""

import re
from bisect import bisect_left, bisect_right
from collections import Counter
from dataclasses import replace
from pathlib import Path

from tremora.errors import TremoraError, log
from tremora.io.catalogs.events import CatalogSettings, Event, Listing, Part
from tremora.io.catalogs.formats.columns import find_columns
from tremora.io.catalogs.formats.headings import USUAL, Heading, split_name
from tremora.io.catalogs.formats.lines import annotated_sound, files_up_to, found_here, located, with_sound
from tremora.io.catalogs.formats.table import RowReader, load
from tremora.io.catalogs.formats.time_columns import TimeColumns
from tremora.io.catalogs.formats.timing import Timing
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.files import read_headers
from tremora.io.recordings.findings import Unreadable
from tremora.io.recordings.pieces import NS
from tremora.io.recordings.sound import played_seconds
from tremora.io.tables import LeftOut, Table

_OWN = {
    "id": ["selection"],
    "start": ["begintime"],
    "end": ["endtime"],
    "duration": ["deltatime"],
    "offset": ["fileoffset"],
    "path": ["beginpath", "beginfile", *USUAL["path"]],
    "label": ["label", "class", "annotation", "species", "commonname", *USUAL["label"], "tags"],
    **{role: [] for role in ("date", "end_date", "hour")},  # Begin Date dates a selection; it is not its time
}
_RAVENS_OWN = re.compile(r"view|channel|notes?|comments?|(begin|end) .*|.*\(.*\)", re.I)


def recognises(path: Path, head: str) -> bool:
    return bool(re.search(r"(?im)^(?=.*\b(selection|view)\b).*begin[ _.]time", head[:4096]))


def read(path: Path, settings: CatalogSettings) -> Listing:
    table = load(path, settings)
    columns = find_columns(table, settings, _OWN)
    if "start" not in columns:
        raise TremoraError(f"{path} has no column Begin Time (s). Export the table with it.")
    if not table.rows:
        return _checked_file(path, settings)
    table = _without_nocall(table)
    taken = {column.index for column in columns.values()}
    added = [(i, name) for i, name in enumerate(table.header) if name and i not in taken]
    added = [(i, name) for i, name in added if not _RAVENS_OWN.fullmatch(name)]
    if "label" not in columns and len(added) == 1 and settings.label_column is None:
        columns["label"] = Heading(*added[0])
    offset, last_file = columns.pop("offset", None), columns.pop("end_path", None)
    rows = RowReader(table, columns, settings, has_file=True)
    rows.taken |= {column.index for column in (offset, last_file) if column and "path" in columns}
    found, listed = rows.listing(), "path" in columns
    if listed and not offset and len(set(rows.table.cells(columns["path"].index))) > 1:
        raise TremoraError(
            f"{path} covers several sound files, and Begin Time (s) counts through all of them. "
            "In Raven, add the measurement File Offset (s) and save the table again."
        )
    keys = [(event.id, event.path_text, event.start) for event in found.events]
    events = with_sound(path, found.events)
    if listed:
        names = list(rows.table.cells(last_file.index)) if last_file else [""] * len(events)
        files = {name: found_here(name, rows.folder) for name in set(names) if name}
        lasts = list(map(files.get, names))
        offsets = _offsets(rows.table, offset, settings) if offset else [event.start for event in events]
        events = _in_their_files(events, offsets, lasts)
        found.sources += f' The place in the file is "{offset.name}".' if offset else ""
    selections: dict[tuple[str, str, float | None], Event] = {}
    for key, event, (number, _) in zip(keys, events, rows.table.rows, strict=True):
        if earlier := selections.get(key):  # only a spectrogram's band is meant
            kept, other = (earlier, event) if _in_spectrogram(earlier) else (event, earlier)
            event = replace(kept, label=kept.label or other.label)
            found.left_out.append(LeftOut(table.place, number, "a selection again, in another view"))
        selections[key] = event
    seen: Counter[str] = Counter()
    found.events = []
    for event in selections.values():  # tables joined end to end repeat their numbers
        seen[event.id] += 1
        found.events.append(
            replace(event, id=f"{event.id} ({seen[event.id]})") if seen[event.id] > 1 else event
        )
    return found


def _checked_file(path: Path, settings: CatalogSettings) -> Listing:
    """A table with no selection says that its sound was checked, so all of that is background."""
    sound, label = annotated_sound(path)[0], settings.background_label
    try:
        header = read_headers(sound, RecordingSettings(clock="none"))[0]
    except Unreadable as error:
        log.warning(f"{path} has no selection, and its sound gives no background ({sound.name}: {error}).")
        return Listing([], "")
    log.warning(
        f'{path} has no selection, so {sound.name} is taken as checked, and as "{label}". '
        "If it was not checked, remove the table."
    )
    end = played_seconds(sound, (header.end_ns - header.start_ns) / NS)
    return Listing([Event("1", (sound,), sound.name, 0.0, end, label=label, origin=str(path))], "")


def _without_nocall(table: Table) -> Table:
    """Leave out the row that BirdNET writes for a file in which it found nothing."""
    if "Species Code" not in table.header:
        return table
    at = table.header.index("Species Code")
    empty = [LeftOut(table.place, n, "BirdNET's nocall") for n, row in table.rows if row[at] == "nocall"]
    rows = [(n, row) for n, row in table.rows if row[at] != "nocall"]
    return replace(table, rows=rows, left_out=[*table.left_out, *empty])


def _offsets(table: Table, column: Heading, settings: CatalogSettings) -> list[float | None]:
    """Return each row's place in its own file."""
    timing = Timing(table, TimeColumns({"offset": column}), settings)
    offsets: list[float | None] = []
    for number, row in table.rows:
        with located(table.path, number):
            offsets.append(timing.seconds("offset", {"offset": row[column.index].strip()}))
    return offsets


def _in_their_files(
    events: list[Event], offsets: list[float | None], lasts: list[Path | None]
) -> list[Event]:
    """Count each selection's time from its own file's start, and find the files that it runs on into.

    Those are the files up to its End File. Without that column, they are the files that other selections show
    to begin within it.
    """
    begins = sorted(
        {
            (round(event.start - offset, 3), event.paths[0])
            for event, offset in zip(events, offsets, strict=True)
            if event.start is not None and offset is not None
        }
    )
    placed = []
    for event, offset, last in zip(events, offsets, lasts, strict=True):
        first, following = event.paths[0], files_up_to(event.paths[0], last) if last else ()
        if event.start is not None and offset is not None:
            if event.end is not None and not last:
                after = bisect_right(begins, event.start + 0.002, key=lambda begin: begin[0])
                before = bisect_left(begins, event.end - 0.002, key=lambda begin: begin[0])
                following = tuple(dict.fromkeys(file for _, file in begins[after:before] if file != first))
            if offset != event.start:
                end = None if event.end is None else round(offset + event.end - event.start, 9)
                event = replace(event, start=offset, end=end)
        if following:
            event = replace(event, parts=(Part(first, event.start, event.end, following=following),))
        placed.append(event)
    return placed


def _in_spectrogram(event: Event) -> bool:
    return any(
        split_name(k).bare == "view" and v.lower().startswith("spectrogram") for k, v in event.extra.items()
    )
