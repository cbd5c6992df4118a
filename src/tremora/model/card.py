"""What a model was trained on."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tremora.waveforms import DataSummary

ANY_GROUND_MOTION = "counts or m/s"
"""The unit of a model that has seen no instrument, and takes either."""


@dataclass(frozen=True)
class Card:
    """What a model was trained on, and what it therefore expects.

    Attributes:
        counts: training events of each class. A class that was kept from a general model has none.
        background: the class that means "no event", if there is one.
        cut_s: the seconds before and after a measured onset that make a record like those of training.
        around_s: the seconds before and after a catalogue's `start` that are cut when it gives no end.
        sound: whether it scans as for sound: its data are sound, or came from audio files.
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
    sound: bool
    config: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)

    @property
    def shares(self) -> np.ndarray:
        """How common each class was in training. One with no events counts as of usual size."""
        counts = np.array(self.counts, float)
        counts[counts == 0] = counts[counts > 0].mean()
        return counts / counts.sum()

    @property
    def simulated_background(self) -> bool:
        """Whether its background class has seen only simulated noise."""
        if self.background is None:
            return False
        return self.unit == ANY_GROUND_MOTION or not self.counts[self.classes.index(self.background)]

    @property
    def caution(self) -> str:
        """What every user of its classes must be told, if anything."""
        return self.training.get("caution", "")

    @classmethod
    def of(cls, data: DataSummary, **fields: Any) -> Card:
        """Describe a model of `data`, given the `fields` that do not follow from them."""
        seen = {key: getattr(data, key) for key in ("sampling_rate", "unit", "components")}
        seen["sound"] = data.sound or data.unit == "full scale"
        return cls(stations=sorted(data.stations), **seen, **fields)
