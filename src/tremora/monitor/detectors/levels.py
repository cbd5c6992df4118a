"""Power by station, band and frame, and how it stands to the background. NaN marks what is not known."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view

from tremora.io.recordings.pieces import stretches
from tremora.monitor.plan import BLOCK, SHORT, Bands, Plan
from tremora.signal.compiled import compiled
from tremora.signal.threads import in_blocks
from tremora.signal.triggers import quantile

_BACKGROUND_QUANTILE = 0.35
_TINY = np.finfo(np.float32).tiny
_DECIBEL = np.float32(10 / math.log(10))
_FEWEST_SHORTS = 5
_DEGREES = 4  # the product of bandwidth and time at which a band's short average is steady enough


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of a whole number of blocks.

    Attributes:
        power: (station, band, frame), the mean square, summed over components.
        short: (station, band, frame), its mean over the short window that ends with the frame.
        background: (station, band, block), a low quantile of `short` up to the block's end.
    """

    power: np.ndarray
    short: np.ndarray
    background: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, real: np.ndarray, plan: Plan) -> Levels:
        return cls.of_power(planned_power(samples, real, plan), plan)

    @classmethod
    def of_power(cls, power: np.ndarray, plan: Plan) -> Levels:
        short = np.empty_like(power)
        for b, (low, high) in enumerate(plan.bands):
            frames = max(round(_DEGREES / (high - low) * plan.rate / plan.frame), SHORT)
            short[:, b] = moving_mean(power[:, b], frames)
        each = short[..., SHORT - 1 :: SHORT]
        step = BLOCK // SHORT
        background = trailing_quantile(
            each, plan.lta // SHORT + step, step, _BACKGROUND_QUANTILE, _FEWEST_SHORTS
        )
        return cls(power, short, np.maximum(background, _TINY))

    @cached_property
    def ratio(self) -> np.ndarray:
        """STA/LTA: (station, band, frame)."""
        blocks = self.short.reshape(*self.background.shape, BLOCK)
        with np.errstate(over="ignore"):
            return (blocks / self.background[..., None]).reshape(self.short.shape)

    @cached_property
    def live(self) -> np.ndarray:
        """How many stations have a level: (frame,)."""
        return np.count_nonzero(~np.isnan(self.short[:, 0]), 0)

    @cached_property
    def change(self) -> np.ndarray:
        """The dB by which the short average exceeds that of two short windows earlier: (frame,)."""
        level = decibels(self.short).mean(1)
        return station_mean(level - delayed(level, 2 * SHORT))

    def over(self, first: int, last: int, reference: int) -> np.ndarray:
        """Return `short` between two frames over the background as it was at a third."""
        with np.errstate(over="ignore"):
            return self.short[..., first:last] / self.background[..., max(reference, 0) // BLOCK, None]

    def envelope(self, first: int, last: int) -> np.ndarray:
        """Return the network's level between two frames, in dB over the background at the first."""
        return station_mean(decibels(self.over(first, last, first).sum(1) / self.short.shape[1]))


def planned_power(samples: np.ndarray, real: np.ndarray, plan: Plan) -> np.ndarray:
    return band_power(samples, real, plan.bands, plan.rate, plan.frame, plan.settling, plan.rules > 1)


def band_power(
    samples: np.ndarray,
    real: np.ndarray,
    bands: Bands,
    rate: float,
    frame: int,
    settling: int,
    steep: bool = False,
) -> np.ndarray:
    """Return the mean square (station, band, frame) behind causal two-pole Butterworth band-passes.

    A component counts in the frames that it fills, from `settling` frames after a gap. A frame in which a
    station gains or loses a component is NaN, so that the step does not look like an onset. A gap of
    up to half a frame is bridged. With `steep`, the first two bands also get a two-pole high-pass at half
    of their lowest corner, which keeps a distant earthquake's surface waves out.
    """
    stations, components, n = samples.shape
    frames = n // frame
    sections = _sections(bands, rate)
    power = np.zeros((stations, len(sections), frames), np.float32)
    heard, whole = np.zeros((stations, frames), np.int16), []
    for s, c in np.ndindex(stations, components):
        x, runs = samples[s, c], np.array([[0, n]])
        if not real[s, c].all():
            x, runs = _bridged(x, real[s, c], frame // 2)
        for first, last in ((runs + np.array([frame - 1, 0])) // frame).tolist():
            if last > first + settling:
                whole.append((s, first, x[first * frame : last * frame]))
                heard[s, first + settling : last] += 1

    def add(pair: slice) -> None:
        high_pass = (
            _high_pass(min(low for low, _ in bands[:2]) / 2, rate) if steep and not pair.start else None
        )
        for s, first, run in whole:
            _add_power(run, sections[pair], high_pass, frame, settling, power[s, pair], first)

    in_blocks(add, len(sections), 2)
    unknown = (heard == 0) | (np.diff(heard, prepend=heard[:, :1]) != 0)
    np.copyto(power, np.nan, where=unknown[:, None])
    return power[:, : len(bands)]


def _bridged(x: np.ndarray, real: np.ndarray, longest: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a trace with its gaps of up to `longest` samples interpolated, and its runs then."""
    runs = stretches(real)
    brief = runs[1:, 0] - runs[:-1, 1] <= longest
    if not brief.any():
        return x, runs
    x = x.copy()
    for first, last in zip(runs[:-1, 1][brief].tolist(), runs[1:, 0][brief].tolist(), strict=True):
        x[first - 1 : last + 1] = np.linspace(x[first - 1], x[last], last - first + 2)
    return x, np.c_[runs[np.r_[True, ~brief], 0], runs[np.r_[~brief, True], 1]]


@lru_cache(maxsize=16)
def _sections(bands: Bands, rate: float) -> np.ndarray:
    """Return (band, 5): the gain, and each section's two feedback terms. An odd last band comes twice."""
    rows = []
    for band in (*bands, *bands[-1:] * (len(bands) % 2)):
        _, poles, gain = scipy.signal.butter(2, band, "bandpass", output="zpk", fs=rate)
        upper = poles[poles.imag > 0]
        rows.append([gain, *(term for p in upper for term in (2 * p.real, -(abs(p) ** 2)))])
    return np.array(rows)


@lru_cache(maxsize=16)
def _high_pass(corner_hz: float, rate: float) -> tuple[float, float, float]:
    """Return the gain and the two feedback terms."""
    b, a = scipy.signal.butter(2, corner_hz, "highpass", fs=rate)
    return float(b[0]), float(-a[1]), float(-a[2])


@compiled(fastmath={"contract"})
def _add_power(
    x: np.ndarray,
    sections: np.ndarray,
    high_pass: tuple[float, float, float] | None,
    frame: int,
    settling: int,
    out: np.ndarray,
    first: int,
) -> None:
    """Filter in two bands at once, which hides the latency of the recursions.

    Every band has the same zeros, (1 - z⁻²)², which are applied once and also remove the offset.
    """
    p_gain, p1, p2, p3, p4 = sections[0]
    q_gain, q1, q2, q3, q4 = sections[1]
    if high_pass is not None:
        p_gain, q_gain = p_gain * high_pass[0], q_gain * high_pass[0]
    x1 = x2 = np.float64(x[0])
    d1 = d2 = a1 = a2 = b1 = b2 = u1 = u2 = v1 = v2 = h1 = h2 = g1 = 0.0
    for f in range(len(x) // frame):
        p_sum = q_sum = 0.0
        for i in range(np.uint64(f * frame), np.uint64((f + 1) * frame)):  # unsigned: no test for wrapping
            value = np.float64(x[i])
            d = value - x2
            e = d - d2
            x1, x2, d1, d2 = value, x1, d, d1
            if high_pass is not None:
                h1, h2 = e + high_pass[2] * h2 + high_pass[1] * h1, h1
                e, g1 = h1 - h2 - g1, h1 - h2
            a1, a2 = e + p2 * a2 + p1 * a1, a1
            b1, b2 = a1 + p4 * b2 + p3 * b1, b1
            u1, u2 = e + q2 * u2 + q1 * u1, u1
            v1, v2 = u1 + q4 * v2 + q3 * v1, v1
            p_sum += b1 * b1
            q_sum += v1 * v1
        if f >= settling:
            out[0, first + f] += p_sum * (p_gain * p_gain / frame)
            out[1, first + f] += q_sum * (q_gain * q_gain / frame)


def moving_mean(x: np.ndarray, n: int) -> np.ndarray:
    """Average the last `n` values. Each sum is formed afresh, so none depends on where the array starts."""
    return _moving(np.add, x, n, np.nan) / x.dtype.type(n)


def moving_max(x: np.ndarray, n: int) -> np.ndarray:
    """Return the largest of the last `n` values, leaving NaN out."""
    return _moving(np.fmax, x, n, np.nan)


def _moving(join: np.ufunc, x: np.ndarray, n: int, beyond: float) -> np.ndarray:
    length = x.shape[-1]
    spans = np.concatenate([np.full((*x.shape[:-1], n - 1), beyond, x.dtype), x], -1)
    result, size, at = None, 1, 0
    while True:  # spans of 1, 2, 4, … values, joined as the binary digits of n say
        if n & size:
            part = spans[..., at : at + length]
            result, at = part if result is None else join(result, part), at + size
        if 2 * size > n:
            assert result is not None
            return result
        spans, size = join(spans[..., :-size], spans[..., size:]), 2 * size


def delayed(x: np.ndarray, n: int) -> np.ndarray:
    """Return what `x` was `n` steps earlier."""
    out = np.full_like(x, np.nan)
    out[..., n:] = x[..., : max(x.shape[-1] - n, 0)]
    return out


def trailing_quantile(x: np.ndarray, n: int, step: int, q: float, fewest: int = 1) -> np.ndarray:
    """Return, after every `step` values, the quantile of the last `n`."""
    padded = np.concatenate([np.full((*x.shape[:-1], n - 1), np.nan, x.dtype), x], -1)
    return quantile(sliding_window_view(padded, n, -1)[..., step - 1 :: step, :], q, fewest)


def agreed(x: np.ndarray, plan: Plan, share: float = 0.0) -> np.ndarray:
    """Return the value that enough stations, and at least a `share` of the live ones, reach.

    `x` is (station, time). Where no station is live the result is NaN.
    """
    if len(x) == 1:
        return x[0]
    live = len(x) - np.isnan(x).sum(0)
    needed = np.maximum(plan.needed(live), np.ceil(share * live).astype(int))
    return np.take_along_axis(np.sort(x, 0), (live - needed).clip(0)[None], 0)[0]


def station_mean(x: np.ndarray) -> np.ndarray:
    """Average over the first axis, leaving NaN out."""
    if len(x) == 1:
        return x[0]
    known = ~np.isnan(x)
    with np.errstate(invalid="ignore"):
        return np.where(known, x, 0).sum(0) / known.sum(0).astype(x.dtype)


def decibels(power: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(power, _TINY)) * _DECIBEL
