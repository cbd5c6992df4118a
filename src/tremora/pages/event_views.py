"""An event as a picture and as sound. Drawn without matplotlib, a picture takes a few milliseconds."""

import io
import wave
from dataclasses import dataclass
from functools import cache

import numpy as np
from markupsafe import Markup
from PIL import Image
from scipy import fft, ndimage, signal

from tremora.pages.render import data_uri, render
from tremora.waveforms import COMPONENTS, Waveforms

_LEFT = 32  # pixels for the frequency labels
_LEVELS = 50  # steps from a trace's zero to its peak
_RANGE_DB = 55.0
_SOUND_RATE = 22050
_SEISMIC_RATE = 500.0  # recordings at this rate or below cannot be heard as they are


@dataclass(frozen=True)
class _Trace:
    name: str
    samples: np.ndarray
    real: np.ndarray


def event_picture(
    event: Waveforms,
    *,
    traces: int = 1,
    width: int = 420,
    trace_height: int = 64,
    spectrogram_height: int = 96,
    span_s: tuple[float, float] | None = None,
) -> Markup:
    """Return an SVG element with the clearest traces of a batch's first event, above the first's spectrogram.

    Give it the event as it was read: it removes drift below 1/150 of the sampling rate. `span_s` shades a
    stretch, in seconds from the first sample. Choose `width` near the pixels it will take on the page.
    """
    shown = _clearest(event, traces)
    if not shown:
        return Markup('<p class="muted">No live trace.</p>')
    columns, nyquist = width - _LEFT, event.sampling_rate / 2
    duration_s = len(shown[0].samples) / event.sampling_rate
    top = len(shown) * trace_height + 4
    bottom = top + spectrogram_height
    unit, hertz = ("kHz", 1000) if nyquist >= 2000 else ("Hz", 1)
    span = None if span_s is None else np.clip(np.array(span_s) / duration_s, 0, 1) * columns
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
                    "peak": _peak_text(trace, event.unit),
                    "top": i * trace_height,
                    "middle": (i + 0.5) * trace_height,
                    "scale": round(-0.47 * trace_height / _LEVELS, 3),
                    "outline": _outline(trace, columns),
                }
                for i, trace in enumerate(shown)
            ],
            spectrogram=_spectrogram(shown[0].samples, columns // 2, spectrogram_height),
            times=[
                (round(_LEFT + t / duration_s * columns, 1), f"{t:g} s")
                for t in _ticks(duration_s * (1 - 18 / columns), columns / 60)
            ],
            frequencies=[
                (round(bottom - f / nyquist * spectrogram_height, 1), f"{f / hertz:g}")
                for f in _ticks(nyquist * (1 - 13 / spectrogram_height), spectrogram_height / 22)
            ],
            frequency_unit=unit,
            span=None if span is None else (round(_LEFT + span[0], 1), round(span[1] - span[0], 1)),
        )
    )


def audible_speed(sampling_rate: float) -> float:
    """Return the speed-up that brings a seismogram into hearing, and 1 for sound."""
    return 1.0 if sampling_rate > _SEISMIC_RATE else float(f"{6000 / sampling_rate:.1g}")


def event_sound(event: Waveforms, speed: float) -> bytes:
    """Return a WAV file of the clearest trace, `speed` times faster, at a rate that any browser plays."""
    shown = _clearest(event, 1)
    x = shown[0].samples if shown else np.zeros(2)
    rate = event.sampling_rate * speed
    if not 8000 <= rate <= 96000:
        x, rate = signal.resample(x, max(round(len(x) * _SOUND_RATE / rate), 2)), _SOUND_RATE
    x = x * signal.windows.tukey(len(x), 0.02) / (np.abs(x).max() or 1)
    data = io.BytesIO()
    with wave.open(data, "wb") as file:
        file.setparams((1, 2, round(rate), 0, "NONE", ""))
        file.writeframes((x * 29000).astype("<i2").tobytes())
    return data.getvalue()


def _clearest(event: Waveforms, count: int) -> list[_Trace]:
    """Return up to `count` traces: the best of each station by signal-to-noise ratio, then the others."""
    event = event[0].to("cpu")
    station, component = event.live[0].numpy().nonzero()
    if not len(station):
        return []
    real = event.real[0].numpy()[station, component]
    x = _without_drift(event.samples[0].numpy()[station, component].astype(np.float64), real)
    starts = np.linspace(0, x.shape[1], min(40, x.shape[1]), endpoint=False).astype(int)
    filled = np.add.reduceat(real, starts, axis=1, dtype=np.int64)
    energy = np.add.reduceat(x**2, starts, axis=1) / np.maximum(filled, 1)
    # The second loudest stretch, so that a lone spike does not count as signal.
    levels = [np.sort(row[n > 0]) for row, n in zip(energy, filled, strict=True)]
    clarity = np.array([e[-2:][0] / (e[len(e) // 10] or np.inf) for e in levels])
    order = np.argsort(-clarity * np.where(component == 0, 3, 1), kind="stable")  # analysts read verticals
    best = np.isin(np.arange(len(order)), np.unique(station[order], return_index=True)[1])
    lettered = event.unit != "full scale" and component.max() < len(COMPONENTS)
    shown = []
    for i in np.concatenate([order[best], order[~best]])[:count]:
        suffix = (
            COMPONENTS[component[i]] if lettered else f"channel {component[i] + 1}" * bool(component.any())
        )
        name = event.stations[0][station[i]] if lettered or station.any() else ""
        shown.append(_Trace(f"{name} {suffix}".strip(), x[i], real[i]))
    return shown


def _without_drift(x: np.ndarray, real: np.ndarray) -> np.ndarray:
    index = np.arange(x.shape[1])
    for row in np.flatnonzero(~real.all(1)):  # bridge gaps, whose edges would ring
        x[row] = np.interp(index, index[real[row]], x[row, real[row]])
    return signal.sosfiltfilt(_high_pass(), x, padlen=min(300, x.shape[1] - 1)) * real


@cache
def _high_pass() -> np.ndarray:
    return signal.butter(3, 2 / 150, "highpass", output="sos")


def _peak_text(trace: _Trace, unit: str) -> str:
    peak = float(np.abs(trace.samples).max())
    if unit == "m/s":
        return f"{float(f'{peak * 1e6:.3g}'):,g} µm/s"
    return f"{float(f'{peak:.3g}'):,.10g} {unit}"


def _outline(trace: _Trace, columns: int) -> str:
    """Return an SVG path along each pixel column's maximum and back along its minimum, broken at gaps."""
    y = trace.samples * (_LEVELS / (np.abs(trace.samples).max() or 1))
    starts = np.arange(columns) * len(y) // columns
    high, low = (np.rint(extreme.reduceat(y, starts)).astype(int) for extreme in (np.maximum, np.minimum))
    edges = np.flatnonzero(np.diff(np.logical_or.reduceat(trace.real, starts), prepend=False, append=False))
    parts = []
    for a, b in edges.reshape(-1, 2):
        there = "".join(f" 1 {step}" for step in np.diff(high[a:b]).tolist())
        back = "".join(f"-1 {step}" for step in np.diff(low[a:b][::-1]).tolist())
        parts.append(f"m{a} {high[a]}{there} 0 {low[b - 1] - high[b - 1]}{back}z".replace(" -", "-"))
    return "M0 0" + "M0 0".join(parts)


def _spectrogram(x: np.ndarray, columns: int, rows: int) -> str:
    """Return a JPEG of the power in decibels below its peak, from zero to the Nyquist frequency."""
    size = int(np.clip(2 ** np.round(np.log2(2.5 * np.sqrt(len(x)))), 16, 1024))
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(x / (np.abs(x).max() or 1), size // 2), size)
    repeat = -(-2 * len(x) // (size * columns))  # enough frames in each column to miss no sample
    centres = ((np.arange(columns * repeat) + 0.5) * len(x) / (columns * repeat)).astype(int)
    power = np.abs(fft.rfft(frames[centres] * np.hanning(size))) ** 2
    power = ndimage.uniform_filter1d(power.reshape(columns, repeat, -1).mean(1), 2, axis=1).clip(1e-12)
    level = 1 + 10 * np.log10(power / max(power.max(), 1e-3)) / _RANGE_DB
    image = Image.fromarray(_colormap()[(level.T[::-1].clip(0, 1) * 255).astype(np.uint8)])
    data = io.BytesIO()
    image.resize((columns, min(rows, image.height)), Image.Resampling.BOX).save(data, "JPEG", quality=80)
    return data_uri(data.getvalue(), "image/jpeg")


@cache
def _colormap() -> np.ndarray:
    from matplotlib import colormaps

    return colormaps["magma"](np.arange(256), bytes=True)[:, :3]


def _ticks(end: float, most: float) -> np.ndarray:
    """Return round numbers from zero to `end`, in at most `most` steps."""
    decade = 10 ** np.floor(np.log10(end / most))
    step = next(decade * k for k in (1, 2, 5, 10) if end / (decade * k) <= most)
    return np.arange(0, end, step)
