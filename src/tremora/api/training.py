"""Train a model from labelled catalogues."""

from __future__ import annotations

import itertools
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from tremora.api.frames import is_frames, open_stretches
from tremora.api.invocation import Invocation, Options, Paths
from tremora.api.prediction import load
from tremora.config.build import as_list
from tremora.config.compose import RECIPE_SECTIONS
from tremora.config.unread import TRAINING, naming_unread, reading
from tremora.data.bands import in_other_bands
from tremora.data.events import EventSet
from tremora.data.sampling import training_events
from tremora.data.splits import trainable
from tremora.data.stretches import Stretch
from tremora.errors import TremoraError, log
from tremora.io.atomic import atomic_folder
from tremora.io.cache import digest
from tremora.model.fitting import adapted_recipe, check_classes, fit_model
from tremora.model.inputs import Inputs
from tremora.model.model import Model
from tremora.model.recipe import Recipe
from tremora.model.storage import check_free, model_digest, write_model
from tremora.monitor.attachments import attachments
from tremora.nn.devices import launcher_rank


@naming_unread()
def train(
    catalog: Paths,
    recipe: str | None = None,
    *,
    output: str | Path | None = None,
    from_model: Model | str | Path | None = None,
    **options: Unpack[Options],
) -> Model:
    """Train a model on one or several labelled catalogues.

    Args:
        recipe: the name of a recipe; by default "default", or that of `from_model`.
        output: a new folder to save the model in, with its config and logs. Until training ends,
            checkpoints are kept beside it, and the same call resumes from them.
        from_model: a model to adapt to these events, stations and classes.
    """
    parent = None if from_model is None else load(from_model)
    call = Invocation(recipe, parent.card.config if parent else None, **options)
    output = None if output is None else Path(output)
    if output is not None:
        check_free(output)
    inputs, adapted = open_training(call, catalog, keep_test=False)
    events = inputs.event_set
    if filters_to_bands(adapted) and any(record.event.band for record in events.records):
        from tremora.evaluation import checks, splits

        for _, text in checks.shortcut_warnings(
            checks.find_shortcuts(splits.Labelled.of(events), True, 200, ["band"])
        ):
            log.warning(text)
    work = output and work_folder(output, call, adapted, events, parent and model_digest(parent))
    model = fit(call, adapted, events, work, parent)
    if not is_frames(adapted):
        model.attachments = attachments(events, model.card, call.settings("detector"), call.seed)
    if output is not None and work is not None and not launcher_rank():
        with atomic_folder(output) as folder:
            write_model(model, folder)
            (folder / "config.yaml").write_text(call.config_text(adapted), encoding="utf-8")
            for logs in work.glob("*/logs"):
                shutil.copytree(logs, folder / "logs" / logs.parent.name)
        discard(work)
    return model


def open_training(call: Invocation, catalog: Paths, keep_test: bool = True) -> tuple[Inputs, Recipe]:
    """Read and decode the catalogues, and adapt the call's recipe to them. Test rows never train."""
    reading().read.add(TRAINING)
    recipe, _ = call.recipe, call.run().device  # mistakes in the settings show before the data are read
    if is_frames(recipe):
        return open_stretches(call, catalog, recipe, keep_test)
    events, source = call.read_catalog(catalog), ", ".join(as_list(catalog))
    background = call.settings("background")
    if (background.complete or background.spans) and not call.settings("catalog").is_background(
        background.label
    ):
        raise TremoraError(f'background.label is "{background.label}". Add that name to catalog.background.')
    events = training_events(events, call.reader, background, call.seed)
    if filters_to_bands(recipe) and background.other_bands:
        known = (e.label for e in events if e.label and call.settings("catalog").is_background(e.label))
        events += in_other_bands(events, next(known, background.label), call.seed)
    if not keep_test:  # only now, so that no background is drawn where a test event is
        events = list(itertools.compress(events, trainable(events)))
    if len({event.label for event in events} - {None}) < 2:
        check_classes([event.label for event in events], source)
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
    labels = inputs.event_set.labels
    if lost := {event.label for event in events} - {None, *labels}:
        raise TremoraError(
            f"{source}: no event of the class {', '.join(sorted(map(str, lost)))} can be read. "
            "Mend the recordings named above, or leave the class out with catalog.drop."
        )
    check_classes(labels, source)
    return inputs, adapted_recipe(call.recipe, inputs.event_set.summary())


def filters_to_bands(recipe: Recipe) -> bool:
    return any(member.preprocess.event_band for member in recipe.members.values())


def fit(
    call: Invocation,
    recipe: Recipe,
    events: EventSet,
    folder: Path | None = None,
    parent: Model | None = None,
) -> Model:
    """Train as the call says, with logs and checkpoints in `folder`."""
    background = [
        label for label in set(events.labels) if label and call.settings("catalog").is_background(label)
    ]
    if is_frames(recipe):
        from tremora.model.frame_fitting import fit_frames

        model: Model = fit_frames(recipe, events, call.run(folder), parent)
    elif parent and is_frames(parent.recipe):
        raise TremoraError("--from: a frames model can only start another. Leave out the recipe, or --from.")
    else:
        model = fit_model(recipe, events, call.run(folder), background=background, parent=parent)
    # Not the trainer's section, whose logger may name code to import: a model folder never does.
    kept = {key: call.config[key] for key in (*RECIPE_SECTIONS, "recordings") if key in call.config}
    return replace(model, card=replace(model.card, config=kept))


def work_folder(output: Path, call: Invocation, recipe: Recipe, events: EventSet, *more: object) -> Path:
    """Return the folder for unfinished work. Only a run with the same events and settings gets the same."""
    taught = [(r.content, r.event.label, r.event.group, r.event.split, r.start) for r in events.records]
    more += tuple(r.event.boxes for r in events.records if isinstance(r.event, Stretch))
    output = output.absolute()
    return output.with_name(f"{output.name}.partial") / digest(call.resolved(recipe), taught, more)[:12]


def discard(work: Path) -> None:
    shutil.rmtree(work, ignore_errors=True)
    with suppress(OSError):  # other unfinished runs may still be in there
        work.parent.rmdir()


def first_free(path: Path) -> Path:
    """Return the first of PATH, PATH-2, PATH-3 and so on that does not exist."""
    paths = (path.with_name(f"{path.name}-{n}") if n > 1 else path for n in itertools.count(1))
    return next(path for path in paths if not path.exists())
