"""Evenly spaced times, and a run of samples brought onto them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from tremora.errors import TremoraError
from tremora.io import limits
from tremora.io.recordings.pieces import NS, Piece
from tremora.signal.resample import HALF_WIDTH, interpolate

_SAME_RATE = 1e-6  # closer rates differ by how a header stores them: take the nearest sample, unfiltered
_TIE = 1e-3  # of a sample, so that rounding in a header never decides between two neighbours


@dataclass(frozen=True)
class Grid:
    """The times anchor + k / rate, for `size` values of k from `first`."""

    anchor_ns: int
    first: int
    size: int
    rate: float

    @classmethod
    def between(cls, start: float, end: float, rate: float) -> Grid:
        """Return the times k / rate from `start` up to, but without, `end`."""
        check_rate(rate)
        slack = Fraction(min(5e-7 * rate, 0.25))  # a POSIX time in a float is this far from what it means
        first, last = (math.ceil(Fraction(t) * Fraction(rate) - slack) for t in (start, end))
        return cls(0, first, max(last - first, 0), float(rate))

    @cached_property
    def start_ns(self) -> int:
        return self.anchor_ns + round(self.first * NS / Fraction(self.rate))

    @property
    def end_ns(self) -> int:
        return self.start_ns + round(self.size * NS / self.rate)

    def time(self, index: int) -> float:
        return (self.start_ns + round(index * NS / self.rate)) / NS


def check_rate(rate: float) -> None:
    if not rate > 0:
        raise TremoraError(f"The sampling rate must be a positive number of Hz, not {rate}.")
    limits.check(rate, limits.SAMPLING_RATE, "The sampling rate is {} Hz", "Check the header or the setting.")


def coverage(runs: list[Piece], grid: Grid) -> Iterator[tuple[Piece, int, int]]:
    """Yield each run with the grid indices that it covers. A step of under half a sample is no gap."""

    def index(run: Piece, position: float) -> int:
        return math.ceil((position - 0.5 - _TIE - run.position(grid.start_ns)) * grid.rate / run.rate)

    for run, following in zip(runs, [*runs[1:], None], strict=False):
        joined = following and run.position(following.start_ns) - len(run.data) <= 0.5
        yield run, index(run, 0), index(following, 0) if following and joined else index(run, len(run.data))


def on_grid(run: Piece, grid: Grid, first: int, last: int) -> np.ndarray:
    """Return a run's values at the grid indices from `first` up to `last`."""
    step, n = run.rate / grid.rate, last - first
    position = run.position(grid.start_ns) + first * step
    if abs(step - 1) < _SAME_RATE:
        at = math.floor(position + 0.5 + _TIE)
        if at >= 0 and math.floor(position + 0.5 + _TIE + (n - 1) * step) == at + n - 1 < len(run.data):
            return run.data[at : at + n]
        return run.data.take((position + 0.5 + _TIE + np.arange(n) * step).astype(np.int64), mode="clip")
    what = f"{run.channel}, at {run.rate:g} Hz, differs from {grid.rate:g} Hz by a factor of {{}}"
    limits.check(
        max(step, 1 / step), limits.RATE_RATIO, what, "Leave it out with recordings.exclude_channels."
    )
    reach = math.ceil(HALF_WIDTH * max(step, 1)) + 2
    low = max(math.floor(position) - reach, 0)
    data = run.data[low : math.ceil(position + n * step) + reach]
    return interpolate(
        data.astype(np.float32 if run.sound else np.float64, copy=False)[None], position - low, step, n
    )[0]
