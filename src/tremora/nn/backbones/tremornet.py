"""Tremora's own backbone: a small convolutional network that is pretrained on simulated events."""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tremora.config.pretrained import WEIGHTS

_PACKAGE = Path(__file__).parents[2]
SHIPPED = (_PACKAGE if (_PACKAGE / "checkpoints").is_dir() else _PACKAGE.parents[1]) / "checkpoints/tremornet"
"""The pretrained weights and their card: inside the package once installed, and at the top of a checkout."""


class TremorNet(nn.Module):
    """Five convolutions from an image (3, 32, 128) to a map (128, 4, 8). Other sizes scale the map.

    Half of the map's channels see about half of the image's width, and can relate a coda to its onset. The
    others are those of `layer2`, which keep the local detail. The stages are named as a ResNet's, and an
    image of one channel stands for all three.
    """

    pretrained_file = SHIPPED / WEIGHTS
    stages = ("stem", "layer1", "layer2", "layer3", "layer4")

    def __init__(self) -> None:
        super().__init__()
        self.stem = _stage(3, 32, (3, 5), (2, 2))
        self.layer1 = _stage(32, 48, (3, 3), (2, 2))
        self.layer2 = _stage(48, 64, (3, 3), (1, 2))
        self.layer3 = _stage(64, 96, (3, 3), (2, 2))
        self.layer4 = _Joined(_stage(96, 64, (3, 3), (1, 1)))

    def forward(self, images: Tensor) -> Tensor:
        x = images.expand(-1, 3, -1, -1).contiguous(memory_format=torch.channels_last)
        local = self.layer2(self.layer1(self.stem(x)))
        return self.layer4(self.layer3(local), local)


class _Joined(nn.Module):
    def __init__(self, stage: nn.Module) -> None:
        super().__init__()
        self.stage = stage

    def forward(self, x: Tensor, local: Tensor) -> Tensor:
        return torch.cat([self.stage(x), F.avg_pool2d(local, 2, ceil_mode=True)], 1)


def _stage(inputs: int, outputs: int, kernel: tuple[int, int], stride: tuple[int, int]) -> nn.Module:
    padding = (kernel[0] // 2, kernel[1] // 2)
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel, stride, padding, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(True),
    )
