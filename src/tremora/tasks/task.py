"""The seam between the commands and the tasks. Each task is a package that has what `Task` lists."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

from tremora.config.build import Paths
from tremora.data.events import EventSet
from tremora.errors import TremoraError
from tremora.io.catalogs.events import Event
from tremora.io.reader import EventReader
from tremora.model.card import Card
from tremora.model.inputs import Cutting, Inputs
from tremora.model.model import Model, task_named
from tremora.model.recipe import MAIN, Recipe, RunSettings
from tremora.model.storage import Stored
from tremora.nn.onnx import Graph
from tremora.state import State


class Call(Protocol):
    """What a task asks of the command that runs it; see `api/invocation.py`."""

    seed: int
    parent: Model | None

    @property
    def recipe(self) -> Recipe: ...
    @property
    def reader(self) -> EventReader: ...
    def settings(self, section: str, /) -> Any: ...
    def run(self, folder: Path | None = None) -> RunSettings: ...
    def read_catalog(self, catalogs: Paths) -> list[Event]: ...
    def cutting(self, events: Sequence[Event], rate: float | None = None) -> Cutting: ...
    def open(self, events: Sequence[Event], model: Model | None = None) -> Inputs: ...


class Task(Protocol):
    """All that differs between tasks. Its `Model` scores and decides, and its `Study` measures."""

    Study: Any

    def open_training(self, call: Call, catalog: Paths, keep_test: bool) -> tuple[Inputs, Recipe]:
        """Read and decode labelled catalogues, and adapt the call's recipe to them."""

    def open_for(self, call: Call, catalog: Paths, model: Model) -> Inputs:
        """Read and decode labelled catalogues to evaluate a trained model on."""

    def fit(
        self, call: Call, recipe: Recipe, events: EventSet, run: RunSettings, parent: Model | None
    ) -> Model:
        """Train on what `open_training` gave, or on a part of it, starting from `parent` if there is one."""

    def scan_attachments(self, call: Call, events: EventSet, card: Card) -> dict[str, State]:
        """Return what scans need to know of the training events."""

    def restore(self, stored: Stored) -> Model:
        """Build a model that was read from its folder."""

    def graph(self, model: Model) -> Graph:
        """Return what ONNX is to hold of a model."""


def task_of(recipe: Recipe) -> Task:
    """Return the task of a recipe. One that joins frames with other parts is refused."""
    named = [part["name"] == "frames" for m in recipe.members.values() for part in (m.features, m.classifier)]
    main = recipe.members.get(MAIN)
    if any(named) and not (named == [True, True] and main and not main.join and not main.reduce):
        raise TremoraError(
            "The features and the classifier of frames work only with each other, with no other member, "
            "nothing joined and reduce=none. Use recipe=frames, and leave the others out."
        )
    return task_named("frames" if any(named) else "events")
