"""Which files hold which channels when: read once from their headers, and kept between runs."""

import json
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from tremora.errors import TremoraError
from tremora.io.cache import Cache, cache_folder, digest
from tremora.io.paths import stamp
from tremora.io.recordings.channels import Channel, RecordingSettings
from tremora.io.recordings.files import read_headers
from tremora.io.recordings.pieces import NS, Header, nominal_rate
from tremora.progress import track

_VERSION = 3
_SDS = re.compile(r"([^.]*)\.([^.]+)\.([^.]*)\.([^.]+)\.D\.([12]\d{3})\.([0-3]\d\d)")
_DAY_NS = 86_400 * NS
_SDS_SPILL_S = 3600  # a day's file holds every record that starts in it, and may begin with the one before
_JOIN_NS = 60 * NS

Entry = tuple[Path, Header]


def index_files(
    name: str, files: Sequence[Path], settings: RecordingSettings
) -> tuple[list[Entry], dict[Path, str]]:
    """Return the files' stretches, and why each unreadable file is so. `name` keys the stored index.

    A file in an SDS archive is known by its name alone, with a rate of 0.
    """
    cache, key = Cache(cache_folder() / "index"), digest(_VERSION, name, settings.clock, settings.timezone)
    entries: list[Entry] = []
    plain = []
    for path in files:
        if header := _sds_header(path):
            entries.append((path, header))
        else:
            plain.append(path)
    old, new, corrupt = json.loads((cache.get(key) or {}).get("files", "{}")), {}, {}
    for path in track(plain, "Indexing recordings", len(plain)) if len(plain) > len(old) + 100 else plain:
        stamped = list(stamp(path))
        record = old.get(str(path))
        # A file that could not be read may only have been away, and then comes back with the same stamp.
        if record is None or record[0] != stamped or isinstance(record[1], str):
            try:
                record = [stamped, [[*h.channel, *h[1:]] for h in _coarse(read_headers(path, settings))]]
            except TremoraError as error:
                record = [stamped, str(error)]
        new[str(path)] = record
        if isinstance(record[1], str):
            corrupt[path] = record[1]
        else:
            entries += [(path, Header(Channel(*row[:4]), *row[4:])) for row in record[1]]
    if new != old:
        cache.put(key, {"files": json.dumps(new)})  # as text, which is not searched for arrays
    return entries, corrupt


def _sds_header(path: Path) -> Header | None:
    match = _SDS.fullmatch(path.name)
    if not match or path.parent.name != f"{match[4]}.D":
        return None
    start = int(datetime(int(match[5]), 1, 1, tzinfo=UTC).timestamp()) * NS + (int(match[6]) - 1) * _DAY_NS
    return Header(Channel.of(*match.groups()[:4]), start, start + _DAY_NS, 0.0)


def _coarse(headers: Sequence[Header]) -> list[Header]:
    """Join a channel's stretches across short gaps, so that a day in fragments is one entry."""
    joined: list[Header] = []
    for header in sorted(headers, key=lambda header: (header.channel, nominal_rate(header.rate), header)):
        last = joined[-1] if joined else None
        alike = (
            last and last.channel == header.channel and nominal_rate(last.rate) == nominal_rate(header.rate)
        )
        if last and alike and header.start_ns - last.end_ns < _JOIN_NS:
            joined[-1] = last._replace(end_ns=max(last.end_ns, header.end_ns))
        else:
            joined.append(header)
    return joined


class Timeline:
    """Finds the entries that touch a stretch of time, without looking at the others."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.entries = sorted(entries, key=lambda entry: (_reach(entry[1])[0], str(entry[0])))
        self._starts, self._ends = (
            np.array([_reach(header) for _, header in self.entries]).reshape(-1, 2).T.copy()
        )
        self._latest = np.maximum.accumulate(self._ends)

    def between(self, start: float, end: float) -> list[Entry]:
        first, last = np.searchsorted(self._latest, start), np.searchsorted(self._starts, end, "right")
        return [self.entries[first + i] for i in np.flatnonzero(self._ends[first:last] >= start)]


def _reach(header: Header) -> tuple[float, float]:
    spill = 0 if header.rate else _SDS_SPILL_S
    return header.start_ns / NS - spill, header.end_ns / NS + spill
