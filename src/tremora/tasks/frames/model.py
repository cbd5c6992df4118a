"""The model of `recipe=frames`, which gives each class a probability of its own."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch
from scipy.special import expit

from tremora.config.build import parameters
from tremora.config.registry import build_part
from tremora.config.unused import Rule
from tremora.data.augment import Augment
from tremora.data.mixing import Mixing
from tremora.errors import TremoraError, significant
from tremora.io.catalogs.events import LABEL_JOINER
from tremora.model.decision import UNKNOWN, precision_thresholds
from tremora.model.member import Member
from tremora.model.model import Model, Sliding
from tremora.model.readme import Performance
from tremora.model.recipe import MAIN, MemberRecipe
from tremora.model.scores import Scores
from tremora.model.storage import Stored
from tremora.nn.deep_features import module_state, state_tensors
from tremora.nn.devices import computing, seeded
from tremora.nn.frames import FrameFeatures, FrameNetwork, best_mean, with_gaps
from tremora.nn.heads import HeadSettings
from tremora.nn.heads.base import Notify, Shape
from tremora.nn.network import Layout
from tremora.nn.settings import LossSettings
from tremora.progress import track
from tremora.signal.preprocess import Preprocess
from tremora.signal.worker import in_parent
from tremora.state import State
from tremora.tasks.frames.runs import MAX_MIN_FRAMES, REACH, inside_events, runs
from tremora.waveforms import Waveforms

USUAL_THRESHOLD = 0.5
_ABSENT = -1e3  # a score
_AT_ONCE = 256  # events that are held in memory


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

    def unused_settings(self) -> Iterator[Rule]:
        conditioning = " ".join(
            f"/preprocess.{key}" for key in parameters(Preprocess) if key != "sampling_rate"
        )
        images = " ".join(f"/spectrogram.{key}" for key in ("width", "channels", "max_snr_db", "taper"))
        members = "/stack /fusion /scale /max_per_class /keep_per_class"
        yield (
            conditioning,
            True,
            "frames takes recordings as they are; spectrogram and recordings choose its input",
        )
        yield images, True, "frames draws its own images"
        yield members, True, "frames is one network, which sees all events"
        yield "/calibration", True, "frames calibrates each class on the validation events"
        yield "/copies /report.conditions", True, "frames mixes its own crops; see classifier.mixing"
        yield "/self_training", True, "frames does not train on its own guesses"
        yield "/decision.priors /decision.novelty", True, "frames judges each class by its threshold alone"
        yield "/augment.shift", True, "crops are drawn at any time"
        yield "/loss.options", True, "the losses of frames take none"
        yield "/report.half_stations", True, "frames is scored on all stations"

    def fitted_to(self, shape: Shape, notify: Notify) -> dict[str, Any]:
        return {"head": self.head.fitted_to((*shape, self.width), notify)}


class FrameMember(Member):
    """A `FrameNetwork`, with the gain and the offset that turn each class's scores into log odds.

    Attributes:
        max_frames: for each class, the length beyond which a signal is not taken for it.
    """

    net: FrameNetwork
    gain: np.ndarray
    offset: np.ndarray

    def __init__(self, recipe: MemberRecipe, n_classes: int) -> None:
        super().__init__(recipe, n_classes)
        self.settings: FrameSettings = build_part("classifier", recipe.classifier)
        self.max_frames = np.full(n_classes, np.inf)

    def build(self) -> None:
        features, classes = self.representation.features, [str(k) for k in range(self.n_classes)]
        assert isinstance(features, FrameFeatures)
        layout = Layout(self.recipe.preprocess, features, classes)
        self.net = FrameNetwork(layout, self.settings.head, self.settings.width).eval()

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
        own = {"least": self.net.min_frames.cpu().numpy(), "gain": self.gain, "offset": self.offset}
        own |= {"most": self.max_frames} if np.isfinite(self.max_frames).any() else {}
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
        self.gain, self.offset, min_frames = state["gain"], state["offset"], state["least"]
        self.max_frames = state.get("most", self.max_frames)
        if {x.shape for x in (self.gain, self.offset, min_frames, self.max_frames)} != {(self.n_classes,)}:
            raise ValueError("the calibration does not match the classes")
        self.net.min_frames = torch.tensor(min_frames).clamp(1, MAX_MIN_FRAMES)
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
    def sliding(self) -> Sliding:
        net = self.member.net
        lengths = self._min_frames(), self.member.max_frames
        return Sliding(net.step, (net.reach + REACH + 1) * net.step, *lengths, self.frames)

    @in_parent
    def _min_frames(self) -> np.ndarray:
        return self.member.net.min_frames.cpu().numpy()

    @in_parent
    def frames(self, samples: torch.Tensor) -> np.ndarray:
        """Return the probabilities (class, frame) of samples (station, component, time), both NaN in gaps."""
        return self.member.calibrated(self.member.frames(samples, self.device).T).T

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

    def names_in(self, predicted: str) -> list[str]:
        return predicted.split(LABEL_JOINER)

    @torch.no_grad()
    def _score(self, events: Sequence[Waveforms]) -> Scores:
        net = self.member.net.to(self.device)
        with computing("scoring"):
            firsts = track(range(0, len(events), _AT_ONCE), "Classifying")
            scores = [
                self._pooled(net, list(map(self._at_rate, events[at : at + _AT_ONCE]))) for at in firsts
            ]
        p = self.member.calibrated(torch.cat([torch.empty(0, len(self.classes)), *scores]).double().numpy())
        return Scores(p, np.zeros(len(events)), dict.fromkeys(self.members, p))

    def _pooled(self, net: FrameNetwork, events: list[Waveforms]) -> torch.Tensor:
        """Return the scores (event, class), without the signals that last too long for their class."""
        scores, most = net(events).cpu(), self.member.max_frames
        for i, event in enumerate(events):
            if event.samples.shape[-1] > most.min() * net.step:
                frames = self.member.frames(with_gaps(event), self.device)
                p = self.member.calibrated(frames.T).T
                for k, first, last in runs(inside_events(p, self._min_frames())).tolist():
                    if last - first > most[k]:
                        frames[k, max(first - REACH, 0) : last + REACH] = _ABSENT
                        scores[i, k] = best_mean(torch.tensor(frames[None]), net.min_frames.tolist())[0, k]
        return scores

    def _thresholds(self) -> np.ndarray:
        decision = self.recipe.decision
        if decision.false_alarms_per_hour:
            raise TremoraError(
                "decision.false_alarms_per_hour needs a background class, and a frames model has none. "
                "Set decision.target_precision or decision.thresholds instead."
            )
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

    def _graph_input(self, event: Waveforms | None) -> np.ndarray:
        return (
            np.empty((0, 1, 0), np.float32)
            if event is None
            else with_gaps(self._at_rate(event)).cpu().numpy()
        )

    def _performance(self) -> Performance:
        named, training = self.held_out >= self.thresholds, self.card.training
        counts = np.array(training["held_out_events"]), (named & self.held_out_y).sum(0), named.sum(0)
        remark = f"It scores every class every {significant(training['step_s'])} s, so events may overlap."
        return Performance(np.ones(1), *counts, [remark], overlapping=True)

    def _at_rate(self, event: Waveforms) -> Waveforms:
        """Only an array can come at another sampling rate than the model's."""
        return event if event.sampling_rate == self.sampling_rate else self._preprocess(event)


def restore(stored: Stored) -> FrameModel:
    member = FrameMember(stored.recipe.members[MAIN], len(stored.card.classes))
    return FrameModel(**stored.fields(), members={MAIN: member.restore_state(stored.state["members"][MAIN])})
