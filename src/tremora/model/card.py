"""What a model was trained on."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from tremora.waveforms import DataSummary


@dataclass(frozen=True)
class Card:
    """What a model was trained on, and what it therefore expects.

    Attributes:
        counts: training events of each class.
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

    @classmethod
    def of(cls, data: DataSummary, **fields: Any) -> Card:
        """Describe a model of `data`, given the `fields` that do not follow from them."""
        seen = {key: getattr(data, key) for key in ("sampling_rate", "unit", "components")}
        seen["sound"] = data.sound or data.unit == "full scale"
        return cls(stations=sorted(data.stations), **seen, **fields)
