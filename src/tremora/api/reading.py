"""Decoded events, for users' own datasets and pipelines."""

from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from tremora.api.invocation import Invocation, Options, Paths
from tremora.config.unused import reporting_unused
from tremora.data.splits import event_groups
from tremora.waveforms import Waveforms


@reporting_unused()
def read_events(inputs: Paths, **options: Unpack[Options]) -> tuple[Sequence[Waveforms], pd.DataFrame]:
    """Return the readable events of catalogues or recordings, and a table of their `id`, `label` and `group`.

    The events stream from the cache, one `Waveforms` each. `group` numbers those that belong on one side of
    a split. An event that cannot be read is named in a notice and left out of both.
    """
    call = Invocation(**options)
    events = call.open(call.read_inputs(inputs)).event_set
    ids = [record.event.id for record in events.records]
    return events, pd.DataFrame({"id": ids, "label": events.labels, "group": event_groups(events.records)[0]})
