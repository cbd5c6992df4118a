"""What several formats share: numbered lines, and finding the sound that they annotate."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from tremora.errors import TremoraError, prefixed, suggest
from tremora.io.catalogs.events import CatalogSettings, Event, Listing, Part
from tremora.io.paths import SOUND_SUFFIXES, resolve, stamp
from tremora.io.tables import LeftOut
from tremora.io.text import read_catalog_text, split_lines


def first_line(head: str) -> str:
    """Return the first line that is neither blank nor a comment."""
    return next((line for line in split_lines(head) if _has_content(line)), "")[:2000]


def numbered_lines(
    path: Path, settings: CatalogSettings, encoding: str | None = None
) -> tuple[list[tuple[int, str]], list[LeftOut]]:
    """Return the lines that are neither blank nor comments, each with its number, and the comments.

    `encoding` is the format's own, if it has one.
    """
    text = read_catalog_text(path, settings.encoding, encoding)
    lines = list(enumerate(split_lines(text), 1))
    comments = [line_left_out(path, number, "a comment") for number, line in lines if line[:1] == "#"]
    return [(number, line) for number, line in lines if _has_content(line)], comments


def line_left_out(path: Path, number: int, reason: str, doubtful: bool = False) -> LeftOut:
    return LeftOut(str(path), number, reason, doubtful, "line")


def _has_content(line: str) -> bool:
    return bool(line.strip(" \t,;")) and not line.startswith("#")


@contextmanager
def located(path: Path, number: int) -> Iterator[str]:
    """Yield a line's place, and put it before any error."""
    origin = f"{path}, line {number}"
    with prefixed(f"{origin}:"):
        yield origin


def listing(
    path: Path, events: list[Event], left_out: list[LeftOut], settings: CatalogSettings, time: str, label: str
) -> Listing:
    """Say that `time` and `label` are the sources, unless catalog.label_column names another field."""
    name = settings.label_column
    if name is None or name == "label":
        return Listing(events, f"Time from {time}; class from {label}.", left_out)
    fields = {field for event in events for field in event.extra}
    if events and name not in fields and name.lower() != "none":
        raise TremoraError(
            f'{path} has no field "{name}" (catalog.label_column). {suggest(name, fields | {"label"})}'
        )
    events = [replace(event, label=event.extra.get(name) or None) for event in events]
    return Listing(events, f'Time from {time}; class from "{name}".', left_out)


def found_here(text: str, folder: Path) -> Path:
    """Return a file that another computer's path names: at that path, or else beside the table."""
    stated, beside = resolve(text, folder), resolve(re.split(r"[\\/]", text)[-1], folder)
    return next((path for path in (stated, beside) if stamp(path)[0] >= 0), stated)


def with_sound(path: Path, events: list[Event]) -> list[Event]:
    """Give each event of an annotation table its sound: the file that it names, else the table's namesake."""
    folder = path.absolute().parent.resolve()
    sound, found = annotated_sound(path)
    named = {text: (found_here(text, folder),) for text in {event.path_text for event in events} if text}
    placed = []
    for event in events:
        if not event.path_text:
            parts = () if found else (Part(sound, event.start, event.end, guessed=True),)
            event = replace(event, paths=(sound,), path_text=sound.name, parts=parts)
        elif event.paths != named[event.path_text]:
            event = replace(event, paths=named[event.path_text])
        placed.append(event)
    return placed


def files_up_to(first: Path, last: Path) -> tuple[Path, ...]:
    """Return the sound files that follow `first` in order of name, up to and with `last`."""
    if stamp(last)[0] < 0:
        last = first.parent / re.split(r"[\\/]", str(last))[-1]
    if last.name == first.name:
        return ()
    names = (
        _sounds(first.parent, stamp(first.parent)).values()
        if first.parent == last.parent and stamp(first)[0] >= 0
        else ()
    )
    between = [name for name in names if first.name < name < last.name and name.endswith(last.suffix)]
    return (*map(first.with_name, between), last)


def annotated_sound(path: Path) -> tuple[Path, bool]:
    """Return the sound file beside an annotation file with the same name, and whether it exists."""
    folder = path.absolute().parent.resolve()
    sounds = _sounds(folder, stamp(folder))
    plain = re.sub(
        r"(?i)(\.(table\.\d+|birdnet|audacity|selections|band\.limited)(\..*)?|[._ -]labels?)$", "", path.stem
    )
    stems = [
        path.stem,
        plain,
        *(path.stem[:at] for at in range(len(path.stem), 0, -1) if path.name[at:][:1] == "."),
    ]
    for stem in stems:
        if stem in sounds:
            return folder / sounds[stem], True
    return folder / (plain if plain.lower().endswith(SOUND_SUFFIXES) else f"{plain}.wav"), False


@lru_cache(maxsize=16)
def _sounds(folder: Path, stamped: object) -> dict[str, str]:
    names = sorted(os.listdir(folder))  # noqa: PTH208
    return {name.rpartition(".")[0]: name for name in names if name.lower().endswith(SOUND_SUFFIXES)}
