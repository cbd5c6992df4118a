"""Events from the votes of a model's `TreeDetector`."""

import numpy as np

from tremora.io.recordings.assemble import Reading
from tremora.io.recordings.pieces import stretches
from tremora.monitor.detectors.levels import Levels, agreed
from tremora.monitor.detectors.sta_lta import Detection, find_end, is_distinct, window_onset
from tremora.monitor.plan import SHORT, Plan
from tremora.tasks.events.tree_detector import TreeDetector


def detect(
    detector: TreeDetector, reading: Reading, levels: Levels, plan: Plan, zero: int, first: int, last: int
) -> list[Detection]:
    """Return an event for each run of detected windows, if its onset lies from frame `first` up to `last`.

    `zero` is the number of the reading's first sample. Each window is judged on a station's first component
    that fills it, and the model's cut is centred on the run.
    """
    window, offset = detector.window, -zero % detector.window
    votes = np.full(
        (len(reading.stations), (reading.samples.shape[-1] - offset) // window), np.nan, np.float32
    )
    for s, c in sorted(reading.channels):
        if np.isnan(votes[s, 1:-1]).any():
            own = detector.votes(reading.samples[s, c, offset:], reading.real[s, c, offset:])
            votes[s] = np.where(np.isnan(votes[s]), own[: votes.shape[1]], votes[s])
    found = []
    for begin, stop in (offset + window * stretches(agreed(votes, plan) > 0)).tolist():
        stop = min(stop, begin + plan.longest * plan.frame)
        a, b = begin // plan.frame, min(begin + 2 * window, stop) // plan.frame
        if not first - 2 * window // plan.frame - 1 <= a < last + plan.longest // 2:
            continue
        onset = window_onset(levels, a, max(b, a + 1))
        if first <= onset < last:
            end, unended = find_end(levels, plan, onset, max(stop // plan.frame, onset + SHORT))
            start = min((begin + stop - plan.window) // 2, onset * plan.frame - SHORT * plan.frame)
            cut = start, start + plan.window
            found.append(Detection(onset, end, cut, unended, is_distinct(levels, plan, onset, end)))
    return found
