"""Events from recordings that have no catalogue, read one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tremora.data.events import spread
from tremora.errors import TremoraError
from tremora.io.reader import USUAL_AROUND_S
from tremora.io.recordings.sources import Site, Source
from tremora.waveforms import Waveforms

_LONGEST_EVENT = 4  # usual spans; an unbroken recording that is longer counts as continuous


@dataclass(frozen=True)
class SiteSpan:
    """A span of one site's time. One that is `continuous` was cut blindly, and may hold nothing."""

    site: Site
    start: float
    end: float
    continuous: bool


def stretches(source: Source, window_s: float | None, most: int) -> list[SiteSpan]:
    """Return up to `most` stretches, evenly spread over the recordings.

    Files that overlap in time are one event, at several stations. Continuous data are cut into pieces half
    as long again as `window_s`, which leaves room to place the window on an onset.
    """
    spans = [(site, *span) for site in source.sites() for span in source.intervals(site)]
    if not spans:
        raise TremoraError(
            f"{', '.join([*source.specs, *source.services])} holds no usable recordings. Give files or "
            "a folder of them; for a service, give a catalogue of times, and the service with -w."
        )
    if len({site.sound for site, _, _ in spans}) > 1:
        raise TremoraError(f"{', '.join(source.specs)} holds both seismic data and sound. Give one kind.")
    sound = spans[0][0].sound
    piece_s = 1.5 * window_s if window_s else sum(USUAL_AROUND_S[sound])
    counts = np.array([(end - start) // piece_s for _, start, end in spans], int)
    continuous = counts >= _LONGEST_EVENT
    bounds = np.cumsum([0, *np.where(continuous, counts, 1)])
    found = []
    for n in spread(range(bounds[-1]), most):
        k = int(np.searchsorted(bounds, n, "right")) - 1
        site, start, end = spans[k]
        start += float(n - bounds[k]) * piece_s
        found.append(SiteSpan(site, start, start + piece_s if continuous[k] else end, bool(continuous[k])))
    return found


def read_stretches(
    source: Source, wanted: list[SiteSpan], rate: float
) -> Iterator[tuple[SiteSpan, Waveforms]]:
    """Yield the stretches that hold any data, with those."""
    for stretch in wanted:
        event = source.read(stretch.start, stretch.end, rate, stretch.site, remove_offset=True).waveforms
        if event.real.any():
            yield stretch, event
