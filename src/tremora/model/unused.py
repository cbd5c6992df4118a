"""The settings that a recipe has no use for: those that its parts declare, and those that no part has."""

from collections.abc import Iterator

from tremora.config.build import parameters
from tremora.config.registry import Kind, build_part
from tremora.config.sections import SHARED_SECTIONS
from tremora.config.unused import Rule, reasons, unused_in
from tremora.model.recipe import MAIN, MemberRecipe, Recipe
from tremora.nn.settings import TrainerSettings


def unused_by(recipe: Recipe) -> dict[str, str]:
    """Return the reason for each dotted key, or section, that has no effect."""
    unused = reasons(_recipe_rules(recipe))
    each = {name: _unused_by_member(member, recipe.name) for name, member in recipe.members.items()}
    for name, own in each.items():
        # The top level is the first member's. Others share some of its sections, or take its preprocessing.
        alike = [
            each[n] for n, m in recipe.members.items() if m.preprocess == recipe.members[name].preprocess
        ]
        for key, reason in own.items():
            unused[f"members.{name}.{key}"], section = reason, key.partition(".")[0]
            readers = (
                each.values() if section in SHARED_SECTIONS else alike if section == "preprocess" else ()
            )
            if (name == MAIN or section in SHARED_SECTIONS) and all(
                key in o or section in o for o in readers
            ):
                unused[key] = reason
    return unused


def _recipe_rules(recipe: Recipe) -> Iterator[Rule]:
    networks = [member for member in recipe.members.values() if "loss" in member.classifier]
    images = any("backbone" in member.features for member in networks)
    training = " ".join(f"trainer.{key}" for key in parameters(TrainerSettings) if key != "accelerator")
    yield "trainer.traces_per_event trainer.compile", not images, "there is no backbone to train"
    yield training, not networks, f"{recipe.name} trains no network (recipe=finetune does)"
    yield "weight calibration.fuse", len(recipe.members) == 1, "the model has one member"
    yield "calibration.bias", recipe.calibration.folds < 2 and not networks, "there are no inner folds"
    yield "self_training.confidence", not recipe.self_training.rounds, "self_training.rounds is 0"
    yield "copies.most", not recipe.copies.per_event, "copies.per_event is 0"
    own = "features classifier reduce join stack fusion scale max_per_class keep_per_class"
    yield own, MAIN not in recipe.members, "the first member has weight 0"


def _unused_by_member(member: MemberRecipe, recipe: str) -> dict[str, str]:
    parts: dict[str, tuple[Kind, dict]] = {f"join.{key}": ("features", p) for key, p in member.join.items()}
    parts |= {
        kind: (kind, p) for kind in ("features", "reduce", "classifier") if (p := getattr(member, kind))
    }
    held = {key for _, part in parts.values() for key in (*part, part["name"])}
    trained = "loss" in member.classifier
    whole = member.features["name"] == "tensor" or member.features.get("per") == "event"
    unused = unused_in(member.preprocess, "preprocess") | reasons(
        [
            ("augment", "backbone" not in member.features, "only traces and their images are augmented"),
            *((section, section not in held, f"no part of {recipe} has one") for section in SHARED_SECTIONS),
            ("keep_per_class", member.max_per_class is None, "max_per_class is not set"),
            ("stack", not member.join, "no feature set is joined"),
            ("fusion", whole and not member.join, "these features have one row for an event"),
        ]
    )
    for place, (kind, part) in parts.items():
        unused |= unused_in(build_part(kind, part), place)
    learning = "backbone.freeze backbone.freeze_norm backbone.learning_rate"
    return unused | reasons([(learning, not trained, "the backbone is not trained")])
