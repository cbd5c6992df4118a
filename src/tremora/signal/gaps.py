"""Filling a brief gap, so that neither a filter nor a detector sees its edges."""

import numpy as np

_FEWEST = 8  # samples on either side
_JUMP = 3.0  # times what the sides' own slopes and scatter explain: a step in level beyond it stays a gap


def bridge(before: np.ndarray, after: np.ndarray, n: int) -> np.ndarray | None:
    """Return `n` samples to go between two stretches, or None if those are too short or differ in level.

    A smooth curve carries the slow motion across. On it lie the mirror images of the two sides, one fading
    into the other, so the filling has about the spectrum and the amplitude of its surroundings.
    """
    size = max(n + 1, _FEWEST)
    if min(len(before), len(after)) < size:
        return None
    sides = np.stack([before[-size:], after[:size]]).astype(np.float64)
    if _differ_in_level(sides, n):
        return None
    if n <= 2:
        return np.linspace(sides[0, -1], sides[1, 0], n + 2)[1:-1]
    known = np.r_[:size, size + n : n + 2 * size]
    curve = _slow_motion(sides.ravel(), known)
    left, right = sides - curve[known].reshape(2, size)
    share = (1 - np.cos(np.pi * np.arange(1, n + 1) / (n + 1))) / 2
    return curve[size : size + n] + (1 - share) * left[-2::-1][:n] + share * right[n:0:-1]


def _differ_in_level(sides: np.ndarray, n: int) -> bool:
    t = np.arange(sides.shape[1]) - (sides.shape[1] - 1) / 2
    slopes = sides @ t / (t @ t)
    lines = sides.mean(1, keepdims=True) + slopes[:, None] * t
    explained = 2 * (sides - lines).std(1).max() + np.abs(slopes).max() * (n + 1)
    return bool(abs(lines[1, 0] - lines[0, -1]) > _JUMP * explained)


def _slow_motion(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return a polynomial through `values` at the samples `known`, at every sample up to the last of those.

    It is a line unless ocean swell bends the trace, since a curve that follows faster motion overshoots.
    """
    powers = np.vander(np.linspace(-1, 1, known[-1] + 1), 6, increasing=True)
    line, cubic, quintic = curves = [
        powers[:, :n] @ np.linalg.lstsq(powers[known, :n], values, rcond=None)[0] for n in (2, 4, 6)
    ]
    misfits = [np.std(values - curve[known]) for curve in curves]
    if len(values) > 4 * _FEWEST and misfits[2] < min(misfits[0] / 5, 0.8 * misfits[1]):
        return quintic
    return cubic if misfits[1] < misfits[0] / 2 else line
