"""A backbone's view of events, as a feature set."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, nn

from tremora.config.registry import takes_waveforms
from tremora.config.unused import Rule
from tremora.features.base import FeatureSet, Rows
from tremora.features.spectrogram import Spectrogram
from tremora.nn.backbones import Backbone, BackboneSettings, make_backbone, restored_backbone
from tremora.nn.heads import Head
from tremora.nn.maps import SPEECH_HZ, FeatureMaps, Playback, Pooling, StationMaps
from tremora.signal.passes import device_memory, samples_per_pass
from tremora.state import State
from tremora.waveforms import DataSummary, Waveforms

_USUAL_SAMPLES = 3000  # of a waveform backbone that has seen no data yet


@dataclass(eq=False, repr=False, kw_only=True)
class DeepFeatures(FeatureSet):
    """One pooled feature map (channel, frequency, time) per live trace, from any layer of a backbone.

    A backbone that takes waveforms gives one for each station. Adapting writes the size of its input into its
    options, as `in_channels` and `n_samples`.
    """

    spectrogram: Spectrogram = field(default_factory=Spectrogram)
    backbone: BackboneSettings = field(default_factory=BackboneSettings)
    pooling: Pooling = field(default_factory=Pooling)

    def adapted(self, data: DataSummary) -> Self:
        backbone = replace(self.backbone, normalize=bool(self.backbone.normalize))
        if self.takes_waveforms:
            backbone = sized(backbone, data)
        spectrogram = self.spectrogram.adapted(data)
        adapted = replace(self, sampling_rate=data.sampling_rate, spectrogram=spectrogram, backbone=backbone)
        return adapted.using(self._network) if hasattr(self, "_network") else adapted

    @property
    def takes_waveforms(self) -> bool:
        built = getattr(self, "_network", None)
        return takes_waveforms(self.backbone.name) if built is None else built.takes_waveforms

    @property
    def per(self) -> str:
        """What one row describes."""
        return "station" if self.takes_waveforms else "trace"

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
        device, n_samples = waveforms.samples.device, waveforms.samples.shape[-1]
        maps, size = self.maps(n_samples), samples_per_pass(device) // 2 // math.prod(self.image[0])
        if device.type != "cpu":
            measured, octave = self._bytes_per_sample, n_samples.bit_length()
            if octave not in measured:
                measured[octave] = maps.training_bytes(n_samples) / n_samples
            size = int(device_memory(device) / 2 / (measured[octave] * n_samples))
        return maps.to(device).eval().rows(waveforms, size=max(size, 1))

    @cached_property
    def _bytes_per_sample(self) -> dict[int, float]:
        """What has been measured of a trace's memory, by the octave of its length."""
        return {}

    def maps(self, n_samples: int) -> FeatureMaps:
        """Return the module for traces of `n_samples`. It shares this feature set's backbone."""
        if self.takes_waveforms:
            return StationMaps(self.network, self.pooling)
        if self.network.takes_samples:
            return FeatureMaps(Playback(self.sampling_rate or SPEECH_HZ), self.network, self.pooling)
        return FeatureMaps(self.spectrogram.renderer(n_samples), self.network, self.pooling)

    def modes(self) -> dict[str, list[str]]:
        channels, bands, columns = self.shape
        hz = self.spectrogram.frequencies()
        centres = [f"{hz[int((i + 0.5) * len(hz) / bands)]:.3g} Hz" for i in range(bands)]
        return {
            "channel": [f"channel {i}" for i in range(channels)],
            "frequency": ["all bands"] * bands if self.takes_waveforms else centres,
            "time": [f"part {i + 1} of {columns}" for i in range(columns)],
        }

    def head(self, layer: nn.Module) -> Head:
        """Return `layer` behind the standardisation that suits these features."""
        return Head(layer, self.shape)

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
        """The size of the images, and their number of channels. Waveforms count as one row."""
        if self.takes_waveforms:
            return waveform_size(self.backbone)
        return (self.spectrogram.height, self.spectrogram.width), len(self.spectrogram.channels)

    def unused_settings(self) -> Iterator[Rule]:
        yield from super().unused_settings()
        images = "/spectrogram /pooling.frequency /augment.time_mask /augment.frequency_mask"
        yield images, self.takes_waveforms, f"{self.backbone.name} takes waveforms"


def sized(backbone: BackboneSettings, data: DataSummary) -> BackboneSettings:
    """Return a waveform backbone's settings with the size of the preprocessed `data` among its options."""
    n_samples = round(data.duration_s * data.sampling_rate)
    return replace(
        backbone, options={"in_channels": data.components, **backbone.options, "n_samples": n_samples}
    )


def waveform_size(backbone: BackboneSettings) -> tuple[tuple[int, int], int]:
    """Return what `sized` wrote, as the size of an image and its channels."""
    return (1, backbone.options.get("n_samples", _USUAL_SAMPLES)), backbone.options.get("in_channels", 3)


def module_state(module: nn.Module) -> State:
    return {name: value.detach().cpu().contiguous().numpy() for name, value in module.state_dict().items()}


def state_tensors(state: State) -> dict[str, Tensor]:
    return {name: torch.tensor(value) for name, value in state.items()}
