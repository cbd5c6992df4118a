"""The settings of a model's tree detector, and of the general model. Light: any command may import this."""

from dataclasses import dataclass, field

from tremora.config.build import Count, Positive


@dataclass(frozen=True)
class DetectorSettings:
    """The config section `detector`: the decision tree that `scan=tree` uses (Lara-Cueva et al. 2016).

    Attributes:
        enabled: False trains no tree.
        window_s: the windows' length: 15 s, or a third of the training records if they are short.
        low_hz, high_hz: the band that is looked at: 1 to 15 Hz, or for sound nearly the whole band.
        max_events: the most training events that it looks at.
    """

    enabled: bool = True
    window_s: Positive | None = None
    low_hz: Positive | None = None
    high_hz: Positive | None = None
    max_events: Count = 100

    def __post_init__(self) -> None:
        if self.low_hz and self.high_hz and self.low_hz >= self.high_hz:
            raise ValueError("low_hz must be below high_hz")


_USUAL_NAMES: dict[str, str | None] = {
    **dict.fromkeys(("volcano-tectonic", "VT-A"), "VT"),
    **dict.fromkeys(("long-period", "low-frequency", "LF"), "LP"),
    "regional-earthquake": "regional",
}


@dataclass(frozen=True)
class VolcanoSettings:
    """The config section `volcano`: what `tremora:volcano` is told of your volcano.

    Attributes:
        frequency_scale: its signals' frequencies over the textbook's, from 0.6 to 2.4. Without it the model
            allows for any, and `train --from` finds it from the labels.
        classes: for `--from`, the model's class for each of your names. Case and punctuation do not count,
            and null makes a name a new class.
        keep_classes: the new model goes on naming those of the model's classes that you have no labels for,
            unless none of your classes is one of its own.
    """

    frequency_scale: Positive | None = None
    classes: dict[str, str | None] = field(default_factory=_USUAL_NAMES.copy, hash=False)
    keep_classes: bool = True
