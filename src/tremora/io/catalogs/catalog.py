"""Catalogues in and out. The formats' own rules are in `tremora.io.catalogs.formats`."""

import gc
import importlib
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from types import ModuleType
from typing import Any

from tremora.errors import TremoraError, log, some, suggest
from tremora.io import limits
from tremora.io.catalogs.account import report
from tremora.io.catalogs.classes import apply_classes
from tremora.io.catalogs.events import CatalogSettings, Event, Listing, Part
from tremora.io.catalogs.formats import FORMATS, TABLES
from tremora.io.catalogs.formats.headings import ROLES, split_name
from tremora.io.paths import is_document, matches, recordings_at, stamp, walk
from tremora.io.tables import write_rows
from tremora.io.text import read_text
from tremora.io.times import format_time

__all__ = ["CatalogSettings", "Event", "read_catalog", "read_inputs", "write_catalog"]

Paths = Sequence[str | Path] | str | Path

_DEFAULT = CatalogSettings()
_OWN_COLUMNS = ("id", "path", "start", "end", "label", "group", "split", "low_hz", "high_hz")
_SAME_EVENT_WITHIN_S = 3600
_ABSOLUTE = re.compile(r"[/\\~]|[A-Za-z]:[/\\]")
_CATALOG_SUFFIX = re.compile(r"\.(txt|csv|xml|qml|quakeml|out|nor|nordic|S\d{6})", re.I)


def read_catalog(paths: Paths, settings: CatalogSettings = _DEFAULT) -> list[Event]:
    """Read catalogues of any format as one list of events with unique ids, in the order given.

    A folder is a SeisBench data set, a set of annotation files, or one subfolder per class.
    """
    with _collector_paused():
        return _read(paths, settings, recordings=False)


def read_inputs(paths: Paths, settings: CatalogSettings = _DEFAULT) -> list[Event]:
    """Like `read_catalog`, but recordings and folders of them are taken too: each file is one event."""
    with _collector_paused():
        return _read(paths, settings, recordings=True)


def names_catalog(spec: str | Path, settings: CatalogSettings = _DEFAULT) -> bool:
    """Say whether a path or a glob names a catalogue file, as opposed to recordings or a folder."""
    found = matches(spec)
    return any(path.is_file() and not _is_recording(path, settings, len(found) == 1) for path in found[:3])


def format_of(path: Path, settings: CatalogSettings = _DEFAULT) -> str:
    """Return the name of a catalogue file's format."""
    if settings.format == "auto":
        head = read_text(path, 2**14)
        return next(name for name in FORMATS if _format(name).recognises(path, head))
    if settings.format not in FORMATS:
        raise TremoraError(
            f'catalog.format "{settings.format}" is unknown. {suggest(settings.format, FORMATS)}'
        )
    return settings.format


def catalog_files(folder: Path) -> dict[Path, str]:
    """Return the files under a folder that are in a catalogue format other than a plain table."""
    texts = (file for file in walk(folder) if _CATALOG_SUFFIX.fullmatch(file.suffix) and file.is_file())
    return {file: name for file in texts if (name := format_of(file)) not in TABLES}


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Rows form no cycles, and Python's search for some would take a third of the time on a long table."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _format(name: str) -> ModuleType:
    return importlib.import_module(f"tremora.io.catalogs.formats.{name}")


def _read(specs: Paths, settings: CatalogSettings, recordings: bool) -> list[Event]:
    specs = [specs] if isinstance(specs, str | Path) else specs
    sources: dict[Path, list[Event]] = {}
    for spec in specs:
        found = matches(spec)
        if not found:
            raise TremoraError(f"{spec}: no such file or folder. Check the path.")
        listings: dict[Path, Listing] = {}
        for path in found:
            listings |= _read_path(path, settings, recordings, named=len(found) == 1)
        own = {path: _join_rows(listing.events, settings) for path, listing in listings.items()}
        report(str(spec), list(listings.values()), list(chain.from_iterable(own.values())))
        sources |= own
    events = apply_classes(_unique_ids(sources), settings, strict=not recordings)
    names = ", ".join(map(str, specs[:3]))
    limits.check(len(events), limits.CATALOG_ROWS, f"{names} holds {{}} events", "Split it.")
    if not events:
        raise TremoraError(f"{names or 'The input'} holds no events. Give a catalogue with at least one.")
    return events


def _read_path(path: Path, settings: CatalogSettings, recordings: bool, named: bool) -> dict[Path, Listing]:
    if path.is_dir():
        return _read_folder(path, settings, recordings)
    if path.suffix in (".hdf5", ".h5") and path.stem.startswith("waveforms"):
        path = path.with_name(path.stem.replace("waveforms", "metadata", 1) + ".csv")
    if _is_recording(path, settings, named):
        if not recordings:
            raise TremoraError(
                f"{path} is a recording, not a catalogue. Give a table with the columns path and label, "
                "or a folder with one subfolder per class."
            )
        return {path: Listing([_whole_file(path, str(path))], "")}
    return {path: _format(format_of(path, settings)).read(path, settings)}


def _is_recording(path: Path, settings: CatalogSettings, named: bool) -> bool:
    """A damaged or empty recording counts too, so that it keeps its row among the results."""
    head = read_text(path, 2**12)
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".xml"):
        return False
    if head.startswith("PK\x03\x04"):  # a workbook, or recordings in an archive
        return path.suffix.lower() == ".zip" or _has_recording_format(path)
    if head[:100].endswith("\0"):  # a tar archive starts with a file's name
        return True
    if format_of(path, replace(settings, format="auto")) != "table":
        return False
    if "\0" in head:
        return True
    if not is_document(path.name) and not (named and head.strip()):
        return True
    return _has_recording_format(path)


def _has_recording_format(path: Path) -> bool:
    from tremora.io.recordings.files import recording_format

    return recording_format(path) is not None


def _whole_file(path: Path, name: str, label: str | None = None) -> Event:
    return Event(name, (path.absolute(),), str(path), label=label, origin=str(path))


def _read_folder(folder: Path, settings: CatalogSettings, recordings: bool) -> dict[Path, Listing]:
    """Read the annotation files in a folder if it has any, and else its recordings."""
    if formats := catalog_files(folder):
        return _read_annotations(folder, formats, settings)
    files = recordings_at(folder)
    names = [file.relative_to(folder).parts for file in files]
    classes = {parts[0] for parts in names if len(parts) > 1}
    tables = sorted(folder.glob("*.csv"))
    if not recordings and len(classes) < 2 and tables:
        raise TremoraError(f"{folder} is a folder. Did you mean its table {tables[0]}?")
    if not recordings and not classes:
        raise TremoraError(
            f"{folder} has no subfolders with recordings. Give a catalogue, or one subfolder per class."
        )
    if not recordings and tables:
        log.warning(
            "%s: its subfolders are taken as classes. To use %s instead, name it.", folder, tables[0].name
        )
    # Among things to predict, folders may as well be days or stations.
    by_class = not recordings or (
        len(classes) > 1
        and all(len(parts) == 2 for parts in names)
        and all(any(map(str.isalpha, name)) for name in classes)
    )
    labels = {name: _folder_class(folder / name, settings) for name in sorted(classes)} if by_class else {}
    events = [
        _whole_file(file, "/".join(parts), labels.get(parts[0]) if len(parts) > 1 else None)
        for file, parts in zip(files, names, strict=True)
    ]
    sources = "Each file is one event; " + ("class from its subfolder." if by_class else "none has a class.")
    return {folder: Listing(events, sources)}


def _folder_class(folder: Path, settings: CatalogSettings) -> str:
    """Return a subfolder's class. For BirdNET, "-wren" holds what is not a wren."""
    if not re.match(r"-[^\W\d_]", folder.name) or folder.name in settings.rename:
        return folder.name
    log.warning(
        f'{folder} is taken as "not {folder.name[1:]}", and so as "{settings.background_label}". '
        "If it is a class of its own, name it in catalog.rename."
    )
    return settings.background_label


def _read_annotations(
    folder: Path, formats: dict[Path, str], settings: CatalogSettings
) -> dict[Path, Listing]:
    log.info("%s: reading its %s files.", folder, " and ".join(sorted(set(formats.values()))))
    suffixes = {file.suffix.lower() for file in formats} | {".csv", ".tsv", ".xlsx"}
    others = [file for file in walk(folder) if file.suffix.lower() in suffixes and file not in formats]
    if names := [str(file.relative_to(folder)) for file in others if stamp(file)[0] > 0]:
        log.warning(f"{folder}: not read, being in no such format: {some(names)}. To read one, name it.")
    listings: dict[Path, Listing] = {}
    for file, name in formats.items():
        own = _format(name).read(file, settings)
        whole = listings.setdefault(file.parent if name == "seisbench" else file, own)
        if whole is not own:  # a data set's chunks share their ids
            whole.events += own.events
            whole.left_out += own.left_out
    return listings


def _join_rows(rows: list[Event], settings: CatalogSettings) -> list[Event]:
    """Make one event of the rows that share an id."""
    by_id: dict[str, list[Event]] = defaultdict(list)
    for row in rows:
        by_id[row.id].append(row)
    return [same[0] if len(same) == 1 else _join(same, settings) for same in by_id.values()]


def _join(rows: list[Event], settings: CatalogSettings) -> Event:
    first = rows[0]

    def refuse(row: Event, problem: str) -> TremoraError:
        return TremoraError(
            f'{row.origin}: event "{first.id}" {problem}. Rows that share an id are one event: '
            "correct the row, or set catalog.id_column=none."
        )

    shared: dict[str, Any] = {}
    for name in ("label", "group", "split"):
        given = [(row, getattr(row, name)) for row in rows if getattr(row, name)]
        if name == "label" and settings.label_separator and given:
            given = [(first, settings.label_separator.join(value for _, value in given))]
        for row, value in given:
            if value != given[0][1] and settings.label_key(value) != settings.label_key(given[0][1]):
                raise refuse(row, f'has the {name} "{value}" here and "{given[0][1]}" in an earlier row')
        shared[name] = given[0][1] if given else None
    utc = any(row.utc for row in rows)
    timed = [(row.start, row) for row in rows if row.start is not None and row.utc == utc]
    start = min((time for time, _ in timed), default=None)
    for time, row in timed:
        if utc and start is not None and time - start > _SAME_EVENT_WITHIN_S:
            raise refuse(
                row, f"starts at {format_time(time)} here and at {format_time(start)} in another row"
            )
    end = max((row.end for _, row in timed if row.end is not None), default=None)
    parts = tuple(dict.fromkeys(part for row in rows for part in row.file_parts()))
    plain = all(part == Part(part.path, start, end, utc) for part in parts)
    bands = [row.band for row in rows if row.band]
    return replace(
        first,
        paths=tuple(dict.fromkeys(part.path for part in parts)),
        path_text=next((row.path_text for row in rows if row.path_text), ""),
        start=start,
        end=end,
        utc=utc,
        band=(min(low for low, _ in bands), max(high for _, high in bands)) if bands else None,
        parts=() if plain else parts,
        **shared,
    )


def _unique_ids(sources: dict[Path, list[Event]]) -> list[Event]:
    """Where ids clash between files, put each file's name before its own."""
    counts = Counter(event.id for events in sources.values() for event in events)
    names = Counter(path.name for path in sources)
    joined: list[Event] = []
    for path, events in sources.items():
        if any(counts[event.id] > 1 for event in events):
            prefix = path.name if names[path.name] == 1 else path.as_posix()
            events = [replace(event, id=f"{prefix}:{event.id}") for event in events]
        joined += events
    return joined


def write_catalog(path: str | Path, events: Sequence[Event], keep_absolute: bool = False) -> None:
    """Write events as our CSV: one row per file of each, with paths relative to the new catalogue.

    With `keep_absolute`, a path that the input gave as absolute stays so.
    """
    folder = Path(path).absolute().parent.resolve()
    rows = [
        _row(event, part, None if keep_absolute and _ABSOLUTE.match(event.path_text) else folder)
        for event in events
        for part in event.file_parts() or (None,)
    ]
    filled = {name for row in rows for name, value in row.items() if value is not None}
    header = [name for name in _OWN_COLUMNS if name in filled or name in ("id", "label")]
    header += dict.fromkeys(
        name for row in rows for name in row if name in filled and name not in _OWN_COLUMNS
    )
    if not filled & {"path", "start"}:
        header.append("start")
    write_rows(path, header, ([row.get(name) for name in header] for row in rows))


def _row(event: Event, part: Part | None, folder: Path | None) -> dict[str, object]:
    span = part or event
    start, end = (t if t is None or not span.utc else format_time(t) for t in (span.start, span.end))
    low, high = event.band or (None, None)
    row: dict[str, object] = {"id": event.id, "path": None, "start": start, "end": end, "label": event.label}
    row |= {
        "group": event.group,
        "split": event.split,
        "low_hz": low,
        "high_hz": None if high == math.inf else high,
    }
    if part:
        row["path"] = _spelt(part.path, folder)
        if part.following:
            row["end_path"] = _spelt(part.following[-1], folder)
    if part and event.utc and event.start is not None and not part.utc:
        if part.start is None:  # the file is the event, and a start would cut it
            row |= {"start": format_time(event.start), "whole_file": "true"}
        else:
            row |= {"start": format_time(event.start), "end": event.end and format_time(event.end)}
            row["offset_s"] = part.start
    if part and (member := part.member):
        row |= {"trace_name": member.name, "station_network_code": member.network}
        row |= {"station_code": member.station, "station_location_code": member.location}
        row |= {"trace_channel": member.sensor, "trace_sampling_rate_hz": member.rate}
        row |= {"trace_component_order": member.components or None}
        row["trace_start_time"] = None if member.start is None else format_time(member.start)
    for name, value in event.extra.items():
        if name not in row or name in _OWN_COLUMNS:
            row[f"original_{name}" if _would_count(name, row) else name] = value
    return row


def _spelt(path: Path, folder: Path | None) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix() if folder else str(path)
    except ValueError:  # on another drive
        return str(path)


def _would_count(name: str, row: dict[str, object]) -> bool:
    """Whether a carried column would clash with one of ours, or be read in place of one that is empty."""
    role = ROLES.get(split_name(name)[0], "")
    role = {"duration": "end", "offset": "" if name == "offset_s" else "start"}.get(role, role)
    return name in _OWN_COLUMNS or (role in _OWN_COLUMNS and role != "label" and row[role] is None)
