"""Export features of events."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from tremora.api.continuous import are_paths, check_recordings
from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.api.prediction import load
from tremora.config.build import Count, Positive, as_list, build
from tremora.config.sections import merged
from tremora.config.unused import reporting_unused
from tremora.data.events import EventSet
from tremora.errors import TremoraError, check_step, log, suggest
from tremora.io import limits
from tremora.io.catalogs.catalog import names_catalog
from tremora.io.feature_files import SUFFIXES, write_features
from tremora.io.recordings.sources import Source
from tremora.io.times import format_time
from tremora.model.inputs import Inputs, decoded_inputs
from tremora.model.member import embedding, embeddings
from tremora.model.model import Model
from tremora.model.recipe import MemberRecipe
from tremora.model.representation import Representation, adapted_member
from tremora.model.trace_rows import row_labels, rows_within
from tremora.monitor.bulletin.events import event_id
from tremora.monitor.reading import BandAssembler, usual_rate
from tremora.monitor.windows import SlidingWindows
from tremora.nn.backbones import BackboneSettings
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.maps import Pooling
from tremora.signal.preprocess import LONGEST_WINDOW
from tremora.waveforms import DataSummary

_BLOCK = 1024
_UNCHANGING = "imagenet"
"""The recipe of features with no model. It does not follow the default, so that files stay comparable."""

Blocks = Callable[[], Iterator[np.ndarray]]
Described = tuple[dict[str, list[str]], list[str], Blocks]
"""The columns that say what each row is, the features' names, and their values."""


@dataclass(frozen=True)
class EmbedSettings:
    """What is exported.

    Attributes:
        member: whose features; by default the first member's.
        per: what a row describes: an "event", a "station" of one, or a single "trace".
        pca: reduce them to this many principal components, fitted on the exported events.
        window_s: take the inputs as continuous recordings, with a row for each window of this length.
        hop_s: from one window's start to the next; by default a window.
    """

    member: str | None = None
    per: Literal["event", "station", "trace"] = "event"
    pca: Count | None = None
    window_s: Positive | None = None
    hop_s: Positive | None = None

    def __post_init__(self) -> None:
        if self.hop_s and not self.window_s:
            raise ValueError("hop_s needs embed.window_s, the length of the windows")
        if self.window_s and self.per != "event":
            raise ValueError("a window has one row. For one station's, set recordings.stations and not per")


@dataclass(frozen=True, eq=False)
class Embedder:
    """Opened inputs, and the representation that gives their features."""

    call: Invocation
    inputs: Inputs
    representation: Representation
    model: Model | None

    @classmethod
    def open(cls, inputs: Paths, model: Model | str | Path | None, **options: Unpack[Options]) -> Embedder:
        return cls.of(inputs, *_started(model, **options))

    @classmethod
    def of(cls, inputs: Paths, call: Invocation, model: Model | None) -> Embedder:
        representation = model and _own(model, call)
        decoded = decoded_inputs(inputs)
        opened = decoded or call.open(call.read_inputs(inputs), model)
        if not opened.records:
            raise TremoraError("Every trace of these events is flat or missing.")
        events = opened.readable
        data = events.summary() if isinstance(events, EventSet) else DataSummary.of(events)
        if model:
            model.check_unit(data.unit)
        elif decoded:
            call.settle(data.sound)
        return cls(call, opened, representation or _adapted(default_member(call), data), model)

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield the features of every input event, some events at a time. An unreadable one's are NaN."""
        return _in_blocks(embeddings(self.representation, self.inputs, self.call.run().device))


@reporting_unused()
def embed(
    inputs: Any,
    model: Model | str | Path | None = None,
    *,
    output: str | Path | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame | None:
    """Compute a feature vector for each event, with a model's network or with the config's `features`.

    With an `output` (.npz, .parquet or .csv) the rows are streamed to it and nothing is returned. Without,
    they come back as a table with `id`, `label` and a named column for each feature. `embed.per=station` or
    `trace` gives a row for each of those, with `station` and `component` columns. `embed.window_s` gives
    one for each window of continuous recordings, with `start` and `end`.

    With a model, `backbone.layer` and `pooling` may differ from training. Layers beyond the one that it was
    trained up to keep their pretrained weights.
    """
    if output is not None:
        check_output(output, inputs if are_paths(inputs) else (), SUFFIXES)
    call, model = _started(model, **options)
    settings: EmbedSettings = call.settings("embed")
    text, names, blocks = (_of_windows if settings.window_s else _of_events)(inputs, call, model, settings)
    if settings.pca:
        names, blocks = _principal_components(blocks, len(text["id"]), settings.pca, call.seed)
    if output is not None:
        write_features(Path(output), text, names, blocks())
        return None
    features = pd.DataFrame(np.concatenate(list(blocks())), columns=names)
    return pd.concat([pd.DataFrame(text), features], axis=1)


def _started(model: Model | str | Path | None, **options: Unpack[Options]) -> tuple[Invocation, Model | None]:
    if model is not None:
        return Invocation.using(load(model), ("backbone", "pooling"), **options)
    call = Invocation(**options)
    if not options.get("config") and "recipe" not in call.overridden:
        call = Invocation(_UNCHANGING, **options)
    default_member(call)  # mistakes in the settings show before the data are read
    return call, None


def _own(model: Model, call: Invocation) -> Representation:
    return _recut(model.members[member_name(call, list(model.members))].representation, call)


def _adapted(member: MemberRecipe, data: DataSummary) -> Representation:
    recipe = adapted_member(member, data)
    log.info(f"{recipe.features['name']} features: {recipe.preprocess}.")
    return Representation.of(recipe)


def _of_events(inputs: Paths, call: Invocation, model: Model | None, settings: EmbedSettings) -> Described:
    embedder = Embedder.of(inputs, call, model)
    events, blocks = embedder.inputs.events, embedder.blocks
    places = list(range(len(events)))
    more: dict[str, list[str]] = {}
    if settings.per != "event":
        source = (embedder.representation, embedder.inputs, settings.per)
        places, more = row_labels(*source)
        blocks = lambda: _in_blocks(rows_within(*source, call.run().device))  # noqa: E731
    text = {"id": [events[i].id for i in places], "label": [events[i].label or "" for i in places], **more}
    return text, embedder.representation.names(), blocks


def _of_windows(inputs: Paths, call: Invocation, model: Model | None, settings: EmbedSettings) -> Described:
    windows, window_s = _windows(inputs, call, model, settings), settings.window_s or 0
    if model:
        representation = _own(model, call)
    else:
        first = next(filter(None, ([w for w in chunk if w is not None] for chunk in windows.chunks())), None)
        if first is None:
            raise TremoraError(
                "No window holds a live trace. Check recordings.stations and recordings.channels."
            )
        data = replace(DataSummary.of(first), duration_s=windows.length / windows.rate, equal_lengths=True)
        call.settle(data.sound)
        member = default_member(call)
        if member.preprocess.window_s == "auto":
            member = replace(member, preprocess=replace(member.preprocess, window_s=data.duration_s))
        representation = _adapted(member, data)
    if (seen_s := float(representation.preprocess.window_s or window_s)) < 0.98 * window_s:
        log.warning(
            f"These features see {seen_s:g} s of each window of {window_s:g} s. Shorten embed.window_s."
        )
    names = representation.names()

    def blocks() -> Iterator[np.ndarray]:
        for chunk in windows.chunks():
            block = np.full((len(chunk), len(names)), np.nan, np.float32)
            if live := {i: window for i, window in enumerate(chunk) if window is not None}:
                block[list(live)] = embedding(representation.rows(list(live.values()), call.run().device))
            yield block

    starts = [(site, first / windows.rate) for site, firsts in windows.runs for first in firsts.tolist()]
    text = {"id": [event_id(start, site) for site, start in starts], "label": [""] * len(starts)}
    for key, later in (("start", 0), ("end", windows.length / windows.rate)):
        text[key] = [(format_time if site.clock else str)(round(start + later, 6)) for site, start in starts]
    return text, names, blocks


def _windows(inputs: Paths, call: Invocation, model: Model | None, settings: EmbedSettings) -> SlidingWindows:
    if not are_paths(inputs):
        raise TremoraError("embed.window_s slides along recordings. Give their files or their folder.")
    if listed := next((path for path in as_list(inputs) if names_catalog(path)), None):
        raise TremoraError(
            f"{listed} is a catalogue, and embed.window_s slides along recordings. Give those."
        )
    source = Source(
        [*as_list(inputs), *call.waveforms], BandAssembler(call.settings("recordings"), call.inventory)
    )
    check_recordings(source, model)
    rate = model.sampling_rate if model else call.settings("cut").sampling_rate or usual_rate(source)
    window_s, hop_s = settings.window_s or 0, settings.hop_s or settings.window_s or 0
    if not rate or source.services:
        raise TremoraError("embed.window_s needs files with live traces, and cannot slide along a service.")
    for key, seconds in (("embed.window_s", window_s), ("embed.hop_s", hop_s)):
        check_step(key, seconds, rate)
    limits.check(window_s * rate, LONGEST_WINDOW, "embed.window_s spans {} samples", "Shorten it.")
    held_s = sum(end - start for site in source.sites() for start, end in source.intervals(site))
    limits.check(
        held_s / hop_s, limits.CATALOG_ROWS, "These recordings have {} windows", "Raise embed.hop_s."
    )
    windows = SlidingWindows(source, rate, round(window_s * rate), hop_s)
    if not windows.runs:
        raise TremoraError(f"No recording lasts {window_s:g} s. Shorten embed.window_s.")
    return windows


def _in_blocks(rows: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    while block := list(itertools.islice(rows, _BLOCK)):
        yield np.stack(block)


def default_member(call: Invocation) -> MemberRecipe:
    """Return the member whose features a call with no model takes."""
    member = call.recipe.members[member_name(call, list(call.recipe.members))]

    def unscaled(
        features: dict[str, Any],
    ) -> dict[str, Any]:  # so that features stay comparable over the years
        automatic = features.get("backbone", {}).get("normalize") == "auto"
        return merged(features, {"backbone": {"normalize": False}}) if automatic else features

    join = {name: unscaled(features) for name, features in member.join.items()}
    return replace(member, features=unscaled(member.features), join=join)


def member_name(call: Invocation, names: list[str]) -> str:
    name = call.settings("embed").member or names[0]
    if name not in names:
        raise TremoraError(f'embed.member: there is no member "{name}". {suggest(name, names)}')
    return name


def _recut(representation: Representation, call: Invocation) -> Representation:
    """Apply the overrides that a trained network allows: another layer, and another pooling."""
    backbone, pooling, features = call.given("backbone"), call.given("pooling"), representation.features
    if not (backbone or pooling):
        return representation
    if not isinstance(features, DeepFeatures) or backbone.keys() - {"layer"}:
        raise TremoraError(
            "With a model, only backbone.layer and pooling can be set, and only for a network."
        )
    if backbone:
        features = features.cut_at(build(BackboneSettings, backbone, "backbone").layer)
    pooled = replace(features, pooling=build(Pooling, vars(features.pooling) | pooling, "pooling"))
    return representation.with_features(pooled.using(features.network))


def _principal_components(blocks: Blocks, n_rows: int, wanted: int, seed: int) -> tuple[list[str], Blocks]:
    """Fit PCA on an even sample of the events that fits in memory, and project all of them."""
    from sklearn.decomposition import PCA

    from tremora.learn.scaling import Scaler

    step = -(-n_rows // max(10_000, 2 * wanted))
    sample = np.concatenate([block[~np.isnan(block).all(1)][::step].copy() for block in blocks()])
    filler, n = Scaler("none").fit(sample), min(wanted, *sample.shape)
    if n < wanted:
        log.warning(f"embed.pca is {wanted}, but {len(sample)} rows of {sample.shape[1]} features allow {n}.")
    pca = PCA(n, random_state=seed).fit(filler.transform(sample))

    def projected() -> Iterator[np.ndarray]:
        for block in blocks():
            missing = np.isnan(block).all(1, keepdims=True)
            yield np.where(missing, np.nan, pca.transform(filler.transform(block)))

    return [f"pc{i + 1}" for i in range(n)], projected
