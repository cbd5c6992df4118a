"""Times and numbers as people write them. What could be read in two ways is refused, never guessed."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from tremora.errors import TremoraError

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
EARLIEST, LATEST = -30_610_224_000, 253_370_764_800  # the years 1000 and 9999

_MONTH_NAMES = "January February March April May June July August September October November December"
_MONTHS = _MONTH_NAMES.split()
# Only abbreviations with one meaning: CST, IST and BST each have several.
_ZONES = {"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "TU": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONES |= {"EEST": 3, "WIB": 7, "WITA": 8, "WIT": 9, "JST": 9, "NZST": 12, "NZDT": 13, "HST": -10}
_ZONES |= {"AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "EST": -5, "EDT": -4}

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:[0-5]\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")
_DATE = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?(?:
      (?P<y>\d{4})(?P<s>[-/._ ])(?P<m>\d\d?|[a-z]{3,9})(?P=s)(?P<d>\d\d?)(?!\d)
    | (?P<y2>\d{4})(?P<m2>\d\d)(?P<d2>\d\d)(?=\D|$|\d{4}(?:\d\d)?(?!\d))
    | (?P<y3>\d{4})[-.,:/]?(?P<doy>\d{3})(?!\d)
    | (?P<a>\d\d?)(?P<t>[-/.])\ ?(?P<b>\d\d?)(?P=t)\ ?(?P<y4>\d{4}|\d\d)(?!\d)
    | (?P<d5>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<m5>[a-z]{3,9})\.?,?[-/ ]?(?P<y5>\d{4}|\d\d)(?!\d)
    | (?P<m6>[a-z]{3,9})\.?\ (?P<d6>\d\d?)(?:st|nd|rd|th)?,?\ (?P<y6>\d{4})
    )(?:\ at\ |[T_,:.\ -]*)(?P<rest>.*)""",
    re.I | re.X | re.A,
)
_CLOCK = re.compile(
    r"""(?:(?P<h>\d\d?)(?P<s>[:h.-])(?P<m>\d\d?)(?:(?:(?P=s)|m)(?P<sec>\d\d?(?:[.,]\d+)?)s?)?
    | (?P<h2>\d\d)(?P<m2>\d\d)(?P<sec2>\d\d(?:[.,]\d+)?)?)
    \ ?(?:(?P<half>[ap])\.?m\b\.?)?\ ?(?P<zone>[a-z(\[+-].*)?""",
    re.I | re.X | re.A,
)
_ELAPSED = re.compile(r"(?:(\d{1,4}):)?(\d{1,4}):([0-5]?\d(?:[.,]\d+)?)")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def format_time(posix: float) -> str:
    """Return ISO 8601 in UTC, to the millisecond, or to the microsecond where that says more."""
    text = (EPOCH + timedelta(seconds=posix)).isoformat(timespec="microseconds")[:-6]
    return text.removesuffix("000") + "Z"


def plausible(posix: float) -> bool:
    """Whether a digital recording can date from then. An unset clock gives 1 January 1970."""
    next_year = datetime.now(UTC).timestamp() + 366 * 86_400
    return -631_152_000 <= posix < next_year and not 0 <= posix < 86_400


def parse_zone(text: str) -> tzinfo:
    """Read "UTC", "+07:00", "UTC-5", "CET" or "Asia/Jakarta"."""
    name = text.strip(" ()[]")
    if name.upper() in _ZONES:
        return timezone(timedelta(hours=_ZONES[name.upper()]))
    if match := re.fullmatch(r"(?:UTC|GMT)? ?([+-]?)([01]?\d)(?::?([0-5]\d))?(?: ?\(?[A-Z]+)?", name, re.I):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        if "/" in name:
            return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        pass
    raise TremoraError(f'"{text}" is not a known time zone. Write an offset such as +07:00, or Asia/Jakarta.')


def find_day_first(texts: Iterable[str]) -> bool | None:
    """Return what dates such as 25/03/2021 show of a column's order, if they agree."""
    seen = set()
    for text in texts:
        if text[4:5] != "-" and (match := _DATE.match(text)) and match["a"]:
            a, b = int(match["a"]), int(match["b"])
            if (a > 12) != (b > 12):
                seen.add(a > 12)
    return seen.pop() if len(seen) == 1 else None


def parse_time(text: str, day_first: bool | None = None, zone: tzinfo = UTC) -> float:
    """Return the POSIX time of a date with its time of day. `zone` applies if the text names none."""
    try:
        if _ISO.fullmatch(text):
            moment = datetime.fromisoformat(text)
        else:
            moment = _moment(" ".join(text.replace("−", "-").split()), day_first)
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
        if isinstance(moment.tzinfo, ZoneInfo) and moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise TremoraError(f'"{text}" falls in a change of the clocks. Write it with its UTC offset.')
        if EARLIEST <= (posix := moment.timestamp()) <= LATEST:
            return posix
    except TremoraError:
        raise
    except (ValueError, OverflowError):
        pass
    raise TremoraError(f'"{text}" is not a time. Write it like 2021-03-15T08:30:05.2Z.')


def has_date(text: str) -> bool:
    return bool(_DATE.match(text))


def has_clock(text: str) -> bool:
    """Whether a date is followed by a time of day."""
    return bool((match := _DATE.match(text)) and match["rest"])


def without_clock(text: str) -> str:
    match = _DATE.match(text)
    return text[: match.start("rest")].rstrip("T_,:. -") if match else text


def _moment(text: str, day_first: bool | None) -> datetime:
    date = _DATE.fullmatch(text)
    if not date:
        raise ValueError
    day = _day(date, day_first)
    if not date["rest"]:
        return day
    clock = _CLOCK.fullmatch(date["rest"])
    if not clock:
        raise ValueError
    hour, minute = int(clock["h"] or clock["h2"]), int(clock["m"] or clock["m2"])
    second = float((clock["sec"] or clock["sec2"] or "0").replace(",", "."))
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    if minute > 59 or second >= 61 or (hour, minute, second) > (24, 0, 0):
        raise ValueError
    moment = day + timedelta(hours=hour, minutes=minute, seconds=second)
    return moment.replace(tzinfo=parse_zone(clock["zone"])) if clock["zone"] else moment


def _day(date: re.Match[str], day_first: bool | None) -> datetime:
    digits = next(date[k] for k in ("y", "y2", "y3", "y4", "y5", "y6") if date[k])
    year = int(digits) if len(digits) == 4 else full_year(int(digits))
    if date["doy"]:
        day = datetime(year, 1, 1) + timedelta(int(date["doy"]) - 1)
        if day.year != year:
            raise ValueError
        return day
    if date["a"]:
        a, b = int(date["a"]), int(date["b"])
        if day_first is None and a != b and 1 <= min(a, b) <= max(a, b) <= 12:
            raise TremoraError(
                f'"{without_clock(date.string)}" could be {a} {_MONTHS[b - 1]} or {b} {_MONTHS[a - 1]}. '
                "Set catalog.day_first=true or false."
            )
        return datetime(year, b, a) if (a > 12 if day_first is None else day_first) else datetime(year, a, b)
    month = date["m"] or date["m2"] or date["m5"] or date["m6"]
    if not month.isdigit():
        month = 1 + [name.startswith(month.title()) for name in _MONTHS].index(True)
    return datetime(year, int(month), int(date["d"] or date["d2"] or date["d5"] or date["d6"]))


def full_year(two_digits: int) -> int:
    return two_digits + (1900 if two_digits >= 69 else 2000)


def parse_elapsed(text: str) -> float | None:
    """Return the seconds in m:ss or h:mm:ss, or None for anything else."""
    match = _ELAPSED.fullmatch(text)
    if not match:
        return None
    return int(match[1] or 0) * 3600 + int(match[2]) * 60 + float(match[3].replace(",", "."))


def find_decimal(texts: Iterable[str]) -> str | None:
    """Return the decimal mark that numbers such as 1,5 or 0.25 show, if they agree."""
    seen = set()
    for text in texts:
        match = re.fullmatch(r"[+-]?[\d., ]*([.,])\d+", text[:40])
        if match and not _GROUPED.fullmatch(text) and text.count(match[1]) == 1:
            seen.add(match[1])
    return seen.pop() if len(seen) == 1 else None


def parse_number(text: str, decimal: str | None = None) -> float:
    """Read a finite number with either decimal mark. `decimal` settles forms such as 1,234."""
    plain = text
    if decimal == "," or not _PLAIN.fullmatch(text):
        plain = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", text.replace("−", "-"))
        if _GROUPED.fullmatch(plain):
            if decimal is None:
                raise TremoraError(
                    f'"{text}" could be {plain.replace(",", ".")} or {plain.replace(",", "")}. '
                    "Set catalog.decimal=comma or point."
                )
            plain = plain.replace("." if decimal == "," else ",", "")
        elif match := re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", plain):
            plain = plain.replace(match[1], "")
        plain = plain.replace(",", ".")
    if not _PLAIN.fullmatch(plain) or not math.isfinite(value := float(plain)):
        raise TremoraError(f'"{text}" is not a number. Write it like 12.5.')
    return value
