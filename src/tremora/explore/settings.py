"""The `map` and `review` sections of the configuration."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt

from tremora.config.build import Count


@dataclass(frozen=True)
class MapSettings:
    """How `tremora map` places, clusters and scores events.

    Attributes:
        method: "diffusion" maps each event's pooled features. The others fuse the components, and need
            features that keep them apart, such as sonograms. "auto" is "multiview" for such features.
        dimensions: the number of coordinates.
        neighbors: the nearest events that each is joined to; None joins all pairs, as the paper does, for up
            to 12,000 events.
        clusters: how many k-means makes. "auto" takes the groups that lie well apart or, if there are none,
            the number up to 12 with the best silhouette.
        anomaly_neighbors: the neighbours whose mean squared distance is an event's anomaly score.
        anomaly_threshold: the multiple of the median score above which an event is an anomaly.
        anomaly_space: where those distances are measured; the paper's choice is "map". With that, also set
            `neighbors=null`, since a graph of neighbours pulls an odd event in among them.
        tsne: also lay the events out by t-SNE, which the page then opens with. It is fitted on at most 5,000
            events, and the others are placed with their nearest.
        pictures: the most events whose waveform and spectrogram the page holds, at about 10 kB each.
            Typical and odd ones come first.
    """

    method: Literal["auto", "diffusion", "multiview", "sum", "product", "kcca"] = "auto"
    dimensions: Annotated[int, Field(ge=2)] = 8
    neighbors: Annotated[int, Field(ge=2)] | None = 15
    clusters: Count | Literal["auto"] = "auto"
    anomaly_neighbors: Count = 4
    anomaly_threshold: NonNegativeFloat = 4.0
    anomaly_space: Literal["features", "map"] = "features"
    tsne: bool = True
    pictures: NonNegativeInt = 2000


@dataclass(frozen=True)
class ReviewSettings:
    """How `tremora review` shows events.

    Attributes:
        classes: classes to offer first, in this order, before those of the catalogue and the model.
            They may be new.
        rejected: what the export makes of rejected events: the "background" class, or "drop" them.
        low_hz, high_hz: the band shown of events that have none of their own; None follows `preprocess`.
        similar: the number of similar labelled events shown beside each event.
        traces: the most traces shown; the clearest are taken.
        speed: how many times faster the sound plays; None chooses it from the sampling rate: 60 at 100 Hz,
            and 1 for sound.
        open_browser: open the page when started from a terminal on a desktop.
    """

    classes: tuple[str, ...] = ()
    similar: NonNegativeInt = 4
    traces: Count = 6
    speed: Annotated[float, Field(ge=0.01)] | None = None
    open_browser: bool = True
    rejected: Literal["background", "drop"] = "background"
    low_hz: NonNegativeFloat | None = None
    high_hz: float | None = None

    def __post_init__(self) -> None:
        if self.high_hz is not None and self.high_hz <= (self.low_hz or 0):
            raise ValueError(f"high_hz must be above low_hz and 0, not {self.high_hz}")
