"""counts.csv: the events of each hour, beside how much was recorded in it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tremora.io.recordings.sources import Span
from tremora.io.times import format_time
from tremora.monitor.bulletin.events import Bulletin

_HOUR_S = 3600
_OWN = (
    "site",
    "hour",
    "events",
    "no_signal",
    "sustained_minutes",
    "hours_covered",
    "live_stations",
    "stations",
)


def seconds_before(spans: Sequence[Span], times: np.ndarray) -> np.ndarray:
    """Return how many seconds of the ordered, separate `spans` lie before each time."""
    if not len(spans):
        return np.zeros(len(times))
    edges = np.array(spans, float)
    total = np.diff(edges)[:, 0].cumsum()
    return np.interp(times, edges.ravel(), np.c_[np.r_[0, total[:-1]], total].ravel())


def hourly_counts(bulletin: Bulletin, classes: Sequence[str]) -> pd.DataFrame:
    """Return a row for each site and scanned hour. Without a clock, hours count from the file's start."""
    names = {name: f"class {name}" if name in _OWN else name for name in classes}
    tables, recorded = [], bulletin.recorded()
    asked = bulletin.coverage[bulletin.coverage["status"].isin(["scanned", "gap"])]
    by_site = dict(list(bulletin.events.groupby("site")))
    for site, coverage in asked.groupby("site"):
        events = by_site.get(site, bulletin.events[:0])
        counted = bulletin.has_signal[events.index]
        own = (events["start"].to_numpy(float) // _HOUR_S).astype(int)
        spans = zip(coverage["start"] // _HOUR_S, np.ceil(coverage["end"] / _HOUR_S - 1e-7), strict=True)
        hours = np.unique(np.concatenate([own, *(np.arange(a, b, dtype=int) for a, b in set(spans))]))
        starts, at = hours * float(_HOUR_S), np.searchsorted(hours, own)

        def seconds(spans: Sequence[Span], starts: np.ndarray = starts) -> np.ndarray:
            return seconds_before(spans, starts + _HOUR_S) - seconds_before(spans, starts)

        covered = seconds(recorded.get(str(site), []))
        live = {name: seconds(spans) for name, spans in bulletin.live[str(site)].items()}
        mean = np.divide(sum(live.values()), covered, out=np.zeros(len(hours)), where=covered > 0)
        counts = {
            column: np.bincount(at[counted & (events["predicted"] == name).to_numpy()], minlength=len(hours))
            for name, column in names.items()
        }
        table = {
            "site": site,
            "hour": [format_time(t) if coverage["clock"].iloc[0] else f"{t:.0f}" for t in starts],
            "events": np.bincount(at[counted], minlength=len(hours)),
            **counts,
            "no_signal": np.bincount(at[~counted], minlength=len(hours)),
            "sustained_minutes": (seconds(bulletin.sustained.get(str(site), [])) / 60).round(1),
            "hours_covered": (covered / _HOUR_S).round(4),
            "live_stations": mean.round(2),
            "stations": [
                " ".join(name for name, own in live.items() if own[k] > covered[k] / 2)
                for k in range(len(hours))
            ],
        }
        tables.append(pd.DataFrame(table))
    columns = [*_OWN[:3], *names.values(), *_OWN[3:]]
    columns = [name for name in columns if classes or name != "no_signal"]
    return pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)
