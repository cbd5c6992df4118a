"""From each station's chance of an onset to the network's events.

Every rule looks a bounded number of frames back and ahead, and keeps no state.
"""

from __future__ import annotations

import numpy as np

from tremora.monitor.plan import SHORT, Plan

_PEAK = 2 * SHORT  # a pick is the likeliest frame this far to either side
_HEARD = 3 * SHORT  # a station can vote if it has data this close before and after
_VOTE, _AGREED = 0.25, 0.7  # of the threshold: the least chance that votes, and the mean of enough votes
_LATEST = 70 * SHORT  # how long after an event's first stations others may first see it, by its S wave


def reach(plan: Plan) -> tuple[int, int]:
    """Return the frames before and after an onset whose chances decide on it."""
    near = plan.separation + plan.coincidence + _HEARD
    return _LATEST + near, near


def picks(chance: np.ndarray, least: float) -> np.ndarray:
    """Return the chance of an onset (station, frame) at its peaks of `least` or more, and 0 elsewhere."""
    peaks = np.zeros_like(chance)
    station, frame = np.nonzero(chance >= least)
    around = chance[
        station[:, None], (frame[:, None] + np.arange(-_PEAK, _PEAK + 1)).clip(0, chance.shape[1] - 1)
    ]
    top = around.argmax(1) == _PEAK
    peaks[station[top], frame[top]] = chance[station[top], frame[top]]
    return peaks


def associate(chance: np.ndarray, going: np.ndarray, known: np.ndarray, plan: Plan) -> list[int]:
    """Return the frames at which events begin. The arrays are (station, frame).

    A lone station needs a pick of the threshold. Several confirm each other, so that less is enough, and one
    station's fault is no event however sure its pick.
    """
    peaks, last = picks(chance, _VOTE * plan.threshold), chance.shape[1] - 1
    at = np.flatnonzero(peaks.any(0))

    def near(x: np.ndarray, first: int, stop: int) -> np.ndarray:
        return x[:, (at[:, None] + np.arange(first, stop)).clip(0, last)]

    votes = near(peaks, 0, plan.coincidence + 1).max(-1)  # (station, pick)
    live = (near(known, -_HEARD, 0).any(-1) & near(known, 0, _HEARD).any(-1)) | (votes > 0)
    needed, each = plan.needed(live.sum(0)), np.arange(len(at))
    best = -np.sort(-votes, 0)
    mean = best.cumsum(0)[needed - 1, each] / needed
    enough = (best[needed - 1, each] > 0) & (mean >= plan.threshold * np.where(needed > 1, _AGREED, 1))
    at, votes = at[enough], votes[:, enough]

    # Of those too close together, keep the one that the most stations follow.
    support = votes.sum(0, np.float64)
    first, stop = (
        np.searchsorted(at, at - plan.separation, "right"),
        np.searchsorted(at, at + plan.separation),
    )
    kept = [i for i in range(len(at)) if first[i] + support[first[i] : stop[i]].argmax() == i]
    at, voters = at[kept], votes[:, kept].T > 0
    earliest = np.searchsorted(at, at - _LATEST)
    return [
        int(frame)
        for i, frame in enumerate(at)
        if not _arrives_late(voters[i], voters[earliest[i] : i], going[:, frame] >= 0.5)
    ]


def _arrives_late(voters: np.ndarray, earlier: np.ndarray, going: np.ndarray) -> bool:
    """Whether these stations only now see an event that is still going on at those that saw it first.

    That happens far out in a wide network, and where the P wave is lost in noise. `earlier` holds the voters
    (event, station) of the events before.
    """
    seen, shared = earlier.sum(1), (earlier & voters).sum(1)
    return bool(
        ((3 * shared < np.minimum(seen, voters.sum())) & (2 * (earlier & going).sum(1) >= seen)).any()
    )
