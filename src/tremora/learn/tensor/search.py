"""The choice of a support tensor machine's rank and C by inner cross-validation."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from tremora.nn.heads import allowed_rank

T = TypeVar("T")

_RANKS = (1, 2, 3, 5, 8, 12, 20, 32)
_FIRST_RANK = 3
_STRENGTHS = tuple(10 ** (power / 2) for power in range(-2, 9))  # C times the mean of ‖x − x̄‖²
_FIRST_STRENGTH = 3  # its place among them
_CLOSE, _HOPELESS = 1.01, 1.05  # held-out loss, relative to the least


def candidate_ranks(kind: str, shape: tuple[int, ...]) -> tuple[list[tuple[int, ...]], int]:
    """Return the distinct ranks to try, rising, and the place of the first one to try."""
    ranks = list(dict.fromkeys(allowed_rank(kind, shape, rank) for rank in _RANKS))
    return ranks, ranks.index(allowed_rank(kind, shape, _FIRST_RANK))


def candidate_costs(shape: tuple[int, ...]) -> tuple[list[float], int]:
    """Return the same for C, on data whose values have unit variance."""
    return [strength / math.prod(shape) for strength in _STRENGTHS], _FIRST_STRENGTH


def by_mode(
    kind: str, shape: tuple[int, ...], rank: tuple[int, ...], loss: Callable[[tuple[int, ...]], float]
) -> tuple[int, ...]:
    """From the best rank that all modes share, search each mode's own while the others stay as they are."""
    for mode in range(len(rank)) if len(rank) > 1 else ():
        sizes = sorted({*_RANKS, rank[mode]})
        options = [allowed_rank(kind, shape, (*rank[:mode], size, *rank[mode + 1 :])) for size in sizes]
        options = list(dict.fromkeys(options))
        rank = walk(options, options.index(rank), loss)
    return rank


def walk(candidates: Sequence[T], first: int, loss: Callable[[T], float]) -> T:
    """Return the earliest candidate whose loss is close to the least that was seen.

    The search goes down the list from `first`, then up, each way for as long as that promises to pay.
    """
    seen = {first: loss(candidates[first])}
    for at in range(first - 1, -1, -1):
        seen[at] = loss(candidates[at])
        if seen[at] > _HOPELESS * min(seen.values()):
            break
    for at in range(first + 1, len(candidates)):
        if seen[at - 1] > min(seen.values()):
            break
        seen[at] = loss(candidates[at])
    return candidates[min(at for at, value in seen.items() if value <= _CLOSE * min(seen.values()))]
