"""The time that a file's name or a sound file's header states, and what they say of the recorder."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tremora.errors import TremoraError
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.times import format_time, full_year, parse_zone

_NAMES = [
    re.compile(pattern, re.A)
    for pattern in (
        # AudioMoth, Song Meter and most others: 20210315_083005
        r"(?<!\d)((?:19|20)\d\d)(\d\d)(\d\d)[-_T$ .]?(\d\d)(\d\d)(\d\d)(?:[._](\d{3}|\d{6}))?(?!\d)",
        # 2021-03-15T08-30-05, and SEISAN's 2001-02-02-0303-55S
        r"(?<!\d)((?:19|20)\d\d)[-_.](\d\d?)[-_.](\d\d?)[-_T .]+"
        r"(\d\d?)[-_.:h]?(\d\d?)[-_.:m](\d\d?)(?:\.(\d{1,6}))?(?!\d)",
        r"(?<!\d)((?:19|20)\d\d)-(\d\d)-(\d\d)[-_T ](\d\d)(\d\d)(\d\d)()(?!\d)",
        # SoundTrap: serial number, then 210315083005
        r"(?<=\d\.)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)()(?!\d)",
        # SEISAN before 2000: 9610-23-2235-49S
        r"^(\d\d)(\d\d)-(\d\d)-(\d\d)(\d\d)-(\d\d)()(?=[A-Z])",
    )
]
_HOURS, _MINUTES = r"(?:0\d|1[0-4])", r"[-_:]?(?:00|30|45)"
_ZONE = re.compile(
    rf"""(?:[-_ (]*(?:UTC|GMT|utc)(?P<after_utc>[-+](?:{_HOURS}|\d)(?:{_MINUTES})?)?
    | [_ ]?(?P<east>\+{_HOURS}(?:{_MINUTES})?)
    | [_ ]?(?P<west>-(?:(?:0\d|1[0-2])[:_-]?00|0[239][:_-]?30))  # only zones that exist: - also separates
    | [-_ ](?P<letters>CES?T|EES?T|JST|HST|WIB|WITA|(?:NZ|AK|[PME])[SD]T)
    | Z)(?![\da-z]|\.\d)\)?""",
    re.X | re.A,
)
_UNCLEAR_ZONE = re.compile(
    r"(?<=[_ ])\+\d{1,4}(?![\d.])|(?:UTC|GMT)[-+]\d+|(?<![A-Za-z])(?:[ABCI]|A[ECW]|SA)[SD]T(?![A-Za-z])"
)
_AUDIOMOTH = re.compile(r"Recorded at (\d\d:\d\d:\d\d) (\d\d)/(\d\d)/(\d{4}) \(UTC([-+\d:]*)\)")
_HEXADECIMAL = re.compile(r"(?=.*[A-F].*\.)[56][0-9A-F]{7}\.WAV")  # early AudioMoth's POSIX time
_ROUNDED_S = 2  # a name and a header this close differ by rounding, or by when each was written
_ZONE_STEP_S = 900
_zone = cache(parse_zone)


class NamedTime(NamedTuple):
    """A time in a name, with its zone if the name states one, and the text to each side of it."""

    moment: datetime
    before: str
    after: str
    doubt: str = ""


class Clock(NamedTuple):
    """When a sound file starts, if it says, and what tells its recorder from others.

    Attributes:
        name: an AudioMoth's id, or else what stands before the time in the file's name.
        serial: the device's number in the header.
        label: what follows the time in the file's name.
        doubts: why the time may be wrong.
    """

    start: float | None
    name: str = ""
    serial: str = ""
    label: str = ""
    doubts: tuple[str, ...] = ()


def time_in_name(stem: str) -> NamedTime | None:
    for pattern in _NAMES:
        if match := pattern.search(stem):
            year, month, day, hour, minute, second = map(int, match.groups()[:6])
            try:
                moment = datetime(year if year > 99 else full_year(year), month, day, hour, minute, second)
            except ValueError:
                continue
            moment += timedelta(seconds=float(f"0.{match[7] or 0}"))
            return _with_zone(moment, stem[: match.start()], stem[match.end() :], "T" in match[0])
    return None


def _with_zone(moment: datetime, before: str, after: str, iso: bool) -> NamedTime:
    if not (match := _ZONE.match(after)):
        unclear = _UNCLEAR_ZONE.search(f"{before} {after}")
        doubt = f'"{unclear[0]}" in its name may be a time zone, and is not applied' if unclear else ""
        return NamedTime(moment, before, after, doubt)
    text = next(filter(None, match.groups()), "UTC")
    zone = parse_zone(text[0] + re.sub(r"[-_]", ":", text[1:]))
    doubt = f'"{text}" in its name is taken for its UTC offset' if match["west"] and not iso else ""
    return NamedTime(moment.replace(tzinfo=zone), before, after[match.end() :], doubt)


def sound_clock(path: Path, tags: Mapping[str, str], settings: RecordingSettings) -> Clock:
    """Read a sound file's name and its header's `tags`, as `wav.Wav` has them."""
    if settings.clock == "none":
        return Clock(None)
    zone, doubts = _zone(settings.timezone), list[str]()
    by_pattern = "%" in settings.clock
    named = _by_pattern(path.stem, settings.clock) if by_pattern else time_in_name(path.stem)
    if not by_pattern and _HEXADECIMAL.fullmatch(path.name):
        named = NamedTime(datetime.fromtimestamp(int(path.stem, 16), UTC), "", "")
    stated = None if by_pattern else _time_in_header(tags, settings.clock == "header", doubts)
    if named and stated:
        moment = _reconciled(named.moment, stated, zone, doubts)
    elif named:
        moment = named.moment
        doubts += [named.doubt] if named.doubt and settings.timezone == "UTC" else []
    elif stated:
        moment = stated
    else:
        if "bext" in tags and not by_pattern:  # editors write the time of saving there
            doubts.append(f"its broadcast header's {tags['bext']} is used only with recordings.clock=header")
        return Clock(None, doubts=tuple(doubts))
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            doubts.append(
                f"{moment:%Y-%m-%d %H:%M} falls in a change of the clocks, and is taken as UTC{moment:%z}"
            )
    moth = re.search(r"AudioMoth ([0-9A-F]{16})", f"{tags.get('ICMT')} {tags.get('IART')}")
    before, after = (named.before, named.after) if named else ("", path.stem)
    if (end := time_in_name(after)) and before == "S":  # S<start>_E<end>: the letters name no recorder
        before, after = "", end.before.removesuffix("E") + end.after
    elif end:
        after = end.before + end.after
    name = moth[1] if moth and not by_pattern else before.strip("-_. ")
    serial = moth[1] if moth else tags.get("Serial", "")
    return Clock(moment.timestamp(), name, serial, after.strip("-_. "), tuple(doubts))


def _time_in_header(tags: Mapping[str, str], broadcast: bool, doubts: list[str]) -> datetime | None:
    text = tags.get("Timestamp") or (tags.get("bext") if broadcast else None)
    moth = _AUDIOMOTH.match(tags.get("ICMT", ""))
    try:
        if moth:
            text = moth[0]
            moment = datetime.fromisoformat(f"{moth[4]}-{moth[3]}-{moth[2]}T{moth[1]}")
            return moment.replace(tzinfo=parse_zone(f"UTC{moth[5]}"))
        if text:  # some recorders write the offset's hours with one digit
            return datetime.fromisoformat(re.sub(r" ?([-+])(\d:\d\d)$", r"\g<1>0\2", text))
    except (ValueError, TremoraError):
        doubts.append(f'"{text}" in its header is not understood, and not used')
    return None


def _reconciled(named: datetime, stated: datetime, zone: tzinfo, doubts: list[str]) -> datetime:
    """Prefer the header, which states its zone. But a file cut from a longer one keeps that one's header."""
    shared = stated.tzinfo or named.tzinfo
    own, stated = (moment.replace(tzinfo=moment.tzinfo or shared) for moment in (named, stated))
    later = (own - stated).total_seconds()
    chosen = own if 0 < later < 86_400 and later % _ZONE_STEP_S else stated
    by_setting = named.replace(tzinfo=named.tzinfo or zone)
    if shared and abs((by_setting - stated).total_seconds()) < _ROUNDED_S:
        return chosen
    shown = format_time(stated.replace(tzinfo=shared or zone).timestamp())
    if abs(later) >= _ROUNDED_S:
        used = "name" if chosen is own else "header"
        doubts.append(f"its header says {shown} and its name does not: the {used} is used")
    elif shared and by_setting.utcoffset():
        doubts.append(f"its header says {shown}, which is used in place of recordings.timezone")
    return chosen


def _by_pattern(stem: str, pattern: str) -> NamedTime | None:
    """The pattern must match the name's end."""
    for at in range(len(stem)):
        try:
            return NamedTime(datetime.strptime(stem[at:], pattern), stem[:at], "")
        except (ValueError, re.error):
            continue
    return None
