"""Whatever a caller hands to a model, as decoded events at the model's rate."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import obspy
from pydantic import NonNegativeFloat

from tremora.config.build import Positive
from tremora.data.events import EventSet, Record
from tremora.data.streamed import open_events
from tremora.errors import TremoraError, log, some
from tremora.io.catalogs.catalog import CatalogSettings, Event, read_inputs
from tremora.io.links import Link, follow_links, relinked
from tremora.io.reader import EventReader
from tremora.io.recordings.assemble import Assembler, lost_sound
from tremora.model.card import Card
from tremora.model.scores import Scores
from tremora.model.streaming import Scorer, scored_as_read
from tremora.waveforms import Waveforms, is_sound

Cutting = tuple[float, tuple[float, float]]
"""A sampling rate, and the seconds before and after a start that has no end."""

_USUAL_LENGTHS = 4
_LONGEST_S = {False: 300.0, True: 60.0}  # of a file that is plausibly one event, by whether it is sound


@dataclass(frozen=True)
class Cut:
    """How events are taken from recordings for training. None leaves the choice to the data.

    Attributes:
        sampling_rate: the one rate that all events are brought to; by default their most common one, or a
            higher one that some sounds need.
        before_s, after_s: the span around a `start` that comes with no end: 20 and 70, or for sound 0.5
            and 2.5. If `preprocess.window_s` is set, a third and seven sixths of that.
    """

    sampling_rate: Positive | None = None
    before_s: NonNegativeFloat | None = None
    after_s: Positive | None = None

    def around_s(self, usual: tuple[float, float]) -> tuple[float, float]:
        """Return the seconds before and after a start, with the `usual` ones where none is set."""
        return usual[0] if self.before_s is None else self.before_s, self.after_s or usual[1]


@dataclass(frozen=True, eq=False)
class Inputs:
    """Every event that was asked for; the data and records of the readable ones; why the others are not.

    Events that were scored as they were read have `scores`, batch by batch, and their data are not kept.
    """

    events: Sequence[Event]
    readable: Sequence[Waveforms]
    records: Sequence[Record]
    failures: dict[int, str]
    scores: Sequence[Scores] = ()

    @classmethod
    def read(
        cls,
        events: Sequence[Event],
        reader: EventReader,
        rate: float,
        around_s: tuple[float, float],
        scorer: Scorer | None = None,
    ) -> Inputs:
        """Decode events into the cache or, given a `scorer`, straight into that model."""
        if scorer is not None:
            report, scores = scored_as_read(scorer, events, reader, rate, around_s)
            return cls(events, (), report.close(), report.failures, scores)
        readable = open_events(events, reader, rate, around_s)
        return cls(events, readable, readable.records, readable.failures)

    @property
    def event_set(self) -> EventSet:
        """The readable events of a catalogue, which training takes."""
        assert isinstance(self.readable, EventSet)
        return self.readable

    def note_new_stations(self, card: Card) -> None:
        """Warn if none of the stations that recorded these events is among those of a model's training."""
        if card.caution:
            log.warning(card.caution)
        records = self.records
        seen = {name for record in records for name in record.stations}
        nameless = all(re.fullmatch(r"S\d+", name) for name in seen) and not any(r.start for r in records)
        if card.stations and not card.sound and not nameless and seen.isdisjoint(card.stations):
            log.warning(
                f"All of these stations ({some(sorted(seen), 4)}) are new to the model, which learned from "
                f"{some(card.stations, 4)}. Other sites change how events look, so its classes and their "
                "probabilities may be wrong. Check some by eye, or adapt it with `tremora train --from`."
            )

    def note_long_recordings(self, usual_s: float | None) -> None:
        """Say so if continuous recordings are taken as single events, which usually last `usual_s`."""
        if not self.records:
            return
        longest_s = _USUAL_LENGTHS * usual_s if usual_s else _LONGEST_S[self.event_set.sound]
        long = [r for r in self.records if r.duration_s > longest_s and r.event.start is None]
        if long := [r for r in long if r.event.label is None or usual_s]:
            more = f", and so are {len(long) - 1} more" if len(long) > 1 else ""
            log.warning(
                f"{long[0].event.origin} lasts {long[0].duration_s:,.0f} s and is taken as one event{more}. "
                "To find the events in continuous recordings, use `tremora scan` with a model, or "
                "`tremora detect` without one."
            )


def open_inputs(
    x: Any,
    given_rate: float | None,
    reader: EventReader,
    sampling_rate: float,
    unit: str,
    around_s: tuple[float, float],
    scorer: Scorer | None = None,
) -> Inputs:
    """Open paths, ObsPy Streams, Waveforms, or an array sampled at `given_rate` in the model's `unit`."""
    if (decoded := decoded_inputs(x)) is not None:
        _note_slow(decoded.readable[0].sampling_rate if decoded.records else sampling_rate, sampling_rate)
        return decoded
    x = obspy.Stream([x]) if isinstance(x, obspy.Trace) else x
    items: Any = [x] if isinstance(x, str | os.PathLike | obspy.Stream) else x
    several = isinstance(items, list | tuple) and items
    if several and all(isinstance(item, str | os.PathLike) for item in items):
        events, link = follow_links(read_inputs(items, CatalogSettings()), items)
        reader = reader if link == Link() else relinked(reader, link, unit)
        inputs = Inputs.read(events, reader, sampling_rate, around_s, scorer)
    elif several and all(isinstance(item, obspy.Stream) for item in items):
        inputs = _in_memory([_read(reader, stream, sampling_rate) for stream in items])
    else:
        inputs = _from_samples(x, given_rate, reader.assembler, sampling_rate, unit)
    inputs.note_long_recordings(sum(around_s))
    return inputs


def decoded_inputs(x: Any) -> Inputs | None:
    """Take what `read_events` returns, its events alone, or a list of some. Anything else gives None."""
    x = x[0] if isinstance(x, tuple) and x and isinstance(x[0], EventSet) else x
    if isinstance(x, EventSet):
        records = [replace(record, position=i) for i, record in enumerate(x.records)]
        return Inputs([record.event for record in records], x, records, {})
    if isinstance(x, list | tuple) and x and all(isinstance(item, Waveforms) for item in x):
        return _held([one for some in x for one in some])
    return None


def _from_samples(
    x: Any, given_rate: float | None, assembler: Assembler, sampling_rate: float, unit: str
) -> Inputs:
    if not isinstance(x, Waveforms):
        if given_rate is None:
            raise TremoraError("An array has no clock. Give its sampling_rate, in Hz.")
        x = Waveforms.from_array(x, given_rate, unit)
    _note_slow(x.sampling_rate, sampling_rate)
    if x.unit == "full scale" or is_sound(sampling_rate):
        x = x.channels_as_stations() if assembler.settings.split_channels else x
        assembler.tell(lost_sound([x.sampling_rate], sampling_rate, x.samples.shape[2]))
    return _held(list(x))


def _note_slow(rate: float, wanted: float) -> None:
    if rate < 0.99 * wanted:
        log.warning(f"These data are sampled at {rate:g} Hz, below the model's {wanted:.6g} Hz.")


def _held(singles: Sequence[Waveforms]) -> Inputs:
    return _in_memory([(w, ()) if w.real.any() else "Every trace is flat or missing." for w in singles])


def _read(reader: EventReader, stream: obspy.Stream, rate: float) -> tuple[Waveforms, tuple[str, ...]] | str:
    try:
        reading = reader.read_stream(stream, rate)
    except TremoraError as error:
        return str(error)
    return reading.waveforms, reading.notes


def _in_memory(results: Sequence[tuple[Waveforms, tuple[str, ...]] | str]) -> Inputs:
    events, readable, records, failures = [], [], [], {}
    for i, result in enumerate(results):
        events.append(Event(id=str(i + 1), origin=f"event {i + 1}"))
        if isinstance(result, str):
            failures[i] = result
            log.warning(f"Event {i + 1} is left out. {result}")
            continue
        w, notes = result
        duration_s, components = w.samples.shape[-1] / w.sampling_rate, w.samples.shape[2]
        readable.append(w)
        records.append(
            Record(events[i], i, "", "", w.start[0], duration_s, w.stations[0], components, w.unit, notes)
        )
    return Inputs(events, readable, records, failures)
