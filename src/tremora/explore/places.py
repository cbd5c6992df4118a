"""Finding the event that a decision is about, in a catalogue that may have been edited since."""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Sequence

from tremora.explore.decisions import Address
from tremora.io.catalogs.events import Event

_OPEN_ENDED_S = {True: 20.0, False: 1.0}  # the length taken for an event with no end, by whether it is in UTC


def address(event: Event) -> Address:
    """Name an event by what it is, since an id may be only a row number."""
    path = _path(event)
    return event.id, path if event.start is None else f"{path}@{event.start:.3f}", event.end


def event_at(wanted: Address) -> Event:
    """Return a bare event that has this address."""
    name, place, end = wanted
    path, start = _split(place)
    return Event(name, path_text=path, start=start, end=end)


def _path(event: Event) -> str:
    # A recording found in a folder has its path from that folder as its id, wherever the command was run.
    return event.id if event.path_text and event.origin == event.path_text else event.path_text


def _split(place: str) -> tuple[str, float | None]:
    path, at, start = place.rpartition("@")
    try:
        return (path, float(start)) if at and math.isfinite(float(start)) else (place, None)
    except ValueError:
        return place, None


class EventFinder:
    """The positions of a catalogue's events, by address.

    Attributes:
        followed: the events that were found although their start has changed.
    """

    def __init__(self, events: Sequence[Event]) -> None:
        self._events = events
        self._exact: dict[str, dict[str, int]] = defaultdict(dict)
        self._by_id = {event.id: position for position, event in enumerate(events)}
        self._in_file: dict[str, list[tuple[float, int]]] = defaultdict(list)
        for position, event in enumerate(events):
            self.enter(event, position)
            self._in_file[_path(event)].append((event.start or 0, position))
        for starts in self._in_file.values():
            starts.sort()
        self._decided_places: set[str] = set()
        self.followed: set[int] = set()

    def enter(self, event: Event, position: int) -> None:
        self._exact[address(event)[1]][event.id] = position

    def mark_decided(self, addresses: Iterable[Address]) -> None:
        """Note the places that decisions name. An event at one is never taken for a moved one."""
        self._decided_places.update(place for _, place, _ in addresses)

    def find(self, wanted: Address) -> int | None:
        """Return the event at this place, or the one that was there until its start was edited."""
        name, place, _ = wanted
        if here := self._exact.get(place):
            return here.get(name, next(iter(here.values())) if len(here) == 1 else None)
        if (position := self._find_moved(wanted)) is not None:
            self.followed.add(position)
        return position

    def nearest_in_recording(self, place: str) -> int | None:
        """Return the event at a place, or else the nearest in the same recording."""
        path, start = _split(place)
        near = [*self._exact.get(place, {}).values(), *self._nearest(path, start or 0)]
        return next((position for position in near if position < len(self._events)), None)

    def _nearest(self, path: str, start: float) -> list[int]:
        starts = self._in_file.get(path, [])
        at = bisect(starts, (start, -1))
        return [p for _, p in sorted(starts[max(at - 2, 0) : at + 2], key=lambda s: abs(s[0] - start))]

    def _find_moved(self, wanted: Address) -> int | None:
        """An id that is no number settles it. Otherwise the old and new stretches must mostly overlap."""
        name, place, end = wanted
        path, start = _split(place)
        if (named := self._by_id.get(name)) is not None and _path(self._events[named]) == path:
            whole_file = None in (start, self._events[named].start) and len(self._in_file[path]) == 1
            if whole_file or not name.rpartition(":")[2].removeprefix("row ").isdigit():
                return named
        for position in self._nearest(path, start) if start is not None else ():
            event = self._events[position]
            if start is None or event.start is None or address(event)[1] in self._decided_places:
                continue
            length = _OPEN_ENDED_S[event.utc] if event.end is None else event.end - event.start
            before = length if end is None else end - start
            shared = min(start + before, event.start + length) - max(start, event.start)
            if shared > (min if position == named else max)(length, before) / 2:
                return position
        return None
