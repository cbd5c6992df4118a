"""Examples for a model that filters each event to its own band, lest the band give the class away."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from tremora.errors import log
from tremora.io.catalogs.events import Event
from tremora.io.catalogs.overlaps import overlapping, share_a_band

COPY_OF = "other_band_of"
"""The column in which such an example names the event that it was made from."""


def in_other_bands(events: list[Event], background: str, seed: int) -> list[Event]:
    """Return background examples: events, and noise, as they sound in the band of another class.

    Each class's bands get as many of both as the class has events, if there are enough. An event is never
    taken in a band that it, or another at that time, reaches into.
    """
    rng, bands, taken = np.random.default_rng(seed), defaultdict(list), [[event.band] for event in events]
    for event in events:
        if event.band and event.label not in (None, background) and event.split != "test":
            bands[event.label].append(event.band)
    for i, j in overlapping(events):
        taken[i] += [events[j].band] * (events[j].label != background)
        taken[j] += [events[i].band] * (events[i].label != background)
    added = []
    for name, own in sorted(bands.items()):
        wanted = {False: len(own), True: len(own)}  # of other sounds, and of noise
        for i in rng.permutation(len(events)):
            event, band = events[i], own[rng.integers(len(own))]
            noise = event.label == background
            if noise and event.band and share_a_band(event.band, band):
                wanted[True] -= 1  # it is such an example already
            elif (
                event.label and wanted[noise] > 0 and not any(share_a_band(band, b) for b in taken[i][noise:])
            ):
                wanted[noise] -= 1
                changes = {"label": background, "band": band, "extra": {**event.extra, COPY_OF: event.id}}
                added.append(replace(event, id=f"{event.id} in the band of {name}", **changes))
    if added:
        log.info(
            f'Added {len(added)} examples of the class "{background}": other sounds and noise in '
            "each class's band. background.other_bands=false leaves them out."
        )
    return added
