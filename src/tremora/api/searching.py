"""Search continuous recordings for the likes of a few examples."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from tremora.api.continuous import Time, asked_times, check_recordings, read_as_before, reading_identity
from tremora.api.embedding import default_member, member_name
from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.api.prediction import load
from tremora.config.build import settings_of
from tremora.config.sections import merged
from tremora.config.unused import reporting_unused
from tremora.errors import TremoraError, check_step, log, significant
from tremora.io.atomic import temporary_folder
from tremora.io.cache import digest
from tremora.io.catalogs.bulletins import write_annotations
from tremora.io.links import COLUMN
from tremora.io.locks import exclusive
from tremora.io.recordings.sources import Site, Source, Span
from tremora.io.tables import write_csv
from tremora.io.user_code import user_code
from tremora.model.model import Model
from tremora.model.representation import Representation, adapted_member
from tremora.model.storage import model_digest
from tremora.monitor.archive import asked_spans
from tremora.monitor.bulletin.events import as_text, event_id
from tremora.monitor.reading import BandAssembler, usual_rate
from tremora.monitor.similar import features, matching
from tremora.monitor.similar.hits import Candidates, Hit, best_hits
from tremora.monitor.similar.index import Index, Indexer, read_card
from tremora.monitor.similar.queries import Example, check_rates, open_queries, read_queries, widened
from tremora.monitor.similar.settings import SearchSettings
from tremora.monitor.similar.windows import Band, common_band, open_ended
from tremora.signal.preprocess import HIGHEST_CORNER
from tremora.waveforms import DataSummary

_WINDOW_S = {False: 40.0, True: 2.0}  # by whether it is sound, where the queries do not say
_SLOWEST_SOUND_HZ = 1000.0
_SOUND_SAMPLES, _LONGEST_SOUND_S = 1024, 30.0  # the bounds of a window that follows the queries
_BAND = ("low_hz", "high_hz")
_SAMPLES_PER_CYCLE = 2.5  # of the top of the queries' band
_USEFUL_HZ = 2.5  # a seismic channel that does not reach this tells features nothing


@reporting_unused()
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
    if output is not None:
        card = read_card(Path(output, "index")) or read_card(Path(output, "matches"))
        read_as_before(call, card["identity"]["recordings"] if card else {}, output)
    times, events = asked_times(start, end), call.read_inputs(queries)
    if not (link := call.link).waveforms:
        raise TremoraError("There is nothing to search. Give the recordings with -w.")
    source = Source(link.waveforms, BandAssembler(call.settings("recordings"), link.inventory))
    check_recordings(source, model, *times)
    spans, sound = asked_spans(source, *times), source.sites()[0].sound
    examples = open_queries(events, call.reader, sound, settings.min_level_db)
    with ExitStack() as stack:
        folder = stack.enter_context(temporary_folder()) if output is None else Path(output)
        stack.enter_context(exclusive(folder))
        run = _Search(call, settings, source, spans, examples, folder, scheduler)
        call.report_unused("search", [("workers", scheduler != "local", "there is no --scheduler local")])
        if settings.method == "waveform" or (settings.method == "auto" and not sound and model is None):
            call.report_unused("search", [("hop_s", True, "the matched filter tries every sample")])
            candidates, overlap = run.by_waveform(), matching.OVERLAP
        else:
            call.report_unused(
                "search", [("low_hz high_hz", True, "`spectrogram` sets the band of features")]
            )
            candidates, overlap = run.by_features(model), features.OVERLAP
        best = best_hits(candidates, spans, settings.hits, settings.min_score, overlap)
        hits = _table(best, examples, source)
        cell = link.cell() if output is None else link.save(folder)
        table = as_text(hits).assign(**{COLUMN: cell} if cell else {})
        if output is not None:
            write_csv(folder / "hits.csv", table)
        if output is not None and sound:
            named = hits.reindex(columns=hits.columns.union(_BAND))
            named = named.fillna({"low_hz": 0.0, "high_hz": (usual_rate(source) or 0) / 2})
            write_annotations(
                folder / "raven", "raven", named.assign(predicted=hits["query"], confidence=hits["score"])
            )
        return table


@dataclass(frozen=True)
class _Search:
    """One search, by either method."""

    call: Invocation
    settings: SearchSettings
    source: Source
    spans: dict[Site, Span]
    queries: list[Example]
    folder: Path
    scheduler: str | None

    @property
    def sound(self) -> bool:
        return self.source.sites()[0].sound

    def by_waveform(self) -> Iterator[Candidates]:
        call, settings, place = self.call, self.settings, self.folder / "matches"
        rate, events = self._archive_rate(), [query.event for query in self.queries]
        lengths = [query.length_s for query in self.queries]
        band = Band.chosen(
            settings,
            "search",
            call.settings("cut").sampling_rate or rate,
            self.sound,
            lengths,
            common_band(events),
        )
        check_rates(self.queries, rate, band.high_hz / HIGHEST_CORNER)
        records = read_queries(self.queries, call.reader, band.rate, band.around_s(), open_ended)
        templates = matching.Templates.of(events, records, band)
        self._check_stations(templates)
        self._leave_out_channels_below(2 * band.low_hz)
        matcher = matching.Matcher.of(self.source, band, templates, call.run().device)
        identity = {
            "templates": digest(templates.samples.numpy(), templates.channels),
            "band": settings_of(band),
        }
        index = self._index(place, identity, matcher, rate, disposable=True)
        log.info(f"Correlating {band} on {len(templates.channels)} channels.")
        chunks = index.update(matcher, self.spans, call.cluster(self.scheduler, settings.workers))
        return matcher.candidates(index, chunks)

    def by_features(self, model: Model | None) -> Iterator[Candidates]:
        call, settings, place = self.call, self.settings, self.folder / "index"
        card = read_card(place)
        archive_hz, kept = card.get("rate") or self._archive_rate(), card.get("identity", {}).get("grid", {})
        rate = model.sampling_rate if model else self._rate(archive_hz, kept.get("rate"))
        check_rates(self.queries, archive_hz, rate)
        usual_s = sum(model.card.cut_s) if model else kept.get("window_s") or self._window_s(rate)
        check_step("search.window_s", settings.window_s or usual_s, rate)
        window = max(round((settings.window_s or usual_s) * rate), 2)
        window_s = window / rate
        for_sound = self.sound and (not card or "for_sound" in card["identity"])  # an older one keeps its way
        representation, described = self._representation(model, rate, window_s, for_sound)
        centred = representation.preprocess.align in ("center", "start")
        if settings.hop_s:
            check_step("search.hop_s", settings.hop_s, rate)
        hop = (
            round((settings.hop_s or 0) * rate) or kept.get("hop") or max(window // (4 if centred else 2), 1)
        )
        self._leave_out_channels_below(min(_USEFUL_HZ, 0.4 * rate))
        describer = features.Describer(
            self.source, call.run().device, rate, hop, window, representation, centred, for_sound
        )
        identity = {
            "model": model and model_digest(model.deciding(priors="training")),
            "grid": {"rate": rate, "window_s": window_s, "hop": hop},
            "features": described,
            "code": user_code(representation.sets),
            **({"for_sound": True} if for_sound else {}),
        }
        index = self._index(place, identity, describer, archive_hz)
        recut = partial(widened, length_s=window_s) if centred else open_ended
        around_s = window_s / 4, window_s * 3 / 4
        vectors = describer.vectors(read_queries(self.queries, call.reader, rate, around_s, recut))
        for query, vector in zip(self.queries, vectors, strict=True):
            self._check_fit(query, vector, rate, window_s)
        log.info(
            f"Comparing the features of windows of {significant(window_s)} s, every "
            f"{significant(hop / rate)} s."
        )
        chunks = index.update(describer, self.spans, call.cluster(self.scheduler, settings.workers))
        return describer.candidates(index, chunks, vectors)

    def _representation(
        self, model: Model | None, rate: float, window_s: float, for_sound: bool
    ) -> tuple[Representation, Any]:
        """Return it with what tells it from any other of the same model, or of none."""
        if model:
            name = member_name(self.call, list(model.members))
            return model.members[name].representation, name
        data = DataSummary(rate, self.source.assembler.units(self.sound)[0], window_s, {}, 1, 1, self.sound)
        member = default_member(self.call)
        chosen = {key.partition(".")[0] for key in self.call.changed} & {"recipe", "backbone", "pooling"}
        if for_sound and "pooling" in member.features and not chosen:
            # A call lies anywhere in a sliding window, so its features must not say where.
            member = replace(member, features=merged(member.features, {"pooling": {"time": 1}}))
        recipe = adapted_member(member, data)
        representation = Representation.of(recipe)
        settings = settings_of([recipe.preprocess, recipe.features, recipe.join])
        return representation, [settings, digest(representation.export_state())]

    def _check_fit(self, query: Example, vector: np.ndarray, rate: float, window_s: float) -> None:
        origin, band = query.event.origin, query.event.band
        if np.isnan(vector).all():
            raise TremoraError(f"{origin}: no trace suits these features. Check preprocess.components.")
        if band and band[0] >= HIGHEST_CORNER * rate:
            raise TremoraError(
                f"{origin}: the query lies above {band[0]:g} Hz, and the index reaches only {rate / 2:g} Hz. "
                "Search a new folder, with no model or one for that band."
            )
        if self.sound and (query.length_s or 0) > 2 * window_s:
            log.warning(
                f"{origin} lasts {significant(query.length_s or 0)} s, and only {significant(window_s)} s of "
                "it are compared. For more, search a new folder with search.window_s."
            )

    def _archive_rate(self) -> float:
        return usual_rate(self.source, min(start for start, _ in self.spans.values())) or self.queries[0].rate

    def _rate(self, archive_hz: float, kept: float | None) -> float:
        """Return the index's rate. A new one for sound goes no higher than the queries' band needs."""
        band = common_band([query.event for query in self.queries]) if self.sound else None
        enough = float(f"{_SAMPLES_PER_CYCLE * band[1]:.2g}") if band else math.inf
        return (
            self.call.settings("cut").sampling_rate or kept or min(archive_hz, max(enough, _SLOWEST_SOUND_HZ))
        )

    def _window_s(self, rate: float) -> float:
        lengths = [query.length_s for query in self.queries if query.length_s]
        if not (self.sound and lengths):
            return _WINDOW_S[self.sound]
        return float(f"{np.clip(np.median(lengths), _SOUND_SAMPLES / rate, _LONGEST_SOUND_S):.2g}")

    def _index(
        self, place: Path, identity: dict[str, Any], indexer: Indexer, rate: float, disposable: bool = False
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


def _table(hits: list[Hit], queries: list[Example], source: Source) -> pd.DataFrame:
    sound, rows = source.sites()[0].sound, []
    for hit in hits:
        start, end = round(hit.start if hit.site.clock else max(hit.start, 0), 6), round(hit.end, 6)
        row = [event_id(start, hit.site), start, end, round(hit.score, 4), queries[hit.query].event.id]
        if sound:
            path, offset_s = source.locate(start + 1e-5, hit.site) or ("", math.nan)
            row += [str(path), round(max(offset_s - 1e-5, 0), 6)]
        rows.append(
            [*row, *(queries[hit.query].event.band or (math.nan,) * 2), hit.site.name, hit.site.clock]
        )
    names = ["id", "start", "end", "score", "query", *["path", "offset_s"] * sound, *_BAND, "site", "clock"]
    table = pd.DataFrame(rows, columns=names).replace({"high_hz": {math.inf: math.nan}})
    return table if any(query.event.band for query in queries) else table.drop(columns=list(_BAND))
