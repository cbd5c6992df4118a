"""The trained model: members, their fusion, and the decision."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from tremora.config.build import Paths, as_list, build
from tremora.data.events import EventSet
from tremora.errors import TremoraError, log, suggest
from tremora.io.atomic import atomic_folder
from tremora.io.recordings.reader import EventReader, RecordingSettings
from tremora.learn.fusion import Fusion
from tremora.model.batches import Batch, in_batches, scores_apart
from tremora.model.card import Card
from tremora.model.decision import NO_SIGNAL, UNKNOWN, Decision
from tremora.model.inputs import Inputs, open_inputs
from tremora.model.member import Member, embeddings
from tremora.model.presence import level_of, size_allowance
from tremora.model.recipe import Recipe
from tremora.model.scores import Scores, prediction_table
from tremora.model.storage import check_free, write_model
from tremora.nn.devices import choose_device
from tremora.signal.preprocess import Preprocess
from tremora.state import State
from tremora.waveforms import Waveforms

if TYPE_CHECKING:
    import pandas as pd

    from tremora.nn.network import EventNetwork


@dataclass(eq=False, repr=False)
class Model:
    """A trained classifier of events. `tremora.train` and `tremora.load` return one.

    Attributes:
        held_out, held_out_y: calibrated probabilities and classes of training events that were held out
            in the inner folds; thresholds for a target precision are set on them.
        attachments: what other layers store with the model, such as a trained detector.
        faintest_db: for each class, the level above the noise below which a record holds no signal. Models
            of the first release have none.
    """

    recipe: Recipe
    card: Card
    members: dict[str, Member]
    fusion: Fusion
    held_out: np.ndarray
    held_out_y: np.ndarray
    attachments: dict[str, State] = field(default_factory=dict)
    device: torch.device = field(default_factory=choose_device)
    faintest_db: np.ndarray | None = None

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

        It takes what `predict` does, and gives what an exported ONNX graph takes.
        """
        preprocess = self._preprocess
        inputs = self._open(x, sampling_rate, waveforms, inventory)
        readable = iter(inputs.readable)
        for position in range(len(inputs.events)):
            if position in inputs.failures:
                yield np.empty((0, preprocess.n_samples or 0), np.float32)
            else:
                samples, real, _ = preprocess(next(readable)).traces()
                yield samples.where(real, torch.nan).cpu().numpy()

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
        from tremora.api.networks import model_of

        return model_of(network, data)

    def save(self, path: str | Path) -> None:
        """Write the model as a new folder. An existing model is never overwritten."""
        check_free(Path(path))
        with atomic_folder(path) as folder:
            write_model(self, folder)

    def rules(self) -> dict[str, str]:
        """Return, by member, a decision tree's rules and the features that a ranking kept, as text."""
        return {name: text for name, member in self.members.items() if (text := member.rules(self.classes))}

    def deciding(self, **settings: Any) -> Model:
        """Return this model with other `priors`, `thresholds`, `target_precision` or `novelty`."""
        decision = build(Decision, {**vars(self.recipe.decision), **settings}, "decision")
        model = replace(self, recipe=replace(self.recipe, decision=decision))
        _ = model.thresholds  # an unknown class name is refused now, not after the events are scored
        return model

    @cached_property
    def thresholds(self) -> np.ndarray:
        """The least probability at which each class is named."""
        if self.recipe.decision.target_precision is not None and self.held_out_caveat:
            log.warning(self.held_out_caveat)
        return self.recipe.decision.class_thresholds(
            self.classes, self.reweighted(self.held_out), self.held_out_y
        )

    @property
    def held_out_caveat(self) -> str | None:
        """Why the held-out accuracy and the thresholds do not describe the saved weights, if that is so."""
        training, lead = self.card.training, "The held-out accuracy and thresholds do not describe the saved"
        if not len(self.held_out_y):
            return None
        if training.get("model_labelled_events"):
            return f"{lead} model: they are those before self-training."
        for name, member in self.recipe.members.items():
            done = training.get("networks", {}).get(name, member.classifier)
            if done.get("calibrated_on", done.get("calibrate_on")) == "probe" and done.get("kept_epoch") != 0:
                return (
                    f"{lead} network: they come from its frozen start. Rows marked dev, "
                    "trainer.validation_share=0.2 or classifier.calibrate_on=refit give the network's own."
                )
        return None

    def reweighted(self, probabilities: np.ndarray) -> np.ndarray:
        """Move probabilities (..., class) from the training classes' shares to the decision's priors."""
        return self.recipe.decision.reweighted(probabilities, self.classes, np.array(self.card.counts))

    def score(self, events: Sequence[Waveforms]) -> Scores:
        """Score decoded events, each a `Waveforms` of one."""
        for unit in (
            {r.unit for r in events.records} if isinstance(events, EventSet) else {e.unit for e in events}
        ):
            self.check_unit(unit)
        members = list(self.members.values())
        level = [] if self.faintest_db is None else [level_of(self._preprocess)]

        def judged(batch: Batch) -> np.ndarray:
            columns = [np.column_stack(member.judge(batch)) for member in members]
            return np.hstack([*columns, *(own.of_batch(batch).values.cpu().numpy() for own in level)])

        representations, width = [member.representation for member in members] + level, len(self.classes) + 1
        batches = in_batches(judged, events, representations, self.device, "Classifying", scores_apart(self))
        table = np.concatenate([np.empty((0, len(members) * width + len(level))), *batches])
        by_member = table[:, : len(members) * width].reshape(-1, len(members), width).swapaxes(0, 1)
        raw, novelty, levels = by_member[..., :-1], by_member[..., -1], table[:, -1]
        alone = self.reweighted(np.exp(self.fusion.member_log_proba(raw)))
        probabilities = self.reweighted(self.fusion.predict_proba(raw))
        strangest = np.fmax.reduce(novelty, axis=0, initial=0)
        if self.faintest_db is not None:
            strangest /= size_allowance(levels)
            strangest[levels < self.faintest_db[np.nan_to_num(probabilities).argmax(1)]] = NO_SIGNAL
        return Scores(probabilities, strangest, dict(zip(self.members, alone, strict=True)))

    def decide(self, probabilities: np.ndarray, novelty: np.ndarray) -> tuple[list[str], list[str]]:
        """Return each event's class or "unknown", and the reason for each "unknown"."""
        best = np.nan_to_num(probabilities).argmax(1)
        confidence = probabilities[np.arange(len(best)), best]
        limit = self.recipe.decision.novelty
        strange = novelty > (np.inf if limit is None else limit)
        causes = {
            "no trace that the model can use": np.isnan(confidence),
            "no signal": strange & (novelty == NO_SIGNAL),
            "unlike any training event": strange,
            "below the class's threshold": confidence < self.thresholds[best],
        }
        reasons = np.select(list(causes.values()), list(causes), "").tolist()
        return [
            UNKNOWN if why else self.card.classes[k] for k, why in zip(best, reasons, strict=True)
        ], reasons

    def table(self, inputs: Inputs, scores: Scores | None = None) -> pd.DataFrame:
        """Return the predictions for `inputs`, whose readable events have `scores` if those are known."""
        scores = scores or (Scores.concat(inputs.scores) if inputs.scores else self.score(inputs.readable))
        predicted, reasons = self.decide(scores.probabilities, scores.novelty)
        window_s = float(self._preprocess.window_s or 0)
        return prediction_table(
            inputs, self.classes, scores.probabilities, predicted, reasons, window_s, sum(self.card.cut_s)
        )

    def check_unit(self, unit: str) -> None:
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

    def _open(
        self, x: Any, sampling_rate: float | None, waveforms: Any, inventory: Any, scorer: Model | None = None
    ) -> Inputs:
        settings = build(RecordingSettings, self.card.config.get("recordings"), "recordings")
        reader = EventReader(settings, as_list(waveforms), as_list(inventory))
        inputs = open_inputs(
            x, sampling_rate, reader, self.sampling_rate, self.card.unit, self.card.around_s, scorer
        )
        for unit in {record.unit for record in inputs.records}:
            self.check_unit(unit)
        inputs.note_new_stations(self.card)
        return inputs
