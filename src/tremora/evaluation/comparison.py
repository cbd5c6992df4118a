"""Paired differences between runs on the same catalogue."""

import itertools
from collections.abc import Mapping

import numpy as np

from tremora.evaluation import statistics as st
from tremora.evaluation.held_out import HeldOut
from tremora.evaluation.metrics import Figures


def differences(runs: Mapping[str, HeldOut], resamples: int) -> list[Figures]:
    """Return first minus second for every pair of runs that scored some of the same events."""
    pairs = [
        (a, b, paired_difference(runs[a], runs[b], resamples)) for a, b in itertools.combinations(runs, 2)
    ]
    return [{"first": a, "second": b, **figures} for a, b, figures in pairs if figures]


def paired_difference(first: HeldOut, second: HeldOut, resamples: int) -> Figures | None:
    """Compare two runs on the events that both scored, drawing the same groups for both."""
    (names, events, right), (other_names, other_events, other_right) = _by_event(first), _by_event(second)
    _, ours, theirs = np.intersect1d(names, other_names, return_indices=True)
    if not len(ours):
        return None
    groups = first.data.groups[events[ours]]
    a = st.resampled_accuracies(first.data.y[events[ours]], right[ours], groups, resamples)
    b = st.resampled_accuracies(second.data.y[other_events[theirs]], other_right[theirs], groups, resamples)
    figures: Figures = {"n_events": len(ours)}
    for key in a:
        change = a[key] - b[key]
        spread = st.interval(change[1:]) if len(np.unique(groups)) > 1 else None
        significant = spread is not None and (spread[0] > 0 or spread[1] < 0)
        figures[key] = {"difference": change[0], "interval": spread, "significant": significant}
    return figures


def _by_event(held: HeldOut) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return each scored event's place in its catalogue, its number, and its share of right repeats."""
    events, index, counts = np.unique(held.event, return_inverse=True, return_counts=True)
    asked = [held.data.events.records[i].event for i in events]
    return [f"{e.origin} {e.id}" for e in asked], events, np.bincount(index, held.right) / counts
