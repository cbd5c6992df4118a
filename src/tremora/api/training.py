"""Train a model from labelled catalogues."""

import itertools
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from tremora.api.invocation import Invocation, Options, Paths
from tremora.api.prediction import load
from tremora.api.sole_run import sole_run
from tremora.config.build import settings_of
from tremora.config.sections import RECIPE_SECTIONS
from tremora.config.unused import reporting_unused
from tremora.data.events import EventSet
from tremora.data.streamed import StoredRecords
from tremora.io.atomic import atomic_folder
from tremora.io.cache import digest
from tremora.io.user_code import user_code
from tremora.model.inputs import Inputs
from tremora.model.model import Model
from tremora.model.ranks import trained_ranks, with_allowed_ranks
from tremora.model.recipe import Recipe
from tremora.model.storage import check_free, model_digest
from tremora.nn.devices import launcher_rank
from tremora.tasks.task import task_of


@reporting_unused()
@sole_run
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
    call = Invocation(recipe, parent=parent, **options)
    output = None if output is None else Path(output)
    if output is not None:
        check_free(output)
    inputs, adapted = open_training(call, catalog, keep_test=False)
    events = inputs.event_set
    work = output and work_folder(output, call, adapted, events, parent and model_digest(parent))
    model = fit(call, adapted, events, work, parent)
    model.attachments |= task_of(adapted).scan_attachments(call, events, model.card)
    if output is not None and work is not None and not launcher_rank():
        with atomic_folder(output) as folder:
            model.write(folder)
            # A rank that fitting chose is no setting: the same run must choose it again.
            ranks = "".join(
                f"# The rank of {name!r} is {rank}.\n" for name, rank in trained_ranks(model).items()
            )
            (folder / "config.yaml").write_text(ranks + call.config_text(adapted), encoding="utf-8")
            for logs in work.glob("*/logs"):
                shutil.copytree(logs, folder / "logs" / logs.parent.name)
        discard(work)
    return model


def planned_config(catalog: Paths = (), **options: Unpack[Options]) -> str:
    """Return the config.yaml that `train` would keep. With no catalogue, each "auto" stays."""
    call = Invocation(**options)
    if catalog:
        return call.config_text(open_training(call, catalog, keep_test=False)[1])
    text = call.config_text()
    call.settle(sound=False)
    return text


def open_training(call: Invocation, catalog: Paths, keep_test: bool = True) -> tuple[Inputs, Recipe]:
    """Read and decode the catalogues, and adapt the call's recipe to them. Test rows never train."""
    call.uses(*RECIPE_SECTIONS)
    call.settings("trainer")
    recipe, _ = call.recipe, call.run().device  # mistakes in the settings show before the data are read
    inputs, adapted = task_of(recipe).open_training(call, catalog, keep_test)
    return inputs, with_allowed_ranks(adapted, call.changed)


def fit(
    call: Invocation,
    recipe: Recipe,
    events: EventSet,
    folder: Path | None = None,
    parent: Model | None = None,
) -> Model:
    """Train as the call says, with logs and checkpoints in `folder`."""
    model = task_of(recipe).fit(call, recipe, events, call.run(folder), parent)
    # Not the trainer's section, whose logger may name code to import: a model folder never does.
    kept = call.model_sections() | {"recordings": call.config.get("recordings") or {}}
    return replace(model, card=replace(model.card, config=kept))


def work_folder(output: Path, call: Invocation, recipe: Recipe, events: EventSet, *more: object) -> Path:
    """Return the folder for unfinished work. Only a run with the same events, settings and code gets it."""
    taught: object
    if isinstance(records := events.records, StoredRecords):
        taught = records.digest
    else:
        taught = [(r.content, r.event.label, r.event.group, r.event.split, r.start) for r in records]
        more += tuple(getattr(r.event, "boxes", ()) for r in records)
    more += tuple(filter(None, [user_code(settings_of(recipe))]))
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
