"""A scan's bulletin, and its rows as tables."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, compress
from typing import Any

import numpy as np
import pandas as pd

from tremora.io.recordings.sources import Site, Span, joined
from tremora.io.times import format_time
from tremora.model.decision import UNKNOWN
from tremora.model.model import Model
from tremora.monitor.bulletin.classes import NO_SIGNAL, class_columns
from tremora.monitor.picks import latest_pick
from tremora.monitor.plan import SHORT, Plan
from tremora.monitor.rows import PICK, SUSTAINED, picks_of
from tremora.monitor.takeover import ModelRecord

DEAD = "no data in the whole scan"
"""The detail, in coverage.csv, of the gaps of a station that never recorded."""

_REGIONAL = "regional earthquake"


@dataclass(frozen=True, eq=False)
class Bulletin:
    """A scan's results. Times are numbers: POSIX seconds, or seconds into the file where `clock` is false.

    Attributes:
        events: the columns of events.csv, with `site`, `clock` and, with a model, `novelty` and `background`.
        coverage: site, clock, station, start, end, status and detail.
        background: how many detections the model put in its background class.
        channels: the codes of one channel of each station.
        sustained: each site's stretches with a sustained signal, whatever its class.
        picks, levels: for seismic data, the rows of picks.csv and levels.csv, with `site` and `clock`.
        model_name: of the current model, as the column `model` has it.
    """

    events: pd.DataFrame
    coverage: pd.DataFrame
    background: int
    channels: dict[str, list[str]]
    sustained: dict[str, list[Span]] = field(default_factory=dict)
    picks: pd.DataFrame | None = None
    levels: pd.DataFrame | None = None
    model_name: str = ""

    @cached_property
    def has_signal(self) -> np.ndarray:
        return has_signal(self.events)

    @cached_property
    def dead(self) -> list[tuple[str, str]]:
        """The site and the name of each station that never had data."""
        rows = self.coverage[self.coverage["detail"] == DEAD]
        return sorted(set(zip(rows["site"], rows["station"], strict=True)))

    def named(self, name: str = UNKNOWN) -> pd.DataFrame:
        """Return the events, all in the class `name` if no model has classed them."""
        return (
            self.events
            if "predicted" in self.events
            else self.events.assign(predicted=name, confidence=np.nan)
        )

    @cached_property
    def live(self) -> dict[str, dict[str, list[Span]]]:
        """The stretches in which each site's stations had data."""
        live: dict[str, dict[str, list[Span]]] = defaultdict(dict)
        scanned = self.coverage[self.coverage["status"] == "scanned"]
        for site, station, start, end in scanned[["site", "station", "start", "end"]].to_numpy().tolist():
            live[site].setdefault(station, []).append((start, end))
        return live

    def recorded(self) -> dict[str, list[Span]]:
        """Return the stretches in which each site had any data."""
        return {site: joined(chain(*own.values())) for site, own in sorted(self.live.items()) if own}

    @property
    def hours(self) -> float:
        return sum(end - start for spans in self.recorded().values() for start, end in spans) / 3600


def has_signal(events: pd.DataFrame) -> np.ndarray:
    """Mark the rows that count as events: all but the triggers in which the model finds no signal."""
    return np.array([not note.startswith(NO_SIGNAL) for note in events["note"]], bool)


def is_background(events: pd.DataFrame) -> np.ndarray:
    """Mark the rows that their model puts in its background class."""
    return events["background"].to_numpy(bool) if "background" in events else np.zeros(len(events), bool)


def event_table(
    rows: np.ndarray,
    model: Model | None,
    models: Sequence[ModelRecord],
    plan: Plan,
    site: Site,
    alone: np.ndarray,
) -> pd.DataFrame:
    classes, reasons = class_columns(rows, model, models, plan) if model else ({}, [""] * len(rows))
    start = rows["start"] / plan.rate
    columns: dict[str, Any] = {
        "id": _ids(start, rows["track"], plan, site, model.classes if model else ()),
        "start": start,
        "end": rows["end"] / plan.rate,
        **classes,
        "stations": site.name if site.sound else rows["stations"].tolist(),
        **{name: _significant(rows[name]) for name in ("amplitude", "snr", "peak_hz")},
        "frequency_index": rows["frequency_index"].round(2) + 0.0,
    }
    if not site.sound and plan.rules > 1:
        columns["size"] = rows["size"]  # rounded once it is on its scale
        columns["network_frequency_index"] = rows["network_frequency_index"].round(2) + 0.0
    if site.sound:
        columns |= {"path": rows["path"].tolist(), "offset_s": rows["offset_s"].clip(0).round(6)}
        columns |= {name: _significant(rows[name], 4) for name in ("low_hz", "high_hz")}
    elif plan.tracks[0]:
        columns["low_hz"], columns["high_hz"] = np.array(plan.tracks)[rows["track"]].T
    if plan.rules >= 3:
        columns["sustained"] = rows["track"] == SUSTAINED
    marks = {
        _REGIONAL: rows["regional"],
        "clipped": rows["clipped"],
        "only one station live": alone,
        "short window": rows["short"],
        "still going at this end": rows["unended"],
    }
    trains = [f"a train of {n} pulses" * (n > 1) for n in rows["pulses"].tolist()]
    columns["note"] = [
        "; ".join(filter(None, [reason, train, *compress(marks, marked)]))
        for reason, train, *marked in zip(reasons, trains, *(x.tolist() for x in marks.values()), strict=True)
    ]
    return pd.DataFrame({**columns, "site": site.name, "clock": site.clock})


def pick_table(rows: np.ndarray, ids: np.ndarray, plan: Plan) -> pd.DataFrame:
    """Return the picks of records with these `ids`. One with no onset of its own has the event's time."""
    row, stations, picks = picks_of(rows)
    # Before format 3, only the clearest station was measured.
    earlier = np.setdiff1d(np.flatnonzero(rows["stations"] != ""), row)
    clearest = np.zeros(len(earlier), PICK)
    for name in ("amplitude", "snr", "peak_hz", "frequency_index", "clipped"):
        clearest[name] = rows[name][earlier]
    clearest["duration_s"] = clearest["uncertainty_s"] = np.nan
    stations += [names.partition(" ")[0] for names in rows["stations"][earlier].tolist()]
    order = np.argsort(row := np.r_[row, earlier], kind="stable")
    row, picks = row[order], np.concatenate([picks, clearest])[order]
    # A long event is measured in its clearest part, which may not hold the onset.
    reach = plan.window if plan.detector == "windows" else (latest_pick(plan) + SHORT) * plan.frame
    own = ~np.isnan(picks["uncertainty_s"]) & (np.abs(picks["time"] - rows["start"][row]) <= reach)
    columns = {
        "id": ids[row],
        "station": np.array(stations, object)[order],
        "time": np.where(own, picks["time"], rows["start"][row]) / plan.rate,
        **{name: _significant(picks[name]) for name in ("amplitude", "snr", "peak_hz")},
        "frequency_index": picks["frequency_index"].astype(float).round(2) + 0.0,
        "duration_s": np.where(
            rows["track"][row] == SUSTAINED,
            (rows["end"] - rows["start"])[row] / plan.rate,
            picks["duration_s"],
        ).round(1),
        "clipped": picks["clipped"],
        "uncertainty_s": np.where(own, picks["uncertainty_s"].astype(float).round(2), np.nan),
    }
    return pd.DataFrame(columns)


def window_table(rows: np.ndarray, model: Model, plan: Plan, site: Site) -> pd.DataFrame:
    """Return each stretch that the model saw as a catalogue, with its scores unrounded."""
    rows = rows[~np.isnan(rows["p"]).any(1)].copy()
    rows["offset_s"] += (rows["cut"][:, 0] - rows["start"]) / plan.rate
    start, end = rows["cut"].T / plan.rate
    columns: dict[str, Any] = {"start": start, "end": end}
    if site.sound:  # a window that starts in the file before is left to be found by its time
        inside = rows["offset_s"] > -0.5 / plan.rate
        columns["path"] = np.where(inside, rows["path"], "").tolist()
        columns["offset_s"] = np.where(inside, rows["offset_s"].clip(0).round(6), np.nan)
    if plan.tracks[0]:
        columns["low_hz"], columns["high_hz"] = np.array(plan.tracks)[rows["track"]].T
    p = model.reweighted(rows["p"][:, : len(model.classes)])
    columns |= {f"p_{name}": p[:, k] for k, name in enumerate(model.classes)}
    return pd.DataFrame({**columns, "novelty": rows["novelty"], "site": site.name, "clock": site.clock})


def as_text(table: pd.DataFrame, keep_site: bool = False) -> pd.DataFrame:
    """Return a table as its file has it: UTC times in ISO 8601, and without the columns for our own use."""
    times = {
        name: [_time(t, clock) for t, clock in zip(table[name], table["clock"], strict=True)]
        for name in ("start", "end", "time")
        if name in table
    }
    return table.assign(**times).drop(columns=["clock"] if keep_site else ["clock", "site"])


def as_rows(events: pd.DataFrame) -> pd.DataFrame:
    """Return a bulletin's events as events.csv has them."""
    return as_text(events).drop(columns=["novelty", "background"], errors="ignore")


def _time(seconds: float, clock: bool) -> str:
    if math.isnan(seconds):
        return ""
    return format_time(seconds) if clock else f"{seconds:.6f}".rstrip("0").rstrip(".")


def event_id(start: float, site: Site) -> str:
    name = (
        format_time(round(start, 3))[:-1].replace("-", "").replace(":", "") if site.clock else f"{start:.3f}s"
    )
    return f"{site.name}@{name}" if site.sound else name


def _ids(start: np.ndarray, tracks: np.ndarray, plan: Plan, site: Site, classes: Sequence[str]) -> list[str]:
    """Name events by their site, time and band or class, so that an id survives any extension of the scan."""
    ids, seen = [], Counter[str]()
    for t, track in zip(start.tolist(), tracks.tolist(), strict=True):
        name = event_id(t, site) + (f"-{classes[track]}" if plan.detector == "frames" else "")
        name += f"-{band[0]:g}Hz" if len(plan.tracks) > 1 and (band := plan.tracks[track]) else ""
        seen[name] += 1
        ids.append(name if seen[name] == 1 else f"{name}-{seen[name]}")
    return ids


def _significant(x: np.ndarray, digits: int = 3) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in x.tolist()]
