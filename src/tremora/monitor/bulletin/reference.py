"""Scoring a bulletin against a catalogue of the same recordings."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tremora.errors import TremoraError, log
from tremora.io.catalogs.catalog import Event
from tremora.io.recordings.files import read_headers
from tremora.io.recordings.findings import Unreadable
from tremora.io.recordings.pieces import NS
from tremora.io.recordings.sound import true_seconds
from tremora.io.recordings.sources import Source
from tremora.monitor.bulletin.by_class import class_figures
from tremora.monitor.bulletin.events import Bulletin
from tremora.monitor.bulletin.magnitudes import magnitude_of
from tremora.monitor.bulletin.matching import Listed, as_listed, match
from tremora.monitor.reading import Recordings

FORMAT_VERSION = 1


def place(events: Sequence[Event], source: Recordings) -> list[Listed]:
    """Put a catalogue's events on the clocks of the sites, whether it gives UTC times or times into files."""
    sites = source.sites()
    files: dict[Path, str] = {}
    if isinstance(source, Source):
        files = {path: site.name for site in sites for path in source.paths(-math.inf, math.inf, site)}
    resolved, names = {path.resolve(): path for path in files}, Counter(path.name for path in files)
    by_name = {path.name: path for path in files if names[path.name] == 1}
    listed, read = [], cache(partial(read_headers, settings=source.assembler.settings))
    for event in events:
        given = event.paths[0] if event.paths else None
        path = given and (resolved.get(given.resolve()) or by_name.get(given.name))
        guessed = given is None or any(part.guessed for part in event.parts)
        site, start, end = files.get(path) if path else None, event.start, event.end
        if (
            not event.utc
            and not path
            and guessed
            and len(sites) == 1
            and len(files) <= 1
            and start is not None
        ):
            zero = source.intervals(sites[0])[0][0]
            site, start, end = sites[0].name, zero + start, end and zero + end
        elif not event.utc:
            headers: Sequence[Any] = ()
            with suppress(Unreadable):
                headers = read(path or given) if given else ()
            if not (given and headers) or not (path or headers[0].clock):
                continue
            first, last = min(h.start_ns for h in headers) / NS, max(h.end_ns for h in headers) / NS
            if start is not None and headers[0].sound:
                start, end = true_seconds(path or given, start), end and true_seconds(path or given, end)
            start, end = (first, last) if start is None else (first + start, end and first + end)
        assert start is not None
        listed.append(
            Listed(
                event.id, site, start, end, event.label, event.band, event.several_labels, magnitude_of(event)
            )
        )
    if not listed:
        raise TremoraError(
            f"{events[0].origin}: the reference's events are not in these recordings. Give each a UTC start, "
            "or the path of a scanned file."
        )
    return listed


def score(
    bulletin: Bulletin,
    listed: Sequence[Listed],
    tolerance_s: float,
    banded: bool = False,
    candidates: pd.DataFrame | None = None,
) -> dict[str, Any]:
    """Return the contents of reference.json. Listed events outside the scanned data are left out."""
    recorded, events = bulletin.recorded(), bulletin.named()

    def scanned(event: Listed) -> bool:
        for spans in recorded.values() if event.site is None else [recorded.get(event.site, [])]:
            k = bisect_left(spans, event.start, key=lambda span: span[1])
            if k < len(spans) and spans[k][0] <= (event.end or event.start):
                return True
        return False

    inside = [event for event in listed if scanned(event)]
    if outside := len(listed) - len(inside):
        log.warning(f"{outside} of the reference's {len(listed)} events lie outside the scanned data.")
    found = as_listed(events, banded)
    matched = match(inside, found, tolerance_s)
    errors = np.array([found[j].start - inside[i].start for i, j in matched.items()])
    classes: dict[str, Counter[str]] = defaultdict(Counter)
    for i, event in enumerate(inside):
        classes[event.label or ""][str(found[matched[i]].label) if i in matched else ""] += 1

    def share(part: float, whole: float) -> float | None:
        return part / whole if whole else None

    return {
        "format_version": FORMAT_VERSION,
        **(
            class_figures(events, candidates, inside, tolerance_s, banded)
            if "predicted" in bulletin.events
            else {}
        ),
        "n_listed": len(inside),
        "n_outside": outside,
        "n_detected": len(found),
        "n_matched": len(matched),
        "hours": bulletin.hours,
        "tolerance_s": tolerance_s,
        "recall": share(len(matched), len(inside)),
        "precision": share(len(matched), len(found)),
        "false_alarms_per_hour": share(len(found) - len(matched), bulletin.hours),
        "onset_error_s": float(np.median(np.abs(errors))) if matched else None,
        "onset_bias_s": float(np.median(errors)) if matched else None,
        "classes": {
            label: {
                "listed": own.total(),
                "found": own.total() - own[""],
                "predicted": {k: n for k, n in own.items() if k},
            }
            for label, own in sorted(classes.items())
        },
        "matches": {
            event.id: found[matched[i]].id if i in matched else None for i, event in enumerate(inside)
        },
    }
