"""Which settings a recipe has no use for, and why. A user who gives one is told."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from tremora.config.build import parameters
from tremora.config.compose import SHARED_SECTIONS
from tremora.config.registry import part_class
from tremora.errors import log
from tremora.model.frames_idle import frame_rules
from tremora.nn.settings import TrainerSettings

if TYPE_CHECKING:
    from tremora.config.composed import ComposedConfig
    from tremora.model.recipe import MemberRecipe, Recipe

Rule = tuple[str, object, str]
"""Keys separated by spaces, whether they are idle, and the reason."""

_FACTORED = ("tucker", "cp", "tt", "linear")


def name_idle_settings(call: ComposedConfig, recipe: Recipe) -> None:
    """Give a notice for each setting that the user gave and that nothing will read."""
    idle, by_reason = idle_settings(recipe, call.settings("trainer")), defaultdict(list)
    for name, member in (call.config.get("members") or {}).items():
        if member and name not in recipe.members and f"members.{name}.weight" not in call.changed:
            idle[f"members.{name}"] = f"members.{name}.weight is 0"
    for key in sorted(call.changed):
        if found := next((k for k in sorted(idle) if f"{key}.".startswith(f"{k}.")), None):
            by_reason[idle[found]].append(found if found in SHARED_SECTIONS else key)
    for reason, keys in by_reason.items():
        names = list(dict.fromkeys(keys))
        if names[0] in SHARED_SECTIONS:
            log.warning(f"The {' and '.join(names)} settings have no effect: {reason}.")
        else:
            log.warning(f"{', '.join(names)} {'has' if len(names) == 1 else 'have'} no effect: {reason}.")


def idle_settings(recipe: Recipe, trainer: TrainerSettings) -> dict[str, str]:
    """Return the reason for each dotted key, or section, that has no effect."""
    if (main := recipe.members.get("main")) and main.classifier["name"] == "frames":
        return _holding(frame_rules(main, trainer))
    idle = _holding(_recipe_rules(recipe, trainer))
    each = {name: _holding(_member_rules(member, recipe.name)) for name, member in recipe.members.items()}
    for name, own in each.items():
        idle |= {f"members.{name}.{key}": reason for key, reason in own.items()}
        for key, reason in own.items():
            section = key.partition(".")[0]
            # A shared section is idle if it is so in every member.
            shared = section in SHARED_SECTIONS
            if all(key in o or section in o for o in each.values()) if shared else name == "main":
                idle[key] = reason
    for key in [key for key in idle if key.startswith("preprocess.")]:  # other members may take it over
        if any(
            key not in each[n] and m.preprocess == recipe.members["main"].preprocess
            for n, m in recipe.members.items()
        ):
            del idle[key]
    return idle


def _holding(rules: Iterator[Rule]) -> dict[str, str]:
    return {key: reason for keys, idle, reason in rules if idle for key in keys.split()}


def _recipe_rules(recipe: Recipe, trainer: TrainerSettings) -> Iterator[Rule]:
    networks = [m for m in recipe.members.values() if m.classifier["name"] == "network"]
    images = any(member.features["name"] == "deep" for member in networks)
    training = " ".join(f"trainer.{key}" for key in parameters(TrainerSettings) if key != "accelerator")
    yield "trainer.traces_per_event trainer.compile", not images, "there is no backbone to train"
    yield training, not networks, f"{recipe.name} trains no network (recipe=finetune does)"
    yield "trainer.monitor", trainer.average_epochs, "trainer.average_epochs keeps the last epochs"
    yield "weight calibration.fuse", len(recipe.members) == 1, "the model has one member"
    yield "calibration.bias", recipe.calibration.folds < 2 and not networks, "there are no inner folds"
    yield "self_training.confidence", not recipe.self_training.rounds, "self_training.rounds is 0"
    own = "features classifier reduce join stack fusion scale max_per_class keep_per_class"
    yield own, "main" not in recipe.members, "the first member has weight 0"


def _member_rules(member: MemberRecipe, recipe: str) -> Iterator[Rule]:
    parts = {"features": member.features, "classifier": member.classifier, "reduce": member.reduce}
    parts |= {f"join.{name}": part for name, part in member.join.items()}
    present = {place: part for place, part in parts.items() if part}
    for section in SHARED_SECTIONS:
        used = any(section in part or part["name"] == section for part in present.values())
        yield section, not used, f"no part of {recipe} has one"
    for place, part in present.items():
        for keys, idle, reason in _part_rules(part):
            yield " ".join(f"{place}.{key}" for key in keys.split()), idle, reason
    yield "reduce.n_views", member.features["name"] == "sonogram", "the components are the views"
    yield "keep_per_class", member.max_per_class is None, "max_per_class is not set"
    yield "stack", not member.join, "no feature set is joined"
    whole = member.features["name"] == "tensor" or member.features.get("per") == "event"
    yield "fusion", whole and not member.join, "these features have one row for an event"
    yield from _preprocess_rules(member)
    if member.classifier["name"] == "network":
        yield from _network_rules(member.features, member.classifier)
    elif "backbone" in member.features:
        yield (
            "backbone.freeze backbone.freeze_norm backbone.learning_rate",
            True,
            "the backbone is not trained",
        )


def _preprocess_rules(member: MemberRecipe) -> Iterator[Rule]:
    p = member.preprocess
    yield "preprocess.savgol_order", not p.savgol_window, "preprocess.savgol_window is 0"
    yield "preprocess.lead", p.align in ("start", "center"), f"the window is placed on the {p.align}"
    yield "preprocess.align preprocess.lead", p.window_s is None, "whole records are kept"
    yield "preprocess.order", p.filter == "none" and not p.event_band, "there is no filter"
    yield "preprocess.low_hz preprocess.high_hz", p.filter == "none", "there is no filter"
    for key in vars(p.prefer):
        yield f"preprocess.prefer.{key}", getattr(p, key) != "auto", f"preprocess.{key} is not auto"


def _network_rules(features: dict[str, Any], network: dict[str, Any]) -> Iterator[Rule]:
    head, loss = network["head"]["kind"], network["loss"]["kind"]
    hinge, takes = loss in ("one_against_all", "crammer_singer"), parameters(part_class("loss", loss))
    yield "scale", True, "a network's head scales its own input"
    yield "fusion", True, "a network has classifier.fusion for this"
    yield "classifier.fusion", head in _FACTORED, "a weight layer scores alike whichever is pooled"
    yield "classifier.start", head not in _FACTORED, "only a weight layer can start from a machine"
    yield "augment", features["name"] != "deep", "only traces and their images are augmented"
    yield "head.rank", "rank" not in parameters(part_class("head", head)), f"the {head} head has no rank"
    yield "head.options", head in _FACTORED, "a weight layer takes none"
    yield "loss.squared", not hinge, "it belongs to the hinge"
    yield (
        "loss.C",
        not hasattr(part_class("head", head), "squared_norm"),
        f"the {head} head has no squared_norm",
    )
    yield "loss.class_weight", "class_weight" not in takes, f"the loss {loss} takes no class_weight"
    frozen = features.get("backbone", {}).get("freeze") == "all"
    yield "backbone.learning_rate backbone.freeze_norm", frozen, "backbone.freeze is all"


def _part_rules(part: dict[str, Any]) -> Iterator[Rule]:
    match part["name"]:
        case "svm" | "rfe":
            yield "gamma", part["kernel"] == "linear", "the kernel is linear"
            yield "degree coef0", part["kernel"] != "poly", "the kernel is not poly"
            yield "C", part["nu"] is not None, "nu is set"
        case "stm":
            tuned = "auto" in (part["C"], part["rank"]) or part["probability"]
            yield "learning_rate batch_size", part["solver"] == "exact", "the solver is exact"
            yield "rank", part["decomposition"] == "rank1", "the decomposition is rank1"
            yield "n_folds", not tuned, "neither rank nor C is auto"
        case "tensor":
            yield "weighting", part["layout"] in ("fixed", "level"), "the stations are not pooled"
        case "emd":
            yield "trials noise seed", part["method"] in ("emd", "none"), "the method adds no noise"
            yield "tolerance max_siftings", part["method"] == "none", "nothing is decomposed"
        case "tree":
            yield "folds standard_errors", part["ccp_alpha"] is not None, "ccp_alpha is set"
        case "multiview":
            yield "ridge", part["method"] != "kcca", "the method is not kcca"
    if part["name"] in ("ranking", "rfe"):
        yield "folds", part["n_features"] != "auto", "n_features is not auto"
    if part["name"] in ("diffusion", "multiview"):
        yield "scale_factor", part["sigma"] is not None, "sigma is set"
    yield "sampling_rate", "sampling_rate" in part, "features follow preprocess.sampling_rate"
