"""Continuous recordings, read by time: files, globs, folders of any layout, SDS archives, FDSN services."""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tremora.errors import TremoraError, log
from tremora.io import limits
from tremora.io.paths import SOUND_SUFFIXES, matches, recordings_at, stamp
from tremora.io.recordings import fdsn
from tremora.io.recordings.absurd import described, misfits
from tremora.io.recordings.assemble import Assembler, Reading, as_stations
from tremora.io.recordings.channels import Channel, RecordingSettings
from tremora.io.recordings.files import read_headers, read_pieces
from tremora.io.recordings.findings import Finding, Unreadable, describe
from tremora.io.recordings.grid import Grid
from tremora.io.recordings.index import Entry, Timeline, index_files
from tremora.io.recordings.pieces import NS, Header, Piece, Window, nominal_rate, to_ns
from tremora.io.recordings.recorders import recorder_names
from tremora.io.recordings.sound import played_seconds

NETWORK = "network"
"""The name of the site that all seismic stations form together."""

Span = tuple[float, float]

_SOUND_AT_ONCE = 2**23
_LEFT_OUT = ("no component", "unused")


@dataclass(frozen=True)
class Site:
    """What is scanned as one: the seismic network, one sound recorder, or one sound file with no clock.

    Attributes:
        clock: whether times are POSIX seconds; otherwise they are seconds into the file.
        stations: the names that its blocks can have. Those of a service are not known beforehand.
        sampling_rate: the most common one, or a recorder's highest, where headers have been read.
    """

    name: str
    sound: bool = False
    clock: bool = True
    stations: tuple[str, ...] = ()
    sampling_rate: float | None = None


def joined(spans: Iterable[Span], within: float = 0.0) -> list[Span]:
    """Return the union of stretches, in order. Those no more than `within` apart become one."""
    union: list[Span] = []
    for start, end in sorted(spans):
        if union and start <= union[-1][1] + within:
            union[-1] = union[-1][0], max(union[-1][1], end)
        else:
            union.append((start, end))
    return union


def _widened(grid: Grid, margin_s: float) -> Window:
    return grid.start_ns - to_ns(margin_s), grid.end_ns + to_ns(margin_s)


class Source:
    """Recordings by site and time. Where there is only one site, `site` may be left out.

    Attributes:
        corrupt: the files that could not be indexed, with the reason. One whose samples turn out to be
            unreadable is a finding of the kind "skipped" in the reading that met it.
        set_aside: the files that hold a record with an impossible header, with its fault.
        channels: every seismic channel that the files hold.
        left_out: the channels and recorders that are not read, with the reason.
    """

    def __init__(self, specs: Sequence[str | Path], assembler: Assembler | None = None) -> None:
        specs = [specs] if isinstance(specs, str | Path) else specs
        assembler = assembler or Assembler(RecordingSettings())
        self.assembler, self.settings = assembler, assembler.settings
        self.services = [url for spec in specs if (url := fdsn.service_url(spec))]
        self.specs = [str(Path(spec).expanduser().absolute()) for spec in specs if not fdsn.service_url(spec)]
        for spec in self.specs:
            if not matches(spec):
                raise TremoraError(f"{spec}: no such file or folder of recordings. Check the path.")
        self.corrupt: dict[Path, str] = {}
        self.set_aside: dict[object, str] = {}
        self.refresh()

    def refresh(self) -> None:
        """Take in files that have appeared or grown. Only their headers are read."""
        entries: dict[Entry, None] = {}
        corrupt: dict[Path, str] = {}
        for spec in self.specs:
            found, unreadable = index_files(spec, recordings_at(spec), self.settings)
            entries |= dict.fromkeys(found)
            corrupt |= unreadable
        for path in sorted(corrupt.keys() - self.corrupt.keys()):
            log.warning("Skipped %s: %s.", path, corrupt[path])
        self.corrupt = corrupt
        self.files = list(dict.fromkeys(path for path, _ in entries))
        entries = dict.fromkeys(self._possible(list(entries)))
        self.__dict__.pop("_by_name", None)
        self.channels = frozenset(header.channel for _, header in entries if not header.sound)
        self._layout = self.assembler.layout(self.channels)
        recorders = recorder_names({path: header for path, header in entries if header.sound}, NETWORK)
        left_out = dict.fromkeys(sorted(self._layout.left_out.values()))
        by_site: dict[str, list[Entry]] = defaultdict(list)
        for path, header in entries:
            if not header.sound:
                if header.channel in self._layout.places:
                    by_site[NETWORK].append((path, header))
                continue
            channel = header.channel._replace(station=recorders[path])
            if self.settings.wants_station(channel) and self.assembler.uses(channel, True):
                by_site[channel.station].append((path, header))
            else:
                left_out[Finding("unused", str(channel), "excluded")] = None
        self.left_out = list(left_out)
        self.assembler.tell(self.left_out, _LEFT_OUT)
        if self.services:
            by_site.setdefault(NETWORK, [])
        self._timelines = {name: Timeline(own) for name, own in sorted(by_site.items())}
        self._sites = {name: self._site(name, own) for name, own in sorted(by_site.items())}

    def _possible(self, entries: list[Entry]) -> list[Entry]:
        """Return the entries without those that are set aside, whether within their file or among all."""
        by_file: dict[Path, list[Header]] = defaultdict(list)
        for path, header in entries:
            by_file[path].append(header)
        entries = [(path, header) for path, own in by_file.items() for header in self._sifted(path, own)]
        found = misfits([header for _, header in entries], in_one_file=False)
        for i, why in found.items():
            self._name(*entries[i], why)
        return [entry for i, entry in enumerate(entries) if i not in found]

    def _sifted(self, path: Path, headers: Sequence[Header]) -> list[Header]:
        found = misfits(headers, in_one_file=True) if len(headers) > 1 else {}
        for i, why in found.items():
            self._name(path, headers[i], why)
        return [header for i, header in enumerate(headers) if i not in found]

    def _name(self, path: Path, header: Header, why: str) -> None:
        if path not in self.set_aside and self.assembler.uses(header.channel):
            self.set_aside[path] = described(header, why)
            log.warning("%s: %s.", path, self.set_aside[path])

    def headers(self, path: Path) -> list[Header]:
        """Return a file's exact stretches, without those that are set aside."""
        return self._sifted(path, read_headers(path, self.settings))

    def _site(self, name: str, entries: list[Entry]) -> Site:
        headers = [header for _, header in entries]
        rates = Counter(nominal_rate(header.rate) for header in headers if header.rate)
        rate = rates.most_common(1)[0][0] if rates else None
        if headers and headers[0].sound:
            places = self.settings.audio_places(header.channel.code for header in headers)
            stations = tuple(sorted({station for station, _ in places.values()}))
            return Site(name, True, headers[0].clock, stations, max(rates, default=None))
        return Site(name, False, True, self._layout.stations(), rate)

    def sites(self) -> list[Site]:
        """Return the sites in order of name. There are none if no usable recording was found."""
        return list(self._sites.values())

    def nothing_usable(self) -> TremoraError:
        """Return the error that says why there is no site."""
        reasons = "; ".join(describe(self.left_out, _LEFT_OUT, 5))
        fix = "Check the path, recordings.stations and recordings.channels"
        if any(finding.detail != "excluded" for finding in self.left_out):
            fix = "To use a channel, name its component, as in 'recordings.components={BDF:Z}'"
        return TremoraError(
            f"{', '.join(self.specs)} holds no usable recordings{reasons and f' ({reasons})'}. {fix}."
        )

    def _one(self, site: Site | str | None) -> Site:
        if not self._sites:
            raise self.nothing_usable()
        name = site.name if isinstance(site, Site) else site
        if name is None and len(self._sites) == 1:
            return self.sites()[0]
        if name not in self._sites:
            raise TremoraError(f"Choose a site among: {', '.join(self._sites)}.")
        return self._sites[name]

    def span(self, site: Site | str | None = None) -> tuple[float, float] | None:
        """Return the time of the first sample and the time just after the last, or None for a service."""
        covered = self.intervals(site)
        return (covered[0][0], covered[-1][1]) if covered else None

    def intervals(self, site: Site | str | None = None) -> list[tuple[float, float]]:
        """Return the stretches outside which there is nothing to read. They may hold short gaps."""
        site = self._one(site)
        entries = self._timelines[site.name].entries
        if not entries or (self.services and not site.sound):
            return []
        outer = min(h.start_ns for _, h in entries), max(h.start_ns for _, h in entries)
        spans = []
        for path, header in entries:
            own: Sequence[Any] = [header]
            if not header.rate and header.start_ns in outer:  # an SDS archive's first and last day
                with suppress(Unreadable):
                    own = self.headers(path)
            spans += [(h.start_ns / NS, h.end_ns / NS) for h in own]
        return joined(spans, 1e-3)

    def margin_s(self, sampling_rate: float, site: Site | str | None = None) -> float:
        """Return how far beyond each end of a block `read` looks."""
        return self.assembler.margin_s(sampling_rate, self._one(site).sound)

    def locate(self, time: float, site: Site | str | None = None) -> tuple[Path, float] | None:
        """Return the file that holds a time, and the seconds into it as a player shows them."""
        found = self._timelines[self._one(site).name].between(time, time)
        if not found:
            return None
        path, header = next((entry for entry in found if time < entry[1].end_ns / NS), found[0])
        return path, played_seconds(path, (to_ns(time) - header.start_ns) / NS)

    def paths(self, start: float, end: float, site: Site | str | None = None) -> list[Path]:
        """Return the files that touch a stretch of time."""
        return list(
            dict.fromkeys(path for path, _ in self._timelines[self._one(site).name].between(start, end))
        )

    def fingerprint(self, start: float, end: float, site: Site | str | None = None) -> str:
        """Return a hash that changes when a file in this stretch appears, grows or goes."""
        state = [(str(path), stamp(path)[:2]) for path in self.paths(start, end, site)]
        return hashlib.sha256(repr((self.services, state)).encode()).hexdigest()

    def named(self, name: str) -> list[Path]:
        """Return the files with this name, or else with this name before another extension."""
        return self._by_name.get(name) or self._by_name.get(Path(name).stem + ".", [])

    @cached_property
    def _by_name(self) -> dict[str, list[Path]]:
        names = defaultdict(list)
        for path in self.files:
            names[path.name].append(path)
            if path.suffix.lower() in SOUND_SUFFIXES:
                names[path.stem + "."].append(path)
        return dict(names)

    def pieces(
        self, window: Window, site: Site, findings: list[Finding], station: str | None = None
    ) -> list[Piece]:
        """Return what a site recorded between two times, as the files hold it."""
        pieces: list[Piece] = []
        for path in self.paths(window[0] / NS, window[1] / NS, site):
            try:
                pieces += read_pieces(path, self.settings, findings, window)
            except Unreadable as error:
                findings.append(Finding("skipped", str(path), str(error)))
        for url in () if site.sound else self.services:
            pieces += fdsn.read_service(
                url, fdsn.selection(self.settings, station), window, self.settings, findings
            )
        found = misfits(pieces, in_one_file=False)
        for i, why in found.items():
            if (
                Path(pieces[i].origin) not in self.set_aside
            ):  # as in an SDS archive, whose headers are not read
                findings.append(Finding("damaged", pieces[i].origin, described(pieces[i], why)))
        return [piece for i, piece in enumerate(pieces) if i not in found]

    def read(
        self,
        start: float,
        end: float,
        sampling_rate: float,
        site: Site | str | None = None,
        *,
        remove_offset: bool = False,
    ) -> Reading:
        """Return the samples at the times k / sampling_rate from `start` up to, but without, `end`.

        They do not depend on how the recordings are cut into files or requests, unless `remove_offset`
        takes each trace's mean over this block away. Only live stations are there; with none, the block
        has no station names and nothing in it is real.
        """
        site = self._one(site)
        grid = Grid.between(start, end, sampling_rate)
        limits.check(grid.size, limits.SAMPLES, "The block has {} samples per trace", "Read a shorter one.")
        if not site.sound:
            return self._block(grid, site, remove_offset)
        # Sound at a high rate is read a little at a time, so memory follows the output and not the files.
        headers = [header for _, header in self._timelines[site.name].between(start, end)]
        places = self.settings.audio_places(header.channel.code for header in headers).values()
        per_second = max((header.rate for header in headers), default=1) * max(len(places), 1)
        size = math.ceil(_SOUND_AT_ONCE / per_second * grid.rate)
        if size >= grid.size:
            whole = self._block(grid, site, remove_offset)
        else:
            grids = (
                Grid(0, grid.first + at, min(size, grid.size - at), grid.rate)
                for at in range(0, grid.size, size)
            )
            parts = (self._block(part, site, False) for part in grids)
            whole = _concatenated(parts, grid, places, remove_offset)
        return replace(whole, unit="full scale", start=grid.time(0) if site.clock else None)

    def _block(self, grid: Grid, site: Site, remove_offset: bool) -> Reading:
        findings: list[Finding] = []
        pieces = self.pieces(_widened(grid, self.margin_s(grid.rate, site)), site, findings)
        selected = self.assembler.select(as_stations([pieces]), findings, self.channels)
        return self.assembler.block(*selected, grid, findings, remove_offset=remove_offset)


def _concatenated(
    parts: Iterable[Reading], grid: Grid, places: Collection[tuple[str, int]], remove_offset: bool
) -> Reading:
    """Join consecutive blocks of one recorder, whose channels have these stations and components."""
    limits.check(len(places) * grid.size, limits.SAMPLES, "The block has {} samples", "Read a shorter one.")
    names = sorted({name for name, _ in places})
    shape = max(len(names), 1), 1 + max((c for _, c in places), default=0), grid.size
    samples, real = (np.zeros(shape, dtype) for dtype in (np.float32, bool))
    channels: dict[tuple[int, int], tuple[Channel, float]] = {}
    findings: dict[Finding, None] = {}
    at = 0
    for part in parts:
        own = slice(at, at := at + part.samples.shape[2])
        for (s, c), channel in part.channels.items():
            if (part.stations[s], c) in places:  # a file that has only now appeared may have more
                row = names.index(part.stations[s])
                samples[row, c, own], real[row, c, own] = part.samples[s, c], part.real[s, c]
                channels[row, c] = channel
        findings |= dict.fromkeys(part.findings)
    for trace in channels if remove_offset else ():
        offset = samples[trace].sum(dtype=np.float64) / real[trace].sum()
        np.subtract(samples[trace], offset, samples[trace], where=real[trace])
    live = sorted({s for s, _ in channels})
    keep = (
        slice(None) if len(live) == shape[0] else live or [0],
        slice(1 + max((c for _, c in channels), default=0)),
    )
    return Reading(
        samples[keep],
        real[keep],
        grid.rate,
        tuple(names[s] for s in live),
        None,
        "full scale",
        {(live.index(s), c): channel for (s, c), channel in channels.items()},
        tuple(findings),
    )
