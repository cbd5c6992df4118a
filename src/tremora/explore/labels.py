"""A catalogue's labels as its review decisions leave them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from tremora.errors import TremoraError, log
from tremora.explore.decisions import DecisionFile, ReviewDecision
from tremora.io.catalogs.catalog import CatalogSettings, Event, write_catalog

_LONGEST_NAME = 100


class Labels:
    """The file of decisions is the only truth: a decision counts once it has been read back from it.

    Events are named by their position in the catalogue.

    Attributes:
        current: each event's label now, or None.
        classes: the catalogue's classes and those offered, sorted; then those added, in the order added.
    """

    def __init__(
        self, events: Sequence[Event], path: Path, settings: CatalogSettings, offered: Sequence[str] = ()
    ) -> None:
        self.events, self.settings, self.file = events, settings, DecisionFile(path)
        self.current = [event.label for event in events]
        self.classes: list[str] = []
        for name in (*filter(None, dict.fromkeys(self.current)), *offered):
            self.offer(name)
        self.classes.sort(key=str.casefold)
        self._standing: dict[str, tuple[ReviewDecision, int]] = {}
        self._by_event: dict[int, list[ReviewDecision]] = {}
        self._by_place: dict[str, dict[str, int]] = defaultdict(dict)
        for position, event in enumerate(events):
            self._by_place[_place(event)][event.id] = position
        self.refresh()

    def refresh(self) -> None:
        """Take in the decisions that have reached the file, from this program or another."""
        strays = 0
        for decision in self.file.read_new():
            if decision.label:
                self.offer(decision.label)
            if decision.action == "undo" and decision.undoes in self._standing:
                undone, position = self._standing.pop(decision.undoes)
                self._by_event[position].remove(undone)
                self._settle(position)
            elif decision.action in ("label", "skip") and decision.id not in self._standing:
                here = self._by_place.get(decision.place, {})
                position = here.get(decision.event, next(iter(here.values())) if len(here) == 1 else -1)
                if position < 0:
                    strays += 1
                    continue
                self._standing[decision.id] = decision, position
                self._by_event.setdefault(position, []).append(decision)
                self._settle(position)
        if strays:
            log.warning(
                f"{strays} decisions in {self.file.path} are about events whose path and start are not in "
                "this catalogue. They stay in that file, but not in the export."
            )

    def assign(self, position: int, label: str, tab: str = "") -> None:
        """Label an event. An empty label, or one that means unlabelled, takes its label away."""
        event = self.events[position]
        self._record(ReviewDecision("label", event.id, _place(event), self.spelling(label) or "", tab=tab))

    def skip(self, position: int, tab: str = "") -> None:
        event = self.events[position]
        self._record(ReviewDecision("skip", event.id, _place(event), tab=tab))

    def add_class(self, name: str, tab: str = "") -> None:
        if (spelt := self.spelling(name)) is None:
            raise TremoraError(f'"{name}" means unlabelled, so it cannot be a class. Choose another name.')
        if spelt not in self.classes:
            self._record(ReviewDecision("class", label=spelt, tab=tab))

    def undo(self, tab: str) -> int | None:
        """Take back a tab's last decision, and return its event; None if it has none left."""
        for decision, position in self.recent(1, tab):
            self._record(ReviewDecision("undo", decision.event, undoes=decision.id, tab=tab))
            return position
        return None

    def recent(self, count: int, tab: str | None = None) -> list[tuple[ReviewDecision, int]]:
        """Return the latest decisions that stand, with their events, newest first."""
        found = (pair for pair in reversed(self._standing.values()) if tab in (None, pair[0].tab))
        return list(islice(found, count))

    def verdict(self, position: int) -> ReviewDecision | None:
        """Return the decision that gave an event its label, if a reviewer did."""
        return next((d for d in reversed(self._by_event.get(position, [])) if d.action == "label"), None)

    def revision(self, position: int) -> str:
        """Return a mark that changes whenever the event is labelled anew, or is another event."""
        verdict = self.verdict(position)
        return f"{_place(self.events[position])} {verdict.id if verdict else ''}"

    def reviewed(self) -> list[int]:
        return [position for position in self._by_event if self.verdict(position)]

    def skipped(self) -> list[int]:
        """Return the events that were only ever skipped, the longest ago first."""
        latest = {position: order for order, (_, position) in enumerate(self._standing.values())}
        return sorted((position for position in latest if not self.verdict(position)), key=latest.__getitem__)

    def spelling(self, name: str) -> str | None:
        """Return a class as the catalogue spells it, a new name tidied, or None for "unlabelled"."""
        key = self.settings.label_key
        if known := next((known for known in self.classes if key(known) == key(name)), None):
            return known
        name = " ".join(name.split())
        if len(name) > _LONGEST_NAME or not name.isprintable():
            raise TremoraError(
                f"A class's name must be printable, and at most {_LONGEST_NAME} characters long."
            )
        return None if not name or key(name) in map(key, self.settings.unlabelled) else name

    def export(self, path: Path) -> None:
        """Write the whole catalogue with its present labels, and for reviewed events the earlier one."""
        self.refresh()
        events = list(self.events)
        for position in self._by_event:
            if verdict := self.verdict(position):
                event = events[position]
                history = {"label_before_review": event.label or "", "reviewed_at": verdict.time}
                events[position] = replace(event, label=self.current[position], extra=event.extra | history)
        write_catalog(path, events)

    def _record(self, decision: ReviewDecision) -> None:
        self.file.append(decision)
        self.refresh()

    def _settle(self, position: int) -> None:
        verdict = self.verdict(position)
        self.current[position] = self.offer(verdict.label) if verdict else self.events[position].label

    def offer(self, name: str) -> str | None:
        """Put a class on the list for this run, and return its spelling there."""
        key = self.settings.label_key
        if not name or key(name) in map(key, self.settings.unlabelled):
            return None
        if key(name) not in map(key, self.classes):
            self.classes.append(name)
        return next(known for known in self.classes if key(known) == key(name))


def _place(event: Event) -> str:
    """Name an event by what it is, since an id may be only a row number."""
    # A recording found in a folder has its path from that folder as its id, wherever the command was run.
    path = event.id if event.path_text and event.origin == event.path_text else event.path_text
    return path if event.start is None else f"{path}@{event.start:.3f}"
