"""Scan continuous recordings, or follow a live feed, into a bulletin."""

from __future__ import annotations

import json
import math
import os
import re
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeAlias, Unpack

import numpy as np
import obspy
import pandas as pd

from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.api.prediction import load
from tremora.config.build import as_list, settings_of
from tremora.errors import TremoraError, log
from tremora.io.atomic import write_text
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.grid import check_rate
from tremora.io.recordings.live import Buffer, Feed, FileFeed, array_pieces
from tremora.io.recordings.pieces import from_traces
from tremora.io.recordings.sources import NETWORK, Site, Source
from tremora.io.times import parse_time
from tremora.model.model import Model
from tremora.model.storage import model_digest
from tremora.monitor.archive import scan_archive
from tremora.monitor.bulletin import reference as scoring
from tremora.monitor.bulletin.events import Bulletin, Compiler, as_text, compile_bulletin, replay
from tremora.monitor.bulletin.outputs import check_formats, write_outputs
from tremora.monitor.follow import Follower
from tremora.monitor.plan import Plan
from tremora.monitor.scanner import Recordings, Scanner
from tremora.monitor.settings import ScanSettings
from tremora.monitor.store import Store, exclusive

Time: TypeAlias = str | float | datetime | obspy.UTCDateTime

_POSIX_FROM = 1e8


def scan(
    model: Model | str | Path,
    x: Any,
    sampling_rate: float | None = None,
    *,
    output: str | Path | None = None,
    start: Time | None = None,
    end: Time | None = None,
    reference: Paths | None = None,
    follow: bool = False,
    on_event: Callable[[dict[str, Any]], object] | None = None,
    scheduler: str | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Find and classify the events in continuous recordings, and return the rows of events.csv.

    Args:
        x: files, folders, globs, an SDS archive, an FDSN service or seedlink://HOST:PORT; an ObsPy Stream;
            or an array (time), (component, time) or (station, component, time) in the model's unit.
        sampling_rate: of an array, in Hz.
        output: the scan's folder. The same call resumes it, and later data extend it.
        start, end: UTC times, or seconds into recordings that have no clock.
        reference: a catalogue to score the scan against. The figures are in the result's
            `attrs["reference"]`.
        follow: go on as data arrive, until `end`, `scan.live.idle_s` or Ctrl-C.
        on_event: with `follow`, gets each event once it has ended. By default it is printed as a JSON line.
        scheduler: "local", or the address of a Dask scheduler.
    """
    call, model = Invocation.using(load(model), **options)
    settings: ScanSettings = call.settings("scan")
    plan, first, last = Plan.of(model, settings), _seconds(start, "--start"), _seconds(end, "--end")
    if first is not None and last is not None and first >= last:
        raise TremoraError(f"--end, {end}, is not after --start, {start}. Correct one.")
    if follow and scheduler:
        raise TremoraError("A live feed is scanned in one process. Leave out --scheduler or --follow.")
    listed = (
        [e for e in call.read_catalog(reference) if not _is_background(e.label, call, plan)]
        if reference
        else None
    )
    if output is not None:
        for name in ("", "events.csv", "windows.csv"):
            check_output(Path(output) / name, reference or ())
    assembler = Assembler(call.settings("recordings"), call.inventory)
    address = _seedlink(x, follow)
    source = None if address else _open(x, sampling_rate, call, assembler, model, plan, follow)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if output is None else output)
        if source is not None:
            _check(source, model, plan, settings, follow, first, last)
        stack.enter_context(exclusive(folder))
        store = Store(folder, _identity(model, plan, assembler))
        feed: Feed
        if source is None:
            feed = stack.enter_context(
                closing(_connect(address, assembler, store, model, plan, settings, first, last))
            )
            source = feed.source
        elif isinstance(source, Source):
            feed = FileFeed(source, settings.live.late_s, settings.live.poll_s)
        log.info(f"Detecting with {plan}.")
        scanner = Scanner(_for_scoring(model), plan, source)
        run = _Run(store, model, scanner, settings, output is not None)
        places = scoring.place(listed, source) if listed and source.sites() else None
        if follow:
            try:
                follower = Follower(store, model, scanner, settings, _announcer(on_event), run.write)
                follower.run(feed, first, last)
            except KeyboardInterrupt:
                log.info("Stopped. The same command carries on from here.")
        else:
            scan_archive(store, scanner, settings, first, last, scheduler)
        if listed is not None and places is None:
            places = scoring.place(listed, source) if listed else []
        return run.finish(places)


@dataclass(frozen=True)
class _Run:
    store: Store
    model: Model
    scanner: Scanner
    settings: ScanSettings
    kept: bool

    def write(self, compilers: list[Compiler], listed: list[scoring.Listed] | None = None) -> pd.DataFrame:
        plan, source = self.scanner.plan, self.scanner.source
        bulletin = compile_bulletin(
            self.store, compilers, source.corrupt if isinstance(source, Source) else {}
        )
        figures = None
        if listed is not None:
            tolerance_s = self.settings.tolerance_s or 5 * plan.sta_s
            figures = scoring.score(bulletin, listed, tolerance_s, banded=plan.tracks[0] is not None)
        if self.kept:
            self._save(bulletin, figures)
        table = as_text(bulletin.events)
        table.attrs = {"hours": bulletin.hours, **({} if figures is None else {"reference": figures})}
        return table

    def _save(self, bulletin: Bulletin, figures: dict[str, Any] | None) -> None:
        from tremora.pages.scan import write_report

        folder, plan = self.store.folder, self.scanner.plan
        write_outputs(self.store, bulletin, self.model, plan, self.settings.formats)
        if figures is None:
            (folder / "reference.json").unlink(missing_ok=True)  # it scored an earlier bulletin
        else:
            write_text(folder / "reference.json", json.dumps(figures, indent=1) + "\n")
        write_report(folder / "report.html", self.store, bulletin, self.model, plan, self.settings, figures)

    def finish(self, listed: list[scoring.Listed] | None) -> pd.DataFrame:
        """Make the bulletin from the kept scores alone, as any later run would."""
        if not self.store.sites:
            raise TremoraError("No data arrived. Check the source, recordings.stations and --start.")
        compilers = [
            replay(self.store, name, self.model, self.scanner, self.settings)[0]
            for name in sorted(self.store.sites)
        ]
        for compiler in compilers:
            compiler.finish()
        return self.write(compilers, listed)


def _for_scoring(model: Model) -> Model:
    """Return the model under the priors of training, whose scores any later decision can start from."""
    return model.deciding(priors="training")


def _identity(model: Model, plan: Plan, assembler: Assembler) -> dict[str, Any]:
    return {
        "model": model_digest(_for_scoring(model)),
        "plan": plan.identity(),
        "recordings": settings_of(assembler.settings),
        "inventory": repr(assembler.inventory.fingerprint()) if assembler.inventory else None,
    }


def _is_background(label: str | None, call: Invocation, plan: Plan) -> bool:
    return label is not None and (label == plan.background or call.settings("catalog").is_background(label))


def _seconds(time: Time | None, flag: str) -> float | None:
    if isinstance(time, datetime):
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    if isinstance(time, str) and not re.fullmatch(r"(\d{1,7}|1?\d{9})(\.\d*)?", time):
        try:
            return parse_time(time)
        except TremoraError as error:
            raise TremoraError(f"{flag}: {error}") from None
    if time is not None and not math.isfinite(float(time)):
        raise TremoraError(f"{flag} cannot be {time}. Give a time such as 2021-03-15T08:30Z.")
    return None if time is None else float(time)


def _are_paths(x: Any) -> bool:
    items = x if isinstance(x, list | tuple) else [x]
    return all(isinstance(item, str | os.PathLike) for item in items)


def _seedlink(x: Any, follow: bool) -> str:
    specs = as_list(x) if _are_paths(x) else []
    if not any(re.match(r"s(eed)?link://", spec, re.I) for spec in specs):
        return ""
    from tremora.io.recordings.seedlink import seedlink_address

    if not follow or len(specs) > 1:
        raise TremoraError("A SeedLink server is a live feed. Give it as the only source, with --follow.")
    return str(seedlink_address(specs[0]))


def _open(
    x: Any,
    sampling_rate: float | None,
    call: Invocation,
    assembler: Assembler,
    model: Model,
    plan: Plan,
    follow: bool,
) -> Recordings:
    if _are_paths(x):
        if not (specs := [*as_list(x), *call.waveforms]):
            raise TremoraError(
                "There is nothing to scan. Give recordings, a folder, an archive or a service."
            )
        return Source(specs, assembler)
    if follow:
        raise TremoraError("Only a folder, an archive or a server can be followed. Leave out follow.")
    if isinstance(x, obspy.Stream | obspy.Trace):
        buffer = Buffer(assembler)
        buffer.add(from_traces([x] if isinstance(x, obspy.Trace) else x))
        return buffer
    if sampling_rate is None:
        raise TremoraError("An array has no clock. Give its sampling_rate, in Hz.")
    check_rate(sampling_rate)
    samples = np.asanyarray(x.detach().cpu() if hasattr(x, "detach") else x)
    shape = (1,) * (3 - samples.ndim) + samples.shape
    most = (1, 64) if plan.sound else (1000, 3)
    if (
        samples.dtype.kind not in "iuf"
        or len(shape) > 3
        or shape[0] > most[0]
        or shape[1] > most[1]
        or shape[2] < 2
    ):
        layout = (
            "(time) or (channel, time)"
            if plan.sound
            else "(time), (component, time) or (station, component, time)"
        )
        raise TremoraError(f"Expected numbers shaped {layout}, but got shape {samples.shape}.")
    settings = replace(assembler.settings, stations=(), exclude_stations=(), channels=(), exclude_channels=())
    buffer = Buffer(Assembler(settings), sound=plan.sound, clock=False, unit=model.card.unit)
    buffer.add(array_pieces(samples.reshape(shape), sampling_rate, plan.sound))
    return buffer


def _check(
    source: Recordings, model: Model, plan: Plan, settings: ScanSettings, follow: bool, *times: float | None
) -> None:
    sites = source.sites()
    if not sites and not follow:
        where = ", ".join(source.specs) if isinstance(source, Source) else "The input"
        raise TremoraError(
            f"{where} holds no usable recordings. Check the path, recordings.stations and "
            "recordings.channels."
        )
    if len({site.sound for site in sites}) > 1:
        raise TremoraError("These recordings mix sound and ground motion. Scan each kind with its own model.")
    check_formats(settings.formats, sites, isinstance(source, Source))
    for site in sites:
        if any(t is not None and (abs(t) >= _POSIX_FROM) != site.clock for t in times) and (
            not site.clock or not any(a < _POSIX_FROM for a, _ in source.intervals(site))
        ):
            kind = "UTC times, such as 2021-03-15T08:30Z" if site.clock else "seconds, since it has no clock"
            raise TremoraError(f"For {site.name}, give --start and --end as {kind}.")
        if isinstance(source, Source) or source.unit is None:
            model.check_unit(
                "full scale" if site.sound else "m/s" if source.assembler.inventory else "counts"
            )


def _connect(
    address: str,
    assembler: Assembler,
    store: Store,
    model: Model,
    plan: Plan,
    settings: ScanSettings,
    start: float | None,
    end: float | None,
) -> Feed:
    """Ask the server for all that is needed to go on from `start`, or from where the folder ends."""
    from tremora.io.recordings.seedlink import SeedLinkFeed

    model.check_unit("m/s" if assembler.inventory else "counts")
    check_formats(settings.formats, [Site(NETWORK)], False)
    times = [plan.time(last) for _, last, _ in store.held(NETWORK)] + ([] if start is None else [start])
    back, ahead = ((blocks + 1) * plan.block_s + assembler.margin_s(plan.rate) for blocks in plan.margins)
    return SeedLinkFeed(
        address,
        assembler,
        known=model.card.stations,
        start=max(times) - back if times else None,
        end=None if end is None else end + ahead,
        late_s=settings.live.late_s,
        poll_s=settings.live.poll_s,
    )


def _announcer(on_event: Callable[[dict[str, Any]], object] | None) -> Callable[[pd.DataFrame], None]:
    def announce(table: pd.DataFrame) -> None:
        for row in as_text(table).to_dict("records"):
            event = {str(k): None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}
            if on_event is None:
                print(json.dumps(event), flush=True)
            else:
                on_event(event)

    return announce
