"""A recipe: everything that defines a model, as typed settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt

from tremora.config.build import build, parameters, section, settings_of
from tremora.config.limits import within_limits
from tremora.config.registry import Kind, build_part, part_class, part_config
from tremora.config.sections import SHARED_SECTIONS, merged
from tremora.errors import TremoraError
from tremora.model.decision import Decision
from tremora.nn.devices import choose_device
from tremora.nn.settings import LossSettings, TrainerSettings
from tremora.signal.preprocess import Preprocess

MAIN = "main"
"""The name of the member that the top level of the config describes."""


@dataclass(frozen=True)
class MemberRecipe:
    """Preprocess, represent, reduce, classify. Each part is a `name` and its settings.

    Attributes:
        preprocess: in a config, `like: ${preprocess}` among its keys starts from the first member's.
        join: further feature sets, by names of your choice, whose rows are joined to those of `features`.
        stack: join rows of one shape along a new first mode, instead of flat.
        fusion: "scores" classifies each row (a trace or a station) and pools the scores;
            "features" pools an event's rows and classifies the result.
        scale: "standard" gives each value unit variance, "global" one scale to all, "none" leaves them.
        max_per_class: train on at most this many events of each class.
        keep_per_class: which events those are: a "random" draw, or the most "recent", which needs each
            event's UTC time.
        weight: how much this member counts when scores are combined. Zero leaves it out.
    """

    features: dict[str, Any] = field(default_factory=dict)
    classifier: dict[str, Any] = field(default_factory=dict)
    preprocess: Preprocess = field(default_factory=Preprocess)
    join: dict[str, dict[str, Any]] = field(default_factory=dict)
    stack: bool = False
    reduce: dict[str, Any] | None = None
    fusion: Literal["scores", "features"] = "scores"
    scale: Literal["standard", "global", "none"] = "standard"
    max_per_class: PositiveInt | None = None
    weight: NonNegativeFloat = 1.0
    keep_per_class: Literal["random", "recent"] = "random"

    @classmethod
    def from_config(cls, config: Mapping[str, Any], shared: Mapping[str, Any], where: str) -> MemberRecipe:
        """Check a member's config and write out every default of its parts."""
        shared = {
            key: merged(section(shared.get(key), key), section(config.get(key), key))
            for key in SHARED_SECTIONS
        }
        own = {key: value for key, value in config.items() if key not in SHARED_SECTIONS}
        preprocess = dict(section(own.get("preprocess"), f"{where}.preprocess".lstrip(".")))
        own["preprocess"] = merged(section(preprocess.pop("like", None), "preprocess.like"), preprocess)
        member = within_limits(build(cls, own, where), where)

        def complete(kind: Kind, part: dict[str, Any], key: str) -> dict[str, Any]:
            name = part.get("name")
            inherited = {k: shared[k] for k in parameters(part_class(kind, name)) if k in SHARED_SECTIONS}
            part = merged(shared["spectrogram"] if name == "spectrogram" else inherited, part)
            for shared_key in inherited:  # checked under the key by which the user knows it
                built = build(parameters(part_class(kind, name))[shared_key], shared[shared_key], shared_key)
                if isinstance(built, LossSettings):  # only now, since a trained model needs no loss
                    built.module(2)
            place = f"{where}.{key}".lstrip(".")
            return part_config(str(name), within_limits(build_part(kind, part, place), place))

        reduce = member.reduce if member.reduce and member.reduce.get("name") != "none" else None
        if reduce is None and len(member.reduce or {}) > 1:
            raise TremoraError(
                "There are settings under reduce, but no reducer. Add one, such as reduce=pca."
            )
        return replace(
            member,
            features=complete("features", member.features, "features"),
            join={key: complete("features", part, f"join.{key}") for key, part in member.join.items()},
            reduce=reduce and complete("reduce", reduce, "reduce"),
            classifier=complete("classifier", member.classifier, "classifier"),
        )


@dataclass(frozen=True)
class Calibration:
    """How scores become probabilities.

    Attributes:
        folds: the grouped folds, inside the training events, that give held-out scores. 0 skips
            calibration.
        bias: fit an offset per class as well as a temperature.
        fuse: average the members' probabilities ("mean"), their logarithms ("log"), or the logarithms with
            weights fitted to the held-out scores ("learned").
    """

    folds: int = 4
    bias: bool = False
    fuse: Literal["mean", "log", "learned"] = "mean"


@dataclass(frozen=True)
class SelfTraining:
    """Train again, adding the unlabelled events that the model is sure of.

    Attributes:
        rounds: how many times; 0 passes over unlabelled events.
        confidence: the probability that an unlabelled event needs to be added.
    """

    rounds: int = 0
    confidence: float = 0.9


@dataclass(frozen=True)
class Copies:
    """Copies of seismic training events as a scan meets them: at one station, faint, cut short and crowded.

    Attributes:
        per_event: the most that are made of one event; 0 makes none.
        most: the most in all. "auto" is half the number of recordings (events × stations), and from 200 to
            1,000.
    """

    per_event: Annotated[int, Field(ge=0, le=100)] = 0
    most: PositiveInt | Literal["auto"] = "auto"


@dataclass(frozen=True)
class Recipe:
    name: str
    members: dict[str, MemberRecipe]
    calibration: Calibration = field(default_factory=Calibration)
    decision: Decision = field(default_factory=Decision)
    self_training: SelfTraining = field(default_factory=SelfTraining)
    copies: Copies = field(default_factory=Copies)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Recipe:
        """Read the sections of a composed config that define the model."""
        main = {key: config[key] for key in parameters(MemberRecipe) if key in config}
        members = {MAIN: MemberRecipe.from_config(main, config, "")}
        for name, member in section(config.get("members"), "members").items():
            if member is None:
                continue
            if not isinstance(member, Mapping) or not {"features", "classifier"} <= member.keys():
                raise TremoraError(
                    f"members.{name} needs its own features and classifier. "
                    "If the name is misspelt, `tremora config` shows the recipe's members."
                )
            members[name] = MemberRecipe.from_config(member, config, f"members.{name}")
        if not any(member.weight for member in members.values()):
            raise TremoraError("Every member has weight 0. Give at least one a positive weight.")
        return cls(
            str(config.get("recipe", "custom")),
            {name: member for name, member in members.items() if member.weight},
            build(Calibration, config.get("calibration"), "calibration"),
            build(Decision, config.get("decision"), "decision"),
            build(SelfTraining, config.get("self_training"), "self_training"),
            build(Copies, config.get("copies"), "copies"),
        )

    def to_config(self) -> dict[str, Any]:
        """Return the config from which `from_config` makes this recipe again, defaults and all."""
        config = settings_of(self)
        members = config.pop("members")
        main = members.pop(MAIN, None) or settings_of(next(iter(self.members.values()))) | {"weight": 0}
        # What parts have in common goes back to the top level, where overrides reach all of them.
        shared: dict[str, Any] = {}
        for member in (main, *members.values()):
            for part in (member["features"], member["classifier"], *member["join"].values()):
                for key in [key for key in SHARED_SECTIONS if key in part]:
                    own = part.pop(key)
                    top = shared.setdefault(key, own)
                    if differing := {k: value for k, value in own.items() if value != top[k]}:
                        part[key] = differing
        return {"recipe": config.pop("name"), **main, **shared, "members": members, **config}


@dataclass(frozen=True)
class RunSettings:
    """How one training run is carried out, as opposed to what it builds.

    Attributes:
        folder: where logs and checkpoints go; None keeps neither.
    """

    seed: int = 0
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    folder: Path | None = None

    @classmethod
    def on_cpu(cls) -> RunSettings:
        return cls(trainer=TrainerSettings(accelerator="cpu"))

    @property
    def device(self) -> torch.device:
        return choose_device(self.trainer.accelerator)

    def inside(self, name: str) -> RunSettings:
        return replace(self, folder=self.folder and self.folder / name)
