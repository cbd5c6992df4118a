"""Scanning recordings that are already there: which chunks are still to do, and doing them."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tremora.errors import TremoraError, log, significant
from tremora.io.recordings.sources import Site, Source, Span, joined
from tremora.io.times import format_time
from tremora.monitor.chunks import Chunk
from tremora.monitor.cluster import Cluster, each_chunk
from tremora.monitor.reading import Recordings, stamped_path
from tremora.monitor.scanner import Scanner
from tremora.monitor.segment import without
from tremora.monitor.settings import ScanSettings
from tremora.monitor.store import Store
from tremora.monitor.takeover import rescored
from tremora.progress import track

_SERVICE_CHUNK_S = 3600.0
_SERVICE_TRACES = 12


def scan_archive(
    store: Store,
    scanner: Scanner,
    settings: ScanSettings,
    start: float | None = None,
    end: float | None = None,
    cluster: Cluster | None = None,
) -> None:
    """Score all that the store lacks between two times, and all whose recordings have changed."""
    spans = asked_spans(scanner.source, start, end)
    chunks = [chunk for site, span in spans.items() for chunk in _to_do(store, scanner, settings, site, span)]
    if store.sites:
        hours = sum(end - start for start, end in map(scanner.span, chunks)) / 3600
        log.info(
            f"Carrying on in {store.folder}: {significant(hours)} h to scan."
            if chunks
            else "Using the kept scores."
        )
    for site in spans:
        store.enter(site)
    store.save()
    # What has no clock is one recording, and is another once it has changed.
    held = {site: set(store.chunks.firsts(site.name) if site.clock else ()) for site in spans}
    with closing(each_chunk(scanner, chunks, cluster)) as results:
        for chunk, segment in track(results, "Scanning", len(chunks)):
            if chunk.first in held[chunk.site]:
                plan = scanner.plan.at(chunk.site.name)
                slack = (scanner.source.assembler.settings.flat_s + plan.sta_s) * plan.rate
                earlier, new = store.segment(chunk.site.name, chunk.first), segment.rows
                segment = segment.replacing(earlier, plan, slack)
                if len(store.models) > 1:
                    segment.rows = rescored(
                        segment.rows, new, earlier.rows, store.current, settings.takeover == "all"
                    )
            store.put(chunk.site.name, segment)
    for site, span in spans.items():
        store.finished(site, *span)
    store.save()


def asked_spans(source: Recordings, start: float | None, end: float | None) -> dict[Site, Span]:
    """Return the stretch that is asked for of each site that has anything in it."""
    spans = {site: span for site in source.sites() if (span := _span(source, site, start, end))}
    if not spans:
        held = [(site, span) for site in source.sites() for span in source.intervals(site)]
        first, last = min(span[0] for _, span in held), max(span[1] for _, span in held)
        text = format_time if held[0][0].clock else "{:g} s".format
        raise TremoraError(
            f"The recordings run from {text(first)} to {text(last)}, and none lies between --start and --end."
        )
    return spans


def held_intervals(source: Recordings, site: Site, asked: Span) -> list[Span]:
    """Return the stretches in which a site may have data. A service may have any that is asked for."""
    return [asked] if _from_service(source, site) else source.intervals(site)


def _from_service(source: Recordings, site: Site) -> bool:
    return isinstance(source, Source) and bool(source.services) and not site.sound


def _span(source: Recordings, site: Site, start: float | None, end: float | None) -> Span | None:
    if _from_service(source, site):
        if start is None or end is None:
            raise TremoraError("A service has no beginning and no end. Give --start and --end, or --follow.")
        return start, end
    held = source.intervals(site)
    if not held:
        return None
    start, end = held[0][0] if start is None else start, held[-1][1] if end is None else end
    return (start, end) if any(a < end and b > start for a, b in held) else None


def _to_do(store: Store, scanner: Scanner, settings: ScanSettings, site: Site, span: Span) -> Iterator[Chunk]:
    scanner = scanner.at(site)
    plan, service = scanner.plan, _from_service(scanner.source, site)
    first, last = plan.blocks(*span)
    back, ahead = plan.margins
    done = []
    for a, about in store.chunks.descriptions(site.name):
        done.append((a, b := about["last"]))
        again = settings.takeover == "all" and bool({*about.get("models", [0])} - {store.current})
        # A file that has gone is no reason to scan again: an archive may keep only its latest days.
        if (again and a < last and b > first) or (
            a < last + back
            and b > first - ahead
            and not set(scanner.stamps(site, a, b)) <= set(about["stamps"])
        ):
            yield Chunk(site, a, b)
    traces = _SERVICE_TRACES if service else (1 if site.sound else 3) * max(len(site.stations), 1)
    size = plan.chunk(settings.chunk_s, traces)
    if service and not settings.chunk_s:
        size = min(size, round(_SERVICE_CHUNK_S / plan.block_s))
    held = held_intervals(scanner.source, site, span)
    for low, high in joined((plan.blocks(*interval) for interval in held), back + ahead):
        for part in without([(max(low, first), min(high, last))], done):
            at, stop = map(int, part)
            cuts = range((at // size + 1) * size, stop, size)
            yield from (Chunk(site, a, b) for a, b in pairwise([at, *cuts, stop]))


def forget_renamed(store: Store, scanner: Scanner) -> None:
    """Forget a recorder whose files now go by another name or clock, so that no event is listed twice.

    That happens when a namesake appears, or when a later release reads more from a file's name or header.
    The events of its files that have gone cannot be found again, and stay.
    """
    source = scanner.source
    if not isinstance(source, Source):
        return
    files, sites = set(map(str, source.files)), {site.name: site for site in source.sites()}
    for name, scanned in list(store.sites.items()):
        site = sites.get(name)
        if not scanned.sound and site:
            continue
        reclocked = site is not None and site.clock != scanned.clock
        renamed = reclocked
        for first, about in store.chunks.descriptions(name):
            kept = set(map(stamped_path, about["stamps"]))
            kept = kept or set(store.segment(name, first).rows["path"].tolist())
            now = set(map(stamped_path, scanner.at(site).stamps(site, first, about["last"]) if site else ()))
            renamed |= bool(kept & files - now)
        if renamed:
            log.warning(f"The files of {name} now go by another name or time, and are scanned again.")
            _forget_files(store, name, files, reclocked)


def _forget_files(store: Store, name: str, files: set[str], whole: bool) -> None:
    """Remove what a site holds of these files, and the site itself if no event is left."""
    for segment in store.segments(name):
        rows = segment.rows[~np.isin(segment.rows["path"], list(files))]
        if len(rows) and not whole:
            store.put(name, replace(segment, rows=rows, stamps=[]))
        else:
            store.chunks.remove(name, segment.first)
    if not store.chunks.firsts(name):
        store.drop(name)
