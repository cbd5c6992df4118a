"""An audit's sample: the order in which a scan's events are drawn, and the verdicts on those that were."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from tremora.explore.columns import stated_numbers, stated_scores
from tremora.explore.decisions import DecisionFile, Draw
from tremora.explore.labels import Labels
from tremora.explore.places import event_at
from tremora.io.catalogs.events import CatalogSettings, Event
from tremora.model.decision import UNKNOWN
from tremora.monitor.bulletin.events import has_signal

SCORE_EDGES = (0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
"""Between the bands of scores. They are fixed, so that an event stays in its stratum as a scan grows."""


def strata(events: pd.DataFrame) -> pd.DataFrame:
    """Return the `id`, `listed` class, `best` class, `score` and `band` of the events that a scan counts.

    A stratum is a best class and a band. Thresholds change neither, so an audit holds under other thresholds.
    """
    events = events[has_signal(events)]
    listed = events.get("predicted", pd.Series("", events.index))
    best, scores = listed.copy(), events.filter(regex="^p_")
    if len(scores.columns):
        best[listed == UNKNOWN] = scores[listed == UNKNOWN].fillna(0).idxmax(axis=1).str[2:]
    score = events.get("confidence", pd.Series(0.0, events.index)).fillna(0)
    band = np.searchsorted(SCORE_EDGES, score, "right")
    return pd.DataFrame({"id": events["id"], "listed": listed, "best": best, "score": score, "band": band})


def draw_order(frame: pd.DataFrame) -> pd.Series:
    """Return each event's turn. Wherever the reviewer stops, each stratum has had a simple random sample.

    Classes take turns, and a class's bands share its turns by the square root of their sizes. An event's lot
    is a hash of its id, so every run draws alike, and events that are added later get their share.
    """
    lots = [hashlib.sha256(name.encode(errors="replace")).digest()[:8] for name in frame["id"]]
    frame = frame.assign(lot=np.frombuffer(b"".join(lots), ">u8").astype(np.uint64)).sort_values("lot")
    stratum = frame.groupby(["best", "band"])["lot"]
    due = ((stratum.cumcount() + 0.5) / np.sqrt(stratum.transform("size"))).sort_values(kind="stable")
    turns = due.groupby(frame["best"]).cumcount().sort_values(kind="stable")
    return pd.Series(np.arange(len(turns)), turns.index).sort_index()


class Sample:
    """The draw from a review's events, which must be a scan's. They are named by their index.

    Attributes:
        turn: each event's; infinite for one that the scan does not count.
    """

    def __init__(self, events: Sequence[Event]) -> None:
        table = pd.DataFrame(
            {f"p_{name}": p for name, p in stated_scores(events).items()}, range(len(events))
        )
        table["id"], table["confidence"] = [e.id for e in events], stated_numbers(events, "confidence")
        for name in "predicted", "note":
            table[name] = [event.extra.get(name, "") for event in events]
        self._frame = strata(table)
        self.turn = draw_order(self._frame).reindex(table.index).fillna(np.inf).to_numpy(float)

    def draw(self, event: int) -> Draw:
        """Return what a decision about a drawn event records."""
        best, score = self._frame.loc[event, ["best", "score"]]
        return Draw(str(best), float(score), len(self._frame))

    def holds(self, event: int, draw: Draw | None) -> bool:
        """Whether an earlier draw was made under the scores that the event has now."""
        return bool(
            draw and np.isfinite(self.turn[event]) and draw.is_of(*self._frame.loc[event, ["best", "score"]])
        )


def read_verdicts(path: Path, settings: CatalogSettings, classes: Sequence[str]) -> pd.DataFrame:
    """Return a row for each event that an audit drew, indexed by id.

    Its `draw` is the latest, and its `truth` the classes of its last verdict: None if it was only skipped,
    and none if it was rejected or is background. A class that was renamed in the review is given the names
    that it has among `classes`.
    """
    addresses = dict.fromkeys(a for d in DecisionFile(path).read_new() for a in d.addresses if a[0])
    labels = Labels(list(map(event_at, addresses)), path, settings, offered=classes)
    given: dict[str, list[str]] = {}
    for name in classes:
        for now in labels.renamed([name]):
            given.setdefault(now, []).append(name)

    def truth(position: int) -> tuple[str, ...]:
        real = (name for name in labels.names[position] or [UNKNOWN] if not settings.is_background(name))
        return tuple(own for name in real for own in given.get(name, [name]))

    rows: dict[str, tuple[Draw, tuple[str, ...] | None]] = {}
    for position, event in enumerate(labels.events):
        if judged := labels.audited(position):
            rows[event.id] = judged, truth(position)
        elif skipped := labels.drawn(position):
            rows.setdefault(event.id, (skipped, None))
    return pd.DataFrame(list(rows.values()), list(rows), ["draw", "truth"], object)
