"""Seeded random numbers, on any device."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

Range = tuple[float, float]


class Draws:
    """One stream of random tensors. The same seed on the same kind of device gives the same stream."""

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        self.generator = torch.Generator(self.device).manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.device)

    def uniform(self, span: Range, *shape: int) -> Tensor:
        return span[0] + (span[1] - span[0]) * torch.rand(shape, generator=self.generator, device=self.device)

    def log_uniform(self, span: Range, *shape: int) -> Tensor:
        return self.uniform((math.log(span[0]), math.log(span[1])), *shape).exp()

    def factor(self, spread: float, *shape: int) -> Tensor:
        """Return factors around one, whose natural logarithm has the deviation `spread`."""
        return (spread * self.normal(*shape)).exp()

    def chance(self, share: float, *shape: int) -> Tensor:
        return self.uniform((0, 1), *shape) < share

    def curve(self, knots: int, *shape: int) -> Tensor:
        """Return lines along the last axis that join `knots` normal values."""
        values = self.normal(math.prod(shape[:-1]), 1, knots)
        return F.interpolate(values, shape[-1], mode="linear", align_corners=True).view(shape)

    def noise(self, gain: Tensor) -> Tensor:
        """Return Gaussian noise of unit power whose amplitude spectrum is `gain` (..., frequency)."""
        n = 2 * (gain.shape[-1] - 1)
        gain = gain * (n / 4 / gain.square().mean(-1, keepdim=True).clamp_min(1e-30) * 2).sqrt()
        return torch.fft.irfft(torch.view_as_complex(self.normal(*gain.shape, 2) * gain[..., None]), n)
