"""Recordings that are held in memory or are still arriving, and how far they can be taken as complete."""

import hashlib
import math
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from tremora.errors import log
from tremora.io.recordings.absurd import AHEAD_S, described, misfits
from tremora.io.recordings.assemble import Assembler, Reading
from tremora.io.recordings.channels import Channel
from tremora.io.recordings.findings import Unreadable
from tremora.io.recordings.grid import Grid
from tremora.io.recordings.pieces import NS, Finding, Piece, to_ns
from tremora.io.recordings.sources import NETWORK, Site, Source, Span, joined

_FORGOTTEN_S = 3600.0
_JOINED_S = 0.05


class Buffer:
    """One site's pieces in memory, which are read as a `Source` reads files.

    Args:
        unit: of the samples, where the reading rules cannot know it.

    Attributes:
        set_aside: the channels that sent a record with an impossible header, with its fault.
    """

    def __init__(
        self, assembler: Assembler, *, sound: bool = False, clock: bool = True, unit: str | None = None
    ) -> None:
        self.assembler, self.unit = assembler, unit
        self._site = Site("audio" if sound else NETWORK, sound, clock)
        self._pieces: dict[tuple[Channel, int, int], Piece] = {}
        self._channels: frozenset[Channel] = frozenset()
        self.set_aside: dict[object, str] = {}

    def add(self, pieces: Iterable[Piece]) -> bool:
        """Take the pieces of the channels in use, but none twice, and say whether any was new."""
        held = len(self._pieces)
        for piece in pieces:
            if self.assembler.uses(piece.channel, piece.sound):
                self._pieces.setdefault((piece.channel, piece.start_ns, len(piece.data)), piece)
            if not piece.sound and piece.channel not in self._channels:
                self._channels |= {piece.channel}
        own = list(self._pieces.items())
        for i, why in (
            misfits([piece for _, piece in own], in_one_file=False).items() if len(own) > held else ()
        ):
            self.name_absurd(self._pieces.pop(own[i][0]), why)
        self.assembler.tell(
            self.assembler.layout(self._channels).left_out.values(), ("no component", "unused")
        )
        return len(self._pieces) > held

    def name_absurd(self, piece: Piece, why: str) -> None:
        if piece.channel not in self.set_aside:
            self.set_aside[piece.channel] = text = described(piece, why)
            log.warning(f"{text[0].upper()}{text[1:]}. So is any further one.")

    def forget(self, before: float) -> None:
        self._pieces = {key: piece for key, piece in self._pieces.items() if piece.end_ns / NS > before}

    def sites(self) -> list[Site]:
        stations = self.assembler.layout(self._channels).stations()
        if self._site.sound and self._pieces:
            places = self.assembler.settings.audio_places(channel.code for channel, *_ in self._pieces)
            stations = tuple(sorted({station for station, _ in places.values()}))
        return [replace(self._site, stations=stations)] if stations else []

    def spans(self) -> dict[Channel, list[Span]]:
        spans = defaultdict(list)
        for piece in self._pieces.values():
            spans[piece.channel].append((piece.start_ns / NS, piece.end_ns / NS))
        return spans

    def intervals(self, site: Site | None = None) -> list[Span]:
        return joined((span for own in self.spans().values() for span in own), _JOINED_S)

    def _between(self, start: float, end: float) -> list[Piece]:
        first, last = to_ns(start), to_ns(end)
        return [p.cut(first, last) for p in self._pieces.values() if p.start_ns < last and p.end_ns > first]

    def fingerprint(self, start: float, end: float) -> str:
        digest = hashlib.sha256()
        for piece in self._between(start, end):
            digest.update(repr((piece.channel, piece.start_ns, piece.rate)).encode() + piece.data.tobytes())
        return digest.hexdigest()

    def read(
        self,
        start: float,
        end: float,
        sampling_rate: float,
        site: Site | None = None,
        *,
        remove_offset: bool = False,
    ) -> Reading:
        findings: list[Finding] = []
        margin = self.assembler.margin_s(sampling_rate, self._site.sound)
        reading = self.assembler.block(
            *self.assembler.select(self._between(start - margin, end + margin), findings, self._channels),
            Grid.between(start, end, sampling_rate),
            findings,
            remove_offset=remove_offset,
        )
        return replace(reading, unit=self.unit or reading.unit)


def array_pieces(samples: np.ndarray, sampling_rate: float, sound: bool) -> list[Piece]:
    """Wrap (station, component, time) with no clock. Stations are named as by `Waveforms.from_array`."""
    return [
        Piece(
            Channel("", "audio", "", str(c + 1)) if sound else Channel("", f"S{s}", "", "ZNE"[c]),
            *(0, float(sampling_rate), trace, 0, sound, False),
        )
        for s, station in enumerate(samples)
        for c, trace in enumerate(station)
    ]


class Watermark:
    """The time up to which a site's data count as complete.

    That is as far as every channel has come without a hole. A hole is given up once its own channel is
    `late_s` past it, or once another channel has been past it for `late_s` of waiting.
    """

    def __init__(self, late_s: float, settle_s: float) -> None:
        self.late_s, self.settle_s = late_s, settle_s
        self.time = self.newest = self._given_up = -math.inf
        self._reach: dict[Channel, tuple[float, float]] = {}
        self._seen: deque[tuple[float, float]] = deque()
        self._began: float | None = None

    def update(self, spans: Mapping[Channel, list[Span]], now: float) -> float:
        """Take what each channel holds at the moment `now`, in seconds on any steady clock."""
        for channel, own in spans.items():
            self._reach.setdefault(channel, (min(own)[0], -math.inf))
            self.newest = max(self.newest, *(end for _, end in own))
        if not self._reach:
            return self.time
        self._began = now if self._began is None else self._began
        self._seen.append((now, self.newest))
        while self._seen and now - self._seen[0][0] >= self.late_s:
            self._given_up = self._seen.popleft()[1]
        for channel, (reach, latest) in list(self._reach.items()):
            own = joined(spans.get(channel, ()), _JOINED_S)
            latest = max(latest, own[-1][1]) if own else latest
            reach = max(reach, self._given_up, latest - self.late_s)
            self._reach[channel] = max([reach, *(b for a, b in own if a <= reach + _JOINED_S)]), latest
            if latest < self._given_up - _FORGOTTEN_S:  # a dead channel stops holding the others back
                del self._reach[channel]
        if now - self._began >= self.settle_s:  # by then every live channel has shown itself
            self.time = max(self.time, min((reach for reach, _ in self._reach.values()), default=self.time))
        return self.time


class Feed(Protocol):
    """Recordings that grow.

    Attributes:
        ended: nothing more will come.
    """

    ended: bool

    @property
    def source(self) -> Source | Buffer: ...

    def poll(self) -> bool:
        """Wait a little, take in what has come, and say whether there was anything."""

    def complete(self, site: Site) -> float:
        """Return the time up to which nothing more is waited for."""

    def release(self, before: float) -> None:
        """Let go of what lies before a time."""

    def close(self) -> None: ...


class FileFeed:
    """A folder or an archive that grows, or an FDSN service that is asked again and again."""

    def __init__(self, source: Source, late_s: float, poll_s: float) -> None:
        self.source, self.late_s, self.poll_s = source, late_s, poll_s
        self.ended = False
        self._marks: dict[str, Watermark] = defaultdict(lambda: Watermark(late_s, poll_s))
        self._pause_s = 0.0

    def poll(self) -> bool:
        time.sleep(self._pause_s)
        began, grown = time.monotonic(), bool(self.source.services)
        self.source.refresh()
        for site in self.source.sites():
            if intervals := self.source.intervals(site):
                mark = self._marks[site.name]
                newest = mark.newest
                mark.update(self._spans(site, max(mark.time, intervals[-1][1] - _FORGOTTEN_S)), began)
                grown |= mark.newest > newest
        self._pause_s = max(self.poll_s, 4 * (time.monotonic() - began))  # a vast archive is slow to list
        return grown

    def _spans(self, site: Site, since: float) -> dict[Channel, list[Span]]:
        # What a fast clock dates ahead is waited for, or the other stations would seem to lag.
        spans, latest = defaultdict(list), math.inf if site.sound else time.time() + AHEAD_S
        for path in self.source.paths(since, math.inf, site):
            with suppress(Unreadable):  # perhaps half written; the scan names it if it stays so
                for header in self.source.headers(path):
                    if (
                        self.source.assembler.uses(header.channel, header.sound)
                        and header.start_ns / NS < latest
                    ):
                        spans[header.channel].append((header.start_ns / NS, min(header.end_ns / NS, latest)))
        return spans

    def complete(self, site: Site) -> float:
        if self.source.services and not site.sound:
            return time.time() - self.late_s
        return self._marks[site.name].time

    def release(self, before: float) -> None:
        """Files stay where they are."""

    def close(self) -> None:
        """No file is held open."""
