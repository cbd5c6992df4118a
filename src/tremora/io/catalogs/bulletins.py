"""A scan's events in other programs' formats. `tremora.io.catalogs.catalog` reads each of them back.

The tables have the columns of events.csv, with `start` and `end` in seconds: POSIX, or into the file.
"""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import escape, quoteattr

from tremora.io.atomic import atomic_path
from tremora.io.catalogs.formats.quakeml import CLASS_COMMENT, nearest_type
from tremora.io.catalogs.formats.swarm import as_field
from tremora.io.recordings.channels import Channel
from tremora.io.tables import guard
from tremora.io.times import EPOCH, format_time

if TYPE_CHECKING:
    import pandas as pd


def _write(path: Path, lines: Iterable[str], encoding: str = "utf-8") -> None:
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding=encoding, errors="replace", newline="") as file,
    ):
        file.writelines(line + "\n" for line in lines)


def _plain(text: str) -> str:
    """Keep a label on its line and in its cell."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)


def _summary(event: dict[str, Any]) -> str:
    confidence = "" if math.isnan(event["confidence"]) else f", confidence {event['confidence']:.3f}"
    return f"automatic{confidence}, duration {event['end'] - event['start']:.1f} s"


def _channel(event: dict[str, Any], channels: dict[str, Channel]) -> Channel:
    """Return a channel of the station that saw an event best."""
    station = event["stations"].partition(" ")[0]
    return channels.get(station) or Channel("", station or "NONE", "", "Z")


def write_quakeml(path: Path, events: pd.DataFrame, channels: dict[str, Channel]) -> None:
    """Write each event with its onset as a pick. There is no origin, since a scan locates nothing."""

    def lines() -> Iterator[str]:
        yield '<?xml version="1.0" encoding="utf-8"?>'
        yield '<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">'
        yield '<eventParameters publicID="smi:local/tremora/scan">'
        for event in events.to_dict("records"):
            name = "smi:local/tremora/" + re.sub(r"[^\w.-]", "_", event["id"], flags=re.A)
            label = _plain(event["predicted"])
            network, station, location, code = (quoteattr(_plain(c)[:8]) for c in _channel(event, channels))
            yield f'<event publicID="{name}">'
            yield f"  <type>{'not reported' if label == 'unknown' else nearest_type(label)}</type>"
            yield "  <typeCertainty>suspected</typeCertainty>"
            yield f"  <comment><text>{escape(CLASS_COMMENT + label)}</text></comment>"
            yield f"  <comment><text>Tremora {_summary(event)}</text></comment>"
            yield f'  <pick publicID="{name}/onset">'
            yield f"    <time><value>{format_time(event['start'])}</value></time>"
            yield (
                f"    <waveformID networkCode={network} stationCode={station} locationCode={location} "
                f"channelCode={code}/>"
            )
            yield "    <evaluationMode>automatic</evaluationMode>"
            yield "  </pick>"
            yield "</event>"
        yield "</eventParameters>"
        yield "</q:quakeml>"

    _write(path, lines())


def write_nordic(path: Path, events: pd.DataFrame, channels: dict[str, Channel]) -> None:
    """Write one file of local volcanic events, each with its class and its onset as an automatic phase."""

    def lines() -> Iterator[str]:
        for event in events.to_dict("records"):
            t = EPOCH + timedelta(seconds=round(event["start"], 2))
            hundredths = t.second + t.microsecond / 1e6
            channel, duration = _channel(event, channels), min(round(event["end"] - event["start"]), 9999)
            date = f" {t.year} {t.month:2}{t.day:2} {t.hour:02}{t.minute:02}"
            yield f"{date} {math.floor(hundredths * 10 + 1e-6) / 10:4.1f} LV".ljust(79) + "1"
            yield f"{date} {hundredths:6.3f}".ljust(79) + "H"
            yield f" VOLC MAIN {' '.join(_plain(event['predicted']).split())}"[:79].ljust(79) + "3"
            yield f" TREMORA {_summary(event)}".ljust(79) + "3"
            yield " STAT SP IPHASW D HRMM SECON CODA AMPLIT PERI AZIMU VELO AIN AR TRES W  DIS CAZ7"
            component = f"{channel.code[:1] if len(channel.code) > 1 else ' '}{channel.code[-1:]}"
            onset = f"{t.hour:2}{t.minute:2}{hundredths:6.2f}"
            yield f" {channel.station:5.5}{component:2} EP    A  {onset} {duration:4}".ljust(80)
            yield " " * 80

    _write(path, lines(), "latin-1")


def write_swarm(path: Path, events: pd.DataFrame, channels: dict[str, Channel]) -> None:
    """Write Swarm's tags, each on the station that saw the event best."""

    def lines() -> Iterator[str]:
        for event in events.to_dict("records"):
            network, station, location, code = _channel(event, channels)
            time = format_time(round(event["start"]))[:19].replace("T", " ")
            # Swarm draws a tag only on the very name that it gives the channel, which has no empty location.
            name = f"{station} {code} {network or '--'} {location}".rstrip()
            yield f"{time},{as_field(_plain(name))},{as_field(_plain(event['predicted']))}"

    _write(path, lines())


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
            yield "\t".join(_plain(str(cell)) for cell in [*cells, confidence])

    _write(path, lines())


def write_audacity(path: Path, events: pd.DataFrame) -> None:
    """Write the label track of one sound file."""

    def lines() -> Iterator[str]:
        for event in events.to_dict("records"):
            yield "\t".join([*_in_file(event), _plain(event["predicted"])])
            if event["low_hz"] < event["high_hz"]:
                yield f"\\\t{event['low_hz']:f}\t{event['high_hz']:f}"

    _write(path, lines())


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
