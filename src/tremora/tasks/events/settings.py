"""The settings of what training prepares for scans. Light: every command may import this."""

from dataclasses import dataclass

from tremora.config.build import Count, Positive


@dataclass(frozen=True)
class DetectorSettings:
    """The config section `detector`: the decision tree that `scan=tree` uses (Lara-Cueva et al. 2016).

    Attributes:
        window_s: 15 s, or a third of the training records if they are short.
        low_hz, high_hz: 1 to 15 Hz, or for sound nearly the whole band.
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
