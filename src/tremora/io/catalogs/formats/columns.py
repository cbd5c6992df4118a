"""Which column of a table means what."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from tremora.errors import TremoraError, suggest
from tremora.io.catalogs.events import CatalogSettings
from tremora.io.tables import Table

_USUAL = {
    "label": "label class classification eventclass classname labelname eventlabel eventtype sourcetype type "
    "category calltype species annotation labels etype typ clase tipo classe klasse etiqueta",
    "path": "path file filename filepath wavfile audiofile soundfile recording waveformfile archivo fichier",
    "start": "start starttime begin begintime onset onsettime datetime time timestamp eventtime origintime "
    "startdatetime arrivaltime picktime utc hora heure inicio",
    "date": "date startdate eventdate origindate fecha datum",
    "end": "end endtime stop stoptime enddatetime fin",
    "duration": "duration length dur duracion duración duree durée",
    "id": "id eventid evid",
    "group": "group",
    "split": "split",
    "low_hz": "low lowfreq lowfrequency minfreq freqmin fmin",
    "high_hz": "high highfreq highfrequency maxfreq freqmax fmax",
    "offset": "offset",
    "whole_file": "wholefile",
    "year": "year yr yyyy",
    "month": "month mo",
    "day": "day dy",
    "hour": "hour hr",
    "minute": "minute min",
    "second": "second sec seconds",
    "microsecond": "microsecond",
}
USUAL = {role: names.split() for role, names in _USUAL.items()}
"""For each role, the names that it goes by, best first, without case, spaces or unit."""

SECONDS = {"s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1e-3, "min": 60, "mn": 60, "minutes": 60}
SECONDS |= {"h": 3600, "hours": 3600, "d": 86_400}
HERTZ: dict[str, float] = {"hz": 1, "khz": 1000}
_SUFFIXES = {*SECONDS, *HERTZ, "utc", "gmt", "local"}
ROLES = {name: role for role, names in USUAL.items() for name in names}


@dataclass(frozen=True)
class Heading:
    """`unit` is what follows the name, as in "Duration (ms)", "low_khz" or "Time (UTC+7)"."""

    index: int
    name: str
    unit: str


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, str]:
    """Return a column's bare name and its unit."""
    text, unit = unicodedata.normalize("NFKC", name).strip().casefold(), ""
    if match := re.fullmatch(r"([^(\[]+)[(\[]([^(\[]*)[)\]]", text):
        text, unit = match[1], match[2].strip()
    elif (match := re.fullmatch(r"(.+)[_ .-](\w+)", text[:200])) and match[2] in _SUFFIXES:
        text, unit = match[1], match[2]
    return re.sub(r"[\W_]", "", text), unit


def count_known(cells: Sequence[str], settings: CatalogSettings, more: Sequence[str] = ()) -> int:
    """Count the cells that could be a column's name."""
    chosen = {split_name(name)[0] for role in USUAL if (name := getattr(settings, f"{role}_column", None))}
    names = {split_name(cell)[0] for cell in cells if len(cell) < 100}
    return len(names & ROLES.keys() | names & chosen | names & set(more))


def find_columns(
    table: Table, settings: CatalogSettings, own: dict[str, list[str]] | None = None
) -> dict[str, Heading]:
    """Give each role its column: the one that a setting names, else a format's `own`, else a usual name."""
    columns = [Heading(i, name, split_name(name)[1]) for i, name in enumerate(table.header)]
    found: dict[str, Heading] = {}
    chosen = {role: name for role in USUAL if (name := getattr(settings, f"{role}_column", None))}
    for role, name in chosen.items():
        same = [c for c in columns if c.name == name]
        same = same or [c for c in columns if split_name(c.name) == split_name(name)]
        if same:
            found[role] = same[0]
        elif name.lower() != "none":
            raise TremoraError(
                f'{table.path} has no column "{name}" (catalog.{role}_column). {suggest(name, table.header)}'
            )
    for role, names in (USUAL | (own or {})).items():
        if role in chosen:
            continue
        free = [c for c in columns if c not in found.values()]
        for name in names:
            same = [c for c in free if split_name(c.name)[0] == name]
            same = [c for c in same if c.unit in ("utc", "gmt")] or same
            same = [c for c in same if c.name == role] or same
            if any(row[c.index] != row[same[0].index] for c in same[1:] for _, row in table.rows):
                raise TremoraError(
                    f'{table.path}: the columns "{same[0].name}" and "{same[1].name}" could both be the '
                    f"{role}. Rename one."
                )
            if same:
                found[role] = same[0]
                break
    return found
