"""The page of `tremora explain`."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tremora.errors import significant
from tremora.pages.render import FIGURE_STYLE, figure_png, write_page
from tremora.tasks.explanation import Explanation

_MOST_DRAWN = 50
_RANGE_DB = 60


def write_explanations(path: Path, table: pd.DataFrame, found: Sequence[Explanation]) -> None:
    drawn = [
        {**row, "figure": figure_png(_figure(own), f"The evidence for {row['explained']}", 110)}
        for row, own in zip(table.to_dict("records")[:_MOST_DRAWN], found, strict=False)
    ]
    write_page(path, "explanation.html", events=drawn, n_events=len(found))


def _figure(own: Explanation) -> Figure:
    hz, seconds, station = own.band_edges_hz, own.time_edges_s, own.deciding_station
    most = max(np.nanmax(np.abs(part), initial=0.1) for part in (own.band_time, own.station_band))
    evidence = {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
    with matplotlib.rc_context(FIGURE_STYLE):
        figure = Figure(figsize=(11.5, 4.6))
        (picture, cells, stations, bands), (unused, times, left_out, corner) = figure.subplots(
            2, 4, width_ratios=(4, 4, 3, 1.3), height_ratios=(3, 1)
        )
        level = own.level_db[station, 1:]
        grey = {"cmap": "Greys", "vmin": level.max() - _RANGE_DB, "vmax": level.max()}
        picture.pcolormesh(own.frames_s, own.frequencies_hz[1:], level, **grey)
        picture.set(title=f"Spectrogram at {own.stations[station]}", ylabel="Frequency (Hz)")
        mesh = cells.pcolormesh(seconds, hz, own.band_time, **evidence)
        cells.set_title("Band and time, at all stations")
        places = np.arange(len(own.stations))
        stations.pcolormesh(np.r_[places, len(places)] - 0.5, hz, own.station_band.T, **evidence)
        stations.set(title="Band, at one station", xticks=[])
        bands.barh(hz[:-1], own.band, np.diff(hz), align="edge", color=_colors(own.band), edgecolor="white")
        bands.set_title("Whole band")
        for axes in (picture, cells, stations, bands):
            axes.set(yscale="log", ylim=(hz[0], hz[-1]))
            axes.set_yticks(hz, map(significant, hz) if axes is picture else [""] * len(hz))
            axes.minorticks_off()
        times.bar(
            seconds[:-1], own.time, np.diff(seconds), align="edge", color=_colors(own.time), edgecolor="white"
        )
        times.set(xlabel="Seconds into the record", ylabel="All bands")
        for axes in (picture, cells, times):
            axes.set_xlim(seconds[0], seconds[-1])
        picture.set_xlabel("Seconds into the record")
        left_out.bar(places, own.station, color=_colors(own.station))
        left_out.set(xlim=(-0.5, len(places) - 0.5), ylabel="Left out")
        left_out.set_xticks(places, own.stations, rotation=90)
        unused.axis("off")
        corner.axis("off")
        scale = unused.inset_axes((0.05, 0.5, 0.9, 0.2))
        figure.colorbar(mesh, scale, orientation="horizontal", label="Log odds: against (blue) and for (red)")
    return figure


def _colors(evidence: np.ndarray) -> list[str]:
    return ["#b2182b" if value > 0 else "#2166ac" for value in evidence]
