"""A scan's day plots: the envelope of one station, row by row, with the events coloured."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from tremora.errors import significant
from tremora.io.recordings.channels import shown_name
from tremora.io.times import format_time
from tremora.monitor.bulletin.events import Bulletin
from tremora.monitor.plan import Plan
from tremora.monitor.segment import Segment
from tremora.monitor.store import Store
from tremora.pages.links import LinkArea, linked
from tremora.pages.render import figure_png

DAY_S = 86_400
WIDTH = 11.4
"""Of a figure that fills the page, in inches."""

_COLUMNS = 1800
_MOST_LINKS = 3000
_TRIANGLE = 0.0066  # of a row's length: seven pixels
_LANES, _LANE = 5, 0.19  # in which triangles that would overlap are stacked, and the share of a row for each
_INK = "#3a4551"
_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 10_800, 21_600, DAY_S, 7 * DAY_S)


@dataclass
class Day:
    """One site's day, or what it has of it: `trace` is the peak level in dB (row, column) of one station."""

    site: str
    station: str
    start: float
    row_s: float
    clock: bool
    trace: np.ndarray

    def fill(self, segment: Segment, plan: Plan) -> None:
        trace = segment.trace[segment.stations.index(self.station)]
        if (
            plan.time(segment.last) < self.start
            or plan.time(segment.first) > self.start + len(self.trace) * self.row_s
        ):
            return
        times = plan.time(segment.first) + (np.arange(len(trace)) + 0.5) * plan.sta_s
        cell = np.floor((times - self.start) / self.row_s * self.trace.shape[1]).astype(int)
        inside = (cell >= 0) & (cell < self.trace.size)
        np.fmax.at(self.trace.reshape(-1), cell[inside], trace[inside].astype(float))


def round_step(seconds: float) -> float:
    """Return the shortest round length of time that is at least `seconds`."""
    return next((step for step in _STEPS_S if step >= seconds), math.ceil(seconds / DAY_S) * DAY_S)


def choose_days(bulletin: Bulletin, store: Store, plan: Plan, most: int) -> tuple[list[Day], int]:
    """Return blank plots for the latest day and the busiest ones, each of its clearest station.

    Also return how many days get none.
    """
    events, recorded = bulletin.events, bulletin.recorded()
    busy = Counter(zip(events["site"], events["start"] // DAY_S, strict=True))
    held: dict[tuple[str, float], tuple[float, float]] = {}
    for site, spans in recorded.items():
        for start, end in spans:
            for day in range(math.floor(start / DAY_S), math.ceil(end / DAY_S)):
                held[site, day] = (
                    held.get((site, day), (max(start, day * DAY_S), 0))[0],
                    min(end, (day + 1) * DAY_S),
                )
    longest = max(end - start for start, end in held.values())
    held = {key: span for key, span in held.items() if busy[key] or span[1] - span[0] > longest / 100}
    latest = max(held, key=lambda key: key[1])
    days = []
    for site, number in sorted(sorted(held, key=lambda key: (key != latest, -busy[key]))[:most]):
        start, end = held[site, number]
        row_s = min(round_step(max((end - start) / 24, 100 * plan.at(site).sta_s)), 3600)
        scanned = bulletin.coverage.query("status == 'scanned'")
        scanned = scanned[scanned["site"] == site]
        cover = (
            (scanned["end"].clip(start, end) - scanned["start"].clip(start, end))
            .groupby(scanned["station"])
            .sum()
        )
        own = events[(events["site"] == site) & (events["start"] // DAY_S == number)]
        clearest = Counter(text.partition(" ")[0] for text in own["stations"])
        station = max(cover.index, key=lambda name: (cover[name] >= 0.9 * cover.max(), clearest[name]))
        first, last = math.floor(start / row_s + 1e-3), math.ceil(end / row_s - 1e-3)
        shape = max(last - first, 1), min(max(int(row_s / plan.at(site).sta_s), 1), _COLUMNS)
        days.append(Day(site, station, first * row_s, row_s, store.sites[site].clock, np.full(shape, np.nan)))
    return days, len(held) - len(days)


def day_title(day: Day, plan: Plan) -> str:
    date = f"{format_time(day.start)[:10]}, " if day.clock else ""
    where, plan = shown_name(day.site, day.station), plan.at(day.site)
    return f"{date}{where}, {significant(plan.bands[0][0])}–{significant(plan.bands[-1][1], 4)} Hz"


def day_plot(day: Day, events: pd.DataFrame, colors: dict[str, str], source: str) -> tuple[Markup, int]:
    """Draw the envelope row by row, as a drum would, each event in its colour and linked to a review.

    Also return how many events found no room for a triangle.
    """
    rows, columns = day.trace.shape
    known = day.trace[~np.isnan(day.trace)]
    floor, ceiling = np.quantile(known, [0.2, 0.9995]) if len(known) else (0, 0)
    # Compressed, so that a small event shows beside a large one.
    height = (0.05 * 12 ** ((day.trace - floor) / max(ceiling - floor, 12))).clip(0.02, 0.7)
    names = [_INK, *colors]
    painted = np.zeros(rows * columns, int)
    cells = ((events[["start", "end"]].to_numpy(float) - day.start) / day.row_s * columns).clip(
        -1, painted.size
    )
    shown = (cells[:, 1] > 0) & (cells[:, 0] < painted.size)
    cells, labels = cells[shown], events["predicted"].to_numpy()[shown]
    for k in np.argsort(cells[:, 0] - cells[:, 1]):  # the longest first, so that those inside it show
        painted[max(int(cells[k, 0]), 0) : int(cells[k, 1]) + 1] = names.index(labels[k])
    unit_s, unit = (60, "Minutes") if day.row_s >= 300 else (1, "Seconds")
    width = day.row_s / unit_s
    figure = Figure((WIDTH, 0.8 + 0.3 * rows))
    axes = figure.subplots()
    x, row = np.broadcast_arrays((np.arange(columns) + 0.5) / columns * width, np.arange(rows)[:, None])
    painted = painted.reshape(rows, columns)
    for k in np.unique(painted):
        own = (painted == k) & ~np.isnan(height)
        path = np.stack(
            [
                x[own].repeat(3),
                np.c_[row[own] - height[own], row[own] + height[own], row[own] * np.nan].ravel(),
            ]
        )
        thickness = 1.05 * 72 * (WIDTH - 0.6) / columns
        axes.plot(*path, lw=thickness, color=colors.get(names[k], _INK), solid_capstyle="butt", snap=False)
    starts = day.start + np.arange(rows, dtype=float) * day.row_s
    digits = 16 if day.row_s >= 60 else 19
    axes.set_yticks(range(rows), [format_time(t)[11:digits] if day.clock else f"{t:g} s" for t in starts])
    axes.set(xlim=(0, width), ylim=(rows - 0.3, -0.8), xlabel=unit)
    image = figure_png(figure, "The day's envelope, with events coloured by class")
    areas, unmarked = _link_areas(day, events[shown], cells / columns, colors, width)
    return linked(image, axes, areas, source), unmarked


def _link_areas(
    day: Day, events: pd.DataFrame, spans: np.ndarray, colors: dict[str, str], width: float
) -> tuple[list[LinkArea], int]:
    """Return an area for each row that an event runs through, and above all those the triangles.

    `spans` (event, 2) are in rows from the plot's start. Also return how many onsets have no triangle.
    """
    strongest = np.argsort(-events["amplitude"].to_numpy(float), kind="stable")[:_MOST_LINKS]
    bodies, triangles = [], []
    lanes = np.full((len(day.trace), _LANES), -np.inf)  # where the last triangle in each lies
    for k in strongest[np.argsort(spans[strongest, 0], kind="stable")].tolist():
        event, (start, end) = events.iloc[k], spans[k]
        figures = title = _figures(event, day.clock)
        row, across = int(start), start % 1
        if start >= 0 and len(free := np.flatnonzero(lanes[row] <= across - _TRIANGLE)):
            lanes[row, free[0]], top = across, row - 0.455 + _LANE * free[0]
            x = (across - 0.47 * _TRIANGLE) * width, (across + 0.47 * _TRIANGLE) * width
            triangles.append(
                LinkArea(event["id"], figures, x, (top, top + _LANE), colors[event["predicted"]])
            )
            title = figures.partition("\n")[0]
        for row in range(max(int(start), 0), min(int(end) + 1, len(day.trace))):
            x = max(start - row, 0) * width, min(end - row, 1) * width
            bodies.append((start - end, LinkArea(event["id"], title, x, (row - 0.5, row + 0.5))))
    bodies.sort(key=lambda body: body[0])  # the longest first, so that those inside it can be clicked
    return [*(area for _, area in bodies), *triangles], int((spans[:, 0] >= 0).sum()) - len(triangles)


def _figures(event: Any, clock: bool) -> str:
    """Return an event's id and class, and then a line for each of its figures."""
    start = format_time(round(event["start"], 3))[:-1].replace("T", " ") + " UTC" if clock else None
    figures = {
        "Start": start or f"{event['start']:.3f} s",
        "Duration": f"{significant(event['end'] - event['start'])} s",
        "Confidence": f"{event['confidence']:.0%}",
        "Amplitude": significant(event["amplitude"]),
        "Signal to noise": significant(event["snr"]),
        "Peak": f"{significant(event['peak_hz'], 4)} Hz",
        "Stations": event["stations"],
        "Note": event["note"],
    }
    known = (f"{name}: {text}" for name, text in figures.items() if text not in ("", "nan", "nan%", "nan Hz"))
    return "\n".join([f"{event['id']}: {event['predicted']}", *known])
