"""What a search keeps of an archive: arrays for each chunk, and a card of how they were made."""

from __future__ import annotations

import json
import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tremora.errors import TremoraError, log
from tremora.io.atomic import atomic_path, write_text
from tremora.io.recordings.live import Span
from tremora.io.recordings.sources import Site
from tremora.monitor.archive import from_service
from tremora.monitor.cluster import Cluster, Worker, each_chunk
from tremora.monitor.reading import stamps
from tremora.monitor.scanner import Chunk
from tremora.monitor.store import DAMAGE, site_folder
from tremora.progress import track

FORMAT_VERSION = 1
CARD = "index.json"

Arrays = dict[str, np.ndarray]

_DIFFERENT = {
    "model": "another model",
    "features": "other features",
    "grid": "another sampling rate, search.window_s or search.hop_s",
    "recordings": "other recordings settings",
    "inventory": "other station metadata",
}


class Indexer(Worker[Arrays], Protocol):
    """Works on chunks of cells, which are `cell_s` long and counted from time zero."""

    @property
    def cell_s(self) -> float: ...

    @property
    def margin_s(self) -> float:
        """How far beyond a chunk it reads."""


def read_card(folder: Path) -> dict[str, Any]:
    """Return the card of an index that holds anything, or else nothing."""
    path = folder / CARD
    if not path.exists() or not any(folder.glob("*/*.npz")):
        return {}
    try:
        card = json.loads(path.read_bytes())
        if card["format_version"] <= FORMAT_VERSION:
            return {
                "identity": dict(card["identity"]),
                "cells": int(card["cells"]),
                "rate": float(card["rate"]),
            }
    except DAMAGE as error:
        raise TremoraError(f"{path} is damaged. Delete {folder}, and search again.") from error
    raise TremoraError(f"{path} was written by a newer Tremora. Upgrade Tremora.")


class Index:
    """Every write is atomic, so a killed search leaves only whole chunks behind.

    Args:
        identity: all that the arrays depend on, besides the recordings.
        cells: in a chunk. An index that exists keeps its own.
        rate: the recordings' sampling rate, which is kept so that later searches need not look.
        disposable: start afresh, and do not refuse, if the identity has changed.
    """

    def __init__(
        self, folder: Path, identity: dict[str, Any], cells: int, rate: float, disposable: bool = False
    ) -> None:
        identity, earlier = json.loads(json.dumps(identity)), read_card(folder)
        changed = [
            key for key in identity if earlier and not _agrees(earlier["identity"].get(key), identity[key])
        ]
        if changed and not disposable:
            raise TremoraError(
                f"The index in {folder} was made with {_DIFFERENT[changed[0]]}, and cannot be compared with "
                "these queries. Repeat the earlier call, or choose another folder."
            )
        if changed:
            shutil.rmtree(folder)
        self.folder, self.cells = folder, cells if changed else earlier.get("cells", cells)
        if changed or not earlier:
            if not (folder / CARD).exists() and folder.exists() and any(folder.glob("[!.]*")):
                raise TremoraError(f"{folder} is not an index of Tremora's. Choose another folder.")
            card = {"format": "tremora-index", "format_version": FORMAT_VERSION, "identity": identity}
            write_text(folder / CARD, json.dumps(card | {"cells": cells, "rate": rate}, indent=1) + "\n")

    def update(self, indexer: Indexer, spans: dict[Site, Span], cluster: Cluster | None) -> list[Chunk]:
        """Work through the chunks within `spans` that are missing or whose recordings have changed.

        Return all the chunks within `spans`.
        """
        state = {}
        for chunk in self._chunks(indexer, spans):
            start, end = indexer.span(chunk)
            state[chunk] = stamps(
                indexer.source, chunk.site, start - indexer.margin_s, end + indexer.margin_s
            )
        due = [chunk for chunk in state if self._stamps(chunk) != state[chunk]]
        if len(due) < len(state):
            log.info(f"{self.folder} holds {len(state) - len(due)} of the {len(state)} chunks already.")
        with closing(each_chunk(indexer, due, cluster)) as results:
            for chunk, arrays in track(results, "Searching", len(due)):
                own: dict[str, Any] = arrays | {
                    "stamps": np.frombuffer(json.dumps(state[chunk]).encode(), np.uint8)
                }
                with atomic_path(self._path(chunk)) as temporary:
                    np.savez(temporary, **own)
        return list(state)

    def read(self, chunk: Chunk, names: Sequence[str]) -> list[np.ndarray]:
        path = self._path(chunk)
        try:
            with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                return [file[name] for name in names]
        except DAMAGE as error:
            raise TremoraError(f"{path} is damaged. Delete it, and search again.") from error

    def _chunks(self, indexer: Indexer, spans: dict[Site, Span]) -> Iterator[Chunk]:
        source, size = indexer.source, self.cells * indexer.cell_s
        for site, (start, end) in spans.items():
            held = [(start, end)] if from_service(source, site) else source.intervals(site)
            inside = ((max(a, start), min(b, end)) for a, b in held if a < end and b > start)
            for k in sorted({k for a, b in inside for k in range(math.floor(a / size), math.ceil(b / size))}):
                yield Chunk(site, k * self.cells, (k + 1) * self.cells)

    def _stamps(self, chunk: Chunk) -> list[str] | None:
        try:
            return list(json.loads(self.read(chunk, ["stamps"])[0].tobytes()))
        except ValueError:  # it is missing or damaged, and is made again
            return None

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / site_folder(chunk.site.name) / f"{chunk.first}.npz"


def _agrees(earlier: Any, now: Any) -> bool:
    """Compare settings, leaving out those that a later release has added."""
    if isinstance(earlier, dict) and isinstance(now, dict) and earlier:
        return all(key in now and _agrees(value, now[key]) for key, value in earlier.items())
    if isinstance(earlier, list) and isinstance(now, list):
        return len(earlier) == len(now) and all(map(_agrees, earlier, now))
    return bool(earlier == now)


def held_cells(indexer: Indexer, chunk: Chunk) -> tuple[int, int]:
    """Return a chunk's cells without those at either end for which there is nothing to read."""
    (start, end), source = indexer.span(chunk), indexer.source
    held = [(a, b) for a, b in source.intervals(chunk.site) if a < end and b > start] or [(start, end)]
    first, last = math.floor(held[0][0] / indexer.cell_s), math.ceil(held[-1][1] / indexer.cell_s)
    return max(first, chunk.first), min(last, chunk.last)
