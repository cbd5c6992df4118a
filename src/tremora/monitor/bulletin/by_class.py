"""The figures of a scan against a reference that need the right class."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tremora.errors import log
from tremora.evaluation.curves import class_curve, detection_scores
from tremora.model.decision import UNKNOWN
from tremora.monitor.bulletin.matching import Listed, as_listed, match


def class_figures(
    events: pd.DataFrame,
    candidates: pd.DataFrame | None,
    listed: Sequence[Listed],
    tolerance_s: float,
    banded: bool,
) -> dict[str, Any]:
    """Return `right_class`, `right_class_and_onset` and `by_class`; nothing if no listed event has a label.

    The curves rank the `candidates` of each class, its events at any threshold. With none, they rank
    all events by their probability of the class. Events that match an unlabelled one count neither way.
    """
    wanted: dict[str, list[Listed]] = defaultdict(list)
    for event in listed:
        for label in event.labels:
            wanted[label].append(replace(event, label=label))
    if not wanted:
        return {}
    unlabelled = [event for event in listed if event.label is None]
    total, per_class = np.zeros(4, int), {}
    for name in sorted({*wanted, *events["predicted"]} - {UNKNOWN}):
        own, named = wanted[name], as_listed(events[events["predicted"] == name], banded)
        matched = set(match(own, named, tolerance_s).values())
        timely = match([replace(event, end=None) for event in own], named, tolerance_s)
        excused = match(unlabelled, [e for j, e in enumerate(named) if j not in matched], tolerance_s)
        counts = len(matched), len(own), max(len(named) - len(excused), len(timely))
        total += [len(timely), *counts]
        ranked = events if candidates is None else candidates[candidates["predicted"] == name]
        scores = ranked[f"p_{name}"].to_numpy(float) if f"p_{name}" in ranked else np.zeros(0)
        found, right = as_listed(ranked[: len(scores)], banded), np.zeros(len(scores), bool)
        right[list(match(own, found, tolerance_s, np.nan_to_num(scores)).values())] = True
        unjudged = [j for j in match(unlabelled, found, tolerance_s).values() if not right[j]]
        per_class[name] = {
            "n_listed": len(own),
            "n_detected": counts[2],
            **detection_scores(*counts),
            **class_curve(np.delete(scores, unjudged), np.delete(right, unjudged), len(own)),
        }
    n_timely, n_right, n_true, n_named = total.tolist()
    n_named += int((events["predicted"] == UNKNOWN).sum())  # each is a row for someone to look at
    return {
        "right_class": detection_scores(n_right, n_true, n_named) | {"n_listed": n_true},
        "right_class_and_onset": detection_scores(n_timely, n_true, n_named),
        "by_class": per_class,
        **_class_names([name for name, own in wanted.items() if own], events),
    }


def _class_names(listed: Sequence[str], events: pd.DataFrame) -> dict[str, Any]:
    """Say which listed classes the model lacks. If it lacks them all, the figures by class mean nothing."""
    known = [name.removeprefix("p_") for name in events.columns if name.startswith("p_")]
    if not (lacking := sorted(set(listed) - set(known))):
        return {}
    shared = len(lacking) < len(listed)
    effect = "those events can never have the right class" if shared else "classes cannot be compared"
    log.warning(
        notice
        := f"The model has no class {', '.join(lacking[:10])}{', …' * (len(lacking) > 10)}, so {effect}. "
        f"Its classes are {', '.join(known)}. To match the names, add `'catalog.rename={{LISTED:MODEL}}'`."
    )
    return {"class_names": {"lacking": lacking, "shared": shared, "notice": notice}}
