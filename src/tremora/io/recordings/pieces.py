"""Stretches of samples as files hold them, and the rules that join them and find their gaps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tremora.io.recordings.channels import Channel

NS = 10**9
_IN_STEP = 0.1  # of a sample: headers round their times
_ZEROS = 16
_FLAT = 20
_GLITCH = 8  # fewer samples than this on a flat line are no signal


class Finding(NamedTuple):
    """Something met while reading. `subject` is a channel or a file; a gap also has its times."""

    kind: str
    subject: str
    detail: str = ""
    start: float | None = None
    end: float | None = None


@dataclass(frozen=True, slots=True)
class Piece:
    """Evenly spaced samples of one channel.

    Attributes:
        start_ns: POSIX time of the first sample; without a `clock`, the time into the file.
        rank: where pieces overlap, the lowest wins. It is when the piece began before any cutting.
    """

    channel: Channel
    start_ns: int
    rate: float
    data: np.ndarray
    rank: int
    sound: bool = False
    clock: bool = True

    @property
    def end_ns(self) -> int:
        """The time just after the last sample."""
        return self.start_ns + round(len(self.data) * NS / self.rate)

    def position(self, time_ns: int) -> float:
        return (time_ns - self.start_ns) * self.rate / NS

    def part(self, first: int, last: int) -> Piece:
        start = self.start_ns + round(first * NS / self.rate)
        return Piece(self.channel, start, self.rate, self.data[first:last], self.rank, self.sound, self.clock)

    def cut(self, start_ns: int, end_ns: int) -> Piece:
        """Keep what lies between two times, and a sample more at each end."""
        return self.part(
            max(math.floor(self.position(start_ns)), 0), max(math.ceil(self.position(end_ns)) + 1, 0)
        )

    def shifted(self, by_ns: int) -> Piece:
        return replace(self, start_ns=self.start_ns + by_ns, rank=self.rank + by_ns)


def to_ns(seconds: float) -> int:
    """A POSIX time in a float is good to the microsecond; a time into a file, to the nanosecond."""
    return round(seconds * NS) if abs(seconds) < 1e6 else round(seconds * 1e6) * 1000


def nominal_rate(rate: float) -> float:
    """Return the rate that a header means: 99.999992 is 100, and 75.19 stays."""
    return float(rate) if rate == round(rate) else float(f"{rate:.5g}")


def from_traces(traces: Iterable[Any]) -> list[Piece]:
    """Wrap ObsPy traces without copying. Logs and empty traces hold no samples and are passed over."""
    pieces = []
    for trace in traces:
        stats = trace.stats
        if len(trace.data) and trace.data.dtype.kind in "iuf" and 0 < stats.sampling_rate < math.inf:
            channel = Channel.of(stats.network, stats.station, stats.location, stats.channel)
            start = stats.starttime.ns
            pieces.append(Piece(channel, start, float(stats.sampling_rate), trace.data, start))
    return pieces


def unbroken(pieces: Sequence[Piece], flat_s: float, findings: list[Finding]) -> list[Piece]:
    """Return one channel's real samples as runs in order of time, which neither overlap nor hold a gap."""
    valid = [part for piece in pieces for part in _split(piece, _missing(piece.data))]
    if len(valid) > 1:
        valid = list(_joined(_without_overlaps(valid, findings)))
    return [part for run in valid for part in _split(run, _held(run, flat_s))]


def clipped(run: Piece) -> bool:
    """Whether five samples or more, some of them neighbours, stop at one extreme of a wide swing."""
    data = run.data
    for extreme in (data.max(), data.min()) if len(data) else ():
        at = np.flatnonzero(data == extreme)
        if len(at) >= 5 and (np.diff(at) == 1).any():
            # A quiet channel repeats its extremes too, but swings over only a few steps.
            levels = np.unique(data).astype(np.float64)
            if len(levels) > 1 and levels[-1] - levels[0] > 500 * np.diff(levels).min():
                return True
    return False


def stretches(mask: np.ndarray) -> np.ndarray:
    """Return (stretch, 2): where each stretch of true values starts and stops."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _split(piece: Piece, missing: np.ndarray | None) -> list[Piece]:
    if np.ma.isMaskedArray(piece.data):
        piece = replace(piece, data=np.ma.getdata(piece.data))
    if missing is None:
        return [piece] if len(piece.data) else []
    return [piece.part(first, last) for first, last in stretches(~missing).tolist()]


def _missing(data: np.ndarray) -> np.ndarray | None:
    """Masked samples, NaN, infinities, and the extremes of int32 that servers fill gaps with."""
    values = np.ma.getdata(data)
    if not len(values) or (
        not np.ma.is_masked(data) and -(2**31) + 1 < values.min() <= values.max() < 2**31 - 1
    ):
        return None
    size = np.abs(values.astype(np.float64))
    return np.ma.getmaskarray(data) | ~(size < 1e30) | (size == 2**31) | (size == 2**31 - 1)


def _held(run: Piece, flat_s: float) -> np.ndarray | None:
    """Mark a value held for `flat_s`, and a shorter run of zeros that the signal jumps to or from."""
    data = run.data
    long = max(round(flat_s * run.rate), _FLAT)
    probe = data[:: (long if run.sound else _ZEROS) // 4]
    same = probe[1:] == probe[:-1]
    if not (same[2:] & same[1:-1] & same[:-2]).any():
        return None
    spans = stretches(data[1:] == data[:-1])
    first, last = spans[spans[:, 1] - spans[:, 0] + 1 >= (long if run.sound else _ZEROS)].T
    gap = last - first + 1 >= long
    if not run.sound:
        beside = np.abs(data[np.clip([first - 1, last + 1], 0, len(data) - 1)].astype(np.float64))
        gap |= (data[first] == 0) & ((beside > 8) | (beside % 1 != 0)).any(0)  # a quiet channel creeps to 0
    if not gap.any():
        return None
    held = np.zeros(len(data), bool)
    for a, b in zip(first[gap].tolist(), last[gap].tolist(), strict=True):
        held[a : b + 1] = True
    islands = stretches(~held)
    for a, b in islands[islands[:, 1] - islands[:, 0] < _GLITCH].tolist():
        held[a:b] = True
    return held


def _without_overlaps(pieces: list[Piece], findings: list[Finding]) -> list[Piece]:
    """Where pieces overlap, keep the one that began first; of two that began together, the longer."""
    kept: list[Piece] = []
    disagree = False
    for piece in sorted(pieces, key=lambda p: (p.start_ns, p.rank, -len(p.data))):
        rest = []
        while kept and piece.position(kept[-1].end_ns) > 0.5:  # only the last few can reach this far
            rest.append(kept.pop())
        for other in reversed(rest):
            if not len(piece.data) or other.position(piece.end_ns) <= 0.5:
                kept += [piece, other] if len(piece.data) else [other]
                piece = piece.part(0, 0)
                continue
            begin, end = max(piece.start_ns, other.start_ns), min(piece.end_ns, other.end_ns)
            (a, b), (c, d) = ([max(round(p.position(t)), 0) for t in (begin, end)] for p in (piece, other))
            n = min(b - a, d - c)
            disagree = disagree or not np.array_equal(piece.data[a : a + n], other.data[c : c + n])
            if other.rank <= piece.rank:
                kept += [piece.part(0, a), other]
            else:
                kept += [other.part(0, c), piece.part(0, b), other.part(d, len(other.data))]
            kept[-3:] = [p for p in kept[-3:] if len(p.data)]
            piece = piece.part(b, len(piece.data))
        if len(piece.data):
            kept.append(piece)
    if disagree:
        findings.append(Finding("overlap", str(pieces[0].channel)))
    return kept


def _joined(pieces: list[Piece]) -> Iterator[Piece]:
    """Concatenate pieces that follow each other in step."""
    first, arrays, length = pieces[0], [pieces[0].data], len(pieces[0].data)
    for piece in pieces[1:]:
        drift = abs(piece.rate / first.rate - 1) * len(piece.data)
        if abs(first.position(piece.start_ns) - length) + drift > _IN_STEP:
            yield replace(first, data=np.concatenate(arrays)) if len(arrays) > 1 else first
            first, arrays, length = piece, [], 0
        arrays.append(piece.data)
        length += len(piece.data)
    yield replace(first, data=np.concatenate(arrays)) if len(arrays) > 1 else first
