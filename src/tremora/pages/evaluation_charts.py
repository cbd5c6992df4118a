"""The charts of an evaluation and of a comparison, drawn from the figures in their JSON."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator, PercentFormatter
from scipy import ndimage

from tremora.pages.render import FIGURE_STYLE, GREY, PALETTE, color, figure_png, figure_svg

Row = Mapping[str, Any]
PERIOD = "First day of the period"
_BLUE = PALETTE[0]
_PANELS = 6


@contextmanager
def _chart(x_label: str, y_label: str = "Accuracy", height: float = 3.0) -> Iterator[tuple[Figure, Axes]]:
    with matplotlib.rc_context(FIGURE_STYLE):
        figure = Figure(figsize=(5.5, height))
        axes = figure.subplots()
        axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.grid(axis="y")
        yield figure, axes


def _points(axes: Axes, x: Any, rows: Sequence[Row]) -> None:
    axes.vlines(x, *np.transpose([row["interval"] for row in rows]), color=_BLUE, alpha=0.35, linewidth=2)
    axes.plot(x, [row["accuracy"] for row in rows], "o", color=_BLUE, markersize=5, clip_on=False)


def calibration_chart(bins: Sequence[Row]) -> Markup:
    with _chart("Confidence") as (figure, axes):
        low = np.floor(10 * min(min(b["confidence"], b["interval"][0]) for b in bins)) / 10
        axes.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1, label="perfectly calibrated")
        _points(axes, [b["confidence"] for b in bins], bins)
        axes.set(xlim=(min(bins[0]["confidence"] - 0.05, 0.8), 1.005), ylim=(min(low, 0.8), 1.005))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.legend(loc="lower right")
        return figure_svg(figure, "Accuracy against confidence, in ten bins of equal count")


def coverage_chart(curves: Mapping[str, Sequence[Row]]) -> Markup:
    """Draw a curve for each run. A single one has its thresholds along the top."""
    with _chart("Share of events classified, most confident first") as (figure, axes):
        lines = []
        for i, curve in enumerate(curves.values()):
            x, y = ([point[key] for point in curve] for key in ("coverage", "accuracy"))
            lines += axes.plot(x, y, color=color(i), marker="o", markersize=2.5, clip_on=False)
        if len(curves) > 1:
            axes.legend(lines, list(curves), loc="lower left", fontsize=8)
        else:
            marked, top = curve[:: -max(len(curve) // 5, 1)], axes.secondary_xaxis("top")
            top.set_xticks([p["coverage"] for p in marked], [f"{p['threshold']:.2f}" for p in marked])
            top.set_xlabel("Threshold")
        lowest = min(point["accuracy"] for curve in curves.values() for point in curve)
        axes.set(xlim=(0, 1), ylim=(max(min(lowest - 0.05, 0.9), 0), 1.005))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        return figure_svg(figure, "Accuracy against coverage")


def precision_chart(classes: Mapping[str, Row], colors: Mapping[str, str]) -> Markup:
    """Draw each class's precision against its recall, in the colour that its table gives it."""
    with _chart("Recall", "Precision") as (figure, axes):
        for name, own in classes.items():
            if own["curve"]:
                x, y = ([point[key] for point in own["curve"]] for key in ("recall", "precision"))
                axes.plot([0, *x], [y[0], *y], color=colors.get(name, GREY), linewidth=1.2)
        axes.set(xlim=(0, 1.01), ylim=(0, 1.02))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        return figure_svg(figure, "Precision against recall, for each class")


def breakdown_chart(rows: Sequence[Row], key: str, x_label: str, overall: float) -> Markup:
    """Draw the accuracy of each month, fold or number of stations, above bars of their events."""
    values = [row[key] for row in rows]
    x = np.array(values, "datetime64[M]").astype(int) if key == "month" else np.array(values)
    with _chart(x_label, height=2.8) as (figure, axes):
        counts = axes.twinx()
        counts.bar(x, [row["n_events"] for row in rows], 0.7, color="#dde2e8")
        most = max(row["n_events"] for row in rows)
        counts.set(ylim=(0, 4 * most), yticks=[0, most])
        counts.set_ylabel("Events", loc="bottom", color="#5a6673")
        axes.set(zorder=1, facecolor="none", ylim=(0, 1.01), xlim=(x.min() - 0.7, x.max() + 0.7))
        axes.axhline(overall, linestyle="--", color=GREY, linewidth=1)
        if len(rows) <= 40:
            _points(axes, x, rows)
        else:  # too many for intervals: a point's area shows its events instead
            sizes = [4 + 30 * row["n_events"] / most for row in rows]
            axes.scatter(x, [row["accuracy"] for row in rows], sizes, _BLUE, alpha=0.6, lw=0, clip_on=False)
        axes.xaxis.set_major_locator(MaxNLocator(6 if key == "month" else 12, integer=True))
        if key == "month" and np.ptp(x) >= 30:
            axes.xaxis.set_major_locator(MultipleLocator(12 * (1 + np.ptp(x) // 100)))
            axes.xaxis.set_major_formatter(lambda month, _: str(1970 + round(month) // 12))
        elif key == "month":
            axes.xaxis.set_major_formatter(lambda month, _: str(np.datetime64(round(month), "M")))
        elif x_label == PERIOD:
            every = -(-len(rows) // 5)
            axes.set_xticks(x[::every], [row["first_day"] for row in rows[::every]])
        return figure_svg(figure, f"Accuracy by {key}")


def saliency_chart(saliency: Row) -> Markup:
    """Draw each class's mean spectrogram above the evidence that its parts give for the class."""
    classes, hz, length = saliency["classes"], saliency["frequencies_hz"], saliency["window_s"] or 100
    # The mean of the peaks, or one very distinct class would wash out the others.
    limit = np.mean([np.abs(found["evidence"]).max() for found in classes.values()]) or 1
    levels = np.array([found["spectrogram"] for found in classes.values()])
    columns = min(len(classes), _PANELS)
    bands = -(-len(classes) // columns)
    with matplotlib.rc_context(FIGURE_STYLE):
        figure = Figure(figsize=(min(1.5 + 3.4 * columns, 11.5), 0.3 + 3.7 * bands))
        grid = figure.subplots(2 * bands, columns, sharex=True, sharey=True, squeeze=False)
        pairs = [grid[2 * band : 2 * band + 2, column] for band in range(bands) for column in range(columns)]
        place: dict[str, Any] = {
            "origin": "lower",
            "aspect": "auto",
            "extent": (0, length, -0.5, len(hz) - 0.5),
        }
        for (top, bottom), (name, found) in zip(pairs, classes.items(), strict=False):
            level = top.imshow(found["spectrogram"], "magma", vmin=levels.min(), vmax=levels.max(), **place)
            n = found["n_events"]
            top.set_title(f"{name}\n{'one event' if n == 1 else f'mean of {n} events'}", fontsize=9)
            evidence = bottom.imshow(
                found["evidence"], "RdBu_r", vmin=-limit, vmax=limit, interpolation="bicubic", **place
            )
            smooth = ndimage.gaussian_filter(np.array(found["spectrogram"], float), 1.5)
            if min(smooth.shape) > 1 and np.ptp(smooth) > 0.01:
                outlines = smooth.min() + np.ptp(smooth) * np.array([0.55, 0.8])
                bottom.contour(smooth, outlines, colors="#1c2530", linewidths=0.5, extent=place["extent"])
            bottom.tick_params(labelbottom=True)
            bottom.set_xlabel("Time (s)" if saliency["window_s"] else "Share of the record (%)")
        for unused in pairs[len(classes) :]:
            for axes in unused:
                axes.set_axis_off()
        ticks = _frequency_ticks(hz)
        for axes in grid[:, 0]:
            axes.set_yticks(np.interp(ticks, hz, range(len(hz))), [f"{tick:g}" for tick in ticks])
            axes.set_ylabel("Frequency (Hz)")
        figure.colorbar(level, ax=grid[0], pad=0.01, label="Level").set_ticks(
            level.get_clim(), labels=["low", "high"]
        )
        figure.colorbar(evidence, ax=grid[1], pad=0.01, label="Evidence (log odds)", extend="both")
        return figure_png(figure, "Saliency over the spectrogram, by class", dpi=130)


def _frequency_ticks(hz: Sequence[float]) -> list[float]:
    """Return round frequencies that lie well apart on the image, whatever its scale."""
    ticks: list[float] = []
    last = -np.inf
    for tick in (step * 10.0**power for power in range(-3, 7) for step in (1, 2, 5)):
        row = np.interp(tick, hz, range(len(hz)))
        if hz[0] <= tick <= hz[-1] and row - last >= len(hz) / 9:
            ticks, last = [*ticks, tick], row
    return ticks or [hz[0], hz[-1]]


def interval_chart(
    rows: Mapping[str, tuple[float, Sequence[float] | None, bool]], label: str, zero: bool
) -> Markup:
    """Draw a value and its interval for each name, in percent. Those not marked true are grey."""
    with matplotlib.rc_context(FIGURE_STYLE):
        figure = Figure(figsize=(5.5, 0.9 + 0.3 * len(rows)))
        axes = figure.subplots()
        for y, (value, spread, marked) in enumerate(rows.values()):
            shade = _BLUE if marked else GREY
            if spread:
                axes.hlines(y, *(100 * np.array(spread)), color=shade, alpha=0.5, linewidth=2.5)
            axes.plot(100 * value, y, "o", color=shade, markersize=6)
        if zero:
            axes.axvline(0, color="#1c2530", linewidth=0.8)
        axes.set_yticks(range(len(rows)), [name if len(name) <= 36 else f"…{name[-35:]}" for name in rows])
        axes.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5), axisbelow=True)
        axes.grid(axis="x")
        return figure_svg(figure, label)
