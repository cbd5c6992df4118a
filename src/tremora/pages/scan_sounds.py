"""Spectrograms of the busiest moments of a sound scan, with a box around each event."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.signal
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from tremora.errors import TremoraError
from tremora.io.recordings.channels import shown_name
from tremora.io.times import format_time
from tremora.monitor.plan import Plan
from tremora.monitor.reading import Recordings
from tremora.pages.render import figure_png
from tremora.pages.scan_days import WIDTH

_EXCERPTS = 4
_LENGTHS = 30  # of a usual event, in one excerpt
_MOST_SAMPLES = 1 << 21
_COLUMNS, _RANGE_DB = 1200, 70


def excerpts(
    events: pd.DataFrame, source: Recordings, plan: Plan, colors: dict[str, str]
) -> Iterator[tuple[str, Markup]]:
    """Yield a title and a picture for the stretches with the most classes, and then the most events."""
    if not len(events):
        return
    fastest = max(plan.at(name).rate for name in set(events["site"]))
    length = min(_LENGTHS * float((events["end"] - events["start"]).median()), _MOST_SAMPLES / fastest)
    sites = {site.name: site for site in source.sites()}
    cells = events.groupby(["site", events["start"] // length])
    ranked = cells["predicted"].agg(["nunique", "size"]).sort_values(["nunique", "size"], ascending=False)
    for name, cell in ranked.index[:_EXCERPTS]:
        inside = cells.get_group((name, cell))
        start = inside["start"].min() - length / _LENGTHS
        end = min(inside["end"].max(), start + length) + length / _LENGTHS
        try:
            reading = source.read(start, end, plan.at(name).rate, sites[name])
        except (KeyError, TremoraError):  # its recordings have gone since they were scanned
            continue
        if reading.stations:
            shown = events[(events["site"] == name) & (events["end"] > start) & (events["start"] < end)]
            when = format_time(round(start, 3)) if sites[name].clock else f"{max(start, 0):.2f} s"
            usual = str(inside["channel"].mode()[0]) if "channel" in inside else ""
            codes = {at: channel.code for at, (channel, _) in reading.channels.items()}
            trace = max(codes, key=lambda at: (codes[at] == usual, reading.real[at].sum()))
            title = f"{shown_name(name, reading.stations[trace[0]])}, from {when}"
            yield title, _picture(reading.samples[trace], reading.sampling_rate, start, shown, colors)


def _picture(
    x: np.ndarray, rate: float, start: float, events: pd.DataFrame, colors: dict[str, str]
) -> Markup:
    window = min(int(np.clip(2 ** np.ceil(np.log2(len(x) / _COLUMNS * 2)), 256, 2048)), len(x))
    hop = min(max(len(x) // _COLUMNS, 1), window)
    hz, _, power = scipy.signal.spectrogram(x, rate, "hann", window, window - hop)
    level = 10 * np.log10(power + 1e-30)
    figure = Figure((WIDTH, 2.6))
    axes = figure.subplots()
    extent = (0, len(x) / rate, 0, hz[-1] / 1000)
    axes.imshow(level, "Greys", aspect="auto", origin="lower", extent=extent, vmin=level.max() - _RANGE_DB)
    for k, event in enumerate(events.to_dict("records")):
        low, high = np.nan_to_num(event["low_hz"]) / 1000, np.nan_to_num(event["high_hz"], nan=hz[-1]) / 1000
        left, tint = event["start"] - start, colors[event["predicted"]]
        axes.add_patch(
            Rectangle((left, low), event["end"] - event["start"], high - low, fill=False, color=tint)
        )
        earlier = events.iloc[:k]  # the names of events that overlap go on lines of their own
        lines = "\n" * int(((earlier["end"] > event["start"]) & (earlier["start"] < event["end"])).sum())
        name = event["predicted"][:16] + lines
        axes.text(max(left, 0), high, name, color=tint, size=7, va="bottom", clip_on=True)
    top = min(1.4 * events["high_hz"].fillna(hz[-1]).max(), hz[-1]) / 1000
    axes.set(xlim=extent[:2], ylim=(0, top), xlabel="Seconds", ylabel="kHz")
    return figure_png(figure, "A spectrogram with a box around each event", dpi=110)
