"""Export features of events."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.api.prediction import load
from tremora.config.build import build
from tremora.errors import TremoraError, log, suggest
from tremora.io.feature_files import SUFFIXES, write_features
from tremora.model.inputs import Inputs
from tremora.model.member import embeddings
from tremora.model.model import Model
from tremora.model.representation import Representation, adapted_member
from tremora.nn.backbone import BackboneSettings
from tremora.nn.deep_features import DeepFeatures, Pooling

_BLOCK = 1024


@dataclass(frozen=True)
class EmbedSettings:
    """What is exported.

    Attributes:
        member: whose features; by default the first member's.
        pca: reduce them to this many principal components, fitted on the exported events.
    """

    member: str | None = None
    pca: int | None = None

    def __post_init__(self) -> None:
        if self.pca is not None and self.pca < 1:
            raise ValueError(f"pca must be at least 1, not {self.pca}")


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
            recipe = call.recipe.members[_member(call, list(call.recipe.members))]
            opened = call.open(call.read_inputs(inputs))
            recipe = adapted_member(recipe, opened.event_set.summary())
            log.info(f"{recipe.features['name']} features: {recipe.preprocess}.")
            return cls(call, opened, Representation.of(recipe), None)
        call, model = Invocation.using(load(model), ("backbone", "pooling"), **options)
        representation = _recut(model.members[_member(call, list(model.members))].representation, call)
        opened = call.open(call.read_inputs(inputs), model)
        model.check_unit(opened.event_set.summary().unit)
        return cls(call, opened, representation, model)

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield the features of every input event, some events at a time. An unreadable one's are NaN."""
        rows = embeddings(self.representation, self.inputs, self.call.run().device)
        while block := list(itertools.islice(rows, _BLOCK)):
            yield np.stack(block)


def embed(
    inputs: Paths,
    model: Model | str | Path | None = None,
    *,
    output: str | Path | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame | None:
    """Compute a feature vector for each event, with a model's network or with the config's `features`.

    With an `output` (.npz, .parquet or .csv) the rows are streamed to it and nothing is returned. Without,
    they come back as a table with `id`, `label` and a named column for each feature.
    """
    if output is not None:
        check_output(output, inputs, SUFFIXES)
    embedder = Embedder.open(inputs, model, **options)
    names, blocks = embedder.representation.names(), embedder.blocks()
    if components := embedder.call.settings("embed").pca:
        names, blocks = _principal_components(embedder, components)
    ids = [event.id for event in embedder.inputs.events]
    labels = [event.label or "" for event in embedder.inputs.events]
    if output is not None:
        write_features(Path(output), ids, labels, names, blocks)
        return None
    features = pd.DataFrame(np.concatenate(list(blocks)), columns=names)
    return pd.concat([pd.DataFrame({"id": ids, "label": labels}), features], axis=1)


def _member(call: Invocation, names: list[str]) -> str:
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


def _principal_components(embedder: Embedder, wanted: int) -> tuple[list[str], Iterator[np.ndarray]]:
    """Fit PCA on an even sample of the events that fits in memory, and project all of them."""
    from sklearn.decomposition import PCA

    from tremora.learn.scaling import Scaler

    step = -(-len(embedder.inputs.events) // max(10_000, 2 * wanted))
    sample = np.concatenate([block[~np.isnan(block).all(1)][::step].copy() for block in embedder.blocks()])
    filler, n = Scaler("none").fit(sample), min(wanted, *sample.shape)
    if n < wanted:
        log.warning(
            f"embed.pca is {wanted}, but {len(sample)} events of {sample.shape[1]} features allow {n}."
        )
    pca = PCA(n, random_state=embedder.call.seed).fit(filler.transform(sample))
    blocks = (
        np.where(np.isnan(block).all(1, keepdims=True), np.nan, pca.transform(filler.transform(block)))
        for block in embedder.blocks()
    )
    return [f"pc{i + 1}" for i in range(n)], blocks
