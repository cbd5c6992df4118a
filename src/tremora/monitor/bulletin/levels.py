"""levels.csv: how strongly each station shook in every ten minutes, and at what frequency."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tremora.io.recordings.sources import Span
from tremora.monitor.plan import Plan
from tremora.monitor.segment import Segment, on_stations
from tremora.monitor.watch.counts import seconds_before
from tremora.signal.triggers import quantile

STEP_S = 600
COLUMNS = ("station", "start", "rsam", "peak_hz", "minutes")


class StationLevels:
    """Takes a site's segments in order. Only the blocks of the latest ten minutes are held."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._rows: list[tuple[str, float, float, float, float]] = []
        self._step = 0
        self._stations: list[str] = []
        self._blocks = np.zeros((0, 2, 0), np.float32)  # (station, RSAM or peak frequency, block)

    def feed(self, segment: Segment) -> None:
        steps = ((np.arange(segment.first, segment.last) + 0.5) * self.plan.block_s // STEP_S).astype(int)
        stations = sorted({*self._stations, *segment.stations})
        self._stations, self._blocks = stations, on_stations(self._blocks, self._stations, stations)
        new = on_stations(np.stack([segment.rsam, segment.peak_hz], 1), segment.stations, stations)
        for step in np.unique(steps).tolist():
            if step != self._step:
                self._rows += self._latest()
                self._step, self._blocks = step, self._blocks[..., :0]
            self._blocks = np.concatenate([self._blocks, new[..., steps == step]], -1)

    def _latest(self) -> list[tuple[str, float, float, float, float]]:
        if not self._blocks.size:
            return []
        rsam, start = self._blocks[:, 0], float(self._step * STEP_S)
        counts, sums = (~np.isnan(rsam)).sum(1).tolist(), np.nansum(rsam, 1, float).tolist()
        peaks = quantile(self._blocks[:, 1], 0.5).tolist()
        return [
            (name, start, float(f"{total / n:.3g}"), float(f"{hz:.3g}"), round(n * self.plan.block_s / 60, 1))
            for name, n, total, hz in zip(self._stations, counts, sums, peaks, strict=True)
            if n
        ]

    def table(self, sustained: Sequence[Span]) -> pd.DataFrame:
        """Return the rows so far, each with its minutes of the `sustained` stretches."""
        table = pd.DataFrame([*self._rows, *self._latest()], columns=list(COLUMNS))
        starts = table["start"].to_numpy(float)
        seconds = seconds_before(sustained, starts + STEP_S) - seconds_before(sustained, starts)
        return table.assign(sustained_minutes=(seconds / 60).round(1))
