"""The rank of a member's weight tensor: the one that was asked for, and the one that its features allow."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from tremora.config.registry import build_part
from tremora.config.sections import merged
from tremora.errors import log
from tremora.model.model import Model
from tremora.model.recipe import MAIN, MemberRecipe, Recipe
from tremora.model.representation import Representation


def with_allowed_ranks(recipe: Recipe, changed: Collection[str]) -> Recipe:
    """Lower each rank of an adapted recipe to what will be trained. The user's `changed` ones get a notice.

    A classifier whose rank depends on its input has a method `fitted_to(shape, notify)`, which returns the
    settings that change.
    """
    members = dict(recipe.members)
    for name, member in members.items():
        classifier = build_part("classifier", member.classifier)
        # What a reducer keeps is known only once it is fitted.
        if hasattr(classifier, "fitted_to") and not member.reduce:
            own = ("head.", "classifier.") if name == MAIN else ("head.", f"members.{name}.")
            asked = any(key.startswith(own) and key.endswith(".rank") for key in changed)
            lowered = classifier.fitted_to(_shape(member), log.warning if asked else log.info)
            members[name] = replace(member, classifier=merged(member.classifier, lowered))
    return replace(recipe, members=members)


def trained_ranks(model: Model) -> dict[str, list[int]]:
    """Return the rank of each member that has one."""
    return {name: list(map(int, member.rank)) for name, member in model.members.items() if member.rank}


def _shape(member: MemberRecipe) -> tuple[int, ...]:
    def weightless(features: dict[str, Any]) -> dict[str, Any]:  # so that nothing is downloaded
        return merged(features, {"backbone": {"weights": "random"}}) if "backbone" in features else features

    join = {key: weightless(features) for key, features in member.join.items()}
    modes = Representation.of(replace(member, features=weightless(member.features), join=join)).modes()
    return tuple(map(len, modes.values()))
