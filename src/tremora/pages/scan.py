"""A scan's report: counts, amplitude, gaps and day plots. Its size does not grow with the archive."""

import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from tremora.io.recordings.channels import shown_name
from tremora.io.recordings.sources import joined
from tremora.io.times import shown_time
from tremora.model.decision import UNKNOWN
from tremora.model.model import Model
from tremora.monitor.bulletin.events import Bulletin, as_text
from tremora.monitor.plan import Plan
from tremora.monitor.reading import Recordings
from tremora.monitor.settings import ScanSettings
from tremora.monitor.store import Store
from tremora.pages.evaluation_charts import precision_chart
from tremora.pages.links import review_command, source_name
from tremora.pages.render import (
    FIGURE_STYLE,
    GREY,
    class_colors,
    color,
    duration,
    figure_png,
    figure_svg,
    in_words,
    write_page,
)
from tremora.pages.scan_days import DAY_S, WIDTH, Day, choose_days, day_plot, day_title, round_step
from tremora.pages.scan_sounds import excerpts
from tremora.pages.scan_trends import SUSTAINED_TINT, Trends, log_axis, time_axis

_RSAM_BINS = 1000
_MOST_COLORS = 12
_MOST_LINES = 200
_MOST_STRIPS = 60
_END_TO_END = "all files"
_MOST_ROWS = 200
_TABLES = ("events.csv", "counts.csv", "picks.csv", "levels.csv", "coverage.csv")


@dataclass
class _Amplitudes:
    """Sums and counts of RSAM in even bins, by station or recorder.

    Attributes:
        shifts: for each site on the timeline, what is added to its times there.
    """

    shifts: dict[str, float]
    start: float
    bin_s: float
    lines: dict[str, np.ndarray] = field(default_factory=dict)


def write_report(
    path: Path,
    store: Store,
    bulletin: Bulletin,
    model: Model | None,
    plan: Plan,
    settings: ScanSettings,
    facts: dict[str, Any],
    unit: str,
    recordings: Recordings,
) -> None:
    """Write the page. `facts` are "warnings", "alerts", "rising", and any "reference" or "audit"."""
    listed, coverage, recorded = bulletin.named("event"), bulletin.coverage, bulletin.recorded()
    events = listed[bulletin.has_signal]
    clock = any(store.sites[site].clock for site in recorded)
    timed = {site: spans for site, spans in recorded.items() if store.sites[site].clock == clock}
    shifts = dict.fromkeys(timed, 0.0) if clock else _end_to_end(timed)
    ends = [(spans[0][0] + shifts[site], spans[-1][1] + shifts[site]) for site, spans in timed.items()]
    span = (min(start for start, _ in ends), max(end for _, end in ends)) if ends else None
    counts = Counter(events["predicted"])
    # Rows that an earlier model classed may have other classes.
    colors = class_colors(model.classes if model else ["event"], sorted(set(listed["predicted"]) - {UNKNOWN}))
    colors |= {UNKNOWN: GREY} if model else {}
    gaps = coverage[coverage["status"] == "gap"]
    gaps = gaps.assign(length=gaps["end"] - gaps["start"])
    figures: dict[str, Markup] = {}
    if by_class := facts.get("reference", {}).get("by_class"):
        figures["curves"] = precision_chart(by_class, colors)
    with matplotlib.rc_context(FIGURE_STYLE):
        sounds = list(excerpts(events, recordings, plan, colors)) if plan.sound else []
    drawn, trends, source = [], {}, source_name(path.with_name("events.csv"))
    left_out = {"undated": len(recorded) - len(timed), "days": 0, "lines": 0, "strips": 0}
    if span:
        days, left_out["days"] = choose_days(bulletin, store, plan, settings.day_plots)
        bin_s = max(round_step((span[1] - span[0]) / _RSAM_BINS), plan.block_s)
        amplitudes = _Amplitudes(shifts, span[0], bin_s)
        left_out["lines"] = _gather(store, plan, days, amplitudes, span[1])
        on_axis = _shifted(events, shifts)
        strips, left_out["strips"] = _strips(_shifted(coverage, shifts), end_to_end=not clock)
        sustained = joined((a + shifts[s], b + shifts[s]) for s in timed for a, b in bulletin.sustained[s])
        with matplotlib.rc_context(FIGURE_STYLE):
            figures["timeline"] = _timeline(on_axis, strips, amplitudes, ends, sustained, colors, clock, unit)
            if clock:
                figures["hours"] = _by_hour(on_axis, timed, colors)
                trends = Trends(bulletin, events, list(timed), colors).context(facts["rising"], unit)
            drawn = [
                (day_title(day, plan), *day_plot(day, listed[listed["site"] == day.site], colors, source))
                for day in days
            ]
    write_page(
        path,
        "scan.html",
        model=model,
        plan=plan,
        period=" to ".join(map(shown_time, span)) + " UTC" if span and clock else "",
        hours=bulletin.hours,
        n_events=len(events),
        background=bulletin.background,
        no_signal=len(listed) - len(events),
        sustained=any(bulletin.sustained.values()),
        classes=[
            {
                "name": name,
                "color": tint,
                "count": counts[name],
                **_typical(events[events["predicted"] == name]),
            }
            for name, tint in colors.items()
            if name != plan.background
        ],
        unknown=Counter(
            note.partition("; ")[0] for note in events.loc[events["predicted"] == "unknown", "note"]
        ).most_common(),
        colors=colors,
        figures=figures,
        days=drawn,
        clock=clock,
        left_out=left_out,
        command=review_command(path.with_name("events.csv")),
        sounds=sounds,
        n_gaps=len(gaps),
        gaps=as_text(gaps.nlargest(_MOST_ROWS, "length").sort_values("start"), keep_site=True).to_dict(
            "records"
        )
        if len(gaps)
        else [],
        skipped=coverage.loc[coverage["status"] == "skipped", "detail"].tolist(),
        most_rows=_MOST_ROWS,
        reference=facts.get("reference"),
        warnings=facts["warnings"],
        alerts=facts["alerts"],
        rises=facts["rising"],
        trends=trends,
        audit=facts.get("audit"),
        tables=[name for name in _TABLES if path.with_name(name).exists()],
        duration=duration,
    )


def _typical(events: pd.DataFrame) -> dict[str, float | None]:
    columns = {
        "duration": events["end"] - events["start"],
        "confidence": events["confidence"],
        "peak_hz": events["peak_hz"],
    }
    return {name: float(x.median()) if x.notna().any() else None for name, x in columns.items()}


def _end_to_end(recorded: dict[str, list[tuple[float, float]]]) -> dict[str, float]:
    """Lay files with no clock one after another. Over each other, their lengths would look like a trend."""
    shifts, end = {}, next((spans[0][0] for spans in recorded.values()), 0.0)
    for site, spans in recorded.items():
        shifts[site] = end - spans[0][0]
        end = spans[-1][1] + shifts[site]
    return shifts


def _shifted(table: pd.DataFrame, shifts: dict[str, float]) -> pd.DataFrame:
    """Return the rows of the sites on the timeline, with their times there."""
    table = table[table["site"].isin(shifts)]
    shift = table["site"].map(shifts).astype(float)
    return table.assign(start=table["start"] + shift, end=table["end"] + shift)


def _strips(coverage: pd.DataFrame, end_to_end: bool) -> tuple[dict[str, pd.DataFrame], int]:
    """Return the coverage of each station or recorder, and how many with the least gaps are left out."""
    coverage = coverage[coverage["status"].isin(["scanned", "gap"])]
    if end_to_end:
        return {"": coverage}, 0
    places = zip(coverage["site"], coverage["station"], strict=True)
    names = pd.Series([shown_name(site, station) or site for site, station in places], coverage.index)
    lost_s = ((coverage["end"] - coverage["start"]) * (coverage["status"] == "gap")).groupby(names).sum()
    kept = set(lost_s.nlargest(_MOST_STRIPS).index)
    return {str(name): own for name, own in coverage.groupby(names) if name in kept}, len(lost_s) - len(kept)


def _gather(store: Store, plan: Plan, days: list[Day], amplitudes: _Amplitudes, end: float) -> int:
    """Fill the day plots and the amplitudes in one pass over the segments. Return how many have no line."""
    bins, left_out = max(math.ceil((end - amplitudes.start) / amplitudes.bin_s), 1), set()
    for site in sorted({*amplitudes.shifts, *(day.site for day in days)}):
        scanned, zero = store.sites[site], amplitudes.start - amplitudes.shifts.get(site, 0)
        own = plan.at(site)
        for segment in store.segments(site):
            at = ((np.arange(segment.first, segment.last) + 0.5) * own.block_s - zero) // amplitudes.bin_s
            on_axis = zip(segment.stations, segment.rsam, strict=True) if site in amplitudes.shifts else ()
            for station, rsam in on_axis:
                name = _END_TO_END if not scanned.clock else site if scanned.sound else station
                if name not in amplitudes.lines and len(amplitudes.lines) == _MOST_LINES:
                    left_out.add(name)
                    continue
                known = ~np.isnan(rsam) & (at >= 0) & (at < bins)
                line = amplitudes.lines.setdefault(name, np.zeros((2, bins)))
                line += [np.bincount(at[known].astype(int), weights, bins) for weights in (rsam[known], None)]
            for day in days:
                if day.site == site and day.station in segment.stations:
                    day.fill(segment, own)
    return len(left_out)


def _stack(axes: Axes, edges: np.ndarray, heights: dict[str, np.ndarray], colors: dict[str, str]) -> None:
    """Draw stacked bars, each class as one collection."""
    bottom, inset = np.zeros(len(edges) - 1), 0.06 * np.diff(edges)
    left, right = edges[:-1] + inset, edges[1:] - inset
    for name, height in heights.items():
        top = bottom + height
        bars = np.array([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(2, 0, 1)
        axes.add_collection(PolyCollection(list(bars[height > 0]), facecolors=colors[name], linewidths=0))
        bottom = top
    axes.set_ylim(0, 1.05 * bottom.max() or 1)


def _timeline(
    events: pd.DataFrame,
    strips: dict[str, pd.DataFrame],
    amplitudes: _Amplitudes,
    ends: list[tuple[float, float]],
    sustained: list[tuple[float, float]],
    colors: dict[str, str],
    clock: bool,
    unit: str,
) -> Markup:
    """`ends` are the first and last time of each site, and the `sustained` stretches are shaded."""
    span = min(start for start, _ in ends), max(end for _, end in ends)
    scale, step = 1 / DAY_S if clock else 1, round_step((span[1] - span[0]) / 100)
    strip = 0.16 * len(strips) + 0.1
    figure = Figure((WIDTH, 4.4 + strip))
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[2.2, 1.8, strip])
    edges = np.arange(math.floor(span[0] / step), math.ceil(span[1] / step) + 1) * step
    heights = {
        name: np.histogram(events.loc[events["predicted"] == name, "start"], edges)[0] for name in colors
    }
    _stack(top, edges * scale, heights, colors)
    shaded = [(start * scale, (end - start) * scale) for start, end in sustained]
    top.broken_barh(shaded, top.get_ylim(), color=SUSTAINED_TINT, lw=0, zorder=0)
    top.set_ylabel(f"Events per {in_words(step).removeprefix('1 ')}")
    top.yaxis.get_major_locator().set_params(integer=True)
    for k, (name, (total, count)) in enumerate(sorted(amplitudes.lines.items())):
        times = amplitudes.start + (np.arange(len(total)) + 0.5) * amplitudes.bin_s
        mean = np.divide(total, count, out=np.full(len(total), np.nan), where=(count > 0) & (total > 0))
        sparse = np.count_nonzero(count) < len(count) / 2
        style: dict[str, Any] = {"color": color(k), "label": f" {name[-24:]}"}
        if k >= _MOST_COLORS:
            others = f" {len(amplitudes.lines) - k} more" if k == _MOST_COLORS else None
            style = {"color": GREY, "label": others, "zorder": 1}
        middle.plot(times * scale, mean, ".-" if sparse else "-", lw=0.8, ms=2, **style)
    if any(total.any() for total, _ in amplitudes.lines.values()):
        log_axis(middle)
    if clock and amplitudes.lines:
        middle.legend(
            loc="lower left", bbox_to_anchor=(0, 0.98), ncols=8, fontsize=8, columnspacing=1, borderpad=0
        )
    middle.set_ylabel(f"RSAM ({unit})")
    shortest = (span[1] - span[0]) / 1500  # so that a brief gap still shows
    for k, own in enumerate(strips.values()):
        lengths = own.assign(length=own["end"] - own["start"]).sort_values("length")
        for status, tint, least_s in ("scanned", "#c9d6e0", 0), ("gap", "#b8321a", 0.05):
            found = lengths.loc[
                (lengths["status"] == status) & (lengths["length"] > least_s), ["start", "length"]
            ]
            marks = {round(a / shortest): (a * scale, max(n, shortest) * scale) for a, n in found.to_numpy()}
            bottom.broken_barh(list(marks.values()), (k - 0.35, 0.7), color=tint, lw=0, antialiased=False)
    bottom.set_yticks(range(len(strips)), [name[-16:] for name in strips], fontsize=7)
    bottom.set(ylim=(len(strips) - 0.4, -0.6), xlim=(edges[0] * scale, edges[-1] * scale))
    if clock:
        time_axis(bottom, span[0])
    elif len(ends) > 1:
        bottom.vlines([start for start, _ in ends[1:]], -0.35, 0.35, color="#5a6673", lw=0.5)
        bottom.set_xlabel(
            f"Seconds, with the {len(ends):,} files laid end to end in the order of their names"
        )
    else:
        bottom.set_xlabel("Seconds into the recording")
    return figure_png(figure, "Events per class, amplitude and gaps over time")


def _by_hour(
    events: pd.DataFrame, recorded: dict[str, list[tuple[float, float]]], colors: dict[str, str]
) -> Markup:
    """Draw events per recorded hour, so that gaps and duty cycles do not pass for a daily rhythm."""
    spans = np.array([span for own in recorded.values() for span in own])

    def seconds_before(t: np.ndarray) -> np.ndarray:
        return t[:, None] // DAY_S * 3600 + (t[:, None] % DAY_S - np.arange(24) * 3600).clip(0, 3600)

    hours = (seconds_before(spans[:, 1]) - seconds_before(spans[:, 0])).sum(0) / 3600
    hour = (events["start"] % DAY_S // 3600).astype(int)
    heights = {
        name: np.bincount(hour[events["predicted"] == name], minlength=24)
        / np.maximum(hours, 0.1 * hours.max())
        for name in colors
    }
    figure = Figure((5.5, 2.3))
    axes = figure.subplots()
    _stack(axes, np.arange(25.0), heights, colors)
    for empty in np.flatnonzero(hours < 1e-4).tolist():
        axes.axvspan(empty, empty + 1, color="#f0f2f5", lw=0)
    axes.set(
        xlim=(0, 24), xticks=range(0, 25, 3), xlabel="Hour of day (UTC)", ylabel="Events per recorded hour"
    )
    return figure_svg(figure, "Events by hour of day")
