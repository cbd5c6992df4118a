"""A catalogue as its review decisions leave it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from tremora.errors import TremoraError, log
from tremora.explore.classes import OF_CLASSES, Classes
from tremora.explore.decisions import Action, DecisionFile, Draw, ReviewDecision, Span
from tremora.explore.places import EventFinder, address
from tremora.explore.spans import event_in_same_recording, moved
from tremora.io.catalogs.events import LABEL_JOINER, CatalogSettings, Event


@dataclass(frozen=True)
class EventState:
    """What the decisions about one event come to.

    Attributes:
        event: with its present times and band.
        verdict: the decision that labelled or rejected it.
        last: the latest one that changed it in any way.
    """

    event: Event
    verdict: ReviewDecision | None = None
    note: str = ""
    last: ReviewDecision | None = None

    @property
    def rejected(self) -> bool:
        return self.verdict is not None and self.verdict.action == "reject"


class Standing(NamedTuple):
    """A decision that has not been undone, with its number in the file and its events."""

    number: int
    decision: ReviewDecision
    positions: list[int]


class Labels:
    """The file of decisions is the only truth: a decision counts once it has been read back from it.

    Events are named by their position in the catalogue. Added ones follow, and keep theirs when undone.

    Args:
        first: classes that lead the list. Those of the catalogue and `offered` follow, sorted.

    Attributes:
        events: as the catalogue has them, or as they were added.
        names: each event's classes now. A rejected event's is `background`.
        added: for each added event, the catalogue's event in whose recording it lies.
        withdrawn: the added events that were undone.
        changes: the positions of the events that have changed, in turn, for those who keep copies.
    """

    def __init__(
        self,
        events: Sequence[Event],
        path: Path,
        settings: CatalogSettings,
        first: Sequence[str] = (),
        offered: Iterable[str] = (),
    ) -> None:
        self.events, self.settings, self.file = list(events), settings, DecisionFile(path)
        self.names = [event.labels for event in events]
        own = dict.fromkeys([*(name for names in dict.fromkeys(self.names) for name in names), *offered])
        spelt = {settings.label_key(name): name for name in reversed(own)}
        first = [spelt.get(settings.label_key(name), name) for name in first]
        self.class_list = Classes(settings, [*first, *sorted(spelt.values(), key=str.casefold)])
        self.added: dict[int, int] = {}
        self.withdrawn: set[int] = set()
        self.changes: list[int] = []
        self._places = EventFinder(events)
        self._numbers: dict[str, int] = {}
        self._standing: dict[str, Standing] = {}
        self._by_event: dict[int, list[Standing]] = {}
        self._edited: dict[int, EventState] = {}
        self._last_judged: dict[int, tuple[int, str]] = {}  # the number and tab of a verdict, or its undoing
        self.background = self._background()
        self.refresh()
        if followed := len(self._places.followed):
            log.warning(
                f"{followed} reviewed events have another start in the catalogue now. They keep their "
                f"decisions, such as {self.events[min(self._places.followed)].id}."
            )

    @property
    def classes(self) -> list[str]:
        return self.class_list.names

    @property
    def n_decisions(self) -> int:
        """How many the file holds, undone ones included. It marks a moment, for any server of this file."""
        return len(self._numbers)

    def label(self, position: int) -> str | None:
        """Return an event's classes as a catalogue's cell holds them."""
        return LABEL_JOINER.join(self.names[position]) or None

    def edited(self, position: int) -> EventState:
        return self._edited.get(position) or EventState(self.events[position])

    def revision(self, position: int) -> str:
        """Return a mark that changes whenever the event does, or is another event."""
        last = self.edited(position).last
        return f"{address(self.events[position])[1]} {last.id if last else ''}"

    def reviewed(self) -> list[int]:
        return [position for position, edited in self._edited.items() if edited.verdict]

    def skipped(self, in_audit: bool = False) -> list[int]:
        """Return the events that were skipped and have no verdict, the longest ago first.

        An audit goes by its own skips alone: those of other queues would bias its sample.
        """
        skips = (s for s in self._standing.values() if s.decision.action == "skip")
        latest = {s.positions[0]: s.number for s in skips if s.decision.audit or not in_audit}
        return sorted((p for p in latest if in_audit or not self.edited(p).verdict), key=latest.__getitem__)

    def standing(self) -> Iterator[Standing]:
        """Yield the decisions that count, newest first."""
        for standing in reversed(self._standing.values()):
            if not (self.withdrawn and standing.positions and self.withdrawn.issuperset(standing.positions)):
                yield standing

    def addition(self, position: int) -> Standing | None:
        """Return the decision that added an event. Undoing it deletes the event."""
        return next((s for s in self._by_event.get(position, ()) if s.decision.action == "add"), None)

    def drawn(self, position: int, actions: Sequence[Action] = ("label", "reject", "skip")) -> Draw | None:
        """Return the audit's latest draw of an event that led to one of these actions."""
        decisions = (standing.decision for standing in reversed(self._by_event.get(position, ())))
        return next((d.audit for d in decisions if d.audit and d.action in actions), None)

    def audited(self, position: int) -> Draw | None:
        """Return the draw for which an event was judged. A later verdict corrects that one."""
        return self.drawn(position, ("label", "reject")) if self.edited(position).verdict else None

    def judged_elsewhere(self, position: int, tab: str, since: int) -> bool:
        """Whether another tab has changed an event's verdict since the file held that many decisions."""
        number, author = self._last_judged.get(position, (-1, tab))
        return number >= since and author != tab

    def renamed(self, names: Iterable[str]) -> tuple[str, ...]:
        """Return what classes of the catalogue or the model are called now."""
        return self.class_list.renamed(names)

    def offer(self, name: str) -> None:
        """Put a class of the model on the list for this run."""
        self.class_list.offer(name)

    def assign(
        self,
        positions: int | Sequence[int],
        names: str | Sequence[str],
        tab: str = "",
        audit: Draw | None = None,
    ) -> None:
        """Label events. No name, or one that means unlabelled, takes their label away."""
        given = [names] if isinstance(names, str) else names
        spelt = sorted(
            {s for name in given if (s := self.class_list.find(name) or self.class_list.tidy(name))}
        )
        if len(spelt) > 1 and (bad := [name for name in spelt if LABEL_JOINER in name]):
            raise TremoraError(f'"{bad[0]}" holds "{LABEL_JOINER}", which joins several labels. Rename it.')
        which = {"labels": tuple(spelt)} if len(spelt) > 1 else {"label": "".join(spelt)}
        self._decide("label", positions, tab, audit=audit, **which)

    def reject(self, positions: int | Sequence[int], tab: str = "", audit: Draw | None = None) -> None:
        """Say that there is no event at these places."""
        self._decide("reject", positions, tab, audit=audit)

    def skip(self, position: int, tab: str = "", audit: Draw | None = None) -> None:
        self._decide("skip", position, tab, audit=audit)

    def move(self, position: int, span: Span, tab: str = "") -> None:
        self._decide("move", position, tab, span=span)

    def note(self, position: int, text: str, tab: str = "") -> None:
        self._decide("note", position, tab, note=" ".join(text.replace("\0", " ").split()))

    def add(self, near: int, span: Span, tab: str = "") -> int:
        """Add an event in the recording of another, and return its position."""
        taken = {event.id for event in self.events}
        name = next(name for n in count(1) if (name := f"added-{n}") not in taken)
        _, place, until = address(self.events[self.added.get(near, near)])
        decision = ReviewDecision("add", name, place, until, span=span, tab=tab)
        self._record(decision)
        return self._standing[decision.id].positions[0]

    def add_class(self, name: str, tab: str = "") -> None:
        if not self.class_list.find(name):
            self._record(ReviewDecision("class", label=self._class_name(name), tab=tab))

    def rename(self, name: str, to: str, tab: str = "") -> None:
        """Rename a class, merge it into the class `to`, or with no `to` remove it and its labels."""
        if not (old := self.class_list.find(name)):
            raise TremoraError(f'There is no class "{name}". Reload the page.')
        other = self.class_list.find(to)
        new = other if other and other != old else to and self._class_name(to)
        if LABEL_JOINER in new and any(old in names and len(names) > 1 for names in self.names):
            raise TremoraError(f'"{LABEL_JOINER}" joins several labels. Choose a name without it.')
        if new != old:
            self._record(ReviewDecision("rename", label=old, to=new, tab=tab))

    def order(self, names: Sequence[str], tab: str = "") -> None:
        self._record(ReviewDecision("order", labels=tuple(names), tab=tab))

    def undo(self, tab: str, decision_id: str = "") -> Standing | None:
        """Take back a decision, by default the tab's last, and return it; None if there is none."""
        if decision_id:
            undone = self._standing.get(decision_id)
        else:
            undone = next((standing for standing in self.standing() if standing.decision.tab == tab), None)
        if undone:
            self._record(ReviewDecision("undo", undone.decision.event, undoes=undone.decision.id, tab=tab))
        return undone

    def refresh(self) -> None:
        """Take in the decisions that have reached the file, from this program or another."""
        decisions = self.file.read_new()
        self._places.mark_decided(wanted for decision in decisions for wanted in decision.addresses)
        strays, touched, actions = 0, set[int](), set[str]()
        for decision in decisions:
            if decision.id in self._numbers:
                continue
            number = self._numbers[decision.id] = len(self._numbers)
            if decision.action == "undo":
                standing = self._withdraw(decision.undoes)
            else:
                standing, lost = self._enter(number, decision)
                strays += lost
            if standing:
                touched.update(standing.positions)
                actions.add(standing.decision.action)
                if standing.decision.action in ("label", "reject"):
                    self._last_judged |= dict.fromkeys(standing.positions, (number, decision.tab))
        if actions:
            self._settle(touched, "rename" in actions)
        if strays:
            log.warning(
                f"{strays} decisions in {self.file.path} are about events whose path and start are not in "
                "this catalogue. They stay in that file, but not in the export."
            )

    def _class_name(self, name: str) -> str:
        if (tidy := self.class_list.tidy(name)) is None:
            raise TremoraError(f'"{name}" means unlabelled, so it cannot be a class. Choose another name.')
        return tidy

    def _decide(self, action: Action, positions: int | Sequence[int], tab: str, **what: Any) -> None:
        one, *others = (
            address(self.events[p]) for p in (positions if isinstance(positions, Sequence) else [positions])
        )
        self._record(ReviewDecision(action, *one, others=tuple(others), tab=tab, **what))

    def _record(self, decision: ReviewDecision) -> None:
        self.file.append(decision)
        self.refresh()

    def _enter(self, number: int, decision: ReviewDecision) -> tuple[Standing | None, int]:
        """Return the decision as it stands, and how many of its events are not in the catalogue."""
        found: list[int | None] = []
        self.class_list.take(number, decision)
        if decision.action == "add":
            found = [self._append(decision)]
        elif decision.action not in OF_CLASSES:
            found = list(map(self._places.find, decision.addresses))
        positions = list(dict.fromkeys(position for position in found if position is not None))
        if found and not positions:
            return None, len(found)
        standing = self._standing[decision.id] = Standing(number, decision, positions)
        for position in positions:
            self._by_event.setdefault(position, []).append(standing)
        return standing, found.count(None)

    def _append(self, decision: ReviewDecision) -> int | None:
        near, position = self._places.nearest_in_recording(decision.place), len(self.events)
        if near is None or decision.span is None:
            return None
        self.events.append(event_in_same_recording(self.events[near], decision.span, decision.event))
        self.names.append(())
        self.added[position] = near
        self._places.enter(self.events[position], position)
        return position

    def _withdraw(self, decision_id: str) -> Standing | None:
        if standing := self._standing.pop(decision_id, None):
            for position in standing.positions:
                self._by_event[position].remove(standing)
            if standing.decision.action == "add":
                self.withdrawn.update(standing.positions)
            if standing.decision.action in OF_CLASSES:
                self.class_list.drop(standing.number, {s.number: s.decision for s in self._standing.values()})
        return standing

    def _background(self) -> str:
        usual = next(iter(self.settings.background), "noise")
        return next(filter(self.settings.is_background, self.classes), usual)

    def _settle(self, touched: set[int], all_events: bool) -> None:
        """Work out anew the events that decisions have touched."""
        if all_events or self.background != self._background():
            self.background, touched = self._background(), set(self._by_event)
            now = {names: self.renamed(names) for names in dict.fromkeys(e.labels for e in self.events)}
            self.names = [now[event.labels] for event in self.events]
            self.changes += range(len(self.events))
        for position in sorted(touched):
            event = self.events[position]
            edited, names = EventState(event), self.renamed(event.labels)
            for number, decision, _ in self._by_event[position] if position not in self.withdrawn else ():
                if decision.action == "label":
                    names = self.class_list.renamed(decision.names, number)
                    removed = decision.names and not names  # then the event needs a new verdict
                    edited = replace(edited, verdict=None if removed else decision)
                elif decision.action == "reject":
                    edited, names = replace(edited, verdict=decision), (self.background,)
                elif decision.action == "move" and decision.span:
                    edited = replace(edited, event=moved(edited.event, decision.span))
                elif decision.action == "note":
                    edited = replace(edited, note=decision.note)
                if decision.action != "skip":
                    edited = replace(edited, last=decision)
            self._edited[position], self.names[position] = edited, names
            self.changes.append(position)
