"""The page of families: each one's stack, members and timeline. Its size does not grow with the catalogue."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.ticker import MaxNLocator

from tremora.data.events import spread
from tremora.io.times import shown_time
from tremora.monitor.similar.families import Cuts, Families
from tremora.monitor.similar.settings import FamilySettings
from tremora.pages.links import review_command, review_link, source_name
from tremora.pages.render import GREY, color, write_page

_MOST_FAMILIES, _MOST_STATIONS, _MOST_DRAWN, _MOST_LISTED, _MOST_STACKED = 60, 4, 10, 200, 500
_WIDTH, _TICKS = 1000, 400
_TINY = 1e-30
_DAY_S = 86_400


def write_families_page(
    path: Path,
    cuts: Cuts,
    found: Families,
    ids: Sequence[str],
    times: np.ndarray,
    settings: FamilySettings,
    unread: int,
) -> None:
    """`times` are POSIX seconds. If any is NaN, the timeline follows the catalogue's order instead."""
    clock = not np.isnan(times).any()
    at = times if clock else np.arange(len(ids), dtype=float)
    place = (at - at.min()) / max(np.ptp(at), _TINY)
    sizes, name = np.bincount(found.family), source_name(path.with_suffix(".csv"))

    def when(i: int) -> str:
        return shown_time(times[i]) if clock else f"event {i + 1}"

    def timeline(members: np.ndarray) -> dict[str, Any]:
        counts = np.bincount((place[members] * (_TICKS - 1)).round().astype(int))
        most = int(counts.max(initial=0))
        heights = (20 * counts / max(most, 1)).clip(2)
        bars = (f"M{(k + 0.5) * _WIDTH / _TICKS:.1f} 20v-{heights[k]:.1f}" for k in np.flatnonzero(counts))
        return {"bars": "".join(bars), "most": most}

    def member(i: int) -> dict[str, Any]:
        link = review_link(ids[i], name)
        return {"id": ids[i], "link": link, "time": when(i), "correlation": float(found.correlation[i])}

    shown = []
    for rank, number in enumerate((np.argsort(-sizes[1:], kind="stable")[:_MOST_FAMILIES] + 1).tolist()):
        members = np.flatnonzero(found.family == number)
        members = members[np.argsort(at[members], kind="stable")]
        stacked = np.array(list(spread(members.tolist(), _MOST_STACKED)))
        x = cuts.aligned(stacked, found.shift[stacked])
        x = x / np.linalg.norm(x, axis=-1, keepdims=True).clip(_TINY)
        stack = x.sum(0)
        clearest = np.argsort(-np.linalg.norm(stack, axis=-1), kind="stable")[:_MOST_STATIONS].tolist()
        drawn = spread(np.flatnonzero(x[:, clearest[0]].any(-1)).tolist(), _MOST_DRAWN)
        shown.append(
            {
                "number": number,
                "color": color(rank),
                "size": len(members),
                "first": when(members[0]),
                "last": when(members[-1]),
                "correlation": float(np.median(found.correlation[members])),
                "core": member(found.cores[number - 1]),
                **timeline(members),
                "stacks": [(cuts.stations[s], _trace(stack[s])) for s in clearest if stack[s].any()],
                "drawn": [(when(stacked[k]), _trace(x[k, clearest[0]])) for k in drawn],
                "members": [member(i) for i in members[:_MOST_LISTED].tolist()],
            }
        )
    write_page(
        path,
        "families.html",
        source=name,
        band=cuts.band,
        settings=settings,
        n_events=len(ids),
        n_families=len(sizes) - 1,
        n_orphans=int(sizes[0]),
        unread=unread,
        families=shown,
        orphans={**timeline(np.flatnonzero(found.family == 0)), "color": GREY},
        period=(when(int(at.argmin())), when(int(at.argmax()))),
        scale=_scale(at.min(), at.max(), clock),
        bar_s=np.ptp(at) / (_TICKS - 1),
        command=review_command(path.with_suffix(".csv")),
        clock=clock,
        width=_WIDTH,
    )


def _scale(first: float, last: float, clock: bool) -> list[tuple[float, str]]:
    """Return round times or event numbers along a timeline, each with its place from 0 to 1."""
    if last - first < 1:
        return []
    if clock:
        locator = matplotlib.dates.AutoDateLocator("UTC", minticks=3, maxticks=7)
        days = np.array(locator.tick_values(*matplotlib.dates.num2date([first / _DAY_S, last / _DAY_S])))
        ticks = days * _DAY_S
        names = matplotlib.dates.ConciseDateFormatter(locator, "UTC").format_ticks(list(days))
    else:
        ticks = np.array(MaxNLocator(6, integer=True).tick_values(first + 1, last + 1)) - 1
        names = [f"{tick + 1:,.0f}" for tick in ticks]
    places = (ticks - first) / (last - first)
    return [(float(place), name) for place, name in zip(places, names, strict=True) if 0 <= place <= 1]


def _trace(x: np.ndarray) -> str:
    """Return the points of a polyline within ±100. A long trace is drawn by its extremes."""
    step = -(-len(x) // _WIDTH)
    if step > 1:
        parts = x[: len(x) // (2 * step) * 2 * step].reshape(-1, 2 * step)
        x = np.c_[parts.min(1), parts.max(1)].ravel()
    heights = (-100 * x / max(np.abs(x).max(), _TINY)).round().astype(int).tolist()
    return " ".join(f"{i * _WIDTH / len(x):.0f},{y}" for i, y in enumerate(heights))
