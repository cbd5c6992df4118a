"""All events of a review as a table that can be filtered and sorted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tremora.data.events import Record
from tremora.errors import TremoraError
from tremora.explore.columns import event_time, stated_numbers
from tremora.explore.labels import Labels
from tremora.io.times import has_clock, has_date, parse_time
from tremora.model.decision import UNKNOWN

State = Literal["unreviewed", "reviewed", "unlabelled", "rejected", "added", "moved", "noted", "unreadable"]
Column = Literal["row", "id", "time", "duration", "label", "predicted", "score", "family", "state"]

_SHOWN_STATES = ("reviewed", "rejected", "added", "moved", "unreadable")
_DAY_S = 86_400


@dataclass(frozen=True)
class Query:
    """Which events are listed, and in what order.

    Attributes:
        text: part of an id, a file's name or a note.
        label: one of the event's classes or, if it has no label and no verdict, its predicted one.
        since, until: UTC times. A date alone includes its whole day.
        family: a family's number, or the query that a search found the event by.
    """

    text: str = ""
    label: str = ""
    state: State | Literal[""] = ""
    lowest: float | None = None
    highest: float | None = None
    since: str = ""
    until: str = ""
    family: str = ""
    sort: Column = "row"
    descending: bool = False


class EventTable:
    """Keeps a column for each thing that a query can ask about, and mends only the rows that change.

    Args:
        records: those of the readable events. `failures` has the reason for each other one.
        model_scores: a model's probabilities for the readable events, which replace the catalogue's own.
    """

    def __init__(
        self,
        labels: Labels,
        records: Sequence[Record],
        failures: Mapping[int, str],
        model_scores: Mapping[str, np.ndarray],
    ) -> None:
        self.labels, self.failures = labels, failures
        events = labels.events
        self._stated = [event.extra.get("predicted", "") for event in events]
        self._score = stated_numbers(events, "confidence", "score", "correlation")
        # The POSIX time that an event's own times count from, where they are seconds into a file.
        self._zero = {r.position: event_time(r) - (r.event.start or 0) for r in records if not r.event.utc}
        self._lengths = {r.position: r.duration_s for r in records if r.event.start is None}
        if model_scores:
            names, p = list(model_scores), np.nan_to_num(np.stack(list(model_scores.values()), 1))
            for record, k, best in zip(records, p.argmax(1).tolist(), p.max(1).tolist(), strict=True):
                self._stated[record.position], self._score[record.position] = names[k], best
        self.columns: dict[str, np.ndarray] = {}
        self._orders: dict[tuple[str, bool], np.ndarray] = {}
        self._seen = len(labels.changes)
        self._fill(range(len(events)))

    def refresh(self) -> None:
        changed, self._seen = self.labels.changes[self._seen :], len(self.labels.changes)
        if changed:
            self._fill(sorted(set(changed)))

    def rows(self, query: Query) -> np.ndarray:
        """Return the positions of the events that match, in order."""
        order = self._order(query)
        return order[self._matches(query)[order]]

    def neighbor(self, query: Query, position: int, step: int) -> int | None:
        """Return the listed event after one, or with a step of −1 before it. That one need not be listed."""
        order = self._order(query)[::step]
        rest = order[int((order == position).argmax()) + 1 :]
        return next(iter(rest[self._matches(query)[rest]][:1].tolist()), None)

    def between(self, start: float, end: float) -> list[int]:
        """Return the events whose own times touch a stretch, in any recording."""
        c = self.columns
        touching = (c["start"] < end) & (c["start"] + np.nan_to_num(c["duration"]) >= start)
        return np.flatnonzero(touching & c["listed"]).tolist()

    def count(self, state: State) -> int:
        return int((self.columns[state] & self.columns["listed"]).sum())

    def _matches(self, query: Query) -> np.ndarray:
        c = self.columns
        keep = c["listed"] & c[query.state] if query.state else c["listed"].copy()
        if text := query.text.strip().casefold():
            keep &= [text in own for own in c["text"]]
        if query.label:
            keep &= [query.label in names for names in c["classes"]]
        if query.family:
            keep &= c["family"] == query.family
        for values, least, most in (
            (c["score"], query.lowest, query.highest),
            (c["time"], _time(query.since, 0), _time(query.until, _DAY_S - 1e-6)),
        ):
            keep &= (True if least is None else values >= least) & (True if most is None else values <= most)
        return keep

    def _order(self, query: Query) -> np.ndarray:
        """Empty cells come last either way, and ties keep the catalogue's order."""
        if (key := (query.sort, query.descending)) not in self._orders:
            values = self.columns[query.sort]
            if query.sort == "time":
                values = np.where(np.isnan(values), self.columns["start"], values)
            elif values.dtype == object:
                ranks = {text: k for k, text in enumerate(sorted(set(values) - {""}, key=_numbers_first))}
                values = np.fromiter(map((ranks | {"": math.nan}).__getitem__, values), float)
            self._orders[key] = np.argsort(-values if query.descending else values, kind="stable")
        return self._orders[key]

    def _fill(self, positions: Sequence[int]) -> None:
        labels, n = self.labels, len(self.labels.events)
        predicted = {
            cell: ";".join(labels.renamed(cell.split(";"))) for cell in set(self._stated) - {UNKNOWN}
        }
        rows = [self._row(position, predicted) for position in positions]
        for name in rows[0]:
            values = [row[name] for row in rows]
            new = np.fromiter(values, object if isinstance(values[0], str | tuple) else type(values[0]))
            column = self.columns.get(name, new[:0])
            if len(column) < n:
                column = np.concatenate([column, np.zeros(n - len(column), new.dtype)])
            if not np.array_equal(column[positions], new, equal_nan=new.dtype == float):
                self._orders = {key: order for key, order in self._orders.items() if key[0] != name}
            column[positions] = new
            self.columns[name] = column
        self._orders = {key: order for key, order in self._orders.items() if len(order) == n}

    def _row(self, position: int, predicted: Mapping[str, str]) -> dict[str, Any]:
        labels, edited = self.labels, self.labels.edited(position)
        event, names = edited.event, () if edited.rejected else labels.names[position]
        added, origin = position in labels.added, labels.added.get(position, position)
        stated = "" if added else self._stated[position]
        stated = predicted.get(stated, stated)
        start = math.nan if event.start is None else event.start
        states = {
            "unreviewed": not edited.verdict,
            "reviewed": bool(edited.verdict) and not edited.rejected,
            "unlabelled": not labels.names[position],
            "rejected": edited.rejected,
            "added": added,
            "moved": event is not labels.events[position],
            "noted": bool(edited.note),
            "unreadable": position in self.failures,
        }
        return states | {
            "listed": position not in labels.withdrawn,
            "row": position,
            "id": event.id,
            "start": float(start),
            "time": float(start if event.utc else self._zero.get(origin, math.nan) + (event.start or 0)),
            "duration": float(
                self._lengths.get(position, math.nan) if event.end is None else event.end - start
            ),
            "label": ";".join(names),
            "predicted": stated,
            "classes": names if names or edited.verdict else tuple(stated.split(";")),
            "score": math.nan if added else float(self._score[position]),
            "family": event.extra.get("family") or event.extra.get("query", ""),
            "state": ", ".join(state for state in _SHOWN_STATES if states[state]),
            "text": f"{event.id}\n{event.path_text}\n{edited.note}".casefold(),
        }


def _numbers_first(text: str) -> tuple[float, str]:
    """Sort 2 before 10."""
    return len(text) if text.isdigit() else math.inf, text.casefold()


def _time(text: str, into_day_s: float) -> float | None:
    if not (text := text.strip()):
        return None
    if not has_date(text):
        raise TremoraError(f'"{text}" is not a time. Write it like 2021-03-15 08:30.')
    return parse_time(text) + (0 if has_clock(text) else into_day_s)
