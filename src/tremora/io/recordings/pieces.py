"""Stretches of samples as files hold them, and the rules that join them and find their gaps."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tremora.io.recordings.channels import Channel
from tremora.io.recordings.findings import Finding

NS = 10**9
_IN_STEP = 0.1  # of a sample: headers round their times
_ZEROS = 16
_FLAT = 20
_GLITCH = 8  # fewer samples than this on a flat line are no signal
_SINGLE = 4e-7  # how far an interval in single precision, or printed with 7 digits, is from what it means
_SAC_UNITS = {6: "displacement", 7: "velocity", 8: "acceleration"}


Window = tuple[int, int]


class Header(NamedTuple):
    """One channel's stretch in a file. For sound, the station, `serial` and `label` are as in `Clock`."""

    channel: Channel
    start_ns: int
    end_ns: int
    rate: float
    sound: bool = False
    clock: bool = True
    serial: str = ""
    label: str = ""


@dataclass(frozen=True, slots=True)
class Piece:
    """Evenly spaced samples of one channel.

    Attributes:
        start_ns: POSIX time of the first sample; without a `clock`, the time into the file.
        rank: where pieces overlap, the lowest wins. It is when the piece began before any cutting.
        origin: its file, for messages.
    """

    channel: Channel
    start_ns: int
    rate: float
    data: np.ndarray
    rank: int
    sound: bool = False
    clock: bool = True
    origin: str = ""

    @property
    def end_ns(self) -> int:
        """The time just after the last sample."""
        return self.start_ns + round(len(self.data) * NS / self.rate)

    def position(self, time_ns: int) -> float:
        return (time_ns - self.start_ns) * self.rate / NS

    def part(self, first: int, last: int) -> Piece:
        start = self.start_ns + round(first * NS / self.rate)
        data = self.data[first:last]
        return Piece(self.channel, start, self.rate, data, self.rank, self.sound, self.clock, self.origin)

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


def headers_of(traces: Iterable[Any]) -> list[tuple[Header, Any]]:
    """Return each trace that holds evenly spaced samples, with its header."""
    kept = [t for t in traces if t.stats.npts and 0 < t.stats.sampling_rate < math.inf]
    headers = []
    for trace in kept:
        stats = trace.stats
        start, rate = stats.starttime.ns + to_ns(_delay_s(stats)), _rate(stats)
        headers.append(Header(_channel(stats), start, start + round(stats.npts * NS / rate), rate))
    for i, channel in name_unnamed_stations(headers).items():
        headers[i] = headers[i]._replace(channel=channel)
    return list(zip(headers, kept, strict=True))


def from_traces(
    traces: Iterable[Any], findings: list[Finding] | None = None, origin: str = ""
) -> list[Piece]:
    """Wrap ObsPy traces without copying. Logs and empty traces hold no samples, and go into `findings`."""
    traces = list(traces)
    numeric = headers_of(t for t in traces if len(t.data) and t.data.dtype.kind in "iuf")
    if findings is not None:
        if len(numeric) < len(traces):
            empty = {_channel(t.stats) for t in traces} - {_channel(t.stats) for _, t in numeric}
            findings += [Finding("unused", str(channel), "no samples") for channel in sorted(empty)]
        for header, trace in numeric:
            if "sac" in trace.stats and (unit := _SAC_UNITS.get(trace.stats.sac.get("idep"))):
                detail = f"marked as {unit} in its SAC header, but taken as counts, which -i would convert"
                findings.append(Finding("header", str(header.channel), detail))
            if delay_s := _delay_s(trace.stats):
                detail = f"its header's delay puts the first sample {delay_s:+g} s from the stated time"
                findings.append(Finding("header", str(header.channel), detail))
    return [Piece(h.channel, h.start_ns, h.rate, t.data, h.start_ns, origin=origin) for h, t in numeric]


def name_unnamed_stations(stretches: Sequence[Header | Piece]) -> dict[int, Channel]:
    """Make stations S0, S1, … of simultaneous traces that name none. Return the new channels by index."""
    lanes: dict[Channel, list[int]] = defaultdict(list)  # the time up to which each station is taken
    lane_of = {}
    unnamed = [i for i, s in enumerate(stretches) if not (s.channel.station or s.sound)]
    for i in sorted(unnamed, key=lambda i: stretches[i].start_ns):
        own = stretches[i]
        ends, middle = lanes[own.channel], (own.start_ns + own.end_ns) // 2
        lane_of[i] = next((k for k, end in enumerate(ends) if end <= middle), len(ends))
        ends[lane_of[i] : lane_of[i] + 1] = [own.end_ns]
    if not (last := max(lane_of.values(), default=0)):
        return {}
    return {i: stretches[i].channel._replace(station=f"S{k:0{len(str(last))}}") for i, k in lane_of.items()}


def _channel(stats: Any) -> Channel:
    station, code = stats.station, stats.channel
    if not (station or code) and "seg2" in stats:
        code = str(stats.seg2.get("REGISTRATION_DIRECTION", ""))
        station = str(stats.seg2.get("STATION_CODE", "")) if code else ""
    return Channel.of(stats.network, station, stats.location, code)


def _delay_s(stats: Any) -> float:
    """Return the time from a shot to the first sample. ObsPy leaves it out for SEG-2 and SEG-Y."""
    if "seg2" in stats:
        return float(stats.seg2.get("DELAY", 0))
    for name in ("segy", "su"):
        if name in stats and (header := stats[name].get("trace_header")) is not None:
            scalar = getattr(header, "scalar_to_be_applied_to_times", 0) if name == "segy" else 0
            delay_ms = getattr(header, "delay_recording_time", 0)
            return (delay_ms / -scalar if scalar < 0 else delay_ms * (scalar or 1)) / 1000
    return 0.0


def _rate(stats: Any) -> float:
    """ObsPy rounds a SAC file's interval to microseconds, which makes 60 Hz 59.999 Hz.

    The rate or the interval with the fewest digits that the header can mean is taken instead.
    """
    rate = float(stats.sampling_rate)
    delta = float(stats.sac.get("delta", 0)) if "sac" in stats else 0
    if not (delta > 0 and math.isclose(rate * round(delta, 6), 1, rel_tol=1e-12)):  # or resampled since
        return rate
    for digits in range(1, 7):
        for meant in (float(f"{1 / delta:.{digits}g}"), 1 / float(f"{delta:.{digits}g}")):
            if abs(meant * delta - 1) < _SINGLE:
                return meant
    return 1 / delta


def continuous_runs(pieces: Sequence[Piece], flat_s: float, findings: list[Finding]) -> list[Piece]:
    """Return one channel's real samples as runs in order of time, which neither overlap nor hold a gap."""
    valid = [part for piece in pieces for part in split_at(piece, _missing_mask(piece.data))]
    if len(valid) > 1:
        valid = list(joined_in_step(_without_overlaps(valid, findings)))
    return [part for run in valid for part in split_at(run, _flat_mask(run, flat_s))]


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
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    return (padded[1:] != padded[:-1]).nonzero()[0].reshape(-1, 2)


def split_at(piece: Piece, missing: np.ndarray | None) -> list[Piece]:
    """Return the parts of a piece between its `missing` samples."""
    if np.ma.isMaskedArray(piece.data):
        piece = replace(piece, data=np.ma.getdata(piece.data))
    if missing is None:
        return [piece] if len(piece.data) else []
    return [piece.part(first, last) for first, last in stretches(~missing).tolist()]


def _missing_mask(data: np.ndarray) -> np.ndarray | None:
    """Masked samples, NaN, infinities, and the extremes of int32 that servers fill gaps with."""
    values = np.ma.getdata(data)
    if not len(values) or (
        not np.ma.is_masked(data) and -(2**31) + 1 < values.min() <= values.max() < 2**31 - 1
    ):
        return None
    with np.errstate(invalid="ignore"):  # a signalling NaN
        size = np.abs(values.astype(np.float64))
    return np.ma.getmaskarray(data) | ~(size < 1e30) | (size == 2**31) | (size == 2**31 - 1)


def _flat_mask(run: Piece, flat_s: float) -> np.ndarray | None:
    """Mark a value held for `flat_s`, and a shorter run of zeros that the signal jumps to or from."""
    data = run.data
    long = max(round(flat_s * run.rate), _FLAT)
    probe = data[:: (long if run.sound else _ZEROS) // 4]
    same = probe[1:] == probe[:-1]
    if not (same[2:] & same[1:-1] & same[:-2]).any():
        return None
    spans = stretches(data[1:] == data[:-1])
    first, last = spans[spans[:, 1] - spans[:, 0] + 1 >= (long if run.sound else _ZEROS)].T
    if not len(first):
        return None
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
    disagreeing: dict[str, None] = {}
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
            if not np.array_equal(piece.data[a : a + n], other.data[c : c + n]):
                # Consecutive files often share a moment, since their clocks are rounded. They are not listed.
                files = sorted({piece.origin, other.origin} - {""})
                brief = end - begin < NS and 2 * n < min(len(piece.data), len(other.data))
                disagreeing["" if brief else " and ".join(files)] = None
            if other.rank <= piece.rank:
                kept += [piece.part(0, a), other]
            else:
                kept += [other.part(0, c), piece.part(0, b), other.part(d, len(other.data))]
            kept[-3:] = [p for p in kept[-3:] if len(p.data)]
            piece = piece.part(b, len(piece.data))
        if len(piece.data):
            kept.append(piece)
    findings += [
        Finding("overlap", str(pieces[0].channel), files) for files in sorted(disagreeing, reverse=True)
    ]
    return kept


def joined_in_step(pieces: list[Piece]) -> Iterator[Piece]:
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
