"""Reading one event's recordings, wherever they are."""

import hashlib
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np

from tremora.errors import TremoraError, log, significant
from tremora.io import limits
from tremora.io.catalogs.events import Event, Part
from tremora.io.catalogs.formats.seisbench import read_member
from tremora.io.paths import content_hash, recordings_at, stamp
from tremora.io.recordings import fdsn
from tremora.io.recordings.assemble import Assembler, Reading, as_stations
from tremora.io.recordings.channels import Channel, RecordingSettings
from tremora.io.recordings.files import SMALL_BYTES, read_headers, read_pieces
from tremora.io.recordings.findings import NOTES, Finding, Unreadable, describe
from tremora.io.recordings.grid import Grid, check_rate
from tremora.io.recordings.layout import ChannelLayout
from tremora.io.recordings.pieces import NS, Header, Piece, Window, from_traces, name_unnamed_stations, to_ns
from tremora.io.recordings.sound import true_seconds
from tremora.io.recordings.sources import Source
from tremora.io.times import format_time

_DEFAULT = RecordingSettings()
_MAX_CLOCK_OFFSET_NS = 3600 * NS
_AROUND_AT_MOST_S = 3600
USUAL_AROUND_S = {False: (20.0, 70.0), True: (0.5, 2.5)}
"""The seconds cut before and after a start that has no end, by whether the recording is sound."""

Around = tuple[float | None, float | None]
Cut = tuple[list[Piece], Window | None]
"""One file's or one site's pieces with their margins, and the event's own times among them."""


class EventReader:
    """Reads events from their own files, or by time from `waveforms`; in m/s if there is an `inventory`."""

    def __init__(
        self,
        settings: RecordingSettings = _DEFAULT,
        waveforms: Sequence[str] = (),
        inventory: Sequence[str] = (),
    ) -> None:
        self.settings = settings
        self.assembler = Assembler(
            settings, [str(inventory)] if isinstance(inventory, str | Path) else inventory
        )
        self.source = Source(waveforms, self.assembler) if waveforms else None

    def read(
        self, event: Event, sampling_rate: float | None = None, around_s: Around = (None, None)
    ) -> Reading:
        """Read an event at `sampling_rate`, or at its own most common one.

        `around_s` is how much to take before and after a start that has no end; None is a usual span.
        Raises TremoraError with the reason, but not the event's name, if nothing usable is left.
        """
        findings: list[Finding] = []
        cuts: list[Cut] = []
        parts = self._parts(event)
        for part in parts:
            try:
                cuts.append(self._read_part(part, sampling_rate, around_s, findings))
            except Unreadable as error:
                findings.append(Finding("skipped", str(part.path), str(error)))
        if not parts:
            cuts = self._read_by_time(event, sampling_rate, around_s, findings)
        if pattern := self._listed(event):
            cuts = [([p for p in pieces if _is_listed(p, pattern)], window) for pieces, window in cuts]
        reading = self._assemble(cuts, sampling_rate, findings)
        stored = next((finding.detail for finding in findings if finding.kind == "stored unit"), None)
        return replace(reading, band=event.band, unit=stored or reading.unit)

    def read_stream(self, stream: Iterable[Any], sampling_rate: float | None = None) -> Reading:
        """Apply the same rules to an ObsPy Stream or Trace, which is left as it is."""
        traces = [stream] if hasattr(stream, "stats") else stream
        findings: list[Finding] = []
        return self._assemble([(from_traces(traces, findings), None)], sampling_rate, findings)

    def fingerprint(self, event: Event) -> str:
        """Hash all that `read` depends on but its own arguments."""
        parts = self._parts(event)
        # A file's name can give its clock or mend its year.
        state: list[object] = [
            (content_hash(p.path), p.path.name, p.start, p.end, p.utc, p.member) for p in parts
        ]
        if not parts and self.source and event.start is not None:
            start, end = event.start - _AROUND_AT_MOST_S, (event.end or event.start) + _AROUND_AT_MOST_S
            state += [self.source.fingerprint(start, end, site) for site in self.source.sites() if site.clock]
            if self.source.services and time.time() < end + fdsn.SETTLED_S:
                state.append(time.time() // 60)  # more of it may yet arrive
        state += [content_hash(path) for part in parts for path in _following(part)]
        inventory = self.assembler.inventory
        state += [event.start, event.end, event.utc, event.band, self._listed(event), self.settings]
        state += inventory.fingerprint() if inventory else []
        return hashlib.sha256(repr(state).encode(errors="backslashreplace")).hexdigest()

    def files(self, event: Event) -> list[Path]:
        """Return the event's own files, where they were found; none if it is found by time."""
        return [part.path for part in self._parts(event)]

    def _listed(self, event: Event) -> str | None:
        if not self.settings.listed_station:
            return None
        named = {name.lower(): value for name, value in event.extra.items()}
        return named.get("channel") or named.get("station") or None

    def _parts(self, event: Event) -> list[Part]:
        """Return the files to read. A path may be a folder or a glob, or name a file under `waveforms`."""
        parts, missing = [], []
        for part in event.file_parts():
            files = recordings_at(part.path, deep=False)
            limits.check(
                len(files), limits.CHANNELS, f"{part.path} stands for {{}} files", "Name the event's own."
            )
            if not files and self.source:
                files = self.source.named(re.split(r"[\\/]", str(part.path))[-1])
                files = (
                    [f for f in files if f.parent.name == part.path.parent.name] if len(files) > 1 else files
                )
            parts += [part if file == part.path else replace(part, path=file) for file in files]
            missing += [] if files else [part]
        if not parts and self.source:
            if event.utc:
                return []
            if all(part.guessed for part in missing) and len(self.source.files) == 1:
                log.info("Taking times in seconds as times into %s.", self.source.files[0])
                return [Part(self.source.files[0], event.start, event.end)]
        return parts + missing

    def _read_part(self, part: Part, rate: float | None, around_s: Around, findings: list[Finding]) -> Cut:
        whole = None
        if part.member:
            whole, unit = read_member(part.path, part.member)
            if unit not in ("counts", "full scale"):
                if self.assembler.inventory:
                    raise TremoraError(f"{part.path} is in {unit} already. Leave -i out.")
                findings.append(Finding("stored unit", str(part.path), unit))
        elif stamp(part.path)[0] <= SMALL_BYTES:
            whole = read_pieces(part.path, self.settings, findings)
        held: Sequence[Any] = whole or read_headers(part.path, self.settings)
        first, last = min(h.start_ns for h in held), max(h.end_ns for h in held)
        if part.start is None:
            if whole is None:
                _check_length(max((h.end_ns - h.start_ns) / NS for h in held))
                samples = sum((h.end_ns - h.start_ns) / NS * h.rate for h in held)
                limits.check(
                    samples, limits.SAMPLES, f"{part.path} has {{}} samples", "Give a start and an end."
                )
            return whole or read_pieces(part.path, self.settings, findings), None
        if part.utc and not held[0].clock:
            raise Unreadable("it has no clock: give start in seconds, or set recordings.clock")
        start, end = part.start, part.end
        if part.following and not part.utc:
            window = _window(start, end, around_s, held[0].sound, first)
            wide = self._widened(window, rate, held[0].sound)
            return self._end_to_end([part.path, *_following(part)], held[0], wide, findings), window
        if held[0].sound and not part.utc:
            start, end = true_seconds(part.path, start), end and true_seconds(part.path, end)
        window = _window(start, end, around_s, held[0].sound, 0 if part.utc else first)
        if window[0] >= last or window[1] <= first:
            if not part.utc:
                raise Unreadable(
                    f"the event starts at {start:g} s, but the file lasts {(last - first) / NS:g} s"
                )
            raise Unreadable(
                f"the event is at {format_time(part.start)}, but the file runs from "
                f"{format_time(first / NS)} to {format_time(last / NS)}"
            )
        wide = self._widened(window, rate, held[0].sound)
        if whole is None:
            return read_pieces(part.path, self.settings, findings, wide), window
        return [piece.cut(*wide) for piece in whole], window

    def _end_to_end(
        self, paths: list[Path], first: Header, window: Window, findings: list[Finding]
    ) -> list[Piece]:
        """Read sound files as one that begins as `first` does, whatever the others' clocks say."""
        pieces: list[Piece] = []
        at = first.start_ns
        for path in paths:
            try:
                header = read_headers(path, self.settings)[0]
            except Unreadable as error:  # without its length, the later files have no place
                findings.append(Finding("skipped", str(path), str(error)))
                break
            by = at - header.start_ns
            own = read_pieces(path, self.settings, findings, (window[0] - by, window[1] - by))
            pieces += [replace(piece.shifted(by), clock=first.clock) for piece in own]
            at = header.end_ns + by
        return pieces

    def _read_by_time(
        self, event: Event, rate: float | None, around_s: Around, findings: list[Finding]
    ) -> list[Cut]:
        if event.start is None or not event.utc:
            raise TremoraError(
                "The event has no file and no UTC time. Add a path column, or give one file with -w."
            )
        if self.source is None:
            raise TremoraError("The event has a time but no file. Say where the recordings are with -w.")
        sites = [site for site in self.source.sites() if site.clock]
        window = _window(event.start, event.end, around_s, all(site.sound for site in sites), 0)
        codes = (self._listed(event) or "").split(".")
        station = ".".join(codes[:2]).lstrip(".") if len(codes) == 4 else None
        cuts: list[Cut] = [
            (self.source.pieces(self._widened(window, rate, site.sound), site, findings, station), window)
            for site in sites
        ]
        if not findings and not any(
            p.end_ns > window[0] and p.start_ns < window[1] for c, _ in cuts for p in c
        ):
            raise TremoraError(
                f"There is no recording at {format_time(event.start)}. Check -w, recordings.stations and the "
                "catalogue's time zone."
            )
        return cuts

    def _widened(self, window: Window, rate: float | None, sound: bool) -> Window:
        margin = to_ns(self.assembler.margin_s(rate, sound))
        return window[0] - margin, window[1] + margin

    def _assemble(self, cuts: list[Cut], rate: float | None, findings: list[Finding]) -> Reading:
        pieces, layout, windows, asked_s = self._on_one_clock(cuts, findings)
        if not pieces:
            raise _nothing_left(findings)
        rate = float(self.assembler.common_rate(pieces, layout) if rate is None else rate)
        check_rate(rate)
        start, end = min(w[0] for w in windows.values()), max(w[1] for w in windows.values())
        _check_length((end - start) / NS)
        grid = Grid(start, 0, max(round((end - start) * rate / NS), 1), rate)
        block = self.assembler.block(pieces, layout, grid, findings, remove_offset=True, windows=windows)
        if not block.stations:
            raise _nothing_left(findings)
        covered = np.asarray(block.real.any(axis=(0, 1)))
        first, last = int(covered.argmax()), grid.size - int(covered[::-1].argmax())
        if (last - first + 2) / rate < 0.99 * asked_s:
            findings.append(
                Finding(
                    "short", "", f"{significant((last - first) / rate, 4)} s of {significant(asked_s, 4)} s"
                )
            )
        for (s, c), (channel, _) in block.channels.items():  # a gap at either end has no samples beyond it
            own = windows[channel]
            lost = (
                min(own[1], grid.start_ns + last * NS / rate) - max(own[0], grid.start_ns + first * NS / rate)
            ) / NS
            lost -= np.count_nonzero(block.real[s, c]) / rate
            if lost > max(0.5, 3 / rate) and not any(f[:2] == ("gap", str(channel)) for f in findings):
                findings.append(Finding("gap", str(channel), f"{significant(lost)} s"))
        return replace(
            block,
            samples=np.ascontiguousarray(block.samples[..., first:last]),
            real=np.ascontiguousarray(block.real[..., first:last]),
            start=None if block.start is None else grid.time(first),
            lead_s=first / rate,
            findings=tuple(findings),
        )

    def _on_one_clock(
        self, cuts: list[Cut], findings: list[Finding]
    ) -> tuple[list[Piece], ChannelLayout, dict[Channel, Window], float]:
        """Return the pieces in use, their layout, each channel's times, and the longest stretch asked for."""
        named = as_stations(pieces for pieces, _ in cuts)
        # Here each is in a file of its own.
        for i, channel in name_unnamed_stations(named if len(cuts) > 1 else []).items():
            named[i] = replace(named[i], channel=channel)
        by_channel: dict[Channel, list[Piece]] = defaultdict(list)
        windows: dict[Channel, Window] = {}
        known = _as_named_in(named, self.source.channels, findings) if self.source else frozenset()
        kept, layout = self.assembler.select(named, findings, known)
        used = set(map(id, kept))
        for piece, window in zip(named, (window for pieces, window in cuts for _ in pieces), strict=True):
            if id(piece) in used:
                by_channel[piece.channel].append(piece)
                start, end = window or (piece.start_ns, piece.end_ns)
                so_far = windows.get(piece.channel, (start, end))
                windows[piece.channel] = min(start, so_far[0]), max(end, so_far[1])
        usual = median_low([start for start, _ in windows.values()] or [0])
        for channel, (start, end) in windows.items():
            unclocked = not by_channel[channel][0].clock
            if start != usual and (unclocked or abs(start - usual) > max(_MAX_CLOCK_OFFSET_NS, end - start)):
                findings += [] if unclocked else [Finding("apart", str(channel), format_time(start / NS))]
                by_channel[channel] = [piece.shifted(usual - start) for piece in by_channel[channel]]
                windows[channel] = usual, end + usual - start
        asked = max(((window[1] - window[0]) / NS for _, window in cuts if window), default=0.0)
        return [piece for own in by_channel.values() for piece in own], layout, windows, asked


def _as_named_in(
    pieces: list[Piece], archive: frozenset[Channel], findings: list[Finding]
) -> frozenset[Channel]:
    """Return the archive's channels, without those of a station that `pieces` have under another network.

    Data centres and exports relabel networks. Left in, the one station would count as two.
    """
    own = {piece.channel[:2] for piece in pieces if piece.channel.network}
    stations, relabelled = {channel[:2] for channel in archive if channel.network}, set()
    for network, station in sorted(own - stations):
        others = [code for code, name in stations if name == station]
        if len(others) == 1 and (others[0], station) not in own:
            findings.append(Finding("network", f"{network}.{station}", f"{others[0]}.{station}"))
            relabelled.add(station)
    return frozenset(c for c in archive if c.station not in relabelled) if relabelled else archive


def _following(part: Part) -> list[Path]:
    """Files that are not where a table says are looked for beside the first, wherever that was found."""
    return [path if path.exists() else part.path.with_name(path.name) for path in part.following]


def _window(start: float, end: float | None, around_s: Around, sound: bool, zero_ns: int) -> Window:
    before, after = (
        usual if s is None else s for s, usual in zip(around_s, USUAL_AROUND_S[sound], strict=True)
    )
    if end is not None:
        before, after = 0.0, end - start
    _check_length(before + after)
    at = zero_ns + to_ns(start)
    return at - to_ns(before), at + to_ns(after) if end is None else zero_ns + to_ns(end)


def _check_length(seconds: float) -> None:
    fix = "Check its start and end, or use tremora scan for continuous recordings."
    limits.check(seconds, limits.EVENT_S, "The event lasts {} s", fix)


def _is_listed(piece: Piece, listed: str) -> bool:
    """`listed` is an audio channel's number, a station, or a channel whose other components are taken too."""
    if piece.sound:
        return piece.channel.code == listed or not listed.isdigit()
    return piece.channel.matches(listed[:-1] + "?") or piece.channel.at(listed)


def _nothing_left(findings: list[Finding]) -> TremoraError:
    kinds = {finding.kind for finding in findings}
    if kinds == {"skipped"}:
        return TremoraError(
            "; ".join(f"{finding.subject}: {finding.detail}" for finding in findings[:5]) + "."
        )
    reasons = describe(findings, [*NOTES, "unused"], 3)
    fix = "Check the recording."
    if "no response" in kinds:
        fix = "Map the channel codes to the inventory's with recordings.codes, or leave -i out."
    elif kinds & {"unused", "no component"} and "dead" not in kinds:
        fix = "Check recordings.stations and recordings.channels, or set recordings.components."
    return TremoraError(f"No usable trace is left ({'; '.join(reasons) or 'no samples'}). {fix}")
