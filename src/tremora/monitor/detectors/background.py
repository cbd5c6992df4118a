"""What each station records when nothing is going on, learned from the past days.

A level that grows by a few decibels an hour never stands out from the past hour, so sustained signals are
compared with this. It is the lower quartile of the past hours, raised by what recurs at this time of day.
"""

import numpy as np

from tremora.monitor.detectors.levels import moving_max
from tremora.monitor.plan import Plan
from tremora.monitor.segment import Segment, on_stations
from tremora.signal.triggers import quantile

_HOUR_S, _DAY = 3600, 24
_QUARTILE = 0.25
_FEWEST_S = 600  # of data, for an hour to have a level
_LONGEST_DAYTIME = 18  # hours; what lasts longer is no daily cycle


class LongBackground:
    """Takes a site's segments in order. An hour's background follows from the hours before it alone."""

    def __init__(self, plan: Plan, days: float) -> None:
        self.plan, self.hours = plan, round(days * _DAY)
        self._stations: list[str] = []
        self._past = np.zeros((0, len(plan.bands), self.hours), np.float32)  # the hours before `_hour`
        self._blocks = self._past[..., :0]  # those of `_hour` so far
        self._background = np.zeros((0, len(plan.bands)), np.float32)
        self._hour = 0

    def feed(self, segment: Segment, stations: list[str]) -> np.ndarray:
        """Return the background of `stations` in a segment, (station, band, block), or NaN where unknown."""
        out = np.full((len(stations), *segment.level.shape[1:]), np.nan, np.float32)
        if not self.hours:
            return out
        known, self._stations = self._stations, sorted({*self._stations, *segment.stations})
        self._past, self._blocks, self._background = (
            on_stations(x, known, self._stations) for x in (self._past, self._blocks, self._background)
        )
        level = on_stations(segment.level, segment.stations, self._stations)
        hours = ((np.arange(segment.first, segment.last) + 0.5) * self.plan.block_s // _HOUR_S).astype(int)
        for hour in np.unique(hours).tolist():
            if hour != self._hour:
                self._begin(hour)
            self._blocks = np.concatenate([self._blocks, level[..., hours == hour]], -1)
            out[..., hours == hour] = on_stations(self._background, self._stations, stations)[..., None]
        return out

    def _begin(self, hour: int) -> None:
        passed = np.full(
            (*self._past.shape[:2], min(abs(hour - self._hour), self.hours + 1)), np.nan, np.float32
        )
        if self._blocks.size:
            passed[..., 0] = quantile(self._blocks, _QUARTILE, round(_FEWEST_S / self.plan.block_s))
        self._past = np.concatenate([self._past, passed], -1)[..., -self.hours :]
        self._hour, self._blocks = hour, self._blocks[..., :0]
        self._background = quantile(self._past, _QUARTILE) * daily_factor(self._past)


def daily_factor(past: np.ndarray) -> np.ndarray:
    """Return how many times louder than the night the coming hour usually is. `past` is (..., hour).

    Traffic and machinery rise each day, and fall back. So an hour is compared with the quietest hours before
    and after it, whichever is louder, and a step or a steady rise gives 1. The factor is the median over the
    past days, at this hour or one next to it.
    """
    before = -moving_max(-past, _LONGEST_DAYTIME)
    after = -moving_max(-past[..., ::-1], _LONGEST_DAYTIME)[..., ::-1]
    with np.errstate(all="ignore"):
        hump = moving_max(past / np.maximum(before, after), 3)  # centred on the hour before
    days = hump[..., ::-1][..., _DAY - 2 :: _DAY]
    return np.fmax(quantile(days, 0.5), 1) if days.size else np.ones(past.shape[:-1], np.float32)
