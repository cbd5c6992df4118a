"""What pictures and sound are made from: an event's clearest traces, filtered, and their spectrogram."""

import io
import math
import wave
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, ndimage, signal

from tremora.model.recipe import MemberRecipe
from tremora.waveforms import COMPONENTS, Band, Waveforms, is_sound

EVERYTHING: Band = (0.0, math.inf)

_LOWEST_HEARD_HZ = 20.0
_SOUND_RATE = 22050
_SPIKE_BLOCK = 64  # samples
_SPIKE_RATIO = 15  # of a spike to the upper quartile of the amplitudes near it
_VISIBLE_DB = 45  # below the peak; anything fainter is nearly black in a spectrogram


@dataclass(frozen=True)
class Trace:
    """`samples` are filtered to a band, and `wide` has only lost its drift. Both are zero in gaps."""

    name: str
    samples: np.ndarray
    wide: np.ndarray
    real: np.ndarray

    def peak_text(self, unit: str) -> str:
        peak = float(np.abs(self.samples).max())
        if unit == "m/s":
            return f"{float(f'{peak * 1e6:.3g}'):,g} µm/s"
        return f"{float(f'{peak:.3g}'):,.10g} {unit}"

    def extremes(self, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each column's highest and lowest sample as a share of the peak, and whether it has any."""
        y = self.samples / (np.abs(self.samples).max() or 1)
        starts = np.arange(columns) * len(y) // columns
        real = np.logical_or.reduceat(self.real, starts)
        return np.maximum.reduceat(y, starts), np.minimum.reduceat(y, starts), real


def settings_band(*members: MemberRecipe) -> Band:
    """Return the frequencies that any of the members sees.

    The features' lowest one plays no part: "auto" makes it 375 Hz at 48 kHz, which would hide a low call.
    """
    bands = []
    for member in members:
        cut, features = member.preprocess, member.features
        low, high = (None, None) if cut.filter == "none" else (cut.low_hz, cut.high_hz)
        highs = _numbers(high, features.get("high_hz"), (features.get("spectrogram") or {}).get("high_hz"))
        highs += [rate / 2 for rate in _numbers(cut.sampling_rate)]
        bands.append((max(_numbers(low), default=0.0), min(highs, default=math.inf)))
    return min(low for low, _ in bands), max(high for _, high in bands)


def _numbers(*settings: Any) -> list[float]:
    return [float(value) for value in settings if isinstance(value, int | float)]


def passband(rate: float, *wishes: Band | None) -> Band:
    """Return the first of `wishes` that the rate allows. An open lower side still leaves out the drift."""
    for low, high in filter(None, wishes):
        high = min(high, rate / 2)
        if low < high:
            return low or min(_drift_hz(rate), high / 10), high
    return _drift_hz(rate), rate / 2


def _drift_hz(rate: float) -> float:
    return min(rate / 150, _LOWEST_HEARD_HZ) if is_sound(rate) else rate / 150


def widened_band(band: Band, rate: float) -> Band:
    """Return a spectrogram's range for a band: half as much again on each side, to show where it ends."""
    low, high = band
    return max(low - (high - low) / 2, 0.0), min(high + (high - low) / 2, rate / 2)


def spectrogram_range(x: np.ndarray, rate: float, band: Band) -> Band:
    """Return the frequencies to draw of a sound: its `widened_band`, without an empty upper part.

    A whale's call fills the lowest hundredth of a recording at 48 kHz. So the range ends a little above the
    highest frequency that holds anything visible: a sound that comes and goes, or one above the noise floor.
    """
    low, high = widened_band(band, rate)
    size = 2 ** min(round(math.log2(rate / 20)), int(math.log2(max(len(x) / 8, 1))))
    if size < 64:
        return low, high
    x = (x / (np.abs(x).max() or 1)).astype(np.float32)
    hz, _, power = signal.spectrogram(x, rate, "hann", size, size // 2)
    inside = (hz >= band[0]) & (hz <= high)
    if inside.sum() < 16:
        return low, high
    hz, power = hz[inside], ndimage.uniform_filter(power[inside].astype(float), 3)
    loudest, usual = power.max(1), np.median(power, 1)
    visible = loudest > loudest.max() * 10 ** (-_VISIBLE_DB / 10)
    held = hz[visible & (loudest > 12 * np.minimum(usual, np.median(usual)))]
    if not len(held) or 3 * (held[-1] - low) > high - low:
        return low, high
    return low, min(float(f"{max(1.3 * held[-1], low + 8 * rate / size):.2g}"), high)


def clearest(event: Waveforms, count: int, band: Band, names: Sequence[str] = ()) -> list[Trace]:
    """Return up to `count` traces: the best of each station by signal-to-noise ratio, then the others.

    With `names`, return those of them that are live instead.
    """
    event = event.to("cpu")
    station, component = event.live[0].numpy().nonzero()
    rate, own = event.sampling_rate, _names(event, station, component)

    def recorded(i: int) -> tuple[np.ndarray, np.ndarray]:
        return event.samples[0, station[i], component[i]].numpy(), event.real[
            0, station[i], component[i]
        ].numpy()

    def filtered(i: int, band: Band, without: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        x, real = recorded(i)
        real = real if without is None else real & ~without
        if not real.all():  # bridge gaps, whose edges would ring
            x = np.interp(np.arange(len(x)), np.flatnonzero(real), x[real])
        return _filtered(x, rate, band) * real, real

    def clarity_of(i: int) -> float:
        """A spike is no signal, and what it dwarfs cannot be seen. In sound, a click may be the signal."""
        x, real = narrow[i]
        spikes = np.zeros_like(real) if event.unit == "full scale" else _near_spikes(*recorded(i))
        if not spikes.any():
            return _clarity(x, real)
        if not (real & ~spikes).any():
            return 0.0
        clean, kept = filtered(i, band, spikes)
        return _clarity(clean, kept) * min(np.abs(clean).max() / (np.abs(x).max() or 1), 1) ** 2

    chosen = [own.index(name) for name in names if name in own] if names else list(range(len(own)))
    narrow = {i: filtered(i, band) for i in chosen}
    if not names and len(chosen) > 1:
        clarity = np.array([clarity_of(i) for i in chosen]) * np.where(component == 0, 3, 1)
        order = np.argsort(-clarity, kind="stable")  # verticals count threefold, since analysts read those
        best = np.isin(np.arange(len(order)), np.unique(station[order], return_index=True)[1])
        chosen = [*order[best], *order[~best]][:count]
    wide = min(band[0], _drift_hz(rate)), math.inf
    return [Trace(own[i], narrow[i][0], *filtered(i, wide)) for i in chosen]


def _names(event: Waveforms, station: np.ndarray, component: np.ndarray) -> list[str]:
    stations = event.stations[0]
    if event.unit != "full scale" and event.samples.shape[2] <= len(COMPONENTS):
        return [f"{stations[s]} {COMPONENTS[c]}" for s, c in zip(station, component, strict=True)]
    several = event.samples.shape[2] > 1
    return [
        f"{stations[s] * (len(stations) > 1)} {f'channel {c + 1}' * several}".strip()
        for s, c in zip(station, component, strict=True)
    ]


def _near_spikes(x: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Mark the surroundings of the few samples that tower over all their neighbours."""
    blocks = np.pad(x[real], (0, -real.sum() % _SPIKE_BLOCK), "reflect").reshape(-1, _SPIKE_BLOCK)
    sizes = np.sort(np.abs(blocks - np.median(blocks, 1, keepdims=True)))
    usual = ndimage.maximum_filter1d(sizes[:, 3 * _SPIKE_BLOCK // 4], 3)
    near = np.zeros_like(real)
    near[real] = ndimage.maximum_filter1d(sizes[:, -1] > _SPIKE_RATIO * usual, 3).repeat(_SPIKE_BLOCK)[
        : real.sum()
    ]
    return near


def _clarity(x: np.ndarray, real: np.ndarray) -> float:
    """Return the power of the second loudest stretch over that of a quiet one."""
    starts = np.linspace(0, len(x), min(40, len(x)), endpoint=False).astype(int)
    filled = np.add.reduceat(real, starts, dtype=np.int64)
    energy = np.sort(np.add.reduceat(x**2, starts)[filled > 0] / filled[filled > 0])
    return float(energy[-2:][0] / (energy[len(energy) // 10] or np.inf))


def _filtered(x: np.ndarray, rate: float, band: Band) -> np.ndarray:
    """The filter is causal, so that nothing shows before an onset. A mirror image lets it settle first."""
    x = x.astype(np.float64) - x[0]
    sections = _sections(band[0] / rate, band[1] / rate)
    if not len(sections):
        return x - x.mean()
    period = rate / (band[0] or band[1])
    n, m = min(len(x) - 1, round(4 * period)), max(round(period / 8), 1)
    # It turns about the level at the first sample, which in a noisy record is not that sample itself.
    level = 1.5 * x[:m].mean() - 0.5 * x[m : 2 * m].mean() if len(x) >= 2 * m else x.mean()
    padded = np.r_[2 * level - x[n:0:-1], x]
    return signal.sosfilt(sections, padded - padded[:m].mean())[n:]


@lru_cache(64)
def _sections(low: float, high: float) -> np.ndarray:
    """Return a Butterworth filter between two shares of the sampling rate."""
    sides = [(f, kind) for f, kind in ((low, "highpass"), (high, "lowpass")) if 0 < f < 0.499]
    return np.concatenate([np.empty((0, 6)), *(signal.butter(4, 2 * f, k, output="sos") for f, k in sides)])


def spectrogram(
    x: np.ndarray, rate: float, edges_hz: np.ndarray, columns: int, window_s: float | None = None
) -> tuple[np.ndarray, float]:
    """Return the power (row, column) between `edges_hz`, in decibels below its peak, and the window's length.

    By default the window is chosen so that time and frequency are about equally sharp in the picture.
    """
    duration_s = len(x) / rate
    window_s = window_s or math.sqrt(duration_s / (np.median(np.diff(edges_hz)) * (len(edges_hz) - 1)))
    x = (x / (np.abs(x).max() or 1)).astype(np.float32)
    if (step := int(rate / (2.5 * edges_hz[-1]))) > 1 and len(x) > step:
        x, rate = signal.resample_poly(x, 1, step), rate / step
    size = int(np.clip(window_s * rate, 16, 4096))
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(x, (size // 2, size)), size)
    repeat = -(-2 * len(x) // (size * columns))  # enough frames in each column to miss no sample
    centres = ((np.arange(columns * repeat) + 0.5) * duration_s * rate / (columns * repeat)).astype(int)
    n = fft.next_fast_len(2 * size, real=True)
    power = np.abs(fft.rfft(frames[centres] * np.hanning(size).astype(np.float32), n)) ** 2
    power = power.reshape(columns, repeat, -1).mean(1)
    # A row is the mean of the bins that it covers, and at least one bin's width.
    at = np.asarray(edges_hz) * n / rate
    middle, reach = (at[1:] + at[:-1]) / 2, np.maximum(np.diff(at), 1)
    weights = (1 - np.abs(np.arange(power.shape[1]) - middle[:, None]) / reach[:, None]).clip(0)
    rows = ((weights / weights.sum(1, keepdims=True)).astype(np.float32) @ power.T).clip(1e-16)
    return 10 * np.log10(rows / max(rows.max(), 1e-8)), size / rate


@lru_cache(1)
def colormap() -> np.ndarray:
    """Return the spectrogram's 256 colours, as bytes of red, green and blue."""
    from matplotlib import colormaps

    return colormaps["magma"](np.arange(256), bytes=True)[:, :3]


def audible_speed(sampling_rate: float) -> float:
    """Return the speed-up that brings a seismogram into hearing, and 1 for sound."""
    return 1.0 if is_sound(sampling_rate) else float(f"{6000 / sampling_rate:.1g}")


def wav_file(x: np.ndarray, rate: float) -> bytes:
    """Return samples at full volume, resampled where need be to a rate that any browser plays."""
    if not 8000 <= rate <= 96000:
        x, rate = signal.resample(x, max(round(len(x) * _SOUND_RATE / rate), 2)), _SOUND_RATE
    x = x * signal.windows.tukey(len(x), 0.02) / (np.abs(x).max() or 1)
    data = io.BytesIO()
    with wave.open(data, "wb") as file:
        file.setparams((1, 2, round(rate), 0, "NONE", ""))
        file.writeframes((x * 29000).astype("<i2").tobytes())
    return data.getvalue()
