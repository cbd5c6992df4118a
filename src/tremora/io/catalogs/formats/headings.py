"""What a column's name says: its role, and the unit, zone or layout of its values."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from tremora.errors import TremoraError
from tremora.io.times import ORDERS, parse_zone

_USUAL = {
    "label": "label class classification eventclass classname labelname eventlabel eventtype sourcetype type "
    "category calltype species annotation labels etype typ clase tipo classe klasse etiqueta commonname "
    "scientificname",
    "path": "path file filename filepath wavfile audiofile soundfile recording waveformfile archivo fichier",
    "start": "start starttime begin begintime onset onsettime datetime time timestamp eventtime origintime "
    "startdatetime arrivaltime picktime utc hora heure inicio uhrzeit waktu hrmn",
    "date": "date startdate eventdate origindate fecha datum begindate onsetdate tanggal",
    "end": "end endtime stop stoptime enddatetime fin",
    "end_date": "enddate stopdate",
    "end_path": "endpath endfile",
    "duration": "duration length dur duracion duración duree durée",
    "duration_unit": "durationunit durationunits lengthunit durunit",
    "zone": "timezone tz utcoffset gmtoffset tzoffset timezoneoffset zonahoraria fuseauhoraire zeitzone",
    "id": "id eventid evid",
    "group": "group",
    "split": "split",
    "low_hz": "low lowfreq lowfrequency minfreq freqmin fmin",
    "high_hz": "high highfreq highfrequency maxfreq freqmax fmax",
    "offset": "offset",
    "whole_file": "wholefile",
    "year": "year yr yyyy yy",
    "month": "month mo mon",
    "day": "day dy dd",
    "day_of_year": "doy dayofyear jday julday julianday",
    "hour": "hour hr hh",
    "minute": "minute min mn mi",
    "second": "second sec seconds ss",
    "millisecond": "millisecond milliseconds msec",
    "microsecond": "microsecond microseconds",
}
USUAL = {role: names.split() for role, names in _USUAL.items()}
"""For each role, the names that it goes by, best first, without case, spaces or unit."""
ROLES = {name: role for role, names in USUAL.items() for name in names}

_SECONDS = {
    1e-9: "ns nanoseconds",
    1e-6: "us μs usec microseconds",
    1e-3: "ms msec msecs millis millisec millisecs millisecond milliseconds",
    1: "s sec secs second seconds seg segundos secondes sek sekunden detik",
    60: "mn min mins minute minutes minutos minuten menit",
    3600: "h hr hrs hour hours horas heures",
    86_400: "d day days",
}
SECONDS = {name: scale for scale, names in _SECONDS.items() for name in names.split()}
HERTZ: dict[str, float] = {"hz": 1, "hertz": 1, "khz": 1000, "kilohertz": 1000}
_SAMPLES = ("sample", "samples", "samp", "frame", "frames", "npts")
_VAGUE_ZONES = (
    "local locale lt lst cst cdt ist bst ast adt sst gst cot ect pet clt art brt ret cat wat msk et pt ct"
)
VAGUE_ZONES = frozenset(_VAGUE_ZONES.split())
"""Words that say that times are not UTC, but not which zone they are in."""
_FILLER_WORDS = (
    "time date in into from since of the to file recording start elapsed relative decimal iso format p onset "
    "origin arrival pick coda manual auto approx estimated optional required text posix unix epoch zone and "
    "timestamp total event signal call"
)
_FILLER = frozenset(_FILLER_WORDS.split())

_NO_VALUE = r"none nan na n/a #n/a <na> null nat - -- --- – — \n"
NO_VALUE = frozenset(["", *_NO_VALUE.split()])
"""Spellings of an empty cell among times and numbers. A "?" or a formula's error there is refused instead."""

_SUFFIX = re.compile(r"(.+)[_ .-](s|secs?|seconds|ms|mi?n|minutes|h|hours|d|k?hz|utc|gmt|local)", re.I)
_MEASURED = ("start", "date", "end", "end_date", "duration", "offset", "zone", "low_hz", "high_hz")
_STEMS = re.compile("|".join(name for role in _MEASURED for name in USUAL[role]))
_EDGE = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")
_FIXED_PHRASES = re.compile(
    r"\best\.|iso[ -]?8601|rfc[ -]?3339|(12|24)[ -]?h\w*|am ?/ ?pm|(?<=since )1970(-01-01)?"
)
_STRFTIME = dict(
    zip(
        "YymdjHIMSfpz",
        ["yyyy", "yy", "mm", "dd", "ddd", "hh", "hh", "mm", "ss", "f", "am/pm", "zone"],
        strict=True,
    )
)
_OFFSET = re.compile(r"(?:(?:utc|gmt|ut|tu) ?|(?<!\w))[+-] ?\d\d?(?::?\d\d)?(?!\d)")
_DATE_LAYOUT = re.compile(
    r"(?<![a-z])(y+|a+|m+|d+|j+)[-/._ ]?(m+|d+|j+|doy)(?:[-/._ ]?(y+|a+|d+|j+))?t?(?![a-gi-z])"
)
_CLOCK_LAYOUT = re.compile(
    r"(?<![a-z])(?:(?P<h>hh[:._-]?|h(?:rs?|ours?)?:)m(?:m|in[a-z]*|n)?(?P<s>[:._-]?s(?:s|ec[a-z]*)?)?"
    r"|(?:mm[:._-]?|m(?:in[a-z]*)?:)s(?:s|ec[a-z]*)?)(?:[.,][sfm]+)?"
)


@dataclass(frozen=True)
class ColumnUnits:
    """What follows a column's bare name, as in "Duration (ms)", "Time CST" or "Date (dd/mm/yy)".

    Attributes:
        seconds, hertz: the size of the unit.
        zone: as written; it may be one of `VAGUE_ZONES`.
        half: "a" or "p".
        order: of a date: one of `ORDERS`, or "yd" for a day of the year.
        compact: whether that date has no separators.
        clock: "hm", "hms" or "ms".
        unknown: the words that were not understood.
    """

    seconds: float | None = None
    hertz: float | None = None
    samples: bool = False
    zone: str = ""
    half: str = ""
    order: str = ""
    compact: bool = False
    clock: str = ""
    unknown: str = ""


class Name(NamedTuple):
    """`loose` marks a reading that gives way to any column with a plainer name."""

    bare: str
    qualifier: str
    loose: bool = False


@dataclass(frozen=True)
class Heading:
    index: int
    name: str
    qualifier: str = ""

    @property
    def units(self) -> ColumnUnits:
        return parse_units(self.qualifier)


@lru_cache(maxsize=4096)
def split_name(name: str) -> Name:
    """Return a column's bare name, and what else the name holds."""
    whole = text = unicodedata.normalize("NFKC", name).strip()
    qualifier = ""
    if match := re.fullmatch(r"([^(\[]+)[(\[]([^(\[]*)[)\]]", text) or _SUFFIX.fullmatch(text[:200]):
        text, qualifier = match[1], match[2].strip()
    bare = _bare(text)
    if bare in ROLES or len(whole) > 60:
        return Name(bare, qualifier)
    units = parse_units(whole) if re.match(r"#? ?(yy|dd|mm|hh)", whole, re.I) else ColumnUnits()
    if (units.order or units.clock) and not units.unknown:
        # The layout is the name, as in "YYYYmmdd HHMMSS.ss".
        both = bool(units.order and units.clock)
        return Name("datetime" if both else "date" if units.order else "time", whole, not both)
    return (_STEMS.search(bare) and _name_among_qualifiers(whole)) or Name(bare, qualifier)


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def _name_among_qualifiers(name: str) -> Name | None:
    """Find a usual name between words that are all understood, as in "Local time" or "durationMins"."""
    edges = [(0, 0), *(edge.span() for edge in _EDGE.finditer(name)), (len(name), len(name))]
    spans = [(first, last) for _, first in edges for last, _ in edges if first < last]
    for first, last in sorted(spans, key=lambda span: (-span[1], span[0])):
        bare, before, after = _bare(name[first:last]), name[:first], name[last:]
        if ROLES.get(bare) in _MEASURED and bare != "utc":
            units, prefix = parse_units(f"{before} {after}"), parse_units(before)
            part = _bare(after) in (
                "day",
                "ofday",
                "hour",
                "hr",
                "minute",
                "second",
                "millisecond",
            )  # of a date
            if units != ColumnUnits() and not (units.unknown or part) and (prefix.zone or not _bare(before)):
                return Name(bare, f"{before} {after}".strip(" _"), True)
    return None


@lru_cache(maxsize=4096)
def parse_units(qualifier: str) -> ColumnUnits:
    found: dict[str, Any] = {}
    zones = [name for name in re.findall(r"[A-Za-z]+(?:/[\w+-]+)+", qualifier) if is_zone(name)]
    for name in zones:
        qualifier = qualifier.replace(name, " ")
    qualifier = re.sub(r"%(\w)", lambda code: _STRFTIME.get(code[1], code[0]), qualifier)
    qualifier = re.sub(r"(?i)zulu|u\.t\.c\.?|g\.m\.t\.?", "UTC", qualifier)
    text = _FIXED_PHRASES.sub(" ", qualifier.lower().replace("−", "-").replace("_", " "))
    zones += [offset.upper() for offset in _OFFSET.findall(text)]
    text = _OFFSET.sub(" ", text)
    for layout in _DATE_LAYOUT.finditer(text):
        order = "".join(part[0] for part in layout.groups("") if part).replace("a", "y").replace("j", "d")
        if order in (*ORDERS, "yd"):
            found["order"], text = order, text.replace(layout[0], " ", 1)
            found["compact"] = layout[0].isalpha()
    if clock := _CLOCK_LAYOUT.search(text):
        found["clock"], text = (
            "hms" if clock["s"] else "hm" if clock["h"] else "ms",
            text.replace(clock[0], " "),
        )
    named, vague, unknown = [], [], []
    for word in re.findall(r"[^\W_]+", text.replace(".m.", "m")):
        if word in SECONDS:
            found["seconds"] = SECONDS[word]
        elif word in HERTZ:
            found["hertz"] = HERTZ[word]
        elif word in _SAMPLES:
            found["samples"] = True
        elif word in ("am", "pm"):
            found["half"] = word[0]
        elif word in VAGUE_ZONES:
            vague.append(word if word.startswith("local") else word.upper())
        elif word.isalpha() and is_zone(word):
            named.append(word.upper())
        elif word not in _FILLER:
            unknown.append(word)
    if len({parse_zone(name) for name in named}) > 1:  # EST/EDT: it depends on the day
        named = ["/".join(named)]
    return ColumnUnits(**found, zone=next(iter([*zones, *named, *vague]), ""), unknown=" ".join(unknown))


@lru_cache(maxsize=256)
def is_zone(text: str) -> bool:
    """Whether a text names one time zone beyond doubt."""
    try:
        parse_zone(text)
    except TremoraError:
        return False
    return True
