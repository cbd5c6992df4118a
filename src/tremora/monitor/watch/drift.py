"""Warnings that a bulletin may mislead: its network has changed, or its events are unfamiliar."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from tremora.io.times import format_time
from tremora.model.decision import UNKNOWN
from tremora.model.model import Model
from tremora.monitor.bulletin.events import Bulletin
from tremora.monitor.watch.counts import seconds_before

_LATEST = 50
_NOVEL_IN_TRAINING = 0.01  # novelty is scaled so that this share of held-out events exceeds 1
_EXCESS = 0.2
_CHANCE = 1e-3
_OUTAGE_S, _OUTAGE_SHARE = 600.0, 0.1
_NAMED = 8


def drift_warnings(bulletin: Bulletin, model: Model | None) -> dict[str, str]:
    """Return the warnings by kind: "unknown", "novelty", "stations" and "outage"."""
    found = dict(_outages(bulletin))
    if model is not None:
        found |= dict(_unfamiliar(bulletin.events, model)) | dict(_other_stations(bulletin, model))
    return found


def _unfamiliar(events: pd.DataFrame, model: Model) -> Iterator[tuple[str, str]]:
    events = events.sort_values("start")
    held_out = model.reweighted(model.held_out)
    refused = model.decide(held_out, np.zeros(len(held_out)))[0].count(UNKNOWN) / max(len(held_out), 1)
    usual = min(refused + _NOVEL_IN_TRAINING, 1)
    advice = "Look at them with `tremora review`, then adapt the model with `tremora train --from`."
    if share := _unusual_share((events["predicted"] == UNKNOWN).to_numpy(), usual):
        yield "unknown", f"{share} are unknown, against about {usual:.0%} in training. {advice}"
    if share := _unusual_share(
        events["novelty"].between(1, np.inf, "neither").to_numpy(), _NOVEL_IN_TRAINING
    ):
        yield (
            "novelty",
            f"{share} have a novelty above that of 99% of the training events. The sources, the stations or "
            "the noise may have changed, and the classes are less sure.",
        )


def _unusual_share(marked: np.ndarray, usual: float) -> str:
    """Say how many of all events, or of the latest, are marked, if that is clearly more than usual."""
    for some, which in ((marked, ""), (marked[-_LATEST:], "the latest ")):
        k, n = int(some.sum()), len(some)
        if n and k / n >= usual + _EXCESS and bdtrc(k - 1, n, usual) < _CHANCE:
            return f"{k:,} of {which}{n:,} events"
    return ""


def _other_stations(bulletin: Bulletin, model: Model) -> Iterator[tuple[str, str]]:
    live = {station for own in bulletin.live.values() for station in own}
    if not live or model.card.sound or not bulletin.coverage["clock"].all():
        return
    trained = set(model.card.stations)
    parts = [
        f"{_names(names)} {text}"
        for names, text in ((trained - live, "had no data"), (live - trained, "played no part in training"))
        if names
    ]
    if parts:
        yield "stations", f"The stations differ from those of training: {', and '.join(parts)}."


def _outages(bulletin: Bulletin) -> Iterator[tuple[str, str]]:
    """Name the stations that were missing while others recorded."""
    missing = []
    for site, recorded in bulletin.recorded().items():
        edges = np.array(recorded).ravel()
        total_s = float(np.diff(edges)[::2].sum())
        for station, spans in bulletin.live[site].items():
            gaps = np.r_[edges[0], np.array(spans).ravel(), edges[-1]]
            lost_s = np.diff(seconds_before(recorded, gaps))[::2]
            if lost_s.sum() > min(_OUTAGE_S, _OUTAGE_SHARE * total_s):
                since = gaps[2 * int(lost_s.argmax())]
                when = format_time(round(since)) if bulletin.coverage["clock"].all() else f"{since:.0f} s"
                missing.append(f"{station} ({lost_s.sum() / 3600:.2g} h, the longest gap from {when})")
    if missing:
        yield (
            "outage",
            f"The live stations changed: no data from {_names(set(missing))}. Counts before and after a "
            "change are not alike; counts.csv gives each hour's stations.",
        )


def _names(names: set[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(sorted(names)[:_NAMED]) + more
