"""Opening a catalogue for `recipe=frames`."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from tremora.api.invocation import Invocation, Paths
from tremora.config.build import as_list
from tremora.config.registry import build_part, part_config
from tremora.data.events import EventSet
from tremora.data.splits import trainable
from tremora.data.stretches import Annotations
from tremora.errors import TremoraError, log
from tremora.io.catalogs.events import LABEL_JOINER
from tremora.model.decision import UNKNOWN
from tremora.model.inputs import Inputs
from tremora.model.recipe import MAIN, Recipe
from tremora.signal.preprocess import Preprocess


def is_frames(recipe: Recipe) -> bool:
    """Whether a recipe scores frames. One that joins frames with other parts is refused."""
    named = [part["name"] == "frames" for m in recipe.members.values() for part in (m.features, m.classifier)]
    main = recipe.members.get(MAIN)
    if any(named) and not (named == [True, True] and main and not main.join and not main.reduce):
        raise TremoraError(
            "The features and the classifier of frames work only with each other, with no other member, "
            "nothing joined and reduce=none. Use recipe=frames, and leave the others out."
        )
    return any(named)


@contextmanager
def _each_notice_once() -> Iterator[None]:
    """Clips are read twice: to measure them, and as stretches."""
    told: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.getMessage() not in told
        told.add(record.getMessage())
        return new

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


@_each_notice_once()
def open_stretches(
    call: Invocation, catalog: Paths, recipe: Recipe, keep_test: bool = True
) -> tuple[Inputs, Recipe]:
    """Read the catalogues as stretches of recording, and adapt the recipe to them."""
    member = recipe.members[MAIN]
    events, settings = call.read_catalog(catalog), call.settings("catalog")
    for label in sorted({label for event in events for label in event.labels}):
        if LABEL_JOINER in label or label == UNKNOWN:
            raise TremoraError(
                f'{", ".join(as_list(catalog))}: "{label}" cannot name a class of a frames model. If it is a '
                "list, set catalog.label_separator='\";\"'; otherwise change it with catalog.rename."
            )
    cut, given = call.settings("cut"), member.preprocess.sampling_rate
    cut = replace(cut, sampling_rate=cut.sampling_rate if given == "auto" else given)
    cutting = cut.chosen(events, call.reader, None, None)
    annotations = Annotations(
        call.reader,
        settings.is_background,
        build_part("classifier", member.classifier).unlabelled == "background",
        lambda some: EventSet.open(some, call.reader, *cutting),
    )
    features = build_part("features", member.features)
    step_s = None if features.step_s == "auto" else features.step_s
    stretches, step_s = annotations.stretches(events, step_s, call.seed)
    if not keep_test:
        stretches = list(itertools.compress(stretches, trainable(stretches)))
    inputs = Inputs.read(stretches, call.reader, *cutting)
    if not inputs.readable:
        reason = next(iter(inputs.failures.values()), "See `tremora inspect`.")
        raise TremoraError(f"{', '.join(as_list(catalog))}: no labelled event can be read. {reason}")
    listed = {label for stretch in stretches for label in stretch.labels}
    if lost := listed - {label for record in inputs.records for label in record.event.labels}:
        raise TremoraError(
            f"{', '.join(as_list(catalog))}: no event of the class {', '.join(sorted(lost))} can be read. "
            "Mend the recordings named above, or leave the class out with catalog.drop."
        )
    adapted = replace(features, step_s=step_s).adapted(inputs.event_set.summary())
    as_recorded = Preprocess(
        cutting[0], None, None, None, detrend="none", taper=0, filter="none", align="start"
    )
    if features.step_s == "auto":
        images = adapted.spectrogram
        log.info(
            f"{recipe.name}: a frame every {step_s:g} s, from {images.low_hz:.4g} to {images.high_hz:.5g} Hz."
        )
    member = replace(member, preprocess=as_recorded, features=part_config("frames", adapted))
    return inputs, replace(recipe, members={MAIN: member})
