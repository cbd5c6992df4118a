"""From kept scores to the bulletin. Thresholds and smoothing act only here, so they can change at no cost."""

from __future__ import annotations

import glob
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tremora.errors import log
from tremora.io.recordings.findings import CAUTIONS, HIGH_RATE, NOTES
from tremora.io.recordings.sources import Site, Span, joined
from tremora.model.model import Model
from tremora.monitor.bulletin.activity import Activity
from tremora.monitor.bulletin.events import DEAD, Bulletin, event_table, is_background, pick_table
from tremora.monitor.bulletin.levels import StationLevels
from tremora.monitor.bulletin.network import NetworkMeasures
from tremora.monitor.detectors.episodes import LAG
from tremora.monitor.detectors.frames import Joiner
from tremora.monitor.detectors.smoothing import WindowSmoother
from tremora.monitor.detectors.sustained import SustainedDetector
from tremora.monitor.faults import fault_rows
from tremora.monitor.reading import TOO_SLOW
from tremora.monitor.rows import SUSTAINED, new_rows
from tremora.monitor.scanner import Scanner
from tremora.monitor.segment import Fault, Problem, Segment, without
from tremora.monitor.settings import ScanSettings
from tremora.monitor.store import SiteProgress, Store
from tremora.monitor.takeover import ModelRecord

_MOST_NOTICES = 10  # of one kind


class BulletinBuilder:
    """Turns one site's segments, given in order, into its events and its coverage.

    `model` carries the decision; the scanner's own only scores. `models` are the folder's. With `watched`, it
    also keeps the `activity` that alert rules need.
    """

    def __init__(
        self,
        site: Site,
        model: Model | None,
        models: Sequence[ModelRecord],
        scanner: Scanner,
        settings: ScanSettings,
        watched: bool = False,
    ) -> None:
        scanner = scanner.at(site)
        self.model, self.scanner, self.plan, self.site = model, scanner, scanner.plan, site
        tracks = self.plan.tracks if self.plan.detector == "windows" else ()
        self._tracks = [WindowSmoother(model, self.plan, settings.smoothing) for _ in tracks if model]
        self._joiner = Joiner(model) if model and self.plan.detector == "frames" else None
        self.activity = Activity(self.plan) if watched else None
        self.levels, self._network = StationLevels(self.plan), NetworkMeasures()
        self.events = [new_rows(0, scanner.n_classes)]
        self.models, first = models, self.plan
        if len(models) > 1:  # sustained signals keep their times, which depend on the length of a window
            first = replace(first, after=models[0].window - first.before)
        self._sustained = SustainedDetector(first, settings.sustained, self.events[0])
        self.covered: dict[str, list[Span]] = defaultdict(list)
        self.problems: set[Problem] = set()
        self.faults: set[Fault] = set()
        self.channels: dict[str, list[str]] = {}

    def feed(self, segment: Segment) -> np.ndarray:
        """Return the events that are settled now. Windows of sustained signals are added to the segment."""
        for s, first, last in segment.covered.tolist():
            own = self.covered[segment.stations[s]]
            own[-1:] = joined([*own[-1:], (first, last)])
        self.problems.update(segment.problems)
        self.faults.update(segment.faults)
        self.channels = segment.channels | self.channels
        if self.activity:
            self.activity.feed(segment)
        rows = kept = segment.rows
        if not self.site.sound:
            self.levels.feed(segment)
            rows = self._network.feed(rows[rows["track"] != SUSTAINED])
        if self._joiner:
            return self._keep(self._joiner.feed(rows, segment.last * self.plan.block))

        def score(stop: int, stations: list[str], noise: np.ndarray) -> np.ndarray:
            window = kept[(kept["track"] == SUSTAINED) & (kept["index"] == stop)][:1]
            if not len(window):
                window = self.scanner.sustained(self.site, stop, stations, noise)
                if window["stations"][0] and not np.isnan(window["p"]).any():
                    segment.rows = np.concatenate([segment.rows, window])
            return self._network.as_of(window, stop + LAG * self.plan.block)

        if not self._tracks:
            return self._keep(self._sustained.feed(segment, rows[rows["track"] == 0], score))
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
            [*self._sustained.finish(), *(e for t in self._tracks for e in t.feed(nothing, math.inf))]
        )

    def rows(self) -> np.ndarray:
        """Return the events that are settled, and a sustained signal that is still being followed."""
        return np.concatenate([*self.events, *self._sustained.ongoing()])

    def sustained_spans(self, asked: list[Span]) -> list[Span]:
        """Return the parts of the stretches that were `asked` for in which there was a sustained signal."""
        rows, rate = self.rows(), self.plan.rate
        spans = joined(
            (a / rate, b / rate) for a, b in rows[rows["track"] == SUSTAINED][["start", "end"]].tolist()
        )
        return list(without(spans, list(without(spans, asked))))

    def dead_stations(self, named: list[str]) -> list[str]:
        """Return the stations without any data, of those that the recordings or the settings have `named`."""
        settings, slow = self.scanner.source.assembler.settings, self._slow_channels()
        known = {name.rpartition(".")[2].upper() for name in (*named, *self.covered)}
        asked = {str(name).rpartition(".")[2].upper() for name in settings.stations if not self.site.sound}
        absent = {name for name in asked - known if not glob.has_magic(name)}
        left_out = {channel.split(".")[1] for channel in slow}
        return sorted({*named, *absent} - self.covered.keys() - left_out)

    def _slow_channels(self) -> dict[str, str]:
        return {subject: detail for kind, subject, detail in sorted(self.problems) if kind == TOO_SLOW}

    def _keep(self, events: list[np.ndarray]) -> np.ndarray:
        new = np.concatenate([new_rows(0, self.scanner.n_classes), *events])
        if len(new):
            self.events.append(new)
        return new

    def table(self, rows: np.ndarray, spans: list[Span]) -> pd.DataFrame:
        """Return the records that start within `spans` as rows of a bulletin, background included."""
        plan, site, rows = self.plan, self.site, self._within(rows, spans)
        table = event_table(rows, self.model, self.models, plan, site, self._alone(rows["start"]))
        if site.sound and self.scanner.source.assembler.settings.split_channels:
            clearest = (names.partition(" ")[0] for names in rows["stations"].tolist())
            numbers = [int(self.channels.get(name, ["1"])[-1]) for name in clearest]
            table.insert(list(table).index("low_hz"), "channel", np.array(numbers, int))
        return table

    def picks(self, events: pd.DataFrame, spans: list[Span]) -> pd.DataFrame:
        """Return the picks of `events`, which is the `table` of all the rows in `spans`."""
        table = pick_table(self._within(self.rows(), spans), events["id"].to_numpy(object), self.plan)
        return table.assign(site=self.site.name, clock=self.site.clock)

    def _within(self, rows: np.ndarray, spans: list[Span]) -> np.ndarray:
        edges = np.array(spans).reshape(-1) * self.plan.rate - 0.5
        rows = rows[np.searchsorted(edges, rows["start"]) % 2 == 1]
        return rows[np.lexsort((rows["end"], rows["track"], rows["start"]))]

    def _alone(self, starts: np.ndarray) -> np.ndarray:
        """Mark the samples at which one station is left of the several that there have been."""
        live, seen = np.zeros((2, len(starts)), int)
        for spans in self.covered.values():
            place = np.searchsorted(np.array(spans).ravel(), starts, "right")
            live, seen = live + place % 2, seen + (place > 0)
        return (live == 1) & (seen > 1) & (self.plan.rules > 1 and not self.site.sound)

    def coverage(self, progress: SiteProgress) -> list[tuple[Any, ...]]:
        """Return the rows of coverage.csv: what each station had in the finished spans, and the rest."""
        rate, rows, spans = self.plan.rate, [], progress.spans
        stations = self.covered | {name: list[Span]() for name in self.dead_stations(progress.stations)}
        lost = next((f"left out: {detail}" for kind, _, detail in self.problems if kind == HIGH_RATE), "")
        for k, (start, end) in enumerate(spans):
            rows += [("", spans[k - 1][1], start, "not scanned", "")] if k else []
            first, last = (math.ceil(t * rate - 0.5) for t in (start, end))
            for station, covered in sorted(stations.items()) or [("", [])]:
                edges = [first, *(min(max(t, first), last) for span in covered for t in span), last]
                for i, (a, b) in enumerate(pairwise(edges)):
                    if b > a + (i in (0, len(edges) - 2)):  # a sample at either end is only rounding
                        detail = DEAD if station and not covered else lost * (i % 2)
                        rows.append((station, a / rate, b / rate, "scanned" if i % 2 else "gap", detail))
        rows += fault_rows(self.faults, spans, rate)
        if slow := self._slow_channels():
            named = ", ".join(f"{channel} ({rate})" for channel, rate in slow.items())
            text = f"Left out, as sampled too slowly for bands from {self.plan.bands[0][0]:g} Hz up: {named}"
            log.warning(f"{text}. To use such channels, lower scan.bands_hz.")
            rows.append(("", math.nan, math.nan, "skipped", text))
        notices = Counter[str]()
        for kind, subject, detail in sorted(p for p in self.problems if p[0] not in (TOO_SLOW, HIGH_RATE)):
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
    tables = [b.table(b.rows(), store.sites[b.site.name].spans) for b in builders]
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def build_bulletin(store: Store, builders: list[BulletinBuilder], corrupt: dict[Any, str]) -> Bulletin:
    """Gather what the builders have settled. There must be at least one."""
    coverage = [row for builder in builders for row in builder.coverage(store.sites[builder.site.name])]
    coverage += [
        ("", True, "", math.nan, math.nan, "skipped", f"{path}: {why}")
        for path, why in sorted(corrupt.items())
    ]
    events = listed_events(store, builders)
    noise = is_background(events)
    columns = ["site", "clock", "station", "start", "end", "status", "detail"]
    sustained = {b.site.name: b.sustained_spans(store.sites[b.site.name].spans) for b in builders}
    picks = levels = None
    for b in (b for b in builders if not b.site.sound):  # all seismic stations are one site
        picks = b.picks(events[events["site"] == b.site.name], store.sites[b.site.name].spans)
        picks = picks[~picks["id"].isin(events["id"][noise])].reset_index(drop=True)
        levels = b.levels.table(sustained[b.site.name]).assign(site=b.site.name, clock=b.site.clock)
    return Bulletin(
        events[~noise].reset_index(drop=True),
        pd.DataFrame(coverage, columns=columns),
        int(noise.sum()),
        {name: codes for builder in builders for name, codes in builder.channels.items()},
        sustained,
        picks,
        levels,
        store.models[store.current].name,
    )
