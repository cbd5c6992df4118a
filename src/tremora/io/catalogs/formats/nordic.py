"""SEISAN's Nordic format, old and new: S-files, or many events in one file.

Only the header lines are read, so files whose phase lines ObsPy refuses still give their time and class.
"""

import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

from tremora.errors import TremoraError
from tremora.io import limits
from tremora.io.atomic import atomic_path
from tremora.io.catalogs.events import CatalogSettings, Event, Listing, Part, Verdict
from tremora.io.catalogs.formats.lines import first_line, listing, located
from tremora.io.paths import resolve, stamp
from tremora.io.text import read_bytes, read_catalog_text, read_text, split_lines
from tremora.io.times import full_year, parse_number, parse_time

_HEADER = re.compile(r" ([ \d]{2}\d\d) ([ \d]\d)([ \d]\d)[ F]([ \d]{2})([ \d]{2}) ([ \d.-]{4}).([LRD ])(.?)")
_EVENT_IDS = {
    "E": "explosion",
    "P": "probable explosion",
    "Q": "earthquake",
    "*": "earthquake",
    "I": "induced or triggered event",
    "L": "landslide",
    "X": "landslide",
    "S": "acoustic",
    "C": "ice quake",
    "G": "ice quake",
    "O": "other event",
}
_PRESUMED = {"R": "regional earthquake", "D": "distant earthquake"}
_VOLCANIC = " VOLC MAIN"
_OURS = " TREMORA "


def recognises(path: Path, head: str) -> bool:
    line = first_line(head).rstrip()
    return bool((match := _HEADER.match(line)) and match[7] != " " and line[79:] in ("", "1"))


def read(path: Path, settings: CatalogSettings) -> Listing:
    lines = split_lines(read_catalog_text(path, settings.encoding, "latin-1"))
    events = [event for event, _ in _events(path, lines)]
    return listing(path, events, [], settings, "Nordic's type-1 lines", "VOLC MAIN, else the event ID")


def _events(path: Path, lines: list[str]) -> Iterator[tuple[Event, range]]:
    """Yield each event with the indices of its lines."""
    filled = [i for i, line in enumerate(lines) if line.strip()]
    # In a compact file each line is an event. Elsewhere further type-1 lines are other agencies' solutions.
    compact = len(filled) > 1 and all(_HEADER.match(lines[i]) and _kind(lines[i]) == "1" for i in filled)
    compact = compact and filled[-1] - filled[0] + 1 == len(filled) and not re.search(r"\.S\d{6}$", path.name)
    firsts = [i for i in filled if compact or i == 0 or not lines[i - 1].strip() or _after_phases(lines, i)]
    limits.check(len(firsts), limits.CATALOG_ROWS, f"{path} has {{}} events", "Split it.")
    seen: Counter[str] = Counter()
    folder = path.absolute().parent.resolve()
    for first, following in zip(firsts, [*firsts[1:], len(lines)], strict=False):
        own = range(first, next((i for i in range(first, following) if not lines[i].strip()), following))
        with located(path, first + 1) as origin:
            yield _event([lines[i].rstrip("\r\n") for i in own], folder, origin, seen), own


def _after_phases(lines: list[str], i: int) -> bool:
    """Whether a type-1 line follows phases, as where files were joined without their last blank line."""
    return (
        lines[i][79:80] == "1" and _kind(lines[i - 1]) in ("", "4", "7") and not _HEADER.match(lines[i - 1])
    )


def _kind(line: str) -> str:
    return line[79:80].strip()


def _event(lines: list[str], folder: Path, origin: str, seen: Counter[str]) -> Event:
    header = _HEADER.match(lines[0].ljust(23))
    if not header:
        raise TremoraError(
            "a Nordic event must start with a type-1 line. Correct it, or remove the blank line."
        )
    year, month, day, hour, minute = (int(field.replace(" ", "") or 0) for field in header.groups()[:5])
    year = full_year(year) if year < 100 else year
    seconds = header[6]
    for line in lines:  # the high-accuracy line repeats the time to the millisecond
        if _kind(line) == "H" and line[:15] == lines[0][:15]:
            seconds = line[16:22]
    start = parse_time(f"{year}-{month}-{day} 00:00") + hour * 3600 + minute * 60
    start += parse_number(seconds.strip() or "0", ".")
    if hour > 48 or minute > 60 or abs(parse_number(seconds.strip() or "0", ".")) > 1000:
        raise TremoraError(f'"{lines[0][:20].strip()}" is not a time. Correct it.')
    distance, code = header[7], header[8]
    kind = _PRESUMED.get(distance, "earthquake") if code == " " else _EVENT_IDS.get(code, code)
    label = None if code == "V" else kind
    name = f"{year}{month:02}{day:02}{hour:02}{minute:02}{int(start % 60):02}"
    files: list[str] = []
    for line in lines:
        if line.upper().startswith(_VOLCANIC):
            label = re.split(r" {2,}", line[10:79].strip())[0] or label
        elif _kind(line) == "I" and (stated := re.search(r"ID:(\d{12,14})", line)):
            name = stated[1]
        elif _kind(line) == "6" and not re.match(r" (ARC|BUD|SCP) ", line):  # those point into an archive
            files += line[1:79].split()
    seen[name] += 1
    paths = tuple(dict.fromkeys(_waveform_file(file, folder) for file in files))
    fields = {"latitude": (23, 30), "longitude": (30, 38), "depth_km": (38, 43), "magnitude": (55, 59)}
    return Event(
        name if seen[name] == 1 else f"{name} ({seen[name]})",
        paths,
        files[0] if files else "",
        start,
        utc=True,
        label=label,
        origin=origin,
        extra={"nordic_type": (distance + code).strip()}
        | {k: lines[0][a:b].strip() for k, (a, b) in fields.items()},
        parts=tuple(Part(path) for path in paths),
    )


def _waveform_file(name: str, folder: Path) -> Path:
    """Look beside the S-file, then where SEISAN would: REA/BASE/YEAR/MONTH has its twin under WAV."""
    places = [folder]
    if "REA" in folder.parts:
        at = len(folder.parts) - 1 - folder.parts[::-1].index("REA")
        top = Path(*folder.parts[:at], "WAV")
        places += [top.joinpath(*folder.parts[at + 1 :]), top]
    paths = [resolve(name, place) for place in places]
    return next((path for path in paths if stamp(path)[0] >= 0), paths[0])


def annotate(path: Path, output: Path, verdicts: Mapping[str, Verdict]) -> None:
    """Copy a file with each event's class set. Its former class goes into a comment, and all else stays."""
    # Latin-1 gives every byte back as it was.
    data = read_bytes(path)
    if data.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")):
        data = read_text(path).encode()
    lines = [line.decode("latin-1") for line in data.splitlines(keepends=True)]
    newline = "\r\n" if b"\r\n" in data else "\n"
    events = list(_events(path, [line.rstrip("\r\n") for line in lines]))
    compact = len(events) > 1 and len(events[0][1]) == 1 == events[1][1].start - events[0][1].start
    for event, own in events:
        block = [
            line if line.endswith(("\n", "\r")) else line + newline for line in lines[own.start : own.stop]
        ]
        if event.id in verdicts:
            block = _with_class(block, event, verdicts[event.id], newline)
        if compact:  # comments make it an ordinary file, whose events end with a blank line
            block.append(" " * 80 + newline)
        lines[own.start : own.stop] = ["".join(block), *[""] * (len(own) - 1)]
    with atomic_path(output) as temporary:
        temporary.write_bytes("".join(lines).encode("latin-1", "replace"))


def _with_class(lines: list[str], event: Event, verdict: Verdict, newline: str) -> list[str]:
    def comment(text: str) -> str:
        return f"{text[:79]:79}3{newline}"

    label = " ".join(verdict.label.split())
    codes = {name: code for code, name in reversed(_EVENT_IDS.items())}
    header = lines[0].rstrip("\r\n").ljust(79)
    volcanic = [i for i, line in enumerate(lines) if line.upper().startswith(_VOLCANIC)]
    added = []
    if label != event.label and verdict.decided:
        if volcanic:
            lines[volcanic[-1]] = comment(f"{_VOLCANIC} {label}")
        elif label in codes and header[22] != "V":
            lines[0] = f"{header[:22]}{codes[label]}{header[23:79]}1{newline}"
        else:
            added.append(comment(f"{_VOLCANIC} {label}"))
    note = verdict.note(event.label)
    added += [comment(_OURS + text) for text in textwrap.wrap(note, 79 - len(_OURS))]
    # Comments belong among the header lines, before the phases and their heading.
    at = next((i for i, line in enumerate(lines) if i and _kind(line) in ("", "4", "7")), len(lines))
    return lines[:at] + added + lines[at:]
