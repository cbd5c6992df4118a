"""Signals that outlast a trigger, such as tremor, found from the kept levels in order of time.

An episode is a rise over the background that holds on most stations and is no swarm. The background is that
of the past days, or of the past hour where that is lower, and is frozen until the episode ends.
"""

from __future__ import annotations

import math

import numpy as np

from tremora.monitor.detectors.background import LongBackground
from tremora.monitor.detectors.episodes import HOLD, LAG, SLACK, AbsorbingEpisode, Episode, Score, Triggers
from tremora.monitor.detectors.levels import (
    Levels,
    agreed,
    decibels,
    delayed,
    moving_max,
    moving_mean,
    trailing_quantile,
)
from tremora.monitor.plan import BLOCK, ONSET_SEARCH, SHORT, Plan
from tremora.monitor.segment import Segment, on_stations
from tremora.monitor.settings import SustainedSettings
from tremora.signal.triggers import quantile

# Lengths are in blocks: ten seconds each, for seismic data.
_SMOOTH = 2 * LAG
_HISTORY = 360
_WALK = 60  # how long before a rise is confirmed its triggers are held back
_LONG_AGO = -(1 << 62)

_BACKGROUND_DAYS = 7.0
_SWARM_TRIGGERS = 0.5  # per block
_TREMOR_FALLING, _SWARM_FALLING = 0.56, 0.58
_FADING_DB = 2.0  # below the peak of the past `HOLD`; a coda with a time constant of eight minutes does that
_SWING, _WIDEST_SWING = 1.75, 20.0


def is_sudden(levels: Levels, plan: Plan, onset: int, end: int) -> bool:
    """Whether a trigger rises further than the usual level around it swings by chance, in any band.

    Unlike `is_distinct` it goes by the lower half of the levels, so that neighbouring events do not hide it.
    How far a level swings follows from r, the ratio of its median to its lowest decile: in Gaussian noise it
    stays under `_SWING` r² medians, with room for the swells that leak in from a narrow band next door. Even
    the exponential power of the narrowest stays within `_WIDEST_SWING` times that distance of its median.
    """
    back = min(2 * plan.longest, (plan.margins[0] - 2) * BLOCK)
    around = levels.short[..., onset - back : onset + plan.longest : SHORT]
    peak = np.fmax.reduce(levels.short[..., onset : min(end, onset + ONSET_SEARCH) + SHORT], -1)
    with np.errstate(all="ignore"):
        median = quantile(around, 0.5)
        low = quantile(around, 0.1)
        swing = _SWING * median * (median / low) ** 2
        contrast = peak / np.minimum(swing, median + _WIDEST_SWING * (median - low))
    return bool(agreed(contrast.max(1)[:, None], plan)[0] >= 1)


class SustainedDetector:
    """Takes a site's segments in order, and gives its triggered and sustained events once settled.

    `blank` is an empty array of the scan's rows.
    """

    def __init__(self, plan: Plan, settings: SustainedSettings, blank: np.ndarray) -> None:
        self.plan, self.settings = plan, settings
        self.shortest = max(round(settings.shortest_s / plan.block_s), 2) if settings.shortest_s else 12
        self.memory = _HISTORY + _WALK + self.shortest + 3 * _SMOOTH
        days = 0.0 if plan.sound or plan.rules < 3 else _BACKGROUND_DAYS
        self._days = LongBackground(
            plan, days if settings.background_days is None else settings.background_days
        )
        self._stations: list[str] = []
        self._level = np.zeros((0, 2, len(plan.bands), 0), np.float32)  # each block's own, and that of days
        self._falling = np.zeros(0, np.float32)
        self._first = self._last_end = self._earliest_start = self._last_lull = _LONG_AGO
        self._open: Episode | None = None
        self._triggers = Triggers(blank, plan.block)

    def feed(self, segment: Segment, rows: np.ndarray, score: Score) -> list[np.ndarray]:
        """Take a segment and its triggers."""
        if not self.settings.enabled:
            return [rows]
        events: list[np.ndarray] = []
        hole = segment.first - self._first - len(self._falling)
        if hole > self.memory:
            events += self.finish()
            self._first, self._stations = segment.first // _SMOOTH * _SMOOTH, []
            self._level, self._falling = self._level[:0, ..., :0], self._falling[:0]
            hole, self._last_lull = segment.first - self._first, self._first - 1
        done = len(self._falling)
        self._append(segment, hole)
        events.append(self._triggers.add(rows))
        if self._stations:
            events += self._advance(done, score)
        else:
            events += self._close(False) if self._open and segment.last > self._open.deadline else []
            self._earliest_start, self._last_lull = segment.last - LAG, segment.last - 1
        events += [self._open.settled(segment.last)] if self._open else []
        events.append(
            self._triggers.take(-math.inf, (self._open.start if self._open else self._earliest_start) - SLACK)
        )
        self._forget()
        return events

    def finish(self) -> list[np.ndarray]:
        """Give all that is left, as the data end."""
        last = self._first + len(self._falling) - 1
        events = self._close(self._open.last_loud == last) if self._open else []
        return [*events, self._triggers.take(-math.inf, math.inf)]

    def ongoing(self) -> list[np.ndarray]:
        """Return the row that a sustained signal has so far, while a feed is followed."""
        return self._open.so_far(self._open.last_loud + 1, True) if self._open else []

    def _append(self, segment: Segment, hole: int) -> None:
        stations = sorted({*self._stations, *segment.stations})
        old = on_stations(self._level, self._stations, stations)
        nothing = np.full((*old.shape[:-1], hole), np.nan, np.float32)
        new = on_stations(segment.level, segment.stations, stations), self._days.feed(segment, stations)
        self._stations, self._level = stations, np.concatenate([old, nothing, np.stack(new, 1)], -1)
        self._falling = np.concatenate([self._falling, np.full(hole, np.nan, np.float32), segment.falling])

    def _forget(self) -> None:
        drop = max(len(self._falling) - self.memory, 0) // _SMOOTH * _SMOOTH
        self._first, self._falling = self._first + drop, self._falling[drop:]
        live = np.array([not np.isnan(own[0, :, drop:]).all() for own in self._level], bool)
        self._level = self._level[live][..., drop:]
        self._stations = [name for name, alive in zip(self._stations, live, strict=True) if alive]
        self._triggers.forget(min(self._first, self._open.start - SLACK if self._open else self._first))

    def _excess(self, level: np.ndarray, noise: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return decibels(agreed((level / noise).max(1), self.plan, 0.5))

    def _smooth_and_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the median level of each block's past minute, and its background: (station, band, block)."""
        smooth, size = trailing_quantile(self._level[:, 0], _SMOOTH, 1, 0.5, LAG), len(self._falling)
        padded = np.pad(smooth, ((0, 0), (0, 0), (0, -size % _SMOOTH)), constant_values=np.nan)
        hour = trailing_quantile(padded[..., _SMOOTH - 1 :: _SMOOTH], _HISTORY // _SMOOTH, 1, 0.1)
        return smooth, np.fmin(delayed(hour, 1).repeat(_SMOOTH, -1)[..., :size], self._level[:, 1])

    def _advance(self, done: int, score: Score) -> list[np.ndarray]:
        settings, n, size = self.settings, self.shortest, len(self._falling)
        smooth, noise = self._smooth_and_noise()
        excess = self._excess(smooth, noise)
        onsets = self._triggers.recent["start"] // self.plan.block - self._first
        triggers = np.bincount(onsets[(onsets >= 0) & (onsets < size)], minlength=size).astype(np.float32)
        busy = moving_mean(triggers, n) >= _SWARM_TRIGGERS
        falling = moving_mean(np.nan_to_num(self._falling, nan=0.5), n)
        held = moving_mean((excess >= settings.on_db).astype(np.float32), n) == 1
        confirmed, swarm = held & ~busy & (falling < _TREMOR_FALLING), busy & (falling >= _SWARM_FALLING)
        fading = excess < moving_max(excess, HOLD) - _FADING_DB
        lull = ~(excess >= settings.off_db) | swarm
        lulls = np.r_[self._last_lull, self._first + done + np.flatnonzero(lull[done:])]

        def start_before(block: int, walk: float) -> int:
            """Return where the level rose that a block confirms, looking no further back than `walk`."""
            rise = max(lulls[np.searchsorted(lulls, block) - 1] + 1, block + 1 - n - walk)
            return int(max(rise - LAG, self._last_end))

        def over_frozen(episode: Episode) -> np.ndarray:
            return self._excess(
                on_stations(smooth, self._stations, episode.stations), episode.noise[..., None]
            )

        events, raised = [], over_frozen(self._open) if self._open else excess
        for i in range(done, size) if self._open or confirmed[done:].any() else ():
            block, episode = self._first + i, self._open
            if episode is None:
                if not confirmed[i] or block - n < self._last_end:
                    continue
                kind = Episode if self.plan.rules >= 3 else AbsorbingEpisode
                start, began = start_before(block, _WALK), start_before(block, math.inf)
                episode = self._open = kind(
                    self.plan,
                    self._triggers,
                    n,
                    start,
                    began,
                    block,
                    self._stations,
                    noise[..., i],
                    block,
                    block + HOLD,
                )
                raised = over_frozen(episode)
            if swarm[i]:
                events += episode.swarm(block, raised[i] >= settings.off_db)
            elif raised[i] >= settings.off_db:
                events += episode.hear(block, raised[i] >= settings.on_db, fading[i], score)
            too_long = (block - episode.start) * self.plan.block_s >= settings.longest_s
            if too_long or block >= episode.deadline:
                events += self._close(too_long, block)
        self._earliest_start, self._last_lull = start_before(self._first + size, _WALK), int(lulls[-1])
        return events

    def _close(self, unended: bool, now: float = math.inf) -> list[np.ndarray]:
        episode, self._open = self._open, None
        assert episode is not None
        self._last_end = episode.last_loud + 1 - (0 if unended else LAG)
        return episode.close(self._last_end, unended, now)
