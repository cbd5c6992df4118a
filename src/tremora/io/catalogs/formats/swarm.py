"""Swarm's tag files: `yyyy-MM-dd HH:mm:ss,STA CHA NET LOC,class`, with no header."""

import re
from pathlib import Path

from tremora.errors import TremoraError
from tremora.io.catalogs.events import CatalogSettings, Event
from tremora.io.catalogs.formats.lines import first_line, located, numbered_lines, with_label_field
from tremora.io.times import parse_time, parse_zone


def recognises(path: Path, head: str) -> bool:
    return bool(
        re.match(r"\d{4}-\d\d-\d\d[ T][\d:.]+Z? *, *\w+[ $]\w+([ $][\w-]*){0,2} *,", first_line(head))
    )


def read(path: Path, settings: CatalogSettings) -> list[Event]:
    zone = parse_zone(settings.timezone)
    events = []
    for count, (number, line) in enumerate(numbered_lines(path), 1):
        with located(path, number) as origin:
            cells = [cell.strip() for cell in line.split(",", 2)]
            if len(cells) < 3:
                raise TremoraError(
                    "a Swarm tag has a time, a channel and a class. Complete or remove the line."
                )
            station, code, network, location = [*cells[1].replace("$", " ").split(), "", "", "", ""][:4]
            events.append(
                Event(
                    str(count),
                    start=parse_time(cells[0], settings.day_first, zone),
                    utc=True,
                    label=cells[2].strip(",") or None,
                    origin=origin,
                    extra={"channel": f"{network}.{station}.{location.strip('-')}.{code}"},
                )
            )
    return with_label_field(path, events, settings)
