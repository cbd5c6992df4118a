"""Windows that slide along continuous recordings, read a chunk at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tremora.io.recordings.sources import Site, Source
from tremora.monitor.reading import cut
from tremora.waveforms import Waveforms

_SAMPLES_PER_CHUNK = 1 << 23
_MOST_WINDOWS = 512  # in a chunk


@dataclass(frozen=True, eq=False)
class SlidingWindows:
    """Whole windows of `length` samples at `rate`, `hop_s` apart from the start of each recorded stretch."""

    source: Source
    rate: float
    length: int
    hop_s: float

    @cached_property
    def runs(self) -> list[tuple[Site, np.ndarray]]:
        """Each stretch's site, and the first sample of each of its windows, counted from time zero."""
        runs = []
        for site in self.source.sites():
            for start, end in self.source.intervals(site):
                first, room = round(start * self.rate), round((end - start) * self.rate) - self.length
                offsets = np.arange(0, room + 0.5, self.hop_s * self.rate).round().astype(np.int64)
                runs += [(site, first + offsets)] if len(offsets) else []
        return runs

    def chunks(self) -> Iterator[list[Waveforms | None]]:
        """Yield the windows in order, some at a time. One that lies wholly in a gap is None."""
        for site, firsts in self.runs:
            traces = 2 if site.sound else 3 * max(len(site.stations), 1)
            each = traces * max(self.length, self.hop_s * self.rate)
            size = int(np.clip(_SAMPLES_PER_CHUNK // each, 1, _MOST_WINDOWS))
            for at in range(0, len(firsts), size):
                some = firsts[at : at + size].tolist()
                # Half a sample early, so that rounding cannot move the chunk's first sample.
                span = (some[0] - 0.5) / self.rate, (some[-1] + self.length - 0.5) / self.rate
                reading = self.source.read(*span, self.rate, site)
                yield [cut(reading, first - some[0], first - some[0] + self.length) for first in some]
