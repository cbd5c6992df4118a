"""Settings of pretraining, apart from the code that needs Lightning."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat

from tremora.config.build import Count, Positive, Share


@dataclass(frozen=True)
class PretrainSettings:
    """The config section `pretrain`. Devices and precision are under `trainer`.

    Attributes:
        steps: of the optimiser; "auto" is 4,000 on simulated events and 300 on recordings.
        pairs: the events in a step on each device, each with two records.
        learning_rate: the backbone's highest; "auto" is 0.004 on simulated events and 0.001 on recordings.
        temperature: of the contrastive loss. A lower one attends more to the most similar wrong record.
        band_weight: how much the regression of band features counts beside the contrastive loss.
        sound_share: the share of simulated steps that hold sounds instead of seismic events.
        max_events: the most events, or windows of continuous data, that are read, evenly spread.
    """

    steps: Count | Literal["auto"] = "auto"
    pairs: Annotated[int, Field(ge=2)] = 48
    learning_rate: Positive | Literal["auto"] = "auto"
    temperature: Positive = 0.2
    band_weight: NonNegativeFloat = 8.0
    sound_share: Share = 0.125
    max_events: Count = 20_000

    def adapted(self, simulated: bool) -> Self:
        steps, rate = (4000, 4e-3) if simulated else (300, 1e-3)
        return replace(
            self,
            steps=steps if self.steps == "auto" else self.steps,
            learning_rate=rate if self.learning_rate == "auto" else self.learning_rate,
        )
