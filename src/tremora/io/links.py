"""How a catalogue that Tremora wrote leads back to its recordings.

The folder of a scan, a search or some families holds recordings.json. So that a row also finds its way from
a copy elsewhere, a column `recordings` names that file, or the archive itself where that says as much.
"""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from tremora.compat.recordings import CORRECTIONS
from tremora.config.build import build, settings_of
from tremora.errors import TremoraError, log
from tremora.io.atomic import write_text
from tremora.io.catalogs.events import Event, Part
from tremora.io.paths import matches
from tremora.io.reader import EventReader
from tremora.io.recordings.assemble import Reading
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.fdsn import service_url

FORMAT_VERSION = 1
FILE = "recordings.json"
COLUMN = "recordings"

_MEASURES = {"snr", "peak_hz", "frequency_index"}
_HIT = {"score", "query"}
_OWN_COLUMNS = (_MEASURES, _HIT, {"family", "correlation"})
_TABLES = ("events.csv", "hits.csv", "families.csv")
_LEAD_S = 5.0
_SOUND_LEAD = 0.25  # of the event's length

T = TypeVar("T", Event, Part)


@dataclass(frozen=True)
class Link:
    """Where recordings are and how they were read. `settings` are those of `recordings` that were changed."""

    waveforms: tuple[str, ...] = ()
    inventory: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, waveforms: Sequence[str], inventory: Sequence[str], settings: RecordingSettings) -> Link:
        return cls(tuple(map(_absolute, waveforms)), tuple(map(_absolute, inventory)), _changed(settings))

    def __or__(self, other: Link) -> Link:
        return Link(
            tuple(dict.fromkeys(self.waveforms + other.waveforms)),
            tuple(dict.fromkeys(self.inventory + other.inventory)),
            self.settings | other.settings,
        )

    def under(self, settings: RecordingSettings) -> dict[str, Any]:
        """Return these settings with a call's own laid over them."""
        return self.settings | _changed(settings) | {key: getattr(settings, key) for key in CORRECTIONS}

    def in_unit(self, unit: str | None) -> Link:
        """Leave the inventory out for a model that takes counts."""
        return self if unit != "counts" else replace(self, inventory=())

    def save(self, folder: Path) -> str:
        """Write recordings.json, and return what the column of a catalogue in that folder holds."""
        places = {
            name: [{"path": spec, "relative": _relative(spec, folder)} for spec in getattr(self, name)]
            for name in ("waveforms", "inventory")
        }
        card = {"format_version": FORMAT_VERSION, **places, "settings": self.settings}
        write_text(folder / FILE, json.dumps(card, indent=1) + "\n")
        return self.cell() or str((folder / FILE).absolute())

    def cell(self) -> str:
        """Return the archive's place if there is no more to say, and else nothing."""
        return self.waveforms[0] if len(self.waveforms) == 1 and not (self.inventory or self.settings) else ""

    @classmethod
    def read(cls, path: Path) -> Link:
        """Read recordings.json. Recordings that were moved along with its folder are found there."""

        def place(entry: dict[str, str]) -> str:
            moved = os.path.normpath(path.absolute().parent / (entry["relative"] or entry["path"]))
            return moved if not _exists(entry["path"]) and _exists(moved) else str(entry["path"])

        try:
            card = json.loads(path.read_bytes())
            if card["format_version"] <= FORMAT_VERSION:
                places = (tuple(map(place, card[name])) for name in ("waveforms", "inventory"))
                return cls(next(places), next(places), dict(card["settings"]))
        except (ValueError, KeyError, TypeError) as error:
            raise TremoraError(f"{path} is damaged. Delete it, and give the recordings with -w.") from error
        raise TremoraError(f"{path} was written by a newer Tremora. Upgrade Tremora.")


def result_tables(specs: Sequence[str | Path]) -> list[str | Path]:
    """Let the folder of a scan, a search or some families stand for its table of events."""

    def table(folder: Path) -> Path | None:
        if (folder / FILE).is_file():
            places = Link.read(folder / FILE).waveforms
            if any(Path(place).is_relative_to(_absolute(str(folder))) for place in places):
                return None  # results that were written among their recordings
        elif not (folder / "scan.json").is_file():
            return None
        return next((folder / name for name in _TABLES if (folder / name).is_file()), None)

    return [table(Path(spec)) or spec if os.path.isdir(spec) else spec for spec in specs]  # noqa: PTH112


def follow_links(events: list[Event], catalogs: Sequence[str | Path]) -> tuple[list[Event], Link]:
    """Return the events, with the column filled in for a scan's rows, and the recordings that they name."""
    files = [path.parent / FILE for spec in catalogs for path in matches(spec) if path.suffix == ".csv"]
    beside = [file.absolute() for file in dict.fromkeys(files) if file.is_file()]
    cells = {event.extra.get(COLUMN, "") for event in events if _was_found(event)} - {""}
    link = Link()
    if not (beside or cells) or all(event.paths and not _was_found(event) for event in events):
        return events, link
    for file in beside:
        link |= Link.read(file)
    for cell in sorted(cells):
        if Path(cell).name == FILE and Path(cell).is_file():
            link |= Link.read(Path(cell))
        elif _exists(cell) or not beside:
            link |= Link((cell,))
    if beside:
        named = {COLUMN: link.cell() or str(beside[0])}
        events = [replace(e, extra=e.extra | named) if _was_found(e) else e for e in events]
    return events, link


class LinkedReader(EventReader):
    """Reads a detected event with some of the noise before its onset, which its features are relative to."""

    def read(self, event: Event, *args: Any, **options: Any) -> Reading:
        return super().read(_with_lead(event), *args, **options)

    def fingerprint(self, event: Event) -> str:
        return super().fingerprint(_with_lead(event))


def linked_reader(
    link: Link,
    settings: RecordingSettings,
    waveforms: Sequence[str],
    inventory: Sequence[str],
    unit: str | None = None,
) -> EventReader:
    """Return a reader of the recordings that a call names, or else of `link`'s, for a model in `unit`."""
    if not waveforms and link.waveforms:
        waveforms = [spec for spec in link.waveforms if _exists(spec)]
        if not waveforms:
            raise TremoraError(
                f"These events were found in {link.waveforms[0]}, which is no longer there. "
                "Say where the recordings are with -w."
            )
        log.info(f"Reading the recordings in {', '.join(waveforms[:3])}{', …' * (len(waveforms) > 3)}.")
    settings = build(RecordingSettings, link.under(settings), "recordings")
    return LinkedReader(settings, waveforms, inventory or link.in_unit(unit).inventory)


def relinked(reader: EventReader, link: Link, unit: str) -> EventReader:
    """Return a reader that takes from `link` whatever `reader` was not given."""
    source, inventory = reader.source, reader.assembler.inventory
    waveforms = [*source.specs, *source.services] if source else []
    linked = linked_reader(link, reader.settings, waveforms, (), unit)
    linked.assembler.inventory = inventory or linked.assembler.inventory
    return linked


def _was_found(event: Event) -> bool:
    """Whether Tremora wrote this row. A user's own table may have a column of the same name."""
    return any(columns <= event.extra.keys() for columns in _OWN_COLUMNS)


def is_detection(event: Event) -> bool:
    """Whether this is a scan's row, whose start is a measured onset."""
    return event.extra.keys() >= _MEASURES


def _with_lead(event: Event) -> Event:
    seismic_hit = event.extra.keys() >= _HIT and not event.paths  # one in sound is a whole window
    if not event.extra.get(COLUMN) or not (is_detection(event) or seismic_hit):
        return event

    def earlier(span: T) -> T:
        if span.start is None or span.end is None:
            return span
        start = span.start - (_SOUND_LEAD * (span.end - span.start) if event.paths else _LEAD_S)
        return replace(span, start=start if span.utc else max(start, 0.0))

    return replace(earlier(event), parts=tuple(map(earlier, event.parts)))


def _changed(settings: RecordingSettings) -> dict[str, Any]:
    """The corrections are each call's own, or an old model's would pass on to a new one."""
    usual = settings_of(RecordingSettings(**{key: getattr(settings, key) for key in CORRECTIONS}))
    return {key: value for key, value in settings_of(settings).items() if value != usual[key]}


def _absolute(spec: str) -> str:
    if service_url(spec):
        return spec
    return os.path.abspath(os.path.expanduser(spec))  # noqa: PTH100, PTH111 (".." must go, and links stay)


def _relative(spec: str, folder: Path) -> str | None:
    with suppress(ValueError):  # on another drive
        return None if service_url(spec) else Path(os.path.relpath(spec, folder)).as_posix()
    return None


def _exists(spec: str) -> bool:
    return bool(service_url(spec) or matches(spec))
