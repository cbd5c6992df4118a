"""Export features of events."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.api.prediction import load
from tremora.config.build import Count, build
from tremora.config.sections import merged
from tremora.config.unused import reporting_unused
from tremora.errors import TremoraError, log, suggest
from tremora.io.feature_files import SUFFIXES, write_features
from tremora.model.inputs import Inputs
from tremora.model.member import embeddings
from tremora.model.model import Model
from tremora.model.recipe import MemberRecipe
from tremora.model.representation import Representation, adapted_member
from tremora.model.trace_rows import row_labels, rows_within
from tremora.nn.backbones import BackboneSettings
from tremora.nn.deep_features import DeepFeatures, Pooling

_BLOCK = 1024
_UNCHANGING = "imagenet"
"""The recipe of features with no model: those of the first release, so that files stay comparable."""

Blocks = Callable[[], Iterator[np.ndarray]]


@dataclass(frozen=True)
class EmbedSettings:
    """What is exported.

    Attributes:
        member: whose features; by default the first member's.
        per: what a row describes: an "event", a "station" of one, or a single "trace".
        pca: reduce them to this many principal components, fitted on the exported events.
    """

    member: str | None = None
    per: Literal["event", "station", "trace"] = "event"
    pca: Count | None = None


@dataclass(frozen=True, eq=False)
class Embedder:
    """Opened inputs, and the representation that gives their features."""

    call: Invocation
    inputs: Inputs
    representation: Representation
    model: Model | None

    @classmethod
    def open(cls, inputs: Paths, model: Model | str | Path | None, **options: Unpack[Options]) -> Embedder:
        if model is None:
            call = Invocation(**options)
            if not options.get("config") and "recipe" not in call.overridden:
                call = Invocation(_UNCHANGING, **options)
            default_member(call)  # mistakes in the settings show before the data are read
            opened = call.open(call.read_inputs(inputs))
            recipe = adapted_member(default_member(call), opened.event_set.summary())
            log.info(f"{recipe.features['name']} features: {recipe.preprocess}.")
            return cls(call, opened, Representation.of(recipe), None)
        call, model = Invocation.using(load(model), ("backbone", "pooling"), **options)
        representation = _recut(model.members[member_name(call, list(model.members))].representation, call)
        opened = call.open(call.read_inputs(inputs), model)
        model.check_unit(opened.event_set.summary().unit)
        return cls(call, opened, representation, model)

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield the features of every input event, some events at a time. An unreadable one's are NaN."""
        return _in_blocks(embeddings(self.representation, self.inputs, self.call.run().device))


@reporting_unused()
def embed(
    inputs: Paths,
    model: Model | str | Path | None = None,
    *,
    output: str | Path | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame | None:
    """Compute a feature vector for each event, with a model's network or with the config's `features`.

    With an `output` (.npz, .parquet or .csv) the rows are streamed to it and nothing is returned. Without,
    they come back as a table with `id`, `label` and a named column for each feature. `embed.per=station` or
    `trace` gives a row for each of those, with `station` and `component` columns.
    """
    if output is not None:
        check_output(output, inputs, SUFFIXES)
    embedder = Embedder.open(inputs, model, **options)
    settings, events = embedder.call.settings("embed"), embedder.inputs.events
    names, blocks = embedder.representation.names(), embedder.blocks
    places = list(range(len(events)))
    more: dict[str, list[str]] = {}
    if settings.per != "event":
        source = (embedder.representation, embedder.inputs, settings.per)
        places, more = row_labels(*source)
        blocks = lambda: _in_blocks(rows_within(*source, embedder.call.run().device))  # noqa: E731
    if settings.pca:
        names, blocks = _principal_components(blocks, len(places), settings.pca, embedder.call.seed)
    text = {"id": [events[i].id for i in places], "label": [events[i].label or "" for i in places], **more}
    if output is not None:
        write_features(Path(output), text, names, blocks())
        return None
    features = pd.DataFrame(np.concatenate(list(blocks())), columns=names)
    return pd.concat([pd.DataFrame(text), features], axis=1)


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
