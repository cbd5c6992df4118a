"""Steps and calibration pulses: the free motion of a damped oscillator, which starts at an instant.

A step in the sensor's current, in its tilt or in the digitiser's offset leaves exp(−hωt)·(A·cos ω′t +
B·sin ω′t) on top of the noise. An earthquake, with its coda, fits that nowhere near as well as noise allows.
"""

import itertools
from typing import NamedTuple

import numpy as np

SPAN_S = 4.0
"""How much of a pulse is fitted."""
LASTING_S = 20.0
"""One that outlasts the fit is taken away whole at first, and given back smoothly by this time."""

_BEFORE_S = 2.0
_STRIDE_S = 0.05
_RISE = 3.0  # how much faster than in the seconds before a trace must move, to be fitted at all
_MIN_HEIGHT = 15.0  # times the noise
_BRIEF_S, _MIN_BRIEF_HEIGHT = 0.2, 50.0  # a lower one could be an icequake whose coda the noise hides
_MISFIT = 2.5  # times the noise, in the quarter of a second that fits worst
_FASTEST_HZ = 10.0  # of a sensor
_SHAPE_ERROR = 0.03  # of the height: what filters and a sensor's flaws add to the misfit of a brief pulse
_MIN_DAMPING = 0.25  # seismometers have about 0.7, and the resonances of volcanoes under 0.1
_MOST_ROUNDS = 15
_LEVENBERG = np.array([1e-8, 1e-4, 1e-2, 1])  # the dampings that each round of the search tries
_BLURRED = 2  # samples on either side of the onset, which the digitiser's filter rounds off


class Pulse(NamedTuple):
    """It starts at sample `first`, and sinks into the noise at `last` or else is `lasting`.

    `lasting` is what to subtract from `first` on, so that only a slow drift is left.
    """

    first: int
    last: int
    lasting: np.ndarray | None = None
    is_step: bool = False


def find_pulses(x: np.ndarray, rate: float, index: int) -> list[Pulse]:
    """Return the pulses of an unbroken trace, whose first sample is number `index` from any fixed time."""
    pulses: list[Pulse] = []
    for at in _candidates(x, rate, index):
        if (not pulses or at > pulses[-1].last) and (pulse := _fit_pulse(x, at, rate)):
            pulses.append(pulse)
    return pulses


def _candidates(x: np.ndarray, rate: float, index: int) -> list[int]:
    """Return the samples just before which the trace leaves its course, to swing only once or twice."""
    stride = max(round(_STRIDE_S * rate), 1)
    skip, back, span = -index % stride, round(_BEFORE_S * rate / stride), round(SPAN_S * rate / stride)
    coarse = x[skip::stride].astype(np.float64)
    speed = before = np.abs(np.subtract(coarse[2:], coarse[:-2], out=np.empty(max(len(coarse) - 2, 0), "f")))
    if len(speed) < back + span:
        return []
    width = 1
    while width < back - 4:
        shift = min(width, back - 4 - width)
        before, width = np.maximum(before[shift:], before[:-shift]), width + shift
    now = speed[back : len(speed) - span]
    rises = np.flatnonzero(now > _RISE * before[: len(now)]) + back
    if not len(rises):
        return []
    rises = rises[np.concatenate([[True], rises[1:] - rises[:-1] > 4])]
    after = rises[:, None] + np.arange(span)
    moves, swing = speed[after], np.ptp(coarse[after], axis=1)
    path = (moves * (moves > moves.max(1, keepdims=True) / 4)).sum(1) / 2
    return (skip + (rises[path < 3 * swing] + 2) * stride).tolist()


def _fit_pulse(x: np.ndarray, at: int, rate: float) -> Pulse | None:
    """Return the pulse that starts a moment before sample `at`, if one explains the trace there."""
    first = max(at - round(_BEFORE_S * rate), 0)
    y = x[first : at + round(SPAN_S * rate)].astype(np.float64)
    t = (np.arange(len(y)) + first - at) / rate
    quiet, extent = t < -6 * _STRIDE_S, np.ptp(y)
    noise = np.std(_unexplained(y[quiet], np.vander(t[quiet], 3)))
    lag = max(round(_STRIDE_S * rate / 2), 1)
    width = np.count_nonzero(np.abs(y - y[quiet].mean()) > extent / 4)
    min_height = noise * (_MIN_HEIGHT if width > _BRIEF_S * rate else _MIN_BRIEF_HEIGHT)
    if not 0 < min_height < extent or width <= 3 * lag or not _swings_freely(y, t, lag):
        return None
    drift = np.linalg.qr(np.vander(t, 4))[0]  # ocean swell goes on underneath
    y = _unexplained(y, drift)
    if np.ptp(y) < min_height:
        return None
    best = _best_fit(y, t, drift, rate, np.ptp(y) * _SHAPE_ERROR + 3 * noise)
    shapes = _free_motion(t, best[None])[0]
    basis = np.column_stack([shapes, drift])
    sharp = np.abs(t - best[0]) * rate > _BLURRED
    sizes = np.linalg.lstsq(basis[sharp], y[sharp], rcond=None)[0]
    pulse, misfit = shapes @ sizes[:2], (y - basis @ sizes)[sharp & ~quiet]
    height, onset = np.abs(pulse).max(), int(np.searchsorted(t, best[0]))
    above = np.flatnonzero(np.abs(pulse) > noise / 2)
    is_step, brief = bool(abs(pulse[onset]) > 0.7 * height), bool(len(above)) and above[-1] < len(y) - 1
    allowed = _MISFIT * noise + (_SHAPE_ERROR * height if brief or is_step else 0)
    worst = np.convolve(misfit**2, np.ones(n := round(rate / 4)) / n).max() ** 0.5
    if not min_height < height < 1.5 * extent or worst > allowed:
        return None
    if brief:
        return Pulse(first + max(onset - _BLURRED, 0), first + int(above[-1]) + 1)
    later = t[onset] + np.arange(round(LASTING_S * rate)) / rate
    share = ((later - SPAN_S) / (LASTING_S - SPAN_S)).clip(0, 1)
    kept = 1 - share + np.sin(2 * np.pi * share) / (2 * np.pi)
    return Pulse(
        first + onset, first + len(y), _free_motion(later, best[None])[0] @ sizes[:2] * kept, is_step
    )


def _unexplained(y: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return y - basis @ np.linalg.lstsq(basis, y, rcond=None)[0]


def _swings_freely(y: np.ndarray, t: np.ndarray, lag: int) -> bool:
    """Whether, soon after time 0, two earlier samples foretell the next as well as they did before.

    Free motion passes this test, which is far quicker than the fit. A coda does not.
    """
    y, t = y - y[0], t[2 * lag :]
    now, earlier = y[2 * lag :], np.column_stack([y[lag:-lag], y[: -2 * lag], np.vander(t, 4)])
    bend, after = now - 2 * earlier[:, 0] + earlier[:, 1], t > 4 * _STRIDE_S
    allowed = 1.5 * np.std(bend[t < -6 * _STRIDE_S]) + _SHAPE_ERROR * np.std(bend[after])
    return bool(np.std(_unexplained(now[after], earlier[after])) < allowed)


def _free_motion(t: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """Return the motions from a displacement and from a push, (setting, time, 2).

    A setting is the onset, log ω and the damping h, which may exceed 1.
    """
    onset, log_omega, damping = settings.T[..., None]
    phase, root = (t - onset).clip(0) * np.exp(log_omega), np.sqrt(np.abs(damping**2 - 1) + 1e-9)
    creeps = damping[:, 0] > 1
    decay = np.exp((root * creeps[:, None] - damping) * phase) * (t >= onset)
    push, turned = np.sin(root * phase), np.cos(root * phase)
    push[creeps] = -np.expm1(-2 * root[creeps] * phase[creeps]) / 2
    turned[creeps] = 1 - push[creeps]
    return np.stack([turned * decay, push / root * decay], -1)


def _best_fit(y: np.ndarray, t: np.ndarray, drift: np.ndarray, rate: float, hopeless: float) -> np.ndarray:
    """Search for the setting of `_free_motion` that leaves least of `y`, which has no drift in it.

    The onset is tried sample by sample, and ω and h follow by Levenberg–Marquardt. The search gives up when
    it gains little while the misfit is above `hopeless`.
    """

    def best(settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shapes = _free_motion(t, settings)
        shapes -= drift @ (drift.T @ shapes)
        sizes = np.linalg.solve(shapes.swapaxes(1, 2) @ shapes + 1e-12 * np.eye(2), (y @ shapes)[..., None])
        misfits = y - (shapes @ sizes)[..., 0]
        return settings[np.square(misfits).sum(1).argmin()], misfits

    near = np.flatnonzero((t > -6 * _STRIDE_S) & (t <= 3 * _STRIDE_S))
    onsets, top = t[near] - 0.5 / rate, np.log(2 * np.pi * min(_FASTEST_HZ, rate / 5))
    sharpest = onsets[np.abs(np.diff(y, 2))[near - 2].argmax()]
    starts = itertools.product((sharpest, -2 * _STRIDE_S), (-4, -1, 0.5, 1.5, 2.5, top), (0.6, 2))
    setting, earlier = best(np.array(list(starts)))[0], np.inf
    for _ in range(_MOST_ROUNDS):
        tried = np.tile(setting, (5, 1))
        tried[:, 0] += np.array([0, -1, 1, -3, 3]) / rate
        setting = best(tried[(tried[:, 0] >= onsets[0]) & (tried[:, 0] <= onsets[-1] + 0.5 / rate)])[0]
        misfit, *nudged = best(setting + 1e-4 * np.diag([0, 1, 1]))[1]
        size = misfit.std()
        if size > (0.9 if size > hopeless else 0.995) * earlier:
            break
        slopes = (np.array(nudged) - misfit) / 1e-4
        normal = slopes @ slopes.T
        damped = normal + _LEVENBERG[:, None, None] * (np.trace(normal) + 1e-300) * np.eye(2)
        steps = np.linalg.solve(damped, -(slopes @ misfit)[None, :, None])[..., 0]
        steps /= np.abs(steps).max(1, keepdims=True).clip(1)
        tried = setting + np.pad(steps, ((0, 1), (1, 0)))
        setting, earlier = best(tried.clip([-1, -7, _MIN_DAMPING], [1, top, 3]))[0], size
    return setting
