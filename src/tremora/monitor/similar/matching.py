"""Search by matched filter: each query's waveforms are slid along the recordings of the same channels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tremora.io.catalogs.events import Event
from tremora.io.recordings.assemble import Reading
from tremora.monitor.chunks import Arrays, Chunk
from tremora.monitor.reading import Recordings
from tremora.monitor.similar.hits import Candidates
from tremora.monitor.similar.index import Index, Indexer
from tremora.monitor.similar.windows import Band, start_in_record
from tremora.signal.correlation import matched_filter
from tremora.signal.onset import trace_weight
from tremora.waveforms import Waveforms

OVERLAP = 0.5
"""The share of their length that two hits may have in common."""

_VALUES_PER_CHUNK = 1 << 24
_LONGEST_CHUNK_S = 3600
_CLEAR = 0.25  # of the clearest trace's weight; fainter traces would only add noise to the mean


@dataclass(frozen=True, eq=False)
class Templates:
    """The queries' windows.

    Attributes:
        samples: (query, channel, time), zero on a channel that does not show a query.
        channels: each one's station and component.
        spans_s: (query, 2), where a query starts and ends, from the beginning of its window.
    """

    samples: Tensor
    channels: list[tuple[str, int]]
    spans_s: np.ndarray

    @classmethod
    def of(cls, events: Sequence[Event], records: Sequence[Waveforms], band: Band) -> Templates:
        """`records` are the events, read with `band.around_s()`."""
        traces, spans = [], []
        for event, record in zip(events, records, strict=True):
            start = start_in_record(event, record.start[0], band.around_s()[0], band.rate)
            window, (first,) = band.windows(record, [start])
            weight = trace_weight(band.filtered(record.samples, record.real), record.real, band.rate)[0]
            weight = weight * window[0].any(-1)
            clear = (weight > _CLEAR * weight.max()).nonzero().tolist()
            traces.append({(record.stations[0][s], c): window[0, s, c] for s, c in clear})
            begin = 0.0 if start.sample is None else (start.sample - first) / band.rate
            lasts_s = event.end - (event.start or 0) if event.end and start.sample is not None else None
            spans.append((begin, begin + lasts_s if lasts_s else band.window_s))
        channels = sorted({key for own in traces for key in own})
        samples = torch.zeros(len(traces), len(channels), band.length)
        for k, own in enumerate(traces):
            for key, trace in own.items():
                samples[k, channels.index(key)] = trace
        return cls(samples, channels, np.array(spans))


@dataclass(frozen=True, eq=False)
class Matcher(Indexer):
    """Keeps the best correlation in each cell of half a window, with its sample and its query."""

    band: Band
    templates: Templates

    @classmethod
    def of(cls, source: Recordings, band: Band, templates: Templates, device: torch.device) -> Matcher:
        margin = round((band.window_s + 2 * band.ringing_s) * band.rate)
        return cls(source, device, band.rate, band.length // 2, margin, band, templates)

    @property
    def cells(self) -> int:
        queries, channels, _ = self.templates.samples.shape
        samples = min(_VALUES_PER_CHUNK / max(queries, 8 * channels), _LONGEST_CHUNK_S * self.band.rate)
        return max(int(samples / self.cell), 16)

    def arrays(self, reading: Reading, first: int, last: int) -> Arrays:
        band, margin, zero, lags = self.band, self.margin, first * self.cell, (last - first) * self.cell
        live = {(reading.stations[s], c): (s, c) for s, c in reading.channels}
        x = torch.zeros(len(self.templates.channels), reading.samples.shape[-1])
        real = torch.zeros_like(x, dtype=torch.bool)
        for k, key in enumerate(self.templates.channels):
            if key in live:
                x[k], real[k] = (torch.from_numpy(own[live[key]]) for own in (reading.samples, reading.real))
        real, own = real.to(self.device), slice(margin, margin + lags + band.length - 1)
        x = band.filtered(x.to(self.device), real)
        parts = matched_filter(x[:, own], real[:, own], self.templates.samples.to(self.device))
        each = torch.cat(list(parts), 1).unflatten(1, (-1, self.cell))
        score, query = each.amax(2).max(0)
        cells = torch.arange(len(score), device=self.device)
        sample = zero + cells * self.cell + each[query, cells].argmax(1)
        found = {"score": score.clamp_max(1), "query": query, "sample": sample}
        return {name: values[score > 0].cpu().numpy() for name, values in found.items()}

    def candidates(self, index: Index, chunks: Sequence[Chunk]) -> Iterator[Candidates]:
        for chunk in chunks:
            score, query, sample = index.read(chunk, ["score", "query", "sample"])
            start, end = sample / self.band.rate + self.templates.spans_s[query].T
            yield Candidates(chunk.site, start, end, score, query)
