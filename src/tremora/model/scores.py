"""A model's scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Scores:
    """What a model makes of some events.

    Attributes:
        probabilities: (event, class), calibrated; NaN for an event with no usable trace.
        novelty: (event,), the distance from the training events; 1 is the 99th percentile of held-out ones.
        members: each member's own calibrated probabilities.
    """

    probabilities: np.ndarray
    novelty: np.ndarray
    members: dict[str, np.ndarray]

    @classmethod
    def concat(cls, parts: Sequence[Scores]) -> Scores:
        return cls(
            np.concatenate([part.probabilities for part in parts]),
            np.concatenate([part.novelty for part in parts]),
            {name: np.concatenate([part.members[name] for part in parts]) for name in parts[0].members},
        )
