"""Decoded events, for users' own datasets and pipelines."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Unpack

import pandas as pd

from tremora.api.invocation import Invocation, Options, Paths
from tremora.compat.recordings import HANDED_OUT
from tremora.config.build import as_list
from tremora.config.unused import reporting_unused
from tremora.data.splits import event_groups
from tremora.data.streamed import open_events
from tremora.io.catalogs.large_set import LargeSet
from tremora.waveforms import Waveforms


@reporting_unused()
def read_events(inputs: Paths, **options: Unpack[Options]) -> tuple[Sequence[Waveforms], pd.DataFrame]:
    """Return the readable events of catalogues or recordings, and a table with a row for each.

    The events stream from the cache or, those of a large SeisBench set, from its own files, one `Waveforms`
    each. An event that cannot be read is named in a notice and left out of both; in a set that streams, it
    has no real sample. The table has `id`, `label`, `group`, which numbers the events that belong on one side
    of a split, and then the catalogue's `split` and its other columns.
    """
    call, paths = Invocation(base=HANDED_OUT, **options), as_list(inputs)
    large = LargeSet.read(Path(paths[0]), call.settings("catalog")) if len(paths) == 1 else None
    if large:
        events = open_events(large, call.reader, *call.cutting(large))
        ids, others = large.table["id"], large.other_columns()
    else:
        events = call.open(call.read_inputs(inputs)).event_set
        ids = pd.Series([record.event.id for record in events.records])
        others = pd.DataFrame([record.event.extra for record in events.records]).apply(_typed)
    table = pd.DataFrame({"id": ids, "label": events.labels, "group": event_groups(events.records)[0]})
    if any(splits := events.column("split")):
        table["split"] = splits
    return events, pd.concat(
        [table, others.rename(columns={name: f"original_{name}" for name in table})], axis=1
    )


def _typed(column: pd.Series) -> pd.Series:
    """Return a column of numbers as numbers. Codes stay text, with their leading zeros."""
    column = column.mask(column.isin(["", "nan"]))
    if not (str(column.name).endswith("_code") or column.astype(str).str.match(r"0\d").any()):
        with suppress(ValueError):
            return pd.to_numeric(column)
    return column
