"""The files that a scan writes for people and for other programs."""

from collections.abc import Collection, Iterator

from tremora.errors import TremoraError
from tremora.io.catalogs import bulletins
from tremora.io.recordings.channels import Channel
from tremora.io.recordings.sources import Site
from tremora.io.tables import write_csv, write_rows
from tremora.model.decision import UNKNOWN
from tremora.model.model import Model
from tremora.monitor.bulletin.events import Bulletin, as_text, window_table
from tremora.monitor.plan import Plan
from tremora.monitor.store import Store
from tremora.monitor.watch.counts import hourly_counts

_BULLETINS = {
    "quakeml": ("events.xml", bulletins.write_quakeml),
    "nordic": ("events.nordic.txt", bulletins.write_nordic),
    "swarm": ("events.swarm.csv", bulletins.write_swarm),
}


def check_formats(formats: Collection[str], sites: Collection[Site], files: bool) -> None:
    """Refuse, before any work, a format that these recordings cannot be written in."""
    for name in formats:
        if name in _BULLETINS and not all(site.clock and not site.sound for site in sites):
            raise TremoraError(
                f"scan.formats: {name} is for seismic data with a clock. For sound, use raven or audacity."
            )
        if name in bulletins.ANNOTATIONS and not (files and all(site.sound for site in sites)):
            raise TremoraError(
                f"scan.formats: {name} is for sound files. For seismic data, use quakeml, nordic or swarm."
            )


def write_outputs(
    store: Store, bulletin: Bulletin, model: Model | None, plan: Plan, formats: Collection[str]
) -> None:
    """Write all but events.csv and the report."""
    folder, events = store.folder, bulletin.named()
    write_csv(folder / "coverage.csv", as_text(bulletin.coverage, keep_site=True))
    classes = [name for name in (*model.classes, UNKNOWN) if name != plan.background] if model else []
    write_csv(folder / "counts.csv", hourly_counts(bulletin, classes))
    for name, table in (("picks.csv", bulletin.picks), ("levels.csv", bulletin.levels)):
        if table is not None:
            write_csv(folder / name, as_text(table))
    channels = {name: Channel(*codes) for name, codes in bulletin.channels.items()}
    for name, (file, write) in _BULLETINS.items():
        if name in formats or (folder / file).exists():  # one that was asked for earlier is kept up to date
            write(folder / file, events, channels)
    for name in bulletins.ANNOTATIONS:
        if name in formats or (folder / name).is_dir():
            bulletins.write_annotations(folder / name, name, events)
    if model and ("windows" in formats or (folder / "windows.csv").exists()):
        rows = _windows(store, model, plan)
        write_rows(folder / "windows.csv", next(rows, ["start", "end"]), rows)


def _windows(store: Store, model: Model, plan: Plan) -> Iterator[list[object]]:
    """Yield the header of windows.csv and then its rows, a segment at a time."""
    header = None
    for name, scanned in sorted(store.sites.items()):
        for segment in store.segments(name):
            table = as_text(window_table(segment.rows, model, plan, Site(name, scanned.sound, scanned.clock)))
            if header is None:
                yield (header := list(table.columns))
            yield from table.astype(object).where(table.notna(), None).to_numpy().tolist()
