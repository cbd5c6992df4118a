"""The backbone of `recipe=frames`: small enough to learn from nothing on a CPU."""

import torch
from torch import Tensor, nn


class FrameNet(nn.Module):
    """Five convolutions from an image (3, 64, 2n) to a map (4·width, 4, n).

    All but the first keep the time step and look further each, so a frame sees 16 others on either side.
    """

    stages = ("stem", "layer1", "layer2", "layer3", "layer4")

    def __init__(self, in_channels: int = 3, width: int = 16) -> None:
        super().__init__()
        self.width = width
        self.stem = _stage(in_channels, width, (5, 4), (2, 2), (2, 1))
        self.layer1 = _stage(width, 2 * width, (3, 3), (2, 1), (1, 1))
        self.layer2 = _stage(2 * width, 3 * width, (3, 3), (2, 1), (1, 2), 2)
        self.layer3 = _stage(3 * width, 4 * width, (3, 3), (2, 1), (1, 4), 4)
        self.layer4 = _Added(_stage(4 * width, 4 * width, (3, 3), (1, 1), (1, 8), 8))
        self.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        x = self.stem(images.contiguous(memory_format=torch.channels_last))
        return self.layer4(self.layer3(self.layer2(self.layer1(x))))


class _Added(nn.Module):
    def __init__(self, stage: nn.Module) -> None:
        super().__init__()
        self.stage = stage

    def forward(self, x: Tensor) -> Tensor:
        return x + self.stage(x)


def _stage(
    inputs: int,
    outputs: int,
    kernel: tuple[int, int],
    stride: tuple[int, int],
    padding: tuple[int, int],
    dilation: int = 1,
) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, padding, (1, dilation), bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(True))
