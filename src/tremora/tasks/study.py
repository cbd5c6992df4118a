"""Labelled data that an evaluation divides into folds, scores and measures."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from tremora.evaluation.held_out import HeldOut
from tremora.evaluation.metrics import Figures
from tremora.evaluation.settings import ReportSettings
from tremora.evaluation.splits import Labelled, Partition
from tremora.io.catalogs.events import Event
from tremora.model.inputs import Inputs
from tremora.model.model import Model
from tremora.model.recipe import Recipe
from tremora.state import State
from tremora.tasks.task import Call
from tremora.waveforms import Waveforms


class Study(ABC):
    """One task's part in an evaluation of a `recipe`, or of a trained `model`.

    Attributes:
        data: what the folds divide.
        inputs, rows: the catalogue's events that get a row in predictions.csv, and the readable ones.
        held, warnings, doubtful: the held-out scores, the kind and text of each warning, and the events whose
            labels the report shows; all set by `measure`.
    """

    held: HeldOut
    warnings: list[tuple[str, str]]
    doubtful: Sequence[Waveforms] = ()

    def __init__(
        self, call: Call, catalog: Sequence[Event], opened: Inputs, recipe: Recipe, model: Model | None
    ) -> None:
        self.call, self.catalog, self.inputs, self.recipe, self.model = call, catalog, opened, recipe, model
        self.report: ReportSettings = call.settings("report")
        self.data = self.rows = Labelled.of(opened.event_set, model.classes if model else self._untaught())

    def _untaught(self) -> Sequence[str]:
        """Return the classes that a fold's model may name although no event has them."""
        return ()

    def of_rows(self, partition: Partition) -> Partition:
        """Return a partition of `data` as one of `rows`."""
        return partition

    @abstractmethod
    def score(self, model: Model, partition: Partition) -> State:
        """Return what is kept of a fold: at least what `score_trial` gives for its held-out rows."""

    @abstractmethod
    def measure(
        self, held: HeldOut, partitions: Sequence[Partition], results: Sequence[State], thorough: bool
    ) -> Figures:
        """Return the figures of metrics.json. Only `thorough` ones look at the recordings again."""

    def examine(self, model: Model, partition: Partition) -> tuple[Figures, Figures | None]:
        """Return a fold's model's time per event and what it relies on, where the task can tell."""
        return {}, None
