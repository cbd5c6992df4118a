"""The filtered window after an event's onset, which families and the matched filter correlate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tremora.errors import TremoraError, check_span, significant
from tremora.io.catalogs.events import Event
from tremora.io.links import is_detection
from tremora.monitor.similar.settings import CorrelationSettings
from tremora.signal import filters
from tremora.signal.onset import event_onset
from tremora.signal.preprocess import HIGHEST_CORNER
from tremora.waveforms import Waveforms

_SEISMIC = (10.0, 1.0, 10.0)  # the window in seconds, and the band in Hz
_SOUND_WINDOW_S = 1.0
_SAMPLES_PER_CYCLE = 5  # of the highest frequency, so that a lag of whole samples loses little
_LEAD = 0.1
_WINDOW_SAMPLES = (16, 1 << 20)


class Start(NamedTuple):
    """The sample at which a catalogue has an event start, or None for a whole file."""

    sample: int | None
    is_onset: bool


@dataclass(frozen=True)
class Band:
    """How recordings are filtered for correlation, and the window's `length` in samples."""

    rate: float
    low_hz: float
    high_hz: float
    length: int

    @classmethod
    def chosen(
        cls,
        settings: CorrelationSettings,
        section: str,
        rate: float,
        sound: bool,
        lengths_s: Sequence[float | None],
        band: tuple[float, float] | None,
    ) -> Band:
        """Fill in what the settings leave open, from the recordings and the events themselves."""
        usual_s, low, high = _SEISMIC
        if sound:
            lengths = list(filter(None, lengths_s))
            usual_s = float(np.median(lengths)) if lengths else _SOUND_WINDOW_S
        window_s, top = settings.window_s or usual_s, HIGHEST_CORNER * rate
        own_low, own_high = band if band and band[0] < top else (0.0, top if sound else high)
        high = settings.high_hz or min(own_high, top)
        low = settings.low_hz or own_low or min(max(4 / window_s, high / 45) if sound else low, high / 4)
        if not low < high < rate / 2:
            raise TremoraError(
                f"{section}: the band from {low:g} to {high:g} Hz does not fit recordings at {rate:g} Hz. "
                f"Keep {section}.low_hz and {section}.high_hz below {rate / 2:g}."
            )
        rate = min(rate, _SAMPLES_PER_CYCLE * high)
        if not _WINDOW_SAMPLES[0] <= window_s * rate <= _WINDOW_SAMPLES[1]:
            shortest, longest = (n / rate for n in _WINDOW_SAMPLES)
            raise TremoraError(
                f"{section}: a window of {window_s:g} s cannot be correlated at {rate:g} Hz. "
                f"Set {section}.window_s between {significant(shortest, 2)} and {longest:.0f}."
            )
        chosen = cls(rate, low, high, round(window_s * rate))
        check_span(f"The filter's ringing from {section}.low_hz to {section}.high_hz", chosen.ringing_s, rate)
        return chosen

    @property
    def window_s(self) -> float:
        return self.length / self.rate

    @property
    def ringing_s(self) -> float:
        """How far from an edge the filter still shows it."""
        return 4 / min(self.low_hz, self.high_hz - self.low_hz)

    def around_s(self, lag_s: float = 0.0) -> tuple[float, float]:
        """Return how much to read before and after an event's start."""
        margin = lag_s + self.ringing_s
        return margin + self.window_s / 2, margin + 2 * self.window_s

    def filtered(self, samples: Tensor, real: Tensor) -> Tensor:
        """Filter traces (..., time), in float64 so that a spike leaves no rounding noise around it."""
        x = filters.detrend(samples.double(), real, "mean")
        x = filters.taper(x, real, min(round(self.rate / self.low_hz), x.shape[-1] // 20))
        return (filters.butterworth(x, self.rate, self.low_hz, self.high_hz) * real).float()

    def windows(self, events: Waveforms, starts: Sequence[Start], lag: int = 0) -> tuple[Tensor, list[int]]:
        """Cut events of one length. Return (event, station, component, time), and where each window begins.

        A window gets `lag` more samples on either side, and is zero on a trace that fills under half of it.
        An onset that is not known is looked for within a window of the event's start, so that a larger
        neighbour does not take its place.
        """
        x, n = self.filtered(events.samples, events.real), events.samples.shape[-1]
        onsets = torch.tensor([start.sample or 0 for start in starts], device=x.device)
        if unknown := [i for i, start in enumerate(starts) if not start.is_onset]:
            given = (starts[i].sample for i in unknown)
            bounds = [(0, n) if s is None else (s - self.length // 2, s + self.length) for s in given]
            low, high = torch.tensor(bounds, device=x.device).T[..., None, None, None]
            at = torch.arange(n, device=x.device)
            near = events.real[unknown] & (at >= low) & (at < high)
            onsets[unknown] = event_onset(x[unknown] * near, near, self.rate)
        firsts = (onsets - round(_LEAD * self.length)).clamp(max=n - self.length).clamp_min(0)
        index = (firsts[:, None] + torch.arange(self.length + 2 * lag, device=x.device))[:, None, None]
        x, real = (F.pad(v, (lag, lag + self.length)).take_along_dim(index, -1) for v in (x, events.real))
        filled = real[..., lag : lag + self.length].sum(-1, keepdim=True) >= min(self.length, n) / 2
        return x * filled, firsts.tolist()

    def __str__(self) -> str:
        return (
            f"{significant(self.window_s)} s at {significant(self.low_hz)}–{significant(self.high_hz, 4)} Hz"
        )


def common_band(events: Sequence[Event]) -> tuple[float, float] | None:
    """Return the band that covers those of all events, if each has one."""
    bands = [event.band for event in events if event.band]
    return (min(b[0] for b in bands), max(b[1] for b in bands)) if len(bands) == len(events) else None


def open_ended(event: Event) -> Event:
    """Drop an event's end, so that it is read for as long as a window needs."""
    return replace(event, end=None, parts=tuple(replace(part, end=None) for part in event.parts))


def start_in_record(event: Event, first_time: float | None, before_s: float, rate: float) -> Start:
    """Place an event's start in its record, which was read from `before_s` earlier."""
    span = (event.file_parts() or (event,))[0]
    if span.start is None:
        return Start(None, False)
    seconds = span.start - first_time if span.utc and first_time is not None else min(span.start, before_s)
    return Start(round(rate * seconds), is_detection(event))
