"""From a search's scores to its hits."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tremora.io.recordings.sources import Site, Span

_SCORES_PER_HIT = 32  # more than can overlap one hit, at any usual hop


@dataclass(frozen=True, eq=False)
class Candidates:
    """Scored stretches, in seconds on one site's clock, with the query that each is most like."""

    site: Site
    start: np.ndarray
    end: np.ndarray
    score: np.ndarray
    query: np.ndarray


class Hit(NamedTuple):
    score: float
    start: float
    end: float
    query: int
    site: Site


def best_hits(
    candidates: Iterable[Candidates],
    spans: dict[Site, Span],
    max_hits: int,
    min_score: float | None,
    overlap: float,
) -> list[Hit]:
    """Return the best within `spans`, but none that shares over `overlap` of its length with a better one."""
    pool: list[Hit] = []
    floor, enough = -np.inf if min_score is None else min_score, max_hits * _SCORES_PER_HIT
    for some in candidates:
        first, last = spans[some.site]
        kept = np.flatnonzero((some.score >= floor) & (some.end > first) & (some.start < last))
        kept = kept[np.argsort(-some.score[kept], kind="stable")[:enough]]
        columns = (x[kept].tolist() for x in (some.score, some.start, some.end, some.query))
        pool += [Hit(score, start, end, k, some.site) for score, start, end, k in zip(*columns, strict=True)]
        if len(pool) > 2 * enough:
            pool = sorted(pool, key=_rank)[:enough]
            floor = pool[-1].score
    hits: list[Hit] = []
    taken: dict[Site, list[Span]] = defaultdict(list)
    for hit in sorted(pool, key=_rank)[:enough]:
        own = taken[hit.site]
        at = bisect_left(own, (hit.start, hit.end))
        if all(
            min(end, hit.end) - max(start, hit.start) <= overlap * min(end - start, hit.end - hit.start)
            for start, end in own[max(at - 2, 0) : at + 2]
        ):
            insort(own, (hit.start, hit.end))
            hits.append(hit)
        if len(hits) == max_hits:
            break
    return hits


def _rank(hit: Hit) -> tuple[float, float]:
    return -hit.score, hit.start
