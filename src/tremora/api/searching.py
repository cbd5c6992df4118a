"""Search continuous recordings for the likes of a few examples."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from tremora.api.continuous import Time, asked_times, check_recordings, reading_identity
from tremora.api.embedding import default_member
from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.api.prediction import load
from tremora.config.build import settings_of
from tremora.errors import TremoraError, log, suggest
from tremora.io.cache import digest
from tremora.io.links import COLUMN
from tremora.io.recordings.live import Span
from tremora.io.recordings.sources import Site, Source
from tremora.io.tables import write_csv
from tremora.model.model import Model
from tremora.model.representation import Representation, adapted_member
from tremora.model.storage import model_digest
from tremora.monitor.archive import asked_spans
from tremora.monitor.bulletin.events import as_text, event_id
from tremora.monitor.bulletin.outputs import write_annotations
from tremora.monitor.reading import BandAssembler, usual_rate
from tremora.monitor.similar import features, matching
from tremora.monitor.similar.hits import Candidates, Hit, best_hits
from tremora.monitor.similar.index import Index, read_card
from tremora.monitor.similar.queries import Query, check_rates, open_queries, read_queries, widened
from tremora.monitor.similar.settings import SearchSettings
from tremora.monitor.similar.windows import Band, open_ended
from tremora.monitor.store import exclusive
from tremora.signal.preprocess import HIGHEST_CORNER
from tremora.waveforms import DataSummary

_WINDOW_S = {False: 40.0, True: 2.0}  # by whether it is sound, where the queries do not say
_SOUND_SAMPLES, _LONGEST_SOUND_S = 1024, 30.0  # the bounds of a window that follows the queries
_USEFUL_HZ = 2.5  # a seismic channel that does not reach this tells features nothing


def search(
    queries: Paths,
    model: Model | str | Path | None = None,
    *,
    output: str | Path | None = None,
    start: Time | None = None,
    end: Time | None = None,
    scheduler: str | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Rank what is like some examples in the recordings of `waveforms`, and return the rows of hits.csv.

    Args:
        queries: a catalogue of examples, or recordings that hold one each.
        model: compare by this model's features.
        output: a folder for hits.csv and the index. A later search in it indexes only what is new.
        start, end: UTC times, or seconds into recordings that have no clock.
        scheduler: "local", or the address of a Dask scheduler.
    """
    call, model = (Invocation(**options), None) if model is None else Invocation.using(load(model), **options)
    settings: SearchSettings = call.settings("search")
    if model and settings.method == "waveform":
        raise TremoraError("The matched filter uses no model. Leave out --model or search.method=waveform.")
    for name in ("", "hits.csv") if output is not None else ():
        check_output(Path(str(output)) / name, queries)
    times, events = asked_times(start, end), call.read_inputs(queries)
    if not (link := call.link).waveforms:
        raise TremoraError("There is nothing to search. Give the recordings with -w.")
    source = Source(link.waveforms, BandAssembler(call.settings("recordings"), link.inventory))
    check_recordings(source, model, *times)
    spans, sound = asked_spans(source, *times), source.sites()[0].sound
    examples = open_queries(events, call.reader, sound, settings.min_level_db)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if output is None else output)
        stack.enter_context(exclusive(folder))
        run = _Search(call, settings, source, spans, examples, folder, scheduler)
        if settings.method == "waveform" or (settings.method == "auto" and not sound and model is None):
            (candidates, band), overlap = run.by_waveform(), matching.OVERLAP
        else:
            (candidates, band), overlap = run.by_features(model), features.OVERLAP
        hits = _table(
            best_hits(candidates, spans, settings.hits, settings.min_score, overlap), examples, source
        )
        cell = link.cell() if output is None else link.save(folder)
        table = as_text(hits).assign(**{COLUMN: cell} if cell else {})
        if output is not None:
            write_csv(folder / "hits.csv", table)
        if output is not None and sound:
            named = hits.assign(
                predicted=hits["query"], confidence=hits["score"], low_hz=band[0], high_hz=band[1]
            )
            write_annotations(folder, "raven", named)
        return table


@dataclass(frozen=True)
class _Search:
    """Each method returns its scored stretches, and the band that it compared."""

    call: Invocation
    settings: SearchSettings
    source: Source
    spans: dict[Site, Span]
    queries: list[Query]
    folder: Path
    scheduler: str | None

    @property
    def sound(self) -> bool:
        return self.source.sites()[0].sound

    def by_waveform(self) -> tuple[Iterator[Candidates], Span]:
        call, settings, place = self.call, self.settings, self.folder / "matches"
        rate, events = self._archive_rate(place), [query.event for query in self.queries]
        lengths = [query.length_s for query in self.queries]
        band = Band.chosen(
            settings, "search", call.settings("cut").sampling_rate or rate, self.sound, lengths
        )
        check_rates(self.queries, rate, band.high_hz / HIGHEST_CORNER)
        records = read_queries(self.queries, call.reader, band.rate, band.around_s(), open_ended)
        templates = matching.Templates.of(events, records, band)
        self._check_stations(templates)
        self._leave_out_channels_below(2 * band.low_hz)
        matcher = matching.Matcher(self.source, band, templates, call.run().device)
        identity = {
            "templates": digest(templates.samples.numpy(), templates.channels),
            "band": settings_of(band),
        }
        index = self._index(place, identity, matcher, rate, disposable=True)
        log.info(f"Correlating {band} on {len(templates.channels)} channels.")
        chunks = index.update(matcher, self.spans, self.scheduler, settings.workers)
        return matcher.candidates(index, chunks), (band.low_hz, band.high_hz)

    def by_features(self, model: Model | None) -> tuple[Iterator[Candidates], Span]:
        call, settings, place = self.call, self.settings, self.folder / "index"
        if settings.low_hz or settings.high_hz:
            raise TremoraError(
                "search.low_hz and search.high_hz are the matched filter's. For features, set "
                "spectrogram.low_hz and spectrogram.high_hz."
            )
        archive_hz, kept = self._archive_rate(place), read_card(place).get("identity", {}).get("grid", {})
        rate = (
            model.sampling_rate
            if model
            else call.settings("cut").sampling_rate or kept.get("rate", archive_hz)
        )
        check_rates(self.queries, archive_hz, rate)
        usual_s = sum(model.card.cut_s) if model else kept.get("window_s") or self._window_s(rate)
        window = max(round((settings.window_s or usual_s) * rate), 2)
        if model:
            name = call.settings("embed").member or next(iter(model.members))
            if name not in model.members:
                raise TremoraError(
                    f'embed.member: there is no member "{name}". {suggest(name, model.members)}'
                )
            representation = model.members[name].representation
            identity = {"model": model_digest(model.deciding(priors="training")), "features": name}
        else:
            unit = self.source.assembler.units(self.sound)[0]
            recipe = adapted_member(
                default_member(call),
                DataSummary(rate, unit, window / rate, {}, 1, 1, self.sound),
            )
            representation = Representation.of(recipe)
            settled = settings_of([recipe.preprocess, recipe.features, recipe.join])
            identity = {"model": None, "features": [settled, digest(representation.export_state())]}
        centred = representation.preprocess.align in ("center", "start")
        hop = (
            round(settings.hop_s * rate)
            if settings.hop_s
            else kept.get("hop") or window // (4 if centred else 2)
        )
        hop = max(hop, 1)
        self._leave_out_channels_below(min(_USEFUL_HZ, 0.4 * rate))
        describer = features.Describer(
            self.source, representation, rate, window, hop, centred, call.run().device
        )
        grid = {"rate": rate, "window_s": window / rate, "hop": hop}
        index = self._index(
            place, {"model": identity["model"], "grid": grid} | identity, describer, archive_hz
        )
        recut = (lambda event: widened(event, window / rate)) if centred else open_ended
        around_s = window / rate / 4, window / rate * 3 / 4
        vectors = describer.vectors(read_queries(self.queries, call.reader, rate, around_s, recut))
        for query in (q for q, own in zip(self.queries, vectors, strict=True) if np.isnan(own).all()):
            raise TremoraError(
                f"{query.event.origin}: no trace suits these features. Check preprocess.components."
            )
        if longer := [q for q in self.queries if self.sound and (q.length_s or 0) > 2 * window / rate]:
            log.warning(
                f"{longer[0].event.origin} lasts {longer[0].length_s:.3g} s, and only "
                f"{window / rate:.3g} s of it are compared. "
                "For more, search a new folder with search.window_s."
            )
        log.info(f"Comparing the features of windows of {window / rate:.3g} s, every {hop / rate:.3g} s.")
        chunks = index.update(describer, self.spans, self.scheduler, settings.workers)
        return describer.candidates(index, chunks, vectors), (0.0, rate / 2)

    def _archive_rate(self, place: Path) -> float:
        first = min(start for start, _ in self.spans.values())
        kept = read_card(place).get("rate") if place.name == "index" else None
        return kept or usual_rate(self.source, first) or self.queries[0].rate

    def _window_s(self, rate: float) -> float:
        lengths = [query.length_s for query in self.queries if query.length_s]
        if not (self.sound and lengths):
            return _WINDOW_S[self.sound]
        return float(f"{np.clip(np.median(lengths), _SOUND_SAMPLES / rate, _LONGEST_SOUND_S):.2g}")

    def _index(
        self, place: Path, identity: dict[str, Any], indexer: Any, rate: float, disposable: bool = False
    ) -> Index:
        chunk_s = self.settings.chunk_s
        cells = math.ceil(chunk_s / indexer.cell_s) if chunk_s else indexer.cells
        return Index(place, identity | reading_identity(self.source.assembler), cells, rate, disposable)

    def _leave_out_channels_below(self, hz: float) -> None:
        assert isinstance(self.source.assembler, BandAssembler)
        self.source.assembler.needed_hz = 0.0 if self.sound else hz

    def _check_stations(self, templates: matching.Templates) -> None:
        held = {name for site in self.source.sites() for name in site.stations}
        for query, samples in zip(self.queries, templates.samples, strict=True):
            own = {name for (name, _), trace in zip(templates.channels, samples, strict=True) if trace.any()}
            if not own:
                raise TremoraError(f"{query.event.origin}: the query is too short. Lower search.window_s.")
            if held and not self.source.services and not own & held:
                raise TremoraError(
                    f"{query.event.origin}: the query shows at {', '.join(sorted(own))}, and the "
                    f"recordings are of {', '.join(sorted(held)[:8])}. Waveforms repeat only at the same "
                    "station: set search.method=features."
                )


def _table(hits: list[Hit], queries: list[Query], source: Source) -> pd.DataFrame:
    sound, rows = source.sites()[0].sound, []
    for hit in hits:
        start, end = round(hit.start if hit.site.clock else max(hit.start, 0), 6), round(hit.end, 6)
        row = [event_id(start, hit.site), start, end, round(hit.score, 4), queries[hit.query].event.id]
        if sound:
            path, offset_s = source.locate(start + 1e-5, hit.site) or ("", math.nan)
            row += [str(path), round(max(offset_s - 1e-5, 0), 6)]
        rows.append([*row, hit.site.name, hit.site.clock])
    names = ["id", "start", "end", "score", "query", *["path", "offset_s"] * sound, "site", "clock"]
    return pd.DataFrame(rows, columns=names)
