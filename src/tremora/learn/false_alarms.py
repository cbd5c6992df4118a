"""How often a background passes a threshold, judged on recordings that also hold some unlabelled calls."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import expit, log_ndtr

_TAIL = 0.3  # the share of the peaks that the mixture is fitted to
_TRUST = 10  # the peaks that the labelled calls count for, in where the calls' scores lie
_STEPS = 100


def peaks(scores: np.ndarray, reach: int) -> np.ndarray:
    """Return the places of the scores that none within `reach` exceeds, the highest first. NaN is a break."""
    stretch = np.cumsum(np.isnan(scores))
    spaced = np.full(len(scores) + reach * (stretch.max(initial=0) + 1), -np.inf)
    places = np.arange(len(scores)) + reach * stretch
    spaced[places] = np.where(np.isnan(scores), -np.inf, scores)
    highest = maximum_filter1d(spaced, 2 * reach + 1, mode="constant", cval=-np.inf)[places]
    found = np.flatnonzero((scores == highest) & (np.diff(scores, prepend=np.nan) != 0))
    return found[np.argsort(-scores[found], kind="stable")]


class Tail(NamedTuple):
    """The highest peaks of a recording's scores, as a mixture of background and calls.

    Attributes:
        peaks: all of them, the highest first.
        start, scale, size: `size` peaks of the background lie above `start`, by `scale` on average.
        calls: the number of those above `start` that are taken for calls.
    """

    peaks: np.ndarray
    start: float
    scale: float
    size: float
    calls: float

    @classmethod
    def of(cls, peaks: np.ndarray, calls: np.ndarray | None = None) -> "Tail":
        """Fit an exponential tail by EM, beside a Gaussian that starts as the held-out scores of `calls`.

        With no `calls`, the peaks are known to be background.
        """
        peaks = np.sort(peaks)[::-1]
        n = min(max(round(_TAIL * len(peaks)), 3), len(peaks) - 1)
        start, x = float(peaks[n]), peaks[: max(n, 1)]
        tiny = 1e-6 * max(np.ptp(peaks), 1)
        if calls is None or len(calls := calls[~np.isnan(calls)]) < 2:
            return cls(peaks, start, max(float(np.mean(x - start)), tiny), len(x), 0.0)
        usual, spread = calls.mean(), max(calls.std(), tiny)
        mean, deviation, scale, share = usual, spread, max(np.median(x - start) / np.log(2), tiny), 0.2
        for _ in range(_STEPS):
            as_call = -(((x - mean) / deviation) ** 2) / 2 - np.log(deviation * np.sqrt(2 * np.pi))
            as_call -= log_ndtr((mean - start) / deviation)
            is_call = expit(np.log(share / (1 - share)) + as_call + (x - start) / scale + np.log(scale))
            is_call = is_call.clip(1e-9, 1 - 1e-9)
            share, found = is_call.mean(), is_call.sum()
            scale = max((1 - is_call) @ (x - start) / (len(x) - found), tiny)
            # The calls' scores may rise and spread, but never settle on the background.
            mean = max((is_call @ x + _TRUST * usual) / (found + _TRUST), usual)
            squares = is_call @ (x - mean) ** 2 + _TRUST * (spread**2 + (mean - usual) ** 2)
            deviation = max(np.sqrt(squares / (found + _TRUST)), spread)
        return cls(peaks, start, float(scale), float(len(x) - found), float(found))

    def threshold(self, false_alarms: float) -> float:
        """Return the score that so many peaks of the background exceed.

        They are no more than all peaks above it, which settles a recording with no calls. Nor are they
        more than the fitted tail has, since the others are taken for calls.
        """
        counted = np.interp(false_alarms, np.arange(len(self.peaks)) + 0.5, self.peaks)
        counted += self.scale * max(np.log(0.5 / false_alarms), 0)
        if not self.calls or false_alarms >= len(self.peaks) * _TAIL:
            return float(counted)
        return float(min(counted, self.start + self.scale * max(np.log(self.size / false_alarms), 0)))
