"""What a bulletin says of an event besides its class: amplitude, signal-to-noise ratio and frequencies."""

from typing import Any

import numpy as np
import scipy.fft

from tremora.io.recordings.assemble import Reading
from tremora.monitor.plan import SHORT, Plan

_BINS = 128
_INDEX_BANDS_HZ = ((1.0, 2.0), (10.0, 20.0))


def measure(
    reading: Reading,
    plan: Plan,
    span: tuple[int, int],
    peak: np.ndarray,
    background: np.ndarray,
    band: tuple[float, float] | None = None,
) -> dict[str, Any]:
    """Measure the samples in `span` at the station that saw them best.

    `peak` and `background` are powers (station, band). Only `band`, or else the detector's range, counts.
    Besides the fields of a row, `seen` gives the signal-to-noise ratio of each of its stations, by index.
    """
    low, high = band or (plan.bands[0][0], plan.bands[-1][1])
    inside = [a < high and b > low for a, b in plan.bands]
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num((peak / background)[:, inside]).max(1, initial=0)
    order = np.argsort(-ratio, kind="stable")
    edge = SHORT * plan.frame
    # The learned detector's rows hold their S wave, which may come later than the model's window ends.
    last = span[1] if plan.detector == "learned" else min(span[1], span[0] + plan.window)
    part = slice(max(span[0] - edge, 0), last + edge)
    live = reading.real[order[0], :, part].any(-1)
    if not live.any():
        return {}
    seen = {s: float(np.sqrt(ratio[s])) for s in order.tolist() if s == order[0] or ratio[s] >= plan.off}
    trace = (order[0], int(live.argmax()), part)
    x, real = reading.samples[trace].astype(np.float64), reading.real[trace]
    x = x[real] - x[real].mean()
    fade = np.sin(np.linspace(0, np.pi / 2, min(edge, len(x) // 4), endpoint=False)) ** 2
    x[: len(fade)] *= fade
    x[len(x) - len(fade) :] *= fade[::-1]
    n = scipy.fft.next_fast_len(max(len(x), 2 * _BINS), real=True)
    spectrum, hz = scipy.fft.rfft(x, n), scipy.fft.rfftfreq(n, 1 / plan.rate)
    kept = (hz >= low) & (hz <= high)
    found: dict[str, Any] = {
        "stations": " ".join(reading.stations[s] for s in seen),
        "snr": seen[order[0]] or np.nan,
    }
    if not kept.any():
        return found
    found["seen"] = seen
    size = np.abs(spectrum)
    width = max(n // (2 * _BINS), 1)
    density = np.convolve(size**2, np.ones(width) / width, "same")[kept] * 2 / (plan.rate * len(x))
    found["amplitude"] = np.abs(scipy.fft.irfft(spectrum * kept, n)).max()
    found["peak_hz"] = hz[kept][density.argmax()]
    found["frequency_index"] = float(frequency_index(size, hz, plan))
    if plan.sound:
        edges = np.array(plan.bands)
        noise = np.interp(hz[kept], edges.mean(1), background[order[0]] / np.diff(edges)[:, 0])
        excess = np.nan_to_num(density - 3 * noise).clip(0)
        if excess.any():
            found["peak_hz"] = hz[kept][excess.argmax()]
        total = np.cumsum(excess if excess.any() else density)
        bottom, top = hz[kept][np.searchsorted(total, [0.05 * total[-1], 0.95 * total[-1]])]
        found["low_hz"], found["high_hz"] = band or (bottom, max(top, bottom + hz[1]))
    return found


def frequency_index(size: np.ndarray, hz: np.ndarray, plan: Plan) -> np.ndarray:
    """Return log₁₀ of the mean amplitude at 10–20 Hz over that at 1–2 Hz, for spectra (..., frequency).

    For sound, and for rates too low for that, both move so that the upper ends with the detector's.
    """
    top = plan.bands[-1][1]
    scale = top / 20 if plan.sound or plan.rate < 40 else 1
    bands = (size[..., (hz >= a * scale) & (hz <= b * scale)] for a, b in _INDEX_BANDS_HZ)
    with np.errstate(all="ignore"):  # a band may be silent, or hold no frequency
        lower, upper = (band.sum(-1) / band.shape[-1] for band in bands)
        return np.where((lower > 0) & (upper > 0), np.log10(upper / lower), np.nan)
