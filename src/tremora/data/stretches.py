"""What `recipe=frames` learns from: stretches of recording, and what is known of each moment in them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tremora.data.events import EventSet
from tremora.data.presence import FRAMES_PER_CLIP, FRAMES_PER_EVENT, Presence
from tremora.data.sampling import Span, file_span
from tremora.errors import TremoraError, log, significant
from tremora.io.catalogs.events import LABEL_JOINER, Event
from tremora.io.reader import EventReader
from tremora.io.recordings.sound import played_seconds, true_seconds
from tremora.io.recordings.sources import joined
from tremora.signal.onset import CLEAR_DB, event_span, signal_level
from tremora.signal.preprocess import Preprocess

_CONTEXT, _LONGEST, _QUIET = 48, 512, 128  # frames: around a box, in a stretch, in one of background
_FEWEST_QUIET = 50
_NAMED = 5


class Box(NamedTuple):
    """Seconds into a stretch. With no `label`, it speaks of every class."""

    start: float
    end: float
    label: str | None
    known: Presence


@dataclass(frozen=True)
class Stretch(Event):
    """A piece of a recording, which is read as any event is. Its label lists the classes in it.

    Attributes:
        complete: the time outside its boxes is background.
        rows: the catalogue's events that belong to it.
    """

    boxes: tuple[Box, ...] = ()
    complete: bool = True
    rows: tuple[Event, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, like: Event, boxes: Sequence[Box], **changes: Any) -> Stretch:
        labels = sorted({box.label for box in boxes if box.label and box.known >= Presence.WEAK_LABEL})
        own = {"label": LABEL_JOINER.join(labels) or None, "several_labels": len(labels) > 1, "band": None}
        return cls(**{**vars(like), **own, "boxes": tuple(boxes), **changes})

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(sorted({b.label for b in self.boxes if b.label and b.known >= Presence.WEAK_LABEL}))


@dataclass(frozen=True)
class Annotations:
    """Turns a catalogue into stretches.

    Attributes:
        complete: whether the time between the boxes of a recording is background.
        read: decodes events whose extent must be measured.
    """

    reader: EventReader
    is_background: Callable[[str], bool]
    complete: bool
    read: Callable[[Sequence[Event]], EventSet]

    def stretches(
        self, events: Sequence[Event], step_s: float | None, seed: int
    ) -> tuple[list[Stretch], float]:
        """Return the stretches, and the time step: `step_s`, or else one that suits the events' lengths."""
        recordings: dict[object, list[Event]] = defaultdict(list)
        for event in self._with_ends([_plain(event) for event in events if _is_box(event)]):
            recordings[self._recording(event)].append(event)
        # A row with several labels says what its time contains, but not when.
        clips = list(self._clips([e for e in events if e.label and (e.several_labels or not _is_box(e))]))
        placed = [found for own in recordings.values() if (found := self._placed(own))]
        step_s = step_s or _step([box for *_, boxes in placed for _, box in boxes], clips)
        brief = [e for *_, boxes in placed for e, b in boxes if b.label and b.end - b.start < step_s / 2]
        _name(
            brief,
            f"far shorter than a frame of {significant(step_s)} s",
            "Each is widened to one; or lower features.step_s",
        )
        if placed and self.complete:
            log.warning(
                "Time with no box counts as background, in each file with a box and from a bulletin's first "
                "event to its last. If some events are not listed, set classifier.unlabelled=ignore."
            )
        busy, quiet = [], []
        for own, spans, boxes in placed:
            regions, free = _regions(spans, [box for _, box in boxes], step_s)
            busy += [s for region in regions for s in self._cut(own, region, boxes, step_s)]
            quiet += [(own, at, boxes) for at in free] if self.complete else []
        wanted = max(len(busy), _FEWEST_QUIET)
        for k in sorted(np.random.default_rng(seed).permutation(len(quiet))[:wanted]):
            own, at, boxes = quiet[k]
            near = min(boxes, key=lambda pair: abs(pair[1].start - at))[0]
            busy.append(self._stretch(own, near, (at, at + _QUIET * step_s), [], []))
        return [*busy, *clips], step_s

    def _recording(self, event: Event) -> object:
        named = {name.lower(): value for name, value in event.extra.items()}
        listed = self.reader.settings.listed_station and (named.get("channel") or named.get("station"))
        return event.paths, event.utc, listed

    def _with_ends(self, events: list[Event]) -> list[Event]:
        """Give each event with no end the one that its signal shows, or else the usual length."""
        if not (endless := [event for event in events if event.end is None]):
            return events
        if len(endless) < len(events) / 2:
            _name(endless, "of no length", "Each gets the end that its signal shows")
        opened, lengths = self.read(endless), {}
        for record, span in zip(opened.records, _measured(opened), strict=True):
            if span and (length := span[1] + record.lead_s - opened.around_s[0]) > 0:
                lengths[record.event] = length
        known = [*lengths.values(), *(e.end - (e.start or 0) for e in events if e.end is not None)]
        usual = float(np.median(known or [opened.around_s[1] / 4]))
        return [e if e.end is not None else _plain(e, (e.start or 0) + lengths.get(e, usual)) for e in events]

    def _clips(self, events: list[Event]) -> Iterator[Stretch]:
        """A lone seismic event gets the box that its signal shows. Other clips only say what they contain."""
        opened = self.read(events) if events else None
        if opened is None:
            return
        spans = [None] * len(opened) if opened.sound else _measured(opened)
        for record, span in zip(opened.records, spans, strict=True):
            event, lead = record.event, record.lead_s
            labels = [label for label in event.labels if not self.is_background(label)]
            boxes = [Box(lead, lead + record.duration_s, label, Presence.WEAK_LABEL) for label in labels]
            if span and len(labels) == 1:
                onset, end = span[0] + lead, span[1] + lead
                boxes = [
                    Box(onset, end, labels[0], Presence.PRESENT),
                    Box(end, 2 * end - onset, labels[0], Presence.UNSURE),  # where a coda ends is a guess
                ]
            yield Stretch.of(event, boxes, rows=(event,))

    def _placed(self, events: list[Event]) -> tuple[Event, list[Span], list[tuple[Event, Box]]] | None:
        """Return a recording as one of its events, the times it covers, and its boxes in true seconds."""
        like, files = events[0], self.reader.files(events[0])
        times = np.array([(e.start, e.end) for e in events], float)
        if not files:
            source = self.reader.source
            held = [span for site in source.sites() for span in source.intervals(site)] if source else []
            spans = joined(held) or [(-math.inf, math.inf)]
        elif file := file_span(files[0], self.reader):
            spans = [file[0] if like.utc else (0.0, file[0][1] - file[0][0])]
            times = times if like.utc else np.vectorize(lambda t: true_seconds(files[0], t))(times)
        else:
            log.warning(f"{like.origin}: {files[0]} cannot be read, so its {len(events)} boxes are left out.")
            return None
        inside = np.array([any(start < b and end > a for a, b in spans) for start, end in times])
        where = f"outside {files[0].name}" if files else "outside the recordings"
        _name([e for e, kept in zip(events, inside, strict=True) if not kept], where, "Each is left out")
        beyond = inside & (times[:, 1] > spans[-1][1] + 0.1 * (times[:, 1] - times[:, 0]))
        _name(
            [e for e, cut in zip(events, beyond, strict=True) if cut], f"partly {where}", "Each is cut short"
        )
        boxes = [(events[i], self._box(events[i], *times[i])) for i in np.argsort(times[:, 0]) if inside[i]]
        if not files and boxes:  # a bulletin says nothing of the time before and after it
            margin = 2 * float(np.median(np.diff(times)))
            first, last = boxes[0][1].start - margin, max(box.end for _, box in boxes) + margin
            spans = [(max(a, first), min(b, last)) for a, b in spans if a < last and b > first]
        return (like, spans, boxes) if boxes else None

    def _box(self, event: Event, start: float, end: float) -> Box:
        if event.label is None or event.several_labels:
            return Box(start, end, None, Presence.UNSURE)
        if self.is_background(event.label):
            return Box(start, end, None, Presence.ABSENT)
        return Box(start, end, event.label, Presence.PRESENT)

    def _cut(
        self, like: Event, region: Span, boxes: list[tuple[Event, Box]], step_s: float
    ) -> Iterator[Stretch]:
        """Cut a region between its boxes: where the group or the split changes, and where it grows long."""
        own = [(event, box) for event, box in boxes if box.start < region[1] and box.end > region[0]]
        edges, owners, reached = [region[0]], [own[0][0]], own[0][1].end
        for (_, earlier), (event, box) in pairwise(own):
            at = min((reached + box.start) / 2, box.start)
            other = (event.group, event.split) != (owners[-1].group, owners[-1].split)
            long = reached <= box.start and at - edges[-1] > _LONGEST * step_s < 4 * (region[1] - at)
            if (other or long) and at > max(edges[-1], earlier.start):
                edges.append(at)
                owners.append(event)
            reached = max(reached, box.end)
        starts, ends = np.array([box[:2] for _, box in own]).T
        for (first, last), owner in zip(pairwise([*edges, region[1]]), owners, strict=True):
            for a, b in pairwise(np.linspace(first, last, int((last - first) / (2 * _LONGEST * step_s)) + 2)):
                near = [own[i] for i in np.flatnonzero((starts < b) & (ends > a))]
                # A test event that reaches into a training stretch teaches nothing.
                hidden = [event.split == "test" != owner.split for event, _ in near]
                seen = [
                    box._replace(label=None, known=Presence.UNSURE) if hide else box
                    for (_, box), hide in zip(near, hidden, strict=True)
                ]
                rows = [event for event, box in near if max(box.start, region[0]) >= a and event.label]
                yield self._stretch(like, owner, (a, b), seen, [e for e in rows if not e.several_labels])

    def _stretch(self, like: Event, owner: Event, span: Span, boxes: list[Box], rows: list[Event]) -> Stretch:
        start, end = times = tuple(map(float, span))
        if not like.utc:
            file = self.reader.files(like)[0]
            start, end = (played_seconds(file, t) for t in times)
        return Stretch.of(
            replace(like, parts=tuple(replace(p, start=start, end=end) for p in like.parts)),
            [box._replace(start=box.start - times[0], end=box.end - times[0]) for box in boxes],
            **{
                "id": f"around {owner.id}",
                "origin": owner.origin,
                "group": owner.group,
                "split": owner.split,
            },
            **{"start": start, "end": end, "complete": self.complete, "rows": tuple(rows)},
        )


def _is_box(event: Event) -> bool:
    """Whether it marks one stretch of time in recordings that other events may share."""
    parts = event.file_parts()
    if not parts:
        return event.start is not None
    alike = len({(part.start, part.end, part.utc) for part in parts}) == 1
    return alike and parts[0].start is not None and not any(part.member for part in parts)


def _plain(event: Event, end: float | None = None) -> Event:
    """Return a box with its own times those of its files, and with another `end` if one is given."""
    times: Any = event.parts[0] if event.parts else event
    end = times.end if end is None else end
    parts = tuple(replace(part, end=end) for part in event.parts)
    return replace(event, start=times.start, end=end, utc=times.utc, parts=parts)


def _measured(events: EventSet) -> Iterator[Span | None]:
    """Yield the seconds into each record at which its signal starts and ends, if it stands out clearly."""
    conditioning, rate = Preprocess(window_s=None).adapted(events.summary()), events.sampling_rate
    for event in map(conditioning, events):
        onset, end = (int(x) / rate for x in event_span(event.samples, event.real, rate))
        clear = float(signal_level(event.samples, event.real, rate).max()) > CLEAR_DB
        yield (onset, end) if clear and end > onset else None


def _step(boxes: list[Box], clips: list[Stretch]) -> float:
    steps = defaultdict(list)
    for box in [*boxes, *(box for clip in clips for box in clip.boxes)]:
        if box.known >= Presence.WEAK_LABEL:
            frames = FRAMES_PER_EVENT if box.known == Presence.PRESENT else FRAMES_PER_CLIP
            steps[box.label].append((box.end - box.start) / frames)
    if not steps:
        raise TremoraError(
            "No labelled event lies in a recording that can be read, apart from background. "
            "Add labels, name their column with catalog.label_column, or see `tremora inspect`."
        )
    return float(f"{min(np.median(own) for own in steps.values()):.2g}")


def _regions(spans: list[Span], boxes: list[Box], step_s: float) -> tuple[list[Span], list[float]]:
    """Return the times around the boxes, and the starts of the stretches of background that fit between."""
    context, quiet = _CONTEXT * step_s, _QUIET * step_s
    around = joined(((box.start - context, box.end + context) for box in boxes), quiet)
    regions, free = [], []
    for first, last in spans:
        own = [
            (a if a - first >= quiet else first, b if last - b >= quiet else last)
            for a, b in around
            if any(box.start < min(b, last) and box.end > max(a, first) for box in boxes)
        ]
        regions += own
        for a, b in np.reshape([first, *np.ravel(own), last], (-1, 2)):
            free += (a + quiet * np.arange((b - a) // quiet)).tolist()
    return regions, free


def _name(events: Sequence[Event], what: str, outcome: str) -> None:
    if events:
        named = "; ".join(event.origin or event.id for event in events[:_NAMED])
        more = f"; and {len(events) - _NAMED} more" if len(events) > _NAMED else ""
        log.warning(
            f"{len(events)} {'boxes are' if len(events) > 1 else 'box is'} {what} ({named}{more}). {outcome}."
        )
