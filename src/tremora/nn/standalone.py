"""Runs an exported Tremora model from raw samples. It needs only NumPy and ONNX Runtime.

`tremora export` copies this file beside NAME.onnx as NAME_onnx.py. All settings are read from the graph.

    from model_onnx import Model

    model = Model()
    model.predict(samples, sampling_rate=100.0)  # samples are (station, component, time)
"""

import json
import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Settings = dict[str, Any]

_IMPOSSIBLE = -30.0  # the lowest log probability of a member
_SHORT, _LONG, _BEFORE, _AFTER = 5, 17, 32, 16  # frames
_HALF_WIDTH = 56  # of the resampling filter, in samples of the lower rate


class Model:
    """The graph at `path`, by default the one beside this file, with those of its other members."""

    def __init__(self, path: str | Path | None = None) -> None:
        import onnxruntime

        here = Path(__file__)
        path = Path(path or here.with_name(f"{here.stem.removesuffix('_onnx')}.onnx"))
        self.sessions = [onnxruntime.InferenceSession(path)]
        self.classes, self.fusion = (_stated(self.sessions[0], key) for key in ("classes", "fusion"))
        for k in range(1, len(self.fusion["weights"]) if self.fusion else 0):
            self.sessions.append(onnxruntime.InferenceSession(path.with_suffix(f".{k + 1}.onnx")))

    def predict(self, samples: Any, sampling_rate: float, **about: Any) -> str:
        """Return the most probable class of one event. It takes what `probabilities` does."""
        return self.classes[int(self.probabilities(samples, sampling_rate, **about).argmax(0))]

    def probabilities(
        self, samples: Any, sampling_rate: float, stations: Sequence[str] = (), pick_s: float | None = None
    ) -> np.ndarray:
        """Return each class's probability for one event; for a frames model, (class, frame).

        Args:
            samples: (station, component, time), (component, time) or (time), in the model's unit.
                Components are Z, N, E, or audio channels. NaN is a gap, and a constant trace is dead.
            stations: their names, which a multichannel model needs.
            pick_s: the P pick in seconds after the first sample, for a model whose window lies on picks.
        """
        each = []
        for session in self.sessions:
            settings = _stated(session, "preprocess") | _stated(session, "input")
            x = prepared(samples, sampling_rate, settings, stations, pick_s)
            each.append(session.run(["probabilities"], {session.get_inputs()[0].name: x})[0])
        return _fused(np.array(each, float), **self.fusion) if self.fusion else each[0]


def _stated(session: Any, key: str) -> Any:
    return json.loads(session.get_modelmeta().custom_metadata_map.get(key, "{}"))


def _fused(each: np.ndarray, rule: str, weights: Any, gain: float, offset: Any, priors: Any) -> np.ndarray:
    each = each / priors
    log_p = np.log((each / each.sum(1, keepdims=True)).clip(math.exp(_IMPOSSIBLE)))
    mean = np.average(np.exp(log_p) if rule == "mean" else log_p, 0, weights)
    logits = gain * (np.log(mean) if rule == "mean" else mean) + offset + np.log(priors)
    return (odds := np.exp(logits - logits.max())) / odds.sum()


def prepared(
    samples: Any, rate: float, settings: Settings, stations: Sequence[str] = (), pick_s: float | None = None
) -> np.ndarray:
    """Return a graph's input: filtered, cut and laid out, with NaN where a sample is missing."""
    x: np.ndarray = np.ma.filled(np.ma.asarray(samples, float), np.nan)
    if not 1 <= x.ndim <= 3 or not x.size:
        raise ValueError(f"Expected samples shaped (station, component, time), but got {x.shape}.")
    x = x.reshape(*[1] * (3 - x.ndim), *x.shape)
    if settings.get("split_channels"):
        x = x.reshape(-1, 1, x.shape[-1])
    real = np.isfinite(x)
    real &= (np.where(real, x, -np.inf).max(-1) > np.where(real, x, np.inf).min(-1))[..., None]
    length = int(np.flatnonzero(real.any((0, 1))).max(initial=0)) + 1
    x, real = _components(np.where(real, x, 0)[..., :length], real[..., :length], settings["components"])
    if not real.any():
        raise ValueError("Every trace that the model uses is flat or missing.")
    x, real = _conditioned(x, real, rate, settings)
    if settings["max_stations"] or settings.get("split_channels"):
        level = np.where(real.any(-1), _ratios(x, real, settings["sampling_rate"])[1].max(-1), -np.inf).max(1)
        real[np.argsort(-level, kind="stable")[settings["max_stations"] or len(x) :]] = False
        if settings.get("split_channels"):  # those that miss the call are left out
            weight = 1 / (1 + np.exp((12 - 10 * np.log10(level.clip(1))) / 3))
            real[weight < weight.max() / 4] = False
    if settings["window_s"]:
        n = max(round(settings["window_s"] * settings["sampling_rate"]), 1)
        live = real.any(-1)
        index = (_first(x[live], real[live], n, settings, pick_s) + np.arange(1, n + 1)).clip(
            0, x.shape[-1] + 1
        )
        x, real = (_padded(y, 1, 1)[..., index] for y in (x, real))
    x = np.where(real, _normalized(x, real, settings["normalize"]), np.nan).astype(np.float32)
    return _arranged(x, settings, list(stations))


def _components(x: np.ndarray, real: np.ndarray, wanted: str | None) -> tuple[np.ndarray, np.ndarray]:
    if wanted == "one":
        first = real.any(-1).argmax(1)[:, None, None]
        return np.take_along_axis(x, first, 1), np.take_along_axis(real, first, 1)
    keep = np.array([wanted is None or (k < 3 and "ZNE"[k] in wanted) for k in range(x.shape[1])])[:, None]
    return x * keep, real & keep


def _arranged(x: np.ndarray, settings: Settings, names: list[str]) -> np.ndarray:
    if settings["axes"] == ["trace"]:
        return x[~np.isnan(x).all(-1)]
    n = settings["n_components"] or x.shape[1]
    x = np.pad(x[:, :n], ((0, 1), (0, max(n - x.shape[1], 0)), (0, 0)), constant_values=np.nan)
    if not settings["stations"]:
        return x[~np.isnan(x).all((1, 2))]
    if len(names) != len(x) - 1 or set(names).isdisjoint(settings["stations"]):
        raise ValueError(f"Name each station in `stations`. This model knows {settings['stations']}.")
    return x[[names.index(name) if name in names else -1 for name in settings["stations"]]]


def _conditioned(x: np.ndarray, real: np.ndarray, rate: float, s: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Detrend, taper, resample, smooth and filter."""
    n, new_rate = x.shape[-1], s["sampling_rate"]
    if s["detrend"] != "none":
        x = _centred(x, real)
    if s["detrend"] == "linear":
        time = _centred(np.linspace(-1, 1, n) * real, real)
        x = x - time * (time * x).sum(-1, keepdims=True) / np.square(time).sum(-1, keepdims=True).clip(1e-30)
    if fade := int(s["taper"] * n):
        index = np.arange(n)
        since, until = (
            index - np.maximum.accumulate(np.where(r, -1, index), -1) - 1 for r in (real, real[..., ::-1])
        )
        x = x * (0.5 - 0.5 * np.cos(np.pi * (np.minimum(since, until[..., ::-1]) / fade).clip(0, 1)))
    if rate != new_rate:
        position = np.arange(max(round(n * new_rate / rate), 1)) * rate / new_rate
        x = _interpolated(x, position, max(rate / new_rate, 1))
        real = real[..., position.round().astype(int).clip(max=n - 1)]
    for taps in s["taps"]:  # of the smoothing, and of an FIR filter
        size = x.shape[-1] + len(taps)
        whole = np.fft.irfft(np.fft.rfft(x, size) * np.fft.rfft(taps, size), size)
        x = whole[..., len(taps) // 2 :][..., : x.shape[-1]]
    if s["filter"] == "butterworth" and (s["low_hz"] or s["high_hz"]):
        x = _butterworth(x, new_rate, s["low_hz"], s["high_hz"], s["order"] or 4)
    return x * real, real


def _centred(x: np.ndarray, real: np.ndarray) -> np.ndarray:
    return (x - x.sum(-1, keepdims=True) / real.sum(-1, keepdims=True).clip(1)) * real


def _interpolated(x: np.ndarray, position: np.ndarray, stretch: float) -> np.ndarray:
    """Sum a Kaiser-windowed sinc around each position. The ends are continued by reflection."""
    reach = math.ceil(_HALF_WIDTH * stretch)
    x, at = np.pad(x, ((0, 0), (0, 0), (reach, reach + 1)), "reflect"), position.astype(int) + reach
    total, weight = np.zeros((*x.shape[:-1], len(position))), np.zeros(len(position))
    for k in range(1 - reach, reach + 1):
        t = (k - position % 1) / stretch
        inside = 1 - (t / _HALF_WIDTH) ** 2
        tap = np.sinc(0.95 * t) * np.i0(8.9 * np.sqrt(inside.clip(0))) * (inside > 0)
        total, weight = total + tap * x[..., at + k], weight + tap
    return total / weight


def _butterworth(x: np.ndarray, rate: float, low_hz: Any, high_hz: Any, order: int) -> np.ndarray:
    """Filter forwards and backwards, by multiplying the spectrum."""
    corners = [f for f in (low_hz, high_hz) if f]
    narrowest = min(f for f in (*corners, rate / 2 - corners[-1], (corners[-1] - corners[0]) / 2) if f > 0)
    n = 1 << (x.shape[-1] + min(math.ceil(2 * order * rate / narrowest), 1 << 20)).bit_length()
    warped = np.tan(np.pi * np.fft.rfftfreq(n))
    low, high = (f and math.tan(math.pi * f / rate) for f in (low_hz, high_hz))
    with np.errstate(divide="ignore", over="ignore"):
        if low and high:
            ratio = (warped**2 - low * high) / (warped * (high - low))
        else:
            ratio = low / warped if low else warped / high
        gain = 1 / (1 + ratio ** (2 * order))
    return np.fft.irfft(np.fft.rfft(x, n) * gain, n)[..., : x.shape[-1]]


def _normalized(x: np.ndarray, real: np.ndarray, kind: str) -> np.ndarray:
    if kind == "none":
        return x
    x = _centred(x, real) if kind == "zscore" else x
    x = x / np.abs(x).max(-1, keepdims=True).clip(1e-300)
    count = real.sum(-1, keepdims=True).clip(1) if kind == "zscore" else 1
    return x if kind == "peak" else x / np.sqrt(np.square(x).sum(-1, keepdims=True) / count).clip(1e-300)


def _first(x: np.ndarray, real: np.ndarray, n: int, settings: Settings, pick_s: float | None) -> int:
    """Return the sample at which the window of `n` samples begins, given the live traces."""
    align, rate = settings["align"], settings["sampling_rate"]
    if align in ("start", "center"):
        return 0 if align == "start" else (x.shape[-1] - n) // 2
    if align == "peak":
        anchor = int(np.square(_normalized(x, real, "energy")).sum(0).argmax())
    else:
        anchor = round(pick_s * rate) if align == "pick" and pick_s is not None else _onset(x, real, rate)
    return anchor - round(settings["lead"] * n)


def _onset(x: np.ndarray, real: np.ndarray, rate: float) -> int:
    """Return the largest step up on the way to the highest point of the traces' summed levels."""
    *ratios, valid = _ratios(x, real, rate)
    sharp, smooth = ((np.log(ratio.clip(1)) * 256).round().sum(0) for ratio in ratios)
    valid, frame, peak = np.asarray(valid.any(0)), np.arange(len(smooth)), smooth.argmax()
    floor = _lowest_tenth(smooth, valid)
    quiet = valid & (smooth < floor + 0.2 * (smooth.max() - floor))
    first, last = ((frame + 1)[among].max(initial=0) for among in (quiet & (frame < peak), valid))
    end = frame[quiet & (frame > peak)].min(initial=last)
    around = _padded((sharp - floor) * valid, _BEFORE, _AFTER - 1)
    step = _sums(around[_BEFORE:], _AFTER) / _AFTER - _sums(around[:-_AFTER], _BEFORE) / _BEFORE
    onset = np.where((frame >= first - _LONG // 2) & (frame <= peak), step, -np.inf).argmax()
    return int(min(onset + 1, end)) * _hop(rate)


def _hop(rate: float) -> int:
    return 16 << max(int(rate / 2000).bit_length() - 1, 0)


def _ratios(x: np.ndarray, real: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each frame's power over the noise, octave by octave; that smoothed; and the whole frames."""
    hop = _hop(rate)
    window, margin = 4 * hop, 3 * hop // 2
    frames, whole = (
        sliding_window_view(_padded(y, margin, margin + -x.shape[-1] % hop), window, -1)[..., ::hop, :]
        for y in (_normalized(x, real, "peak"), real)
    )
    spectra, valid = (
        np.abs(np.fft.rfft(frames * np.hanning(window + 1)[:-1])) ** 2 / window,
        np.asarray(whole.all(-1)),
    )
    top = round(0.45 * window)
    edges = [*(edge for edge in (1, 3, 6, 11, *(20 << k for k in range(16))) if edge < top), top]
    power = np.stack([spectra[..., low:high].sum(-1) for low, high in pairwise(edges)])
    noise = _lowest_tenth(_moving_mean(power, valid, _SHORT), valid).clip(1e-8)
    ratio = (power / noise).mean(0) * valid
    return ratio, _moving_mean(ratio, valid, _LONG), valid


def _lowest_tenth(x: np.ndarray, valid: np.ndarray) -> np.ndarray:
    count = valid.sum(-1, keepdims=True)
    rank = np.broadcast_to((count - 1).clip(0) // 10, (*x.shape[:-1], 1))
    return np.where(count > 0, np.take_along_axis(np.sort(np.where(valid, x, np.inf)), rank, -1), 0)


def _moving_mean(x: np.ndarray, valid: np.ndarray, n: int) -> np.ndarray:
    total, count = (_sums(_padded(y, n // 2, n // 2), n) for y in (x * valid, valid))
    return total * valid / count.clip(1)


def _sums(x: np.ndarray, n: int) -> np.ndarray:
    return sliding_window_view(x, n, -1).sum(-1)


def _padded(x: np.ndarray, before: int, after: int) -> np.ndarray:
    return np.pad(x, [*[(0, 0)] * (x.ndim - 1), (before, after)])
