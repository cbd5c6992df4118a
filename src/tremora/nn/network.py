"""The whole classifier as one module: spectrogram, backbone, fusion over traces, factored head."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from tremora.features.base import Rows
from tremora.nn.deep_features import FeatureMaps
from tremora.nn.layers import WeightLayer, make_layer


@dataclass(frozen=True)
class HeadSettings:
    """The weight layer over the channel × frequency × time feature map.

    Attributes:
        rank: one number, or one per mode (Tucker) or per bond (tensor train).
    """

    kind: Literal["tucker", "cp", "tt", "linear"] = "tucker"
    rank: int | Sequence[int] = 4

    def layer(self, shape: Sequence[int], n_classes: int) -> WeightLayer:
        return make_layer(self.kind, tuple(shape), n_classes, self.rank)


class Head(nn.Module):
    """Centre and scale an event's feature map, then score it with a weight layer."""

    mean: Tensor
    scale: Tensor

    def __init__(self, layer: WeightLayer, shape: Sequence[int]) -> None:
        super().__init__()
        self.layer = layer
        self.register_buffer("mean", torch.zeros(*shape))
        self.register_buffer("scale", torch.ones(shape[0], 1, 1))

    def standardized(self, maps: Tensor) -> Tensor:
        return (maps - self.mean) / self.scale

    def adapt(self, maps: Tensor) -> None:
        """Set the statistics so that `maps` have zero mean, channels of like size, and about unit length."""
        self.mean = maps.mean(0)
        variance = (maps - self.mean).square().mean((0, 2, 3))
        variance = variance + variance.mean() + 1e-20  # so that a silent channel is not blown up
        self.scale = (variance * self.mean.numel() / 2).sqrt()[:, None, None]

    def forward(self, maps: Tensor) -> Tensor:
        return self.layer(self.standardized(maps))


class Network(nn.Module):
    """One backbone serves every trace; an event is the weighted mean of its traces' feature maps."""

    def __init__(self, maps: FeatureMaps, head: Head) -> None:
        super().__init__()
        self.maps, self.head = maps, head

    def forward(self, images: Tensor, event: Tensor, weight: Tensor, n_events: int) -> Tensor:
        """Return scores (event, class) for `images`, one per trace, each of the event that `event` gives."""
        fused = Rows(self.maps.of_images(images), event, n_events, weight).pooled()
        if not torch.amp.is_autocast_available(images.device.type):
            return self.head(fused)
        with torch.autocast(images.device.type, enabled=False):  # margins need more digits than bf16 has
            return self.head(fused)
