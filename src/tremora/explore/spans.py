"""An event with another start, end or band."""

from dataclasses import replace
from pathlib import Path

from tremora.explore.decisions import Span
from tremora.io.catalogs.events import Event, Part
from tremora.io.links import COLUMN as RECORDINGS

_HOW_TO_READ = (RECORDINGS, "channel", "station")


def moved(event: Event, span: Span) -> Event:
    """Return the event as `span` puts it. Each of its files then gives the same stretch."""
    if span.band is not None:
        event = replace(event, band=span.band if span.band[1] else None)
    if (start := span.start) is None:
        return event

    digits = 6 if event.utc else 9  # a POSIX time holds no more than microseconds

    def into(part: Part, offset_s: float) -> Part:
        end = None if span.end is None else round(offset_s + span.end - start, digits)
        return replace(part, start=round(offset_s, digits), end=end, utc=False)

    def shifted(part: Part) -> Part:
        if part.utc:
            return replace(part, start=start, end=span.end)
        if span.offset_s is not None and (part.start is None or len(event.parts) == 1):
            return into(part, span.offset_s)
        return into(part, start + (0 if part.start is None else part.start - (event.start or 0)))

    if span.path and Path(span.path).name not in [path.name for path in event.paths]:
        part = into(Part(Path(span.path)), span.offset_s or 0)
        return replace(
            event, paths=(part.path,), path_text=span.path, start=start, end=span.end, parts=(part,)
        )
    return replace(event, start=start, end=span.end, parts=tuple(map(shifted, event.parts)))


def event_in_same_recording(event: Event, span: Span, name: str = "") -> Event:
    """Return another, unlabelled event in the same recording. It keeps the group and the split."""
    extra = {key: value for key, value in event.extra.items() if key.lower() in _HOW_TO_READ}
    plain = replace(event, id=name, label=None, several_labels=False, band=None, extra=extra)
    return moved(replace(plain, origin="added in review"), span)
