"""Loud signals that the network passes over, because no simulated event was like them.

A tone or a steady burst looks like a fault to it. But one that several stations share, or that lasts, may be
the volcano's, and must not be lost in silence.
"""

from bisect import bisect_left

import numpy as np

from tremora.monitor.detectors import sta_lta
from tremora.monitor.detectors.levels import Levels, agreed
from tremora.monitor.learned.association import LATEST
from tremora.monitor.plan import ONSET_SEARCH, SHORT, Plan

_LOUD = 100.0  # times the background's power
_QUIET = 10 * SHORT  # for so long before, it was not loud
_SPAN = 7 * SHORT  # in which it must stay within a factor of ten of its peak, as no spike or pulse does
_HELD_CONFIRMED, _HELD_ALONE = 7, 4 * SHORT  # for so many frames


def unfamiliar_onsets(levels: Levels, plan: Plan, onsets: list[int], going: np.ndarray) -> list[int]:
    """Return the onsets of loud signals that belong to none of the network's. `going` is (station, frame)."""
    loud = agreed(levels.ratio.max(1), plan) >= _LOUD
    frames, found = np.flatnonzero(loud), []
    for at in frames[np.diff(frames, prepend=0) > _QUIET].tolist():
        near = bisect_left(onsets, at - ONSET_SEARCH - plan.separation)
        if near < len(onsets) and onsets[near] < at + plan.separation:
            continue
        if near and at - (last := onsets[near - 1]) < LATEST:  # it may be that event's S wave
            since = slice(last + plan.coincidence + SHORT, at)
            if (going[:, since] >= 0.5).all(1).any():
                continue
        if not np.isnan(levels.short[:, 0, at - 2 * SHORT]).all() and _holds(levels, plan, at):
            found.append(sta_lta.pick(levels, at))
    return found


def _holds(levels: Levels, plan: Plan, at: int) -> bool:
    power = levels.power[..., at - SHORT : at + _SPAN].sum(1)
    held = (power >= np.fmax.reduce(power, 1, keepdims=True) / 10).sum(1)
    each = np.where(levels.ratio[..., at : at + _SPAN].max((1, 2)) >= _LOUD, held, 0)
    needed = int(plan.needed(levels.live[at]))
    return bool((each >= (_HELD_CONFIRMED if needed > 1 else _HELD_ALONE)).sum() >= needed)
