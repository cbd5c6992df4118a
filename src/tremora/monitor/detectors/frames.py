"""Events from a model that scores every frame. A scan keeps all that it may be; thresholds act afterwards."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from tremora.io.recordings.assemble import Reading
from tremora.model.model import Model, Sliding
from tremora.monitor.plan import PIECE
from tremora.monitor.rows import merged
from tremora.tasks.frames.runs import confidence, inside_events, runs


def pieces(sliding: Sliding, reading: Reading, zero: int, own: slice) -> Iterator[dict[str, Any]]:
    """Yield the pieces of events that start in the samples `own` of a reading that starts at sample `zero`.

    An event that has lasted `PIECE` frames is cut at each multiple of that, so that a bounded margin settles
    every piece. A piece's `track` is its class, and `p` the mean probabilities of its frames.
    """
    skip, step = -zero % sliding.step, sliding.step
    samples = np.where(reading.real[..., skip:], reading.samples[..., skip:], np.float32(np.nan))
    p = sliding.probabilities(torch.from_numpy(samples))
    frame_zero = (zero + skip) // step
    for k, first, last in runs(inside_events(p, sliding.min_frames)).tolist():
        cuts = range(first + PIECE + -(frame_zero + first) % PIECE, last, PIECE)
        for a, b in zip([first, *cuts], [*cuts, last], strict=True):
            span = skip + a * step, skip + b * step
            if own.start <= span[0] < own.stop:
                found = {"start": span[0], "end": span[1], "cut": span, "track": k}
                yield found | {"p": p[:, a:b].mean(1), "unended": bool(np.isnan(p[k, b : b + 2]).any())}


class Joiner:
    """Joins pieces, given in order, into events, and keeps those that reach their class's threshold."""

    def __init__(self, model: Model) -> None:
        assert model.sliding
        self.sliding, self.thresholds = model.sliding, model.thresholds
        self._open: dict[int, np.ndarray] = {}

    def feed(self, rows: np.ndarray, upto: float) -> list[np.ndarray]:
        """Take all pieces that start before the sample `upto`, and return the events that have ended."""
        rows = np.concatenate([*self._open.values(), rows])
        rows = rows[np.lexsort((rows["start"], rows["track"]))]
        follows = (rows["start"][1:] == rows["end"][:-1]) & (rows["track"][1:] == rows["track"][:-1])
        firsts = np.flatnonzero(np.r_[True, ~follows][: len(rows)])
        events = rows[firsts]
        for i, (first, last) in enumerate(zip(firsts, [*firsts[1:], len(rows)], strict=False)):
            if last - first > 1:
                events[i] = _joined(rows[first:last])[0]
        going = events["end"] >= upto
        self._open = {int(event["track"][0]): event for event in events[going, None]}
        events = events[~going]
        own = np.arange(len(events)), events["track"]
        frames = (events["end"] - events["start"]) / self.sliding.step
        events["p"][own] = confidence(events["p"][own], frames, self.sliding.min_frames[events["track"]])
        return [events[events["p"][own] >= self.thresholds[events["track"]]]]


def _joined(rows: np.ndarray) -> np.ndarray:
    event = merged(rows, rows)
    event["p"], event["unended"] = np.average(rows["p"], 0, rows["end"] - rows["start"]), rows["unended"][-1]
    return event
