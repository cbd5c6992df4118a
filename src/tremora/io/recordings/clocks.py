"""The time and the recorder that a file's name states."""

import re
from datetime import UTC, datetime, tzinfo
from pathlib import Path

from tremora.io.recordings.channels import RecordingSettings
from tremora.io.times import full_year, parse_zone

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
_AUDIOMOTH = re.compile(
    r"Recorded at (\d\d:\d\d:\d\d \d\d/\d\d/\d{4}) \((UTC[-+\d:]*)\)(?:.*? by AudioMoth ([0-9A-F]{16}))?"
)


def time_in_name(name: str, zone: tzinfo = UTC) -> tuple[float, str] | None:
    """Return the POSIX time in a file's name, and what stands before it."""
    for pattern in _NAMES:
        if match := pattern.search(name):
            year, month, day, hour, minute, second = map(int, match.groups()[:6])
            own = UTC if name[match.end() :].startswith("Z") else zone
            try:
                moment = datetime(
                    year if year > 99 else full_year(year), month, day, hour, minute, second, 0, own
                )
            except ValueError:
                continue
            return moment.timestamp() + float(f"0.{match[7] or 0}"), name[: match.start()].strip("-_. ")
    if re.fullmatch(
        r"(?=.*[A-F].*\.)[56][0-9A-F]{7}\.WAV", name
    ):  # early AudioMoth: POSIX time in hexadecimal
        return float(int(name[:8], 16)), ""
    return None


def sound_clock(path: Path, comment: str, settings: RecordingSettings) -> tuple[float | None, str]:
    """Return when a sound file starts, if it says, and the recorder that made it."""
    zone = parse_zone(settings.timezone)
    found = None
    if settings.clock == "auto":
        found = time_in_name(path.name, zone)
        if header := _AUDIOMOTH.match(comment):  # unlike the name, it states its time zone
            try:
                stated = parse_zone(header[2])
                moment = datetime.strptime(header[1], "%H:%M:%S %d/%m/%Y").replace(tzinfo=stated).timestamp()
                # A file cut from a longer one keeps the header, and has its own time in its name.
                named = time_in_name(path.name, stated)
                split = named and 0 < named[0] - moment < 86_400 and (named[0] - moment) % 900 != 0
                found = named[0] if named and split else moment, header[3] or (found[1] if found else "")
            except ValueError:
                pass
    elif settings.clock != "none":
        found = _by_pattern(path.stem, settings.clock, zone)
    if found is None:
        return None, str(path)
    folder = next((p for p in path.parents if not re.fullmatch(r"[\d_-]+|[Dd]ata", p.name)), path.parent)
    return found[0], found[1] or str(folder)


def _by_pattern(stem: str, pattern: str, zone: tzinfo) -> tuple[float, str] | None:
    """The pattern must match the name's end; what stands before it is the recorder."""
    for at in range(len(stem)):
        try:
            moment = datetime.strptime(stem[at:], pattern)
        except (ValueError, re.error):
            continue
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp(), stem[:at].strip("-_. ")
    return None
