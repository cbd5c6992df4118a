"""An event as a picture and as sound. Drawn without matplotlib, a picture takes a few milliseconds."""

import io

import numpy as np
from markupsafe import Markup
from PIL import Image

from tremora.pages.render import data_uri, render
from tremora.pages.traces import (
    EVERYTHING,
    Trace,
    clearest,
    colormap,
    passband,
    spectrogram,
    spectrogram_range,
    wav_file,
    widened_band,
)
from tremora.waveforms import Band, Waveforms, is_sound

_LEFT = 32  # pixels for the frequency labels
_CAPTION = 14  # pixels above each trace, for its name and amplitude
_LEVELS = 50  # steps from a trace's zero to its peak
_RANGE_DB = 55.0


def event_picture(
    event: Waveforms,
    *,
    band: Band = EVERYTHING,
    traces: int = 1,
    width: int = 420,
    trace_height: int = 70,
    spectrogram_height: int = 96,
) -> Markup:
    """Return an SVG element with the clearest traces of a batch's first event, above the first's spectrogram.

    Give it the event as it was read. It shows the event's own band, or else `band`. Choose `width` near the
    pixels it will take on the page.
    """
    event, rate = event[0], event.sampling_rate
    band = passband(rate, event.band[0], band)
    shown = clearest(event, traces, band)
    if not shown:
        return Markup('<p class="muted">No live trace.</p>')
    columns, (low, high) = width - _LEFT, widened_band(band, rate)
    if is_sound(rate) and not event.band[0]:
        low, high = spectrogram_range(shown[0].wide, rate, band)
    duration_s = len(shown[0].samples) / rate
    top = len(shown) * trace_height + 4
    bottom = top + spectrogram_height
    unit, hertz = ("kHz", 1000) if high >= 2000 else ("Hz", 1)
    levels, _ = spectrogram(shown[0].wide, rate, np.linspace(low, high, spectrogram_height + 1), columns // 2)
    return Markup(
        render(
            "event.svg",
            width=width,
            left=_LEFT,
            top=top,
            bottom=bottom,
            traces=[
                {
                    "name": trace.name,
                    "peak": trace.peak_text(event.unit),
                    "top": i * trace_height,
                    "middle": i * trace_height + (trace_height + _CAPTION) / 2,
                    "scale": round(-0.5 * (trace_height - _CAPTION) / _LEVELS, 3),
                    "outline": _outline(trace, columns),
                }
                for i, trace in enumerate(shown)
            ],
            spectrogram=_jpeg(levels),
            times=[
                (round(_LEFT + t / duration_s * columns, 1), f"{t:g} s")
                for t in _ticks(0, duration_s * (1 - 18 / columns), columns / 60)
            ],
            frequencies=[
                (round(bottom - (f - low) / (high - low) * spectrogram_height, 1), f"{f / hertz:g}")
                for f in _ticks(low, high - (high - low) * 13 / spectrogram_height, spectrogram_height / 22)
            ],
            frequency_unit=unit,
        )
    )


def event_sound(event: Waveforms, speed: float, band: Band = EVERYTHING) -> bytes:
    """Return a WAV file of the clearest trace, `speed` times faster, in the band that its picture has."""
    shown = clearest(event[0], 1, passband(event.sampling_rate, event.band[0], band))
    return wav_file(shown[0].samples if shown else np.zeros(2), event.sampling_rate * speed)


def _outline(trace: Trace, columns: int) -> str:
    """Return an SVG path along each pixel column's maximum and back along its minimum, broken at gaps."""
    *extremes, real = trace.extremes(columns)
    high, low = (np.rint(_LEVELS * extreme).astype(int) for extreme in extremes)
    parts = []
    for a, b in np.flatnonzero(np.diff(real, prepend=False, append=False)).reshape(-1, 2):
        there = "".join(f" 1 {step}" for step in np.diff(high[a:b]).tolist())
        back = "".join(f"-1 {step}" for step in np.diff(low[a:b][::-1]).tolist())
        parts.append(f"m{a} {high[a]}{there} 0 {low[b - 1] - high[b - 1]}{back}z".replace(" -", "-"))
    return "M0 0" + "M0 0".join(parts)


def _jpeg(levels_db: np.ndarray) -> str:
    shades = ((1 + levels_db[::-1] / _RANGE_DB).clip(0, 1) * 255).astype(np.uint8)
    data = io.BytesIO()
    Image.fromarray(colormap()[shades]).save(data, "JPEG", quality=80)
    return data_uri(data.getvalue(), "image/jpeg")


def _ticks(start: float, end: float, most: float) -> np.ndarray:
    """Return round numbers from `start` to `end`, in at most `most` steps."""
    decade = 10 ** np.floor(np.log10((end - start) / most))
    step = next(decade * k for k in (1, 2, 5, 10) if (end - start) / (decade * k) <= most)
    return np.arange(np.ceil(start / step), end / step) * step
