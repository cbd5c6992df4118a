"""Scoring a catalogue as it is decoded, with nothing kept in memory or in the cache."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Protocol

import torch

from tremora.data.events import ReadReport, can_read_in_parallel, heading_of, read_quietly, with_pick
from tremora.errors import TremoraError
from tremora.io.catalogs.catalog import Event
from tremora.io.reader import EventReader
from tremora.io.recordings.assemble import Reading
from tremora.model.scores import Scores
from tremora.progress import track
from tremora.signal.passes import samples_per_pass
from tremora.signal.processes import parallel_map, runs_of
from tremora.state import State
from tremora.waveforms import Waveforms

_FIRST_EVENTS, _MOST_EVENTS = 128, 1024
_MOST_SAMPLES = 1 << 26

Decoded = tuple[Event, Reading] | str
"""An event with its samples, or why it cannot be read."""

Scored = tuple[list[State | str], Scores | None]
"""Some events' headings, or why they cannot be read, and the scores of those that can."""


class Scorer(Protocol):
    """What this needs of a `Model`."""

    device: torch.device

    @property
    def can_fork(self) -> bool: ...
    def score(self, events: Sequence[Waveforms]) -> Scores: ...


def scored_as_read(
    model: Scorer, events: Sequence[Event], reader: EventReader, rate: float, around_s: tuple[float, float]
) -> tuple[ReadReport, list[Scores]]:
    """On a CPU each worker decodes and scores. For a GPU the workers decode ahead of it."""

    def decoded(some: Iterable[Event]) -> Iterator[Decoded]:
        for event in some:
            try:
                yield event, read_quietly(reader, event, rate, around_s)
            except TremoraError as error:
                yield str(error)

    parallel = can_read_in_parallel(reader)
    if model.can_fork:
        runs = runs_of(events)
        parts = parallel_map(lambda some: list(_scored(model, decoded(some))), runs, parallel)
        results: Iterable[Scored] = chain.from_iterable(track(parts, "Classifying", len(runs)))
    else:
        readings = chain.from_iterable(
            parallel_map(lambda some: list(decoded(some)), runs_of(events, 8), parallel)
        )
        results = _scored(model, track(readings, "Classifying", len(events)))
    report, scores = ReadReport(events, reader, rate), []
    for headings, own in results:
        for heading in headings:
            report.add(heading)
        scores += [own] if own else []
    return report, scores


def _scored(model: Scorer, readings: Iterable[Decoded]) -> Iterator[Scored]:
    def scored(some: list[Decoded]) -> Scored:
        pairs = (pair for pair in some if not isinstance(pair, str))
        readable = [with_pick(reading.waveforms, event, reading.lead_s) for event, reading in pairs]
        headings = [pair if isinstance(pair, str) else heading_of(pair[1]) for pair in some]
        return headings, model.score(readable) if readable else None

    waiting: list[Decoded] = []
    done, samples, room = 0, 0, min(32 * samples_per_pass(model.device), _MOST_SAMPLES)
    for reading in readings:
        waiting.append(reading)
        samples += 0 if isinstance(reading, str) else reading[1].samples.size
        # Batches grow slowly, so that a GPU starts early and the next one is decoded by the time it is due.
        if samples >= room or len(waiting) >= min(max(done // 4, _FIRST_EVENTS), _MOST_EVENTS):
            yield scored(waiting)
            done, waiting, samples = done + len(waiting), [], 0
    yield scored(waiting)
