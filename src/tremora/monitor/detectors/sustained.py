"""Signals that outlast a trigger, such as tremor, found from the kept levels in order of time.

An episode is a rise over the noise of the past hour that holds on most stations and is no swarm. The noise
level is then frozen until the episode ends. Triggers inside it are its own swells, unless they stand out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tremora.monitor.detectors.levels import agreed, decibels, delayed, moving_mean, trailing_quantile
from tremora.monitor.plan import Plan
from tremora.monitor.rows import merged, move_start
from tremora.monitor.segment import Segment, on_stations
from tremora.monitor.settings import SustainedSettings

# Lengths are in blocks: ten seconds each, for seismic data.
_SMOOTH = 6
_LAG = _SMOOTH // 2
_HISTORY = 360
_WALK = 60  # how far before the rise was confirmed its start is looked for
_SLACK = 6  # how far outside an episode a trigger still belongs to it
_HOLD = 12  # the lull that ends one
_SWARM_TRIGGERS = 0.5  # per block
_TREMOR_FALLING, _SWARM_FALLING = 0.56, 0.58
_BRIEF_WINDOWS = 5

Score = Callable[[int, list[str], np.ndarray], np.ndarray]
"""Scores the window that ends at a sample, given stations and their noise (station, band)."""


@dataclass
class _Episode:
    start: int
    heard: int
    stations: list[str]
    noise: np.ndarray
    next_window: int
    windows: list[np.ndarray] = field(default_factory=list)


class Episodes:
    """Takes a site's segments in order, and gives its triggered and sustained events once settled."""

    def __init__(self, plan: Plan, settings: SustainedSettings) -> None:
        self.plan, self.settings = plan, settings
        self.shortest = max(round(settings.shortest_s / plan.block_s), 2) if settings.shortest_s else 12
        self.memory = _HISTORY + _WALK + self.shortest + 3 * _SMOOTH
        self._stations: list[str] = []
        self._level = np.zeros((0, len(plan.bands), 0), np.float32)
        self._falling = np.zeros(0, np.float32)
        self._first = self._free = self._earliest = -(1 << 62)
        self._open: _Episode | None = None
        self._doubtful: list[np.ndarray] = []
        self._triggers = np.zeros((0, 3), np.int64)  # start, end, and whether it stood by itself

    def feed(self, segment: Segment, rows: np.ndarray, score: Score) -> list[np.ndarray]:
        """Take a segment and its triggers."""
        if not self.settings.enabled:
            return [rows]
        events: list[np.ndarray] = []
        hole = segment.first - self._first - len(self._falling)
        if hole > self.memory:
            events += self.finish()
            self._first, self._stations = segment.first // _SMOOTH * _SMOOTH, []
            self._level, self._falling = self._level[:0, :, :0], self._falling[:0]
            hole = segment.first - self._first
        done = len(self._falling)
        self._append(segment, hole)
        firm = rows["distinct"] & ~rows["unended"]
        events.append(rows[firm])
        self._doubtful += [rows[i : i + 1] for i in np.flatnonzero(~firm)]
        self._triggers = np.concatenate([self._triggers, np.c_[rows["start"], rows["end"], firm]])
        if self._stations:
            events += self._advance(done, score)
        else:
            events += self._close(False) if self._open and segment.last > self._open.heard + _HOLD else []
            self._earliest = segment.last - _LAG
        earliest = self._open.start if self._open else self._earliest
        events += self._take(lambda block: block < earliest - _SLACK)
        self._forget()
        return events

    def finish(self) -> list[np.ndarray]:
        """Give all that is left, as the data end."""
        last = self._first + len(self._falling) - 1
        events = self._close(self._open.heard == last) if self._open else []
        return events + self._take(lambda block: True)

    def _append(self, segment: Segment, hole: int) -> None:
        stations = sorted({*self._stations, *segment.stations})
        nothing = np.full((len(stations), len(self.plan.bands), hole), np.nan, np.float32)
        old, new = (
            on_stations(self._level, self._stations, stations),
            on_stations(segment.level, segment.stations, stations),
        )
        self._stations, self._level = stations, np.concatenate([old, nothing, new], -1)
        self._falling = np.concatenate([self._falling, np.full(hole, np.nan, np.float32), segment.falling])

    def _forget(self) -> None:
        drop = max(len(self._falling) - self.memory, 0) // _SMOOTH * _SMOOTH
        self._first, self._falling = self._first + drop, self._falling[drop:]
        live = np.array([not np.isnan(own[:, drop:]).all() for own in self._level], bool)
        self._level = self._level[live][..., drop:]
        self._stations = [name for name, alive in zip(self._stations, live, strict=True) if alive]
        oldest = min(self._first, self._open.start if self._open else self._first)
        self._triggers = self._triggers[self._triggers[:, 1] >= oldest * self.plan.block]

    def _excess(self, level: np.ndarray, noise: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return decibels(agreed((level / noise).max(1), self.plan, 0.5))

    def _advance(self, done: int, score: Score) -> list[np.ndarray]:
        settings, n, size = self.settings, self.shortest, len(self._falling)
        smooth = trailing_quantile(self._level, _SMOOTH, 1, 0.5, _SMOOTH // 2)
        padded = np.concatenate(
            [smooth, np.full_like(smooth[..., :1], np.nan).repeat(-size % _SMOOTH, -1)], -1
        )
        noise = delayed(
            trailing_quantile(padded[..., _SMOOTH - 1 :: _SMOOTH], _HISTORY // _SMOOTH, 1, 0.1), 1
        )
        excess = self._excess(smooth, noise.repeat(_SMOOTH, -1)[..., :size])
        quiet = ~(excess >= settings.off_db)
        onsets = self._triggers[:, 0] // self.plan.block - self._first
        triggers = np.bincount(onsets[(onsets >= 0) & (onsets < size)], minlength=size).astype(np.float32)
        busy = moving_mean(triggers, n) >= _SWARM_TRIGGERS
        falling = moving_mean(np.nan_to_num(self._falling, nan=0.5), n)
        held = moving_mean((excess >= settings.on_db).astype(np.float32), n) == 1
        confirmed, swarm = held & ~busy & (falling < _TREMOR_FALLING), busy & (falling >= _SWARM_FALLING)

        def start_before(i: int, rise: int) -> int:
            oldest = max(i + 1 - n - _WALK, 0)
            lulls = np.flatnonzero(quiet[oldest:rise] | swarm[oldest:rise])
            return max(self._first + oldest + (int(lulls[-1]) + 1 if len(lulls) else 0) - _LAG, self._free)

        events = []
        for i in range(done, size) if self._open or confirmed[done:].any() else ():
            block, episode = self._first + i, self._open
            if episode is None:
                if not confirmed[i] or block - n < self._free:
                    continue
                frozen = noise[..., i // _SMOOTH]
                episode = self._open = _Episode(start_before(i, i), block, self._stations, frozen, block)
            own = on_stations(smooth[..., i : i + 1], self._stations, episode.stations)
            if swarm[i]:
                episode.heard = min(episode.heard, max(block - n + _LAG, episode.start + _LAG))
            elif self._excess(own, episode.noise[..., None])[0] >= settings.off_db:
                episode.heard = block
                if block >= episode.next_window:
                    stop = (block + 1 - _LAG) * self.plan.block
                    episode.windows.append(score(stop, episode.stations, episode.noise))
                    spacing = max(2 * self.plan.window // self.plan.block, _HOLD)
                    episode.next_window = block + spacing * (1 + len(episode.windows) // 10)
            too_long = (block - episode.start) * self.plan.block_s >= settings.longest_s
            if swarm[i] or too_long or block - episode.heard >= _HOLD:
                events += self._close(too_long, block)
        self._earliest = start_before(size, size)
        return events

    def _take(self, wanted: Callable[[int], bool]) -> list[np.ndarray]:
        """Remove the doubtful triggers whose blocks are `wanted`, and return them."""
        taken = [row for row in self._doubtful if wanted(int(row["start"][0]) // self.plan.block)]
        gone = set(map(id, taken))
        self._doubtful = [row for row in self._doubtful if id(row) not in gone]
        return taken

    def _close(self, unended: bool, now: int | None = None) -> list[np.ndarray]:
        episode, plan, self._open = self._open, self.plan, None
        assert episode is not None
        last = episode.heard + 1 - (0 if unended else _LAG)
        self._free = last
        start, end = episode.start * plan.block, last * plan.block
        firm = self._triggers[self._triggers[:, 2] == 1, :2].clip(start, end)
        if (
            not episode.windows
            or last - episode.start < self.shortest
            or np.diff(firm).sum() > 0.6 * (end - start)
        ):
            return []  # a train of events that each stand by themselves
        reach = last + _SLACK if now is None else min(last + _SLACK, now)
        inside = self._take(lambda block: episode.start - _SLACK <= block < reach)
        lead = inside.pop(0) if inside and inside[0]["start"][0] < start + _SLACK * plan.block else None
        windows = np.concatenate(episode.windows)
        if lead is None:
            event = merged(windows, windows)
            move_start(event, start, plan.rate)
        else:
            both = np.concatenate([lead, windows])
            # While it is brief, the cut around its onset is what the model knows best.
            event = merged(both, both[:1] if end - start < _BRIEF_WINDOWS * plan.window else both)
            move_start(event, min(int(lead["start"][0]), start + _LAG * plan.block), plan.rate)
        event["end"], event["unended"] = end, unended
        return [event, *(row for row in inside if row["distinct"][0])]
