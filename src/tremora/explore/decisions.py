"""The file of review decisions: JSON lines, only ever appended to.

The first line is {"format": "tremora-review", "version": 1}, and each later one is a `Decision`.
"""

import json
import os
import uuid
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from tremora.errors import TremoraError, log

FORMAT, VERSION = "tremora-review", 1
_HEADER = {"format": FORMAT, "version": VERSION}
ACTIONS = ("label", "skip", "class", "undo")


@dataclass(frozen=True)
class ReviewDecision:
    """One thing that a reviewer did.

    Attributes:
        action: "label" or "skip" an event, add a "class", or "undo" an earlier decision.
        event: the event's id.
        place: its file and start, by which it is found again if the catalogue's rows move.
        label: the class; empty takes an event's label away.
        undoes: the `id` of the decision that is taken back.
        tab: the browser tab that made it.
    """

    action: str
    event: str = ""
    place: str = ""
    label: str = ""
    undoes: str = ""
    tab: str = ""
    time: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="milliseconds")[:-6] + "Z")
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:16])


class DecisionFile:
    """Several programs may append to one file; each sees the others' decisions with `read_new`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._read = bytearray()
        self._line = 0
        self._versioned = False

    def append(self, decision: ReviewDecision) -> None:
        """Return only once the decision is on the disk."""
        try:
            with self.path.open("a+b", buffering=0) as file:
                size = file.seek(0, os.SEEK_END)
                file.seek(max(size - 1, 0))
                last, data = file.read(1), b""
                if not size:  # new, or removed while in use: then what it held is put back
                    data = bytes(self._read) or json.dumps(_HEADER).encode()
                    last = data[-1:]
                if last != b"\n":  # as when a crash cut the last line short
                    data += b"\n"
                data += json.dumps({k: v for k, v in asdict(decision).items() if v}).encode() + b"\n"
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
            if not self._versioned or "format" in record:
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
        if record.get("version") != VERSION:
            raise TremoraError(
                f"{self.path} has format version {record.get('version')}, and this Tremora reads {VERSION}. "
                "Upgrade Tremora."
            )
        self._versioned = True


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _decision(record: dict[str, Any]) -> ReviewDecision | None:
    known = {f.name: record[f.name] for f in fields(ReviewDecision) if f.name in record}
    whole = {"id", "time"} <= known.keys() and all(isinstance(value, str) for value in known.values())
    return ReviewDecision(**known) if whole and known.get("action") in ACTIONS else None


def _flush_folder(folder: Path) -> None:
    """Make a new file's name as durable as its content. Windows has no such step."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
