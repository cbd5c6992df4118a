"""The files that a scan writes for people and for other programs."""

from collections.abc import Collection, Iterator

from tremora.errors import TremoraError, log
from tremora.io.catalogs import bulletins, exports
from tremora.io.recordings.channels import Channel
from tremora.io.recordings.sources import Site
from tremora.io.tables import write_csv, write_rows
from tremora.model.decision import UNKNOWN
from tremora.model.model import Model
from tremora.monitor.bulletin.events import Bulletin, as_text, window_table
from tremora.monitor.plan import Plan
from tremora.monitor.reading import Recordings
from tremora.monitor.settings import ScanSettings
from tremora.monitor.store import Store
from tremora.monitor.watch.counts import hourly_counts

_BULLETINS = {"quakeml": "events.xml", "nordic": "events.nordic.txt", "swarm": "events.swarm.csv"}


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
    store: Store,
    bulletin: Bulletin,
    model: Model | None,
    plan: Plan,
    settings: ScanSettings,
    source: Recordings,
) -> None:
    """Write all but events.csv and the report."""
    folder, events, formats = store.folder, bulletin.named(), settings.formats
    write_csv(folder / "coverage.csv", as_text(bulletin.coverage, keep_site=True))
    # An earlier model's rows may have classes that this one lacks.
    classes = [name for name in model.classes if name != plan.background] if model else []
    classes += [*sorted(set(events["predicted"]) - {*classes, UNKNOWN}), UNKNOWN] if model else []
    write_csv(folder / "counts.csv", hourly_counts(bulletin, classes))
    for name, table in (("picks.csv", bulletin.picks), ("levels.csv", bulletin.levels)):
        if table is not None:
            write_csv(folder / name, as_text(table))
    if settings.origin:
        store.remembered["origin"] = settings.origin
        store.save()
    channels = {name: Channel(*codes) for name, codes in bulletin.channels.items()}
    # One that was asked for earlier is kept up to date.
    paths = {
        name: folder / file
        for name, file in _BULLETINS.items()
        if name in formats or (folder / file).exists()
    }
    if bulletin.picks is not None and paths.keys() & {"quakeml", "nordic"}:
        inventory = source.assembler.inventory
        origin = store.remembered.get("origin") or (
            inventory.centre(channels.values()) if inventory else None
        )
        unit = inventory.unit(channels.values()) if inventory else "counts"
        network = exports.Network(channels, bulletin.picks, origin, unit, "size" in store.remembered)
        if "quakeml" in paths:
            if not origin and not paths["quakeml"].exists():
                log.warning(
                    "events.xml has its origins at 0° N, 0° E. To move them, set 'scan.origin=[LAT,LON]'."
                )
            exports.write_quakeml(paths["quakeml"], events, network)
        if "nordic" in paths:
            exports.write_nordic(paths["nordic"], events, network)
    if "swarm" in paths:
        bulletins.write_swarm(paths["swarm"], events, channels)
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
            rows = segment.rows[segment.rows["model"] == store.current]
            table = as_text(window_table(rows, model, plan, Site(name, scanned.sound, scanned.clock)))
            if header is None:
                yield (header := list(table.columns))
            yield from table.astype(object).where(table.notna(), None).to_numpy().tolist()
