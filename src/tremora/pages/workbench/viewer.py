"""A stretch of the recording around an event, as numbers for the page to draw, and as sound."""

import base64
import math
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat

from tremora.errors import TremoraError
from tremora.explore.surroundings import Surroundings
from tremora.pages.event_views import event_sound
from tremora.pages.traces import (
    Trace,
    clearest,
    passband,
    spectrogram,
    spectrogram_range,
    wav_file,
    widened_band,
)
from tremora.pages.workbench.page import ReviewPage
from tremora.waveforms import Band, Waveforms

DEPTH_DB = 120
"""How far below its peak the spectrogram's bytes reach. The page chooses the contrast within that."""

_MOST_SAMPLES = 2**22  # of one trace on the screen
_LONGEST_VIEW_S = 7200
_LONGEST_SOUND_S = 600
_SPARE_SAMPLES = 100_000  # read on each side, so that a small zoom or pan needs no file
_MOST_NEIGHBORS = 300
_GAP = -32768

Hertz = Annotated[FiniteFloat, Field(ge=0)]


class ViewSettings(BaseModel):
    """What is asked for. Whatever is left out follows the event and the settings.

    Attributes:
        start, end: in the event's own kind of time.
        low_hz, high_hz: the filter. 0 and the Nyquist frequency leave a side open.
        bottom_hz, top_hz, log, window_s: the spectrogram's range, its scale, and the length of its window.
        traces: their names. `main` is the one that is heard and has the spectrogram.
    """

    start: FiniteFloat | None = None
    end: FiniteFloat | None = None
    low_hz: Hertz | None = None
    high_hz: Hertz | None = None
    bottom_hz: Hertz | None = None
    top_hz: Hertz | None = None
    log: bool = False
    window_s: Annotated[FiniteFloat, Field(gt=0)] | None = None
    traces: list[str] = []
    main: str | None = None
    columns: Annotated[int, Field(ge=16, le=4096)] = 1000
    speed: Annotated[FiniteFloat, Field(ge=0.01)] | None = None


class Viewer:
    def __init__(self, page: ReviewPage) -> None:
        self.page, self.rate = page, page.events.sampling_rate
        self.longest_s = min(_MOST_SAMPLES / self.rate, _LONGEST_VIEW_S)
        self._kept: tuple[Surroundings, float, float, Waveforms, float] | None = None
        self._occupied = lru_cache(64)(self._occupied_range)

    def view(self, position: int, settings: ViewSettings) -> dict[str, Any]:
        """Return the traces and the spectrogram, the events among them, and the choices made."""
        recording, event = self.page.surroundings(position), self.page.labels.edited(position).event
        start, end = self._window(position, settings)
        usual = passband(self.rate, event.band, self.page.band)
        band = self._between(settings.low_hz, settings.high_hz, usual, "filter")
        span_hz = widened_band(usual, self.rate)
        if self.page.events.sound and not event.band:
            span_hz = self._occupied(self.page.labels.added.get(position, position))
        if (settings.bottom_hz or 0) >= span_hz[1] or (settings.top_hz or math.inf) <= span_hz[0]:
            span_hz = 0.0, self.rate / 2  # the one end that was typed lies beyond the other's default
        bottom, top = self._between(settings.bottom_hz, settings.top_hz, span_hz, "spectrogram")
        bottom = bottom or top / 100 if settings.log else bottom
        shown = {
            "pick": dict(zip(("start", "end"), self.page.extent(position), strict=True)),
            "band": event.band
            and (event.band[0], self.rate / 2 if math.isinf(event.band[1]) else event.band[1]),
            "start": start,
            "end": end,
            "zero": recording.zero,
            "limits": recording.limits,
            "filter": band,
            "range": (bottom, top),
            "log": settings.log,
            "neighbors": self._neighbors(position, start, end),
            "traces": [],
        }
        try:
            traces, first, unit = self._traces(recording, start, end, band, settings.traces)
        except TremoraError as error:
            return shown | {"problem": str(error)}
        main, length = _main(traces, settings), len(traces[0].samples)
        columns = max(round(settings.columns * length / self.rate / (end - start)), 2)
        edges_hz = (np.geomspace if settings.log else np.linspace)(bottom, top, 201)
        levels, window_s = spectrogram(main.wide, self.rate, edges_hz, -(-columns // 2), settings.window_s)
        shades = (255 * (1 + levels[::-1] / DEPTH_DB)).clip(0, 255).astype(np.uint8)
        return shown | {
            "held": (first, first + length / self.rate),
            "traces": [_drawn(trace, min(columns, length), unit) for trace in traces],
            "main": main.name,
            "spectrogram": {"rows": len(shades), "shades": _packed(shades), "window_s": window_s},
        }

    def sound(self, position: int, settings: ViewSettings) -> bytes:
        """Return a WAV file of a stretch, or with none asked for of the event as the features saw it."""
        page, speed = self.page, settings.speed or self.page.speed
        if settings.start is None and position in page.review.index:
            return event_sound(page.events[page.review.index[position]], speed, page.band)
        start, end = self._window(position, settings)
        if (end - start) / speed > _LONGEST_SOUND_S:
            raise TremoraError("This would play for over ten minutes. Zoom in, or raise the speed.")
        usual = passband(self.rate, page.labels.edited(position).event.band, page.band)
        band = self._between(settings.low_hz, settings.high_hz, usual, "filter")
        traces, _, _ = self._traces(page.surroundings(position), start, end, band, settings.traces)
        return wav_file(_main(traces, settings).samples, self.rate * speed)

    def _occupied_range(self, position: int) -> Band:
        """It follows from the event as it was read, and so stays the same while the view moves."""
        usual = passband(self.rate, self.page.band)
        traces = clearest(self.page.events[self.page.review.index[position]], 1, usual)
        return (
            spectrogram_range(traces[0].wide, self.rate, usual) if traces else widened_band(usual, self.rate)
        )

    def _window(self, position: int, settings: ViewSettings) -> tuple[float, float]:
        start, end = settings.start, settings.end
        if start is None or end is None:
            (start, end), (before, after) = self.page.extent(position), self.page.events.around_s
            if end is not None:
                before = max(end - start, 0.1) if self.page.events.sound else max((end - start) / 3, 10)
                before = min(before, self.longest_s / 8)
                after = end - start + before
            low, high = self.page.surroundings(position).limits
            start, end = max(start - before, low), min(start + after, high)
        if not abs(start) < 1e10:
            raise TremoraError(f"There is no such time as {start:g} s.")
        return start, start + min(max(end - start, 16 / self.rate), self.longest_s)

    def _between(self, low: float | None, high: float | None, usual: Band, what: str) -> Band:
        low, high = usual[0] if low is None else low, min(usual[1] if high is None else high, self.rate / 2)
        if not low + self.rate * 1e-5 < high:
            raise TremoraError(
                f"The {what} cannot run from {low:g} to {high:g} Hz. "
                f"Give a range within 0 to {self.rate / 2:g} Hz."
            )
        return low, high

    def _traces(
        self, recording: Surroundings, start: float, end: float, band: Band, names: list[str]
    ) -> tuple[list[Trace], float, str]:
        """Return the filtered traces between two times, the time of their first sample, and their unit."""
        lead_s = min(4 / band[0], self.longest_s / 4) if band[0] else 0  # in which the filter settles
        block, first = self._block(recording, start - lead_s, end)
        a, b, c = (max(math.ceil((t - first) * self.rate - 1e-3), 0) for t in (start - lead_s, start, end))
        c, traces = min(c, block.samples.shape[-1]), []
        if c - b >= 2:
            block = replace(block, samples=block.samples[..., a:c], real=block.real[..., a:c])
            traces = clearest(block, self.page.settings.traces, band, names)
        if not traces:
            raise TremoraError("Nothing was recorded here.")
        cut = [Trace(t.name, t.samples[b - a :], t.wide[b - a :], t.real[b - a :]) for t in traces]
        return cut, first + b / self.rate, block.unit

    def _block(self, recording: Surroundings, start: float, end: float) -> tuple[Waveforms, float]:
        kept = self._kept
        if not (kept and kept[0] is recording and (recording.whole or (kept[1] <= start and end <= kept[2]))):
            spare_s = min(end - start, _SPARE_SAMPLES / self.rate)
            start, end = start - spare_s, end + spare_s
            kept = self._kept = recording, start, end, *recording.read(start, end)
        return kept[3:]

    def _neighbors(self, position: int, start: float, end: float) -> list[dict[str, Any]]:
        page, recording = self.page, self.page.surroundings(position)
        found: list[dict[str, Any]] = []
        for other in page.listing.between(recording.to_catalog_time(start), recording.to_catalog_time(end)):
            edited = page.labels.edited(other)
            event = edited.event
            if other != position and len(found) < _MOST_NEIGHBORS and recording.includes(event):
                found.append(
                    {"index": page.index(other), "id": event.id}
                    | dict(zip(("start", "end"), recording.extent(event), strict=True))
                    | {"band": event.band, "rejected": edited.rejected, "labels": page.labels.names[other]}
                    | {"predicted": page.listing.columns["predicted"][other]}
                )
        return found


def _main(traces: list[Trace], settings: ViewSettings) -> Trace:
    return next((trace for trace in traces if trace.name == settings.main), traces[0])


def _drawn(trace: Trace, columns: int, unit: str) -> dict[str, str]:
    high, low, real = trace.extremes(columns)
    pairs = np.where(real[:, None], np.c_[high, low] * 32767, _GAP).astype("<i2")
    return {"name": trace.name, "peak": trace.peak_text(unit), "extremes": _packed(pairs)}


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()
