"""Events that are the same signal twice, whatever their names, gains and cuts."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage, signal

from tremora.data.events import EventSet
from tremora.io.cache import Cache, cache_folder, code_digest, digest
from tremora.learn.manifold.neighbors import nearest
from tremora.progress import track
from tremora.signal.processes import parallel_map, runs_of
from tremora.waveforms import Waveforms

_BANDS = 256
_NEIGHBOURS = 3
_LEAST_LIKENESS = 0.45
_STATIONS_COMPARED = 3
_DRIFT = signal.butter(2, 0.02, "highpass", output="sos")


class Pair(NamedTuple):
    first: int
    second: int
    correlation: float


def exact_copies(events: EventSet) -> list[Pair]:
    """Pair each event with the earliest one that has the very same samples."""
    earliest: dict[str, int] = {}
    pairs = (Pair(earliest.setdefault(r.content, i), i, 1.0) for i, r in enumerate(events.records))
    return [pair for pair in pairs if pair.first != pair.second]


def near_duplicates(events: EventSet, least_correlation: float) -> list[Pair]:
    """Return the pairs whose waveforms correlate at least that well, closest first.

    Only likely pairs are correlated: those with like ripples in their spectra, or that overlap in time.
    """
    cache, contents = Cache(cache_folder() / "duplicates"), [(r.content, r.start) for r in events.records]
    key = digest(contents, least_correlation, code_digest(__name__))
    if (entry := cache.get(key)) is None:  # every run of a sweep asks
        cache.put(key, entry := {"pairs": _search(events, least_correlation)})
    return [Pair(*pair) for pair in entry["pairs"]]


def _search(events: EventSet, least_correlation: float) -> list[Pair]:
    pairs = {pair[:2]: pair for pair in exact_copies(events)}
    runs = runs_of(sorted((_alike(events) | _overlapping(events)) - pairs.keys()))
    parts = parallel_map(
        lambda some: [Pair(i, j, waveform_correlation(events[i], events[j])) for i, j in some], runs
    )
    for part in track(parts, "Comparing events", len(runs)):
        pairs |= {pair[:2]: pair for pair in part if pair.correlation >= least_correlation}
    return sorted(pairs.values(), key=lambda pair: (-pair.correlation, pair))


def waveform_correlation(a: Waveforms, b: Waveforms) -> float:
    """Return the median, over a few shared stations, of the correlation at the best lag.

    Events with no station's name in common are compared station by station in order: a copy may be renamed.
    """
    ours, theirs = _live_stations(a), _live_stations(b)
    shared = [(ours[name], theirs[name]) for name in ours if name in theirs]
    shared = shared or list(zip(ours.values(), theirs.values(), strict=False))
    first, second = np.transpose(shared[:_STATIONS_COMPARED])
    return float(np.median([*map(_best_correlation, _traces(a, first), _traces(b, second))]))


def _live_stations(event: Waveforms) -> dict[str, int]:
    return {event.stations[0][s]: s for s in np.flatnonzero(event.live[0].numpy().any(1)).tolist()}


def _traces(event: Waveforms, stations: np.ndarray) -> np.ndarray:
    """Return each of these stations' first live trace, without drift and with unit energy."""
    index = stations, event.live[0].numpy().argmax(1)[stations]
    x, real = event.samples[0].numpy()[index].astype(np.float64), event.real[0].numpy()[index]
    x = (x - x.sum(1, keepdims=True) / real.sum(1, keepdims=True)) * real
    x = signal.sosfilt(_DRIFT, x * signal.windows.tukey(x.shape[1], 0.04)) * real
    return _unit(x)


def _best_correlation(x: np.ndarray, y: np.ndarray) -> float:
    """Normalised by the overlap at each lag, which must be half of the shorter trace and of one's energy."""
    lag = signal.correlation_lags(len(x), len(y))
    first, last = np.maximum(lag, 0), np.minimum(lag + len(y), len(x))
    ex, ey = (np.concatenate([[0], np.cumsum(trace**2)]) for trace in (x, y))
    ex, ey = ex[last] - ex[first], ey[last - lag] - ey[first - lag]
    enough = (2 * (last - first) >= min(len(x), len(y))) & (np.maximum(ex, ey) > 0.5) & (ex * ey > 1e-8)
    products = np.abs(signal.correlate(x, y, method="fft"))
    return min((products[enough] / np.sqrt((ex * ey)[enough])).max(initial=0), 1.0)


def _ripples(event: Waveforms) -> np.ndarray:
    """The spectra's fine structure: it outlasts a shift in time, and differs between events of a class."""
    traces = _traces(event, np.array(list(_live_stations(event).values())))
    per_band = fft.next_fast_len(-(-traces.shape[1] // _BANDS))
    power = np.abs(fft.rfft(traces, 2 * per_band * _BANDS)[:, :-1]) ** 2
    level = power.reshape(len(traces), _BANDS, per_band).sum(2) ** 0.25
    return _unit(_unit(level - ndimage.uniform_filter1d(level, 7)).sum(0)).astype(np.float32)


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1e-30)


def _alike(events: EventSet) -> set[tuple[int, int]]:
    runs = runs_of(events)
    parts = parallel_map(lambda some: np.stack([_ripples(event) for event in some]), runs)
    ripples = np.concatenate(list(track(parts, "Looking for duplicates", len(runs))))
    points = torch.from_numpy(
        _unit(ripples - ripples.mean(0))
    )  # the mean is what the stations themselves add
    squares, neighbours = nearest(points, points, min(_NEIGHBOURS + 1, len(points)))
    rows, columns = (1 - squares / 2 >= _LEAST_LIKENESS).nonzero(as_tuple=True)
    pairs = zip(rows.tolist(), neighbours[rows, columns].tolist(), strict=True)
    return {(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]}


def _overlapping(events: EventSet) -> set[tuple[int, int]]:
    """Return the events that follow one another in time and share half of the shorter one."""
    spans = sorted((r.start, r.start + r.duration_s, i) for i, r in enumerate(events.records) if r.start)
    return {
        (min(i, j), max(i, j))
        for (start, end, i), (later, last, j) in pairwise(spans)
        if 2 * (min(end, last) - later) >= min(end - start, last - later)
    }
