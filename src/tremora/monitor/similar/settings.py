"""The settings of families and of searches. Light: every command may import this."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from tremora.config.build import Count, Positive


@dataclass(frozen=True)
class CorrelationSettings:
    """What of an event is correlated. None leaves the choice to the data.

    Attributes:
        window_s: the length that is compared: 10 s, or for sound the events' usual length. It starts a
            tenth of that before the onset.
        low_hz, high_hz: the band that is compared: the catalogue's own, else 1 to 10 Hz, or for sound nearly
            the whole band.
    """

    window_s: Positive | None = None
    low_hz: Positive | None = None
    high_hz: Positive | None = None

    def __post_init__(self) -> None:
        if self.low_hz and self.high_hz and self.low_hz >= self.high_hz:
            raise ValueError("low_hz must be below high_hz")


@dataclass(frozen=True)
class FamilySettings(CorrelationSettings):
    """The config section `families`.

    Attributes:
        threshold: the correlation that links two events. A lower one joins more, and in the end merges
            neighbouring sources.
        max_lag_s: how far two onsets may be shifted against each other; three tenths of the window.
        neighbors: with how many of the events whose spectra are most alike each one is correlated.
        max_stations: use only this many stations, those that recorded the most events.
    """

    threshold: Annotated[float, Field(gt=0, lt=1)] = 0.7
    max_lag_s: Positive | None = None
    neighbors: Count = 20
    max_stations: Count = 12


@dataclass(frozen=True)
class SearchSettings(CorrelationSettings):
    """The config section `search`.

    Attributes:
        method: "auto" is the matched filter ("waveform") for seismic data with no model, else "features".
        window_s: the length that is compared. For the matched filter it is chosen as for families. For
            features it is the model's, or with no model 40 s, or for sound that of the first queries.
        low_hz, high_hz: the matched filter's band, chosen as for families. For features, set
            `spectrogram.low_hz` and `spectrogram.high_hz` instead.
        hop_s: for features, the step from one window to the next; half a window, or for sound a quarter.
        hits: how many hits are listed.
        min_score: list no hit that scores less.
        min_level_db: a query must rise this far above its own noise: 6.5 dB, or for sound 4.5 dB. One that
            a scan detected need not. Set 0 to search for a steady sound.
        chunk_s: how much is read at a time.
        workers: of a local Dask cluster; one for each core.
    """

    method: Literal["auto", "waveform", "features"] = "auto"
    hop_s: Positive | None = None
    hits: Count = 200
    min_score: float | None = None
    min_level_db: float | None = None
    chunk_s: Positive | None = None
    workers: Count | None = None
