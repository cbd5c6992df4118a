"""The `map` and `review` sections of the configuration."""

from dataclasses import dataclass


@dataclass
class MapSettings:
    """How `tremora map` places, clusters and scores events.

    Attributes:
        method: "diffusion" maps each event's pooled features. "multiview", "sum", "product" and "kcca" fuse
            the components, and need features that keep them apart, such as sonograms. "auto" is "multiview"
            for such features and "diffusion" for others.
        dimensions: the number of coordinates.
        neighbors: the neighbours that each event is joined to; 0 joins all, as the paper does.
        clusters: the number of clusters; 0 chooses it by the silhouette.
        anomaly_neighbors: the neighbours whose mean squared distance is an event's anomaly score.
        anomaly_threshold: the multiple of the median score above which an event is an anomaly.
        pictures: the most events whose waveform and spectrogram the page holds.
    """

    method: str = "auto"
    dimensions: int = 8
    neighbors: int = 15
    clusters: int = 0
    anomaly_neighbors: int = 4
    anomaly_threshold: float = 4.0
    pictures: int = 2000


@dataclass
class ReviewSettings:
    """How `tremora review` shows events.

    Attributes:
        classes: classes to offer beside those in the catalogue.
        similar: the number of similar labelled events shown beside each event.
        traces: the most traces shown; the strongest are taken.
        speed: how many times faster the sound plays; 0 chooses it from the sampling rate.
        open_browser: open the page when started from a terminal.
    """

    classes: tuple[str, ...] = ()
    similar: int = 4
    traces: int = 8
    speed: float = 0.0
    open_browser: bool = True
