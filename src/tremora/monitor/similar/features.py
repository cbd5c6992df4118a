"""Search by features: a vector for every sliding window, kept, and compared with those of the queries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tremora.data.events import spread
from tremora.io.recordings.assemble import Reading
from tremora.model.batches import is_builtin
from tremora.model.representation import Representation
from tremora.monitor.chunks import Arrays, Chunk
from tremora.monitor.reading import any_real, cut
from tremora.monitor.similar.hits import Candidates
from tremora.monitor.similar.index import Index, Indexer
from tremora.signal.filters import detrend
from tremora.signal.onset import event_span
from tremora.waveforms import Waveforms

OVERLAP = 0.1
"""The share of their length that two hits may have in common."""

DIMENSIONS = 512
"""Longer feature vectors are projected onto this many random directions, which keeps their angles."""

_SAMPLES_PER_CHUNK = 1 << 23
_WINDOWS_PER_CHUNK = 2000
_SAMPLES_AT_ONCE = 1 << 21
_FILLED = 0.9
_CLIP = 10.0
_WHITENED = 64  # the directions of most variance that are shrunk
_FLOOR = 10.0  # a direction with this many times one feature's variance is shrunk to half its power
_SURVEYED = 8  # the chunks whose windows show those directions


@dataclass(frozen=True, eq=False)
class Describer(Indexer):
    """Describes a window as long as the margin, centred on each cell.

    Attributes:
        centred: the representation takes a window as it is. Otherwise it looks for the event in it, and a hit
            is that event.
        whitened: what varies most over the archive, such as its background, counts for less in a score.
    """

    representation: Representation
    centred: bool
    whitened: bool = False

    @property
    def can_fork(self) -> bool:
        return bool(self.on_gpu) or all(map(is_builtin, self.representation.sets.values()))

    @property
    def window(self) -> int:
        return self.margin

    @property
    def cells(self) -> int:
        traces = max(1 if site.sound else 3 * max(len(site.stations), 1) for site in self.source.sites())
        return min(max(_SAMPLES_PER_CHUNK // (traces * self.cell), 16), _WINDOWS_PER_CHUNK)

    def vectors(self, events: Sequence[Waveforms]) -> np.ndarray:
        """Return a row for each event; NaN for one with no trace that the features can use."""
        rows = [own.pooled().flatten(1) for own in self.representation.batches(events, self.device)]
        x = torch.cat(rows).cpu().numpy()
        if x.shape[1] <= DIMENSIONS:
            return x
        return np.where(np.isnan(x).all(1, keepdims=True), np.nan, np.nan_to_num(x) @ _directions(x.shape[1]))

    def arrays(self, reading: Reading, first: int, last: int) -> Arrays:
        zero = first * self.cell - self.margin
        starts = np.array(self._windows(any_real(reading.real), last - first), np.int64)
        step = max(_SAMPLES_AT_ONCE // (self.window * reading.real[..., 0].size), 1)
        vectors, spans = [np.zeros((0, 0), np.float32)], [np.zeros((0, 2), np.int64)]
        for at in range(0, len(starts), step):
            some = starts[at : at + step]
            events = [event for start in some.tolist() if (event := cut(reading, start, start + self.window))]
            vectors.append(self.vectors(events))
            spans.append(zero + some[:, None] + self._spans(events))
        x = np.concatenate(vectors[1:] or vectors)
        usable = ~np.isnan(x).all(1)
        x = np.where(np.isfinite(x), x, np.nan)[usable]
        known = np.nan_to_num(x).astype(float)
        small = x.shape[1] == DIMENSIONS and 1e-2 < np.abs(known).max(initial=0) < 6e4
        return {
            "vectors": x.astype(np.float16 if small else np.float32),
            "spans": np.concatenate(spans)[usable],
            "moments": np.stack([(~np.isnan(x)).sum(0), known.sum(0), np.square(known).sum(0)]),
        }

    def _windows(self, real: np.ndarray, cells: int) -> list[int]:
        """Return where the windows begin. At the edge of the data, one moves inwards to stay whole."""
        edges = np.flatnonzero(np.diff(real, prepend=False, append=False))
        filled, found = np.r_[0, real.cumsum()], dict[int, None]()
        for middle in range(self.window + self.cell // 2, self.window + cells * self.cell, self.cell):
            start, k = middle - self.window // 2, int(np.searchsorted(edges, middle, "right"))
            if filled[start + self.window] - filled[start] >= _FILLED * self.window:
                found[start] = None
            elif k % 2 and edges[k] - edges[k - 1] >= self.window / 4:
                found[int(max(min(start, edges[k] - self.window), edges[k - 1]))] = None
        return list(found)

    def _spans(self, events: list[Waveforms]) -> np.ndarray:
        if self.centred:
            return np.array([[0, self.window]])
        batch = Waveforms.concat(events).to(self.device)
        onset, end = event_span(detrend(batch.samples, batch.real), batch.real, self.rate)
        return torch.stack([onset, end.maximum(onset + self.window // 20)], 1).cpu().numpy()

    def candidates(self, index: Index, chunks: Sequence[Chunk], queries: np.ndarray) -> Iterator[Candidates]:
        """Score by the cosine to the queries, once each feature is standardised over the archive.

        A window's score is its mean over the better half of the queries.
        """
        moments = {chunk: index.read(chunk, ["moments"])[0] for chunk in chunks}
        if not (moments := {chunk: own for chunk, own in moments.items() if own[0].any()}):
            return
        count, total, squares = np.sum(list(moments.values()), 0)
        mean = total / count.clip(1)
        variance = squares / count.clip(1) - mean**2
        scale = np.where(variance > 1e-10 * mean**2, variance, np.inf) ** -0.5
        centre, factor = (torch.from_numpy(x).float().to(self.device) for x in (mean, scale))

        def standard(x: np.ndarray) -> Tensor:
            own = torch.from_numpy(x).to(self.device, torch.float32, copy=True)
            return own.sub_(centre).mul_(factor).nan_to_num_().clamp_(-_CLIP, _CLIP)

        axes = torch.zeros(len(mean), 0, device=self.device)
        if self.whitened:
            some = [index.read(chunk, ["vectors"])[0] for chunk in spread(list(moments), _SURVEYED)]
            axes = shrinking(standard(np.concatenate(some)))

        def compared(x: np.ndarray) -> Tensor:
            own = standard(x)
            return own.sub_(own @ axes @ axes.T) if self.whitened else own

        examples = F.normalize(compared(queries))
        for chunk in moments:
            vectors, spans = index.read(chunk, ["vectors", "spans"])
            x = compared(vectors)
            cosines = x @ examples.T / torch.linalg.vector_norm(x, dim=1, keepdim=True).clamp_min(1e-12)
            best, query = cosines.topk(-(-len(examples) // 2))
            start, end = spans.T / self.rate
            yield Candidates(chunk.site, start, end, best.mean(1).cpu().numpy(), query[:, 0].cpu().numpy())


def shrinking(x: Tensor) -> Tensor:
    """Return A, such that x − x·A·Aᵀ has a principal direction of variance v scaled by (1 + v / floor)^−½."""
    variance, axes = torch.linalg.eigh((x.T @ x / len(x)).cpu().double())
    kept = (1 + variance[-_WHITENED:].clamp_min(0) / _FLOOR).rsqrt()
    return (axes[:, -_WHITENED:] * (1 - kept).sqrt()).float().to(x.device)


@lru_cache(maxsize=1)
def _directions(size: int) -> np.ndarray:
    # RandomState's numbers are the same in every release of NumPy, so a kept index stays valid.
    signs = np.random.RandomState(0).randint(0, 2, (size, DIMENSIONS), np.int8) * 2 - 1
    return signs.astype(np.float32) / np.float32(size**0.5)
