"""The network's own size and frequency index of each event, which hold still when stations come and go.

A station's measure is the event's value plus that station's usual offset, its term. The terms are learned
from the events before, in order of time. So a value never changes once it is listed, and a live scan gives
what a scan of the archive does.
"""

from __future__ import annotations

import math
from statistics import median
from typing import NamedTuple

import numpy as np

from tremora.monitor.rows import NETWORK_MEASURES, picks_of

_MEMORY = 300.0  # clear events; a term follows a change of gain within a few times as many
_OUTLIER = 0.25  # a station that is further from the others counts as if it were this far
_CLEAR_SNR = 3.0  # from which a pick has its full weight
_CLIPPED_WEIGHT = 0.2
_ROUNDS = 8


class _Term(NamedTuple):
    """A station's offset, the weight of the picks behind it, and the first station of those on its scale."""

    offset: float = 0.0
    behind: float = 0.0
    group: str = ""


_Terms = dict[str, _Term]
_Measured = list[tuple[str, float, float]]
"""An event's stations, each with its measure and the weight of that."""

_UNKNOWN = _Term()


class NetworkMeasures:
    """Takes a site's rows in order, and fills in their `size` and `network_frequency_index`."""

    def __init__(self) -> None:
        # For each measure, the terms before each row of the latest segment, and those after the last.
        self._history: dict[str, list[_Terms]] = {name: [{}] for name in NETWORK_MEASURES}
        self._starts = np.zeros(0, np.int64)

    def feed(self, rows: np.ndarray) -> np.ndarray:
        """Return a segment's rows with their values, and learn from them."""
        order = np.lexsort((rows["track"], rows["start"], rows["index"]))
        rows = rows[order]
        for name, events in _measured(rows).items():
            history = self._history[name] = self._history[name][-1:]
            values = []
            for event in events:
                history.append(dict(history[-1]))
                values.append(_learn(event, history[-1]))
            rows[name] = values
        self._starts = rows["start"]
        return rows[np.argsort(order)]

    def as_of(self, rows: np.ndarray, sample: int) -> np.ndarray:
        """Return further rows with their values, by the terms before a sample of the latest segment."""
        rows, at = rows.copy(), int(np.searchsorted(self._starts, sample))
        for name, events in _measured(rows).items():
            rows[name] = [_learn(event, dict(self._history[name][at])) for event in events]
        return rows


def _measured(rows: np.ndarray) -> dict[str, list[_Measured]]:
    """Return, for each of the network's measures, what the stations measured of each row."""
    row, stations, picks = picks_of(rows)
    weight = (picks["snr"].astype(float).clip(1, _CLEAR_SNR) / _CLEAR_SNR) ** 2
    with np.errstate(divide="ignore"):
        size = np.log10(picks["amplitude"].astype(float) * picks["overload"].clip(1))
    measures = (
        (size, weight * np.where(picks["overload"], _CLIPPED_WEIGHT, 1)),
        (picks["frequency_index"], weight),
    )
    found = {}
    for name, (values, weights) in zip(NETWORK_MEASURES, measures, strict=True):
        events: list[_Measured] = [[] for _ in range(len(rows))]
        for i, station, x, w in zip(row.tolist(), stations, values.tolist(), weights.tolist(), strict=True):
            events[i] += [(station, x, w)] if math.isfinite(x) else []
        found[name] = events
    return found


def _learn(event: _Measured, terms: _Terms) -> float:
    """Return an event's value, and move its stations' `terms`.

    The value is Huber's mean of the measures less their terms. Each term then moves by its residual over the
    weight behind it, as a running mean does. The moves cancel, so the scale does not drift.
    """
    if not event:
        return math.nan
    group = _join(event, terms)
    own = [terms.get(station, _UNKNOWN) for station, _, _ in event]
    levels = [x - term.offset for (_, x, _), term in zip(event, own, strict=True)]
    # If none of them has been compared with another, together they set a scale.
    sure = [term.behind / (term.behind + 1) if group else 1e-3 for term in own]
    votes = [
        (level, w * s, s / _OUTLIER) for level, (_, _, w), s in zip(levels, event, sure, strict=True) if s
    ]
    value = median(level for level, _, _ in votes)
    for _ in range(_ROUNDS):
        pulls = [(level, w / max(scale * abs(level - value), 1)) for level, w, scale in votes]
        before, value = value, sum(level * w for level, w in pulls) / sum(w for _, w in pulls)
        if abs(value - before) < 1e-3:
            break
    # What a station sees alone says nothing of its term, unless there has been no other.
    if len(event) > 1 or terms.keys() <= {event[0][0]}:
        for (station, _, w), term, level, s in zip(event, own, levels, sure, strict=True):
            behind, residual = min(term.behind + w, _MEMORY), level - value
            move = w / behind * residual / max(s * abs(residual) / _OUTLIER, 1)
            terms[station] = _Term(term.offset + move, behind, group or event[0][0])
    return value


def _join(event: _Measured, terms: _Terms) -> str:
    """Bring an event's stations onto one scale, and return their group, or nothing if none has a term.

    Groups that have never shared an event have scales of their own. When they first do, the one with the most
    weight behind it keeps its scale.
    """
    levels: dict[str, list[float]] = {}
    for station, x, _ in event:
        if term := terms.get(station):
            levels.setdefault(term.group, []).append(x - term.offset)
    if len(levels) < 2:
        return next(iter(levels), "")
    kept = max(levels, key=lambda group: sum(term.behind for term in terms.values() if term.group == group))
    for station, term in terms.items():
        if term.group in levels and term.group != kept:
            shift = median(levels[term.group]) - median(levels[kept])
            terms[station] = _Term(term.offset + shift, min(term.behind, 1), kept)
    return kept
