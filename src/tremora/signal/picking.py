"""One station's onset of an event that a network has found: first to a frame, and then to a sample."""

import math

import numpy as np

from tremora.signal.compiled import compiled

_LEAST_GAIN = 8.0  # in log-likelihood, for a rise to be more than chance
_ORDER = 8
_NOISE_S, _BACK_S, _AHEAD_S = 4.0, 0.8, 0.6
_RAMP_S, _TAIL_S = 0.6, 0.25
_RAMP_STARTS = 30
_STEP_PENALTY = 3.0  # the place of a step was chosen to fit, which flatters it

BEFORE_S = _NOISE_S + _BACK_S
"""How much record before an onset `refined_onset` looks at."""


@compiled(error_model="numpy")
def _rise(total: np.ndarray, n: int, first: int, last: int) -> tuple[int, float]:
    """Return where power most likely steps up, from `first` up to `last`, and the gain in log-likelihood.

    This is Akaike's criterion on the first `n` values of each band. `total` is their running sum.
    """
    best, most = first, 0.0
    for k in range(max(first, 1), min(last, n)):
        gain = 0.0
        for band in total:
            before, after = band[k - 1] / k, (band[n - 1] - band[k - 1]) / (n - k)
            if after > before > 0:
                gain += n * math.log(band[n - 1] / n) - k * math.log(before) - (n - k) * math.log(after)
        if gain > most:
            best, most = k, gain
    return best, most


@compiled()
def rises(power: np.ndarray, first: int, last: int) -> np.ndarray:
    """Return the frames from `first` up to `last` at which power (band, frame) steps up, earliest first.

    The strongest rise is often the S wave, so the search is repeated before it. Frames of NaN are gaps:
    only what follows the last one before `first` is used, and only up to the next.
    """
    start, stop = first, first
    while start > 0 and not math.isnan(power[0, start - 1]):
        start -= 1
    while stop < power.shape[1] and not math.isnan(power[0, stop]):
        stop += 1
    total = np.empty((len(power), stop - start))
    for b in range(len(power)):
        total[b] = np.cumsum(power[b, start:stop].astype(np.float64))
    found, n = np.zeros(0, np.int64), stop - start
    while True:
        n, gain = _rise(total, n, max(first - start, 2), last - start)
        if gain < _LEAST_GAIN:
            return found[::-1]
        found = np.append(found, start + n)


@compiled(error_model="numpy")
def _whitened_power(x: np.ndarray, noise: int) -> np.ndarray:
    """Return the squared error of predicting each step of `x` by an autoregression on its first `noise`."""
    d = np.zeros(len(x))
    for t in range(1, len(x)):
        d[t] = np.float64(x[t]) - np.float64(x[t - 1])
    r = np.zeros(_ORDER + 1)
    for lag in range(_ORDER + 1):
        for t in range(lag, noise):
            r[lag] += d[t] * d[t - lag]
    a, error = np.zeros(_ORDER + 1), 1.01 * r[0]  # a floor, so that empty bands are not blown up
    a[0] = 1.0
    for m in range(1, _ORDER + 1 if error > 0 else 0):  # Levinson's recursion
        k, earlier = 0.0, a.copy()
        for j in range(m):
            k -= a[j] * r[m - j] / error
        for j in range(1, m + 1):
            a[j] += k * earlier[m - j]
        error *= 1 - k * k
    power = np.zeros(len(x))
    for t in range(len(x)):
        for j in range(min(_ORDER, t) + 1):
            power[t] += a[j] * d[t - j]
        power[t] **= 2
    return power


@compiled(error_model="numpy")
def refined_onset(x: np.ndarray, near: int, rate: float) -> tuple[int, float]:
    """Return the first sample of the onset that lies `near` a sample, and its RMS then over that before.

    Akaike's criterion finds where the whitened trace has plainly risen, which is late for all but the
    sharpest onsets. So the onset is where an amplitude that grows evenly from the noise most likely began,
    unless a step fits clearly better. With too little record around it, the answer is `near` and 1.
    """
    first, back, ramp = max(near - round(BEFORE_S * rate), 0), round(_BACK_S * rate), round(_RAMP_S * rate)
    second, at = round(rate), near - first
    x = x[first : near + round((_AHEAD_S + _TAIL_S) * rate)]
    if at < back + second + _ORDER or len(x) < at + 2:
        return near, 1.0
    zero = at - back - second
    power = _whitened_power(x, at - back)[zero:]
    power += 1e-12 * power.max()
    total = np.cumsum(power)
    n = min(at - zero + round(_AHEAD_S * rate), len(power))
    risen, gain = _rise(total.reshape(1, -1), n, second, n)
    if not gain:
        return near, 1.0
    q = power[risen - ramp : risen + round(_TAIL_S * rate)] / (total[risen - ramp - 1] / (risen - ramp))
    after = q[ramp:].mean()
    best, least = ramp, q[:ramp].sum() + (len(q) - ramp) * (math.log(after) + 1) + _STEP_PENALTY
    for start in range(min(ramp + 2, len(q) - 1), -1, -max(ramp // _RAMP_STARTS, 1)):
        m = len(q) - start
        growth = max(q[start:].sum() - m, 1e-9) / (m * (4 * m * m - 1) / 12)
        cost = q[:start].sum()
        for t in range(m):
            variance = 1 + growth * (t + 0.5) ** 2
            cost += math.log(variance) + q[start + t] / variance
        if cost < least:
            best, least = start, cost
    return first + zero + risen - ramp + best, math.sqrt(after)
