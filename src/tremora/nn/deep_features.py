"""A backbone's view of spectrograms: as a module to train, and as a feature set."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tremora.data.augment import Augment, rendered
from tremora.errors import TremoraError
from tremora.features.base import FeatureSet, Rows
from tremora.features.spectrogram import Spectrogram
from tremora.nn.backbones import Backbone, BackboneSettings, make_backbone, restored_backbone
from tremora.nn.devices import torchaudio_fault
from tremora.signal.conditioned import live_traces
from tremora.signal.filters import normalize
from tremora.signal.passes import full_precision, in_passes, samples_per_pass
from tremora.state import State
from tremora.waveforms import DataSummary, Waveforms

_SPEECH_HZ = 16_000.0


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


@dataclass(eq=False, repr=False, kw_only=True)
class DeepFeatures(FeatureSet):
    """One pooled feature map (channel, frequency, time) per live trace, from any layer of a backbone."""

    spectrogram: Spectrogram = field(default_factory=Spectrogram)
    backbone: BackboneSettings = field(default_factory=BackboneSettings)
    pooling: Pooling = field(default_factory=Pooling)

    def adapted(self, data: DataSummary) -> Self:
        backbone = replace(self.backbone, normalize=bool(self.backbone.normalize))
        spectrogram = self.spectrogram.adapted(data)
        adapted = replace(self, sampling_rate=data.sampling_rate, spectrogram=spectrogram, backbone=backbone)
        return adapted.using(self._network) if hasattr(self, "_network") else adapted

    @property
    def network(self) -> Backbone:
        """The backbone itself, built when first needed."""
        if not hasattr(self, "_network"):
            self._network = make_backbone(self.backbone, *self.image)
        return self._network

    def using(self, network: Backbone) -> Self:
        """Return a copy that looks through `network`, such as a fine-tuned one."""
        copy = replace(self)
        copy._network = network
        return copy

    def cut_at(self, layer: str | int | None) -> Self:
        """Return a copy that ends at another layer, with these weights for the layers that both have."""
        copy = replace(self, backbone=replace(self.backbone, layer=layer, freeze="none"))
        earlier = make_backbone(
            replace(copy.backbone, weights="random"), *self.image, architecture=self.network.architecture
        )
        if not earlier.load_state_dict(self.network.state_dict(), strict=False).missing_keys:
            return copy.using(earlier)
        copy.network.load_state_dict(self.network.state_dict(), strict=False)
        return copy

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.pooling.shape(self.network.shape)

    @torch.no_grad()
    def describe(self, waveforms: Waveforms) -> Rows:
        traces = live_traces(waveforms)
        samples, values = traces.samples, traces.samples.new_zeros(0, *self.shape)
        if len(traces):
            maps = self.maps(samples.shape[-1]).to(samples.device).eval()
            size = max(samples_per_pass(samples.device) // 2 // math.prod(self.image[0]), 1)  # in pixels
            values = in_passes(maps, samples, traces.real, size=size)
        return Rows(values, traces.event, len(waveforms), traces.weight)

    def maps(self, n_samples: int) -> FeatureMaps:
        """Return the module for traces of `n_samples`. It shares this feature set's backbone."""
        if self.network.takes_samples:
            return FeatureMaps(Playback(self.sampling_rate or _SPEECH_HZ), self.network, self.pooling)
        return FeatureMaps(self.spectrogram.renderer(n_samples), self.network, self.pooling)

    def modes(self) -> dict[str, list[str]]:
        channels, bands, columns = self.shape
        hz = self.spectrogram.frequencies()
        return {
            "channel": [f"channel {i}" for i in range(channels)],
            "frequency": [f"{hz[int((i + 0.5) * len(hz) / bands)]:.3g} Hz" for i in range(bands)],
            "time": [f"part {i + 1} of {columns}" for i in range(columns)],
        }

    def names(self) -> list[str]:
        return [", ".join(labels) for labels in itertools.product(*self.modes().values())]

    def export_state(self) -> State:
        architecture = self.network.architecture
        return module_state(self.network) | ({"architecture": architecture} if architecture else {})

    def restore_state(self, state: State) -> Self:
        weights = state_tensors({key: value for key, value in state.items() if key != "architecture"})
        self._network = restored_backbone(self.backbone, *self.image, weights, state.get("architecture"))
        return self

    @property
    def image(self) -> tuple[tuple[int, int], int]:
        """The size of the images, and their number of channels."""
        return (self.spectrogram.height, self.spectrogram.width), len(self.spectrogram.channels)


class Playback(nn.Module):
    """Traces as an encoder of speech takes them: standardised, as images of one row.

    Sound faster than 16 kHz is resampled. Slower data keep their samples, as if played faster.
    """

    def __init__(self, sampling_rate: float) -> None:
        super().__init__()
        self.resample: nn.Module = nn.Identity()
        if sampling_rate > _SPEECH_HZ:
            if fault := torchaudio_fault():
                raise TremoraError(f"An encoder of speech needs torchaudio, which {fault}.")
            from torchaudio.transforms import Resample

            # To the nearest 50 Hz, which no encoder can tell, or the filter bank would be huge.
            self.resample = Resample(round(sampling_rate / 50), round(_SPEECH_HZ / 50))

    def forward(self, samples: Tensor, real: Tensor) -> Tensor:
        with full_precision(samples):
            samples = self.resample(normalize(samples, real, "zscore"))
        return F.pad(samples, (0, max(800 - samples.shape[-1], 0)))[:, None, None]  # at least two frames


class FeatureMaps(nn.Module):
    """Traces and their `real`, both (trace, time), to pooled feature maps in float32."""

    def __init__(self, renderer: nn.Module, backbone: Backbone, pooling: Pooling) -> None:
        super().__init__()
        self.renderer, self.backbone, self.pooling = renderer, backbone, pooling

    def forward(self, samples: Tensor, real: Tensor, augment: Augment | None = None) -> Tensor:
        return self.of_images(rendered(self.renderer, samples, real, augment))

    @torch.no_grad()
    def training_bytes(self, n_samples: int) -> int:
        """Return about the memory that one trace takes in a training step: that of every layer's output."""
        sizes, copy = [64 * n_samples], deepcopy(self).cpu().eval()
        for layer in copy.modules():
            if not list(layer.children()):
                layer.register_forward_hook(lambda _, __, out: sizes.append(getattr(out, "nbytes", 0)))
        copy(torch.ones(1, n_samples), torch.ones(1, n_samples, dtype=torch.bool))
        return sum(sizes)

    def of_images(self, images: Tensor) -> Tensor:
        return self.pooling(self.backbone(images)).float().contiguous()


def module_state(module: nn.Module) -> State:
    return {name: value.detach().cpu().contiguous().numpy() for name, value in module.state_dict().items()}


def state_tensors(state: State) -> dict[str, Tensor]:
    return {name: torch.tensor(value) for name, value in state.items()}
