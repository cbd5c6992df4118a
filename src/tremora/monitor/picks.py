"""Each station's own onset and measures of a seismic event."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from tremora.io.recordings.assemble import Reading
from tremora.monitor.clipping import Clipping
from tremora.monitor.detectors.levels import Levels
from tremora.monitor.detectors.sta_lta import window_onset
from tremora.monitor.measures import frequency_index
from tremora.monitor.plan import SHORT, Plan
from tremora.monitor.rows import PICK
from tremora.signal.compiled import compiled
from tremora.signal.picking import refined_onset, rises

_LEAD = 8  # frames by which a station's onset may come before the network's
_NOISE = 5 * SHORT  # frames before the network's onset
_LEAST_RISE = 1.5  # of the RMS; an onset that rises less is no better than the network's
_PLAIN_RISE = 2.5  # the earliest onset that rises this much is taken, or else the earliest of all
_SHORTEST, _INDEX = 2 * SHORT, 6 * SHORT  # frames after a pick: measured at least, and for the index at most
_NEXT_EVENT = 6.0  # the rise in power that ends a coda
_BINS = 128


def latest_pick(plan: Plan) -> int:
    """Return how many frames after the network's onset a station's may lie."""
    return plan.coincidence + 2 * SHORT


def station_picks(
    reading: Reading,
    plan: Plan,
    zero: int,
    span: tuple[int, int],
    snr: dict[int, float],
    clipped: dict[tuple[int, int], Clipping],
    levels: Levels | None,
) -> np.ndarray:
    """Return a `PICK` for each station in `snr`, of the event in the samples `span`.

    Without `levels` no onset is looked for, as in a window of tremor.
    """
    picks, stations = np.zeros(len(snr), PICK), list(snr)
    components = reading.real[stations, :, span[0] : span[1]].any(-1).argmax(-1).tolist()
    onset, end = (sample // plan.frame for sample in span)
    if levels and plan.detector == "windows":
        onset = window_onset(levels, onset, max(end, onset + 1))
        span = onset * plan.frame, span[1]
    traces = [(reading.samples[s, c], reading.real[s, c]) for s, c in zip(stations, components, strict=True)]
    starts, rise, stops = (
        np.full(len(snr), span[0]),
        np.ones(len(snr)),
        np.full(len(snr), max(span[1], span[0] + 1)),
    )
    if levels:
        reach = plan.longest if plan.detector not in ("windows", "frames") else 0  # as far as the margins do
        ratio = levels.over(onset, max(onset + reach, end + SHORT), onset)
        for k, s in enumerate(stations):
            at, rise[k] = _onset(*traces[k], levels.power[s], plan, onset, end)
            over = _coda_end(ratio[s], max(at // plan.frame - onset, 0), end - onset, plan.off)
            starts[k], stops[k] = at, max((onset + over - SHORT // 2) * plan.frame, at + plan.frame)
    picks["time"], picks["snr"], picks["duration_s"] = (
        zero + starts,
        [*snr.values()],
        (stops - starts) / plan.rate,
    )
    # Two of three picks in simulated scenes lie this close to the arrival.
    picks["uncertainty_s"] = np.where(rise > 1, 0.03 + 2.5 / rise**2, np.nan)
    for k, (s, c) in enumerate(zip(stations, components, strict=True)) if clipped else ():
        picks["clipped"][k] = any(station == s for station, _ in clipped)
        picks["overload"][k] = clipped[s, c].overload if (s, c) in clipped else 0
    stops = np.maximum(span[1], starts + _SHORTEST * plan.frame)
    low, high = plan.bands[0][0], plan.bands[-1][1]
    spectra, hz, n = _spectra(traces, starts, stops, plan)
    kept = (hz >= low) & (hz <= high)
    picks["amplitude"] = np.abs(scipy.fft.irfft(spectra * kept, n)).max(-1)
    size = np.abs(spectra)
    smooth = uniform_filter1d(np.square(size, dtype=float), max(n // (2 * _BINS), 1), mode="constant")
    picks["peak_hz"] = hz[kept][smooth[:, kept].argmax(1)]
    if levels:
        # In a longer window, a small event's index would be that of the noise.
        spectra, hz, _ = _spectra(traces, starts, np.minimum(stops, starts + _INDEX * plan.frame), plan)
        size = np.abs(spectra)
    picks["frequency_index"] = frequency_index(size, hz, plan)
    return picks


def _onset(
    x: np.ndarray, real: np.ndarray, power: np.ndarray, plan: Plan, onset: int, end: int
) -> tuple[int, float]:
    """Return a station's first sample of an event and the rise of its RMS, or the network's onset and 1."""
    first, last = max(onset - _NOISE, 0), onset + min(latest_pick(plan), max(end - onset, SHORT))
    rate, best = plan.rate / min(plan.sta_s, 1), (onset * plan.frame, 1.0)
    for frame in rises(power[:, first : last + SHORT].copy(), max(onset - _LEAD, 0) - first, last - first):
        at, rise = refined_onset(x, real, (first + frame) * plan.frame, rate)
        if rise >= _PLAIN_RISE:
            return at, rise
        if rise >= _LEAST_RISE > best[1]:
            best = at, rise
    return best


@compiled()
def _coda_end(ratio: np.ndarray, pick: int, end: int, off: float) -> int:
    """Return the frame after its peak at which a station is back at `off`, or quietest before another event.

    `ratio` is (band, frame), and the event as the network saw it lasts until the frame `end`.
    """
    pick = quietest = min(pick, ratio.shape[1] - 1)
    peak, least, over = -1.0, 0.0, -1
    for t in range(pick, ratio.shape[1]):
        level = 0.0
        for b in range(len(ratio)):
            level = ratio[b, t] if ratio[b, t] > level else level  # a gap counts as quiet
        within = t < max(end, pick + SHORT)
        if within and level > peak:
            peak, over = level, -1
        if over < 0 and level < off:
            over = t
        if over >= 0 and not within:
            return over
        if t <= end or within or level < least:
            quietest, least = t, level
        elif level > _NEXT_EVENT * least:
            return quietest
    return over if over >= 0 else ratio.shape[1]


def _spectra(
    traces: Sequence[tuple[np.ndarray, np.ndarray]],
    starts: np.ndarray,
    stops: np.ndarray,
    plan: Plan,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the spectra (trace, frequency) of stretches and the second before, their Hz and their length."""
    edge = SHORT * plan.frame
    n = scipy.fft.next_fast_len(max(int((stops - starts).max()) + edge, 2 * _BINS), real=True)
    cuts = np.zeros((len(traces), n), np.float32)
    for cut, (x, real), start, stop in zip(cuts, traces, starts.tolist(), stops.tolist(), strict=True):
        part = slice(max(start - edge, 0), stop)
        _fade(x[part], real[part], edge, cut)
    return scipy.fft.rfft(cuts), np.arange(n // 2 + 1) * (plan.rate / n), n


@compiled()
def _fade(x: np.ndarray, real: np.ndarray, edge: int, out: np.ndarray) -> None:
    """Put a trace's real samples into `out`, less their mean, with `edge` at each end faded."""
    n, total = 0, 0.0
    for t in range(len(x)):
        if real[t]:
            out[n], n, total = x[t], n + 1, total + x[t]
    for t in range(n):
        out[t] -= total / n
    edge = min(edge, n // 4)
    for t in range(edge):
        gain = 0.5 - 0.5 * math.cos(math.pi * t / edge)
        out[t] *= gain
        out[n - 1 - t] *= gain


def block_peaks(reading: Reading, plan: Plan, own: slice) -> np.ndarray:
    """Return the peak frequency (station, block) within the detector's bands, in the samples `own`.

    Each block is taken from the station's first component that fills it, and is NaN if none does.
    """
    blocks, hz = (own.stop - own.start) // plan.block, scipy.fft.rfftfreq(plan.block, 1 / plan.rate)
    low, high = np.searchsorted(hz, (plan.bands[0][0], plan.bands[-1][1]))
    low, high = max(low, 1), min(high + 1, len(hz) - 1)
    peaks, taper = np.full((len(reading.stations), blocks), np.nan, np.float32), np.hanning(plan.block)
    for s, c in sorted(reading.channels) if low < high and not plan.sound else ():
        if (wanted := np.isnan(peaks[s])).any():
            wanted &= reading.real[s, c, own].reshape(blocks, plan.block).all(1)
            x = reading.samples[s, c, own].reshape(blocks, plan.block)[wanted]
            x -= x.mean(1, keepdims=True)
            x *= taper.astype(np.float32)
            size = np.abs(scipy.fft.rfft(x)[:, low - 1 : high + 1])
            peaks[s, wanted] = hz[low + (size[:, :-2] + size[:, 1:-1] + size[:, 2:]).argmax(1)]
    return peaks
