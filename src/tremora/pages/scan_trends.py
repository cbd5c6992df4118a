"""The part of a scan's report that says what has changed, and draws the trends behind it."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from tremora.io.recordings.pieces import stretches
from tremora.io.recordings.sources import Span
from tremora.io.times import parse_time, shown_time
from tremora.monitor.bulletin.events import Bulletin
from tremora.monitor.watch.counts import seconds_before
from tremora.monitor.watch.trends import HOUR_S, RiseTest, rate_intervals
from tremora.pages.render import GREY, color, figure_png, in_words
from tremora.pages.scan_days import DAY_S, WIDTH, round_step

SUSTAINED_TINT = "#f6e7c8"

_INK, _NAVY = "#1c2530", "#1d4678"
_PERIODS = {DAY_S: "day", 6 * HOUR_S: "6 hours", HOUR_S: "hour"}
_FEWEST_PERIODS, _SHOWN_PERIODS, _PERIODS_FOR_SCATTER = 1.5, 7, 28
_FEWEST_EVENTS = 20  # for which a brief scan's history is drawn
_MOST_CLASSES = 11
_MOST_STATIONS = 12
_MOST_BINS, _EVENTS_PER_BIN = 125, 25
_FEWEST_FOR_MEDIAN = 5
_HALF_ROW_S = 300  # of levels.csv
_OF_SUSTAINED = {
    "minutes": ("Minutes of sustained signal", 0),
    "level": ("Its level, over the quiet one", 1),
    "peak_hz": ("Its peak (Hz)", 1),
}


class Trends:
    """The dated sites of a bulletin, taken together. A rate is then per hour of one site's recording."""

    def __init__(
        self, bulletin: Bulletin, events: pd.DataFrame, sites: Sequence[str], colors: dict[str, str]
    ) -> None:
        recorded = bulletin.recorded()
        self.bulletin, self.colors, self.sites = bulletin, colors, sites
        self.events = events[events["site"].isin(sites)].sort_values("start")
        self.levels = pd.DataFrame() if bulletin.levels is None else bulletin.levels
        self.recorded = [recorded[site] for site in sites]
        self.sustained = [bulletin.sustained.get(site, []) for site in sites]
        self.span = min(own[0][0] for own in self.recorded), max(own[-1][1] for own in self.recorded)
        length_s = self.span[1] - self.span[0]
        self.period_s = next((step for step in _PERIODS if length_s >= _FEWEST_PERIODS * step), 0)
        common = self.events["predicted"].value_counts().index[:_MOST_CLASSES]
        self.classes = [name for name in colors if name in common and len(colors) > 1]
        self.left_out = self.events["predicted"].nunique() - len(common)

    def context(self, rises: Sequence[dict[str, Any]], unit: str) -> dict[str, Any]:
        """Return what the template shows. A brief scan has no periods to compare."""
        shown: dict[str, Any] = {"left_out": self.left_out, "several": len(self.sites) > 1}
        enough = len(self._measure("end")) >= (_FEWEST_FOR_MEDIAN if self.period_s else _FEWEST_EVENTS)
        if enough:
            shown |= {"history": self._history(), "sized": not self._measure("size").empty}
        if self.period_s:
            tests = (RiseTest.of(self.bulletin, site) for site in self.sites)
            shown |= {"changes": self._changes(), "can_tell": any(test.can_tell for test in tests)}
            step_s = float(np.diff(self._bins()[:2])[0])
            shown |= {"rates": self._rates(rises), "step_s": step_s} if enough else {}
            shown |= (
                {"tremor": self._tremor(unit), "levels": len(self.levels) > 0} if any(self.sustained) else {}
            )
        return shown

    def _of(self, name: str | None) -> np.ndarray:
        """Return the times of a class's events, or of all."""
        events = self.events if name is None else self.events[self.events["predicted"] == name]
        return events["start"].to_numpy(float)

    def _measure(self, column: str) -> pd.DataFrame:
        """Return the events that have a measure. A sustained signal's is not an event's."""
        events = self.events.reindex(columns=["start", "predicted", "sustained", column])
        return events[np.isfinite(events[column].astype(float)) & ~events["sustained"].eq(True)]

    def _changes(self) -> dict[str, Any]:
        """Return a table whose columns are the last periods. They end where the data do."""
        n = min(math.ceil((self.span[1] - self.span[0]) / self.period_s - 0.01), _PERIODS_FOR_SCATTER)
        edges = self.span[1] - self.period_s * np.arange(n, -1, -1)
        hours, shown = _seconds(self.recorded, edges) / HOUR_S, np.s_[-min(n, _SHOWN_PERIODS) :]
        before_h, classes = hours[shown][:-1].sum(), []
        for name in None, *self.classes:
            counts = np.histogram(self._of(name), edges)[0]
            rate, low, high = rate_intervals(counts, hours)[:, -1].tolist()
            before = counts[shown][:-1].sum() / before_h if before_h else None
            cells = [f"{k:,}" if h else "–" for k, h in zip(counts[shown], hours[shown], strict=True)]
            classes.append(
                {"name": name, "cells": cells, "rate": rate, "low": low, "high": high, "before": before}
            )
        others = {}
        for title, column, how, digits in (
            ("Largest size", "size", "max", 1),
            ("Median frequency index", "network_frequency_index", "median", 2),
        ):
            if len(own := self._measure(column)):
                values = own[column].groupby(np.searchsorted(edges, own["start"]) - 1).agg(how)
                others[title] = _cells(values.reindex(range(n)).to_numpy(float), digits)
        sustained = self._sustained(edges, hours) if any(self.sustained) else {}
        for key, (title, digits) in _OF_SUSTAINED.items():
            others |= {title: _cells(sustained[key], digits)} if key in sustained else {}
        others["Hours recorded"] = _cells(hours, 1)
        live = _seconds([spans for site in self.sites for spans in self.bulletin.live[site].values()], edges)
        if len(self.sites) == 1 and len(self.bulletin.live[self.sites[0]]) > 1:
            others["Live stations"] = _cells(live / HOUR_S / (hours + _nan(hours)), 1)
        return {
            "period": _PERIODS[self.period_s],
            "until": shown_time(self.span[1], "minutes"),
            "before": in_words(edges[-2] - max(edges[:-1][shown][0], self.span[0])),
            "columns": [
                shown_time(t - DAY_S / 2)[5:10] if self.period_s == DAY_S else f"to {shown_time(t)[11:16]}"
                for t in edges[1:][shown]
            ],
            "classes": classes,
            "sustained": {key: np.nan_to_num(own[-2:]).tolist() for key, own in sustained.items()},
            "still_going": any(own[-1][1] > self.span[1] - 60 for own in self.sustained if own),
            "others": {title: cells[shown] for title, cells in others.items()},
        }

    def _sustained(self, edges: np.ndarray, hours: np.ndarray) -> dict[str, np.ndarray]:
        """Return each period's minutes of sustained signal, and their median level and peak frequency.

        A level is a multiple of its station's quiet one, so that it holds still when stations come and go.
        """
        found = {"minutes": _seconds(self.sustained, edges) / 60 + _nan(hours)}
        if len(levels := self.levels):
            during = _during(levels)
            quiet = levels["rsam"][~during & (levels["rsam"] > 0)].groupby(levels["station"]).median()
            own = levels[during].assign(level=lambda rows: rows["rsam"] / rows["station"].map(quiet))
            by_period = own[["level", "peak_hz"]].groupby(
                np.searchsorted(edges, own["start"] + _HALF_ROW_S) - 1
            )
            found |= {
                str(key): x.to_numpy(float)
                for key, x in by_period.median().reindex(range(len(hours))).items()
            }
        return found

    def _history(self) -> Markup:
        sizes, indices = self._measure("size"), self._measure("network_frequency_index")
        scatters = [("Size", sizes)] if len(sizes) else []
        scatters += [
            ("Frequency index", indices) if len(indices) else ("Peak (Hz)", self._measure("peak_hz"))
        ]
        figure, (count, *others) = self._panels([2, *[1.4] * (len(scatters) + bool(len(sizes)))])
        for name in None, *self.classes:
            times = self._of(name)
            self._cumulative(count, times, np.ones(len(times)), self.colors[name] if name else _INK)
        count.set_ylabel("Events so far")
        count.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        if len(sizes):
            energy, axes = 10 ** (1.5 * (sizes["size"] - sizes["size"].max())).to_numpy(float), others.pop(0)
            self._cumulative(axes, sizes["start"].to_numpy(float), 100 * energy / energy.sum(), _INK)
            axes.set_ylabel("Energy so far (%)")
        edges = self._bins()
        for axes, (title, own) in zip(others, scatters, strict=True):
            values, small = own.iloc[:, -1].astype(float), float(np.clip(60 / (len(own) + 1) ** 0.4, 1, 4))
            for name in own["predicted"].value_counts().index:  # the rare ones on top
                rows = own["predicted"] == name
                axes.plot(
                    own["start"][rows] / DAY_S, values[rows], "o", ms=small, mew=0, color=self.colors[name]
                )
            by_bin = values.groupby(np.searchsorted(edges, own["start"], "right") - 1)
            median = by_bin.median()[by_bin.size() >= _FEWEST_FOR_MEDIAN].reindex(range(len(edges) - 1))
            axes.plot(np.repeat(edges, 2)[1:-1] / DAY_S, np.repeat(median.to_numpy(), 2), color=_INK, lw=1.2)
            axes.set_ylabel(title)
            if title == "Peak (Hz)" and (values > 0).any():
                log_axis(axes)
        return figure_png(figure, "Cumulative count and energy, and each event's size and frequency", 120)

    def _cumulative(self, axes: Axes, times: np.ndarray, steps: np.ndarray, tint: str) -> None:
        x, y = np.r_[self.span[0], times, self.span[1]] / DAY_S, np.r_[0, steps, 0].cumsum()
        axes.plot(x, y, drawstyle="steps-post", color=tint, lw=1.3)
        axes.set_ylim(0, max(1.04 * y[-1], axes.get_ylim()[1]))

    def _even_edges(self, step_s: float) -> np.ndarray:
        return np.arange(self.span[0] // step_s, math.ceil(self.span[1] / step_s - 1e-6) + 1) * step_s

    def _bins(self) -> np.ndarray:
        """Return the edges of round bins that hold enough events for a rate or a median."""
        count = np.clip(len(self.events) / _EVENTS_PER_BIN, 8, _MOST_BINS)
        return self._even_edges(round_step((self.span[1] - self.span[0]) / count))

    def _rates(self, rises: Sequence[dict[str, Any]]) -> Markup:
        edges = self._bins()
        hours = _seconds(self.recorded, edges) / HOUR_S
        hours[hours < 0.1 * np.median(hours[hours > 0])] = 0  # a sliver's interval would dwarf the others
        names = [None, *self.classes] if len(self.classes) != 1 else self.classes
        figure, panels = self._panels([1.6 if len(names) == 1 else 1.0] * len(names))
        for axes, name in zip(panels, names, strict=True):
            rate, low, high = rate_intervals(np.histogram(self._of(name), edges)[0], hours)
            tint = self.colors[name] if name else _NAVY
            axes.stairs(high, edges / DAY_S, baseline=low, fill=True, color=tint, alpha=0.22, lw=0)
            axes.stairs(rate, edges / DAY_S, baseline=None, color=tint, lw=1.3)
            axes.set_ylim(0, 1.15 * np.nanmax(high))
            axes.text(0.006, 0.98, name or "All events", transform=axes.transAxes, va="top", weight="bold")
            days = [parse_time(rise["start"]) / DAY_S for rise in rises if rise["class"] == name]
            axes.plot(days, [1.08 * np.nanmax(high)] * len(days), "v", color="#b8321a")
        figure.supylabel("Events an hour", fontsize=9)
        return figure_png(figure, "Each class's rate, with its interval", 120)

    def _tremor(self, unit: str) -> Markup:
        levels = self.levels
        figure, (minutes, *others) = self._panels([1.0, 1.5, 1.3] if len(levels) else [1.2], shaded=False)
        edges = self._even_edges(max(round_step((self.span[1] - self.span[0]) / 800), HOUR_S))
        hours = _seconds(self.recorded, edges) / HOUR_S
        minutes.stairs(
            _seconds(self.sustained, edges) / 60 / (hours + _nan(hours)),
            edges / DAY_S,
            fill=True,
            color="#e69f00",
        )
        minutes.set(ylim=(0, 63), yticks=[0, 30, 60], ylabel="Minutes")
        if not len(levels):
            return figure_png(figure, "The minutes of sustained signals", 120)
        (level, frequency), during = others, _during(levels)
        style: dict[str, Any] = {
            "mew": 0,
            "ms": float(np.clip(40 / levels["start"].nunique() ** 0.4, 1.5, 4)),
        }
        days = (levels["start"] + _HALF_ROW_S) / DAY_S
        level.plot(days[~during], levels["rsam"][~during], "o", color="#cfd6de", **style)
        for k, (station, own) in enumerate(levels.groupby("station")):
            own, named = own[during[own.index]], k < _MOST_STATIONS
            style |= {"color": color(k) if named else GREY, "label": f" {station}" if named else None}
            level.plot(days[own.index], own["rsam"], "o", **style)
            frequency.plot(days[own.index], own["peak_hz"], "o", **style)
        if (levels["rsam"] > 0).any():
            log_axis(level)
        level.legend(
            loc="lower left",
            bbox_to_anchor=(0, 0.98),
            ncols=12,
            fontsize=8,
            borderpad=0,
            markerscale=4 / style["ms"],
            handletextpad=0,
            columnspacing=1,
        )
        level.set_ylabel(f"RSAM ({unit})")
        frequency.set(ylabel="Peak (Hz)", ylim=(0, 1.15 * frequency.get_ylim()[1]))
        return figure_png(figure, "The minutes, level and dominant frequency of sustained signals", 120)

    def _panels(self, heights: list[float], shaded: bool = True) -> tuple[Figure, list[Axes]]:
        """Return panels over one time axis. Gaps are grey and, if `shaded`, sustained signals yellow."""
        figure = Figure((WIDTH, sum(heights) + 0.5))
        panels = list(figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0])
        edges = np.linspace(*self.span, 1001)
        recorded = _seconds(self.recorded, edges)
        marks = {
            "#eceff3": recorded == 0,
            SUSTAINED_TINT: shaded & (_seconds(self.sustained, edges) > recorded / 2),
        }
        for axes in panels:
            for tint, marked in marks.items():
                runs = edges[stretches(marked)] / DAY_S
                corners = [[(a, 0), (b, 0), (b, 1), (a, 1)] for a, b in runs]
                bars = PolyCollection(
                    corners, color=tint, lw=0, zorder=0, transform=axes.get_xaxis_transform()
                )
                axes.add_collection(bars, autolim=False)
            axes.set_xlim(self.span[0] / DAY_S, self.span[1] / DAY_S)
        time_axis(panels[-1], self.span[0])
        figure.align_ylabels(panels)
        return figure, panels


def time_axis(axes: Axes, start: float) -> None:
    """Label an axis of days since 1970, whose data begin at the POSIX time `start`."""
    axes.xaxis.set_major_locator(locator := matplotlib.dates.AutoDateLocator(tz="UTC"))
    # Its own date would be that of the last tick, which is often the next midnight.
    axes.xaxis.set_major_formatter(
        matplotlib.dates.ConciseDateFormatter(locator, tz="UTC", show_offset=False)
    )
    axes.set_xlabel(f"UTC, from {shown_time(start, 'minutes')}")


def log_axis(axes: Axes) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def _seconds(spans: Sequence[Sequence[Span]], edges: np.ndarray) -> np.ndarray:
    """Return the seconds that several lists of stretches have in each bin, together."""
    return np.sum([np.diff(seconds_before(own, edges)) for own in spans], 0)


def _during(levels: pd.DataFrame) -> pd.Series:
    return levels["sustained_minutes"] >= levels["minutes"] / 2


def _nan(hours: np.ndarray) -> np.ndarray:
    return np.where(hours > 0, 0, np.nan)


def _cells(values: np.ndarray, digits: int) -> list[str]:
    return ["–" if math.isnan(x) else f"{x:z,.{digits}f}" for x in values.tolist()]
