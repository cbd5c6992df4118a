"""What a search keeps of an archive: arrays for each chunk, and a card of how they were made."""

import json
import math
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tremora.compat import scans as compat
from tremora.errors import TremoraError, log
from tremora.io.recordings.assemble import Reading
from tremora.io.recordings.sources import Site, Span
from tremora.monitor.archive import held_intervals
from tremora.monitor.chunks import Arrays, Chunk, ChunkStore, difference
from tremora.monitor.cluster import Cluster, each_chunk
from tremora.monitor.reading import Recordings, read_stamps, stamps
from tremora.nn.devices import computing
from tremora.progress import track
from tremora.signal.worker import in_parent

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False)
class Indexer(ABC):
    """Works on chunks of cells, which are counted from time zero.

    Attributes:
        cell, margin: in samples at `rate`: a cell's length, and how far beyond a chunk it reads.
    """

    source: Recordings
    device: torch.device
    rate: float
    cell: int
    margin: int

    @property
    def can_fork(self) -> bool:
        return True

    @property
    def on_gpu(self) -> list[object]:
        return [] if self.device.type == "cpu" else [self]

    @property
    @abstractmethod
    def cells(self) -> int:
        """How many fit in memory at a time."""

    @abstractmethod
    def arrays(self, reading: Reading, first: int, last: int) -> Arrays:
        """Return what is kept of the cells from `first` up to `last`, which were read with their margins."""

    @property
    def cell_s(self) -> float:
        return self.cell / self.rate

    def span(self, chunk: Chunk) -> Span:
        return chunk.first * self.cell_s, chunk.last * self.cell_s

    def stamps(self, chunk: Chunk) -> list[str]:
        (start, end), margin_s = self.span(chunk), self.margin / self.rate
        return stamps(self.source, chunk.site, start - margin_s, end + margin_s)

    def work(self, chunk: Chunk) -> tuple[list[str], Arrays]:
        """Return a chunk's stamps and arrays. The cells at either end that hold nothing are not read."""
        (start, end), state = self.span(chunk), self.stamps(chunk)
        held = [(a, b) for a, b in self.source.intervals(chunk.site) if a < end and b > start] or [
            (start, end)
        ]
        first = max(math.floor(held[0][0] / self.cell_s), chunk.first)
        last = min(math.ceil(held[-1][1] / self.cell_s), chunk.last)
        start, end = (
            (first * self.cell - self.margin) / self.rate,
            (last * self.cell + self.margin) / self.rate,
        )
        reading = self.source.read(start, end, self.rate, chunk.site)
        return read_stamps(state, reading), self._computed(reading, first, last)

    @in_parent
    @computing("scoring")
    def _computed(self, reading: Reading, first: int, last: int) -> Arrays:
        return self.arrays(reading, first, last)


def read_card(folder: Path) -> dict[str, Any]:
    """Return the card of an index that holds anything, or else nothing."""
    with (chunks := _chunks(folder)).card() as card:
        if not card or chunks.is_empty:
            return {}
        return {"identity": card["identity"], "cells": int(card["cells"]), "rate": float(card["rate"])}


class Index:
    """A search's chunks, on a grid of their own. Unlike a scan, it answers for today's recordings alone.

    Args:
        identity: all that the arrays depend on, besides the recordings.
        cells: in a chunk. An index that exists keeps its own.
        rate: the recordings' sampling rate, which is kept so that later searches need not look.
        disposable: start afresh, and do not refuse, if the identity has changed.
    """

    def __init__(
        self, folder: Path, identity: dict[str, Any], cells: int, rate: float, disposable: bool = False
    ) -> None:
        self.chunks, card = _chunks(folder), read_card(folder)
        if not self.chunks.card_path.exists() and any(folder.glob("[!.]*")):
            raise TremoraError(f"{folder} is not an index of Tremora's. Choose another folder.")
        if card:
            now = json.loads(json.dumps(identity.get("features")))
            earlier = card["identity"] | {"features": compat.features(card["identity"].get("features"), now)}
            if not (other := difference(earlier, identity)):
                cells, rate = card["cells"], card["rate"]
            elif disposable:
                shutil.rmtree(folder)
            else:
                raise TremoraError(
                    f"The index in {folder} was made with {other}, and cannot be compared with "
                    "these queries. Repeat the earlier call, or choose another folder."
                )
        self.cells = cells
        self.chunks.save_card(identity, cells=cells, rate=rate)

    def update(self, indexer: Indexer, spans: dict[Site, Span], cluster: Cluster | None) -> list[Chunk]:
        """Work through the chunks within `spans` that are missing or whose recordings have changed.

        Return all the chunks within `spans`.
        """
        held = {
            (site, first): about["stamps"]
            for site in spans
            for first, about in self.chunks.descriptions(site.name)
        }
        wanted = list(self._within(indexer, spans))
        due = [chunk for chunk in wanted if held.get((chunk.site, chunk.first)) != indexer.stamps(chunk)]
        if len(due) < len(wanted):
            log.info(
                f"{self.chunks.root} holds {len(wanted) - len(due)} of the {len(wanted)} chunks already."
            )
        with closing(each_chunk(indexer, due, cluster)) as results:
            for chunk, (state, arrays) in track(results, "Searching", len(due)):
                self.chunks.put(chunk.site.name, chunk.first, {"stamps": state}, arrays)
        return wanted

    def read(self, chunk: Chunk, names: Sequence[str]) -> list[np.ndarray]:
        with self.chunks.open(chunk.site.name, chunk.first) as (_, arrays):
            return [arrays[name] for name in names]

    def _within(self, indexer: Indexer, spans: dict[Site, Span]) -> Iterator[Chunk]:
        source, size = indexer.source, self.cells * indexer.cell_s
        for site, (start, end) in spans.items():
            held = held_intervals(source, site, (start, end))
            inside = ((max(a, start), min(b, end)) for a, b in held if a < end and b > start)
            for k in sorted({k for a, b in inside for k in range(math.floor(a / size), math.ceil(b / size))}):
                yield Chunk(site, k * self.cells, (k + 1) * self.cells)


def _chunks(folder: Path) -> ChunkStore:
    return ChunkStore(folder / "index.json", folder, "tremora-index", FORMAT_VERSION)
