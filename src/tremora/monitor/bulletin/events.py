"""From kept scores to the bulletin. Thresholds and smoothing act only here, so they can change at no cost."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, pairwise
from typing import Any

import numpy as np
import pandas as pd

from tremora.errors import log
from tremora.io.recordings.findings import CAUTIONS, NOTES
from tremora.io.recordings.sources import Site, Span, joined
from tremora.io.times import format_time
from tremora.model.decision import UNKNOWN
from tremora.model.model import Model
from tremora.monitor.bulletin.activity import Activity
from tremora.monitor.detectors.frames import Joiner
from tremora.monitor.detectors.smoothing import WindowSmoother
from tremora.monitor.detectors.sustained import Episodes
from tremora.monitor.plan import Plan
from tremora.monitor.reading import TOO_SLOW
from tremora.monitor.rows import SUSTAINED, new_rows
from tremora.monitor.scanner import Scanner
from tremora.monitor.segment import Problem, Segment
from tremora.monitor.settings import ScanSettings
from tremora.monitor.store import Store

_DECIMALS = 4
_LONG_WINDOWS = 5
_MOST_NOTICES = 10  # of one kind


@dataclass(frozen=True, eq=False)
class Bulletin:
    """A scan's results. Times are numbers: POSIX seconds, or seconds into the file where `clock` is false.

    Attributes:
        events: the columns of events.csv, with `site`, `clock` and, if there is a model, `novelty`.
        coverage: site, clock, station, start, end, status and detail.
        background: how many detections the model put in its background class.
        channels: the codes of one channel of each station.
    """

    events: pd.DataFrame
    coverage: pd.DataFrame
    background: int
    channels: dict[str, list[str]]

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


class BulletinBuilder:
    """Turns one site's segments, given in order, into its events and its coverage.

    `model` carries the decision; the scanner's own only scores. With `watched`, it also keeps the `activity`
    that alert rules need.
    """

    def __init__(
        self, site: Site, model: Model | None, scanner: Scanner, settings: ScanSettings, watched: bool = False
    ) -> None:
        self.model, self.scanner, self.plan, self.site = model, scanner, scanner.plan, site
        tracks = self.plan.tracks if self.plan.detector == "windows" else ()
        self._tracks = [WindowSmoother(model, self.plan, settings.smoothing) for _ in tracks if model]
        self._joiner = Joiner(model) if model and self.plan.detector == "frames" else None
        self.activity = Activity(self.plan) if watched else None
        self._episodes = Episodes(self.plan, settings.sustained)
        self.events = [new_rows(0, scanner.n_classes)]
        self.covered: dict[str, list[Span]] = defaultdict(list)
        self.problems: set[Problem] = set()
        self.channels: dict[str, list[str]] = {}

    def feed(self, segment: Segment) -> np.ndarray:
        """Return the events that are settled now. Windows of sustained signals are added to the segment."""
        for s, first, last in segment.covered.tolist():
            own = self.covered[segment.stations[s]]
            own[-1:] = joined([*own[-1:], (first, last)])
        self.problems.update(segment.problems)
        self.channels = segment.channels | self.channels
        if self.activity:
            self.activity.feed(segment)
        rows = segment.rows
        if self._joiner:
            return self._keep(self._joiner.feed(rows, segment.last * self.plan.block))

        def score(stop: int, stations: list[str], noise: np.ndarray) -> np.ndarray:
            window = rows[(rows["track"] == SUSTAINED) & (rows["index"] == stop)][:1]
            if not len(window):
                window = self.scanner.sustained(self.site, stop, stations, noise)
                if window["stations"][0] and not np.isnan(window["p"]).any():
                    segment.rows = np.concatenate([segment.rows, window])
            return window

        if not self._tracks:
            return self._keep(self._episodes.feed(segment, rows[rows["track"] == 0], score))
        upto = -(-segment.last * self.plan.block // self.plan.hop)
        return self._keep(
            [e for k, track in enumerate(self._tracks) for e in track.feed(rows[rows["track"] == k], upto)]
        )

    def finish(self) -> np.ndarray:
        """Return the events that were waiting for more data."""
        nothing = self.events[0][:0]
        if self._joiner:
            return self._keep(self._joiner.feed(nothing, math.inf))
        return self._keep(
            [*self._episodes.finish(), *(e for t in self._tracks for e in t.feed(nothing, math.inf))]
        )

    def _keep(self, events: list[np.ndarray]) -> np.ndarray:
        new = np.concatenate([new_rows(0, self.scanner.n_classes), *events])
        if len(new):
            self.events.append(new)
        return new

    def table(self, rows: np.ndarray, spans: list[Span]) -> pd.DataFrame:
        """Return the records that start within `spans` as rows of a bulletin, background included."""
        plan, site = self.plan, self.site
        edges = np.array(spans).reshape(-1) * plan.rate - 0.5
        rows = rows[np.searchsorted(edges, rows["start"]) % 2 == 1]
        rows = rows[np.lexsort((rows["end"], rows["track"], rows["start"]))]
        return event_table(rows, self.model, plan, site, self._alone(rows["start"]))

    def _alone(self, starts: np.ndarray) -> np.ndarray:
        """Mark the samples at which one station is left of the several that there have been."""
        live, seen = np.zeros((2, len(starts)), int)
        for spans in self.covered.values():
            place = np.searchsorted(np.array(spans).ravel(), starts, "right")
            live, seen = live + place % 2, seen + (place > 0)
        return (live == 1) & (seen > 1) & (self.plan.rules > 1)

    def coverage(self, spans: list[Span]) -> list[tuple[Any, ...]]:
        """Return the rows of coverage.csv: what each station had within `spans`, and what they leave."""
        rate, rows = self.plan.rate, []
        for k, (start, end) in enumerate(spans):
            rows += [("", spans[k - 1][1], start, "not scanned", "")] if k else []
            first, last = (math.ceil(t * rate - 0.5) for t in (start, end))
            for station, covered in sorted(self.covered.items()) or [("", [])]:
                edges = [first, *(min(max(t, first), last) for span in covered for t in span), last]
                for i, (a, b) in enumerate(pairwise(edges)):
                    if b > a + (i in (0, len(edges) - 2)):  # a sample at either end is only rounding
                        rows.append((station, a / rate, b / rate, "scanned" if i % 2 else "gap", ""))
        if slow := {subject: detail for kind, subject, detail in sorted(self.problems) if kind == TOO_SLOW}:
            named = ", ".join(f"{channel} ({rate})" for channel, rate in slow.items())
            text = f"Left out, as sampled too slowly for bands from {self.plan.bands[0][0]:g} Hz up: {named}"
            log.warning(f"{text}. To use such channels, lower scan.bands_hz.")
            rows.append(("", math.nan, math.nan, "skipped", text))
        notices = Counter[str]()
        for kind, subject, detail in sorted(p for p in self.problems if p[0] != TOO_SLOW):
            text = f"{subject}: {NOTES[kind]}".lstrip(": ") + (f" ({detail})" if detail else "")
            notices[kind] += 1
            if notices[kind] <= _MOST_NOTICES:
                log.warning(f"{text[0].upper() if not subject else text[0]}{text[1:]}.")
            rows += [("", math.nan, math.nan, "skipped", text)] if kind not in CAUTIONS else []
        for kind, n in notices.items():
            if n > _MOST_NOTICES:
                log.warning(f"And {n - _MOST_NOTICES} more: {NOTES[kind]}.")
        return [(self.site.name, self.site.clock, *row) for row in rows]


def replay(
    store: Store, name: str, builder_for: Callable[[Site], BulletinBuilder], since: float = math.inf
) -> tuple[BulletinBuilder, list[np.ndarray], Segment | None]:
    """Feed a site's kept segments to a new builder.

    Also return the events that segments beyond the block `since` settled, and the last segment.
    """
    scanned = store.sites[name]
    builder = builder_for(Site(name, scanned.sound, scanned.clock))
    later, segment = [], None
    for segment in store.segments(name):
        kept = len(segment.rows)
        settled = builder.feed(segment)
        later += [settled] if segment.last > since else []
        if len(segment.rows) > kept:
            store.put(name, segment)
    return builder, later, segment


def listed_events(store: Store, builders: list[BulletinBuilder]) -> pd.DataFrame:
    """Return all sites' events in the stretches that were asked for, background included."""
    tables = [b.table(np.concatenate(b.events), store.sites[b.site.name].spans) for b in builders]
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def build_bulletin(store: Store, builders: list[BulletinBuilder], corrupt: dict[Any, str]) -> Bulletin:
    """Gather what the builders have settled. There must be at least one."""
    coverage = [row for builder in builders for row in builder.coverage(store.sites[builder.site.name].spans)]
    coverage += [
        ("", True, "", math.nan, math.nan, "skipped", f"{path}: {why}")
        for path, why in sorted(corrupt.items())
    ]
    events = listed_events(store, builders)
    noise = is_background(events, builders[0].plan)
    columns = ["site", "clock", "station", "start", "end", "status", "detail"]
    return Bulletin(
        events[~noise].reset_index(drop=True),
        pd.DataFrame(coverage, columns=columns),
        int(noise.sum()),
        {name: codes for builder in builders for name, codes in builder.channels.items()},
    )


def is_background(events: pd.DataFrame, plan: Plan) -> np.ndarray:
    return (
        (events["predicted"] == plan.background).to_numpy()
        if plan.background
        else np.zeros(len(events), bool)
    )


def event_table(
    rows: np.ndarray, model: Model | None, plan: Plan, site: Site, alone: np.ndarray
) -> pd.DataFrame:
    classes, reasons = _classes(rows, model, plan) if model else ({}, [""] * len(rows))
    start = rows["start"] / plan.rate
    columns: dict[str, Any] = {
        "id": _ids(start, rows["track"], plan, site, classes.get("predicted")),
        "start": start,
        "end": rows["end"] / plan.rate,
        **classes,
        "stations": site.name if site.sound else rows["stations"].tolist(),
        **{name: _significant(rows[name]) for name in ("amplitude", "snr", "peak_hz")},
        "frequency_index": rows["frequency_index"].round(2) + 0.0,
    }
    if site.sound:
        columns |= {"path": rows["path"].tolist(), "offset_s": rows["offset_s"].clip(0).round(6)}
        columns |= {name: _significant(rows[name], 4) for name in ("low_hz", "high_hz")}
    elif plan.tracks[0]:
        columns["low_hz"], columns["high_hz"] = np.array(plan.tracks)[rows["track"]].T
    marks = {
        "clipped": rows["clipped"],
        "only one station live": alone,
        "short window": rows["short"],
        "still going at this end": rows["unended"],
    }
    columns["note"] = [
        "; ".join(filter(None, [reason, *compress(marks, marked)]))
        for reason, *marked in zip(reasons, *(x.tolist() for x in marks.values()), strict=True)
    ]
    return pd.DataFrame({**columns, "site": site.name, "clock": site.clock})


def _classes(rows: np.ndarray, model: Model, plan: Plan) -> tuple[dict[str, Any], list[str]]:
    """Return the model's columns, and the reason for each "unknown"."""
    if plan.detector == "frames":
        return _own_classes(rows, model), [""] * len(rows)
    p = model.reweighted(rows["p"])
    # Clipping alone makes an event look unfamiliar. An infinite novelty stands for another reason.
    novelty = np.where(rows["clipped"] & np.isfinite(rows["novelty"]), 0, rows["novelty"])
    predicted, reasons = model.decide(p, novelty)
    for i in np.flatnonzero(_outlasting(rows, p, model, plan)):
        predicted[i], reasons[i] = UNKNOWN, reasons[i] or "far longer than the class's training events"
    columns = {
        "predicted": predicted,
        "confidence": p.max(1, initial=0).round(_DECIMALS),
        **dict(zip((f"p_{name}" for name in model.classes), _rounded_shares(p).T, strict=True)),
        "novelty": novelty,
    }
    return columns, reasons


def _own_classes(rows: np.ndarray, model: Model) -> dict[str, Any]:
    p = rows["p"].round(_DECIMALS)
    return {
        "predicted": [model.classes[k] for k in rows["track"].tolist()],
        "confidence": p[np.arange(len(rows)), rows["track"]],
        **{f"p_{name}": p[:, k] for k, name in enumerate(model.classes)},
        "novelty": rows["novelty"],
    }


def _outlasting(rows: np.ndarray, p: np.ndarray, model: Model, plan: Plan) -> np.ndarray:
    """Mark sustained signals whose nearest class is a brief one: an hour of tremor is no earthquake."""
    learned = model.attachments.get("scan", {}).get("durations_s")
    if not learned or plan.detector == "windows":
        return np.zeros(len(rows), bool)
    brief = (np.array(learned) * plan.rate < plan.window / 2) & (np.array(model.classes) != plan.background)
    return brief[np.nan_to_num(p).argmax(1)] & (rows["end"] - rows["start"] > _LONG_WINDOWS * plan.window)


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
    p = model.reweighted(rows["p"])
    columns |= {f"p_{name}": p[:, k] for k, name in enumerate(model.classes)}
    return pd.DataFrame({**columns, "novelty": rows["novelty"], "site": site.name, "clock": site.clock})


def as_text(table: pd.DataFrame, keep_site: bool = False) -> pd.DataFrame:
    """Return a table as its file has it: UTC times in ISO 8601, and without the columns for our own use."""
    times = {
        name: [_time(t, clock) for t, clock in zip(table[name], table["clock"], strict=True)]
        for name in ("start", "end")
    }
    return table.assign(**times).drop(columns=["clock"] if keep_site else ["clock", "site"])


def as_rows(events: pd.DataFrame) -> pd.DataFrame:
    """Return a bulletin's events as events.csv has them."""
    return as_text(events).drop(columns="novelty", errors="ignore")


def _time(seconds: float, clock: bool) -> str:
    if math.isnan(seconds):
        return ""
    return format_time(seconds) if clock else f"{seconds:.6f}".rstrip("0").rstrip(".")


def event_id(start: float, site: Site) -> str:
    name = (
        format_time(round(start, 3))[:-1].replace("-", "").replace(":", "") if site.clock else f"{start:.3f}s"
    )
    return f"{site.name}@{name}" if site.sound else name


def _ids(start: np.ndarray, tracks: np.ndarray, plan: Plan, site: Site, classes: Any) -> list[str]:
    """Name events by their site, time and band or class, so that an id survives any extension of the scan."""
    ids, seen = [], Counter[str]()
    for i, (t, track) in enumerate(zip(start.tolist(), tracks.tolist(), strict=True)):
        name = event_id(t, site) + (f"-{classes[i]}" if plan.detector == "frames" else "")
        name += f"-{band[0]:g}Hz" if len(plan.tracks) > 1 and (band := plan.tracks[track]) else ""
        seen[name] += 1
        ids.append(name if seen[name] == 1 else f"{name}-{seen[name]}")
    return ids


def _rounded_shares(p: np.ndarray) -> np.ndarray:
    """Round probabilities so that they still sum to one."""
    return np.diff(p.cumsum(1).round(_DECIMALS), prepend=0).round(_DECIMALS) + 0.0


def _significant(x: np.ndarray, digits: int = 3) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in x.tolist()]
