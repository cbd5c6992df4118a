"""What every catalogue format is read into, and the settings that steer the reading."""

import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

from tremora.io.tables import LeftOut
from tremora.io.times import ORDERS, format_parts

LABEL_JOINER = ";"
MISSING = (
    *("nan", "nat", "<na>", "n/a", "n.a.", "null", "\\N", "?", "??", "???", ".", "-", "--", "---", "–", "—"),
    *("#N/A", "#NA", "#REF!", "#VALUE!", "#NAME?", "#NULL!", "#NUM!", "#DIV/0!", "#NV", "#N/D"),
)


@dataclass(frozen=True)
class CatalogSettings:
    """How a catalogue is read: the config section `catalog`.

    Attributes:
        format: the name of a format, where it is not to be recognised from the content.
        day_first: whether 03/04/2021 is 3 April. Unset, the column must show it.
        timezone: of times that state none: an offset ("+07:00") or a name ("Asia/Jakarta").
        decimal: the decimal mark, comma or point, where a number such as 1,234 leaves it open.
        label_column: the column of classes. Like each `*_column`, it is found by its name unless it is set,
            and "none" uses no column.
        path_column: the column of recordings.
        start_column: the column of starts.
        date_column: the column of dates, where the starts are times of day.
        end_column: the column of ends.
        duration_column: the column of lengths.
        id_column: the column of the events' names.
        group_column: the column whose equal values stay on one side of a split.
        split_column: the column of train, dev and test.
        low_hz_column, high_hz_column: the columns of each event's band.
        rename: old class name to new, as {r: rockfall}.
        merge: new class name to the classes that it replaces, as {LF: [LP, hybrid]}.
        drop: classes whose events are left out.
        unlabelled: labels that mean "not yet classed".
        background: labels of the background class.
        match_case: keep labels apart that differ only in letter case.
        label_separator: what stands between several labels in one cell. Rows with one id then pool their
            labels. Unset, a cell is one label.
        year_first: whether 21/03/15 is in 2021. Unset, the column or `day_first` must show it.
        encoding: of a file that is not Unicode, such as "cp1251" or "shift_jis".
        sheet: the one sheet of a workbook to read.
        missing: how programs and people spell an empty cell. As a label or an id, each means none.
        time_format: how a table spells its times: a strptime pattern, or "posix", "posix_ms" and so on.
    """

    format: str = "auto"
    day_first: bool | None = None
    timezone: str = "UTC"
    decimal: str | None = None
    label_column: str | None = None
    path_column: str | None = None
    start_column: str | None = None
    date_column: str | None = None
    end_column: str | None = None
    duration_column: str | None = None
    id_column: str | None = None
    group_column: str | None = None
    split_column: str | None = None
    low_hz_column: str | None = None
    high_hz_column: str | None = None
    rename: dict[str | int, str | int] = field(default_factory=dict)
    merge: dict[str | int, tuple[str | int, ...]] = field(default_factory=dict)
    drop: tuple[str | int, ...] = ()
    unlabelled: tuple[str, ...] = ("unknown",)
    background: tuple[str, ...] = ("noise", "background")
    match_case: bool = False
    label_separator: str | None = None
    year_first: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = MISSING
    time_format: str | None = None

    def __post_init__(self) -> None:
        if self.year_first and self.day_first:
            raise ValueError("day_first and year_first cannot both be true")
        if self.time_format is not None:
            format_parts(self.time_format)
        try:
            b"a ".decode(self.encoding or "ascii", "replace")
        except (LookupError, UnicodeError):
            raise ValueError(f'the encoding "{self.encoding}" is unknown. Name one such as cp1251') from None

    @property
    def date_orders(self) -> tuple[str, ...]:
        """The ways to read 03/04/05 that these settings leave."""
        if self.year_first:
            return ("ymd",)
        if self.day_first is not None:
            return ("dmy",) if self.day_first else ("mdy",)
        return ORDERS if self.year_first is None else ("dmy", "mdy")

    def label_key(self, label: str | int) -> str:
        """Return what two spellings of one class have in common."""
        key = "".join(unicodedata.normalize("NFKC", str(label)).split())
        key = re.sub(r"^(-?\d+)\.0$", r"\1", key)  # a column of codes that passed through floats
        return key if self.match_case else key.casefold()

    @property
    def background_label(self) -> str:
        """The class of what a catalogue marks as holding none of its classes."""
        return next(iter(self.background), "noise")

    def is_background(self, label: str) -> bool:
        return self.label_key(label) in map(self.label_key, self.background)


@dataclass(frozen=True, slots=True)
class StoredArray:
    """One array in a SeisBench file, with what the metadata says about it. `pick_s` counts from its start."""

    name: str
    network: str = ""
    station: str = ""
    location: str = ""
    sensor: str = ""
    rate: float | None = None
    start: float | None = None
    components: str = ""
    unit: str = ""
    pick_s: float | None = None


@dataclass(frozen=True, slots=True)
class Part:
    """The stretch of one file that belongs to an event. With no start and no end, it is the whole file.

    A path is `guessed` where an annotation file does not name its sound and none lies beside it.
    Where a stretch runs on past the file's end, `following` are the files that continue it, end to end.
    """

    path: Path
    start: float | None = None
    end: float | None = None
    utc: bool = False
    member: StoredArray | None = None
    guessed: bool = False
    following: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Event:
    """One event of a catalogue.

    Attributes:
        paths: its files. With none, the recordings are found by time.
        path_text: the first path, as the input gave it.
        utc: whether `start` and `end` are POSIX times; otherwise they are seconds into the file.
        label: None if it is unlabelled.
        split: "train", "dev", "test", or another word in lower case.
        origin: where the catalogue lists it, for messages.
        extra: the catalogue's other columns.
        parts: each file's own stretch, where that is not simply `start` to `end`.
        several_labels: whether `label` is a list of classes, sorted and joined by ";".
    """

    id: str
    paths: tuple[Path, ...] = ()
    path_text: str = ""
    start: float | None = None
    end: float | None = None
    utc: bool = False
    label: str | None = None
    group: str | None = None
    split: str | None = None
    band: tuple[float, float] | None = None
    origin: str = ""
    extra: dict[str, str] = field(default_factory=dict, hash=False)
    parts: tuple[Part, ...] = ()
    several_labels: bool = False

    @property
    def labels(self) -> tuple[str, ...]:
        """Each of its classes; none if it is unlabelled."""
        if not self.label:
            return ()
        return tuple(self.label.split(LABEL_JOINER)) if self.several_labels else (self.label,)

    def file_parts(self) -> tuple[Part, ...]:
        """Return what to read from each file."""
        return self.parts or tuple(Part(path, self.start, self.end, self.utc) for path in self.paths)


@dataclass
class Listing:
    """What a format made of a file. Each of its rows that is not blank is an event or is left out.

    Attributes:
        events: one for each row; those that share an id are joined later.
        sources: which columns or fields gave the time and the class, in words.
    """

    events: list[Event]
    sources: str
    left_out: list[LeftOut] = field(default_factory=list)


@dataclass(frozen=True)
class Verdict:
    """A prediction to be written into a user's own bulletin."""

    label: str
    confidence: float | None = None

    @property
    def decided(self) -> bool:
        return self.label != "unknown"

    def note(self, former: str | None) -> str:
        text = f"predicted {self.label}" + (
            "" if self.confidence is None else f", confidence {self.confidence:.3f}"
        )
        return text + (f"; was {former}" if self.decided and former and former != self.label else "")
