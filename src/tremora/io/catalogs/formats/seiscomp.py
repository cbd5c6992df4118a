"""SeisComP's own XML for events (SCML). Origins and picks stand beside the events that refer to them.

It is parsed directly: through ObsPy, SeisComP's own types such as "not locatable" all become "other event".
"""

import re
from pathlib import Path

from tremora.io.catalogs.events import CatalogSettings, Event, Listing
from tremora.io.catalogs.formats.lines import line_left_out, listing, located
from tremora.io.catalogs.formats.quakeml import SAFE, UNTIMED, class_of, parsing, text_at
from tremora.io.times import parse_time


def recognises(path: Path, head: str) -> bool:
    return head.lstrip().startswith("<") and bool(re.search(r"(?s)<(\w+:)?seiscomp\b.*EventParameters", head))


def read(path: Path, settings: CatalogSettings) -> Listing:
    from lxml import etree

    origins: dict[str, dict[str, str]] = {}
    magnitudes: dict[str, str] = {}
    elements = []
    with parsing(path), path.open("rb") as file:
        for _, element in etree.iterparse(
            file, tag=("{*}origin", "{*}event", "{*}pick", "{*}amplitude"), **SAFE
        ):
            kind = etree.QName(element).localname
            if etree.QName(element.getparent()).localname != "EventParameters":
                continue
            if kind == "event":
                elements.append(element)
                continue
            if kind == "origin":
                fields = {
                    "time": "time",
                    "latitude": "latitude",
                    "longitude": "longitude",
                    "depth_km": "depth",
                }
                own = {name: text_at(element, tag, "value") for name, tag in fields.items()}
                origins[element.get("publicID")] = own
                for magnitude in element.findall("{*}magnitude"):
                    magnitudes[magnitude.get("publicID")] = text_at(magnitude, "magnitude", "value")
            element.clear()
    events, left_out = [], []
    for count, element in enumerate(elements, 1):
        names = [text_at(element, "preferredOriginID")]
        names += [(reference.text or "").strip() for reference in element.findall("{*}originReference")]
        extra = dict(next((origins[name] for name in names if name in origins), {}))
        if not (time := extra.pop("time", "")):
            left_out.append(line_left_out(path, element.sourceline, UNTIMED, doubtful=True))
            continue
        extra["magnitude"] = magnitudes.get(text_at(element, "preferredMagnitudeID"), "")
        with located(path, element.sourceline) as origin:
            name = element.get("publicID") or str(count)
            events.append(
                Event(
                    name,
                    start=parse_time(time),
                    utc=True,
                    label=class_of(element),
                    origin=origin,
                    extra=extra,
                )
            )
    return listing(path, events, left_out, settings, "SeisComP's preferred origins", "the event type")
