"""What a catalogue and its recordings hold, and what about them will go wrong in training."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

from tremora.errors import TremoraError, significant
from tremora.io.catalogs.events import Event
from tremora.io.catalogs.overlaps import overlapping
from tremora.io.reader import Around, EventReader
from tremora.io.recordings.assemble import Reading
from tremora.io.recordings.findings import KINDS
from tremora.io.times import format_time, plausible
from tremora.progress import track

_FEW = 10
_EXAMPLES = 4
_SLOTS = 30
_SAME_TIME_S = 0.01
_SLIGHT = 0.1  # of the shorter box: less of an overlap is loose drawing


@dataclass(frozen=True)
class Problem:
    """`cases` has a line for each file, channel or class concerned, and `events` every event's id."""

    kind: str
    text: str
    fix: str
    cases: Sequence[str] = ()
    events: Sequence[str] = ()

    @property
    def examples(self) -> list[str]:
        more = len(self.cases) - _EXAMPLES
        return [*self.cases[:_EXAMPLES], f"and {more:,} more"] if more > 1 else list(self.cases)


@dataclass
class ClassSummary:
    """`groups` are the catalogue's, else days, else files. `examples` are the readable events."""

    count: int = 0
    groups: set[str] = field(default_factory=set)
    durations_s: list[float] = field(default_factory=list)
    examples: list[Event] = field(default_factory=list)


@dataclass
class StationSummary:
    """`times` are those of the events in which the station is live, where they have a clock."""

    count: int = 0
    channels: set[str] = field(default_factory=set)
    rates: set[float] = field(default_factory=set)
    times: list[float] = field(default_factory=list)


@dataclass
class Survey:
    """The result of `inspect`. In `classes`, None stands for the unlabelled events."""

    n_events: int
    n_checked: int = 0
    n_readable: int = 0
    classes: dict[str | None, ClassSummary] = field(default_factory=dict)
    stations: dict[str, StationSummary] = field(default_factory=dict)
    rates: Counter[float] = field(default_factory=Counter)
    units: Counter[str] = field(default_factory=Counter)
    span: tuple[float, float] | None = None
    problems: list[Problem] = field(default_factory=list)

    def headline(self) -> str:
        dates = " from {} to {}".format(*(format_time(t)[:10] for t in self.span)) if self.span else ""
        checked = f" of the {self.n_checked:,} that were checked" if self.n_checked < self.n_events else ""
        text = f"{self.n_events:,} events{dates}; {self.n_readable:,}{checked} can be read"
        rates = ", ".join(f"{rate:g} Hz ({n:,})" for rate, n in self.rates.most_common(6))
        return f"{text}, in {' and '.join(self.units)}, at {rates}." if rates else f"{text}."

    def class_table(self) -> list[list[str]]:
        """Return a header and a row for each class."""
        rows = [["class", "events", "groups", "median length"]]
        for name, own in self.classes.items():
            length = f"{significant(median(own.durations_s), 4)} s" if own.durations_s else ""
            rows.append([name or "(unlabelled)", str(own.count), str(len(own.groups)), length])
        return rows

    def station_table(self) -> list[list[str]]:
        """Return a header and a row for each station. Its strip over time is # where it has most events."""
        first, last = self.span or (0, 0)

        def slots(times: Iterable[float]) -> Counter[int]:
            return Counter(
                min(max(int((t - first) / (last - first or 1) * _SLOTS), 0), _SLOTS - 1) for t in times
            )

        everywhere = slots({time for own in self.stations.values() for time in own.times})
        rows = [
            ["station", "events", "channels", "Hz", *(["first", "last", "over time"] if everywhere else [])]
        ]
        for name, own in self.stations.items():
            rates = " ".join(f"{rate:g}" for rate in sorted(own.rates))
            rows.append([name, str(own.count), " ".join(sorted(own.channels)), rates])
            if everywhere:
                here = slots(own.times)
                rows[-1] += [format_time(end(own.times))[:10] if own.times else "" for end in (min, max)]
                marks = (
                    "#" if 2 * here[i] > everywhere[i] else "+" if here[i] else "." for i in range(_SLOTS)
                )
                rows[-1].append("".join(mark if everywhere[i] else " " for i, mark in enumerate(marks)))
        return rows


def survey(
    events: Sequence[Event], reader: EventReader, limit: int | None = None, around_s: Around = (None, None)
) -> Survey:
    """Check every row, and the recordings of up to `limit` events spread over the catalogue."""
    n = len(events) if limit is None else min(limit, len(events))
    checked = [events[i * len(events) // n] for i in range(n)]
    result = Survey(len(events), n)
    for event in events:
        for own in _classes_of(event, result):
            own.count += 1
    times = {event.id: event.start for event in events if event.utc and event.start is not None}
    found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    unreadable: list[tuple[Event, str]] = []
    copies: dict[bytes, list[Event]] = defaultdict(list)
    reader.assembler.find_clipping = True
    for event in track(checked, "Reading events", n):
        try:
            reading = reader.read(event, None, around_s)
        except TremoraError as error:
            unreadable.append((event, str(error)))
            continue
        _count(result, event, reading)
        if reading.start is not None:
            times.setdefault(event.id, reading.start)
        copies[hashlib.sha256(reading.samples.data).digest()].append(event)
        for kind, subject, detail, *_ in reading.findings:
            shown = subject if subject and kind == "gap" else f"{subject or event.origin} ({detail})"
            found[kind][shown if detail else subject].append(event.id)
    for event in events:
        day = format_time(times[event.id])[:10] if event.id in times else None
        for own in _classes_of(event, result):
            own.groups.add(event.group or day or event.path_text or event.id)
    sound_times = [time for time in times.values() if plausible(time)]
    result.span = (min(sound_times), max(sound_times)) if sound_times else None
    result.classes = dict(sorted(result.classes.items(), key=lambda item: (item[0] is None, -item[1].count)))
    result.stations = dict(sorted(result.stations.items(), key=lambda item: (-item[1].count, item[0])))
    result.problems = [
        *_unreadable(unreadable, reader),
        *_class_problems(result),
        *_several_classes(events),
        *_catalog_problems(events, [same for same in copies.values() if len(same) > 1]),
        *_mixtures(result),
        *_trace_problems(found, reader),
    ]
    return result


def _classes_of(event: Event, result: Survey) -> list[ClassSummary]:
    """An event with several labels counts in each of their classes."""
    return [result.classes.setdefault(label, ClassSummary()) for label in event.labels or [None]]


def _count(result: Survey, event: Event, reading: Reading) -> None:
    result.n_readable += 1
    result.rates[reading.sampling_rate] += 1
    result.units[reading.unit] += 1
    for own in _classes_of(event, result):
        own.durations_s.append(reading.samples.shape[-1] / reading.sampling_rate)
        own.examples.append(event)
    for name in reading.stations:
        station = result.stations.setdefault(name, StationSummary())
        station.count += 1
        if reading.start is not None and plausible(reading.start):
            station.times.append(reading.start)
    for (s, _), (channel, rate) in reading.channels.items():
        result.stations[reading.stations[s]].channels.add(channel.code)
        result.stations[reading.stations[s]].rates.add(rate)


def _about(kind: str, text: str, fix: str, cases: Sequence[tuple[Event, str]]) -> Iterator[Problem]:
    if cases:
        examples = [f"{event.origin}: {detail}" for event, detail in cases]
        yield Problem(kind, _events(len(cases), text), fix, examples, tuple(event.id for event, _ in cases))


def _events(n: int, text: str) -> str:
    singular = re.sub(r"^(have|are)\b", lambda verb: {"have": "has", "are": "is"}[verb[0]], text)
    return f"1 event {singular}" if n == 1 else f"{n:,} events {text}"


def _unreadable(cases: list[tuple[Event, str]], reader: EventReader) -> Iterator[Problem]:
    fix = "Mend what each line names. Until then they are left out, each with a notice."
    yield from _about("unreadable", "cannot be read", fix, cases)
    if reader.source and reader.source.corrupt:
        lines = [f"{path}: {reason}" for path, reason in reader.source.corrupt.items()]
        yield Problem(
            "corrupt",
            f"Files under -w that cannot be read: {len(lines):,}",
            "Restore or remove them.",
            lines,
        )


def _class_problems(result: Survey) -> Iterator[Problem]:
    classes = {name: own for name, own in result.classes.items() if name is not None}
    if len(classes) < 2:
        text = "There is only one class" if classes else "No event has a label"
        yield Problem(
            "classes",
            f"{text}, and training needs two",
            "Name the column with catalog.label_column=NAME, or label events with tremora review."
            + " recipe=frames learns one class from its boxes." * bool(classes),
        )
        return
    fix = "Label more, or use 'catalog.merge={NEW:[A,B]}' or 'catalog.drop=[A]'."
    if few := [f"{name}: {own.count}" for name, own in classes.items() if own.count < _FEW]:
        yield Problem("small class", f"Classes with under {_FEW} events, too few to learn or score", fix, few)
    if alone := [
        f"{name}: {min(own.groups)}" for name, own in classes.items() if len(own.groups) == 1 < own.count
    ]:
        text = "Classes that lie in one group, day or file, and so cannot be both trained on and tested"
        yield Problem("one group", text, "Add examples from other days, or give a finer group column.", alone)
    spellings = defaultdict(list)
    for name in classes:
        spellings[re.sub(r"[\W_]|s\W*$", "", name.casefold())].append(f'"{name}"')
    if alike := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        fix = "If they are, join them with 'catalog.merge={A:[B]}'."
        yield Problem("spelling", "Classes that may be one, spelt in two ways", fix, alike)
    counts = [own.count for own in classes.values()]
    if max(counts) >= 20 * min(counts):
        text = f"The largest class has {max(counts) // min(counts)} times the events of the smallest"
        yield Problem("imbalance", text, "Judge a model by its balanced accuracy, not its accuracy.")


def _several_classes(events: Sequence[Event]) -> Iterator[Problem]:
    other: dict[int, Event] = {}
    for i, j in overlapping(events, _SLIGHT):
        if events[i].label and events[j].label and events[i].label != events[j].label:
            other.setdefault(i, events[j])
            other.setdefault(j, events[i])
    cases = [(events[i], f"{events[i].label} with {e.label} at {e.origin}") for i, e in sorted(other.items())]
    fix = "Train with recipe=frames, which learns overlaps. Other recipes hear both sounds under one label."
    yield from _about("overlap", "are in boxes that overlap one of another class", fix, cases)
    names = Counter(event.label for event in events if event.label and not event.several_labels)
    known = {name.casefold() for name in names}
    for mark in ";,|+/&":
        parts = {
            name: [part.strip().casefold() for part in name.split(mark)] for name in names if mark in name
        }
        seen = Counter(part for own in parts.values() for part in own)
        # "Wren, Pacific" is one name. A list's parts turn up alone, or all of them in other lists.
        lists = [
            f'"{name}": {names[name]}'
            for name, own in parts.items()
            if mark == ";" or known & set(own) or all(seen[part] > 1 for part in own)
        ]
        if lists:
            fix = f"""If they are, set 'catalog.label_separator="{mark}"' and train with recipe=frames."""
            yield Problem("list", "Labels that look like lists of classes", fix, lists)


def _catalog_problems(events: Sequence[Event], copies: list[list[Event]]) -> Iterator[Problem]:
    twins = {event.id: (event, same[0], "the same samples") for same in copies for event in same[1:]}
    timed = sorted(
        (event for event in events if event.start is not None),
        key=lambda event: (event.paths, event.start, event.band or ()),
    )
    for a, b in pairwise(timed):
        near = abs((b.start or 0) - (a.start or 0)) < _SAME_TIME_S
        if near and (a.paths, a.band) == (b.paths, b.band) and not any(p.member for p in a.parts):
            twins.setdefault(b.id, (b, a, "the same time"))
    for clash in (True, False):
        cases = [
            (
                event,
                f"{what} as {first.origin}" + (f", but {event.label} against {first.label}" if clash else ""),
            )
            for event, first, what in twins.values()
            if clash == bool(event.label and first.label and event.label != first.label)
        ]
        if clash:
            yield from _about("conflict", "are listed again with another label", "Keep the right row.", cases)
        else:
            fix = (
                "Remove the copies, or give them one group: a copy on each side of a split flatters a score."
            )
            yield from _about("duplicate", "are listed again", fix, cases)
    odd = [
        (e, format_time(e.start)) for e in events if e.utc and e.start is not None and not plausible(e.start)
    ]
    yield from _about(
        "implausible time", "have an implausible time", "Correct the year in the catalogue.", odd
    )
    sides: dict[str, str] = {}
    leaks = [
        (e, f"group {e.group} is in {sides[e.group]} and in {e.split}")
        for e in events
        if e.group and e.split and sides.setdefault(e.group, e.split) != e.split
    ]
    yield from _about(
        "split", "are on another side of the split than their group", "Keep each group on one side.", leaks
    )


def _mixtures(result: Survey) -> Iterator[Problem]:
    if len(result.units) > 1:
        text = f"The events are in different units ({', '.join(result.units)})"
        yield Problem("units", text, "Train one model for each: a model takes one unit.")
    rates = {rate for station in result.stations.values() for rate in station.rates}
    if rates and min(rates) < 0.99 * max(rates):
        fix = "If the rate goes with the class, set preprocess.high_hz below that."
        if "full scale" in result.units:
            fix = (
                "Training takes a higher rate if calls lie above that; cut.sampling_rate chooses it. If none "
                "do, and the rate goes with the class, choose the lowest."
            )
        yield Problem(
            "rates",
            f"The sampling rates run from {min(rates):g} to {max(rates):g} Hz",
            f"All are resampled to one, but the slowest hold nothing above {min(rates) / 2:g} Hz. {fix}",
        )


def _trace_problems(found: dict[str, dict[str, list[str]]], reader: EventReader) -> Iterator[Problem]:
    for kind, (_, text, fix) in KINDS.items():
        if kind in found:
            subjects = sorted(
                ((len(set(ids)), subject) for subject, ids in found[kind].items()), key=lambda s: -s[0]
            )
            ids = tuple(dict.fromkeys(i for own in found[kind].values() for i in own))
            lines = [subject if n == 1 else f"{subject}: {n:,} events" for n, subject in subjects]
            yield Problem(kind, _events(len(ids), text), fix, lines, ids)
    inventory = reader.assembler.inventory
    if inventory and (codes := inventory.likely_codes()):
        setting = ",".join(f"{old}:{new}" for old, new in (reader.settings.codes | codes).items())
        yield Problem(
            "codes",
            "The inventory knows some channels under other codes",
            f"If they are the same sensors, add 'recordings.codes={{{setting}}}'.",
        )
