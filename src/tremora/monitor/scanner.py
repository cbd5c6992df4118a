"""Reads a stretch of one site, finds what to classify in it, and scores that."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tremora.io.recordings.assemble import Reading
from tremora.io.recordings.findings import CAUTIONS, HIGH_RATE, LOSSES
from tremora.io.recordings.grid import Grid
from tremora.io.recordings.pieces import stretches
from tremora.io.recordings.sources import Site, Source, joined
from tremora.model.model import Model
from tremora.monitor.chunks import Chunk
from tremora.monitor.clipping import clipping, reaches_full_scale
from tremora.monitor.detectors import sta_lta, tree
from tremora.monitor.detectors.frames import pieces
from tremora.monitor.detectors.levels import Levels, decibels, planned_power, station_mean
from tremora.monitor.detectors.sustained import is_sudden
from tremora.monitor.faults import Recorded
from tremora.monitor.learned.detector import LearnedDetector
from tremora.monitor.measures import measure
from tremora.monitor.picks import block_peaks, station_picks
from tremora.monitor.plan import BLOCK, SHORT, Plan
from tremora.monitor.reading import TOO_SLOW, Recordings, any_real, cut, on_other_grid, read_stamps, stamps
from tremora.monitor.rows import SUSTAINED, new_rows
from tremora.monitor.segment import Segment, on_stations
from tremora.signal.filters import detrend
from tremora.signal.onset import event_span
from tremora.signal.triggers import quantile
from tremora.waveforms import Waveforms

_PROBLEMS = (*LOSSES, *CAUTIONS, TOO_SLOW, HIGH_RATE)
_CUTS_AT_ONCE = 1024
_SAMPLES_AT_ONCE = 1 << 24
_SURE_BACKGROUND = 0.95  # a sliding window that is background beyond this is not measured


@dataclass(frozen=True, eq=False)
class Scanner:
    """A model or none, a plan, the recordings and any learned detector: all that a worker needs.

    The model's priors must be those of training, so that the kept scores suit any later decision.
    `model_number` is its place among the folder's models, which have up to `most_classes`.
    """

    model: Model | None
    plan: Plan
    source: Recordings
    learned: LearnedDetector | None = None
    model_number: int = 0
    most_classes: int = 0

    @property
    def n_classes(self) -> int:
        return max(len(self.model.classes) if self.model else 0, self.most_classes)

    @property
    def can_fork(self) -> bool:
        return self.model is None or self.model.is_builtin or self.model.device.type != "cpu"

    @property
    def on_gpu(self) -> list[object]:
        return [part for part in (self.model, self.learned) if part and part.device.type != "cpu"]

    def at(self, site: Site) -> Scanner:
        """Return the scanner of a site, which may be a recorder with a rate of its own."""
        return replace(self, plan=self.plan.at(site.name)) if site.name in self.plan.sites else self

    def span(self, chunk: Chunk) -> tuple[float, float]:
        plan = self.plan.at(chunk.site.name)
        return plan.time(chunk.first), plan.time(chunk.last)

    def work(self, chunk: Chunk) -> Segment:
        return self.at(chunk.site).segment(chunk.site, chunk.first, chunk.last)

    def segment(self, site: Site, first: int, last: int) -> Segment:
        """Scan the blocks from `first` up to `last`."""
        state = self.stamps(site, first, last)  # before the reading, in case a file grows meanwhile
        reading, levels, detections, solo = self.detect(site, first, last)
        plan, back = self.plan, self.plan.margins[0]
        own = slice(back * plan.block, (back + last - first) * plan.block)
        zero = (first - back) * plan.block
        if plan.detector == "windows":
            rows = self._windows(site, reading, levels, zero, own)
        elif plan.detector == "frames":
            rows = self._frames(site, reading, levels, zero, own)
        else:
            rows = self._detections(site, reading, levels, zero, detections)
        return _summary(reading, levels, solo, plan, first, last, rows, read_stamps(state, reading))

    def detect(
        self, site: Site, first: int, last: int
    ) -> tuple[Reading, Levels, list[sta_lta.Detection], np.ndarray]:
        """Read blocks with their margins, and find the events that start in them.

        The last result marks where each station would have found one alone: (station, frame).
        """
        plan, (back, ahead) = self.plan, self.plan.margins
        reading = self.source.read(plan.time(first - back), plan.time(last + ahead), plan.rate, site)
        levels = Levels.of(reading.samples, reading.real, plan)
        own = back * BLOCK, (back + last - first) * BLOCK
        if not reading.stations or plan.detector in ("windows", "frames"):
            return reading, levels, [], sta_lta.solo_rises(levels, plan)
        if self.model:
            self.model.check_unit(reading.unit)
        if plan.detector == "learned":
            assert self.learned
            return reading, levels, *self.learned.detect(levels, plan, *own)
        if self.model and plan.detector == "tree":
            detector = tree.TreeDetector.restore(self.model.attachments["detector"])
            found = tree.detect(detector, reading, levels, plan, (first - back) * plan.block, *own)
        else:
            found = sta_lta.detect(levels, plan, *own, (first - back) * BLOCK)
        return reading, levels, found, sta_lta.solo_rises(levels, plan)

    def stamps(self, site: Site, first: int, last: int) -> list[str]:
        """Describe the recordings that these blocks depend on. A stamp that is new calls for a new scan."""
        back, ahead = self.plan.margins
        start, end = self.plan.time(first - back - 1), self.plan.time(last + ahead + 1)
        return stamps(self.source, site, start, end)

    def sustained(self, site: Site, stop: int, stations: list[str], background: np.ndarray) -> np.ndarray:
        """Score a sustained signal's window that ends at sample `stop`. `background` is (station, band)."""
        plan, start = self.plan, stop - self.plan.window
        if site.name not in {known.name for known in self.source.sites()}:  # its recordings have gone
            return new_rows(1, self.n_classes)
        reading = self.source.read(start / plan.rate, stop / plan.rate, plan.rate, site)
        found = {"start": 0, "end": plan.window, "cut": (0, plan.window), "track": SUSTAINED, "index": stop}
        if reading.stations:
            power = planned_power(reading.samples, reading.real, plan)
            own = on_stations(background, stations, list(reading.stations))
            found |= measure(reading, plan, (0, plan.window), quantile(power, 0.5), own)
            found = self._by_station(found, reading, start, (0, plan.window))
        return self._placed(site, start, [found], self._score(site, reading, start, [found]))

    def _detections(
        self, site: Site, reading: Reading, levels: Levels, zero: int, detections: list[sta_lta.Detection]
    ) -> np.ndarray:
        found = []
        for d in detections:
            span = d.onset * self.plan.frame, d.end * self.plan.frame
            row = {
                "start": span[0],
                "end": span[1],
                "cut": d.cut,
                "unended": d.unended,
                "distinct": d.distinct,
                "regional": d.regional,
                "pulses": d.pulses,
                "sudden": d.distinct or is_sudden(levels, self.plan, d.onset, d.end),
            }
            found.append(row | self._measure(reading, levels, zero, span, None))
        return self._placed(site, zero, found, self._score(site, reading, zero, found))

    def _frames(self, site: Site, reading: Reading, levels: Levels, zero: int, own: slice) -> np.ndarray:
        assert self.model and self.model.sliding
        if not reading.stations:
            return new_rows(0, self.n_classes)
        self.model.check_unit(reading.unit)
        found = list(pieces(self.model.sliding, reading, zero, own))
        for row in found:
            row |= self._measure(reading, levels, zero, row["cut"], None)
        p = np.reshape([row["p"] for row in found], (-1, self.n_classes))
        return self._placed(site, zero, found, (p, np.zeros(len(found))))

    def _windows(self, site: Site, reading: Reading, levels: Levels, zero: int, own: slice) -> np.ndarray:
        plan = self.plan
        found: list[dict[str, Any]] = [
            {
                "start": cell,
                "end": cell + plan.hop,
                "cut": window,
                "track": track,
                "index": (zero + cell) // plan.hop,
            }
            for cell, window in _sliding(
                any_real(reading.real), plan, own.start + -(zero + own.start) % plan.hop, own.stop
            )
            for track in range(len(plan.tracks))
        ]
        scores = self._score(site, reading, zero, found)
        assert self.model and plan.background is not None
        k, counts = self.model.classes.index(plan.background), self.model.card.counts
        # Where the background made up most of training, a call need not seem likely to be listed.
        rarity = min(2 - 2 * counts[k] / sum(counts), 1) if plan.rules >= 3 else 1
        for i in np.flatnonzero(scores[0][:, k] < 1 - rarity * (1 - _SURE_BACKGROUND)):
            row, span = found[i], found[i]["cut"]
            row |= self._measure(reading, levels, zero, span, plan.tracks[row["track"]])
            if not plan.centred and (event := cut(reading, span[0], span[1])):
                # Such a model finds its event anywhere in the window, so the window's place says little.
                onset, end = event_span(detrend(event.samples, event.real), event.real, plan.rate)
                row["start"], row["end"] = span[0] + int(onset), span[0] + max(int(end), int(onset) + 1)
        return self._placed(site, zero, found, scores)

    def _measure(
        self,
        reading: Reading,
        levels: Levels,
        zero: int,
        span: tuple[int, int],
        band: tuple[float, float] | None,
    ) -> dict[str, Any]:
        first, last = (sample // self.plan.frame for sample in span)
        peak = np.fmax.reduce(levels.short[..., first : last + SHORT], -1)
        found = measure(reading, self.plan, span, peak, levels.background[..., first // BLOCK], band)
        return self._by_station(found, reading, zero, span, levels)

    def _by_station(
        self,
        found: dict[str, Any],
        reading: Reading,
        zero: int,
        span: tuple[int, int],
        levels: Levels | None = None,
    ) -> dict[str, Any]:
        """Add to a row's measures whether it is clipped, and its picks, whose onsets need `levels`."""
        plan, seen = self.plan, found.pop("seen", None)
        # The learned detector's rows end early in the coda, so some quiet before shows the digitiser's step.
        first = span[0] - (SHORT * plan.frame if levels and plan.detector == "learned" else 0)
        if reading.unit == "full scale":
            clipped, found["clipped"] = {}, plan.rules > 1 and reaches_full_scale(reading, first, span[1])
        else:
            clipped = clipping(reading, zero, first, span[1])
            found["clipped"] = plan.rules > 1 and any(own.hard for own in clipped.values())
        if seen and not plan.sound:
            found["picks"] = station_picks(reading, plan, zero, span, seen, clipped, levels).tobytes()
        return found

    def _score(
        self, site: Site, reading: Reading, zero: int, found: Sequence[dict[str, Any]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the probabilities and the novelty of each cut. Cuts shrink to the samples that are real."""
        plan = self.plan
        p, novelty = np.full((len(found), self.n_classes), np.nan), np.full(len(found), np.nan)
        if self.model is None:
            return p, novelty
        size = plan.window * reading.samples.shape[0] * reading.samples.shape[1]
        step, n = min(max(_SAMPLES_AT_ONCE // size, 1), _CUTS_AT_ONCE), len(self.model.classes)
        for first in range(0, len(found), step):
            rows = {}
            for i, row in enumerate(found[first : first + step], first):
                start, stop = row["cut"]
                real = any_real(reading.real[..., start:stop])
                if real.any():
                    row["cut"] = start + int(real.argmax()), stop - int(real[::-1].argmax())
                    row["short"] = np.count_nonzero(real) < 0.99 * len(real)
                    rows[i] = row
            cuts = zip(rows, self._cuts(site, reading, zero, list(rows.values())), strict=True)
            if events := {i: event for i, event in cuts if event}:
                scores, scored = self.model.score(list(events.values())), list(events)
                p[scored, :n], p[scored, n:], novelty[scored] = scores.probabilities, 0, scores.novelty
        return p, novelty

    def _cuts(
        self, site: Site, reading: Reading, zero: int, rows: list[dict[str, Any]]
    ) -> Iterator[Waveforms | None]:
        """Yield the rows' cuts at the model's rate. Only the stretches around them are resampled for that."""
        assert self.model
        plan, rate, assembler = self.plan, self.model.sampling_rate, self.source.assembler
        parts, spans = [(zero, reading)], [(zero + row["cut"][0], zero + row["cut"][1]) for row in rows]
        if rate != plan.rate:
            grids = (Grid.between(first / plan.rate, last / plan.rate, rate) for first, last in spans)
            spans = [(grid.first, grid.first + grid.size) for grid in grids]
            near = joined(spans, 2 * assembler.margin_s(rate) * rate)
            grids = (Grid(0, int(first), int(last - first), rate) for first, last in near)
            parts = [(grid.first, on_other_grid(reading, assembler, grid)) for grid in grids]
        for row, (first, last) in zip(rows, spans, strict=True):
            at, part = parts[bisect_right(parts, first, key=lambda part: part[0]) - 1]
            band = plan.tracks[max(row.get("track", 0), 0)]
            yield cut(part, first - at, last - at, first / rate if site.clock else None, band)

    def _placed(
        self, site: Site, zero: int, found: list[dict[str, Any]], scores: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """Return records whose samples count from time zero."""
        if site.sound and isinstance(self.source, Source):
            for row in found:
                at = zero + max(row["start"], row["cut"][0])
                if place := self.source.locate((at + 0.5) / self.plan.rate, site):
                    shift = (zero + row["start"] - at - 0.5) / self.plan.rate
                    row["path"], row["offset_s"] = str(place[0]), round(place[1] + shift, 6)
        texts = ("stations", "path", "picks")
        widths = (max((len(row.get(name, "")) for row in found), default=1) for name in texts)
        rows = new_rows(len(found), self.n_classes, *widths)
        for record, row in zip(rows, found, strict=True):
            for name, value in row.items():
                record[name] = value
        for name in ("start", "end", "cut"):
            rows[name] += zero
        rows["p"], rows["novelty"], rows["model"] = *scores, self.model_number
        return rows


def _sliding(real: np.ndarray, plan: Plan, first: int, last: int) -> list[tuple[int, tuple[int, int]]]:
    """Return each hop that holds data, by its first sample, with the window around it.

    At the edge of the data a window moves inwards to stay whole. It spans gaps under a tenth as long.
    """
    runs = stretches(real)
    if not len(runs):
        return []
    separate = runs[1:, 0] - runs[:-1, 1] > plan.window // 10
    begins, ends = runs[np.r_[True, separate], 0], runs[np.r_[separate, True], 1]
    windows = []
    for cell in range(first, last, plan.hop):
        k = int(np.searchsorted(ends, cell, "right"))
        if k < len(ends) and begins[k] < cell + plan.hop:
            start = int(max(min(cell + (plan.hop - plan.window) // 2, ends[k] - plan.window), begins[k]))
            windows.append((cell, (start, start + plan.window)))
    return windows


def _summary(
    reading: Reading,
    levels: Levels,
    solo: np.ndarray,
    plan: Plan,
    first: int,
    last: int,
    rows: np.ndarray,
    state: list[str],
) -> Segment:
    back, blocks, n = plan.margins[0], last - first, len(reading.stations)
    frames = slice(back * BLOCK, (back + blocks) * BLOCK)
    amplitude = np.sqrt(levels.power[:n, :, frames].sum(1))
    change = levels.change[frames].reshape(blocks, BLOCK).T
    recorded, (start, stop) = (
        Recorded.of(reading, (first - back) * plan.block),
        (first * plan.block, last * plan.block),
    )
    covered = [
        (s, max(a, start), min(b, stop))
        for s, name in enumerate(reading.stations)
        for a, b in recorded.covered[name]
        if a < stop and b > start
    ]
    each = levels.short[:n, :, frames][..., SHORT - 1 :: SHORT]
    shorts = blocks * BLOCK // SHORT
    return Segment(
        first,
        last,
        list(reading.stations),
        rows,
        quantile(each.reshape(n, len(plan.bands), blocks, BLOCK // SHORT), 0.5, 3),
        station_mean(np.where(np.isnan(change), change, change < 0)),
        station_mean(np.moveaxis(amplitude.reshape(n, blocks, BLOCK), -1, 0)),
        solo[:n, frames].reshape(n, blocks, BLOCK).sum(-1, np.float32),
        (2 * decibels(np.fmax.reduce(np.moveaxis(amplitude.reshape(n, shorts, SHORT), -1, 0)))).astype(
            np.float16
        ),
        np.array(covered, np.int64).reshape(-1, 3),
        sorted({(f.kind, f.subject, f.detail) for f in reading.findings if f.kind in _PROBLEMS}),
        {reading.stations[s]: list(own[0]) for (s, _), own in sorted(reading.channels.items(), reverse=True)},
        state,
        recorded.read,
        [fault for fault in recorded.faults if start <= fault[3] < stop],
        block_peaks(reading, plan, slice(back * plan.block, (back + blocks) * plan.block)),
    )
