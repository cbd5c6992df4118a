"""The scan folder: scan.json says what was scanned and how, and scores/ holds one file for each segment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tremora.compat import scans as compat
from tremora.errors import TremoraError
from tremora.io.recordings.sources import Site, Span, joined
from tremora.monitor.chunks import ChunkStore, difference
from tremora.monitor.plan import BLOCK
from tremora.monitor.rows import blank_like
from tremora.monitor.segment import Segment
from tremora.monitor.takeover import ModelRecord, handed_over

FORMAT_VERSION = 3

_PACKED_BYTES = 1 << 18  # of rows, above which a segment is compressed


@dataclass
class SiteProgress:
    """One site of a scan.

    Attributes:
        spans: the stretches of time that were asked for and are finished.
        reported: the block up to which a live scan has announced its events.
        stations: all that the recordings have ever named, even if they held no data.
    """

    sound: bool
    clock: bool
    spans: list[Span] = field(default_factory=list)
    reported: int | None = None
    stations: list[str] = field(default_factory=list)


class Store:
    """A scan's folder: its sites, and their segments as the chunks of a `ChunkStore`.

    Attributes:
        rates: those of the recorders that are scanned at another rate than the plan's.
        models: all that have scored it, in order of their first run.
        remembered: what a run was told and later ones go by: the `size` line, and the `origin` of exports.
    """

    def __init__(
        self,
        folder: Path,
        identity: dict[str, Any],
        model: ModelRecord | None = None,
        takeover: str | None = None,
    ) -> None:
        """Open or begin a scan. One of another `identity` is refused, unless its `model` may take over."""
        self.folder, self.identity, self.chunks = folder, identity, _chunks(folder)
        earlier, self.sites = _read_card(folder)
        with self.chunks.card() as card:
            self.rates = {name: float(rate) for name, rate in card.get("rates", {}).items()}
            self.remembered: dict[str, Any] = dict(card.get("remembered", {}))
            self.models = [
                ModelRecord(**{k: v for k, v in own.items() if k != "name"}) for own in card.get("models", ())
            ]
        if self.chunks.is_empty:
            self.models = []
        elif earlier:
            self.models = self.models or [self._only_model(earlier)]
            earlier = handed_over(folder, earlier, self.models[self.current], identity, takeover)
        for name in () if earlier else ("events.csv", "coverage.csv", "report.html", "scores"):
            if (folder / name).exists():
                raise TremoraError(f"{folder} holds {name}, but no scan. Choose another folder.")
        if other := difference(earlier, identity):
            if not self.chunks.is_empty:
                raise TremoraError(
                    f"{folder} was scanned with {other}, and the results would be mixed. "
                    "Choose another folder, or repeat the earlier call."
                )
            self.sites.clear()
            self.rates.clear()
        model = model or ModelRecord(identity["model"], True)
        by_digest = {own.digest: replace(own, current=False) for own in self.models} | {model.digest: model}
        self.models = list(by_digest.values())
        self.save()

    def _only_model(self, identity: dict[str, Any]) -> ModelRecord:
        """Return what is known of the model of a folder from before format 3."""
        window, n_scores = identity["plan"]["before"] + identity["plan"]["after"], 0
        for name in self.sites:
            for first, _ in islice(self.chunks.descriptions(name), 1):
                with self.chunks.open(name, first) as (_, arrays):
                    n_scores = arrays["rows"]["p"].shape[1]
        return ModelRecord(identity["model"], True, window=window, n_scores=n_scores)

    @property
    def current(self) -> int:
        """The number of the model that scores new events."""
        return next(k for k, model in enumerate(self.models) if model.current)

    @property
    def most_classes(self) -> int:
        return max(model.n_scores for model in self.models)

    def save(self) -> None:
        sites = {name: asdict(site) for name, site in sorted(self.sites.items())}
        models = [{"name": model.name} | asdict(model) for model in self.models]
        self.chunks.save_card(
            self.identity, sites=sites, rates=self.rates, models=models, remembered=self.remembered
        )

    def enter(self, site: Site) -> SiteProgress:
        progress = self.sites.setdefault(site.name, SiteProgress(site.sound, site.clock))
        progress.stations = sorted({*progress.stations, *site.stations})
        return progress

    def finished(self, site: Site, start: float, end: float) -> None:
        scanned = self.enter(site)
        scanned.spans = joined([*scanned.spans, (start, end)])

    def drop(self, name: str) -> None:
        self.chunks.remove_site(name)
        del self.sites[name]
        self.save()

    def put(self, name: str, segment: Segment) -> None:
        """Keep a segment, in the place of any that starts where it does."""
        arrays = {key: value for key, value in vars(segment).items() if isinstance(value, np.ndarray)}
        about = {key: value for key, value in vars(segment).items() if key not in arrays}
        about["models"] = np.unique(segment.rows["model"]).tolist()
        self.chunks.put(name, segment.first, about, arrays, segment.rows.nbytes > _PACKED_BYTES)

    def segment(self, name: str, first: int) -> Segment:
        with self.chunks.open(name, first) as (about, arrays):
            stored = about | {key: arrays[key] for key in arrays if key != "about"}
            stored.pop("models", None)
            stored["problems"] = [tuple(problem) for problem in about["problems"]]
            stored["faults"] = [tuple(fault) for fault in about.get("faults", ())]
            block = BLOCK * self.identity["plan"]["frame"]
            return Segment(**compat.segment(stored, blank_like(stored["rows"], self.most_classes), block))

    def segments(self, name: str) -> Iterator[Segment]:
        """Yield a site's segments in order, one in memory at a time."""
        return (self.segment(name, first) for first in self.chunks.firsts(name))


def earlier_reading(folder: Path) -> dict[str, Any]:
    """Return the `recordings` settings of the scores that a folder holds, or nothing."""
    return {} if _chunks(folder).is_empty else _read_card(folder)[0].get("recordings", {})


def earlier_plan(folder: Path) -> dict[str, Any]:
    """Return the plan of the scores that a folder holds, or nothing."""
    return {} if _chunks(folder).is_empty else _read_card(folder)[0].get("plan", {})


def scanned_until(folder: Path, name: str) -> float | None:
    """Return the time at which a site's finished stretches end, if there are any."""
    site = _read_card(folder)[1].get(name)
    return site.spans[-1][1] if site and site.spans else None


def _chunks(folder: Path) -> ChunkStore:
    return ChunkStore(folder / "scan.json", folder / "scores", "tremora-scan", FORMAT_VERSION)


def _read_card(folder: Path) -> tuple[dict[str, Any], dict[str, SiteProgress]]:
    """Return a scan's identity and its sites, or nothing if the folder holds no scan."""
    with _chunks(folder).card() as card:
        sites = {
            name: SiteProgress(**site | {"spans": [(float(a), float(b)) for a, b in site["spans"]]})
            for name, site in (card["sites"] if card else {}).items()
        }
        return card and card["identity"] | {"plan": compat.plan(card["identity"]["plan"])}, sites
