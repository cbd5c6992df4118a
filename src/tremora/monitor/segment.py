"""What is kept of a scanned stretch of one site."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tremora.io.recordings.sources import Span, joined
from tremora.monitor.plan import Plan

Problem = tuple[str, str, str]
"""A finding's kind, the file or channel that it is about, and the detail."""
Fault = tuple[str, str, str, int, int]
"""A station, its channel's code, the kind of fault, its first sample, and the one after its last."""


@dataclass(eq=False)
class Segment:
    """The blocks from `first` up to `last`.

    Attributes:
        rows: every stretch that was scored, as in `rows.new_rows`.
        level: (station, band, block), the median power.
        falling: (block,), the share of the time in which the network's power fell.
        rsam: (station, block), the mean amplitude in the detector's bands.
        solo: (station, block), how often it rose as it must to trigger alone. NaN in a folder of format 1.
        trace: (station, short window), the peak amplitude in dB, for day plots.
        covered: (stretch, 3): a station, its first real sample, and the one after the last.
        channels: the codes of each station's first live channel.
        stamps: the state of the recordings that it was read from.
        read: the samples that each station's components had, in the margins too.
        faults: those that begin in these blocks.
        peak_hz: (station, block), the peak of the spectrum. NaN for sound, and before format 3.
    """

    first: int
    last: int
    stations: list[str]
    rows: np.ndarray
    level: np.ndarray
    falling: np.ndarray
    rsam: np.ndarray
    solo: np.ndarray
    trace: np.ndarray
    covered: np.ndarray
    problems: list[Problem] = field(default_factory=list)
    channels: dict[str, list[str]] = field(default_factory=dict)
    stamps: list[str] = field(default_factory=list)
    read: dict[str, list[Span]] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    peak_hz: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))

    def followed_by(self, other: Segment) -> Segment:
        """Join the segment that starts where this one ends."""
        return self._with(
            other, np.concatenate([self.rows, other.rows]), lambda own, more: np.concatenate([own, more], -1)
        )

    def replacing(self, earlier: Segment, plan: Plan, slack: float) -> Segment:
        """Return this new scan of a stretch, with what an `earlier` one found in recordings that have gone.

        Every block that looks at such recordings keeps its rows, and gains only those that are new. Data that
        have shrunk by up to `slack` samples have not gone: what counts as a gap changes as a file grows.
        """
        back, ahead = plan.margins
        starts, kept = np.arange(self.first, self.last), np.zeros(self.last - self.first, bool)
        for name, spans in earlier.read.items():
            for first, last in without(spans, self.read.get(name, [])):
                first = max(first, (self.first - back) * plan.block)
                if last - first > slack:
                    kept |= ((starts - back) * plan.block < last) & (
                        (starts + 1 + ahead) * plan.block > first
                    )
        if not kept.any():
            return self
        old = earlier.rows[kept.take(earlier.rows["start"] // plan.block - self.first, mode="clip")]
        rows = np.concatenate([old, self.rows[~_repeats(self.rows, old, plan)]])

        def chosen(new: np.ndarray, then: np.ndarray) -> np.ndarray:
            return np.where(kept.repeat(new.shape[-1] // len(kept)) & ~np.isnan(then), then, new)

        rows = rows[np.lexsort((rows["start"], rows["index"]))]
        return replace(self._with(earlier, rows, chosen), stamps=self.stamps)

    def _with(
        self, other: Segment, rows: np.ndarray, join: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> Segment:
        """Return what two segments have seen, with their arrays laid on all stations and then joined."""
        stations, both = sorted({*self.stations, *other.stations}), (self, other)
        level, rsam, peak_hz, solo, trace = (
            join(*(on_stations(getattr(s, name), s.stations, stations) for s in both))
            for name in ("level", "rsam", "peak_hz", "solo", "trace")
        )
        covered = [
            (k, *span)
            for k, name in enumerate(stations)
            for span in joined(
                (a, b) for s in both for i, a, b in s.covered.tolist() if s.stations[i] == name
            )
        ]
        read = {
            name: joined((a, b) for s in both for a, b in s.read.get(name, ()))
            for name in self.read | other.read
        }
        return Segment(
            self.first,
            other.last,
            stations,
            rows,
            level,
            join(self.falling, other.falling),
            rsam,
            solo,
            trace,
            np.array(covered, np.int64).reshape(-1, 3),
            sorted({*self.problems, *other.problems}),
            other.channels | self.channels,
            read=read,
            faults=sorted({*self.faults, *other.faults}),
            peak_hz=peak_hz,
        )


def _repeats(rows: np.ndarray, others: np.ndarray, plan: Plan) -> np.ndarray:
    """Mark the rows that are among `others`: the same sliding window, or an event at the same time."""
    if plan.detector == "windows":
        return np.isin(rows["index"], others["index"])
    same = rows["track"][:, None] == others["track"]
    return (same & (rows["start"][:, None] < others["end"]) & (rows["end"][:, None] > others["start"])).any(1)


def without(spans: Iterable[Span], others: Sequence[Span]) -> Iterator[Span]:
    """Yield the parts of `spans` that lie outside `others`, which are in order and do not overlap."""
    for at, last in spans:
        for i in range(bisect_right(others, at, key=lambda span: span[1]), len(others)):
            if others[i][0] >= last:
                break
            if others[i][0] > at:
                yield at, others[i][0]
            at = others[i][1]
        if at < last:
            yield at, last


def on_stations(x: np.ndarray, own: list[str], stations: list[str]) -> np.ndarray:
    """Lay the first axis of `x`, which runs over `own`, on `stations`. The others are NaN."""
    out = np.full((len(stations), *x.shape[1:]), np.nan, x.dtype)
    for row, name in zip(x, own, strict=True):
        if name in stations:
            out[stations.index(name)] = row
    return out
