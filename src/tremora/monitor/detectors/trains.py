"""Trains of sound pulses, as bats and insects make them, which are counted one by one or as a whole.

STA/LTA waits for quiet between events, so left to itself it would list some pulses of a train and not others.
"""

from typing import NamedTuple

import numpy as np

from tremora.io.recordings.pieces import stretches
from tremora.monitor.detectors.levels import Levels, delayed, moving_max
from tremora.monitor.plan import SHORT, TRAIN_REACH, Plan

_FEWEST = 4  # pulses
_UNEVEN = 2.2  # the ratio of one interval to the next, which allows for a pulse that is left out


class Row(NamedTuple):
    """The pulses of a train that are listed as one event: the frame of the last, and their number."""

    last: int
    pulses: int


def counted_evenly(onsets: list[int], levels: Levels, plan: Plan, zero: int) -> dict[int, Row]:
    """Return the onsets in order, with each train's own in the place of those that fell on its pulses.

    Every pulse of a train is an event, unless some within `plan.lta` follow each other in under
    `plan.min_interval`. `zero` is the first frame, counted from time zero.
    """
    rows = {onset: Row(onset, 1) for onset in onsets}
    for train in _trains(levels, plan):
        first, last = (np.searchsorted(onsets, train + reach) for reach in (-2 * SHORT, SHORT + 1))
        for a, b in zip(first, last, strict=True):
            for onset in onsets[a:b]:
                rows.pop(onset, None)
        for pulses in _rows(train, plan, zero):
            rows[int(pulses[0])] = Row(int(pulses[-1]), len(pulses))
    return dict(sorted(rows.items()))


def _trains(levels: Levels, plan: Plan) -> list[np.ndarray]:
    """Return the frames of each run of pulses that keep to one band, at about even intervals."""
    with np.errstate(all="ignore"):
        rise = levels.short / -moving_max(-delayed(levels.short, 1), SHORT)
    # A train that goes on for long becomes its own background, but its pulses still rise steeply.
    steep = (rise >= plan.on) & ((levels.ratio >= plan.on) | (rise >= plan.on**2))
    rising = steep.any((0, 1))
    at = np.flatnonzero(rising[1:] & ~rising[:-1]) + 1
    if len(at) < _FEWEST:
        return []
    peak = levels.short.take(at[:, None] + np.arange(SHORT), -1, mode="clip").max(-1)
    band = np.nan_to_num(peak * (steep[..., at] | steep.take(at + 1, -1, mode="clip"))).max(0).argmax(0)
    interval = np.diff(at)
    near = (interval <= TRAIN_REACH * plan.separation) & (np.abs(np.diff(band)) <= 1)
    even = near[1:] & near[:-1] & (np.abs(np.log(interval[1:] / interval[:-1])) <= np.log(_UNEVEN))
    linked = np.convolve(even[1:] & even[:-1], np.ones(_FEWEST - 1)) > 0
    return [at[first : last + 1] for first, last in stretches(linked)]


def _rows(train: np.ndarray, plan: Plan, zero: int) -> list[np.ndarray]:
    fast = train[1:][np.diff(train) < plan.min_interval]
    joined = np.searchsorted(fast, train[1:] + plan.lta) > np.searchsorted(fast, train[1:] - plan.lta)
    rows, third = [], max(plan.longest // 3, 1)
    for run in np.split(train, np.flatnonzero(~joined) + 1):
        # An event's end is looked for only so far, so a longer run is cut at times that no chunk moves.
        cuts = (np.diff((zero + run) // third) > 0) & (run[1:] - run[0] >= 2 * third)
        rows += np.split(run, np.flatnonzero(cuts) + 1)
    return rows
