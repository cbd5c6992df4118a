"""A scan's events as other programs' tags and labels. `tremora.io.catalogs.catalog` reads each of them back.

The tables have the columns of events.csv, with `start` and `end` in seconds: POSIX, or into the file.
"""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tremora.io.atomic import atomic_path
from tremora.io.catalogs.formats.swarm import as_field
from tremora.io.recordings.channels import Channel
from tremora.io.tables import guard
from tremora.io.times import shown_time

if TYPE_CHECKING:
    import pandas as pd


def write_lines(path: Path, lines: Iterable[str], encoding: str = "utf-8") -> None:
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding=encoding, errors="replace", newline="") as file,
    ):
        file.writelines(line + "\n" for line in lines)


def plain(text: str) -> str:
    """Keep a label on its line and in its cell."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)


def channel_of(station: str, channels: dict[str, Channel]) -> Channel:
    return channels.get(station) or Channel("", station or "NONE", "", "Z")


def write_swarm(path: Path, events: pd.DataFrame, channels: dict[str, Channel]) -> None:
    """Write Swarm's tags, each on the station that saw the event best."""

    def lines() -> Iterator[str]:
        for event in events.to_dict("records"):
            network, station, location, code = channel_of(event["stations"].partition(" ")[0], channels)
            time = shown_time(event["start"])
            # Swarm draws a tag only on the very name that it gives the channel, which has no empty location.
            name = f"{station} {code} {network or '--'} {location}".rstrip()
            yield f"{time},{as_field(plain(name))},{as_field(plain(event['predicted']))}"

    write_lines(path, lines())


def write_raven(path: Path, events: pd.DataFrame) -> None:
    """Write the selection table of one sound file."""

    def lines() -> Iterator[str]:
        yield "\t".join(
            [
                *("Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", "Low Freq (Hz)"),
                *("High Freq (Hz)", "Begin Path", "File Offset (s)", "Annotation", "Confidence"),
            ]
        )
        for number, event in enumerate(events.to_dict("records"), 1):
            begin, end = _in_file(event)
            numbers = (
                "" if math.isnan(event[k]) else f"{event[k]:g}" for k in ("low_hz", "high_hz", "confidence")
            )
            low, high, confidence = numbers
            cells = [
                number,
                "Spectrogram 1",
                event.get("channel", 1),
                begin,
                end,
                low,
                high,
                event["path"],
                begin,
                guard(event["predicted"]),
            ]
            yield "\t".join(plain(str(cell)) for cell in [*cells, confidence])

    write_lines(path, lines())


def write_audacity(path: Path, events: pd.DataFrame) -> None:
    """Write the label track of one sound file."""

    def lines() -> Iterator[str]:
        for event in events.to_dict("records"):
            yield "\t".join([*_in_file(event), plain(event["predicted"])])
            if event["low_hz"] < event["high_hz"]:
                yield f"\\\t{event['low_hz']:f}\t{event['high_hz']:f}"

    write_lines(path, lines())


ANNOTATIONS = {"raven": (".Table.1.selections.txt", write_raven), "audacity": (".labels.txt", write_audacity)}


def write_annotations(folder: Path, name: str, events: pd.DataFrame) -> None:
    """Write a table for "raven" or "audacity" for each sound file that has events, and remove the others."""
    suffix, annotate = ANNOTATIONS[name]
    tables = {Path(str(path)): own for path, own in events.groupby("path") if path}
    root = Path(os.path.commonpath([path.parent for path in tables])) if tables else folder
    stems = Counter(path.with_suffix("") for path in tables)
    written = {
        folder
        / p.relative_to(root).parent
        / ((p.stem if stems[p.with_suffix("")] == 1 else p.name) + suffix): t
        for p, t in tables.items()
    }
    for path, table in written.items():
        annotate(path, table)
    folder.mkdir(parents=True, exist_ok=True)
    for stale in set(folder.rglob(f"*{suffix}")) - written.keys():
        stale.unlink()


def _in_file(event: dict[str, Any]) -> tuple[str, str]:
    return f"{event['offset_s']:.6f}", f"{event['offset_s'] + event['end'] - event['start']:.6f}"
