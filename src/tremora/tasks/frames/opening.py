"""Opening a catalogue for `recipe=frames`."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from tremora.config.build import Paths, as_list
from tremora.config.registry import build_part, part_config
from tremora.data.events import EventSet
from tremora.data.splits import trainable
from tremora.data.stretches import Annotations
from tremora.errors import TremoraError, check_span, check_step, log, significant
from tremora.io.catalogs.events import LABEL_JOINER
from tremora.model.decision import UNKNOWN
from tremora.model.inputs import Inputs
from tremora.model.model import Model
from tremora.model.recipe import MAIN, Recipe
from tremora.signal.preprocess import Preprocess
from tremora.tasks.task import Call
from tremora.tasks.training import check_readable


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


def open_training(call: Call, catalog: Paths, keep_test: bool) -> tuple[Inputs, Recipe]:
    return _stretches(call, catalog, call.recipe, keep_test)


def open_for(call: Call, catalog: Paths, model: Model) -> Inputs:
    return _stretches(call, catalog, model.recipe, keep_test=True)[0]


@_each_notice_once()
def _stretches(call: Call, catalog: Paths, recipe: Recipe, keep_test: bool) -> tuple[Inputs, Recipe]:
    """Read the catalogues as stretches of recording, and adapt the recipe to them."""
    member = recipe.members[MAIN]
    if call.settings("background").recordings:
        raise TremoraError(
            "recipe=frames takes its background from between the boxes. Leave out background.recordings, or "
            "use the default recipe."
        )
    events, settings = call.read_catalog(catalog), call.settings("catalog")
    for label in sorted({label for event in events for label in event.labels}):
        if LABEL_JOINER in label or label == UNKNOWN:
            raise TremoraError(
                f'{", ".join(as_list(catalog))}: "{label}" cannot name a class of a frames model. If it is a '
                "list, set catalog.label_separator='\";\"'; otherwise change it with catalog.rename."
            )
    given = member.preprocess.sampling_rate
    cutting = call.cutting(events, None if given == "auto" else given)
    annotations = Annotations(
        call.reader,
        settings.is_background,
        build_part("classifier", member.classifier).unlabelled == "background",
        lambda some: EventSet.open(some, call.reader, *cutting),
    )
    features = build_part("features", member.features)
    step_s = None if features.step_s == "auto" else features.step_s
    if step_s:
        check_step("features.step_s", step_s, cutting[0])
    if features.spectrogram.window_s != "auto":
        check_span("spectrogram.window_s", features.spectrogram.window_s, cutting[0], 1 << 16)
    stretches, step_s = annotations.stretches(events, step_s, call.seed)
    if not keep_test:
        stretches = list(itertools.compress(stretches, trainable(stretches)))
    inputs = Inputs.read(stretches, call.reader, *cutting)
    if not inputs.readable:
        reason = next(iter(inputs.failures.values()), "See `tremora inspect`.")
        raise TremoraError(f"{', '.join(as_list(catalog))}: no labelled event can be read. {reason}")
    check_readable(stretches, inputs.event_set, ", ".join(as_list(catalog)))
    adapted = replace(features, step_s=step_s).adapted(inputs.event_set.summary())
    if features.step_s == "auto":
        images = adapted.spectrogram
        log.info(
            f"{recipe.name}: a frame every {step_s:g} s, from {significant(images.low_hz, 4)} to "
            f"{significant(images.high_hz, 5)} Hz."
        )
    member = replace(
        member, preprocess=Preprocess.as_recorded(cutting[0]), features=part_config("frames", adapted)
    )
    return inputs, replace(recipe, members={MAIN: member})
