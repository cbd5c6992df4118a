"""Group repeating events into families."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from tremora.api.invocation import Invocation, Options, Paths, check_folder
from tremora.config.unused import reporting_unused
from tremora.data.events import common_sampling, spread
from tremora.errors import TremoraError, check_span, log
from tremora.io.catalogs.catalog import Event, write_catalog
from tremora.io.links import COLUMN
from tremora.model.inputs import Inputs
from tremora.monitor.similar.families import Cuts, find_families
from tremora.monitor.similar.queries import is_whole_file
from tremora.monitor.similar.settings import FamilySettings
from tremora.monitor.similar.windows import Band, common_band, open_ended
from tremora.nn.devices import computing

_LAG = 0.3  # of the window


@reporting_unused()
def families(catalog: Paths, *, output: str | Path | None = None, **options: Unpack[Options]) -> pd.DataFrame:
    """Group events whose waveforms correlate, and return each one's `id`, `family`, `correlation` and `note`.

    Args:
        catalog: catalogues, such as the events.csv of `detect`, or recordings that hold one event each.
        output: a folder for families.csv and families.html. The first lists an event that is made of several
            files without its paths.
    """
    call = Invocation(**options)
    folder = None if output is None else check_folder(output, ("families.csv", "families.html"), catalog)
    settings: FamilySettings = call.settings("families")
    events, device = call.read_inputs(catalog), call.run().device
    band = _band(call, events, settings)
    lag_s = settings.max_lag_s or _LAG * band.window_s
    check_span("families.max_lag_s", lag_s, band.rate)
    inputs = Inputs.read([open_ended(e) for e in events], call.reader, band.rate, band.around_s(lag_s))
    inputs.note_long_recordings(None)
    if not (records := inputs.records):
        raise TremoraError(
            f"None of the {len(events)} events can be read. {next(iter(inputs.failures.values()))}"
        )
    times = np.array([r.event.start if r.event.utc else r.start for r in records], float)
    with computing("searching"):
        cuts = Cuts.of(inputs.event_set, band, round(lag_s * band.rate), settings.max_stations, device)
        log.info(f"Correlating {band} at {', '.join(cuts.stations)}.")
        found = find_families(cuts, np.argsort(times, kind="stable"), settings, call.seed, device)
    columns = {
        "family": pd.array([number or None for number in found.family.tolist()], "Int64"),
        "correlation": found.correlation.round(4),
    }
    table = pd.DataFrame({"id": [event.id for event in events]})
    table = table.join(pd.DataFrame(columns, index=[record.position for record in records]))
    table["note"] = [inputs.failures.get(position, "") for position in range(len(events))]
    if folder is not None:
        from tremora.pages.families import write_families_page

        link = call.link
        cell = link.save(folder) if link.waveforms else ""
        rows = table.astype("string").fillna("").to_dict("records")
        write_catalog(folder / "families.csv", [_row(*pair, cell) for pair in zip(events, rows, strict=True)])
        ids = [record.event.id for record in records]
        write_families_page(folder / "families.html", cuts, found, ids, times, settings, len(inputs.failures))
    return table


def _band(call: Invocation, events: list[Event], settings: FamilySettings) -> Band:
    rate, unit = common_sampling(events, call.reader)
    rate = call.settings("cut").sampling_rate or rate
    sound, lengths = unit == "full scale", []
    for event in spread(events, 25 if sound else 1):
        with suppress(TremoraError):
            whole_s = call.reader.read(event, rate, (0.0, 1.0)).samples.shape[-1] / rate
            lengths.append(whole_s if is_whole_file(event) else event.end and event.end - (event.start or 0))
    return Band.chosen(settings, "families", rate, sound, lengths, common_band(events))


def _row(event: Event, found: dict[str, str], cell: str) -> Event:
    """Return an event with its family, to be written as one row. A row cannot name several files."""
    own = {"family": found["family"], "correlation": found["correlation"]}
    extra = (
        own
        | event.extra
        | own
        | {name: text for name, text in ((COLUMN, cell), ("note", found["note"])) if text}
    )
    several = len(event.file_parts()) > 1
    return replace(event, extra=extra, paths=(), parts=()) if several else replace(event, extra=extra)
