"""What maps and reviews start from: the readable events of some inputs, and their features."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import numpy as np

from tremora.api.embedding import Embedder
from tremora.api.invocation import Invocation, Options, Paths
from tremora.config.build import as_list
from tremora.config.sections import SHARED_SECTIONS
from tremora.data.events import EventSet
from tremora.errors import TremoraError, log
from tremora.io.links import result_tables
from tremora.model.model import Model
from tremora.model.recipe import MemberRecipe
from tremora.pages.links import source_name

_IMAGES = ("deep", "sonogram", "spectrogram")  # all their values are in one unit


@dataclass(frozen=True, eq=False)
class EmbeddedEvents:
    """The same features that `tremora embed` writes, held in memory.

    Attributes:
        events: those that have features. Its `failures` say why the other inputs have none.
        features: (event, dimension).
        member: the recipe that gave them.
        source: the inputs' name, for a heading.
    """

    embedder: Embedder
    events: EventSet
    features: np.ndarray
    member: MemberRecipe
    source: str

    @classmethod
    def open(
        cls, inputs: Paths, model: Model | str | Path | None, **options: Unpack[Options]
    ) -> EmbeddedEvents:
        inputs = result_tables(as_list(inputs))
        embedder = Embedder.open(inputs, model, **(options if model else _with_defaults(options)))
        readable = embedder.inputs.event_set
        index = {record.position: i for i, record in enumerate(readable.records)}
        features = np.empty((len(readable), len(embedder.representation.names())), np.float32)
        usable: list[int] = []
        failures = dict(readable.failures)
        for position, row in enumerate(itertools.chain.from_iterable(embedder.blocks())):
            if not np.isnan(row).all():
                features[len(usable)] = row
                usable.append(index[position])
            elif position not in failures:
                failures[position] = "It has no trace that these features can use."
                log.warning(f"Event {embedder.inputs.events[position].id} is left out. {failures[position]}")
        if not usable:
            raise TremoraError(
                "No event has a trace that these features can use. Check preprocess.components."
            )
        members = (embedder.model or embedder.call).recipe.members
        member = members[embedder.call.settings("embed").member or next(iter(members))]
        first, *others = as_list(inputs)
        source = source_name(first) + f" and {len(others)} more" * bool(others)
        events = replace(readable.subset(usable), failures=failures)
        return cls(embedder, events, features[: len(usable)], member, source)


def _with_defaults(options: Options) -> Options:
    """Unless the user chose others, take band features: they need no download, and group events best."""
    if options.get("config") or Invocation(**options).overridden & {"recipe", "embed", *SHARED_SECTIONS}:
        return options
    given = as_list(options.get("overrides"))
    name = next((word.removeprefix("features=") for word in given if word.startswith("features=")), None)
    defaults = [*([] if name else ["features=bands"]), f"scale={'global' if name in _IMAGES else 'standard'}"]
    return {**options, "overrides": [*defaults, *given]}
