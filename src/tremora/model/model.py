"""A trained model, whatever its task: what it takes, what it gives, and how it is saved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch

from tremora.config.build import Paths, as_list, build
from tremora.data.events import EventSet
from tremora.errors import TremoraError, log, suggest
from tremora.io.atomic import atomic_folder
from tremora.io.reader import EventReader, RecordingSettings
from tremora.model.card import ANY_GROUND_MOTION, Card
from tremora.model.decision import Decision, Priors
from tremora.model.inputs import Inputs, open_inputs
from tremora.model.member import Member, embeddings
from tremora.model.predictions import prediction_table
from tremora.model.readme import Performance, write_readme
from tremora.model.recipe import Recipe
from tremora.model.scores import Scores
from tremora.model.storage import Stored, check_free, write_model
from tremora.nn.devices import choose_device
from tremora.signal.preprocess import Preprocess
from tremora.signal.worker import in_parent
from tremora.state import State
from tremora.waveforms import Waveforms, is_sound

if TYPE_CHECKING:
    import pandas as pd

    from tremora.nn.network import EventNetwork


def task_named(name: str) -> Any:
    """Return a package of `tasks/`. Like a part, a task is found by its name, and imported when needed."""
    return import_module(f"tremora.tasks.{name}")


class Sliding(NamedTuple):
    """How a model finds events in a continuous recording by itself.

    Attributes:
        step, reach: the samples from one frame to the next, and those on either side that decide whether a
            frame belongs to an event.
        min_frames, max_frames: for each class, the frames that a brief event of it lasts, and those beyond
            which a signal is something else, such as a hum.
        probabilities: from samples (station, component, time) to (class, frame), both NaN in gaps.
    """

    step: int
    reach: int
    min_frames: np.ndarray
    max_frames: np.ndarray
    probabilities: Callable[[torch.Tensor], np.ndarray]


@dataclass(eq=False, repr=False, kw_only=True)
class Model(ABC):
    """A trained classifier of events. `tremora.train` and `tremora.load` return one.

    Attributes:
        held_out, held_out_y: calibrated probabilities of training events that were held out, and the truth;
            thresholds for a target precision are set on them.
        attachments: what scans need to know of the training events, such as a trained detector.
    """

    recipe: Recipe
    card: Card
    members: Mapping[str, Member]
    held_out: np.ndarray
    held_out_y: np.ndarray
    attachments: dict[str, State] = field(default_factory=dict)
    device: torch.device = field(default_factory=choose_device)

    @property
    def classes(self) -> list[str]:
        return list(self.card.classes)

    @property
    def sampling_rate(self) -> float:
        return self.card.sampling_rate

    def __repr__(self) -> str:
        return f"Model(recipe={self.recipe.name!r}, classes={self.classes}, {self.sampling_rate:.6g} Hz)"

    def predict(
        self, x: Any, sampling_rate: float | None = None, *, waveforms: Paths = (), inventory: Paths = ()
    ) -> pd.DataFrame:
        """Classify events, and return the columns of predictions.csv with a row for each.

        Args:
            x: a catalogue, a recording or a folder of them; an ObsPy Stream, which is one event; an array
                as `Waveforms.from_array` takes it; or a list of paths or of Streams.
            sampling_rate: of an array, in Hz. Its samples are taken to be in the model's unit.
            waveforms: where the recordings are, for a catalogue that does not say.
            inventory: station metadata, for a model trained in m/s.
        """
        return self.table(self._open(x, sampling_rate, waveforms, inventory, self))

    def embed(
        self, x: Any, sampling_rate: float | None = None, *, waveforms: Paths = (), inventory: Paths = ()
    ) -> np.ndarray:
        """Return the first member's features (event, dimension), pooled over traces.

        It takes what `predict` does. An event that cannot be read is a row of NaN.
        """
        representation = next(iter(self.members.values())).representation
        inputs = self._open(x, sampling_rate, waveforms, inventory)
        return np.stack(list(embeddings(representation, inputs, self.device)))

    def traces(
        self, x: Any, sampling_rate: float | None = None, *, waveforms: Paths = (), inventory: Paths = ()
    ) -> Iterator[np.ndarray]:
        """Yield each event's live traces (trace, time) as the first member sees them, NaN where not real.

        It takes what `predict` does, and gives what an exported ONNX graph takes. For a frames model, that is
        each event's samples (station, component, time).
        """
        inputs = self._open(x, sampling_rate, waveforms, inventory)
        readable = iter(inputs.readable)
        for position in range(len(inputs.events)):
            yield self._graph_input(None if position in inputs.failures else next(readable))

    def network(self, member: str | None = None) -> EventNetwork:
        """Return a copy of a member, by default the first, as a PyTorch module: on the CPU, in eval mode.

        It gives that member's scores before calibration. Train it further as you like: this model stays as
        it is, and `Model.from_network` makes a new one.
        """
        name = next(iter(self.members)) if member is None else member
        if name not in self.members:
            raise TremoraError(f'There is no member "{name}". {suggest(name, self.members)}')
        return self.members[name].network(self.classes).eval()

    @staticmethod
    def from_network(network: Any, data: Any) -> Model:
        """Make a model of an `EventNetwork` or `EventClassifier`, wherever it was trained.

        A backbone or head of your own must be registered, now and whenever the model is loaded.

        Args:
            data: the `EventDataModule`, or the labelled dataset, that it was trained on. Its training events
                set the measure of novelty and what a scan needs. Its validation events calibrate the scores.
        """
        return task_named("events").from_network(network, data)

    def save(self, path: str | Path) -> None:
        """Write the model as a new folder. An existing model is never overwritten."""
        check_free(Path(path))
        with atomic_folder(path) as folder:
            self.write(folder)

    def write(self, folder: Path) -> None:
        write_model(self.stored(), folder)
        write_readme(folder, self.card, self.recipe.name, self.members, self._performance())

    def stored(self) -> Stored:
        members = {name: member.export_state() for name, member in self.members.items()}
        kept = {key: getattr(self, key) for key in ("held_out", "held_out_y", "attachments")}
        return Stored(self.recipe, self.card, list(members), {}, {"members": members, **kept})

    def rules(self) -> dict[str, str]:
        """Return, by member, a decision tree's rules and the features that a ranking kept, as text."""
        return {name: text for name, member in self.members.items() if (text := member.rules(self.classes))}

    def deciding(self, **settings: Any) -> Self:
        """Return this model with other settings of `decision`, such as `priors` or `thresholds`."""
        decision = build(Decision, {**vars(self.recipe.decision), **settings}, "decision")
        model = replace(self, recipe=replace(self.recipe, decision=decision))
        _ = model.thresholds  # an unknown class name is refused now, not after the events are scored
        return model

    @cached_property
    def priors(self) -> Priors:
        """How common each class is taken to be, once any asked rate of false alarms is allowed for."""
        return self.recipe.decision.priors

    @cached_property
    def thresholds(self) -> np.ndarray:
        """The least probability at which each class is named."""
        return self._thresholds()

    @property
    def is_builtin(self) -> bool:
        return all(member.is_builtin for member in self.members.values())

    @property
    def can_fork(self) -> bool:
        """Whether workers may score with this model."""
        return self.device.type == "cpu" and self.is_builtin

    @property
    def sliding(self) -> Sliding | None:
        """None if a scan must find and cut events for this model."""
        return None

    def reweighted(self, probabilities: np.ndarray) -> np.ndarray:
        """Move probabilities (..., class) from the training classes' shares to the decision's priors."""
        return probabilities

    @in_parent
    def score(self, events: Sequence[Waveforms]) -> Scores:
        """Score decoded events, each a `Waveforms` of one."""
        for unit in {event.unit for event in (events.records if isinstance(events, EventSet) else events)}:
            self.check_unit(unit)
        return self._score(events)

    @abstractmethod
    def decide(self, probabilities: np.ndarray, novelty: np.ndarray) -> tuple[list[str], list[str]]:
        """Return each event's prediction or "unknown", and the reason for each "unknown"."""

    def names_in(self, predicted: str) -> list[str]:
        """Return the classes that one of `decide`'s predictions names."""
        return [predicted]

    def table(self, inputs: Inputs, scores: Scores | None = None) -> pd.DataFrame:
        """Return the predictions for `inputs`, whose readable events have `scores` if those are known."""
        scores = scores or (Scores.concat(inputs.scores) if inputs.scores else self.score(inputs.readable))
        predicted, reasons = self.decide(scores.probabilities, scores.novelty)
        window_s = float(self._preprocess.window_s or 0)
        return prediction_table(
            inputs, self.classes, scores.probabilities, predicted, reasons, window_s, sum(self.card.cut_s)
        )

    def check_unit(self, unit: str, sampling_rate: float | None = None) -> None:
        """Refuse data of another kind. An array has no unit of its own, so its `sampling_rate` tells."""
        if self.card.unit == ANY_GROUND_MOTION:
            if unit in ("full scale", "Pa") or is_sound(sampling_rate or 0):
                raise TremoraError(
                    "These recordings are sound, and this model knows a volcano's ground motion only. Find "
                    "calls with `tremora detect`, label some with `tremora review`, and train on those."
                )
            return
        if unit == self.card.unit:
            return
        physical = {"m/s", "Pa"}
        if not physical & {unit, self.card.unit}:
            log.warning(f"The model was trained on data in {self.card.unit}, and these are in {unit}.")
            return
        fix = "Leave out -i" if unit in physical else "Give the stations' responses with -i"
        if {unit, self.card.unit} == physical:
            fix = "Choose the other kind of sensor with recordings.channels and recordings.components"
        raise TremoraError(f"The model was trained in {self.card.unit}, but these data are in {unit}. {fix}.")

    @property
    def _preprocess(self) -> Preprocess:
        return next(iter(self.members.values())).recipe.preprocess

    @abstractmethod
    def _score(self, events: Sequence[Waveforms]) -> Scores: ...

    @abstractmethod
    def _thresholds(self) -> np.ndarray: ...

    @abstractmethod
    def _graph_input(self, event: Waveforms | None) -> np.ndarray:
        """Return what `traces` yields for an event, or for one that cannot be read."""

    @abstractmethod
    def _performance(self) -> Performance: ...

    def _open(
        self, x: Any, sampling_rate: float | None, waveforms: Any, inventory: Any, scorer: Model | None = None
    ) -> Inputs:
        self.check_unit(self.card.unit, sampling_rate)
        settings = build(RecordingSettings, self.card.config.get("recordings"), "recordings")
        reader = EventReader(settings, as_list(waveforms), as_list(inventory))
        inputs = open_inputs(
            x, sampling_rate, reader, self.sampling_rate, self.card.unit, self.card.around_s, scorer
        )
        for unit in {record.unit for record in inputs.records}:
            self.check_unit(unit)
        inputs.note_new_stations(self.card)
        return inputs
