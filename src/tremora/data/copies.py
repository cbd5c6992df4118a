"""Copies of events as a scan meets them, which are made when they are read and never stored."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from tremora.data.events import EventSet, Record
from tremora.io.cache import code_digest, digest
from tremora.signal.preprocess import Preprocess
from tremora.simulate.degrade import Condition, Original
from tremora.simulate.draws import Draws
from tremora.waveforms import Waveforms

Kind = Condition | Literal["no_event"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Copy(Record):
    """A copy has its original's event, and so its label, group and split. It depends on no other event."""

    original: Record
    kind: Kind


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithCopies(EventSet):
    originals: EventSet
    cut_s: tuple[float, float]
    one_component: bool
    _latest: dict[str, Original] = field(default_factory=dict)  # an event's copies are read in a row

    def read(self, record: Record) -> Waveforms:
        if not isinstance(record, Copy):
            return self.originals.read(record)
        if (original := self._latest.get(record.original.content)) is None:
            self._latest.clear()
            event = self.originals.read(record.original)
            event = Preprocess(components="one").chosen_components(event) if self.one_component else event
            self._latest[record.original.content] = original = Original.of(event, self.cut_s)
        draws = Draws(int(digest(record.key)[:15], 16))
        return (
            original.without_event(draws) if record.kind == "no_event" else original.copy(record.kind, draws)
        )


def with_copies(
    events: EventSet,
    wanted: Iterable[tuple[int, Kind]],
    cut_s: Sequence[float],
    one_component: bool,
    seed: object,
) -> EventSet:
    """Return the events, followed by a copy for each event number and kind that is `wanted`.

    `cut_s` is the seconds before and after an onset that a scan cuts. It is rounded to half octaves, so that
    the folds of an evaluation make the same copies, and share their cached features. `one_component`
    spares the work on those that no member will look at.
    """
    before_s, after_s = (2 ** (round(2 * math.log2(max(s, sum(cut_s) / 20))) / 2) for s in cut_s)
    records, code, made = list(events.records), code_digest(__name__), Counter[tuple[int, Kind]]()
    for i, kind in wanted:
        made[i, kind] += 1
        original = events.records[i]
        key = f"{original.content} {kind} {made[i, kind]} {seed}"
        own: dict[str, Any] = {
            "key": key,
            "content": digest(key, before_s, after_s, one_component, code),
            "stations": original.stations[:1],
            "duration_s": before_s + after_s,
        }
        shared = {f.name: getattr(original, f.name) for f in fields(Record)}
        records.append(Copy(**shared | own, original=original, kind=kind))
    shared = {f.name: getattr(events, f.name) for f in fields(EventSet)} | {"records": records, "whole": None}
    return _WithCopies(**shared, originals=events, cut_s=(before_s, after_s), one_component=one_component)
