"""QuakeML. It is parsed directly, because ObsPy drops any event whose type is not on the standard's list."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tremora.errors import TremoraError
from tremora.io import limits
from tremora.io.atomic import atomic_path
from tremora.io.catalogs.events import CatalogSettings, Event, Listing, Verdict
from tremora.io.catalogs.formats.lines import line_left_out, listing, located
from tremora.io.paths import stamp
from tremora.io.times import parse_time

CLASS_COMMENT = "class: "
"""A comment that starts so holds the class, which `type` may have no word for."""
UNTIMED = "an event with no origin time and no pick"

SAFE = {"resolve_entities": False, "no_network": True, "load_dtd": False}
_NEAREST = {
    "rockslide": r"rock ?fall|rock ?slide|\brf\b",
    "landslide": r"landslide|surface event",
    "debris avalanche": r"lahar|debris",
    "snow avalanche": r"avalanche",
    "volcanic eruption": r"erupt|pyroclastic|\bpdc\b",
    "quarry blast": r"quarry",
    "explosion": r"explosion|blast|\bexp?\b",
    "ice quake": r"\bice|glaci",
    "not existing": r"^(noise|background)$",
    "anthropogenic event": r"anthrop",
    "earthquake": r"quake|tect|tele|regional|hybrid|long period|low freq|\b(eq|vt[ab]?|v?lp|lf|hf|hyb?|mp)\b",
}


def recognises(path: Path, head: str) -> bool:
    return head.lstrip().startswith("<") and bool(re.search(r"<(\w+:)?quakeml\b", head))


def resource_id(name: str) -> str:
    return "smi:local/tremora/" + re.sub(r"[^\w.-]", "_", name, flags=re.A)


def nearest_type(label: str) -> str:
    """Return the event type on QuakeML's closed list that is nearest to a class."""
    from obspy.core.event.header import EventType

    words = re.sub(r"[\W_]+", " ", label.lower()).strip()
    if words in EventType:
        return words
    return next((kind for kind, pattern in _NEAREST.items() if re.search(pattern, words)), "other event")


def read(path: Path, settings: CatalogSettings) -> Listing:
    from lxml import etree

    events, left_out = [], []
    with parsing(path), path.open("rb") as file:
        for count, (_, element) in enumerate(etree.iterparse(file, tag="{*}event", **SAFE), 1):
            with located(path, element.sourceline) as origin:
                if event := _event(element, count, origin):
                    events.append(event)
                else:
                    left_out.append(line_left_out(path, element.sourceline, UNTIMED, doubtful=True))
            element.clear()
    return listing(
        path, events, left_out, settings, "QuakeML's origins, else picks", "a class comment, else the type"
    )


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    from lxml import etree

    limits.check(stamp(path)[0], limits.CATALOG_BYTES, f"{path} has {{}} bytes", "Split it.")
    try:
        yield
    except (etree.XMLSyntaxError, OSError, UnicodeError) as error:
        raise TremoraError(f"{path} is not whole, well-formed XML ({error}). Export it again.") from error


def text_at(element: Any, *names: str) -> str:
    return "" if element is None else (element.findtext("/".join(f"{{*}}{n}" for n in names)) or "").strip()


def _preferred(element: Any, name: str) -> Any:
    wanted, all_of = text_at(element, f"preferred{name.title()}ID"), element.findall(f"{{*}}{name}")
    return next((child for child in [*(c for c in all_of if c.get("publicID") == wanted), *all_of]), None)


def _class_comments(element: Any) -> list[Any]:
    return [c for c in element.findall("{*}comment") if text_at(c, "text").startswith(CLASS_COMMENT)]


def class_of(element: Any) -> str | None:
    """Return an event's class: that of its last class comment, else its type."""
    if comments := _class_comments(element):
        return text_at(comments[-1], "text").removeprefix(CLASS_COMMENT) or None
    kind = text_at(element, "type")
    return None if kind in ("", "not reported", "null") else kind


def _event(element: Any, count: int, origin: str) -> Event | None:
    located_at = _preferred(element, "origin")
    stated = [text_at(located_at, "time", "value")]
    stated = stated if stated[0] else [text_at(pick, "time", "value") for pick in element.findall("{*}pick")]
    if not any(stated):
        return None
    return Event(
        element.get("publicID") or str(count),
        start=min(parse_time(time) for time in stated if time),
        utc=True,
        label=class_of(element),
        origin=origin,
        extra={
            "quakeml_type": text_at(element, "type"),
            "latitude": text_at(located_at, "latitude", "value"),
            "longitude": text_at(located_at, "longitude", "value"),
            "depth_m": text_at(located_at, "depth", "value"),
            "magnitude": text_at(_preferred(element, "magnitude"), "mag", "value"),
        },
    )


def annotate(path: Path, output: Path, verdicts: Mapping[str, Verdict]) -> None:
    """Copy a file with each event's type and class set. Its former class goes into a comment."""
    from lxml import etree

    with parsing(path), path.open("rb") as file:
        tree = etree.parse(file, etree.XMLParser(**SAFE))
    for count, element in enumerate(list(tree.iter("{*}event")), 1):
        event = _event(element, count, "")
        if event is None or (verdict := verdicts.get(event.id)) is None:
            continue
        if verdict.decided and verdict.label != event.label:
            _set(element, "type", nearest_type(verdict.label))
            _set(element, "typeCertainty", "suspected")
            for old in _class_comments(element):
                element.remove(old)
            _comment(element, f"{resource_id(event.id)}/class", CLASS_COMMENT + verdict.label)
        taken = {comment.get("id") for comment in element.findall("{*}comment")}
        names = (f"{resource_id(event.id)}/note/{number}" for number in range(1, len(taken) + 2))
        _comment(
            element, next(name for name in names if name not in taken), f"Tremora {verdict.note(event.label)}"
        )
    with atomic_path(output) as temporary, temporary.open("wb") as file:
        tree.write(file, encoding="utf-8", xml_declaration=True)


def _comment(event: Any, name: str, text: str) -> None:
    """Add a comment with an id, since SeisComP keeps only one for each id."""
    comment = _added(event, "comment")
    comment.set("id", name)
    _set(comment, "text", text)


def _added(parent: Any, name: str) -> Any:
    """Add a first child: the schema wants elements of other namespaces last."""
    child = parent.makeelement(parent.tag[: parent.tag.rfind("}") + 1] + name)
    child.tail = parent.text
    parent.insert(0, child)
    return child


def _set(parent: Any, name: str, text: str) -> None:
    child = parent.find(parent.tag[: parent.tag.rfind("}") + 1] + name)
    (_added(parent, name) if child is None else child).text = re.sub(r"[\x00-\x08\x0b-\x1f]", " ", text)
