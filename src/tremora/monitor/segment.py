"""What is kept of a scanned stretch of one site."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

Trouble = tuple[str, str, str]
"""A finding's kind, the file or channel that it is about, and the detail."""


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
    problems: list[Trouble] = field(default_factory=list)
    channels: dict[str, list[str]] = field(default_factory=dict)
    stamps: list[str] = field(default_factory=list)

    def followed_by(self, other: Segment) -> Segment:
        """Join the segment that starts where this one ends."""
        stations = sorted({*self.stations, *other.stations})
        both = (self, other)

        def joined(name: str) -> np.ndarray:
            return np.concatenate([on_stations(getattr(s, name), s.stations, stations) for s in both], -1)

        covered = [s.covered.copy() for s in both]
        for own, segment in zip(covered, both, strict=True):
            own[:, 0] = np.searchsorted(stations, segment.stations)[own[:, 0]] if len(own) else 0
        return Segment(
            self.first,
            other.last,
            stations,
            np.concatenate([self.rows, other.rows]),
            joined("level"),
            np.concatenate([self.falling, other.falling]),
            joined("rsam"),
            joined("solo"),
            joined("trace"),
            np.concatenate(covered),
            sorted({*self.problems, *other.problems}),
            other.channels | self.channels,
        )


def on_stations(x: np.ndarray, own: list[str], stations: list[str]) -> np.ndarray:
    """Lay the first axis of `x`, which runs over `own`, on `stations`. The others are NaN."""
    out = np.full((len(stations), *x.shape[1:]), np.nan, x.dtype)
    for row, name in zip(x, own, strict=True):
        if name in stations:
            out[stations.index(name)] = row
    return out
