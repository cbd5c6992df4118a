"""Events as Raven or Audacity tables, one for each sound file."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tremora.errors import TremoraError, log, suggest
from tremora.io.catalogs.bulletins import ANNOTATIONS, write_annotations
from tremora.io.catalogs.events import Event
from tremora.io.reader import EventReader
from tremora.io.recordings.files import read_headers
from tremora.io.recordings.findings import Unreadable
from tremora.io.recordings.pieces import NS
from tremora.io.recordings.sound import played_seconds

Named = Sequence[tuple[str, float]]
"""An event's classes, each with its confidence."""


def check_tables(format: str, output: str | Path | None) -> Path:
    """Refuse, before any work, an unknown format or a place where tables could be overwritten."""
    if format not in ANNOTATIONS:
        raise TremoraError(f'There is no format "{format}". {suggest(format, ANNOTATIONS)}')
    path = Path(output or "")
    if output is None or path.suffix.lower() in (".csv", ".txt"):
        raise TremoraError(f"{format} gets a table for each sound file. Give a new folder as the output.")
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise TremoraError(f"{path} exists already. Choose a new folder.")
    return path


def write_tables(
    folder: Path, format: str, events: Sequence[Event], named: Sequence[Named], reader: EventReader
) -> int:
    """Write a box for each class of each event, and return the number of events that had a place."""
    import pandas as pd

    rows: list[dict[str, Any]] = []
    lost = []
    for event, classes in zip(events, named, strict=True):
        if (place := _in_sound_file(event, reader)) is None:
            lost.append(event)
            continue
        path, start, end, nyquist = place
        low, high = event.band or ((0, nyquist) if format == "raven" else (math.nan, math.nan))
        box = {"path": str(path.absolute()), "offset_s": start, "start": start, "end": end}
        box |= {"low_hz": low, "high_hz": min(high, nyquist)}
        rows += [box | {"predicted": name, "confidence": confidence} for name, confidence in classes]
    if len(lost) == len(events):
        raise TremoraError(
            f"{format} is for sound, and no event lies in a sound file that can be read. "
            "Say where the files are with -w, or write CSV."
        )
    if lost:
        log.warning(f"{len(lost)} events lie in no sound file that can be read, such as {lost[0].origin}.")
    write_annotations(folder, format, pd.DataFrame(rows, columns=None if rows else ["path"]))
    return len(events) - len(lost)


def _in_sound_file(event: Event, reader: EventReader) -> tuple[Path, float, float, float] | None:
    """Return an event's file, its start and end there as a player shows them, and the Nyquist frequency."""
    files, times = reader.files(event), event.parts[0] if event.parts else event
    if not files and reader.source and event.utc and event.start is not None:
        located = (reader.source.locate(event.start, site) for site in reader.source.sites() if site.clock)
        files = [place[0] for place in located if place]
    try:
        header = read_headers(files[0], reader.settings)[0] if files else None
    except Unreadable:
        return None
    if header is None or not header.sound or (times.utc and not header.clock):
        return None
    start, end = times.start, times.start if times.end is None else times.end
    if start is None or end is None:
        start, end = 0.0, played_seconds(files[0], (header.end_ns - header.start_ns) / NS)
    elif times.utc:
        start, end = (played_seconds(files[0], max(t - header.start_ns / NS, 0)) for t in (start, end))
    return files[0], start, end, header.rate / 2
