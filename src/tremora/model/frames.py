"""The model of `recipe=frames`, which gives each class a probability of its own."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from scipy.special import expit

from tremora.config.build import Paths
from tremora.config.registry import build_part
from tremora.data.augment import Augment
from tremora.data.events import EventSet
from tremora.data.mixing import Mixing
from tremora.errors import TremoraError
from tremora.io.catalogs.events import LABEL_JOINER
from tremora.model.decision import UNKNOWN, precision_thresholds
from tremora.model.member import Member
from tremora.model.model import Model
from tremora.model.recipe import MemberRecipe
from tremora.model.runs import LONGEST_LEAST
from tremora.model.scores import Scores
from tremora.nn.deep_features import module_state, state_tensors
from tremora.nn.devices import computing, seeded
from tremora.nn.frames import FrameFeatures, FrameNetwork, with_gaps
from tremora.nn.heads import HeadSettings
from tremora.nn.network import Layout
from tremora.nn.settings import LossSettings
from tremora.progress import track
from tremora.state import State
from tremora.waveforms import Waveforms

USUAL_THRESHOLD = 0.5


@dataclass
class FrameSettings:
    """Training of a network that scores every frame.

    Attributes:
        unlabelled: what the time between a recording's boxes is: "background", or unknown and to "ignore".
        width: the frames that the head looks at.
    """

    head: HeadSettings = field(default_factory=HeadSettings)
    loss: LossSettings = field(default_factory=LossSettings)
    augment: Augment = field(default_factory=Augment)
    mixing: Mixing = field(default_factory=Mixing)
    unlabelled: Literal["background", "ignore"] = "background"
    width: int = 5

    def __post_init__(self) -> None:
        if not (1 <= self.width <= 255 and self.width % 2):
            raise ValueError(f"width must be an odd number from 1 to 255, not {self.width}")


class FrameMember(Member):
    """A `FrameNetwork`, with the gain and the offset that turn each class's scores into log odds."""

    net: FrameNetwork
    gain: np.ndarray
    offset: np.ndarray

    def __init__(self, recipe: MemberRecipe, n_classes: int) -> None:
        super().__init__(recipe, n_classes)
        self.settings: FrameSettings = build_part("classifier", recipe.classifier)

    def build(self) -> None:
        features, classes = self.representation.features, [str(k) for k in range(self.n_classes)]
        assert isinstance(features, FrameFeatures)
        layout = Layout(self.recipe.preprocess, features, classes)
        self.net = FrameNetwork(layout, self.settings.head, self.settings.width).eval()

    @torch.no_grad()
    def infer(self, events: Sequence[Waveforms], device: torch.device) -> tuple[np.ndarray, np.ndarray]:
        with computing("scoring"):
            scores = [self.net.to(device)(events[i]).cpu() for i in track(range(len(events)), "Classifying")]
        return torch.cat([torch.empty(0, self.n_classes), *scores]).double().numpy(), np.zeros(len(events))

    @torch.no_grad()
    def frames(self, samples: torch.Tensor, device: torch.device) -> np.ndarray:
        """Return the scores (class, frame) of samples (station, component, time), both NaN in gaps."""
        with computing("scoring"):
            return self.net.to(device).slide(samples).cpu().double().numpy()

    def calibrated(self, scores: np.ndarray) -> np.ndarray:
        """Return the probabilities of scores (..., class)."""
        return expit(self.gain * scores + self.offset)

    def network(self, classes: Sequence[str]) -> FrameNetwork:
        network = copy.deepcopy(self.net).cpu()
        network.classes = list(classes)
        return network

    def export_state(self) -> State:
        own = {"least": self.net.least.cpu().numpy(), "gain": self.gain, "offset": self.offset}
        return {
            "representation": self.representation.export_state(),
            "head": module_state(self.net.head),
            **own,
        }

    def restore_state(self, state: State) -> FrameMember:
        self.representation.restore_state(state["representation"])
        with seeded(0):
            self.build()
        self.net.head.restore(state_tensors(state["head"]))
        self.gain, self.offset, least = state["gain"], state["offset"], state["least"]
        if {x.shape for x in (self.gain, self.offset, least)} != {(self.n_classes,)}:
            raise ValueError("the calibration does not match the classes")
        self.net.least = torch.tensor(least).clamp(1, LONGEST_LEAST)
        return self


class FrameModel(Model):
    """A model whose classes do not exclude each other.

    `held_out` has a row for each clip and each event that was found in the validation stretches: its
    probabilities, NaN for the classes that it says nothing of. `held_out_y` marks those that were right.
    """

    @property
    def member(self) -> FrameMember:
        (member,) = self.members.values()
        assert isinstance(member, FrameMember)
        return member

    @property
    def step(self) -> int:
        """The samples from one frame to the next."""
        return self.member.net.step

    @property
    def least(self) -> np.ndarray:
        """For each class, the frames that a brief event of it lasts."""
        return self.member.net.least.cpu().numpy()

    def frames(self, samples: torch.Tensor) -> np.ndarray:
        """Return the probabilities (class, frame) of samples (station, component, time), both NaN in gaps."""
        return self.member.calibrated(self.member.frames(samples, self.device).T).T

    def score(self, events: Sequence[Waveforms]) -> Scores:
        units = {r.unit for r in events.records} if isinstance(events, EventSet) else {e.unit for e in events}
        for unit in units:
            self.check_unit(unit)
        scores, novelty = self.member.infer(_AtRate(events, self), self.device)
        probabilities = self.member.calibrated(scores)
        return Scores(probabilities, novelty, dict.fromkeys(self.members, probabilities))

    def decide(self, probabilities: np.ndarray, novelty: np.ndarray) -> tuple[list[str], list[str]]:
        """Return each event's classes, joined by ";", or "unknown" with its reason."""
        names = [
            LABEL_JOINER.join(np.compress(own, self.classes)) for own in probabilities >= self.thresholds
        ]
        blank = np.isnan(probabilities).all(1)
        reasons = np.where(
            blank, "no trace that the model can use", "no class reaches its threshold"
        ).tolist()
        return [name or UNKNOWN for name in names], [
            "" if n else r for n, r in zip(names, reasons, strict=True)
        ]

    def reweighted(self, probabilities: np.ndarray) -> np.ndarray:
        return probabilities

    @cached_property
    def thresholds(self) -> np.ndarray:
        decision = self.recipe.decision
        given = decision.thresholds
        levels = np.full(len(self.classes), USUAL_THRESHOLD if isinstance(given, Mapping) else given)
        if decision.target_precision is not None:
            if not len(self.held_out):
                raise TremoraError(
                    "decision.target_precision needs validation events, and this model had none. "
                    "Set decision.thresholds instead."
                )
            for k, (p, right) in enumerate(zip(self.held_out.T, self.held_out_y.T, strict=True)):
                seen = ~np.isnan(p)
                levels[k] = precision_thresholds(p[seen, None], ~right[seen], decision.target_precision)[0]
        if isinstance(given, Mapping):
            named = replace(decision, target_precision=None).class_thresholds(self.classes, levels, levels)
            levels = np.where([name in given for name in self.classes], named, levels)
        return levels

    def traces(
        self, x: Any, sampling_rate: float | None = None, *, waveforms: Paths = (), inventory: Paths = ()
    ) -> Iterator[np.ndarray]:
        """Yield each event's samples (station, component, time), NaN in gaps, for the ONNX graph."""
        inputs = self._open(x, sampling_rate, waveforms, inventory)
        readable = iter(_AtRate(inputs.readable, self))
        for position in range(len(inputs.events)):
            missing = position in inputs.failures
            yield np.empty((0, 1, 0), np.float32) if missing else with_gaps(next(readable)).cpu().numpy()


@dataclass(frozen=True, eq=False)
class _AtRate(Sequence[Waveforms]):
    """Events at the model's sampling rate. Only arrays can come at another."""

    events: Sequence[Waveforms]
    model: FrameModel

    def __len__(self) -> int:
        return len(self.events)

    def __getitem__(self, index: Any) -> Any:
        event = self.events[index]
        same = event.sampling_rate == self.model.sampling_rate
        return event if same else self.model.member.recipe.preprocess(event)
