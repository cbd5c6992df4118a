"""Feature sets that describe each trace by itself, and how their traces are arranged in rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar, Literal, Self

import numpy as np
import torch

from tremora.errors import TremoraError, suggest
from tremora.features.base import FeatureSet, Rows
from tremora.signal.onset import event_span, trace_weight
from tremora.signal.shape import traces_per_block
from tremora.signal.threads import in_blocks
from tremora.waveforms import DataSummary, Waveforms, component_names

MIN_SAMPLES = 8
"""A trace with fewer real samples is masked."""

_MIN_PRESENCE = 0.25  # the share of events in which a station must be live to get a place by default
_BEFORE, _AFTER = 0.25, 0.75  # the margins of an event's span, as shares of its duration
_SHORTEST_EVENT = 256  # samples


@dataclass(eq=False, repr=False, kw_only=True)
class TraceFeatures(FeatureSet):
    """A subclass gives `measure` and `axes`. Its kernels run on the CPU; rows return to the input's device.

    A trace is its real samples alone: padding is dropped and gaps are closed up.

    Attributes:
        per: what one row describes. A "station" row has a component axis; an "event" row has station and
            component axes, so it suits a network that does not change. Absent traces are NaN.
        stations: the station axis of "event" rows. None takes those live in a quarter of the events.
        components: the labels of the component axis. None takes them from the data.
        weighting: when an event's rows are pooled, "signal" gives a trace of mere noise little weight.
        span: "event" describes only the stretch in which the event stands above the noise, with a margin, so
            that the way its file was cut does not show. "auto" does so unless all records have one length.
    """

    per: Literal["trace", "station", "event"] = "trace"
    stations: Sequence[str] | None = None
    components: Sequence[str] | None = None
    weighting: Literal["equal", "signal"] = "signal"
    span: Literal["auto", "record", "event"] = "record"

    _cpu_only: ClassVar[bool] = True
    _series_per_trace: ClassVar[int] = 1  # the more there are, the fewer traces a thread takes at a time

    def measure(self, x: np.ndarray, sampling_rate: float) -> np.ndarray:
        """Return (trace, *axes) for float32 traces (trace, time)."""
        raise NotImplementedError

    def axes(self) -> dict[str, list[str]]:
        """Return the name of each axis of one trace's values, with the labels along it."""
        raise NotImplementedError

    def adapted(self, data: DataSummary) -> Self:
        if self.per not in ("trace", "station", "event"):
            raise TremoraError(f'per must be "trace", "station" or "event", not "{self.per}".')
        stations, components = self.stations, self.components
        if stations is not None and self.per != "event":
            raise TremoraError(
                "A feature set's stations are the axis of whole-event rows. Set per=event too."
            )
        if stations is None and self.per == "event":
            min_share = min(_MIN_PRESENCE, max(data.stations.values(), default=0))
            stations = sorted(name for name, share in data.stations.items() if share >= min_share)
        if components is None and self.per != "trace":
            components = component_names(data.components, data.unit)
        span = ("record" if data.equal_lengths else "event") if self.span == "auto" else self.span
        adapted = replace(super().adapted(data), stations=stations, components=components, span=span)
        adapted.axes()  # so that a wrong setting fails before any recording is described
        return adapted

    def modes(self) -> dict[str, list[str]]:
        return {**self._places(), **self.axes()}

    def names(self) -> list[str]:
        return [".".join(labels) for labels in product(*self._places().values(), *self.axes().values())]

    def describe(self, waveforms: Waveforms) -> Rows:
        traces, (event, station, component) = _real_traces(waveforms, self.span)
        places = self._places()
        if self.per == "event":
            place_of = {name: k for k, name in enumerate(places["station"])}
            names = (waveforms.stations[e][s] for e, s in zip(event, station, strict=True))
            station = np.array([place_of.get(name, -1) for name in names], dtype=np.int64)
        placed = (station >= 0) & (component < len(places["component"]) if places else True)
        event, station, component = event[placed], station[placed], component[placed]
        values = self._measure_all([traces[i] for i in placed.nonzero()[0]], waveforms.sampling_rate)

        keys = {"trace": [event, station, component], "station": [event, station], "event": [event]}[self.per]
        rows, row = np.unique(np.stack(keys, 1), axis=0, return_inverse=True)
        arranged = np.full((len(rows), *map(len, places.values()), *values.shape[1:]), np.nan, np.float32)
        arranged[(row.ravel(), *(station, component)[2 - len(places) :])] = values
        device, weight = waveforms.samples.device, None
        if self.weighting == "signal" and self.per != "event":
            each = trace_weight(waveforms.samples, waveforms.real, waveforms.sampling_rate).cpu().numpy()
            strongest = np.zeros(len(rows), np.float32)
            np.maximum.at(strongest, row.ravel(), each[event, station, component])
            weight = torch.from_numpy(strongest).to(device)
        event_of_row = torch.tensor(rows[:, 0], device=device)
        return Rows(torch.from_numpy(arranged).to(device), event_of_row, len(waveforms), weight)

    def _places(self) -> dict[str, list[str]]:
        if self.per == "trace":
            return {}
        if self.components is None or (self.per == "event" and self.stations is None):
            raise TremoraError(f"per={self.per} needs to know the stations and components. Call fit first.")
        components = {"component": list(self.components)}
        return {"station": list(self.stations or []), **components} if self.per == "event" else components

    def _measure_all(self, traces: list[np.ndarray], sampling_rate: float) -> np.ndarray:
        """Measure traces of one length together, a block to a thread."""
        values = np.empty((len(traces), *map(len, self.axes().values())), np.float32)
        lengths = np.array([len(trace) for trace in traces])
        blocks: list[np.ndarray] = []
        for length in np.unique(lengths):
            alike, size = np.flatnonzero(lengths == length), traces_per_block(length * self._series_per_trace)
            blocks += [alike[start : start + size] for start in range(0, len(alike), size)]

        def measure(part: slice) -> None:
            block = blocks[part.start]
            measured = self.measure(np.stack([traces[i] for i in block]), sampling_rate)
            values[block] = measured.clip(np.finfo(np.float32).min, np.finfo(np.float32).max)

        in_blocks(measure, len(blocks), 1)
        return values


def chosen_domains(domains: Sequence[str], known: Sequence[str]) -> list[str]:
    """Check a `domains` setting, and return it in the order of `known`."""
    if isinstance(domains, str) or not domains:
        raise TremoraError(f"domains must be a list of one or more of: {', '.join(known)}.")
    for domain in domains:
        if domain not in known:
            raise TremoraError(f'There is no domain "{domain}". {suggest(domain, known)}')
    return [domain for domain in known if domain in domains]


def _real_traces(waveforms: Waveforms, span: str) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the real samples of each usable trace, and its place: (event, station, component) × trace."""
    samples, real = waveforms.samples.detach().float().cpu().numpy(), waveforms.real.cpu().numpy()
    if span == "event":
        real = real & _during_event(waveforms)[:, None, None]
    counts = np.count_nonzero(real, axis=-1)
    traces, places = [], []
    for place in zip(*np.nonzero(counts >= MIN_SAMPLES), strict=True):
        trace = samples[place] if counts[place] == real.shape[-1] else samples[place][real[place]]
        if trace[0] != trace[len(trace) // 2] or trace.min() < trace.max():
            traces.append(trace)
            places.append(place)
    return traces, np.array(places, dtype=np.int64).reshape(-1, 3).T


def _during_event(waveforms: Waveforms) -> np.ndarray:
    """Return (event, time): true from a little before each event's onset until well into its coda."""
    span = event_span(waveforms.samples, waveforms.real, waveforms.sampling_rate)
    onset, end = (samples.cpu().numpy()[:, None] for samples in span)
    duration = np.maximum(end - onset, _SHORTEST_EVENT)
    elapsed = np.arange(waveforms.samples.shape[-1]) - onset
    return (elapsed >= -_BEFORE * duration) & (elapsed < (1 + _AFTER) * duration)
