"""Pairing a catalogue's events with those that a scan found."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tremora.io.catalogs.events import LABEL_JOINER


@dataclass(frozen=True)
class Listed:
    """A reference event on a site's clock. A `site` of None is any that has a clock."""

    id: str
    site: str | None
    start: float
    end: float | None
    label: str | None
    band: tuple[float, float] | None = None
    several_labels: bool = False
    magnitude: float | None = None

    @property
    def labels(self) -> list[str]:
        return (
            [] if not self.label else self.label.split(LABEL_JOINER) if self.several_labels else [self.label]
        )


def as_listed(events: pd.DataFrame, banded: bool) -> list[Listed]:
    """Return a bulletin's events, with their bands if those are to keep events apart."""
    bands = zip(events["low_hz"], events["high_hz"], strict=True) if banded else [None] * len(events)
    columns = (events[name] for name in ("id", "site", "start", "end", "predicted"))
    return [Listed(*row) for row in zip(*columns, bands, strict=True)]


def match(
    listed: Sequence[Listed], found: Sequence[Listed], tolerance_s: float, scores: np.ndarray | None = None
) -> dict[int, int]:
    """Pair events one to one, the nearest onsets first; return the index of each listed event's detection.

    A detection may start `tolerance_s` from the listed start, or anywhere if the two overlap in time.
    Events in bands that do not overlap are never a pair. With `scores`, the surest detections choose first.
    """
    order = sorted(range(len(found)), key=lambda j: found[j].start)
    starts = [found[j].start for j in order]
    reach = np.maximum.accumulate([found[j].end or found[j].start for j in order]).tolist() if order else []
    pairs = []
    for i, event in enumerate(listed):
        first = bisect_left(starts, event.start - tolerance_s)
        if event.end is not None:
            first = min(first, bisect_right(reach, event.start))
        for j in order[first : bisect_right(starts, max(event.start + tolerance_s, event.end or -math.inf))]:
            other, distance_s = found[j], abs(found[j].start - event.start)
            overlap = event.end is not None and other.start < event.end and (other.end or 0) > event.start
            bands = not (event.band and other.band) or max(event.band[0], other.band[0]) < min(
                event.band[1], other.band[1]
            )
            if (distance_s <= tolerance_s or overlap) and bands and event.site in (None, other.site):
                pairs.append((0 if scores is None else -scores[j], distance_s, i, j))
    matched: dict[int, int] = {}
    taken = set()
    for *_, i, j in sorted(pairs):
        if i not in matched and j not in taken:
            matched[i] = j
            taken.add(j)
    return matched
