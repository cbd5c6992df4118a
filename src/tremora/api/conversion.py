"""Write a catalogue in another format."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.compat.recordings import HANDED_OUT
from tremora.config.build import as_list
from tremora.config.unused import reporting_unused
from tremora.errors import TremoraError, log
from tremora.io.catalogs.catalog import Event, write_catalog
from tremora.progress import track

if TYPE_CHECKING:
    from tremora.io.reader import Reading

_SEISBENCH_FILES = ("metadata.csv", "waveforms.hdf5")


@reporting_unused()
def convert(
    catalog: Paths,
    output: str | Path,
    *,
    predictions: str | Path | None = None,
    format: str | None = None,
    **options: Unpack[Options],
) -> int:
    """Write catalogues of any format anew, and return the number of events written.

    Args:
        output: a name ending in .csv gives Tremora's catalogue. A new folder gives a SeisBench data set,
            with the samples.
        predictions: the output of `predict` for a QuakeML or Nordic catalogue. `output` is then a copy of
            that file or folder with the predicted classes in it.
        format: "raven" or "audacity" makes `output` a new folder, with such a table for each sound file.
    """
    call = Invocation(base=HANDED_OUT, **options)
    if format is not None:
        from tremora.api.annotating import check_tables, write_tables

        if predictions is not None:
            raise TremoraError("To get predictions as such tables, give --format to `tremora predict`.")
        folder, events = check_tables(format, output), call.read_catalog(catalog)
        named = [[(label, math.nan) for label in e.labels or [e.extra.get("predicted", "")]] for e in events]
        return write_tables(folder, format, events, named, call.reader)
    if predictions is not None:
        from tremora.io.catalogs.annotation import annotate

        sources = [Path(path) for path in as_list(catalog)]
        if len(sources) != 1:
            raise TremoraError("Predictions go into a copy of one catalogue. Give one file or folder.")
        output = check_output(output, [*sources, predictions])
        if sources[0].is_dir():
            _check_new_folder(output)
        return annotate(sources[0], Path(predictions), output, call.settings("catalog"))
    output = check_output(output, catalog)
    if output.suffix.lower() == ".csv":
        events = call.read_catalog(catalog)
        write_catalog(output, events)
        return len(events)
    if output.name == _SEISBENCH_FILES[1]:
        output = output.parent
    elif output.suffix[1:2].isalpha() and not output.is_dir():
        raise TremoraError(
            f"{output}: give a name ending in .csv, or a folder for a SeisBench data set. "
            "QuakeML and Nordic are written as a copy of your own, with --predictions."
        )
    from tremora.io.catalogs.formats import seisbench

    _check_new_folder(output)
    return seisbench.write(output, _readable(call, call.read_catalog(catalog)))


def _check_new_folder(path: Path) -> None:
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise TremoraError(f"{path} exists already. Choose a new folder.")


def _readable(call: Invocation, events: list[Event]) -> Iterator[tuple[Event, Reading]]:
    cut, reader = call.settings("cut"), call.reader
    for event in track(events, "Writing events"):
        try:
            yield event, reader.read(event, cut.sampling_rate, (cut.before_s, cut.after_s))
        except TremoraError as error:
            log.warning(f"{event.origin}: event {event.id} is left out. {error}")
