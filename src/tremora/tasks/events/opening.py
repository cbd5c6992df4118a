"""Opening labelled catalogues as events of one class each."""

import itertools
from collections import Counter
from pathlib import Path

import numpy as np

from tremora.config.build import Paths, as_list
from tremora.data.bands import in_other_bands
from tremora.data.sampling import training_events
from tremora.data.splits import outside_test, trainable
from tremora.data.streamed import open_events
from tremora.errors import TremoraError, log
from tremora.io.catalogs.large_set import LargeSet
from tremora.model.inputs import Inputs
from tremora.model.model import Model
from tremora.model.recipe import Recipe
from tremora.tasks.events.fitting import adapted_recipe, check_classes
from tremora.tasks.events.general import is_general
from tremora.tasks.task import Call
from tremora.tasks.training import check_readable, warn_of_small_classes


def open_training(call: Call, catalog: Paths, keep_test: bool) -> tuple[Inputs, Recipe]:
    if not keep_test and (inputs := _large_set(call, as_list(catalog))):
        return inputs, adapted_recipe(call.recipe, inputs.event_set.summary())
    recipe, events, source = call.recipe, call.read_catalog(catalog), ", ".join(as_list(catalog))
    background = call.settings("background")
    if (background.complete or background.spans or background.recordings) and not call.settings(
        "catalog"
    ).is_background(background.label):
        raise TremoraError(f'background.label is "{background.label}". Add that name to catalog.background.')
    events = training_events(events, call.reader, background, call.seed)
    if filters_to_bands(recipe) and background.other_bands:
        known = (e.label for e in events if e.label and call.settings("catalog").is_background(e.label))
        events += in_other_bands(events, next(known, background.label), call.seed)
    if not keep_test:  # only now, so that no background is drawn where a test event is
        events = list(itertools.compress(events, trainable(events)))
    drawn = [background.label] if background.recordings and not keep_test else []
    check_classes([*(event.label for event in events), *drawn], source, call.parent)
    if several := [event for event in events if event.several_labels]:
        log.warning(
            f"{len(several)} events have several labels, such as {several[0].id}, and {recipe.name} "
            "learns one class for an event. They are left out; recipe=frames learns from them."
        )
        events = [event for event in events if not event.several_labels]
    if not recipe.self_training.rounds and (unlabelled := sum(event.label is None for event in events)):
        log.info(f"{unlabelled} events have no label and are not used. self_training.rounds=1 uses them.")
        events = [event for event in events if event.label is not None]
    inputs = call.open(events)
    read = inputs.event_set
    check_readable(events, read, source)
    check_classes([*read.labels, *drawn], source, call.parent)
    if not is_general(call.parent):
        warn_of_small_classes(Counter(filter(None, read.labels)))
    if not keep_test and filters_to_bands(recipe) and any(event.band for event in events):
        from tremora.evaluation import checks, splits  # an evaluation gives this warning among its own

        shortcuts = checks.find_shortcuts(splits.Labelled.of(read), True, 200, ["band"])
        for _, text in checks.shortcut_warnings(shortcuts):
            log.warning(text)
    return inputs, adapted_recipe(call.recipe, read.summary())


def _large_set(call: Call, paths: list[str]) -> Inputs | None:
    """Open a large SeisBench set with no object for each row, if only networks are to learn from it.

    They read a batch at a time. Any other member goes through every event before it learns.
    """
    recipe, background = call.recipe, call.settings("background")
    networks = all(member.classifier["name"] == "network" for member in recipe.members.values())
    if not networks or len(paths) > 1 or background.complete or background.spans:
        return None
    if not (large := LargeSet.read(Path(paths[0]), call.settings("catalog"), other_columns=False)):
        return None
    events = open_events(large, call.reader, *call.cutting(large))
    wanted, unlabelled = outside_test(events.column("split")), large.table["label"].isna().to_numpy()
    if not recipe.self_training.rounds and (n := np.count_nonzero(wanted & unlabelled)):
        log.info(f"{n} events have no label and are not used. self_training.rounds=1 uses them.")
        wanted &= ~unlabelled
    events = events.subset(np.flatnonzero(wanted))
    check_classes(events.labels, paths[0])
    warn_of_small_classes(Counter(filter(None, events.labels)))
    return Inputs(large, events, events.records, {})


def open_for(call: Call, catalog: Paths, model: Model) -> Inputs:
    events = [event for event in call.read_catalog(catalog) if event.label is not None]
    if not events:
        raise TremoraError(
            f"{', '.join(as_list(catalog))}: no event has a label to score against. "
            "Add labels, name their column with catalog.label_column, or use `tremora predict`."
        )
    return call.open(events, model)


def filters_to_bands(recipe: Recipe) -> bool:
    return any(member.preprocess.event_band for member in recipe.members.values())
