"""Writing predictions into a copy of the user's own QuakeML or Nordic events."""

from collections import ChainMap, defaultdict
from pathlib import Path

from tremora.errors import TremoraError, log, prefixed
from tremora.io.atomic import atomic_folder
from tremora.io.catalogs.catalog import catalog_files, format_of
from tremora.io.catalogs.events import CatalogSettings, Verdict
from tremora.io.catalogs.formats import nordic, quakeml
from tremora.io.tables import load_table
from tremora.io.times import parse_number

_WRITERS = {"nordic": nordic, "quakeml": quakeml}


def read_verdicts(path: Path) -> dict[str, Verdict]:
    """Read predictions by event id. An event that could not be read has none."""
    table = load_table(path, lambda cells: len({"id", "predicted"} & set(cells)))
    if not {"id", "predicted"} <= set(table.header):
        raise TremoraError(f"{path} lacks the columns id and predicted. Give the output of tremora predict.")
    verdicts = {}
    for number, cells in table.rows:
        row = dict(zip(table.header, map(str.strip, cells), strict=True))
        with prefixed(f"{path}, row {number}: confidence"):
            confidence = parse_number(row["confidence"].replace(",", ".")) if row.get("confidence") else None
        if row["predicted"]:
            verdicts[row["id"]] = Verdict(row["predicted"], confidence)
    return verdicts


def annotate(catalog: Path, predictions: Path, output: Path, settings: CatalogSettings) -> int:
    """Copy a file, or a folder's event files, with the predictions in it. Return how many were written."""
    verdicts = read_verdicts(predictions)
    files = catalog_files(catalog) if catalog.is_dir() else {catalog: format_of(catalog, settings)}
    files = {file: name for file, name in files.items() if name in _WRITERS}
    if not files:
        raise TremoraError(f"{catalog} is not QuakeML or Nordic, the formats that can take predictions.")
    by_file: dict[str, dict[str, Verdict]] = defaultdict(dict)  # ids that clashed carry their file's name
    for name, verdict in verdicts.items():
        for at in (i for i, letter in enumerate(name) if letter == ":"):
            by_file[name[:at]][name[at + 1 :]] = verdict
    own = {file: ChainMap(by_file[file.as_posix()], by_file[file.name], verdicts) for file in files}
    found = [
        event.id in own[file]
        for file, name in files.items()
        for event in _WRITERS[name].read(file, settings).events
    ]
    if not any(found):
        raise TremoraError(
            f"No id in {predictions} is that of an event in {catalog}. Predict on this catalogue."
        )
    if not all(found):
        log.warning("%d events have no prediction, and are copied as they are.", found.count(False))
    if not catalog.is_dir():
        _WRITERS[files[catalog]].annotate(catalog, output, own[catalog])
        return sum(found)
    with atomic_folder(output) as folder:
        for file, name in files.items():
            _WRITERS[name].annotate(file, folder / file.relative_to(catalog), own[file])
    return sum(found)
