"""Deep features that keep an event's stations and components apart, as modes of one tensor."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tremora.config.unused import Rule
from tremora.data.augment import Augment
from tremora.data.traces import Needs, station_code
from tremora.errors import log
from tremora.features.base import Rows
from tremora.features.tensor import FeatureTensor, steady_stations
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.heads import Head
from tremora.nn.maps import FeatureMaps, StationMaps, Traces, with_components
from tremora.signal.onset import trace_weight
from tremora.signal.passes import full_precision, in_passes
from tremora.waveforms import DataSummary, Waveforms

_LEVEL_SHARE = 0.5  # of the squared length of the head's input, beside about 1 for the backbone's channels
_STEADIEST_BELS = 0.05  # levels that vary less than this are not blown up


@dataclass(eq=False, repr=False, kw_only=True)
class MultichannelFeatures(DeepFeatures):
    """One tensor (station, component, channel, frequency, time) per event, NaN where a trace is missing.

    An image does not show its trace's gain. So a last channel follows the backbone's: the trace's level in
    each band and stretch of time, in bels above the mean of the event's traces there.

    A backbone that takes waveforms joins a station's components itself, so that mode then has one place.

    Attributes:
        layout: "fixed" gives each of `stations` a place, and leaves others out. "pool" has one place, the
            mean of all stations. "auto" is "fixed" if most events share their stations, and else "pool".
        stations: by default those that are live in at least half of the events.
        n_components: the size of the component mode.
    """

    layout: Literal["auto", "fixed", "pool"] = "auto"
    stations: Sequence[str] | None = None
    n_components: int | None = None

    def adapted(self, data: DataSummary) -> Self:
        adapted = super().adapted(data)
        if self.layout == "auto":
            adapted.layout = "fixed" if self.stations or steady_stations(data) else "pool"
            if adapted.layout == "pool" and data.stations_per_event > 1:
                log.warning(
                    "The stations change from event to event, so they are pooled, and only components are "
                    "kept apart. To keep some stations apart too, name them in features.stations."
                )
        places = adapted._places().adapted(data)
        adapted.stations, adapted.n_components = places.stations, places.n_components
        return adapted

    @property
    def per(self) -> str:
        return "event"

    def describe(self, waveforms: Waveforms) -> Rows:
        rows = super().describe(waveforms)
        if self.stations and any(set(names).isdisjoint(self.stations) for names in waveforms.stations):
            log.warning(
                f"Some events have none of the model's stations ({', '.join(self.stations)}). "
                "Train with features.layout=pool for a model that takes any station."
            )
        return rows

    def maps(self, n_samples: int) -> MultichannelMaps:
        if isinstance(maps := super().maps(n_samples), StationMaps):
            return MultistationMaps(maps, self.stations)
        plain = replace(self.spectrogram, channels=["peak"], max_snr_db=None).renderer(n_samples)
        return MultichannelMaps(maps, plain.levels, self.stations, self.n_components or 1)

    def modes(self) -> dict[str, list[str]]:
        places, maps = self._places().modes(), super().modes()
        maps["channel"].append("relative level")
        components = ["all components"] if self.takes_waveforms else places["component"]
        return {"station": places["station"], "component": components, **maps}

    def head(self, layer: nn.Module) -> Head:
        return MultichannelHead(layer, tuple(map(len, self.modes().values())))

    def _places(self) -> FeatureTensor:
        """Return the feature tensor with these stations and components. It chooses and names them."""
        own = {"layout": self.layout, "stations": self.stations, "n_components": self.n_components}
        rate = self.sampling_rate
        return FeatureTensor(sampling_rate=rate, window_s=rate and 2 / rate, n_windows=1, **own)  # type: ignore[arg-type]

    def unused_settings(self) -> Iterator[Rule]:
        yield from super().unused_settings()
        yield "/trainer.traces_per_event", True, "every trace of an event has its place in the tensor"
        yield "n_components", self.takes_waveforms, f"{self.backbone.name} joins a station's components"


class MultichannelMaps(FeatureMaps):
    """Puts each trace's map, with its level, at its place in its event's tensor.

    Args:
        levels: from traces to their levels in dB below their own peaks.
        stations: the station of each place; None pools all stations in one.
    """

    axes = ("station", "component")
    codes: Tensor

    def __init__(
        self, maps: FeatureMaps, levels: nn.Module, stations: Sequence[str] | None, components: int
    ) -> None:
        super().__init__(maps.renderer, maps.backbone, maps.pooling)
        self.levels, self.stations, self.components = levels, list(stations or ()), components
        self.needs = Needs("event", components, tuple(map(station_code, self.stations)))
        self.register_buffer("codes", torch.tensor(self.needs.stations, dtype=torch.long), persistent=False)
        channels, bands, columns = maps.shape
        self.shape = len(self.stations) or 1, components, channels + 1, bands, columns

    def arranged(self, event: Waveforms) -> Tensor:
        x = with_components(event, self.components)
        if not self.stations:
            return x
        at = {name: i for i, name in enumerate(event.stations[0])}
        return F.pad(x, (0, 0, 0, 0, 0, 1), value=torch.nan)[[at.get(name, -1) for name in self.stations]]

    def of_event(self, x: Tensor, rate: float, augment: Augment | None = None) -> Rows:
        if augment is not None:
            event = Waveforms.from_array(x[None], rate)
            return self.rows(replace(event, stations=(tuple(self.stations) or event.stations[0],)), augment)
        real = ~x.flatten(0, 1).isnan()
        samples = x.flatten(0, 1).where(real, 0)
        weight = trace_weight(samples, real, rate) * real.any(-1)
        samples, real, weight = self._as_units(samples, real, weight)
        live = (weight > 0).float()
        maps, level = self(samples, real), self._level(samples, real)
        level = level - (level * live[:, None, None, None]).sum(0) / live.sum()
        values = torch.cat([maps, level], 1).unflatten(0, (-1, self.shape[1]))
        weight = weight.view(-1, self.shape[1], 1, 1, 1)
        if not self.stations:
            values, weight = (
                (values * weight).sum(0, keepdim=True) / weight.sum(0),
                weight.sum(0, keepdim=True),
            )
        return Rows(
            values.where(weight > 0, torch.nan)[None], torch.zeros(1, dtype=torch.long, device=x.device), 1
        )

    def _as_units(self, samples: Tensor, real: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return every component of some stations in turn as what the backbone takes, with its weight."""
        return samples, real, weight

    def _units(self, traces: Traces) -> Traces:
        """Return live traces as what the backbone takes."""
        return traces

    def _usable(self, traces: Traces) -> Traces:
        keep = traces.place[:, 1] < self.components
        return traces.where(keep & (traces.place[:, 2:] == self.codes).any(1) if self.stations else keep)

    def _rows(self, traces: Traces, augment: Augment | None, size: int) -> Rows:
        def maps(samples: Tensor, real: Tensor) -> Tensor:
            images = self.renderer(samples, real)
            return self.of_images(augment.images(images) if augment and images.ndim == 4 else images)

        if augment:
            together = traces.event.unique(return_inverse=True)[1]
            samples, real = augment.traces(traces.samples, traces.real, together)
            traces = traces._replace(samples=samples, real=real)
        traces = self._units(traces)
        (events, event), changed = traces.event.unique(return_inverse=True), traces[:2]
        level = in_passes(self._level, *changed, size=size)
        level = level - Rows(level, event, len(events)).pooled().index_select(0, event)
        values = torch.cat([in_passes(maps, *changed, size=size), level], 1)
        station = (traces.place[:, 2:] == self.codes).long().argmax(1) if self.stations else 0
        places = self.shape[0] * self.shape[1]
        place = event * places + station * self.shape[1] + traces.place[:, 1]
        tensors = Rows(values, place, len(events) * places, traces.weight).pooled()
        return Rows(tensors.view(-1, *self.shape), events, traces.n_events)

    def _level(self, samples: Tensor, real: Tensor) -> Tensor:
        """Return the power in each cell of a trace's pooled map, in bels: (trace, 1, frequency, time)."""
        with full_precision(samples):
            power = 10 ** (self.levels(samples.float(), real)[0] / 10)
            peak = samples.abs().amax(-1).clamp_min(1e-30)[:, None, None, None]
            return F.adaptive_avg_pool2d(power[:, None], self.shape[-2:]).log10() + 2 * peak.log10()  # type: ignore[arg-type]


class MultistationMaps(MultichannelMaps):
    """The same of a backbone that takes waveforms, which gives a map for each station."""

    def __init__(self, maps: StationMaps, stations: Sequence[str] | None) -> None:
        super().__init__(maps, nn.Identity(), stations, maps.backbone.channels)
        self.shape = self.shape[0], 1, *self.shape[2:]

    def _as_units(self, samples: Tensor, real: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        samples, real, weight = (x.unflatten(0, (-1, self.components)) for x in (samples, real, weight))
        return samples, real, weight.amax(1)

    def _units(self, traces: Traces) -> Traces:
        return traces.by_station(self.components)

    def _level(self, samples: Tensor, real: Tensor) -> Tensor:
        with full_precision(samples):
            peak = samples.abs().amax((1, 2), keepdim=True).clamp_min(1e-30)
            power, there = (x.sum(1, keepdim=True) for x in ((samples / peak).square(), real.float()))
            mean = power.sum(2, keepdim=True) / there.sum(2, keepdim=True).clamp_min(1)
            power, there = (F.adaptive_avg_pool1d(x, self.shape[-1]) for x in (power, there))
            power = (power / there.clamp_min(1e-12)).where(there > 0, mean)  # a gap is no silence
            return (power.clamp_min(1e-12).log10() + 2 * peak.log10())[:, None]


class MultichannelHead(Head):
    """Gives the one channel of levels a fixed share of its input, which hundreds of others would drown."""

    def __init__(self, layer: nn.Module, shape: Sequence[int]) -> None:
        super().__init__(layer, shape)
        self.scale = torch.ones(shape[2], 1, 1)

    def adapt(self, features: Tensor) -> None:
        self.mean = features.nanmean(0).nan_to_num()
        variance = self._centred(features).square().nanmean((0, 1, 2, 4, 5))[:, None, None]
        maps = (variance[:-1] + variance[:-1].mean() + 1e-20) * self._size / 2
        level = (
            variance[-1:].clamp_min(_STEADIEST_BELS**2) * max(self._size / len(variance), 1) / _LEVEL_SHARE
        )
        self.scale = torch.cat([maps, level]).sqrt()

    def standardized(self, features: Tensor) -> Tensor:
        centred = self._centred(features)
        return centred.where(~centred.isnan(), 0) / self.scale

    def _centred(self, features: Tensor) -> Tensor:
        """Take off the mean. A missing trace moves the levels of all others alike, so that goes too."""
        centred = features - self.mean
        level = centred[:, :, :, -1:].detach()
        there = ~level.isnan()
        shift = level.where(there, 0).sum((1, 2), keepdim=True) / there.sum((1, 2), keepdim=True).clamp_min(1)
        return torch.cat([centred[:, :, :, :-1], level - shift], 3)
