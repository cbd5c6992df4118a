"""From the probabilities of frames to events with a start and an end. No threshold plays a part."""

import numpy as np
from scipy.ndimage import maximum_filter1d

FLOOR = 0.05
"""The probability below which no frame belongs to an event."""
MAX_MIN_FRAMES = 64
"""The most frames that an event needs for its full confidence."""

_NEAR = 16
REACH = _NEAR + MAX_MIN_FRAMES // 16
"""The frames on either side that decide whether a frame belongs to an event."""


def inside_events(p: np.ndarray, min_frames: np.ndarray) -> np.ndarray:
    """Mark the frames (class, frame) that reach half of the highest probability near them.

    So an event has its width at half height, however sure the model is of it. A long class is smoothed first.
    """
    inside = np.zeros(p.shape, bool)
    for k, frames in enumerate(min_frames.tolist() if p.shape[1] else ()):
        half = frames // 16  # more would fill the gap of one frame between two brief events
        smooth = np.convolve(np.nan_to_num(p[k]), np.ones(2 * half + 1) / (2 * half + 1))[half:][: p.shape[1]]
        highest = maximum_filter1d(smooth, 2 * min(frames, _NEAR) + 1, mode="constant")
        inside[k] = (smooth >= np.maximum(highest / 2, FLOOR)) & ~np.isnan(p[k])
    return inside


def runs(inside: np.ndarray) -> np.ndarray:
    """Return the class, the first frame and the one after the last of each unbroken run: (run, 3)."""
    k, edge = np.diff(inside, prepend=False, append=False).nonzero()
    return np.column_stack([k[::2], edge[::2], edge[1::2]])


def confidence(mean: np.ndarray, frames: np.ndarray, min_frames: np.ndarray) -> np.ndarray:
    """Return an event's mean probability, lowered in proportion if it is brief for its class."""
    return mean * np.minimum(frames / min_frames, 1)


def found_events(p: np.ndarray, min_frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `runs` of probabilities (class, frame), and the confidence of each."""
    found = runs(inside_events(p, min_frames))
    k, first, last = found.T
    total = np.pad(np.nan_to_num(p).cumsum(1), ((0, 0), (1, 0)))
    return found, confidence((total[k, last] - total[k, first]) / (last - first), last - first, min_frames[k])
