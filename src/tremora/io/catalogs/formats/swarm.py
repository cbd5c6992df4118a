"""Swarm's tag files: `yyyy-MM-dd HH:mm:ss,STA CHA NET LOC,class`, with no header."""

import re
from pathlib import Path

from tremora.errors import TremoraError
from tremora.io.catalogs.events import CatalogSettings, Event, Listing
from tremora.io.catalogs.formats.lines import first_line, listing, located, numbered_lines
from tremora.io.times import parse_time, parse_zone

# Swarm splits a line at every comma and knows no quotes, so a comma in a class is written as a wide one.
_WIDE_COMMA = "\uff0c"
# A spreadsheet may also split at ; and would take off quotes.
_FORMULA = r"""('*\s*(?:["=@]|[+-](?!\d+$)))"""


def as_field(text: str) -> str:
    """Return text that stays in its field in Swarm, and that a spreadsheet does not run."""
    return re.sub(f"(^|;){_FORMULA}", r"\1'\2", text).replace(",", _WIDE_COMMA)


def _from_field(text: str) -> str:
    if not re.search("[\u3000-\ud7ff]", text):  # in East Asian text, a wide comma is meant
        text = text.replace(_WIDE_COMMA, ",")
    return re.sub(f"(^|;)'{_FORMULA}", r"\1\2", text)


def recognises(path: Path, head: str) -> bool:
    return bool(
        re.match(r"\d{4}-\d\d-\d\d[ T][\d:.]+Z? *, *\w+[ $][\w-]+([ $][\w-]*){0,2} *,", first_line(head))
    )


def read(path: Path, settings: CatalogSettings) -> Listing:
    zone = parse_zone(settings.timezone)
    events = []
    lines, left_out = numbered_lines(path, settings)
    for count, (number, line) in enumerate(lines, 1):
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
                    start=parse_time(cells[0], settings.date_orders, zone),
                    utc=True,
                    label=_from_field(cells[2].strip(",")) or None,
                    origin=origin,
                    extra={"channel": f"{network}.{station}.{location.strip('-')}.{code}"},
                )
            )
    return listing(path, events, left_out, settings, f"Swarm's tags (in {zone})", "their third field")
