"""status.json: whether a live scan is alive and up to date, for a watchdog.

`state` is "following", "stopped" or "failed". `scanned_until` is the end of the scanned data, `lag_s` how far
that lies behind the clock, and `stations` the same end for each. `idle_s` is how long nothing has arrived.
"""

import json
import math
import os
import time
from collections.abc import Sequence
from pathlib import Path

from tremora.io.atomic import skipping_open_files, write_text
from tremora.io.times import format_time
from tremora.monitor.bulletin.builder import BulletinBuilder

FORMAT_VERSION = 1

_EVERY_S = 10.0


class Status:
    """Writes the file when the state changes, and else every ten seconds."""

    def __init__(self, folder: Path) -> None:
        self.path, self._state, self._due = folder / "status.json", "", 0.0

    def update(self, state: str, builders: Sequence[BulletinBuilder], idle_s: float) -> None:
        if state == self._state and time.monotonic() < self._due:
            return
        self._state, self._due, now = state, time.monotonic() + _EVERY_S, time.time()
        ends = {
            b.site.name if b.site.sound else station: spans[-1][1] / b.plan.rate
            for b in builders
            for station, spans in b.covered.items()
            if b.site.clock
        }
        latest = max(ends.values(), default=math.nan)
        status = {
            "format_version": FORMAT_VERSION,
            "state": state,
            "written": format_time(round(now)),
            "pid": os.getpid(),
            "scanned_until": format_time(latest) if ends else None,
            "lag_s": round(now - latest) if ends else None,
            "idle_s": round(idle_s),
            "stations": {name: format_time(end) for name, end in sorted(ends.items())},
        }
        with skipping_open_files():
            write_text(self.path, json.dumps(status, indent=1) + "\n")
