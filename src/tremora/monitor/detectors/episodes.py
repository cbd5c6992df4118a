"""What a stretch of raised level and the triggers in it become in the bulletin.

A trigger in it is an event or only a swell. The raised level is a sustained signal, or an event's long coda.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tremora.monitor.plan import Plan
from tremora.monitor.rows import SUSTAINED, merged, move_start

# Lengths are in blocks: ten seconds each, for seismic data.
LAG = 3
"""By how much the smoothed level lags."""
SLACK = 6
"""How far outside an episode a trigger still belongs to it."""
HOLD = 12
"""The lull that ends an episode."""

_SWARM_HOLD = 60  # the longest swarm that an episode outlasts
_STEADY = 6  # for which a level must hold outside of events, to be more than their coda
_BRIEF_WINDOWS = 5
_EVENT_SHARE = 0.6  # of an episode, above which it is a train of events
_SWELL_SNR = 4.0  # how far a sustained signal's peaks can stand above its median amplitude

Score = Callable[[int, list[str], np.ndarray], np.ndarray]
"""Scores the window that ends at a sample, given stations and their noise (station, band)."""


class Triggers:
    """A site's recent triggers. `pending` are the rows that an episode may yet absorb or lengthen."""

    def __init__(self, blank: np.ndarray, block: int) -> None:
        self.recent = self.pending = blank
        self.block = block

    def add(self, rows: np.ndarray) -> np.ndarray:
        """Take new triggers, and return those that are events whatever the level around them does."""
        self.recent = np.concatenate([self.recent, rows])
        for i in range(max(len(self.recent) - len(rows), 1), len(self.recent)):
            # In an event's coda nothing looks sudden, and what triggers there is no swell of something else.
            earlier, row = self.recent[i - 1], self.recent[i]
            row["sudden"] |= _stands_out(earlier) and row["start"] - earlier["end"] < self.block
        rows = self.recent[len(self.recent) - len(rows) :]
        self.pending = np.concatenate([self.pending, rows[~_is_certain(rows)]])
        return rows[_is_certain(rows)]

    def take(self, first: float, last: float, events_only: bool = False) -> np.ndarray:
        """Remove the pending rows that start from the block `first` up to `last`, and return them."""
        blocks = self.pending["start"] // self.block
        wanted = (blocks >= first) & (blocks < last) & (_stands_out(self.pending) | (not events_only))
        taken, self.pending = self.pending[wanted], self.pending[~wanted]
        return taken

    def touching(self, start: int, end: int) -> np.ndarray:
        """Return the triggers that touch the samples from `start` up to `end`."""
        return self.recent[(self.recent["start"] < end) & (self.recent["end"] > start)]

    def events_in(self, start: int, end: int) -> np.ndarray:
        """Return those of them that are no swells."""
        return (near := self.touching(start, end))[_stands_out(near)]

    def forget(self, before: int) -> None:
        self.recent = self.recent[self.recent["end"] >= before * self.block]


def _is_certain(rows: np.ndarray) -> np.ndarray:
    return rows["distinct"] & ~rows["unended"]


def _stands_out(rows: np.ndarray) -> np.ndarray:
    return rows["distinct"] | rows["sudden"] | (rows["snr"] >= 2 * _SWELL_SNR)


@dataclass
class Episode:
    """A raised level, followed block by block from the one at which it was `confirmed`.

    Attributes:
        start: the block at which it rose, but no more than some minutes before it was confirmed.
        began: the block at which it rose, however long ago.
        noise: (station, band), the background that it rose from.
        last_loud: the latest block at which it was still raised.
        deadline: the block at which it ends, unless it is heard again.
        windows: the scored windows that hold no trigger and no coda. Until there is one, `spare` stands in.
        onset: the triggers that were only its own beginning.
    """

    plan: Plan
    triggers: Triggers
    shortest: int
    start: int
    began: int
    confirmed: int
    stations: list[str]
    noise: np.ndarray
    last_loud: int
    deadline: int
    next_window: int = -(1 << 62)
    steady: int = 0
    windows: list[np.ndarray] = field(default_factory=list)
    spare: list[np.ndarray] = field(default_factory=list)
    onset: list[np.ndarray] = field(default_factory=list)

    def hear(self, block: int, strong: bool, fading: bool, score: Score) -> list[np.ndarray]:
        """Take a block at which it is raised, and return the events that this settles."""
        plan, stop = self.plan, (block + 1 - LAG) * self.plan.block
        self.last_loud, self.deadline = block, block + HOLD
        due = block >= self.next_window
        if due or self.steady < _STEADY:
            near = self.triggers.touching(stop - plan.window - plan.block, stop + plan.block)
            events = near[_stands_out(near)]
            if due and not fading and not len(near):
                self._add_window(block, score)
            elif not self.windows and not self.spare:
                self.spare.append(score(stop, self.stations, self.noise).copy())
                for name in ("amplitude", "peak_hz", "frequency_index") if len(events) else ():
                    self.spare[0][name] = np.nan
            if self.steady < _STEADY and strong and not fading and not (events["end"] > stop).any():
                self.steady += 1
                return self._settle_onset() if self.steady == _STEADY else []
        return []

    def swarm(self, block: int, raised: bool) -> list[np.ndarray]:
        """Take a block that ends minutes of swarm, which raises the level too, and return the swarm's events.

        It ends where the swarm began, unless it has shown itself steady and outlasts the swarm.
        """
        if self.steady < _STEADY:
            self.last_loud = min(self.last_loud, max(block - self.shortest + LAG, self.start + LAG))
            self.deadline = block
            return []
        self.deadline = min(block + HOLD, self.last_loud + _SWARM_HOLD) if raised else self.deadline
        return [self.triggers.take(max(block - self.shortest, self.confirmed), block + 1)]

    def settled(self, now: float) -> np.ndarray:
        """Return the events inside it up to the block `now`, which need not wait for its end."""
        return self.triggers.take(self.confirmed, now, events_only=True)

    def so_far(self, last: int, unended: bool) -> list[np.ndarray]:
        """Return its row if it ends before the block `last`, or nothing if it is no sustained signal."""
        plan, windows = self.plan, self.windows or self.spare
        if not windows or self._is_coda() or self._is_train(last):
            return []
        start, end, rows = self.began * plan.block, last * plan.block, np.concatenate([*self.onset, *windows])
        # While it is brief, the cut around its onset is what the model knows best.
        brief = self.onset and end - start < _BRIEF_WINDOWS * plan.window
        row = merged(rows, rows[:1] if brief else rows[len(self.onset) :])
        near = self.triggers.events_in(start - LAG * plan.block, start + SLACK * plan.block)
        if self.onset:
            start = min(int(rows["start"][0]), start + LAG * plan.block)
        elif len(near) and self.began == self.start:  # an event began it, and keeps that time to itself
            start = min(max(start, int(near["end"].max()) + 1), end - plan.block)
        move_start(row, start, plan.rate)
        row["end"], row["unended"], row["track"] = end, unended, SUSTAINED
        return [row]

    def close(self, last: int, unended: bool, now: float) -> list[np.ndarray]:
        """End it before the block `last`, and return its row and the events that it held back."""
        first, reach = self.start - SLACK, min(last + SLACK, now)
        if self.so_far(last, unended):
            events = [*self._settle_onset(), self.settled(now + 1)]
            self.triggers.take(first, reach)  # its swells
            return [*self.so_far(last, unended), *events]
        leading = self.triggers.take(first, self.confirmed)
        if self._is_coda() and len(leading) and (event := leading[-1:])["unended"][0]:
            later = self.triggers.recent["start"][self.triggers.recent["start"] > event["start"]]
            end = min([last * self.plan.block, *later.tolist()])
            event["end"], event["unended"] = max(end, event["end"][0]), unended and not (later == end).any()
        return [*self.onset, leading, self.settled(now + 1)]

    def _add_window(self, block: int, score: Score) -> None:
        self.windows.append(score((block + 1 - LAG) * self.plan.block, self.stations, self.noise))
        spacing = max(2 * self.plan.window // self.plan.block, HOLD)
        self.next_window = block + spacing * (1 + len(self.windows) // 10)

    def _settle_onset(self) -> list[np.ndarray]:
        """Part the triggers at its beginning into its own, and the events that stand far above it."""
        rows = self.triggers.take(self.start - SLACK, self.confirmed)
        window = (self.windows or self.spare)[-1]
        alike = (rows["snr"] < _SWELL_SNR * window["snr"]) | (rows["amplitude"] < 2 * window["amplitude"])
        events = rows["distinct"] | (_stands_out(rows) & ~alike)
        first = rows[~events][:1]
        self.onset += [first] if (first["start"] < (self.start + SLACK) * self.plan.block).any() else []
        return [rows[events]]

    def _is_coda(self) -> bool:
        span = (self.start - SLACK) * self.plan.block, self.confirmed * self.plan.block
        return self.steady < _STEADY and len(self.triggers.events_in(*span)) > 0

    def _is_train(self, last: int) -> bool:
        """Whether it is too short, or mostly events that each stand by themselves."""
        start, end = self.start * self.plan.block, last * self.plan.block
        events = self.triggers.recent[_is_certain(self.triggers.recent)]
        filled = (events["end"].clip(start, end) - events["start"].clip(start, end)).sum()
        return last - self.start < self.shortest or filled > _EVENT_SHARE * (end - start)


class AbsorbingEpisode(Episode):
    """An episode in a folder begun before rules 3: it absorbs its first trigger and all indistinct ones."""

    def hear(self, block: int, strong: bool, fading: bool, score: Score) -> list[np.ndarray]:
        self.last_loud, self.deadline = block, block + HOLD
        if block >= self.next_window:
            self._add_window(block, score)
        return []

    def settled(self, now: float) -> np.ndarray:
        return self.triggers.pending[:0]

    def so_far(self, last: int, unended: bool) -> list[np.ndarray]:
        return []

    def close(self, last: int, unended: bool, now: float) -> list[np.ndarray]:
        if not self.windows or self._is_train(last):
            return []
        plan, start, end = self.plan, self.start * self.plan.block, last * self.plan.block
        inside = self.triggers.take(self.start - SLACK, min(last + SLACK, now))
        led = int((inside["start"][:1] < start + SLACK * plan.block).any())
        rows = np.concatenate([inside[:led], *self.windows])
        row = merged(rows, rows[:1] if led and end - start < _BRIEF_WINDOWS * plan.window else rows)
        move_start(row, min(int(rows["start"][0]), start + LAG * plan.block) if led else start, plan.rate)
        row["end"], row["unended"], row["track"] = end, unended, SUSTAINED
        return [row, inside[led:][inside[led:]["distinct"]]]
