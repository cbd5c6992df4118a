"""The network's own size and frequency index of each event, which hold still when stations come and go.

A station's measure is the event's value plus that station's usual offset, its term. The terms are learned
from the events before, in order of time. So a value never changes once it is listed, and a live scan gives
what a scan of the archive does.
"""

from __future__ import annotations

import numpy as np

from tremora.monitor.rows import picks_of
from tremora.signal.compiled import compiled

_MEMORY = 300.0  # clear events; a term follows a change of gain within a few times as many
_OUTLIER = 0.25  # a station that is further from the others counts as if it were this far
_CLEAR_SNR = 4.0  # from which a pick has its full weight
_CLIPPED_WEIGHT = 0.2
_ROUNDS = 8


class NetworkMeasures:
    """Takes a site's rows in order, and fills in their `size` and `network_frequency_index`."""

    def __init__(self) -> None:
        self._stations: dict[str, int] = {}
        self._state = np.zeros((2, 2, 0))  # (measure, term or the weight behind it, station)
        self._history, self._starts = self._state[None], np.zeros(0, np.int64)

    def feed(self, rows: np.ndarray) -> np.ndarray:
        """Return a segment's rows with their values, and learn from them."""
        order = np.lexsort((rows["track"], rows["start"], rows["index"]))
        rows = rows[order]
        self._state, self._history = self._fill(rows, self._state)
        self._starts = rows["start"]
        return rows[np.argsort(order)]

    def as_of(self, rows: np.ndarray, sample: int) -> np.ndarray:
        """Return further rows with their values, by the terms before a sample of the latest segment."""
        rows = rows.copy()
        self._fill(rows, self._history[np.searchsorted(self._starts, sample)])
        return rows

    def _fill(self, rows: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the state after the rows, and those before each of them and after the last."""
        row, names, picks = picks_of(rows)
        station = np.array([self._stations.setdefault(name, len(self._stations)) for name in names], np.int64)
        history = np.zeros((len(rows) + 1, 2, 2, len(self._stations)))
        history[0, ..., : state.shape[-1]] = state
        if len(picks):
            firsts = np.searchsorted(row, np.arange(len(rows) + 1))
            weight = (picks["snr"].astype(float).clip(1, _CLEAR_SNR) / _CLEAR_SNR) ** 2
            with np.errstate(divide="ignore"):
                size = np.log10(picks["amplitude"] * picks["overload"].clip(1), dtype=float)
            trust = np.where(picks["overload"] > 0, _CLIPPED_WEIGHT, 1)
            index = picks["frequency_index"].astype(float)
            rows["size"] = _values(size, weight * trust, station, firsts, history[:, 0])
            rows["network_frequency_index"] = _values(index, weight, station, firsts, history[:, 1])
        else:
            history[1:] = history[0]
        return history[-1], history


@compiled(error_model="numpy")
def _values(
    x: np.ndarray, weight: np.ndarray, station: np.ndarray, firsts: np.ndarray, history: np.ndarray
) -> np.ndarray:
    """Return each event's value from its picks, which begin at `firsts`, and carry `history` on.

    The value is Huber's mean of the measures less their terms. Each term then moves by its residual over the
    weight behind it, as a running mean does. The moves cancel, so the scale does not drift.
    """
    values = np.full(len(firsts) - 1, np.nan)
    for e in range(len(values)):
        history[e + 1] = history[e]
        term, behind = history[e + 1, 0], history[e + 1, 1]
        own = firsts[e] + np.flatnonzero(np.isfinite(x[firsts[e] : firsts[e + 1]]))
        if not len(own):
            continue
        s = station[own]
        level, sure = x[own] - term[s], behind[s] / (behind[s] + 1)
        if not sure.any():  # none of them has been compared with another, so together they set the scale
            sure[:] = 1e-3
        value = np.median(level[sure > 0])
        for _ in range(_ROUNDS):
            pull = weight[own] * sure / np.maximum(sure * np.abs(level - value) / _OUTLIER, 1)
            value = (pull * level).sum() / pull.sum()
        values[e] = value
        for i in range(len(own)):
            # What a station sees alone says nothing of its term, unless there has been no other.
            if len(own) > 1 or behind.sum() == behind[s[i]]:
                behind[s[i]] = min(behind[s[i]] + weight[own[i]], _MEMORY)
                residual = level[i] - value
                residual /= max(sure[i] * abs(residual) / _OUTLIER, 1)
                term[s[i]] += weight[own[i]] / behind[s[i]] * residual
    return values
