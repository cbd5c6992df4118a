"""Puts cut events into continuous noise, for the study of scans."""

import numpy as np
import scipy.signal

from tremora.signal.onset import event_span
from tremora.signal.preprocess import Preprocess
from tremora.waveforms import DataSummary, Waveforms

LEAD_S, TOTAL_S, FADE_S = 180, 600, 2


def measured_span(event: Waveforms) -> tuple[int, int]:
    """Return an event's onset and end in samples, measured as training does."""
    clean = Preprocess(window_s=None).adapted(DataSummary.of([event]))(event)
    onset, end = event_span(clean.samples, clean.real, clean.sampling_rate)
    return int(onset), int(end)


def in_noise(event: Waveforms, onset: int, rng: np.random.Generator) -> np.ndarray:
    """Return ten minutes (station, component, time) in which the record starts at LEAD_S; NaN if dead.

    Each trace's noise is Gaussian with the spectrum and the level that the trace has before the onset, or
    in its first four seconds. Record and noise are cross-faded at constant power.
    """
    rate = event.sampling_rate
    n, lead, fade = (round(s * rate) for s in (TOTAL_S, LEAD_S, FADE_S))
    out = np.full((*event.samples.shape[1:3], n), np.nan)
    for s, c in event.live[0].nonzero().tolist():
        x = event.samples[0, s, c][event.real[0, s, c]].double().numpy()
        if len(x) < 0.98 * event.samples.shape[-1]:
            continue
        before = x[: max(onset - round(rate), round(4 * rate))]
        hz, density = scipy.signal.welch(before, rate, nperseg=256, detrend="linear")
        gain = np.sqrt(np.interp(np.fft.rfftfreq(n, 1 / rate), hz, density) * rate / 2)
        out[s, c] = np.fft.irfft(np.fft.rfft(rng.standard_normal(n)) * gain, n)
        angle = np.pi / 2 * np.minimum(np.minimum(np.arange(len(x)), np.arange(len(x))[::-1]) / fade, 1)
        place = out[s, c, lead : lead + len(x)]
        place[:] = np.cos(angle) * place + np.sin(angle) * scipy.signal.detrend(x)
    return out
