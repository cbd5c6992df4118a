"""Scanning a live feed: the same segments as of an archive, each as soon as its data are complete."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tremora.errors import log
from tremora.io.recordings.fdsn import Unavailable
from tremora.io.recordings.live import Feed
from tremora.io.recordings.sources import Site, Span, joined
from tremora.monitor.archive import held_intervals
from tremora.monitor.bulletin.builder import BulletinBuilder, replay
from tremora.monitor.bulletin.events import is_background
from tremora.monitor.scanner import Scanner
from tremora.monitor.segment import Segment
from tremora.monitor.settings import ScanSettings
from tremora.monitor.status import Status
from tremora.monitor.store import Store

_BLOCKS_PER_FILE = 360
_WRITE_EVERY_S = 60.0


@dataclass
class _FollowedSite:
    """A site, the time at which following it began, its next block, and the segment that is growing."""

    builder: BulletinBuilder
    since: float | None
    cursor: int | None
    growing: Segment | None = None


class Follower:
    """Follows a feed into a store.

    Args:
        builder_for: starts a site's builder.
        announce: gets the rows of events as they are settled.
        write: gets the builders, and the seconds for which the feed has brought nothing. It is called about
            once a minute while there is news, and with `write_when_idle` also while there is none.
    """

    def __init__(
        self,
        store: Store,
        scanner: Scanner,
        settings: ScanSettings,
        builder_for: Callable[[Site], BulletinBuilder],
        announce: Callable[[pd.DataFrame], None],
        write: Callable[[list[BulletinBuilder], float], object],
        write_when_idle: bool = False,
    ) -> None:
        self.store, self.scanner, self.settings, self.builder_for = store, scanner, settings, builder_for
        self.plan, self.announce, self.write = scanner.plan, announce, write
        self.write_when_idle = write_when_idle
        self._sites: dict[str, _FollowedSite] = {}
        self._status, self._last_data = Status(store.folder), time.monotonic()

    def run(self, feed: Feed, start: float | None, end: float | None) -> None:
        """Follow until `end`, or until the feed ends or idles. Ctrl-C leaves the rest for a later run."""
        state = "stopped"
        try:
            self._report("following")
            self._follow(feed, start, end)
        except Exception:
            state = "failed"
            raise
        finally:
            self._report(state)

    def _report(self, state: str) -> None:
        builders = [followed.builder for followed in self._sites.values()]
        self._status.update(state, builders, time.monotonic() - self._last_data)

    def _follow(self, feed: Feed, start: float | None, end: float | None) -> None:
        live, until = self.settings.live, math.inf if end is None else end
        for name in self.store.sites:
            self._resume(name, start, until)
        self._last_data = time.monotonic()
        due = self._last_data + _WRITE_EVERY_S
        news = False
        while True:
            self._last_data = time.monotonic() if feed.poll() else self._last_data
            idle_s, sites = time.monotonic() - self._last_data, feed.source.sites()
            self._report("following")
            # The margin after `end` is waited for, unless it should have come long ago.
            patience = live.late_s if time.time() < until + live.late_s else min(live.late_s, 3 * live.poll_s)
            there = bool(sites) and all(feed.complete(site) >= until - self.plan.block_s for site in sites)
            closing = feed.ended or idle_s >= (live.idle_s or math.inf) or (there and idle_s >= patience)
            try:
                news |= any([self._advance(feed, site, start, until, closing) for site in sites])  # noqa: C419
            except Unavailable as error:
                log.warning(f"{error} Trying again.")
                continue
            cursors = [self._sites[site.name].cursor for site in sites]
            plans = [self.plan.at(site.name) for site in sites]
            times = (-math.inf if c is None else plan.time(c) for c, plan in zip(cursors, plans, strict=True))
            done = min(times, default=-math.inf)
            if closing or done >= until:
                break
            feed.release(done - self.plan.time(self.plan.margins[0]) - self._margin_s(ahead=False))
            if (news or (self.write_when_idle and self._sites)) and (began := time.monotonic()) >= due:
                self.write([followed.builder for followed in self._sites.values()], idle_s)
                due, news = began + max(_WRITE_EVERY_S, 10 * (time.monotonic() - began)), False
        for followed in self._sites.values():
            self._announce(followed, followed.builder.finish(), until)

    def _margin_s(self, ahead: bool) -> float:
        return self.scanner.source.assembler.margin_s(self.plan.rate, self.plan.sound, ahead)

    def _resume(self, name: str, start: float | None, until: float) -> None:
        """Bring a site to where an earlier run left it, and announce what that run had no time to."""
        scanned = self.store.sites[name]
        reported = math.inf if scanned.reported is None else scanned.reported
        builder, unannounced, last = replay(self.store, name, self.builder_for, reported)
        followed = self._sites[name] = _FollowedSite(builder, start, None)
        if last and (start is None or builder.plan.time(last.last) >= start):
            followed.cursor = last.last
            followed.since = scanned.spans[-1][0] if scanned.spans else start or builder.plan.time(last.first)
        for rows in unannounced:
            self._announce(followed, rows, until)

    def _advance(self, feed: Feed, site: Site, start: float | None, until: float, closing: bool) -> bool:
        """Scan the blocks that have become complete, and say whether there were any."""
        plan, source = self.plan.at(site.name), feed.source
        scanned = self.store.enter(site)
        if site.name not in self._sites:
            self._sites[site.name] = _FollowedSite(self.builder_for(site), start, None)
        followed, complete = self._sites[site.name], feed.complete(site)
        held = held_intervals(
            source, site, (complete if followed.since is None else followed.since, complete)
        )
        if not held or (complete == -math.inf and not closing):
            return False
        since = followed.since = held[0][0] if followed.since is None else followed.since
        cursor = followed.cursor = (
            plan.blocks(since, since)[0] if followed.cursor is None else followed.cursor
        )
        until = min(until, held[-1][1])
        last = plan.blocks(since, until)[1]
        if not closing:
            last = min(
                last, math.floor((complete - self._margin_s(ahead=True)) / plan.block_s) - plan.margins[1]
            )
        size = plan.chunk(self.settings.chunk_s, 3 * max(len(site.stations), 4))
        for first, stop in joined((plan.blocks(*span) for span in held), sum(plan.margins)):
            for at in range(max(int(first), cursor), min(int(stop), last), size):
                segment = self.scanner.at(site).segment(site, at, min(at + size, int(stop), last))
                scanned.reported = at if scanned.reported is None else scanned.reported
                settled = followed.builder.feed(segment)
                self._keep(followed, segment)
                self.store.finished(site, since, max(min(plan.time(segment.last), until), since))
                if len(settled):
                    self.store.save()  # whatever is announced is in the bulletin, even after a kill
                self._announce(followed, settled, until)
                scanned.reported = followed.cursor = segment.last
                self.store.save()
                self._report("following")  # catching up may take hours
        return followed.cursor != cursor

    def _keep(self, followed: _FollowedSite, segment: Segment) -> None:
        """Add a segment to the one before, so that a day does not become thousands of files."""
        growing = followed.growing
        if growing and growing.last == segment.first and growing.last - growing.first < _BLOCKS_PER_FILE:
            segment = growing.followed_by(segment)
        followed.growing = replace(segment, stamps=[])  # any later scan of an archive replaces it
        self.store.put(followed.builder.site.name, followed.growing)

    def _announce(self, followed: _FollowedSite, rows: np.ndarray, until: float) -> None:
        spans: list[Span] = [(-math.inf if followed.since is None else followed.since, until)]
        table = followed.builder.table(rows, spans) if len(rows) else None
        if table is not None and len(table := table[~is_background(table)]):
            self.announce(table)
