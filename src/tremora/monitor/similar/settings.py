"""The settings of families and of searches. Light: every command may import this."""

from dataclasses import dataclass
from typing import Literal

from tremora.errors import check_positive


@dataclass(frozen=True)
class CorrelationSettings:
    """What of an event is correlated. None leaves the choice to the data.

    Attributes:
        window_s: its length: 10 s, or for sound the events' usual length. It starts a tenth before the onset.
        low_hz, high_hz: its band: the catalogue's own, else 1 to 10 Hz, or for sound nearly all.
    """

    window_s: float | None = None
    low_hz: float | None = None
    high_hz: float | None = None

    def __post_init__(self) -> None:
        check_positive(self, "window_s", "low_hz", "high_hz")
        if self.low_hz and self.high_hz and self.low_hz >= self.high_hz:
            raise ValueError("low_hz must be below high_hz")


@dataclass(frozen=True)
class FamilySettings(CorrelationSettings):
    """The config section `families`.

    Attributes:
        threshold: the correlation that links two events.
        max_lag_s: how far two onsets may be shifted against each other; three tenths of the window.
        neighbors: with how many of the events whose spectra are most alike each one is correlated.
        max_stations: use only this many, those that recorded the most events.
    """

    threshold: float = 0.7
    max_lag_s: float | None = None
    neighbors: int = 20
    max_stations: int = 12

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "max_lag_s", "neighbors", "max_stations")
        if not 0 < self.threshold < 1:
            raise ValueError("threshold must lie between 0 and 1")


@dataclass(frozen=True)
class SearchSettings(CorrelationSettings):
    """The config section `search`.

    Attributes:
        method: "auto" is the matched filter ("waveform") for seismic data with no model, else "features".
        window_s: for features, the length of the index's windows: the model's, or with no model 40 s, or for
            sound the queries' own.
        hop_s: from one such window to the next.
        hits: how many are listed.
        min_score: list none that scores less.
        min_level_db: a query must rise this far above its own noise: 6.5 dB, or for sound 4.5 dB.
        chunk_s: how much is read at a time.
        workers: of a local Dask cluster; one for each core.
    """

    method: Literal["auto", "waveform", "features"] = "auto"
    hop_s: float | None = None
    hits: int = 200
    min_score: float | None = None
    min_level_db: float | None = None
    chunk_s: float | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "hop_s", "hits", "chunk_s", "workers")
