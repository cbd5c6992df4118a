"""What an instrument or a link did to one trace, told from ground motion by two facts of physics.

Ground motion is scattered on its way, so it neither ends at once nor follows a simple formula. A spike or a
burst of wrong values has no coda. A step, or a sensor's answer to its calibration current, is exactly the
free motion of a damped oscillator. Each test looks only at the samples nearby, and ignores gain and offset.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tremora.signal.pulses import LASTING_S, SPAN_S, find_pulses

SLOWEST_HZ = 10.0
"""Below this rate a local earthquake is itself only a few samples long, and nothing is judged."""

_NEAR, _WIDE = 16, 64  # samples on either side: all of the near ones must be quiet, and most of the wide
_SPIKE_RATIOS = {1: 4.0, 2: 5.0, 4: 7.0, 8: 10.0}  # by half-width: how far a spike stands above both sides
_BURST_RATIO = 8.0
_SUSPECT_RATIO = 3.5  # whatever passes either of those tests passes this one
_BURST_S, _CALM_S = 4.0, 1.2  # the longest burst; the calm on its sides, longer than a clipped swing
_RINGING, _RINGING_RATIO = 40, 2.5  # the samples over which a digitiser's filter can spread a spike
_INTERPOLATED = 5  # samples; a longer fault becomes a gap
_CLIP_APPROACH, _CLIP_SWING, _CLIP_S = 20, 500, 2.0  # in counts: the last two steps; the range in that time
_SHORTEST_HOLD = 8  # samples: a link that repeats its last value while it is down
_AT_ONCE = 1 << 15  # samples that stay in the processor's cache
_SHORTEST_DROP_OUT, _EDGE = 16, 32  # samples
_SETTLED_S = 0.02  # a sound that fades away is quieter at its edge than over this long
_NO_CHANCE = 1e-12

DROP_OUT_SIDE = 0.5
"""The share of a drop-out's length for which there must be sound on one of its sides."""

AHEAD_S = max(SPAN_S, _BURST_S) + 4
BACK_S = LASTING_S + AHEAD_S
"""How far after a sample, and how far before it, the samples can decide what becomes of it."""


class Fault(NamedTuple):
    """A "spike", "burst", "step", "pulse", "hold" or "clipping", from sample `first` up to `last`."""

    kind: str
    first: int
    last: int


def mended(x: np.ndarray, rate: float, index: int = 0) -> tuple[np.ndarray, list[Fault]]:
    """Return an unbroken trace without its faults, and those. It is NaN where nothing can be restored.

    `index` counts its first sample from any fixed time. With no fault, `x` itself is returned.
    """
    if rate < SLOWEST_HZ or len(x) < 2 * _NEAR:
        return x, []
    y, faults = x, list[Fault]()
    for find, suspects in zip((_spikes, _bursts), _suspects(x), strict=True):
        if found := _merged(list(find(y, suspects, rate))):
            y, faults = y.astype(np.float64), faults + found
            for fault in found:
                _interpolate(y, fault.first, fault.last)
    if pulses := find_pulses(y, rate, index):
        y = y.astype(np.float64)
    for pulse in pulses:
        first, last = pulse.first, pulse.last
        if pulse.lasting is not None:
            y[first:][: len(pulse.lasting)] -= pulse.lasting[: len(y) - first]
            first, last = _with_ringing(y, first - 1, first + 2)
            _interpolate(y, first, last)
        faults.append(Fault("step" if pulse.is_step else "pulse", first, last))
    faults = _merged(faults)
    for fault in faults:
        if fault.last - fault.first > _INTERPOLATED:
            y[fault.first : fault.last] = np.nan
    return y, faults


def plateaus(x: np.ndarray, rate: float) -> list[Fault]:
    """Return where a moving trace stands still: "clipping" at the limit of a wide swing, else a "hold"."""
    same = x[1:] == x[:-1]
    (at,) = (same[3:] & same[2:-1]).nonzero()
    if rate < SLOWEST_HZ or not len(at):
        return []
    at = at[~same[at + 1]] + 2
    # A quiet channel repeats its count too, but creeps up to it.
    at = at[np.abs(x[at] - x[at - 2].astype(np.float64)) > _CLIP_APPROACH * (x[at] % 1 == 0)]
    found, reach = [], round(_CLIP_S * rate)
    for first in range(0, len(at), 256):
        some = at[first : first + 256]
        near = x.take(some[:, None] + np.arange(-reach, reach + 1), mode="clip").astype(np.float64)
        low, high, steps = np.nanmin(near, 1), np.nanmax(near, 1), np.abs(np.diff(near))
        wide = high - low > _CLIP_SWING * np.where(
            x[some] % 1 == 0, 1, steps.min(1, where=steps > 0, initial=np.inf)
        )
        lengths = np.cumprod(near[:, reach:] == near[:, reach, None], 1).sum(1)
        clipped = wide & ((x[some] == low) | (x[some] == high))
        held = (lengths >= _SHORTEST_HOLD) & (np.abs(x[some] - (low + high) / 2) < 0.4 * (high - low))
        for k in np.flatnonzero(clipped | held):
            found.append(Fault("clipping" if clipped[k] else "hold", int(some[k]), int(some[k] + lengths[k])))
    return found


def drop_outs(x: np.ndarray, rate: float) -> list[Fault]:
    """Return where sound cuts out abruptly to zeros or to a held value, each as a "hold".

    Silence that a sound fades into, or that far outlasts the sounds around it, is no drop-out. Neither are
    clipping, and the repeats of a quiet channel that has only a few values.
    """
    probe = x[:: _SHORTEST_DROP_OUT // 4]
    same = probe[1:] == probe[:-1]
    if not (same[2:] & same[1:-1] & same[:-2]).any():
        return []
    repeats = x[1:] == x[:-1]
    spans = np.flatnonzero(np.diff(repeats, prepend=False, append=False)).reshape(-1, 2) + np.array([0, 1])
    first, last = spans[spans[:, 1] - spans[:, 0] >= _SHORTEST_DROP_OUT].T
    before, after = first - np.r_[0, last[:-1]], np.r_[first[1:], len(x)] - last
    sounding = np.maximum(before, after) >= np.maximum(DROP_OUT_SIDE * (last - first), _EDGE)
    found, reach = [], max(round(_SETTLED_S * rate), _EDGE)
    for a, b in zip(first[sounding].tolist(), last[sounding].tolist(), strict=True):
        sides = [side for side in (x[max(a - reach, 0) : a][::-1], x[b : b + reach]) if len(side) >= _EDGE]
        near = np.concatenate([side[:_EDGE] for side in sides])
        chance = ((np.count_nonzero(near[1:] == near[:-1]) + 1) / len(near)) ** (b - a)
        abrupt = any(np.diff(side[:_EDGE]).std() > np.diff(side).std() / 3 for side in sides)
        clipped = x[a] != 0 and not min(side.min() for side in sides) < x[a] < max(
            side.max() for side in sides
        )
        if chance < _NO_CHANCE and abrupt and not clipped:
            found.append(Fault("hold", a, b))
    return found


def _suspects(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples that may be the peak of a spike, and those that may be the first of a burst.

    This is the one pass over all samples. It compares each bend with the sharpest of eight on either side.
    """
    peaks, entries, reach = [], [], _NEAR + 1
    exact = np.int32 if x.dtype.kind == "i" and x.itemsize <= 4 else np.promote_types(x.dtype, np.float32)
    for first in range(0, len(x), _AT_ONCE):
        part = x[max(first - reach, 0) : first + _AT_ONCE + reach].astype(exact, copy=False)
        part = part if first else np.concatenate([part[:1].repeat(reach), part])
        step = (part[1:] - part[:-1]).astype(np.float32, copy=False)
        bend = highest = np.abs(step[1:] - step[:-1])
        for shift in (1, 2, 4):
            highest = np.maximum(highest[shift:], highest[:-shift])
        now = bend[_NEAR : _NEAR + _AT_ONCE]
        (at,) = (now > _SUSPECT_RATIO * highest[: len(now)]).nonzero()
        size, place = now[at] / _SUSPECT_RATIO, at + first
        later = at + _NEAR + 9
        peaks.append(place[(size > highest.take(later, mode="clip")) | (later >= len(highest))])
        entries.append(place[(size > highest[at + 7]) & (place > _NEAR)] + 1)
    return np.concatenate(peaks), np.concatenate(entries)


def _around(x: np.ndarray, at: np.ndarray, reach: int, order: int) -> np.ndarray:
    """Return the size of the differences of this order within `reach` of each sample: (at, 2·reach + 1).

    First differences lead up to their sample, and second ones centre on it. Beyond the trace they are zero.
    `at` is in rising order.
    """
    index = at[:, None] + np.arange(-reach - 1, reach + order)
    if not len(at) or (index[0, 0] >= 0 and index[-1, -1] < len(x)):
        return np.abs(np.diff(x[index].astype(np.float64), order))
    values = np.where((index >= 0) & (index < len(x)), x.take(index, mode="clip"), np.nan)
    return np.nan_to_num(np.abs(np.diff(values.astype(np.float64), order)))


def _level(side: np.ndarray) -> np.ndarray:
    """Return how high differences (..., distance) run on one side of a fault, other spikes aside.

    It is never below the smallest step among them, since a quiet channel holds its count for long.
    """
    usual = 1.5 * np.partition(side[..., :_WIDE], rank := _WIDE * 4 // 5)[..., rank]
    quantum = np.where(side > 0, side, side.max(-1, keepdims=True)).min(-1)
    return np.maximum(np.maximum(side[..., :_NEAR].max(-1), usual), 2 * quantum)


def _spikes(x: np.ndarray, suspects: np.ndarray, rate: float) -> Iterator[Fault]:
    """Yield the peaks of a few samples, after which the trace goes on as it was."""
    reach = _WIDE + max(_SPIKE_RATIOS)
    for some in range(0, len(suspects), _AT_ONCE // 8):
        at = suspects[some : some + _AT_ONCE // 8]
        bend, done = _around(x, at, reach, 2), np.zeros(len(at), bool)
        for half, ratio in _SPIKE_RATIOS.items():
            sides = bend[:, reach - half - 1 :: -1], bend[:, reach + half + 1 :]
            if not (bend[:, reach] > ratio * np.maximum(*(side[:, :_NEAR] for side in sides)).max(1)).any():
                continue
            level = np.maximum(*map(_level, sides))
            highest = bend[:, reach] >= bend[:, reach - half : reach + half + 1].max(1)
            for k in np.flatnonzero(
                highest & (at >= half) & ~done & (level > 0) & (bend[:, reach] > ratio * level)
            ):
                if _is_peak(
                    x[at[k] - half : at[k] + half + 9].astype(np.float64), 2 * half + 1, bend[k, reach]
                ):
                    done[k] = True
                    yield Fault("spike", *_with_ringing(x, at[k] - half + 1, at[k] + half))


def _is_peak(x: np.ndarray, width: int, bend: float) -> bool:
    """Whether the first `width` samples swing sharply once or twice, and the rest stay where they began.

    A wavelet is smooth for its height, a step does not come back, and an onset goes on swinging.
    """
    peak = x[:width]
    excess = peak - np.linspace(peak[0], peak[-1], len(peak))
    height = np.abs(excess).max()
    swings = np.count_nonzero(np.diff(np.sign(excess[np.abs(excess) >= height / 2]))) + 1
    comes_back = np.abs(x[len(peak) - 1 :] - x[0]).max() < height / 2
    return bool(bend > 0.7 * height and swings <= 2 and comes_back)


def _bursts(x: np.ndarray, suspects: np.ndarray, rate: float) -> Iterator[Fault]:
    """Yield the stretches that the trace enters and leaves by a jump, between two calm sides.

    Beside a gap, a trace may also begin inside one, or end with a few wrong samples.
    """
    longest, calm = round(_BURST_S * rate), max(round(_CALM_S * rate), _WIDE // 2)
    edges = x[: longest + calm], x[-calm:]
    opening, closing = (np.abs(np.subtract(end[1:], end[:-1], dtype=np.float64)) for end in edges)
    if 0 < _BURST_RATIO * (level := closing[:-_INTERPOLATED].max()) < closing.max():
        yield Fault("spike", len(x) - len(closing) + int((closing > _BURST_RATIO * level).argmax()), len(x))
    starts = [0] if opening.max() > _BURST_RATIO * opening[-_NEAR:].max() else []
    if len(suspects):
        steps = _around(x, suspects, calm, 1)
        starts += suspects[steps[:, calm] > _BURST_RATIO * steps[:, :calm].max(1)].tolist()
    for first in starts:
        steps = np.abs(np.diff(x[first : first + longest + 2].astype(np.float64)))
        ends = first + 1 + np.flatnonzero(steps[:-1] > _BURST_RATIO * steps[1:])
        # Chance gives many a quiet step, and the next few spare them the wider look.
        soon = steps.take(ends[:, None] - first + np.arange(4), mode="clip").max(1, initial=0)
        if not len(ends := ends[steps[ends - first - 1] > _BURST_RATIO * soon]):
            continue
        after = _around(x, ends, calm, 1)
        for k in np.flatnonzero(after[:, calm] > _BURST_RATIO * after[:, calm + 1 :].max(1)):
            last, before = int(ends[k]), _around(x, np.array([first]), calm, 1)[0]
            level = max(before[:calm].max(), after[k, calm + 1 :].max())
            entry = before[calm] if first else np.median(np.abs(x[:last] - float(x[last])))
            if 0 < _BURST_RATIO * level < min(entry, after[k, calm]) and last + calm // 4 < len(x):
                yield Fault("spike" if last - first <= _INTERPOLATED else "burst", first, last)
                break


def _with_ringing(x: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """Widen a fault by the samples beside it that still move or bend far more than those further out."""
    grown = []
    for edge, outwards in ((first - 1, -1), (last, 1)):
        sides = np.stack([_around(x, np.array([edge]), _WIDE, n)[0, ::outwards][_WIDE + 1 :] for n in (1, 2)])
        usual = sides[:, _RINGING:].max(1, keepdims=True)
        rough = np.flatnonzero((sides[:, :_RINGING] > _RINGING_RATIO * usual).any(0)) + 1
        unbroken = rough[np.cumprod(np.diff(rough, prepend=0) <= 3, dtype=bool)]
        grown.append(int(unbroken.max(initial=0)) if usual.all() else 0)
    return int(max(first - grown[0], 0)), int(min(last + grown[1], len(x)))


def _merged(faults: list[Fault]) -> list[Fault]:
    merged: list[Fault] = []
    for fault in sorted(faults, key=lambda fault: (fault.first, -fault.last)):
        if merged and fault.first <= merged[-1].last:
            merged[-1] = merged[-1]._replace(last=max(merged[-1].last, fault.last))
        else:
            merged.append(fault)
    return merged


def _interpolate(x: np.ndarray, first: int, last: int) -> None:
    beside = [i for i in (first - 1, last) if 0 <= i < len(x)]
    x[first:last] = np.interp(np.arange(first, last), beside, x[beside])
