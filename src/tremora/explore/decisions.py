"""The file of review decisions: JSON lines, only ever appended to.

The first line is {"format": "tremora-review", "version": 2}, and each later one is a `ReviewDecision`.
Version 1 has the actions label, skip, class and undo, with the same fields. A file of that version gets a
second header before its first new decision, so that an older Tremora refuses it instead of reading a part.
"""

import json
import os
import uuid
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import FiniteFloat, TypeAdapter, ValidationError

from tremora.errors import TremoraError, log

FORMAT, VERSION = "tremora-review", 2
_HEADER = json.dumps({"format": FORMAT, "version": VERSION}).encode() + b"\n"

Action = Literal["label", "reject", "skip", "move", "add", "note", "class", "rename", "order", "undo"]
Address = tuple[str, str, FiniteFloat | None]
"""An event's id, place and end, as the catalogue had them."""


@dataclass(frozen=True)
class Span:
    """Where a reviewer put an event.

    Attributes:
        start, end: in the event's own kind of time: POSIX, or seconds into its file. With no start, the times
            stay as they are.
        band: in Hz. None leaves it as it is, and (0, 0) takes it away.
        path, offset_s: the file that holds a POSIX start and the seconds into it, where those are needed.
    """

    start: FiniteFloat | None = None
    end: FiniteFloat | None = None
    band: tuple[FiniteFloat, FiniteFloat] | None = None
    path: str = ""
    offset_s: FiniteFloat | None = None


@dataclass(frozen=True)
class Draw:
    """How an audit drew an event: by its `best` class and its `score`, from `among` so many events."""

    best: str = ""
    score: FiniteFloat = 0.0
    among: int = 0

    def is_of(self, best: str, score: float) -> bool:
        """Whether the event still has those scores, but for a last digit's rounding."""
        return best == self.best and abs(score - self.score) < 2e-4


@dataclass(frozen=True)
class ReviewDecision:
    """One thing that a reviewer did.

    Attributes:
        action: "label", "reject", "skip", "move", "add" or "note" an event; add a "class", "rename" one or
            put them in "order"; or "undo" an earlier decision.
        event: the event's id.
        place, until: its file and start, and its end, by which it is found again if the catalogue changes.
            For an added event, these are of the one in whose recording it was found.
        label: the class; empty takes an event's label away.
        labels: several classes of one event, or all classes in their new order.
        to: a class's new name. That of another class merges the two, and an empty one removes the class.
        others: further events that are labelled or rejected with this one.
        undoes: the `id` of the decision that is taken back.
        tab: the browser tab that made it.
        audit: on a label, a rejection or a skip, if the audit's queue had drawn the event.
    """

    action: Action
    event: str = ""
    place: str = ""
    until: FiniteFloat | None = None
    label: str = ""
    labels: tuple[str, ...] = ()
    to: str = ""
    span: Span | None = None
    note: str = ""
    others: tuple[Address, ...] = ()
    undoes: str = ""
    tab: str = ""
    time: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="milliseconds")[:-6] + "Z")
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:16])
    audit: Draw | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (self.label,) if self.label else self.labels

    @property
    def addresses(self) -> tuple[Address, ...]:
        return ((self.event, self.place, self.until), *self.others)


_CHECKED = TypeAdapter(ReviewDecision)


class DecisionFile:
    """Several programs may append to one file; each sees the others' decisions with `read_new`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._read = bytearray()
        self._line = 0
        self._version = 0

    def append(self, decision: ReviewDecision) -> None:
        """Return only once the decision is on the disk."""
        try:
            with self.path.open("a+b", buffering=0) as file:
                size = file.seek(0, os.SEEK_END)
                file.seek(max(size - 1, 0))
                last, data = file.read(1), b""
                if not size:  # new, or removed while in use: then what it held is put back
                    data = bytes(self._read) or _HEADER
                    last = data[-1:]
                if last != b"\n":  # as when a crash cut the last line short
                    data += b"\n"
                data += _HEADER * (0 < self._version < VERSION)
                data += json.dumps(asdict(decision, dict_factory=_filled)).encode() + b"\n"
                while data:
                    data = data[file.write(data) :]
                os.fsync(file.fileno())
            if not size:
                _flush_folder(self.path.parent)
        except OSError as error:
            raise TremoraError(
                f"{self.path} cannot be written ({error.strerror}), so this decision is not saved. "
                "Free some space or restore the folder, then try again."
            ) from error

    def read_new(self) -> list[ReviewDecision]:
        """Return the whole lines added since the last call."""
        try:
            with self.path.open("rb") as file:
                tail = self._read[-200:]
                file.seek(len(self._read) - len(tail))
                if file.read(len(tail)) != tail:  # edited meanwhile; reading a decision twice does no harm
                    self._read, self._line = bytearray(), file.seek(0)
                data = file.read()
        except FileNotFoundError:
            return []
        except OSError as error:
            raise TremoraError(f"{self.path} cannot be read ({error.strerror}). Check the path.") from error
        *lines, unfinished = data.split(b"\n")
        if _parsed(unfinished):  # whole but for its line end, which some editors remove
            lines, unfinished = [*lines, unfinished], b""
        decisions = []
        for line in filter(bytes.strip, lines):
            self._line += 1
            record = _parsed(line)
            if not self._version or "format" in record:
                self._check_header(record)
            elif decision := _decision(record):
                decisions.append(decision)
            else:
                log.warning(f"{self.path}, line {self._line}: not a whole decision. It is passed over.")
        self._read += data[: len(data) - len(unfinished)]
        return decisions

    def _check_header(self, record: dict[str, Any]) -> None:
        if record.get("format") != FORMAT:
            raise TremoraError(
                f"{self.path} is not a file of review decisions. Move it, or choose another -o."
            )
        if record.get("version") not in range(1, VERSION + 1):
            raise TremoraError(
                f"{self.path} has format version {record.get('version')}, and this Tremora reads up to "
                f"{VERSION}. Upgrade Tremora."
            )
        self._version = record["version"]


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _decision(record: dict[str, Any]) -> ReviewDecision | None:
    try:
        return _CHECKED.validate_python(record) if {"id", "time"} <= record.keys() else None
    except ValidationError:
        return None


def _filled(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: value for name, value in fields if value not in (None, "", ())}


def _flush_folder(folder: Path) -> None:
    """Make a new file's name as durable as its content. Windows has no such step."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
