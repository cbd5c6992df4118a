"""Times and numbers as people write them. What could be read in two ways is refused, never guessed."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

from tremora.errors import TremoraError, log

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
EARLIEST, LATEST = -30_610_224_000, 253_370_764_800  # the years 1000 and 9999
ORDERS = ("dmy", "mdy", "ymd")
"""The ways to read 03/04/05."""
POSIX_UNITS = {"posix": 1, "posix_ms": 1e3, "posix_us": 1e6, "posix_ns": 1e9}
"""The formats that are counts since 1970, and how many of each make a second."""

_MONTH_NAMES = "January February March April May June July August September October November December"
_MONTHS = _MONTH_NAMES.split()
# Only abbreviations with one usual meaning: CST, IST and BST each have several.
_ZONES = {"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "TU": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONES |= {"EEST": 3, "WIB": 7, "WITA": 8, "WIT": 9, "JST": 9, "NZST": 12, "NZDT": 13, "HST": -10}
_ZONES |= {"AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "EST": -5, "EDT": -4}
_ZONES |= {"AEST": 10, "AEDT": 11, "AWST": 8, "KST": 9, "PHT": 8, "PHST": 8, "SGT": 8, "EAT": 3, "SAST": 2}
# What some of them also mean: in the Philippines and Pakistan, Malaysia, Australia and western Indonesia.
_ELSEWHERE = {"PST": (8, 5), "MST": (8,), "EST": (10,), "EDT": (11,), "WIT": (7,)}

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:[0-5]\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")
_DATE = re.compile(
    r"""(?![\d.,]+\ ?(?:m?s|sec|min|mn|h|d)[a-z]*$)  # 1167.526 s is no day of a year
    (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?(?:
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
    \ ?(?:(?P<half>[ap])\.?\ ?m\b\.?)?\ ?(?P<zone>[a-z(\[+-].*)?""",
    re.I | re.X | re.A,
)
_ELAPSED = re.compile(r"(?:(\d{1,4}):)?(\d{1,4}):([0-5]?\d(?:[.,]\d+)?)")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.A)
_FRACTION = re.compile(r"[+-]?[\d., ]*([.,])\d+")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class NoTime(TremoraError):
    def __init__(self, text: str) -> None:
        super().__init__(f'"{text}" is not a time. Write it like 2021-03-15T08:30:05.2Z.')


def format_time(posix: float) -> str:
    """Return ISO 8601 in UTC, to the millisecond, or to the microsecond where that says more."""
    text = (EPOCH + timedelta(seconds=posix)).isoformat(timespec="microseconds")[:-6]
    return text.removesuffix("000") + "Z"


def shown_time(posix: float, timespec: Literal["minutes", "seconds"] = "seconds") -> str:
    """Return a time in UTC as people write it, such as 2020-01-31 09:05:00. It is rounded to the second."""
    return (EPOCH + timedelta(seconds=round(posix))).replace(tzinfo=None).isoformat(" ", timespec)


def plausible(posix: float) -> bool:
    """Whether a digital recording can date from then. An unset clock gives 1 January 1970."""
    next_year = datetime.now(UTC).timestamp() + 366 * 86_400
    return -631_152_000 <= posix < next_year and not 0 <= posix < 86_400


def parse_zone(text: str) -> tzinfo:
    """Read "UTC", "+07:00", "UTC-5", "CET" or "Asia/Jakarta"."""
    name = text.strip(" ()[]").replace("−", "-")
    if name.upper() in _ZONES:
        return timezone(timedelta(hours=_ZONES[name.upper()]))
    if match := re.fullmatch(
        r"(?:UTC|GMT|UT|TU)? ?([+-]?) ?([01]?\d)(?::?([0-5]\d))?(?: ?\(?[A-Z]+)?", name, re.I
    ):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    for spelling in (name, name.title()) if "/" in name else ():
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(spelling)
    raise TremoraError(f'"{text}" is not a known time zone. Write an offset such as +07:00, or Asia/Jakarta.')


def zone_near(text: str, home: tzinfo) -> tzinfo:
    """Like `parse_zone`, but an abbreviation with several meanings has the one that it has in `home`."""
    name, zone = text.strip(" ()[]").upper(), parse_zone(text)
    offsets = {home.utcoffset(datetime(2020, month, 1)) for month in (1, 7)} if name in _ELSEWHERE else ()
    for hours in _ELSEWHERE.get(name, ()):
        if timedelta(hours=hours) in offsets:
            return timezone(timedelta(hours=hours))
    if name in _ELSEWHERE and zone.utcoffset(None) not in offsets:
        log.warning(
            f'"{name}" is taken as {zone}. If it means UTC+{_ELSEWHERE[name][0]:02}:00, set '
            f"catalog.timezone=+{_ELSEWHERE[name][0]:02}:00."
        )
    return zone


def find_orders(texts: Iterable[str], orders: tuple[str, ...] = ORDERS) -> tuple[str, ...]:
    """Return those of the `orders` that fit every date of a column, or all of them if none does."""
    fitting = set(orders)
    for text in texts:
        if text[4:5] != "-" and (match := _DATE.match(text)) and match["a"]:
            fitting &= _readings(match.group("a", "b", "y4"), orders).keys() or fitting
    return tuple(order for order in orders if order in fitting) or orders


def parse_time(text: str, orders: tuple[str, ...] = ORDERS, zone: tzinfo = UTC) -> float:
    """Return the POSIX time of a date with its time of day. `zone` applies if the text names none."""
    moment = parse_moment(text, orders, zone_named=lambda name: zone_near(name, zone))
    return to_posix(moment if moment.tzinfo else moment.replace(tzinfo=zone), text)


def parse_moment(
    text: str,
    orders: tuple[str, ...] = ORDERS,
    half: str = "",
    zone_named: Callable[[str], tzinfo] = parse_zone,
) -> datetime:
    """Read a date with its time of day, and with its zone if it names one.

    `half` is "a" or "p", for a time whose AM or PM stands elsewhere.
    """
    try:
        if not half and _ISO.fullmatch(text) and text[11:13] != "24":
            return datetime.fromisoformat(text)
        return _moment(" ".join(text.replace("−", "-").split()), orders, half, zone_named)
    except TremoraError:
        raise
    except (ValueError, OverflowError):
        raise NoTime(text) from None


def to_posix(moment: datetime, text: str) -> float:
    """Return the POSIX time of a moment in its zone. `text` is how it was written, for messages."""
    if isinstance(moment.tzinfo, ZoneInfo) and moment.utcoffset() != moment.replace(fold=1).utcoffset():
        raise TremoraError(f'"{text}" falls in a change of the clocks. Write it with its UTC offset.')
    if EARLIEST <= (posix := moment.timestamp()) <= LATEST:
        return posix
    raise NoTime(text)


def format_parts(time_format: str) -> tuple[bool, bool]:
    """Return whether a format gives a date, and whether a time of day. Refuse one that gives half of one."""
    if time_format in POSIX_UNITS:
        return True, True
    codes = re.findall(r"%(.?)", time_format.replace("%%", ""))
    own = {"b": "m", "B": "m", "y": "Y"}
    fields = [own.get(code, code) for code in codes]
    date, clock = {*fields} & {*"Ymdj"}, {*fields} & {*"HIpMSf"}
    if not (
        (date or clock)
        and len(fields) == len({*fields} & {*"YmdjHIpMSfzaA"})
        and date in (set(), {*"Ymd"}, {*"Yj"})
        and (not clock or clock & {*"HIp"} in ({"H"}, {*"Ip"}))
    ):
        raise ValueError(
            f'time_format "{time_format}" must give a whole date, a time of day or both, each once, with the '
            f"codes %Y %y %m %b %B %d %j %H %I %p %M %S %f %z. Or choose from {', '.join(POSIX_UNITS)}"
        )
    return bool(date), bool(clock)


def has_date(text: str) -> bool:
    return bool(_DATE.match(text))


def has_clock(text: str) -> bool:
    """Whether a date is followed by a time of day."""
    return bool((match := _DATE.match(text)) and match["rest"])


def without_clock(text: str) -> str:
    match = _DATE.match(text)
    return text[: match.start("rest")].rstrip("T_,:. -") if match else text


def _moment(text: str, orders: tuple[str, ...], half: str, zone_named: Callable[[str], tzinfo]) -> datetime:
    date = _DATE.fullmatch(text)
    if not date:
        raise ValueError
    day = _day(date, orders)
    if not date["rest"]:
        return day
    clock = _CLOCK.fullmatch(date["rest"])
    if not clock:
        raise ValueError
    hour, minute = int(clock["h"] or clock["h2"]), int(clock["m"] or clock["m2"])
    second = float((clock["sec"] or clock["sec2"] or "0").replace(",", "."))
    if half := clock["half"] or half:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (half.lower() == "p")
    if minute > 59 or second >= 61 or (hour, minute, second) > (24, 0, 0):
        raise ValueError
    moment = day + timedelta(hours=hour, minutes=minute, seconds=second)
    return moment.replace(tzinfo=zone_named(clock["zone"])) if clock["zone"] else moment


@lru_cache(maxsize=4096)
def _readings(numbers: tuple[str, ...], orders: tuple[str, ...]) -> dict[str, datetime]:
    """Return the day that a date such as 03/04/05 is in each order in which it is one."""
    days = {}
    for order in orders:
        parts = dict(zip(order, numbers, strict=True))
        if len(parts["y"]) > 1 and len(parts["d"]) < 3:
            year = int(parts["y"]) if len(parts["y"]) == 4 else full_year(int(parts["y"]))
            with suppress(ValueError):
                days[order] = datetime(year, int(parts["m"]), int(parts["d"]))
    if "ymd" in days and len(days) > 1:  # a year that is yet to come rules its order out
        past = {order: day for order, day in days.items() if day.year <= datetime.now(UTC).year}
        return past or days
    return days


def _day(date: re.Match[str], orders: tuple[str, ...]) -> datetime:
    if date["a"]:
        readings = _readings(date.group("a", "b", "y4"), orders)
        days = list(dict.fromkeys(readings.values()))
        if len(days) > 1:
            years = len({day.year for day in days}) > 1
            ways = [f"{day.day} {_MONTHS[day.month - 1]}{f' {day.year}' * years}" for day in days]
            fix = "catalog.day_first=true or false" + ", or catalog.year_first=true" * ("ymd" in readings)
            raise TremoraError(f'"{without_clock(date.string)}" could be {" or ".join(ways)}. Set {fix}.')
        if not days:
            raise ValueError
        return days[0]
    digits, day_of_month = next(date[k] for k in ("y", "y2", "y3", "y5", "y6") if date[k]), date["d5"]
    if day_of_month and len(digits) == 2 and orders == ("ymd",):  # 21-Mar-15
        digits, day_of_month = day_of_month, digits
    year = int(digits) if len(digits) == 4 else full_year(int(digits))
    if date["doy"]:
        day = datetime(year, 1, 1) + timedelta(int(date["doy"]) - 1)
        if day.year != year:
            raise ValueError
        return day
    month = date["m"] or date["m2"] or date["m5"] or date["m6"]
    if not month.isdigit():
        month = 1 + [name.startswith(month.title()) for name in _MONTHS].index(True)
    return datetime(year, int(month), int(date["d"] or date["d2"] or day_of_month or date["d6"]))


def full_year(two_digits: int) -> int:
    return two_digits + (1900 if two_digits >= 69 else 2000)


def parse_elapsed(text: str, hours_first: bool = False) -> float | None:
    """Return the seconds in h:mm:ss, and in m:ss or with `hours_first` h:mm; None for anything else."""
    match = _ELAPSED.fullmatch(text)
    if not match:
        return None
    seconds = int(match[1] or 0) * 3600 + int(match[2]) * 60 + float(match[3].replace(",", "."))
    return seconds * 60 if hours_first and not match[1] else seconds


def find_decimal(texts: Iterable[str]) -> str | None:
    """Return the decimal mark that numbers such as 1,5 or 0.25 show, if they agree."""
    seen = set()
    for text in texts:
        match = _FRACTION.fullmatch(text, 0, 40)
        if match and not _GROUPED.fullmatch(text) and text.count(match[1]) == 1:
            seen.add(match[1])
    return seen.pop() if len(seen) == 1 else None


def parse_decimal(text: str) -> float:
    """Read a number that a program wrote: with the system's decimal mark, and never with thousands."""
    return parse_number(text.replace(",", "."), ".")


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
