"""What the training of every task checks and records."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tremora.data.events import EventSet
from tremora.data.splits import event_groups
from tremora.errors import TremoraError, log
from tremora.io.catalogs.events import Event

_FEW = 5


def check_readable(listed: Iterable[Event], read: EventSet, source: str) -> None:
    """Refuse to train without a class none of whose events could be read."""
    found = {label for record in read.records for label in record.event.labels}
    if lost := {label for event in listed for label in event.labels} - found:
        raise TremoraError(
            f"{source}: no event of the class {', '.join(sorted(lost))} can be read. "
            "Mend the recordings named above, or leave the class out with catalog.drop."
        )


def warn_of_small_classes(counts: Mapping[str, int]) -> None:
    if few := [f"{name} ({n})" for name, n in sorted(counts.items()) if n < _FEW]:
        log.warning(
            f"Too few events to learn or to score well: {', '.join(few)}. Add some, or merge classes."
        )


def training_summary(events: EventSet, n_events: int, seed: int) -> dict[str, Any]:
    """Return the start of a card's `training`."""
    groups, grouping = event_groups(events.records)
    return {
        "events": n_events,
        "model_labelled_events": 0,
        "groups": len(np.unique(groups)),
        "grouped_by": grouping,
        "held_out_accuracy": None,
        "seed": seed,
    }
