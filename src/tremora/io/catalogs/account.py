"""Telling the user what was made of a catalogue: where time and class came from, and what gave no event."""

import logging
from collections import defaultdict
from collections.abc import Sequence

from tremora.errors import counted, log, some
from tremora.io.catalogs.events import Event, Listing


def report(name: str, listings: Sequence[Listing], events: Sequence[Event]) -> None:
    """Account for every row of the files that `name` stands for, which came to `events` once joined."""
    n_events = len(events)
    if sources := list(
        dict.fromkeys(listing.sources for listing in listings if listing.sources and listing.events)
    ):
        joined = sum(len(listing.events) for listing in listings) - n_events
        rows = f" from {n_events + joined:,} rows, joined by their ids" if joined else ""
        if 0 < (empty := sum(event.label is None for event in events)) < n_events:
            rows += f", {empty:,} with no label"
        other = (
            f" (Its other files have {len(sources) - 1} further sets of columns.)" if len(sources) > 3 else ""
        )
        text = " ".join(sources[: 1 if other else 3]) + other
        log.info(f"{name}: {counted(n_events, 'event')}{rows}. {text}")
    by_reason = defaultdict(list)
    for row in (row for listing in listings for row in listing.left_out):
        place = "" if row.place == name else row.place.removeprefix(f"{name}, ") + ", "
        by_reason[row.reason, row.doubtful].append(f"{place}{row.counted_in} {row.number}")
    for (reason, doubtful), places in by_reason.items():
        log.log(
            logging.WARNING if doubtful else logging.INFO, f"{name}: not an event ({reason}): {some(places)}."
        )
