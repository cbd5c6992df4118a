"""What the formats without a header row share."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from tremora.errors import TremoraError, suggest
from tremora.io import limits
from tremora.io.catalogs.events import CatalogSettings, Event
from tremora.io.paths import SOUND_SUFFIXES, stamp
from tremora.io.tables import read_text, split_lines


def first_line(head: str) -> str:
    """Return the first line that is neither blank nor a comment."""
    return next((line for line in split_lines(head) if _has_content(line)), "")[:2000]


def numbered_lines(path: Path, legacy: str = "cp1252") -> list[tuple[int, str]]:
    """Return the lines that are neither blank nor comments, each with its number."""
    text = read_text(path, legacy=legacy)
    limits.check(text.count("\n"), limits.CATALOG_ROWS, f"{path} has {{}} lines", "Split it.")
    return [(number, line) for number, line in enumerate(split_lines(text), 1) if _has_content(line)]


def _has_content(line: str) -> bool:
    return bool(line.strip(" \t,;")) and not line.startswith("#")


@contextmanager
def located(path: Path, number: int) -> Iterator[str]:
    """Yield a line's place, and put it before any error."""
    origin = f"{path}, line {number}"
    try:
        yield origin
    except TremoraError as error:
        raise TremoraError(f"{origin}: {error}") from None


def with_label_field(path: Path, events: list[Event], settings: CatalogSettings) -> list[Event]:
    """Take the class from the field that catalog.label_column names, if it names one."""
    name = settings.label_column
    if name is None or name == "label":
        return events
    fields = {field for event in events for field in event.extra}
    if events and name not in fields and name.lower() != "none":
        raise TremoraError(
            f'{path} has no field "{name}" (catalog.label_column). {suggest(name, fields | {"label"})}'
        )
    return [replace(event, label=event.extra.get(name) or None) for event in events]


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
