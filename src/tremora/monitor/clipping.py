"""Which stations clipped an event, and by how much. It is judged on the samples as they were recorded."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tremora.io.recordings.assemble import Reading
from tremora.io.recordings.channels import Channel
from tremora.io.recordings.pieces import Piece, clipped, to_ns
from tremora.monitor.reading import BlockReading
from tremora.signal.compiled import compiled

_FULL_SCALE = 0.99
_LINEAR, _TOP = 0.7, 0.95  # of the limit: below the first, even an analogue link is true
_FLATNESS = 0.5  # the share of the samples above `_LINEAR` that are at the top; a sine has 0.4
_FEWEST_LEVELS, _FEWEST_AT_LIMIT = 50, 5
_LOUDEST_S = 3.0
_CREST = 2.4  # an event's peak over the RMS of its loudest seconds


class Clipping(NamedTuple):
    """A channel in an event.

    Attributes:
        hard: it stops at one value, as a digitiser does.
        overload: its true peak over the recorded one, if it stops or is rounded off. Else 0.
    """

    hard: bool
    overload: float


def reaches_full_scale(reading: Reading, first: int, last: int) -> bool:
    return bool((np.abs(reading.samples[..., max(first, 0) : last]) >= _FULL_SCALE).sum() >= 5)


def clipping(reading: Reading, zero: int, first: int, last: int) -> dict[tuple[int, int], Clipping]:
    """Return the clipped (station, component) between two samples of a reading that starts at `zero`."""
    places = {channel: place for place, (channel, _) in reading.channels.items()}
    start, end = (to_ns((zero + sample) / reading.sampling_rate) for sample in (first, last))
    own: dict[Channel, list[Piece]] = {}
    for piece in reading.pieces if isinstance(reading, BlockReading) else ():
        if piece.channel in places and piece.start_ns < end and piece.end_ns > start:
            own.setdefault(piece.channel, []).append(piece.cut(start, end))
    found = {}
    for channel, parts in own.items():  # packets and files are joined, so that their ends make no difference
        parts.sort(key=lambda p: p.start_ns)
        runs = [p.data.compressed() if isinstance(p.data, np.ma.MaskedArray) else p.data for p in parts]
        data, near_limits = _recorded(np.concatenate(runs, dtype=float))
        if near_limits < _FEWEST_AT_LIMIT:
            continue
        hard = clipped(Piece(channel, 0, parts[0].rate, data, 0))
        if hard or _is_rounded_off(data):
            found[places[channel]] = Clipping(hard, overload(data, parts[0].rate))
    return found


@compiled()
def _recorded(x: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the samples but for what gaps are filled with, and how many lie at the top of their range."""
    n, low, high = 0, np.inf, -np.inf
    for value in x:
        if value != 0 and abs(value) < 2**31 - 1:
            x[n], n, low, high = value, n + 1, min(low, value), max(high, value)
    near = 0
    for value in x[:n]:
        near += abs(value - (high + low) / 2) > _TOP * (high - low) / 2
    return x[:n], near


def _is_rounded_off(x: np.ndarray) -> bool:
    """Whether the largest swings have flatter tops than any wave has, as analogue telemetry leaves them."""
    if len(x) < _FEWEST_LEVELS:
        return False
    high, low = x.max(), x.min()
    size = np.abs(x - (high + low) / 2)
    top = size > _TOP * (high - low) / 2
    count = np.count_nonzero(top)
    return bool(
        count >= 10
        and count >= _FLATNESS * np.count_nonzero(size > _LINEAR * (high - low) / 2)
        and (top[2:] & top[1:-1] & top[:-2]).any()
        and len(np.unique(x)) >= _FEWEST_LEVELS
    )


def overload(x: np.ndarray, rate: float) -> float:
    """Return how many times its recorded peak a clipped trace would have reached.

    The louder the motion, the less time it spends within the range that is recorded truly. That share of the
    loudest seconds gives the RMS of Gaussian motion.
    """
    size = np.abs(x - np.median(x))
    n = min(round(_LOUDEST_S * rate), len(x))
    within = np.r_[0, np.cumsum(size < _LINEAR * size.max())]
    share = ((within[n:] - within[:-n]).min() + 0.5) / (n + 1)
    return max(_CREST * _LINEAR / float(ndtri((1 + share) / 2)), 1.0)
