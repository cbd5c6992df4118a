"""What a scan makes of its kept scores: the bulletin, its files, warnings and alerts."""

import json
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from tremora.errors import TremoraError, log, suggest
from tremora.explore.audit import read_verdicts, strata
from tremora.explore.audit_estimates import audit
from tremora.io.atomic import skipping_open_files, write_text
from tremora.io.catalogs.events import CatalogSettings
from tremora.io.links import COLUMN, Link
from tremora.io.recordings.sources import Site, Source
from tremora.io.tables import write_csv
from tremora.model.card import ANY_GROUND_MOTION
from tremora.model.decision import UNKNOWN
from tremora.model.model import Model
from tremora.monitor.bulletin import reference as scoring
from tremora.monitor.bulletin.builder import BulletinBuilder, build_bulletin, listed_events, replay
from tremora.monitor.bulletin.events import Bulletin, as_rows
from tremora.monitor.bulletin.magnitudes import fit_size, on_scale
from tremora.monitor.bulletin.outputs import write_outputs
from tremora.monitor.reading import TOO_SLOW
from tremora.monitor.scanner import Scanner
from tremora.monitor.settings import AlertSettings, ScanSettings
from tremora.monitor.store import Store
from tremora.monitor.watch.alerts import Alerts
from tremora.monitor.watch.drift import drift_warnings
from tremora.monitor.watch.rules import ANY, by_name, episodes
from tremora.monitor.watch.trends import Rise, find_rises, rising_episodes

_DECISIONS = "events.reviewed.decisions.jsonl"  # of `tremora review FOLDER`


class ScanResults:
    """One run's results. `model` carries the decision, and files are written only if they are `kept`."""

    def __init__(
        self,
        store: Store,
        model: Model | None,
        scanner: Scanner,
        settings: ScanSettings,
        alerts: AlertSettings,
        link: Link | None,
        kept: bool,
    ) -> None:
        self.store, self.model, self.scanner, self.settings = store, model, scanner, settings
        self.link, self.kept, self.alerts = link, kept, Alerts(store.folder, alerts)
        self._warned: set[str] = set()
        known = [ANY, *([*model.classes, UNKNOWN] if model else ())]
        rising = () if isinstance(alerts.rising, bool) else alerts.rising
        for key, names, plain in ("rate", by_name(alerts.rate), "one number"), ("rising", rising, "true"):
            for name in set(names) - set(known):
                fix = suggest(name, known) if model else f"With no model, give {plain} for all events."
                raise TremoraError(f'alerts.{key}: there is no class "{name}". {fix}')
        self._decisions = Path(settings.audit.decisions or store.folder / _DECISIONS)
        if settings.audit.decisions and not self._decisions.is_file():
            raise TremoraError(
                f"scan.audit.decisions: there is no file {self._decisions}. Give a review's .decisions.jsonl."
            )

    def builder(self, site: Site) -> BulletinBuilder:
        return BulletinBuilder(
            site, self.model, self.store.models, self.scanner, self.settings, self.alerts.settings.has_rules
        )

    def finish(self, listed: list[scoring.Listed] | None) -> pd.DataFrame:
        """Make the bulletin from the kept scores alone, as any later run would."""
        if not self.store.sites:
            raise TremoraError("No data arrived. Check the source, recordings.stations and --start.")
        return self._write(listed, self._replayed(self.builder))

    def _replayed(self, builder_for: Callable[[Site], BulletinBuilder]) -> list[BulletinBuilder]:
        builders = [replay(self.store, name, builder_for)[0] for name in sorted(self.store.sites)]
        for builder in builders:
            builder.finish()
        return builders

    def update(self, builders: list[BulletinBuilder], idle_s: float) -> None:
        """Bring all up to date while a feed is followed, `idle_s` after its last data."""
        self._write(None, builders, idle_s, live=True)

    def _write(
        self,
        listed: list[scoring.Listed] | None,
        builders: list[BulletinBuilder],
        idle_s: float = 0.0,
        live: bool = False,
    ) -> pd.DataFrame:
        source = self.scanner.source
        unread = source.set_aside | (source.corrupt if isinstance(source, Source) else {})
        bulletin = build_bulletin(self.store, builders, unread)
        scored = {} if listed is None else {"reference": self._scored(bulletin, listed)}
        bulletin = replace(bulletin, events=self.sized(bulletin.events))
        warnings = drift_warnings(bulletin, self.model)
        rises = find_rises(bulletin)
        rising = [rise.as_fact(len(self.store.sites) > 1) for rise in rises]
        notices = warnings | {f"{r['site']} {r['class']} rising": r["text"] for r in rising if r["ongoing"]}
        for kind in sorted(notices.keys() - self._warned):
            log.warning(notices[kind])
        self._warned = set(notices)
        if self.alerts.settings.has_rules:
            self._alert(bulletin, builders, idle_s, rises)
        facts = {"hours": bulletin.hours, "warnings": list(warnings.values()), "alerts": self.alerts.raised}
        facts |= {"rising": rising, **self._audit(bulletin), **scored}
        table = as_rows(bulletin.events)
        if self.link:
            link = _without_slow_channels(self.link, builders)
            cell = link.save(self.store.folder) if self.kept else link.cell()
            table = table.assign(**{COLUMN: cell}) if cell and self.model is None else table
        if self.kept:
            with skipping_open_files() if live else nullcontext():
                self._save(bulletin, table, facts)
        table.attrs = facts
        return table

    def sized(self, events: pd.DataFrame) -> pd.DataFrame:
        """Return events with their sizes on the folder's scale."""
        return on_scale(events, self.store.remembered.get("size"))

    def _scored(self, bulletin: Bulletin, listed: list[scoring.Listed]) -> dict[str, Any]:
        """Score the bulletin, and put the folder's sizes on the scale of any magnitudes that are listed."""
        plan = self.scanner.plan
        tolerance_s = self.settings.tolerance_s or (
            3 * plan.hop / plan.rate if plan.reach else 5 * plan.sta_s
        )
        figures = scoring.score(bulletin, listed, tolerance_s, plan.tracks[0] is not None, self._candidates())
        magnitudes = {event.id: event.magnitude for event in listed if event.magnitude is not None}
        if line := fit_size(bulletin.events, figures["matches"], magnitudes):
            figures["size"] = self.store.remembered["size"] = line
            self.store.save()
        elif magnitudes and "size" in bulletin.events:
            log.warning("Fewer than three listed magnitudes match an event, so size is not fitted to them.")
        return figures

    def _candidates(self) -> pd.DataFrame | None:
        """Return the events that a frames model finds with no threshold."""
        if self.model is None or self.scanner.plan.detector != "frames":
            return None
        model = self.model.deciding(thresholds=0.0, target_precision=None)
        builders = self._replayed(
            lambda site: BulletinBuilder(site, model, self.store.models, self.scanner, self.settings)
        )
        return listed_events(self.store, builders)

    def _audit(self, bulletin: Bulletin) -> dict[str, Any]:
        """Return {"audit": its results} if a review has drawn any event. A bad file does not end a scan."""
        if not self._decisions.is_file():
            return {}
        frame, background = strata(bulletin.events), self.scanner.plan.background
        settings = CatalogSettings(background=(*CatalogSettings.background, *filter(None, [background])))
        classes = sorted({*(self.model.classes if self.model else ()), *frame["best"]} - {""})
        try:
            verdicts = read_verdicts(self._decisions, settings, classes)
        except TremoraError as error:
            log.warning(f"The report has no audit. {error}")
            return {}
        return {"audit": audit(frame, verdicts, self.settings.audit.precision)} if len(verdicts) else {}

    def _alert(
        self, bulletin: Bulletin, builders: list[BulletinBuilder], idle_s: float, rises: list[Rise]
    ) -> None:
        sites, plan, settings = self.store.sites, self.scanner.plan, self.alerts.settings
        clocked = {name: site.spans[-1][1] for name, site in sites.items() if site.clock and site.spans}
        now = dict.fromkeys(clocked, max(clocked.values(), default=0) + idle_s)
        minutes = {c.site.name: c.activity.table() for c in builders if c.activity}
        names = {ANY, *sites, *(station for own in bulletin.live.values() for station in own)}
        for name in sorted(by_name(settings.rsam).keys() - names):
            log.warning(f'alerts.rsam: there are no data from "{name}". {suggest(name, names)}')
        self.alerts.update(
            [*episodes(bulletin, minutes, settings, now), *rising_episodes(bulletin, rises, settings.rising)],
            {name: site.clock for name, site in sites.items()},
            plan.time(plan.margins[1] + 2),
        )

    def _save(self, bulletin: Bulletin, table: pd.DataFrame, facts: dict[str, Any]) -> None:
        from tremora.pages.scan import write_report

        folder, plan, model = self.store.folder, self.scanner.plan, self.model
        write_csv(folder / "events.csv", table)
        write_outputs(self.store, bulletin, model, plan, self.settings, self.scanner.source)
        if "reference" in facts:
            write_text(folder / "reference.json", json.dumps(facts["reference"], indent=1) + "\n")
        else:
            (folder / "reference.json").unlink(missing_ok=True)  # it scored an earlier bulletin
        if "audit" in facts:
            write_csv(folder / "audit.csv", pd.DataFrame(facts["audit"]["classes"], dtype=object))
        else:
            (folder / "audit.csv").unlink(missing_ok=True)
        units = self.scanner.source.assembler.units(plan.sound)
        unit = model.card.unit if model and model.card.unit != ANY_GROUND_MOTION else " or ".join(units)
        write_report(
            folder / "report.html",
            self.store,
            bulletin,
            model,
            plan,
            self.settings,
            facts,
            unit,
            self.scanner.source,
        )


def _without_slow_channels(link: Link, builders: list[BulletinBuilder]) -> Link:
    """Whoever reads these events later must leave out what the scan did."""
    slow = sorted({name for c in builders for kind, name, _ in c.problems if kind == TOO_SLOW})
    excluded = [*link.settings.get("exclude_channels", ()), *slow]
    return replace(link, settings=link.settings | {"exclude_channels": excluded}) if slow else link
