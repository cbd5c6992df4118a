"""What the review page shows, as plain data for its script."""

import hashlib
import math
import re
from collections import Counter
from functools import lru_cache
from itertools import islice
from typing import Any, get_args

import numpy as np

from tremora.data.events import EventSet
from tremora.errors import TremoraError
from tremora.explore.labels import Standing
from tremora.explore.listing import EventTable, Query
from tremora.explore.places import address
from tremora.explore.review import Queue, Review
from tremora.explore.settings import ReviewSettings
from tremora.explore.surroundings import Surroundings
from tremora.io.links import COLUMN as RECORDINGS
from tremora.io.times import shown_time
from tremora.pages.event_views import event_picture
from tremora.pages.render import class_colors
from tremora.pages.traces import audible_speed
from tremora.pages.workbench.history import History
from tremora.waveforms import Band

CLASS_KEYS = "1234567890abcdefghijklovy"
"""A class's key, by its place in the list. The other letters are commands."""
PAGE_ROWS = 50

_RECENT = 8
_RENAMINGS = 50
_ROW = ("id", "time", "start", "duration", "predicted", "score", "family", "state")
_DONE = {"skip": "skipped", "reject": "rejected", "move": "moved", "add": "added", "note": "note"}


class ReviewPage:
    """The page names an event by its index: readable ones come first, then unreadable, then added ones.

    Args:
        band: what is shown of events that have no band of their own.

    Attributes:
        key: the same for every run of this review, and for no other. A browser keeps its settings under it.
        numbering: also changes if an index comes to mean another event, as when the catalogue is edited.
        seen: how many decisions there were when each tab last got a state.
    """

    def __init__(
        self, review: Review, events: EventSet, listing: EventTable, settings: ReviewSettings, band: Band
    ) -> None:
        self.review, self.labels, self.events, self.listing = review, review.labels, events, listing
        self.settings, self.band = settings, band
        self.speed = settings.speed or audible_speed(events.sampling_rate)
        self._positions = [*review.positions.tolist(), *sorted(events.failures)]
        self._indices = {position: index for index, position in enumerate(self._positions)}
        self.history = History(self.labels)
        self.seen: dict[str, int] = {}
        self.key = _digest(self.labels.file.path.resolve())
        self.numbering = _digest([self.key, *(address(self.labels.events[p])[:2] for p in self._positions)])
        own = {name for event in self.labels.events for name in event.labels}
        self._palette = review.given_classes, sorted(own)
        self._surroundings = lru_cache(16)(lambda index: Surroundings(events, index))
        self.thumbnail = lru_cache(512)(
            lambda i: event_picture(events[i], band=band, width=300, trace_height=52, spectrogram_height=70)
        )

    def refresh(self) -> None:
        self.review.refresh()
        self.listing.refresh()

    def index(self, position: int) -> int:
        return self._indices.get(position, position)

    def position(self, index: int | None, deleted: bool = False) -> int:
        """With `deleted`, an added event that has been deleted since is no error."""
        if index is None or not 0 <= index < len(self.labels.events):
            raise TremoraError(f"There is no event number {index}. Reload the page.")
        if index in self.labels.withdrawn and not deleted:
            raise TremoraError(f"Event {self.labels.events[index].id} has been deleted.")
        return self._positions[index] if index < len(self._positions) else index

    def named(self, name: str) -> int | None:
        """Return the position of the event with this id, or of the one whose window training calls ID/2."""
        for wanted in name, re.sub(r"/\d+$", "", name):
            if (found := (self.listing.columns["id"] == wanted) & self.listing.columns["listed"]).any():
                return int(found.argmax())
        return None

    def surroundings(self, position: int) -> Surroundings:
        origin = self.labels.added.get(position, position)
        if origin in self.events.failures:
            raise TremoraError(f"This event cannot be read. {self.events.failures[origin]}")
        return self._surroundings(self.review.index[origin])

    def extent(self, position: int) -> tuple[float, float | None]:
        return self.surroundings(position).extent(self.labels.edited(position).event)

    def colors(self) -> dict[str, str]:
        """A model's classes, or else the catalogue's, have the colours that they have in reports."""
        classes, (of_model, of_catalog) = self.labels.class_list, self._palette
        colors = class_colors(of_model, [*of_catalog, *classes.ever])
        return {name: colors[classes.first_names[name]] for name in classes.names}

    def state(self, position: int | None, tab: str, picture: bool) -> dict[str, Any]:
        """Return everything on the screen, with an event (None for an empty queue) in the middle."""
        review, labels, colors = self.review, self.labels, self.colors()
        counts: Counter[str] = Counter()
        for names, n in Counter(labels.names).items():
            counts.update(dict.fromkeys(names, n))
        counts[labels.background] -= (rejected := self.listing.count("rejected"))
        renamings = (standing for standing in labels.standing() if standing.decision.action == "rename")
        undoable, self.seen[tab] = self.history.undoable(tab), labels.n_decisions
        return {
            "seen": labels.n_decisions,
            "waiting": {name: int(review.waiting(name).sum()) for name in get_args(Queue)},
            "audited": review.n_audited,
            "classes": [
                {"name": name, "key": CLASS_KEYS[k : k + 1], "color": colors[name], "count": counts[name]}
                | {"id": labels.class_list.first_names[name]}
                for k, name in enumerate(labels.classes)
            ],
            "total": len(labels.events) - len(labels.withdrawn),
            "unlabelled": self.listing.count("unlabelled"),
            "reviewed": self.listing.count("reviewed") + rejected,
            "rejected": rejected,
            "unreadable": len(self.events.failures),
            "can_undo": undoable is not None and undoable.decision.tab == tab,
            "undo": undoable and self._undoing(undoable),
            "renamings": list(map(self._undoing, islice(renamings, _RENAMINGS))),
            "recent": list(
                map(self._decision, islice((s for s in labels.standing() if s.positions), _RECENT))
            ),
            "event": None if position is None else self._event(position, picture),
        }

    def table(self, query: Query, first: int | None, near: int | None) -> dict[str, Any]:
        """Return a page of the table: from row `first`, or else the one that holds the event `near`."""
        listed, columns = self.listing.rows(query), self.listing.columns
        if first is None:
            first = int((listed == near).argmax()) if len(listed) else 0
        first = max(min(first, len(listed) - 1), 0) // PAGE_ROWS * PAGE_ROWS
        rows = [
            {name: columns[name][position] for name in _ROW}
            | {
                "index": self.index(position),
                "labels": () if columns["rejected"][position] else self.labels.names[position],
                "note": self.labels.edited(position).note or self.events.failures.get(position, ""),
            }
            for position in listed[first : first + PAGE_ROWS].tolist()
        ]
        paging = {"count": len(listed), "first": first, "size": PAGE_ROWS}
        return paging | {"rows": rows, "seen": self.labels.n_decisions}

    def _undoing(self, standing: Standing) -> dict[str, Any]:
        return {"undoes": standing.decision.id, "what": self.history.describe(standing)}

    def _decision(self, standing: Standing) -> dict[str, Any]:
        number, decision, positions = standing
        names = self.labels.class_list.renamed(decision.names, number)
        return self._undoing(standing) | {
            "index": self.index(positions[0]),
            "id": self.labels.events[positions[0]].id,
            "action": decision.action,
            "label": ";".join(names),
            "labels": names,
            "done": _DONE.get(decision.action),
            "count": len(positions),
        }

    def _event(self, position: int, picture: bool) -> dict[str, Any]:
        labels, columns, edited = self.labels, self.listing.columns, self.labels.edited(position)
        event, time, family = edited.event, columns["time"][position], columns["family"][position]
        scored = {f"p_{name}" for name in self.review.given_classes}
        facts = {"file": event.path_text, "group": event.group or ""}
        facts |= {name: text for name, text in event.extra.items() if name not in (*scored, RECORDINGS)}
        shown: dict[str, Any] = {
            "index": self.index(position),
            "id": event.id,
            "revision": labels.revision(position),
            "time": "" if math.isnan(time) else shown_time(time) + " UTC",
            "label": labels.label(position),
            "labels": () if edited.rejected else labels.names[position],
            "reviewed": edited.verdict is not None,
            "rejected": edited.rejected,
            "note": edited.note,
            "addition": (addition := labels.addition(position)) and addition.decision.id,
            "family": family and {"name": family, "size": int((columns["family"] == family).sum())},
            "learned": None,
            "model": None,
            "similar": [],
        }
        if (i := self.review.index.get(position)) is not None:
            facts["anomaly score"] = f"{self.review.anomaly[i]:.1f}"
            facts["notes"] = "; ".join(self.events.records[i].notes)
            shown |= self._suggestions(i)
            if picture:
                shown["picture"] = self._picture(i)
                for other in shown["similar"]:
                    other["picture"] = self.thumbnail(other["index"])
        return shown | {"facts": [[name, text] for name, text in facts.items() if text]}

    def _suggestions(self, i: int) -> dict[str, Any]:
        review, labels, n = self.review, self.labels, len(self.labels.classes)
        model = [
            review.model_scores[name][i] if name in review.model_scores else None for name in labels.classes
        ]
        learned = review.learner.probabilities(i) if review.can_suggest else np.empty(0)
        return {
            "learned": learned[:n].tolist() or None,
            "learned_false": learned[n] if len(learned) > n else None,
            "model": model if review.model_scores else None,
            "similar": [
                {
                    "index": j,
                    "id": self.events.records[j].event.id,
                    "label": labels.label(self._positions[j]),
                    "rejected": labels.edited(self._positions[j]).rejected,
                    "similarity": similarity,
                }
                for j, similarity in review.similar_labelled(i, self.settings.similar)
            ],
        }

    def _picture(self, i: int) -> str:
        event = self.events[i]
        traces = max(min(self.settings.traces, int(event.live.sum())), 1)
        height = min(max(288 // traces, 48), 150)
        rest = max(440 - traces * height, 152)
        return event_picture(
            event, band=self.band, traces=traces, width=1020, trace_height=height, spectrogram_height=rest
        )


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]
