"""The station × component × attribute tensor of Peixoto et al. (2021)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from tremora.config.unused import Rule
from tremora.errors import TremoraError, log
from tremora.features.base import FeatureSet, Rows
from tremora.signal.onset import signal_level, trace_weight
from tremora.signal.preprocess import LONGEST_WINDOW
from tremora.signal.spectra import envelope, welch
from tremora.waveforms import COMPONENTS, DataSummary, Waveforms, is_sound

DOMAINS = ("fourier", "psd", "hilbert", "time")
MOMENTS = ("mean", "deviation", "skewness", "kurtosis")

_STEADY, _USUAL = 0.8, 0.5  # shares of the events in which a station is live
_WELCH_OVERLAP = 0.75
_FLOOR = 1e-6  # of a series' mean, so that a window of padding has a logarithm


@dataclass(eq=False, repr=False, kw_only=True)
class FeatureTensor(FeatureSet):
    """Window means and four moments of each trace in four domains: 56 attributes by default.

    The domains are the modulus of the Fourier transform over stations, components and time together, Welch's
    power spectral density, the Hilbert envelope and the signal. A missing trace is zero in that transform,
    and its own attributes are NaN.

    Attributes:
        layout: what the station mode holds. "fixed": the places of `stations`. "level": the `n_stations`
            clearest stations, clearest first. "pool": one place, the mean of all stations, each transformed
            on its own. "auto" is "fixed" if the usual stations are each live in 80% of the events, and
            else "pool".
        stations: those of "fixed"; by default the ones that are live in half of the events. Others are
            ignored.
        n_stations: the number of places of "level".
        weighting: when stations are pooled, "signal" counts a trace by how far it stands above its noise, and
            "equal" counts all alike.
        n_components: the size of the component mode.
        window_s: events are cut to this length, or padded with zeros.
        n_windows: the equal parts of each series that are averaged.
        welch_samples: the length of Welch's Hann segments, which the paper does not give.
        amplitude: "linear" is the paper's. "log" gives window means and deviations relative to the series'
            level, and takes logarithms, so that a few strong events do not dominate a linear classifier.
        domain_mode: make the domain a mode of its own: (station, component, 4, 14).
    """

    layout: Literal["auto", "fixed", "level", "pool"] = "auto"
    stations: Sequence[str] | None = None
    n_stations: int | None = None
    n_components: int | None = None
    window_s: float | None = None
    n_windows: int = 10
    welch_samples: int = 512
    amplitude: Literal["linear", "log"] = "linear"
    domain_mode: bool = False
    weighting: Literal["equal", "signal"] = "equal"

    def adapted(self, data: DataSummary) -> Self:
        layout, stations = self.layout, self.stations
        if layout == "auto":
            layout = "fixed" if stations or steady_stations(data) else "pool"
            if layout == "pool" and data.stations_per_event > 1:
                log.warning(
                    "The stations change from event to event, so the feature tensor pools them. Set "
                    "features.layout=level to order them by signal level, or name them in features.stations."
                )
        if layout == "fixed" and not stations:
            usual = sorted(name for name, share in data.stations.items() if share >= _USUAL)
            stations = usual or sorted(list(data.stations)[: data.stations_per_event])
        chosen = replace(
            self,
            sampling_rate=data.sampling_rate,
            layout=layout,
            stations=list(stations) if stations else None,
            n_stations=_or(self.n_stations, data.stations_per_event)
            if layout == "level"
            else self.n_stations,
            n_components=_or(self.n_components, data.components),
            window_s=data.duration_s if self.window_s is None else self.window_s,
        )
        chosen._sizes()
        return chosen

    def describe(self, waveforms: Waveforms) -> Rows:
        tensors = self.tensors(waveforms)
        described = ~tensors.flatten(1).isnan().all(1)
        if self.layout == "fixed" and (waveforms.live.flatten(1).any(1) & ~described).any():
            log.warning(
                f"Some events have none of the feature tensor's stations ({', '.join(self.stations or ())}). "
                "Train with features.layout=pool for a model that takes any station."
            )
        return Rows(tensors[described], described.nonzero()[:, 0], len(waveforms))

    def tensors(self, waveforms: Waveforms) -> Tensor:
        """Return every event's tensor, (event, station, component, …), with NaN for a missing trace."""
        places, components, length = self._sizes()
        _, stations, has_components, has_length = waveforms.samples.shape
        # A last, empty station stands in for any that an event lacks.
        padding = (0, length - has_length, 0, components - has_components, 0, int(self.layout != "pool"))
        x, real = F.pad(waveforms.samples, padding), F.pad(waveforms.real, padding)
        live = real.view(torch.uint8).amax(-1).bool()
        if self.layout == "pool":
            each = self._attributes(x.flatten(0, 1)[:, None], waveforms.sampling_rate)
            each = each.view(*live.shape, -1)
            weight = live.double()
            if self.weighting == "signal":
                weight = weight * trace_weight(x, real, waveforms.sampling_rate)
            weight = weight / weight.sum(1, keepdim=True)  # NaN for a component that no station has
            values = (
                (each.double().where(live[..., None], 0) * weight[..., None]).sum(1, keepdim=True).to(x.dtype)
            )
        else:
            if self.layout == "fixed":
                found = [{name: i for i, name in enumerate(names)} for names in waveforms.stations]
                index = [[at.get(name, stations) for name in self.stations or ()] for at in found]
                order = torch.tensor(index).to(x.device)
            else:
                level = signal_level(x, real, waveforms.sampling_rate).where(live, -1).amax(2)
                order = level.argsort(dim=1, descending=True, stable=True)
                order = F.pad(order, (0, places - order.shape[1]), value=stations)
            event = torch.arange(len(x), device=x.device)[:, None]
            values = self._attributes(x[event, order], waveforms.sampling_rate)
            values = values.where(live[event, order, :, None], torch.nan)
        return values.unflatten(-1, (len(DOMAINS), -1)) if self.domain_mode else values

    def modes(self) -> dict[str, list[str]]:
        places, components, _ = self._sizes()
        if self.layout == "level":
            stations = [f"clearest {i + 1}" for i in range(places)]
        else:
            stations = ["all"] if self.layout == "pool" else list(self.stations or ())
        seismic = components <= len(COMPONENTS) and not is_sound(self.sampling_rate or 0)
        channels = [COMPONENTS[i] if seismic else f"channel {i + 1}" for i in range(components)]
        attributes = [*(f"window_{i + 1}" for i in range(self.n_windows)), *MOMENTS]
        if self.domain_mode:
            return {
                "station": stations,
                "component": channels,
                "domain": list(DOMAINS),
                "attribute": attributes,
            }
        attributes = [f"{domain}_{name}" for domain in DOMAINS for name in attributes]
        return {"station": stations, "component": channels, "attribute": attributes}

    def names(self) -> list[str]:
        return [".".join(labels) for labels in product(*self.modes().values())]

    def _sizes(self) -> tuple[int, int, int]:
        """Return the numbers of stations, components and samples, once the settings are found sound."""
        places = {"fixed": len(self.stations or ()) or None, "level": self.n_stations, "pool": 1}.get(
            self.layout
        )
        if places is None or self.n_components is None or self.window_s is None or self.sampling_rate is None:
            raise TremoraError("This FeatureTensor has settings left to choose. Call fit or adapted first.")
        if self.stations and (self.layout != "fixed" or len(set(self.stations)) < len(self.stations)):
            raise TremoraError(
                "features.stations must name each station once, and needs features.layout=fixed."
            )
        if self.weighting not in ("equal", "signal"):
            raise TremoraError(f'features.weighting must be "equal" or "signal", not "{self.weighting}".')
        if self.n_stations is not None and self.layout != "level":
            raise TremoraError("features.n_stations needs features.layout=level.")
        if not (
            min(places, self.n_components, self.n_windows) >= 1 and places * self.n_components <= 1 << 16
        ):
            raise TremoraError(
                "features.n_stations, n_components and n_windows must be small counts from 1 up."
            )
        length = self.window_s * self.sampling_rate
        if (
            not 2 * self.n_windows
            <= min(length, self.welch_samples)
            <= max(length, self.welch_samples)
            <= LONGEST_WINDOW
        ):
            raise TremoraError(
                f"For {self.n_windows} windows, an event ({length:.0f} samples) and features.welch_samples "
                f"({self.welch_samples}) must each hold {2 * self.n_windows} to {LONGEST_WINDOW:,}."
            )
        return places, self.n_components, round(length)

    def _attributes(self, x: Tensor, sampling_rate: float) -> Tensor:
        """Map (event, station, component, time) to (event, station, component, attribute)."""
        scale = _peak(x.flatten(1))[..., None, None]  # ground velocity would underflow in float32
        x = x / scale
        spectrum = torch.fft.rfftn(x, dim=(1, 2, 3))
        fourier = (spectrum.real.square() + spectrum.imag.square()).sqrt()
        psd = welch(x, sampling_rate, min(self.welch_samples, x.shape[-1]), _WELCH_OVERLAP)
        domains = [
            (fourier, scale, False),
            (psd, scale**2, False),
            (envelope(x), scale, False),
            (x, scale, True),
        ]
        return torch.cat([self._summary(*domain) for domain in domains], -1)

    def _summary(self, series: Tensor, unit: Tensor, signed: bool) -> Tensor:
        """Return the window means and moments of `unit` × `series`, along the last axis."""
        peak = _peak(series)
        series, unit = series / peak, unit * peak
        windows = torch.stack([part.mean(-1) for part in series.tensor_split(self.n_windows, -1)], -1)
        mean = series.mean(-1, keepdim=True)
        centred = series - mean
        square = centred.square()
        deviation = square.mean(-1, keepdim=True).sqrt().clamp_min(_FLOOR)
        skewness = (square * centred).mean(-1, keepdim=True) / deviation**3
        kurtosis = square.square().mean(-1, keepdim=True) / deviation**4
        if self.amplitude == "linear":
            return torch.cat([windows * unit, mean * unit, deviation * unit, skewness, kurtosis], -1)
        if signed:
            level = [windows / deviation, mean / deviation, deviation.log() + unit.log()]
        else:
            level = [
                (windows / mean).clamp_min(_FLOOR).log(),
                mean.log() + unit.log(),
                (deviation / mean).log(),
            ]
        return torch.cat([*level, skewness.asinh(), kurtosis.clamp_min(1).log()], -1)

    def unused_settings(self) -> Iterator[Rule]:
        yield from super().unused_settings()
        yield "weighting", self.layout in ("fixed", "level"), "the stations are not pooled"


def steady_stations(data: DataSummary) -> bool:
    """Whether most events share their stations."""
    return min(sorted(data.stations.values(), reverse=True)[: data.stations_per_event], default=0) >= _STEADY


def _peak(x: Tensor) -> Tensor:
    peak = x.abs().amax(-1, keepdim=True)
    return peak.where(peak > 0, 1)


def _or(value: int | None, default: int) -> int:
    return default if value is None else value
