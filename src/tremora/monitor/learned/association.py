"""From each station's chance of an onset to the network's events.

Every rule looks a bounded number of frames back and ahead, and keeps no state.
"""

from __future__ import annotations

import numpy as np

from tremora.monitor.plan import SHORT, Plan

_PEAK = 2 * SHORT  # a pick is the likeliest frame this far to either side
_HEARD = 3 * SHORT  # a station can vote if it has data this close before and after
_VOTE = 0.5  # of the threshold: the least chance that counts as a vote
_EACH = 0.65  # of the threshold: the mean of the votes that several live stations must give
_SURE = 0.85  # the needed stations always suffice if they are this sure on average
_SWARM_EVENTS, _SWARM_FRAMES, _IN_SWARM = (
    3,
    60 * SHORT,
    0.4,
)  # in a swarm, this share of the threshold will do

LATEST = 70 * SHORT
"""How many frames after an onset its S wave may come."""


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
    station's fault is no event however sure its pick. In a swarm they need less again, since its events
    hide in each other's codas.
    """
    peaks, last = picks(chance, _IN_SWARM * _VOTE * plan.threshold), chance.shape[1] - 1
    at = np.flatnonzero(peaks.any(0))

    def near(x: np.ndarray, first: int, stop: int) -> np.ndarray:
        return x[:, (at[:, None] + np.arange(first, stop)).clip(0, last)]

    best = near(peaks, 0, plan.coincidence + 1).max(-1)  # (station, pick)
    live = ((near(known, -_HEARD, 0).any(-1) & near(known, 0, _HEARD).any(-1)) | (best > 0)).sum(0)
    needed = plan.needed(live)

    def chosen(threshold: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return the picks that begin events, and their voters (event, station)."""
        votes = best * (best >= _VOTE * threshold)
        support = votes.sum(0, np.float64)
        # Weak picks meet by chance more often in a larger network, so the sum asked for grows with it.
        least = np.minimum(threshold * np.maximum(_EACH * live, 1), max(_SURE, plan.threshold) * needed)
        begins = ((peaks[:, at] == votes) & (votes > 0)).any(0)  # a station's likelier pick outranks a stir
        enough = np.flatnonzero(begins & (np.count_nonzero(votes, 0) >= needed) & (support >= least))
        kept = enough[_strongest(at[enough], support[enough], plan.separation)]
        return at[kept], votes[:, kept].T > 0

    firm, _ = chosen(plan.threshold)
    recent = np.searchsorted(firm, at - plan.separation) - np.searchsorted(firm, at - _SWARM_FRAMES)
    swarming = (recent >= _SWARM_EVENTS) & (needed > 1)
    at, voters = chosen(plan.threshold * np.where(swarming, _IN_SWARM, 1))
    earliest = np.searchsorted(at, at - LATEST)
    return [
        int(frame)
        for i, frame in enumerate(at)
        if not _arrives_late(voters[i], voters[earliest[i] : i], going[:, frame] >= 0.5)
    ]


def _strongest(at: np.ndarray, support: np.ndarray, separation: int) -> list[int]:
    """Of candidates that are too close together, return the one that the most stations follow."""
    first, stop = np.searchsorted(at, (at - separation + 1, at + separation))
    return [i for i in range(len(at)) if first[i] + support[first[i] : stop[i]].argmax() == i]


def _arrives_late(voters: np.ndarray, earlier: np.ndarray, going: np.ndarray) -> bool:
    """Whether these stations only now see an event that is still going on at those that saw it first.

    That happens far out in a wide network, and where the P wave is lost in noise. `earlier` holds the voters
    (event, station) of the events before.
    """
    since = np.logical_or.accumulate(earlier[::-1])[::-1]
    seen, shared = earlier.sum(1), (since & voters).sum(1)
    return bool(
        ((3 * shared < np.minimum(seen, voters.sum())) & (2 * (earlier & going).sum(1) >= seen)).any()
    )
