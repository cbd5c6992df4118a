"""From the scores of sliding windows to events, with a fixed lag, so that no result depends on the chunks."""

import math
from collections.abc import Callable

import numpy as np

from tremora.model.model import Model
from tremora.monitor.plan import Plan
from tremora.monitor.rows import merged, move_start
from tremora.monitor.settings import SmoothingSettings
from tremora.signal.compiled import compiled

_LONGEST_LAG = 64
_FLOOR = 1e-3  # no single window is believed beyond this
_DIRECT = 0.05  # the share of a class's exits that lead straight into another class
_BUSIEST = 0.9
_LONGEST_RUN = 1 << 18


def transitions(
    stay: np.ndarray, shares: np.ndarray, background: int, quiet: float | None = None
) -> np.ndarray:
    """Return the matrix (from, to) of a chain that keeps to each class for `stay` steps on average.

    Classes are entered so often that they fill their `shares` of the time. The chain then adds persistence,
    and leaves the classifier's own balance of misses and false alarms alone. `quiet` sets the steps spent
    in the background instead.
    """
    leave = 1 / np.maximum(stay, 1 / (1 - shares))  # no class lasts less than by pure chance
    flow = np.where(np.arange(len(stay)) == background, 0, shares * leave)
    leave[background] = min(1 / quiet if quiet else flow.sum() / shares[background], _BUSIEST)
    onward = np.tile(_DIRECT * flow / flow.sum(), (len(stay), 1))
    onward[:, background] = 1 - _DIRECT
    np.fill_diagonal(onward, 0)
    return np.diag(1 - leave) + leave[:, None] * onward / onward.sum(1, keepdims=True)


@compiled()
def posteriors(
    likelihood: np.ndarray, index: np.ndarray, matrix: np.ndarray, prior: np.ndarray, lag: int
) -> np.ndarray:
    """Return each step's state probabilities, given the steps within `lag` of it on an unbroken `index`."""
    n, states = likelihood.shape
    out, spare = np.empty((n, states)), np.empty(states)
    for i in range(n):
        first = last = i
        while first > 0 and i - first < lag and index[first - 1] == index[first] - 1:
            first -= 1
        while last < n - 1 and last - i < lag and index[last + 1] == index[last] + 1:
            last += 1
        forward, backward = prior * likelihood[first], np.ones(states)
        for t in range(first + 1, i + 1):
            spare[:] = 0
            for a in range(states):
                for b in range(states):
                    spare[b] += forward[a] * matrix[a, b] * likelihood[t, b]
            forward[:] = spare / spare.sum()
        for t in range(last, i, -1):
            spare[:] = 0
            for a in range(states):
                for b in range(states):
                    spare[a] += matrix[a, b] * likelihood[t, b] * backward[b]
            backward[:] = spare / spare.sum()
        out[i] = forward * backward / (forward * backward).sum()
    return out


def _bridged(states: np.ndarray, index: np.ndarray, background: int, longest: int) -> np.ndarray:
    """Give a class the dips of up to `longest` windows between two of its own, which are one event."""
    at, states = np.flatnonzero(states != background), states.copy()
    dips = (np.diff(at) > 1) & (np.diff(index[at]) <= longest + 1) & (np.diff(states[at]) == 0)
    for first, last in zip(at[:-1][dips], at[1:][dips], strict=True):
        states[first:last] = states[first]
    return states


class WindowSmoother:
    """The sliding windows of one band, taken in order of time."""

    def __init__(self, model: Model, plan: Plan, settings: SmoothingSettings) -> None:
        assert plan.background is not None
        self.model, self.plan, self.settings = model, plan, settings
        self.background = model.classes.index(plan.background)
        self.lag = min(math.ceil(2 * plan.window / plan.hop), _LONGEST_LAG) if settings.method == "hmm" else 0
        self.by_rate = model.recipe.decision.false_alarms_per_hour is not None
        self.lag = min(max(plan.window // plan.hop - 2, 0), _LONGEST_LAG) if self.by_rate else self.lag
        window_s = plan.window / plan.rate
        learned = model.attachments.get("scan", {}).get("durations_s") or [window_s / 2] * len(model.classes)
        # A model that looks for the onset sees an event anywhere in its window, and so for longer.
        seconds = np.array(learned, float) + (0 if plan.centred else window_s / 2)
        self.shares, steps = model.card.shares, plan.rate / plan.hop
        quiet = settings.quiet_s and settings.quiet_s * steps
        self.matrix = transitions(seconds * steps, self.shares, self.background, quiet)
        self.prior = np.linalg.matrix_power(self.matrix, 1 << 20)[0]
        self._rows: np.ndarray | None = None
        self._decided = 0
        self._run: list[np.ndarray] = []
        self._state, self._length, self._last = self.background, 0, 0

    def feed(self, rows: np.ndarray, upto: float) -> list[np.ndarray]:
        """Take more windows, with none to come before the index `upto`; return the events that have ended."""
        rows = rows[~np.isnan(rows["p"]).any(1)]
        rows = rows if self._rows is None else np.concatenate([self._rows, rows])
        index = np.ascontiguousarray(rows["index"])
        ready = int(np.searchsorted(index, upto - self.lag))
        states = self._states(rows, index)
        events: list[np.ndarray] = []
        new = slice(self._decided, ready)
        changes = (np.diff(states[new], prepend=-2) != 0) | (np.diff(index[new], prepend=index[new][:1]) > 1)
        starts = (self._decided + np.flatnonzero(changes)).tolist()
        for first, last in zip(starts, [*starts[1:], ready], strict=False):
            if states[first] != self._state or index[first] != self._last + 1:
                self._close(events.append)
            self._state, self._last = states[first], index[last - 1]
            while self._state != self.background and first < last:
                part = rows[first:last][: _LONGEST_RUN - self._length]
                self._run.append(part)
                self._length, first = self._length + len(part), first + len(part)
                if self._length == _LONGEST_RUN:
                    self._close(events.append)
        if self._last + 1 < upto - self.lag:
            self._close(events.append)
        kept = max(ready - self.lag, 0)
        self._rows, self._decided = rows[kept:], ready - kept
        return events

    def _states(self, rows: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Return each window's class. Hysteresis only tells the background from any event, which is -1."""
        p = self.model.reweighted(rows["p"])
        if self.by_rate:  # the rate was measured on the windows' own peaks
            return _bridged(p.argmax(1), index, self.background, self.lag)
        if self.settings.method == "hysteresis":
            return np.where(1 - p[:, self.background] >= self.settings.off, -1, self.background)
        smooth = posteriors(np.maximum(p, _FLOOR) / self.shares, index, self.matrix, self.prior, self.lag)
        quiet = smooth[:, self.background] >= 0.5
        smooth[:, self.background] = 0
        return np.where(quiet, self.background, smooth.argmax(1))

    def _close(self, emit: Callable[[np.ndarray], None]) -> None:
        if not self._run:
            return
        run, self._run, self._length = np.concatenate(self._run), [], 0
        p = self.model.reweighted(run["p"])
        strength = 1 - p[:, self.background] if self._state == -1 else p[:, self._state]
        if self._state == -1 and strength.max() < self.settings.on:
            return
        # The windows at either end hold only a part of the event, so the better half speaks for it.
        best = np.sort(np.argsort(-strength, kind="stable")[: (len(run) + 1) // 2])
        event = merged(run, run[best])
        if not self.plan.centred:
            reach = max(self.plan.window // self.plan.hop, 1)
            move_start(event, int(np.quantile(run["start"][:reach], 0.5, method="lower")), self.plan.rate)
            end = np.quantile(run["end"][-reach:], 0.5, method="higher")
            event["end"] = max(end, event["start"][0] + self.plan.frame)
        emit(event)
