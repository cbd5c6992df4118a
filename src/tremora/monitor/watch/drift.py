"""Warnings that a bulletin may mislead: its network has changed, or its events are unfamiliar."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from tremora.errors import significant, some
from tremora.io.recordings.channels import shown_name
from tremora.io.times import format_time
from tremora.model.decision import UNKNOWN
from tremora.model.model import Model
from tremora.monitor.bulletin.events import Bulletin
from tremora.monitor.watch.counts import seconds_before

_LATEST = 50
_NOVEL_IN_TRAINING = 0.01  # novelty is scaled so that this share of held-out events exceeds 1
_EXCESS = 0.2
_CHANCE = 1e-3
_NOTABLE_S, _NOTABLE_SHARE = 600.0, 0.1  # of the scan; a shorter outage or tremor changes the counts little


def drift_warnings(bulletin: Bulletin, model: Model | None) -> dict[str, str]:
    """Return the warnings by kind: "unknown", "novelty", "stations", "outage", "dead" and "sustained".

    A model whose classes nobody has checked here adds "unchecked".
    """
    found = dict(chain(_outages(bulletin), _dead(bulletin), _sustained(bulletin)))
    if model is not None:
        events = bulletin.events[bulletin.has_signal]
        if "model" in events:  # an earlier model's rows say nothing of this one
            events = events[events["model"] == bulletin.model_name]
        found |= dict(_unfamiliar(events, model)) | dict(_other_stations(bulletin, model))
        found = ({"unchecked": model.card.caution} if model.card.caution else {}) | found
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
    for part, which in ((marked, ""), (marked[-_LATEST:], "the latest ")):
        k, n = int(part.sum()), len(part)
        if n and k / n >= usual + _EXCESS and bdtrc(k - 1, n, usual) < _CHANCE:
            return f"{k:,} of {which}{n:,} events"
    return ""


def _other_stations(bulletin: Bulletin, model: Model) -> Iterator[tuple[str, str]]:
    live = {station for own in bulletin.live.values() for station in own}
    if not live or not model.card.stations or model.card.sound or not bulletin.coverage["clock"].all():
        return
    trained = set(model.card.stations)
    parts = [
        f"{some(sorted(names))} {text}"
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
            if lost_s.sum() > min(_NOTABLE_S, _NOTABLE_SHARE * total_s):
                when = _when(gaps[2 * int(lost_s.argmax())], bulletin)
                name = shown_name(site, station)
                hours = significant(lost_s.sum() / 3600, 2)
                missing.append(f"{name} ({hours} h, the longest gap from {when})")
    if missing:
        yield (
            "outage",
            f"The live stations changed: no data from {some(sorted(set(missing)))}. Counts before and after "
            "a change are not alike; counts.csv gives each hour's stations.",
        )


def _dead(bulletin: Bulletin) -> Iterator[tuple[str, str]]:
    if names := {shown_name(site, station) for site, station in bulletin.dead}:
        yield (
            "dead",
            f"There are no usable data from {some(sorted(names))} in the whole scan. "
            "`tremora inspect` says what the files hold.",
        )


def _sustained(bulletin: Bulletin) -> Iterator[tuple[str, str]]:
    lengths = {span: span[1] - span[0] for spans in bulletin.sustained.values() for span in spans}
    if (total_s := sum(lengths.values())) > min(_NOTABLE_S, _NOTABLE_SHARE * bulletin.hours * 3600):
        when = _when(max(lengths, key=lengths.__getitem__)[0], bulletin)
        yield (
            "sustained",
            f"Sustained signals, such as tremor, lasted {significant(total_s / 3600, 2)} h, the longest "
            f"from {when}. They hide small events, so a lower count then is no sign of calm; counts.csv "
            "gives each hour's sustained_minutes.",
        )


def _when(seconds: float, bulletin: Bulletin) -> str:
    return format_time(round(seconds)) if bulletin.coverage["clock"].all() else f"{seconds:.0f} s"
