"""Filling a brief gap, so that neither a filter nor a detector sees its edges."""

import numpy as np

_FEWEST = 8  # samples on either side
_JUMP = 3.0  # times what the sides' own slopes and scatter explain: a step in level beyond it stays a gap


def bridge(before: np.ndarray, after: np.ndarray, n: int) -> np.ndarray | None:
    """Return `n` samples to go between two stretches, or None if those are too short or differ in level.

    A smooth curve carries the slow motion across. On it lie the mirror images of the two sides, one fading
    into the other, so the filling has the spectrum of its surroundings and stays within their amplitude.
    """
    size = max(n + 1, _FEWEST)
    if min(len(before), len(after)) < size:
        return None
    sides = np.stack([before[-size:], after[:size]]).astype(np.float64)
    if n <= 2:
        return np.linspace(sides[0, -1], sides[1, 0], n + 2)[1:-1]
    t = np.linspace(-1, 1, n + 2 * size)
    known = np.r_[:size, size + n : n + 2 * size]
    curve, finer = (
        powers @ np.linalg.lstsq(powers[known], sides.ravel(), rcond=None)[0]
        for powers in (np.vander(t, 4), np.vander(t, 6))
    )
    if size > 2 * _FEWEST and np.std(sides.ravel() - finer[known]) < 0.8 * np.std(
        sides.ravel() - curve[known]
    ):
        curve = finer  # under strong swell only, since it also magnifies the noise
    left, right = sides - curve[known].reshape(2, size)
    share = (1 - np.cos(np.pi * np.arange(1, n + 1) / (n + 1))) / 2
    lines = np.polyfit(t[:size], sides.T, 1)
    ends = lines[0] * t[[size - 1, 0]] + lines[1]
    spread = (sides.T - np.vander(t[:size], 2) @ lines).std(0).max()
    if abs(ends[1] - ends[0]) > _JUMP * (2 * spread + np.abs(lines[0]).max() * (t[n + 1] - t[0])):
        return None
    return curve[size : size + n] + (1 - share) * left[-2::-1][:n] + share * right[n:0:-1]
