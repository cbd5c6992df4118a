"""A member of a model: events in, a score per class out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch

from tremora.features.base import Rows
from tremora.model.batches import is_builtin
from tremora.model.inputs import Inputs
from tremora.model.recipe import MemberRecipe
from tremora.model.representation import Representation
from tremora.nn.heads import WeightLayer
from tremora.state import State

if TYPE_CHECKING:
    from tremora.nn.network import EventNetwork


class Member(ABC):
    """A representation, and whatever a task trains on top of it.

    Attributes:
        summary: how its network's training went, if it has one.
    """

    def __init__(self, recipe: MemberRecipe, n_classes: int) -> None:
        self.recipe, self.n_classes = recipe, n_classes
        self.representation = Representation.of(recipe)
        self.summary: dict[str, Any] = {}

    @property
    def is_builtin(self) -> bool:
        """Whether all of its parts are Tremora's."""
        return all(map(is_builtin, self.representation.sets.values()))

    @property
    def rank(self) -> tuple[int, ...]:
        """That of its trained weight tensor, if it has a factored one."""
        layer = self.net.head.layer if hasattr(self, "net") else None
        return layer.rank if isinstance(layer, WeightLayer) else ()

    @abstractmethod
    def network(self, classes: Sequence[str]) -> EventNetwork:
        """Return a copy of the member as a module with the same scores."""

    def rules(self, classes: Sequence[str]) -> str | None:
        """Return what can be read of the member as text: the features that it kept, and a tree's rules."""
        return None

    @abstractmethod
    def export_state(self) -> State: ...

    @abstractmethod
    def restore_state(self, state: State) -> Self: ...


def embedding(rows: Rows) -> np.ndarray:
    """Return each event's pooled row, flat."""
    return rows.pooled().flatten(1).numpy()


def embeddings(representation: Representation, inputs: Inputs, device: torch.device) -> Iterator[np.ndarray]:
    """Yield each input event's pooled, flat features, in order. An unreadable event's are NaN."""
    readable = representation.each(inputs.readable, device)
    missing = np.full(len(representation.names()), np.nan, np.float32) if inputs.failures else None
    for position in range(len(inputs.events)):
        yield missing if missing is not None and position in inputs.failures else embedding(next(readable))[0]
    next(readable, None)  # lets the generator close its progress bar
