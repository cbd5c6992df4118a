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


@compiled(error_model="numpy")
def _rise(total: np.ndarray, n: int, first: int, last: int) -> tuple[int, float]:
    """Return where power most likely steps up, from `first` up to `last`, and the gain in log-likelihood.

    This is Akaike's criterion on the first `n` values of each band. `total` is their running sum.
    """
    best, most = first, 0.0
    for k in range(max(first, 1), min(last, n)):
        gain = 0.0
        for b in range(len(total)):
            band = total[b]
            before, after = band[k - 1] / k, (band[n - 1] - band[k - 1]) / (n - k)
            if after > before > 0:
                gain += n * math.log(band[n - 1] / n) - k * math.log(before) - (n - k) * math.log(after)
        if gain > most:
            best, most = k, gain
    return best, most


@compiled()
def rises(power: np.ndarray, first: int, last: int) -> list[int]:
    """Return the frames from `first` up to `last` at which power (band, frame) steps up, earliest first.

    The strongest rise is often the S wave, so the search is repeated before it. Frames of NaN are gaps:
    only what follows the last one before `first` is used, and only up to the next.
    """
    start, stop = first, first
    while start > 0 and not math.isnan(power[0, start - 1]):
        start -= 1
    while stop < power.shape[1] and not math.isnan(power[0, stop]):
        stop += 1
    total, found, n = np.zeros((len(power), stop - start)), [first for _ in range(0)], stop - start
    for b in range(len(power)):
        for t in range(n):
            total[b, t] = power[b, start + t] + (total[b, t - 1] if t else 0.0)
    while True:
        n, gain = _rise(total, n, max(first - start, 2), last - start)
        if gain < _LEAST_GAIN:
            return found
        found.insert(0, start + n)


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
        k = 0.0
        for j in range(m):
            k -= a[j] * r[m - j] / error
        for j in range(m // 2 + 1):
            a[j], a[m - j] = a[j] + k * a[m - j], a[m - j] + k * a[j]
        error *= 1 - k * k
    power = np.zeros(len(x))
    for t in range(len(x)):
        for j in range(min(_ORDER, t) + 1):
            power[t] += a[j] * d[t - j]
        power[t] *= power[t]
    return power


@compiled(error_model="numpy")
def _ramp_start(q: np.ndarray, last: int, step: int) -> tuple[int, float]:
    """Return where an evenly growing amplitude best begins, and its cost: twice the negative log-likelihood.

    `q` is power over that of the noise. Starts are tried from `last` back, `step` apart.
    """
    best, least = last, np.inf
    for start in range(last, -1, -step):
        m, cost, excess = len(q) - start, 0.0, 0.0
        for t in range(start):
            cost += q[t]
        for t in range(m):
            excess += q[start + t] - 1
        growth = max(excess, 1e-9) / (m * (4 * m * m - 1) / 12)
        for t in range(m):
            variance = 1 + growth * (t + 0.5) * (t + 0.5)
            cost += math.log(variance) + q[start + t] / variance
        if cost < least:
            best, least = start, cost
    return best, least


@compiled(error_model="numpy")
def refined_onset(x: np.ndarray, real: np.ndarray, near: int, rate: float) -> tuple[int, float]:
    """Return the first sample of the onset that lies `near` a sample, and its RMS then over that before.

    Akaike's criterion finds where the whitened trace has plainly risen, which is late for all but the
    sharpest onsets. So the onset is where an amplitude that grows evenly from the noise most likely began,
    unless a step fits clearly better. With too little record around it, the answer is `near` and 1.
    """
    back, ramp, second, tail = (
        round(_BACK_S * rate),
        round(_RAMP_S * rate),
        round(rate),
        round(_TAIL_S * rate),
    )
    first, stop = near, near
    while first > max(near - back - round(_NOISE_S * rate), 0) and real[first - 1]:
        first -= 1
    while stop < min(near + round(_AHEAD_S * rate) + tail, len(x)) and real[stop]:
        stop += 1
    zero = near - back - second
    if zero < first + _ORDER or stop < near + 2:
        return near, 1.0
    power = _whitened_power(x[first:stop], near - back - first)[zero - first :]
    total = np.zeros((1, min(near - zero + round(_AHEAD_S * rate), len(power))))
    for t in range(total.shape[1]):
        total[0, t] = power[t] + (total[0, t - 1] if t else 0.0)
    risen, gain = _rise(total, total.shape[1], second, total.shape[1])
    noise = total[0, risen - ramp - 1] / (risen - ramp)
    if gain == 0 or noise == 0:
        return near, 1.0
    q, before, after = power[risen - ramp : risen + tail], 0.0, 0.0
    for t in range(len(q)):
        q[t] /= noise
        before, after = (before + q[t], after) if t < ramp else (before, after + q[t] / (len(q) - ramp))
    as_step = before + (len(q) - ramp) * (math.log(after) + 1) + _STEP_PENALTY
    began, as_ramp = _ramp_start(q, min(ramp + 2, len(q) - 1), max(ramp // _RAMP_STARTS, 1))
    return zero + risen - (ramp - began if as_ramp < as_step else 0), math.sqrt(after)
