"""The first stage of a network: from the live traces of events to rows of pooled feature maps."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tremora.data.augment import Augment, rendered
from tremora.data.traces import EventBatch, Needs, trace_places
from tremora.errors import TremoraError
from tremora.features.base import Rows
from tremora.nn.backbones import Backbone
from tremora.nn.devices import torchaudio_fault
from tremora.signal.conditioned import live_traces
from tremora.signal.filters import normalize
from tremora.signal.onset import trace_weight
from tremora.signal.passes import full_precision, in_passes
from tremora.waveforms import Waveforms

SPEECH_HZ = 16_000.0
_MOST_STATIONS = 1 << 20  # in one event


class Traces(NamedTuple):
    """The live traces (trace, time) of some events. `place` is as `trace_places` gives it."""

    samples: Tensor
    real: Tensor
    event: Tensor
    weight: Tensor
    place: Tensor
    n_events: int

    @classmethod
    def of(cls, batch: Waveforms | EventBatch, placed: bool) -> Traces:
        """Take preprocessed events. Their traces' places are looked up only if they must be `placed`."""
        if isinstance(batch, EventBatch):
            real = ~batch.values.isnan()
            return cls(
                batch.values.where(real, 0), real, batch.event, batch.weight, batch.place, len(batch.target)
            )
        live = live_traces(batch)
        place = torch.from_numpy(trace_places(batch)).to(live.event.device) if placed else live.event[:0]
        return cls(live.samples, live.real, live.event, live.weight, place, len(batch))

    def where(self, keep: Tensor) -> Traces:
        rows = keep.nonzero()[:, 0]
        return Traces(*(part.index_select(0, rows) for part in self[:-1]), self.n_events)  # type: ignore[call-arg, arg-type]

    def stations(self) -> tuple[Tensor, Tensor]:
        """Return a rising number for each station of each event, and each trace's place among them."""
        return (self.event * _MOST_STATIONS + self.place[:, 0]).unique(return_inverse=True)

    def by_station(self, components: int) -> Traces:
        """Return a row (component, time) for each station, with the weight of its clearest trace."""
        stations, row = self.stations()
        shape, where = (len(stations), components), (row, self.place[:, 1])
        samples, real, weight = (
            x.new_zeros(*shape, *x.shape[1:]).index_put(where, x)
            for x in (self.samples, self.real, self.weight)
        )
        place = self.place.new_zeros(len(stations), 3).index_put((row,), self.place)
        place[:, 1] = 0
        return Traces(samples, real, stations // _MOST_STATIONS, weight.amax(1), place, self.n_events)


@dataclass(frozen=True)
class Pooling:
    """How a feature map is reduced.

    Attributes:
        frequency, time: the most bins kept along each axis; None keeps all. 1 and 1 is global pooling.
        statistic: what a bin holds. "mean_max" keeps both, as twice the channels.
    """

    frequency: int | None = 8
    time: int | None = 4
    statistic: Literal["mean", "max", "mean_max"] = "mean"

    def __post_init__(self) -> None:
        if any(bins is not None and bins < 1 for bins in (self.frequency, self.time)):
            raise ValueError("frequency and time must be at least 1, or null")

    def shape(self, full: tuple[int, ...]) -> tuple[int, int, int]:
        channels, height, width = full
        channels *= 2 if self.statistic == "mean_max" else 1
        return channels, min(self.frequency or height, height), min(self.time or width, width)

    def __call__(self, maps: Tensor) -> Tensor:
        size = self.shape(maps.shape[1:])[1:]
        pools: dict[str, Callable[..., Tensor]] = {
            "mean": F.adaptive_avg_pool2d,
            "max": F.adaptive_max_pool2d,
        }
        return torch.cat([pools[name](maps, size) for name in self.statistic.split("_")], 1)


class Playback(nn.Module):
    """Traces as an encoder of speech takes them: standardised, as images of one row.

    Sound faster than 16 kHz is resampled. Slower data keep their samples, as if played faster.
    """

    def __init__(self, sampling_rate: float) -> None:
        super().__init__()
        self.resample: nn.Module = nn.Identity()
        if sampling_rate > SPEECH_HZ:
            if fault := torchaudio_fault():
                raise TremoraError(f"An encoder of speech needs torchaudio, which {fault}.")
            from torchaudio.transforms import Resample

            # To the nearest 50 Hz, which no encoder can tell, or the filter bank would be huge.
            self.resample = Resample(round(sampling_rate / 50), round(SPEECH_HZ / 50))

    def forward(self, samples: Tensor, real: Tensor) -> Tensor:
        with full_precision(samples):
            samples = self.resample(normalize(samples, real, "zscore"))
        return F.pad(samples, (0, max(800 - samples.shape[-1], 0)))[:, None, None]  # at least two frames


class FeatureMaps(nn.Module):
    """Traces and their `real`, both (trace, time), to pooled feature maps in float32.

    Attributes:
        needs: which traces a training batch must hold for it.
        axes: those of `arranged`, before time.
        shape: that of one row.
    """

    needs = Needs()
    axes: tuple[str, ...] = ("trace",)

    def __init__(self, renderer: nn.Module, backbone: Backbone, pooling: Pooling) -> None:
        super().__init__()
        self.renderer, self.backbone, self.pooling = renderer, backbone, pooling
        self.shape: tuple[int, ...] = pooling.shape(backbone.shape)

    def forward(self, samples: Tensor, real: Tensor, augment: Augment | None = None) -> Tensor:
        return self.of_images(rendered(self.renderer, samples, real, augment))

    def of_images(self, images: Tensor) -> Tensor:
        return self.pooling(self.backbone(images)).float().contiguous()

    def rows(
        self, batch: Waveforms | EventBatch, augment: Augment | None = None, size: int | None = None
    ) -> Rows:
        """Return the rows of preprocessed events, passing at most `size` through the backbone at a time."""
        traces = self._usable(Traces.of(batch, placed=self.needs != Needs()))
        if not len(traces.samples):
            return Rows(
                traces.samples.new_zeros(0, *self.shape), traces.event, traces.n_events, traces.weight
            )
        return self._rows(traces, augment, size or len(traces.samples))

    def arranged(self, event: Waveforms) -> Tensor:
        """Return one preprocessed event as `of_event` takes it, with NaN where a sample is missing."""
        samples, real, _ = event.traces()
        return samples.where(real, torch.nan)

    def of_event(self, x: Tensor, rate: float, augment: Augment | None = None) -> Rows:
        """Return the rows of one event. No size depends on a value here, so it can be exported."""
        real = ~x.isnan()
        weight = trace_weight(samples := x.where(real, 0), real, rate)
        return Rows(self(samples, real, augment), torch.zeros_like(weight, dtype=torch.long), 1, weight)

    def _usable(self, traces: Traces) -> Traces:
        return traces

    def _rows(self, traces: Traces, augment: Augment | None, size: int) -> Rows:
        values = in_passes(lambda *some: self(*some, augment), traces.samples, traces.real, size=size)
        return Rows(values, traces.event, traces.n_events, traces.weight)

    def training_bytes(self, n_samples: int) -> int:
        """Return about the memory that one trace takes in a training step: that of every layer's output."""
        trace = torch.ones(1, n_samples), torch.ones(1, n_samples, dtype=torch.bool)
        return 64 * n_samples + output_bytes(self, *trace)


@torch.no_grad()
def output_bytes(module: nn.Module, *inputs: Tensor) -> int:
    """Return the size of all that the layers of a module give for these inputs, measured where it is."""
    sizes, modes = list[int](), {layer: layer.training for layer in module.modules()}
    device = next(chain(module.parameters(), module.buffers(), inputs)).device
    with ExitStack() as hooks:
        for layer in modes:
            if not list(layer.children()):
                hook = layer.register_forward_hook(lambda _, __, out: sizes.append(getattr(out, "nbytes", 0)))
                hooks.enter_context(hook)
        module.to(device).eval()(*(x.to(device) for x in inputs))
    for layer, training in modes.items():
        layer.training = training
    return sum(sizes)


class StationSamples(nn.Module):
    """Stations (station, component, time) as a waveform backbone takes them: each with unit variance.

    A station's components share one scale, so their ratios are kept. Single traces (trace, time), as
    pretraining has them, become stations with one live component, each of the components in turn.
    """

    def __init__(self, components: int) -> None:
        super().__init__()
        self.components = components

    def forward(self, samples: Tensor, real: Tensor) -> Tensor:
        if samples.ndim == 2:
            turn = torch.arange(len(samples), device=samples.device) % self.components
            own = F.one_hot(turn, self.components).bool()[..., None]
            samples, real = samples[:, None] * own, real[:, None] & own
        with full_precision(samples):
            x = samples.float() / samples.abs().amax((1, 2), keepdim=True).clamp_min(1e-30)
            power = x.square().sum((1, 2), keepdim=True) / real.sum((1, 2), keepdim=True).clamp_min(1)
            return x / power.sqrt().clamp_min(1e-12)


class StationMaps(FeatureMaps):
    """A row for each station, from a backbone that takes its samples. A missing component is zeros."""

    axes = ("station", "component")

    def __init__(self, backbone: Backbone, pooling: Pooling) -> None:
        super().__init__(StationSamples(backbone.channels), backbone, pooling)
        self.needs = Needs("station", backbone.channels)

    def arranged(self, event: Waveforms) -> Tensor:
        x = with_components(event, self.backbone.channels)
        return x[~x.isnan().flatten(1).all(1)]

    def of_event(self, x: Tensor, rate: float, augment: Augment | None = None) -> Rows:
        if augment is not None:
            return self.rows(Waveforms.from_array(x[None], rate), augment)
        real = ~x.isnan()
        samples = x.where(real, 0)
        weight = trace_weight(samples.flatten(0, 1), real.flatten(0, 1), rate).view(-1, x.shape[1])
        weight = (weight * real.any(-1)).amax(1)
        return Rows(self(samples, real), torch.zeros_like(weight, dtype=torch.long), 1, weight)

    def _usable(self, traces: Traces) -> Traces:
        return traces.where(traces.place[:, 1] < self.backbone.channels)

    def _rows(self, traces: Traces, augment: Augment | None, size: int) -> Rows:
        if augment:
            samples, real = augment.traces(traces.samples, traces.real, traces.stations()[1])
            traces = traces._replace(samples=samples, real=real)
        return super()._rows(traces.by_station(self.backbone.channels), None, size)


def with_components(event: Waveforms, n: int) -> Tensor:
    """Return one event as (station, component, time) with `n` components, NaN where a sample is missing."""
    x = event.samples[0].where(event.real[0], torch.nan)
    return F.pad(x, (0, 0, 0, n - x.shape[1]), value=torch.nan)
