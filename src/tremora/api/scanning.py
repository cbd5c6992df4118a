"""Scan continuous recordings, or follow a live feed, into a bulletin: with a model, or with none."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from tremora.api.continuous import (
    Time,
    are_paths,
    asked_times,
    check_recordings,
    check_unit,
    live_address,
    open_recordings,
    read_as_before,
    reading_identity,
)
from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.api.prediction import load
from tremora.api.scan_results import ScanResults
from tremora.config.build import as_list
from tremora.config.unused import Rule, reporting_unused
from tremora.errors import TremoraError, log, some
from tremora.io.atomic import temporary_folder
from tremora.io.catalogs.catalog import read_catalog
from tremora.io.links import Link
from tremora.io.locks import exclusive
from tremora.io.recordings.assemble import lost_sound
from tremora.io.recordings.live import Feed, FileFeed
from tremora.io.recordings.sources import NETWORK, Site, Source
from tremora.model.model import Model
from tremora.model.storage import model_digest
from tremora.monitor.archive import forget_renamed, scan_archive
from tremora.monitor.bulletin import reference as scoring
from tremora.monitor.bulletin.events import as_rows
from tremora.monitor.bulletin.outputs import check_formats
from tremora.monitor.follow import Follower
from tremora.monitor.learned.detector import LearnedDetector
from tremora.monitor.plan import RULES, TRIGGERED, Plan
from tremora.monitor.reading import BandAssembler, Recordings, usual_rate
from tremora.monitor.scanner import Scanner
from tremora.monitor.settings import ScanSettings
from tremora.monitor.store import Store, earlier_plan, earlier_reading, scanned_until
from tremora.monitor.takeover import ModelRecord
from tremora.waveforms import FASTEST_SEISMIC_HZ, is_sound

_USUAL_HZ, _SLOWEST_HZ = 100.0, 10.0
_WRITTEN = ("", "events.csv", "windows.csv", "counts.csv", "picks.csv", "levels.csv")


@reporting_unused()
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
            `attrs["reference"]`, beside its `"warnings"` and `"alerts"`.
        follow: go on as data arrive, until `end`, `scan.live.idle_s` or Ctrl-C.
        on_event: with `follow`, gets each event once it has ended. By default it is printed as a JSON line.
        scheduler: "local", or the address of a Dask scheduler.
    """
    name = str(model) if isinstance(model, str | Path) else ""
    call, model = Invocation.using(load(model), **options)
    model.check_unit(model.card.unit, sampling_rate)
    return _scan(
        call, model, name, x, sampling_rate, output, start, end, reference, follow, on_event, scheduler
    )


@reporting_unused()
def detect(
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
    """Find the events in continuous recordings, with no model.

    It takes what `scan` does, and gives no classes. An array that is sampled above 500 Hz is taken for sound.
    """
    call = Invocation(**options)
    return _scan(call, None, "", x, sampling_rate, output, start, end, reference, follow, on_event, scheduler)


def _scan(
    call: Invocation,
    model: Model | None,
    model_name: str,
    x: Any,
    sampling_rate: float | None,
    output: str | Path | None,
    start: Time | None,
    end: Time | None,
    reference: Paths | None,
    follow: bool,
    on_event: Callable[[dict[str, Any]], object] | None,
    scheduler: str | None,
) -> pd.DataFrame:
    settings: ScanSettings = call.settings("scan")
    alerts, (first, last) = call.alerts(), asked_times(start, end)
    planned = Plan.of(model, settings) if model else None
    if follow and scheduler:
        raise TremoraError("A live feed is scanned in one process. Leave out --scheduler or --follow.")
    if follow and settings.takeover == "all":
        raise TremoraError(
            "scan.takeover=all reads the past again, which a live scan does not. Run it on the archive "
            "without --follow, and then follow again. Or use scan.takeover=new."
        )
    listed = read_catalog(as_list(reference), call.settings("catalog")) if reference else None
    for name in _WRITTEN if output is not None else ():
        check_output(Path(str(output)) / name, reference or ())
    read_as_before(call, {} if output is None else earlier_reading(Path(output)), output)
    assembler, address = BandAssembler(call.settings("recordings"), call.inventory), live_address(x, follow)
    source, link = None, None
    if not address:
        sound = planned.sound if planned else is_sound(sampling_rate or 0)
        unit = model.card.unit if model else "full scale" if sound else "counts"
        source = open_recordings(x, sampling_rate, call, assembler, sound, unit, follow)
        link = (
            Link.of([*as_list(x), *call.waveforms], call.inventory, assembler.settings)
            if are_paths(x)
            else None
        )
        if source.sites() or not follow:
            check_recordings(source, model, first, last)
            check_formats(settings.formats, source.sites(), isinstance(source, Source))
    with ExitStack() as stack:
        folder = stack.enter_context(temporary_folder()) if output is None else Path(output)
        stack.enter_context(exclusive(folder))
        feed: Feed | None = None
        if source is None:
            feed = _connect(address, assembler, folder, model, planned, settings, first, last)
            source = stack.enter_context(closing(feed)).source
        elif follow and isinstance(source, Source):
            feed = FileFeed(source, settings.live.late_s, settings.live.poll_s)
        earlier = earlier_plan(folder)
        if model and planned:
            plan = _plan_with(model, planned, source, feed, settings, earlier, first)
        else:
            rate = _rate(source, feed, settings, call.settings("cut").sampling_rate, earlier, first)
            sound = (
                any(site.sound for site in source.sites()) if source.sites() else earlier.get("sound", False)
            )
            plan = Plan.without_model(rate or _USUAL_HZ, sound, settings)
        if earlier.get("rules", RULES) < RULES:
            log.info(
                f"{folder} keeps the detector's rules that it was begun with. A new folder gets today's."
            )
            plan = plan.under_rules(earlier["rules"])
        if settings.detector == "auto" and (
            earlier.get("detector") == "sta_lta"
            or any(key.startswith("scan.trigger") for key in call.changed)
        ):
            plan = plan.with_sta_lta()
        learned = None
        if plan.detector == "learned":
            learned = LearnedDetector.load(settings.learned.weights, call.run().device)
            plan = replace(plan, weights=learned.digest)
        if isinstance(source.assembler, BandAssembler):
            source.assembler.needed_hz = plan.needed_hz
        scanner = Scanner(
            model and model.deciding(priors="training", false_alarms_per_hour=None), plan, source, learned
        )
        identity = _identity(scanner, assembler)
        record = ModelRecord.of(model, identity["model"], model_name, plan)
        store = Store(folder, identity, record, settings.takeover)
        scanner = replace(scanner, model_number=store.current, most_classes=store.most_classes)
        if len(store.models) > 1:
            log.info(f"This model's rows name it {record.name}. {folder / 'scan.json'} lists the others.")
        if plan.sound:
            own_rates = not (model or call.settings("cut").sampling_rate) and plan.rules >= 3
            scanner = replace(scanner, plan=_for_recorders(plan, store, source, settings, own_rates))
        results = ScanResults(store, model, scanner, settings, alerts, link, output is not None)
        log.info(f"Detecting with {plan}.")
        for other in dict.fromkeys(scanner.plan.sites.values()):
            names = [name for name, own in scanner.plan.sites.items() if own == other]
            log.info(f"For {some(names, 3)}, at {other.rate:.7g} Hz: {other}.")
        call.report_unused("scan", _unused_settings(plan, follow, scheduler, bool(reference)))
        if model and model.recipe.decision.false_alarms_per_hour:
            call.report_unused("scan", [("smoothing", True, "decision.false_alarms_per_hour decides")])
        forget_renamed(store, scanner)
        if listed:
            noise = {label for label in {e.label for e in listed} if _is_background(label, call, plan)}
            listed = [e for e in listed if e.label not in noise]
        places = scoring.place(listed, source) if listed and source.sites() else None
        if feed:
            announce, write = _announcer(on_event, results), results.update
            follower = Follower(
                store, scanner, settings, results.builder, announce, write, bool(alerts.silent_s)
            )
            try:
                follower.run(feed, first, last)
            except KeyboardInterrupt:
                log.info("Stopped. The same command carries on from here.")
        else:
            scan_archive(store, scanner, settings, first, last, call.cluster(scheduler, settings.workers))
        if listed is not None and places is None:
            places = scoring.place(listed, source) if listed else []
        return results.finish(places)


def _plan_with(
    model: Model,
    plan: Plan,
    source: Recordings,
    feed: Feed | None,
    settings: ScanSettings,
    earlier: dict[str, Any],
    start: float | None,
) -> Plan:
    """Fit a model's own `plan` to the folder and the recordings, so that any model lists the same events."""
    if settings.detector == "auto" and plan.detector == "windows" and earlier.get("detector") in TRIGGERED:
        plan = Plan.of(model, settings := replace(settings, detector=earlier["detector"]))
    if not plan.has_own_rate or earlier.get("sound"):
        return plan
    rate = _rate(source, feed, settings, None, earlier, start)
    if rate is None or (rate < _SLOWEST_HZ and not earlier):
        return plan
    if rate < 0.99 * model.sampling_rate and not earlier:
        log.warning(
            f"Recorded at a lower rate ({rate:g} Hz where {model.sampling_rate:g} Hz is needed, so nothing "
            f"above {rate / 2:g} Hz)."
        )
    return Plan.of(model, settings, rate)


def _rate(
    source: Recordings,
    feed: Feed | None,
    settings: ScanSettings,
    rate: float | None,
    earlier: dict[str, Any],
    start: float | None,
) -> float | None:
    """Return the given `rate`, or that which the folder began with, or the recordings' once any come."""
    if earlier:
        return rate or earlier["rate"]
    began = time.monotonic()
    while not (found := source.sites() and (rate or usual_rate(source, start))) and feed:
        service = isinstance(source, Source) and source.services
        if service or feed.ended or time.monotonic() - began >= (settings.live.idle_s or math.inf):
            break
        feed.poll()
    return found or rate


def _for_recorders(
    plan: Plan, store: Store, source: Recordings, settings: ScanSettings, own_rates: bool
) -> Plan:
    """Give new recorders their `own_rates` if they may have them, and say what is lost of the others."""
    for site in source.sites():
        if own_rates and site.name not in store.sites and site.sampling_rate not in (None, plan.rate):
            store.rates[site.name] = float(site.sampling_rate or 0)
        source.assembler.tell(lost_sound([site.sampling_rate or 0], store.rates.get(site.name, plan.rate)))
    plans = {rate: Plan.without_model(rate, True, settings) for rate in set(store.rates.values())}
    return replace(plan, sites={name: plans[rate] for name, rate in store.rates.items()})


def _unused_settings(plan: Plan, follow: bool, scheduler: str | None, scored: bool) -> Iterator[Rule]:
    detector, reason = plan.detector, f"the detector is {plan.detector}"
    yield "trigger.alone", plan.sound or plan.rules < 2, "no station of this scan counts alone"
    yield "smoothing hop_s", detector != "windows", reason
    yield "trigger.on trigger.again trigger.alone", detector != "sta_lta", reason
    yield "trigger.coincidence_s trigger.separation_s", detector not in ("learned", "sta_lta"), reason
    yield "learned", detector != "learned", reason
    yield "sustained trigger.stations trigger.longest_s", detector in ("windows", "frames"), reason
    yield "origin", plan.sound, "the recordings are sound"
    yield "live", not follow, "there is no --follow"
    yield "workers", scheduler != "local", "there is no --scheduler local"
    yield "tolerance_s", not scored, "there is no --reference"


def _identity(scanner: Scanner, assembler: BandAssembler) -> dict[str, Any]:
    return {
        "model": scanner.model and model_digest(scanner.model),
        "plan": scanner.plan.identity(),
        **reading_identity(assembler),
    }


def _is_background(label: str | None, call: Invocation, plan: Plan) -> bool:
    return label is not None and (label == plan.background or call.settings("catalog").is_background(label))


def _connect(
    address: str,
    assembler: BandAssembler,
    folder: Path,
    model: Model | None,
    plan: Plan | None,
    settings: ScanSettings,
    start: float | None,
    end: float | None,
) -> Feed:
    """Ask the server for all that is needed to go on from `start`, or from where the folder ends."""
    from tremora.io.recordings.seedlink import SeedLinkFeed

    if model:
        check_unit(model, assembler.units())
    plan = plan or Plan.without_model(FASTEST_SEISMIC_HZ, False, settings)  # its margins suit any rate
    check_formats(settings.formats, [Site(NETWORK)], False)
    times = [t for t in (scanned_until(folder, NETWORK), start) if t is not None]
    back, ahead = ((blocks + 1) * plan.block_s + assembler.margin_s(plan.rate) for blocks in plan.margins)
    return SeedLinkFeed(
        address,
        assembler,
        known=model.card.stations if model else (),
        start=max(times) - back if times else None,
        end=None if end is None else end + ahead,
        late_s=settings.live.late_s,
        poll_s=settings.live.poll_s,
    )


def _announcer(
    on_event: Callable[[dict[str, Any]], object] | None, results: ScanResults
) -> Callable[[pd.DataFrame], None]:
    def announce(table: pd.DataFrame) -> None:
        for row in as_rows(results.sized(table)).to_dict("records"):
            event = {str(k): None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}
            if on_event is None:
                print(json.dumps(event), flush=True)
            else:
                on_event(event)

    return announce
