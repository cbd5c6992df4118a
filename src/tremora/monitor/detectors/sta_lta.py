"""Onsets by multi-band STA/LTA with coincidence across stations, and where each event ends.

An event starts when enough stations rise above their background, or, in the coda of another, when the
network's power steps up again. Every rule looks a bounded number of frames back and ahead, and keeps no
state.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tremora.monitor.detectors.levels import (
    Levels,
    agreed,
    decibels,
    delayed,
    moving_max,
    moving_mean,
    quantile,
    station_mean,
)
from tremora.monitor.detectors.trains import Row, counted_evenly
from tremora.monitor.plan import ONSET_SEARCH, SHORT, Plan

_STEP = 2 * SHORT  # the frames compared on either side of a step
_QUIET = 3 * SHORT
_FALLEN_DB = 3.0
_CHANCE_DB = 1.5  # what one station's chance swings add to a step; it shrinks with their number
_SWARM_STEPS = 3
_SAWTOOTH = 0.53  # power falls half of the time in noise or tremor, and for longer in a swarm
_NARROW_DB = 8.0  # by which the lowest band exceeds the next in waves that can beat
_BEAT_DB = 6.0
_CONTRAST = (4.0, 8.0)


@dataclass(frozen=True)
class Detection:
    """An event in frames, with the stretch that is cut for the model in samples.

    Attributes:
        unended: it was still going when the search for its end stopped.
        distinct: it stands out from all that is around it, as a swell of tremor does not.
        regional: it has the P and S waves of a regional earthquake. Only the learned detector tells.
        pulses: how many it holds, if it is a train of sound pulses.
    """

    onset: int
    end: int
    cut: tuple[int, int]
    unended: bool = False
    distinct: bool = True
    regional: bool = False
    pulses: int = 1


def detect(levels: Levels, plan: Plan, first: int, last: int, zero: int = 0) -> list[Detection]:
    """Return the events whose onsets lie from frame `first` up to `last`. The levels start at `zero`."""
    onsets = _onsets(levels, plan)
    rows = counted_evenly(onsets, levels, plan, zero) if plan.min_interval else {t: Row(t, 1) for t in onsets}
    onsets = list(rows)
    around = zip([None, *onsets], onsets, [*onsets[1:], levels.power.shape[-1]], strict=False)
    return [_detection(levels, plan, *three, rows[three[1]]) for three in around if first <= three[1] < last]


def solo_rises(levels: Levels, plan: Plan) -> np.ndarray:
    """Mark where each station gets as loud as it must to trigger alone: (station, frame)."""
    loud = moving_max(levels.ratio.max(1), plan.separation) >= plan.on * plan.alone
    return loud & ~np.roll(loud, 1, -1)


def _onsets(levels: Levels, plan: Plan) -> list[int]:
    level = levels.ratio.max(1)
    network = agreed(np.where(np.isnan(level), level, moving_max(level, plan.coincidence)), plan)
    if plan.alone > 1:
        network = np.where(levels.live == 1, network / np.float32(plan.alone), network)
    if not (network >= plan.on).any():
        return []
    quiet = moving_mean(agreed(level, plan), _QUIET) < plan.off
    steps, own = _steps(levels), np.zeros(len(network), bool)
    onsets = {pick(levels, t) for t in _rises(network, quiet, plan)}
    for onset in onsets:  # its own step is no second event
        own[onset : onset + 2 * _STEP - 1] = True
    onsets |= {t - _STEP + 1 for t in _in_codas(levels, steps, own, network, plan)}
    return _separated(np.array(sorted(onsets), int), steps, plan)


def _rises(network: np.ndarray, quiet: np.ndarray, plan: Plan) -> list[int]:
    """Return the frames at which it gets loud, if it has been quiet since it last was loud or a gap."""
    loud, found = network >= plan.on, []
    for t in (np.flatnonzero(loud[1:] & ~loud[:-1]) + 1).tolist():
        past = slice(max(t - plan.lta, 0), t)
        barred = np.flatnonzero(~(network[past] < plan.on))
        if quiet[past][barred[-1] + 1 if len(barred) else 0 :].any():
            found.append(t)
    return found


def pick(levels: Levels, trigger: int) -> int:
    """Return the frame before a trigger at which a rise in power is most likely, over all traces and bands.

    This is Akaike's criterion for one change of variance. The search leaves out any earlier event's coda.
    """
    first = max(trigger - ONSET_SEARCH, 0)
    past = np.fmin(levels.envelope(first, trigger), np.inf)  # a gap ends the search as a coda does
    lowest = int(past.argmin())
    other = np.flatnonzero(past[:lowest] > past[lowest] + 6)
    first += int(other[-1]) + 1 if len(other) else 0
    power = levels.power[..., first : trigger + _STEP]
    total = power[power.min(-1) > 0].cumsum(1, np.float64)
    n, k = total.shape[1], np.arange(1, total.shape[1])
    if not total.size or n < 2:
        return trigger
    before, after = total[:, :-1] / k, (total[:, -1:] - total[:, :-1]) / (n - k)
    cost = k * np.log(before) + (n - k) * np.log(np.maximum(after, before))
    gain = np.where(after > before, n * np.log(total[:, -1:] / n) - cost, 0).sum(0)
    return first + 1 + int(gain[: trigger - first].argmax())


def window_onset(levels: Levels, first: int, last: int) -> int:
    """Return the onset of the strongest event between two frames, or the first if nothing rises there."""
    level = np.nan_to_num(levels.envelope(first, last), nan=-np.inf)
    if not level.max() > 0:
        return first
    return pick(levels, first + int((level >= max(level.max() / 2, level.max() - 10)).argmax()))


def _steps(levels: Levels) -> np.ndarray:
    """Return the dB by which the last two short windows exceed the two before.

    It is the mean over stations, halfway between the mean over bands and the band that rises most.
    """
    level = decibels(moving_mean(levels.power, _STEP))
    rise = station_mean(level - delayed(level, _STEP))
    live = np.count_nonzero(~np.isnan(level[:, 0]), 0).clip(1).astype(np.float32)
    return (rise.max(0) + rise.mean(0)) / 2 - _CHANCE_DB / live


def _in_codas(
    levels: Levels, steps: np.ndarray, own: np.ndarray, network: np.ndarray, plan: Plan
) -> list[int]:
    """Return the frames at which a step that starts a new event peaks. In a swarm a small step is enough."""
    again_db, reach = 10 * np.log10(plan.again), plan.separation // 2
    highest = moving_max(steps, 2 * reach + 1)[reach:]
    peaks = np.flatnonzero((steps[: len(highest)] == highest) & (highest >= again_db / 4))
    clear = (steps[peaks] >= again_db / 2) & (network[peaks] >= (plan.on * plan.off) ** 0.5)
    if plan.rules > 1 and not plan.sound:
        clear[clear] = ~_beats(levels, peaks[clear])
    firm = peaks[clear]
    latest, echoes, oldest = (
        np.searchsorted(firm, peaks - frames) for frames in (0, 1.5 * plan.separation, plan.lta)
    )
    # A small step soon after a firm one is a later phase of the same event.
    swarming = (latest - oldest >= _SWARM_STEPS) & (latest == echoes)
    large = clear & (steps[peaks] >= again_db) & (network[peaks] >= plan.on)
    possible = (
        (swarming | large) & ~own[peaks] & (network[peaks] >= 0.5) & (peaks >= max(10 * _STEP, plan.lta))
    )
    found = []
    for t, swarm, big in zip(*(x[possible].tolist() for x in (peaks, swarming, large)), strict=True):
        past = slice(t - plan.lta, t)
        if np.isnan(network[t - 2 * _STEP : t]).any() or not (network[past] >= plan.on).any():
            continue
        if (swarm and np.mean(levels.change[past] < 0) >= _SAWTOOTH) or (
            big and _is_new(levels, steps, t, again_db)
        ):
            found.append(t)
    return found


def _beats(levels: Levels, at: np.ndarray) -> np.ndarray:
    """Mark the steps that are only swells of waves at the very bottom of the bands.

    A short window holds about one cycle of those, so their power swings widely by chance. They start an
    event only by rising well above the mean of a longer past.
    """
    power = levels.power[:, :2, (at[:, None] - np.arange(5 * _STEP, 0, -1)).clip(0)]
    before, after = (station_mean(decibels(x.mean(-1))) for x in np.split(power, [4 * _STEP], -1))
    return (after[0] - after[-1] >= _NARROW_DB) & ~((after - before).max(0) >= _BEAT_DB)


def _is_new(levels: Levels, steps: np.ndarray, at: int, again_db: float) -> bool:
    """Whether a step is an event of its own, and not the same one still growing."""
    before = levels.envelope(at - 9 * _STEP, at - _STEP)
    fallen = np.fmax.reduce(before) - before[-SHORT:].mean() >= _FALLEN_DB
    paused = np.fmin.reduce(steps[at - 2 * _STEP : at]) < steps[at] / 2
    return bool(fallen or (paused and steps[at] >= 2 * again_db))


def _separated(onsets: np.ndarray, steps: np.ndarray, plan: Plan) -> list[int]:
    """Of onsets that are too close keep the first, unless it is a mere foreshock of a later one."""
    size = np.array([np.fmax.reduce(steps[t : t + _STEP + SHORT], initial=0) for t in onsets])
    first, last = (np.searchsorted(onsets, onsets + frames) for frames in (_STEP, plan.separation))
    dwarfing = np.maximum(size + 3, 20 * np.log10(plan.again))
    kept = onsets[[i for i in range(len(onsets)) if not (size[first[i] : last[i]] >= dwarfing[i]).any()]]
    return kept[np.diff(kept, prepend=-plan.separation) >= plan.separation].tolist()


def _detection(
    levels: Levels, plan: Plan, previous: int | None, onset: int, following: int, row: Row
) -> Detection:
    end, unended = find_end(levels, plan, onset, following)
    end = max(end, min(row.last + SHORT, following))
    cut = find_cut(levels, plan, previous, onset, end, following)
    return Detection(onset, end, cut, unended, is_distinct(levels, plan, onset, end), pulses=row.pulses)


def find_cut(
    levels: Levels, plan: Plan, previous: int | None, onset: int, end: int, following: int
) -> tuple[int, int]:
    """Return the first sample that the model gets of an event, and the one after the last."""
    start, stop = onset * plan.frame - plan.before, onset * plan.frame + plan.after
    if plan.centred:
        middle = (onset * plan.frame + min(end * plan.frame, onset * plan.frame + plan.window)) // 2
        start, stop = middle - plan.window // 2, middle - plan.window // 2 + plan.window
    else:
        # The model looks at the strongest event in a cut, so the cut stops short of its neighbours.
        stop = min(stop, following * plan.frame)
        earliest = start // plan.frame
        if previous is not None and onset - previous < plan.longest and earliest < onset - SHORT:
            before, own = np.split(levels.envelope(earliest, end), [onset - earliest])
            peak, floor = np.fmax.reduce(own), np.fmin.reduce(before)
            louder = np.flatnonzero(before[:-SHORT] > max((peak + floor) / 2, floor + 3))
            clear = max(previous + SHORT, earliest + int(louder[-1]) if len(louder) else 0)
            start = max(start, min(clear, onset - SHORT) * plan.frame)
    return start, stop


def find_end(levels: Levels, plan: Plan, onset: int, following: int) -> tuple[int, bool]:
    """Return where power falls back to the background that the onset had, and whether it never did."""
    limit = min(onset + plan.longest, following)
    loud = moving_mean(agreed(levels.over(onset, limit, onset).max(1), plan), _QUIET) >= plan.off
    begun = np.maximum.accumulate(loud)
    begun[ONSET_SEARCH:] = True
    over = np.flatnonzero(begun & ~loud)
    if not len(over):
        return limit, limit == onset + plan.longest
    lag = _QUIET // 2 + SHORT  # of the two averages
    return min(onset + max(int(over[0]) - lag, SHORT), limit), False


def is_distinct(levels: Levels, plan: Plan, onset: int, end: int) -> bool:
    """Whether an event's peak is far above the upper decile of the power around it, in any band."""
    around = levels.short[..., onset - plan.longest : onset + plan.longest : SHORT]
    peak = np.fmax.reduce(levels.short[..., onset : min(end, onset + ONSET_SEARCH) + 1], -1)
    with np.errstate(all="ignore"):
        upper = quantile(around, 0.9)
        if agreed((peak / upper).max(1)[:, None], plan)[0] >= _CONTRAST[1]:
            return True
        # Tremor in a narrow band swings widely by chance, so there the bar is higher.
        contrast = (peak / upper / (2.5 * upper / quantile(around, 0.5)).clip(*_CONTRAST)).max(1)
    return bool(agreed(contrast[:, None], plan)[0] >= 1)
