"""All that training yields and a model folder stores. `Model` adds what can be done with it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tremora.learn.fusion import Fusion
from tremora.model.member import Member
from tremora.model.recipe import MemberRecipe, Recipe
from tremora.state import State


@dataclass(frozen=True)
class Card:
    """What a model was trained on, and what it therefore expects.

    Attributes:
        counts: training events of each class.
        background: the class that means "no event", if there is one.
        cut_s: the seconds before and after a measured onset that make a record like those of training.
        around_s: the seconds before and after a catalogue's `start` that are cut when it gives no end.
        config: the sections of the training run's config that later runs start from.
        training: a summary for people; nothing depends on it.
    """

    classes: list[str]
    counts: list[int]
    background: str | None
    sampling_rate: float
    unit: str
    stations: list[str]
    components: int
    cut_s: tuple[float, float]
    around_s: tuple[float, float]
    config: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False, repr=False)
class Trained:
    """The fitted parts of a model.

    Attributes:
        held_out, held_out_y: calibrated probabilities and classes of training events that were held out
            in the inner folds; thresholds for a target precision are set on them.
        attachments: what other layers store with the model, such as a trained detector.
    """

    recipe: Recipe
    card: Card
    members: dict[str, Member]
    fusion: Fusion
    held_out: np.ndarray
    held_out_y: np.ndarray
    attachments: dict[str, State] = field(default_factory=dict)


def make_member(recipe: MemberRecipe, n_classes: int) -> Member:
    """Return an untrained member of the kind that `recipe` asks for."""
    if recipe.classifier["name"] != "network":
        return Member(recipe, n_classes)
    from tremora.model.network_member import NetworkMember

    return NetworkMember(recipe, n_classes)
