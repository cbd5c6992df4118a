"""The examples that a search starts from, read and checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from tremora.errors import TremoraError, log
from tremora.io.catalogs.events import Event, Part
from tremora.io.links import COLUMN, is_detection
from tremora.io.reader import EventReader
from tremora.io.recordings.findings import describe
from tremora.signal.onset import signal_level
from tremora.signal.preprocess import Preprocess
from tremora.waveforms import Waveforms

T = TypeVar("T", Event, Part)

_LEAST_DB = {False: 6.5, True: 4.5}  # by whether it is sound; noise alone reaches 4 to 6 dB
_AROUND_S = {False: (10.0, 20.0), True: (0.5, 2.5)}
_LONGEST_S = 300
_CONTEXT = 0.5  # of a query's length, on either side, for the noise that its signal is measured against


@dataclass(frozen=True)
class Example:
    """An example, with the rate that it was recorded at, and its length if it has an end."""

    event: Event
    rate: float
    length_s: float | None


def open_queries(
    events: Sequence[Event], reader: EventReader, sound: bool, least_db: float | None
) -> list[Example]:
    """Return the examples that hold a signal of the archive's kind. The others are left out with a notice."""
    least_db = _LEAST_DB[sound] if least_db is None else least_db

    def opened(event: Event) -> Example:
        length_s = None if event.start is None or event.end is None else event.end - event.start
        reading = reader.read(widened(event, (1 + 2 * _CONTEXT) * (length_s or 0)), None, _AROUND_S[sound])
        if (reading.unit == "full scale") != sound:
            kinds = ("ground motion", "sound")
            raise TremoraError(f"It is {kinds[not sound]}, and the recordings are {kinds[sound]}.")
        for line in describe(reading.findings, ["network"], 5):
            log.warning(f"{event.origin}: {line}.")
        w = reading.waveforms
        clean = Preprocess(low_hz=min(1.0, w.sampling_rate / 10), window_s=None).adapted(w)(
            w
        )  # no ocean swell
        level = float(signal_level(clean.samples, clean.real, w.sampling_rate).max())
        if level < least_db and not is_detection(event):
            raise TremoraError(
                f"It holds no signal: it rises {level:.1f} dB above its own noise, as noise itself does. "
                "Check its time or, for a steady signal, set search.min_level_db=0."
            )
        whole_s = w.samples.shape[-1] / w.sampling_rate if is_whole_file(event) else None
        if not sound and (whole_s or 0) > _LONGEST_S:
            log.warning(
                f"{event.origin} lasts {whole_s:,.0f} s, and only its strongest event is the query. "
                "To choose another, give a catalogue with its start."
            )
        return Example(event, w.sampling_rate, whole_s or length_s)

    queries, failures = [], []
    for event in events:
        try:
            queries.append(opened(event))
        except TremoraError as error:
            failures.append(f"{event.origin}: the query {event.id} cannot be used. {error}")
    if not queries:
        raise TremoraError(failures[0])
    if failures:
        log.warning(failures[0] + f" {len(failures) - 1} more queries are left out." * (len(failures) > 1))
    return queries


def check_rates(queries: Sequence[Example], archive_hz: float, needed_hz: float) -> None:
    """Refuse a query that lacks frequencies which the search compares, and name one that is resampled."""
    others = [query for query in queries if abs(query.rate / archive_hz - 1) > 0.01]
    if not others:
        return
    slowest = min(others, key=lambda query: query.rate)
    text = (
        f"{slowest.event.origin}: the query is sampled at {slowest.rate:g} Hz, and the recordings at "
        f"{archive_hz:g} Hz"
    )
    if slowest.rate < 0.99 * min(archive_hz, needed_hz):
        raise TremoraError(
            f"{text}, so it lacks part of the band. Take an example from these recordings, or search a new "
            f"folder with cut.sampling_rate={slowest.rate:g}."
        )
    log.warning(f"{text}. It is resampled.")


def read_queries(
    queries: Sequence[Example],
    reader: EventReader,
    rate: float,
    around_s: tuple[float, float],
    recut: Callable[[Event], Event],
) -> list[Waveforms]:
    """Read them as the archive's windows are, which have no band of their own."""
    return [
        reader.read(replace(recut(query.event), band=None), rate, around_s).waveforms for query in queries
    ]


def is_whole_file(event: Event) -> bool:
    return (event.file_parts() or (event,))[0].start is None


def widened(event: Event, length_s: float) -> Event:
    """Return an event that has an end, made `length_s` long about its middle."""

    def own(span: T) -> T:
        if span.start is None or span.end is None:
            return span
        start = (span.start + span.end - length_s) / 2
        start = start if span.utc else max(start, 0.0)
        return replace(span, start=start, end=start + length_s)

    return replace(own(event), parts=tuple(map(own, event.parts)), extra=_plain(event.extra))


def _plain(extra: dict[str, str]) -> dict[str, str]:
    """Without its link, an event is read with no lead before its start."""
    return {name: value for name, value in extra.items() if name != COLUMN}
