"""Audacity's label files: start, end and text, then perhaps a line of frequencies after a backslash.

BirdNET adds a fourth column, the confidence.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

from tremora.errors import TremoraError
from tremora.io.catalogs.events import CatalogSettings, Event, Listing, Part
from tremora.io.catalogs.formats.lines import (
    annotated_sound,
    first_line,
    listing,
    located,
    numbered_lines,
)
from tremora.io.times import parse_decimal

_LONGEST_S = 1e8
_CONFIDENCE = r"[01](?:[.,]\d+)?"


def recognises(path: Path, head: str) -> bool:
    times = r"(-?\d{1,8}([.,]\d*)?(e-?\d+)?(\t|$)){2}"
    return bool(re.fullmatch(rf"{times}[^\t]*(\t{_CONFIDENCE})?\t*", first_line(head).lstrip()))


def read(path: Path, settings: CatalogSettings) -> Listing:
    sound, found = annotated_sound(path)
    events: list[Event] = []
    lines, left_out = numbered_lines(path, settings)
    for number, line in lines:
        with located(path, number) as origin:
            first, second, text = (cell.strip() for cell in [*line.split("\t", 2), "", ""][:3])
            if first == "\\" and events:
                low, high = max(parse_decimal(second), 0), parse_decimal(text)
                high = math.inf if high < 0 else high  # -1 is an open end
                if low < high and (low, high) != (0, math.inf):
                    events[-1] = replace(events[-1], band=(low, high))
                continue
            start, stop = parse_decimal(first), parse_decimal(second)
            if not (start <= stop < _LONGEST_S and stop >= 0):
                raise TremoraError(f"the label runs from {first} to {second} s. Correct its times.")
            start = max(start, 0.0)
            end = stop if stop > start else None  # a point label
            scored = re.fullmatch(rf"(.*?)\s*\t({_CONFIDENCE})", text)
            events.append(
                Event(
                    str(len(events) + 1),
                    (sound,),
                    sound.name,
                    start,
                    end,
                    label=(scored[1] if scored else text) or None,
                    origin=origin,
                    extra={"confidence": scored[2]} if scored else {},
                    parts=() if found else (Part(sound, start, end, guessed=True),),
                )
            )
    return listing(
        path, events, left_out, settings, "Audacity's labels (seconds into the file)", "their text"
    )
