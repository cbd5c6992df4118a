"""The settings of `tremora evaluate`. This module imports nothing heavy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt

from tremora.config.build import Count, Positive
from tremora.config.unused import Rule


@dataclass(frozen=True)
class SplitSettings:
    """Which events each model is trained on, and which it is scored on.

    Attributes:
        kind: "kfold", "random", "leave_one_out", "given", "stations" or "forward". `split=NAME` sets it.
        folds: the folds of "kfold" and "stations", and the periods of "forward".
        repeats: run it all this many times, with the seeds `seed`, `seed` + 1 and so on, and average.
        grouped: keep each group (the catalogue's, else the day or recording) on one side.
        test_share: the share of events that "random" holds out.
        train_share: the earliest share of events, which "forward" starts from.
        period_days: for "forward", periods of this length instead of `folds` equally full ones.
        retrain: for "forward", train anew before each period, on everything earlier.
        stations: for "stations", those to hold out. By default each of `station_sets` sets takes its turn.
        station_sets: for "stations", into how many sets the stations are divided.
    """

    kind: Literal["kfold", "random", "leave_one_out", "given", "stations", "forward"] = "kfold"
    folds: int = 5
    repeats: Count = 1
    grouped: bool = True
    test_share: Annotated[float, Field(gt=0, lt=1)] = 0.3
    train_share: Annotated[float, Field(gt=0, lt=1)] = 0.4
    period_days: Positive | None = None
    retrain: bool = False
    stations: Sequence[str] = ()
    station_sets: Annotated[int, Field(ge=2)] = 2

    def __post_init__(self) -> None:
        if self.folds < (least := 1 if self.kind == "forward" else 2):
            raise ValueError(f"folds must be at least {least}")

    def unused_settings(self) -> Iterator[Rule]:
        used = {
            "kfold": ["folds"],
            "random": ["test_share"],
            "stations": ["folds", "stations" if self.stations else "station_sets"],
            "forward": ["train_share", "retrain", "folds" if self.period_days is None else "period_days"],
        }
        unused = vars(self).keys() - {"kind", "repeats", "grouped", *used.get(self.kind, ())}
        yield " ".join(unused), True, f"this split is {self.kind}"


@dataclass(frozen=True)
class ReportSettings:
    """What is measured besides the held-out scores.

    Attributes:
        page: write report.html. Without it, what needs the recordings again is skipped too: the search for
            near-duplicates, the time per event, and what the model relies on.
        half_stations: also score each held-out event with a random half of its stations removed.
        conditions: also score copies of the held-out events as a scan meets them, if they are seismic.
        doubtful: how many doubtful labels to list.
        resamples: the draws behind each interval.
        duplicate_correlation: two events whose waveforms correlate at least this well are near-duplicates.
    """

    page: bool = True
    half_stations: bool = False
    conditions: bool = True
    doubtful: NonNegativeInt = 40
    resamples: Annotated[int, Field(ge=100)] = 2000
    duplicate_correlation: Annotated[float, Field(gt=0, le=1)] = 0.95
