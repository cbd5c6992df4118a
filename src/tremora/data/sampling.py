"""Examples that training adds to a catalogue: background between its events, and windows of long ones."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from tremora.config.build import Count, Positive
from tremora.data.events import common_sampling, spread
from tremora.errors import TremoraError, check_step, log, prefixed, significant
from tremora.io.catalogs.catalog import Event
from tremora.io.reader import USUAL_AROUND_S, EventReader
from tremora.io.recordings.files import read_headers
from tremora.io.recordings.findings import Unreadable
from tremora.io.recordings.pieces import NS
from tremora.io.recordings.sound import played_seconds
from tremora.io.times import format_time, parse_time
from tremora.waveforms import is_sound

Span = tuple[float, float]

WHOLE_DURATION = "whole_duration_s"
_LONG = 5
_SEISMIC_WINDOW_S = (60.0, 120.0)


@dataclass(frozen=True)
class BackgroundSettings:
    """The config section `background`: examples that training adds to a catalogue's own.

    Attributes:
        complete: every event is listed, in each file that the catalogue names or, where it names none, from
            its first event to its last. What lies between the events is background.
        spans: stretches of UTC time in which every event is listed, as [[start, end], ...].
        recordings: sound that nobody has labelled, and that may hold some calls: files, folders or globs.
        scored: the most windows of those that are scored, to find hard ones and to count false alarms.
        count: the examples to draw; as many as the largest class has, or 1,000 from `recordings`.
        label: their class. It must be one of `catalog.background`.
        window_s: events of more than twice this length are cut into windows of it. "auto" cuts only those
            of over five times the usual length, and None cuts none.
        max_windows: the most windows taken from one event.
        other_bands: with `preprocess.event_band`, add other sounds and noise in each class's band.
    """

    complete: bool = False
    spans: tuple[tuple[str, str], ...] = ()
    count: Count | None = None
    label: str = "noise"
    window_s: Positive | Literal["auto"] | None = "auto"
    max_windows: Count = 20
    other_bands: bool = True
    recordings: tuple[str, ...] = ()
    scored: Annotated[int, Field(ge=100, le=1_000_000)] = 8000


def training_events(
    events: list[Event], reader: EventReader, settings: BackgroundSettings, seed: int
) -> list[Event]:
    """Cut long events into windows, and add background examples from spans that are fully catalogued.

    Give it the unlabelled events too: no background is drawn where they are.
    """
    cut = _windowed(events, reader, settings)
    bands = cycle([event.band for event in events if event.band] or [None])
    for i, event in enumerate(cut):  # or having no band would tell a checked file's windows from the calls
        if event.label == settings.label and WHOLE_DURATION in event.extra and not event.band:
            cut[i] = replace(event, band=next(bands))
    if not (settings.complete or settings.spans):
        return cut
    return cut + _background(events, cut, reader, settings, np.random.default_rng(seed))


def _length(event: Event) -> float | None:
    return None if event.start is None or event.end is None else event.end - event.start


def _sound(events: Sequence[Event], reader: EventReader) -> bool:
    return is_sound(common_sampling(list(spread(events, 5)), reader)[0])


def file_span(path: Path, reader: EventReader) -> tuple[Span, bool] | None:
    """Return the times that a file covers, and whether they are UTC."""
    try:
        headers = read_headers(path, reader.settings)
    except Unreadable:
        return None
    return (min(h.start_ns for h in headers) / NS, max(h.end_ns for h in headers) / NS), headers[0].clock


def _windowed(events: list[Event], reader: EventReader, settings: BackgroundSettings) -> list[Event]:
    lengths = [_length(event) for event in events]
    if settings.window_s is None:
        return events
    if settings.window_s == "auto":
        known = [length for length in lengths if length]
        if not known or max(known) <= min(_LONG * np.median(known), _LONG * _SEISMIC_WINDOW_S[1]):
            return events
        window = float(np.median(known))
        window = window if _sound(events, reader) else float(np.clip(window, *_SEISMIC_WINDOW_S))
        longest = _LONG * window
    else:
        window, longest = settings.window_s, 2 * settings.window_s
        check_step("background.window_s", window, common_sampling(list(spread(events, 5)), reader)[0])
        for i, event in enumerate(events):
            if event.start is None and not event.parts and (held := file_span(event.paths[0], reader)):
                lengths[i] = played_seconds(event.paths[0], held[0][1] - held[0][0])
    cut, long = [], 0
    for event, length in zip(events, lengths, strict=True):
        if not length or length <= longest or any(part.start is None for part in event.parts):
            cut.append(event)
            continue
        long += 1
        places = np.linspace(0, length - window, min(int(length / window), settings.max_windows))
        cut += [_window(event, k, float(at), window, length) for k, at in enumerate(places, 1)]
    if long:
        log.info(
            f"{long} long events are cut into {len(cut) - len(events) + long} windows of "
            f"{significant(window)} s. "
            "background.window_s=null keeps them whole."
        )
    return cut


def _window(event: Event, k: int, at: float, window: float, length: float) -> Event:
    start = (event.start or 0) + at
    parts = [replace(p, start=(p.start or 0) + at, end=(p.start or 0) + at + window) for p in event.parts]
    extra = {**event.extra, WHOLE_DURATION: str(length)}
    return replace(
        event, id=f"{event.id}/{k}", start=start, end=start + window, parts=tuple(parts), extra=extra
    )


def _background(
    events: list[Event],
    cut: list[Event],
    reader: EventReader,
    settings: BackgroundSettings,
    rng: np.random.Generator,
) -> list[Event]:
    """Draw stretches that touch no event. Each copies a real event's length and band, so neither tells."""
    models = [e for e in cut if e.label not in (None, settings.label) and e.start is not None]
    if not models:
        raise TremoraError(
            "Background is drawn between events, but this catalogue's events are whole files. Give each a "
            f'start, or add files of noise with the label "{settings.label}".'
        )
    around = USUAL_AROUND_S[_sound(models, reader)]
    slot = float(np.quantile([_length(e) or sum(around) for e in models], 0.9))
    free = [  # only the number of slots, since centuries may be declared
        (like, a, int((b - a) // slot), rng.uniform(0, (b - a) % slot))
        for like, spans, listed in _catalogued(events, reader, settings)
        for a, b in _between(spans, listed, around[1], slot / 4)
    ]
    bounds = np.cumsum([0, *(slots for _, _, slots, _ in free)])
    wanted = settings.count or max(Counter(e.label for e in models).values())
    if not bounds[-1]:
        raise TremoraError(
            f"The fully catalogued spans have no {significant(slot)} s without an event, so there is no "
            "background to draw. Check background.spans, or declare longer ones."
        )
    drawn: list[Event] = []
    for n in np.sort(rng.choice(bounds[-1], min(wanted, bounds[-1]), replace=False)):
        k = int(np.searchsorted(bounds, n, "right")) - 1
        (like, first, _, shift), model = free[k], models[rng.integers(len(models))]
        start, length = float(first + slot * (n - bounds[k]) + shift), _length(model)
        start, end = (start + around[0], None) if length is None else (start, start + min(length, slot))
        where = format_time(start) if like.utc else f"{like.path_text} at {start:.6g} s"
        # It stays on the same side of any split as its nearest event.
        near = min(
            (e for e in models if (e.paths, e.utc) == (like.paths, like.utc)),
            key=lambda e: abs((e.start or 0) - start),
            default=like,
        )
        drawn.append(
            Event(
                f"{settings.label} {len(drawn) + 1}",
                *(like.paths, like.path_text, start, end, like.utc, settings.label, near.group, near.split),
                band=model.band,
                origin=f"background, {where}",
            )
        )
    log.info(f'Drew {len(drawn)} examples of the class "{settings.label}" from between the events.')
    return drawn


def _catalogued(
    events: list[Event], reader: EventReader, settings: BackgroundSettings
) -> list[tuple[Event, list[Span], list[Event]]]:
    """Return each recording as one of its events, with its fully catalogued spans and all its events."""
    with prefixed("background.spans:"):
        declared = [(parse_time(start), parse_time(end)) for start, end in settings.spans]
    timed = [e for e in events if e.start is not None]
    by_file: dict[tuple[tuple[Path, ...], bool], list[Event]] = defaultdict(list)
    for event in timed:
        by_file[event.paths, event.utc].append(event)
    found = []
    for (paths, utc), own in by_file.items():
        if not paths:
            starts = [e.start or 0 for e in own]
            spans = [*declared, *([(min(starts), max(starts))] * settings.complete)]
            if reader.source and (
                held := [s for site in reader.source.sites() for s in reader.source.intervals(site)]
            ):
                spans = [(max(a, c), min(b, d)) for a, b in spans for c, d in held]
        elif file := file_span(paths[0], reader):
            (first, last), clock = file
            spans = [(max(a, first), min(b, last)) for a, b in declared if clock]
            spans += [(first, last)] * settings.complete
            if not utc:  # seconds into a file are those that a player shows
                into = partial(played_seconds, paths[0])
                spans = [(into(a - first), into(b - first)) for a, b in spans]
        else:
            continue
        found.append((own[0], spans, [e for e in timed if e.utc] if utc else own))
    return found


def _between(spans: list[Span], events: list[Event], open_s: float, guard_s: float) -> list[Span]:
    """Return the parts of `spans` that are `guard_s` clear of every event. One with no end lasts `open_s`."""
    busy = [((e.start or 0) - guard_s, (e.end or (e.start or 0) + open_s) + guard_s) for e in events]
    edges = [(t, step, 0) for a, b in spans if a < b for t, step in ((a, 1), (b, -1))]
    edges += [(t, 0, step) for a, b in busy for t, step in ((a, 1), (b, -1))]
    times, inside, taken = np.array(sorted(edges)).T
    free = ((inside.cumsum() > 0) & (taken.cumsum() == 0))[:-1]
    return list(zip(times[:-1][free].tolist(), times[1:][free].tolist(), strict=True))
