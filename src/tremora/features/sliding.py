"""A spectrogram of any length, in which a column depends only on the samples near it."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tremora.features.spectrogram import Spectrogram, filter_bank

_FLOOR = 1e-36
_SMOOTHING = 5  # columns
_JUMPS = (1, 3, 9, 27, 54)  # in turn, they reach every column up to their sum


class SlidingSpectrogram(nn.Module):
    """Samples to band power, and band power to images, at one column for every `hop` samples.

    The two steps are separate so that training can mix events between them: independent powers add.

    Attributes:
        hop: near the one that was asked for, and a whole number of the Fourier transform's own hops.
        reach: the columns on either side that one column of an image depends on.
        emphasis: (band,), the gain in power that differencing the samples gives each band.
    """

    bank: Tensor
    taper: Tensor

    def __init__(self, settings: Spectrogram, hop: int) -> None:
        super().__init__()
        rate = float(settings.sampling_rate or 0)
        self.window, self.db_range = max(round(float(settings.window_s) * rate), 4), settings.db_range
        self.per_column = math.ceil(hop / max(self.window * (1 - settings.overlap), 1))
        self.hop = hop // self.per_column * self.per_column
        self.reach = sum(_JUMPS) + _SMOOTHING // 2 + math.ceil((self.window / 2 + 1) / self.hop)
        self.emphasis = (2 * np.sin(np.pi * settings.frequencies() / rate)).clip(1e-3).astype(np.float32) ** 2
        bank = filter_bank(settings.frequencies(), np.fft.rfftfreq(self.window, 1 / rate)) / self.window
        self.register_buffer("bank", torch.tensor(bank, dtype=torch.float32), persistent=False)
        self.register_buffer("taper", torch.hann_window(self.window), persistent=False)

    def power(self, samples: Tensor) -> Tensor:
        """Map samples (station, component, time) to power (station, statistic, band, column).

        Both are NaN in gaps. A station's power is the mean of its live components'. The statistics are the
        column's mean and, if it spans several windows, their maximum. Time must be a multiple of `hop`.
        """
        # Differences have no offset, so the edge of a gap is no step, and ocean swell leaks less.
        change = F.pad(samples[..., 1:] - samples[..., :-1], (1, 0), value=torch.nan).flatten(0, 1)
        real, hop = ~change.isnan(), self.hop // self.per_column
        edges = ((self.window - hop) // 2, (self.window - hop + 1) // 2)
        x = F.pad(change.where(real, 0), edges)
        spectrum = torch.view_as_real(
            torch.stft(x, self.window, hop, window=self.taper, center=False, return_complex=True)
        )
        power = self.bank @ (spectrum[..., 0].square() + spectrum[..., 1].square())
        covered = F.avg_pool1d(F.pad(real.float(), edges)[:, None], self.window, hop)
        live = covered > 0.45
        power, covered = (
            (y * live).unflatten(0, samples.shape[:2]).sum(1).unflatten(-1, (-1, self.per_column))
            for y in (power, covered)
        )
        statistics = [power.sum(-1) / covered.sum(-1)]
        if self.per_column > 1:
            statistics.append(power.amax(-1) / covered.amax(-1))
        return torch.stack(statistics, 1)

    def forward(self, power: Tensor) -> tuple[Tensor, Tensor]:
        """Return images (station, 3, band, column) in [-2, 2], and each station's weight (station, column).

        The channels are the level relative to the loudest point nearby, to the band's own background nearby,
        and to the column: its mean in time if it spans several windows, else its strongest band. So no gain
        matters. The weight is near 1 where the level changes clearly nearby, and 0 in a gap.
        """
        real = ~power[:, 0, :1].isnan()
        levels = 10 * (power.where(real[:, None], 0) + _FLOOR).log10()
        level, weight = levels[:, 0], real.to(power.dtype)
        smooth = _moving_sum(level * weight) / _moving_sum(weight).clamp_min(1)
        strongest, mean = level.amax(1, keepdim=True), smooth.mean(1, keepdim=True)
        peak = _nearby(strongest, torch.maximum)
        background = _nearby(smooth.where(real, 1e3), torch.minimum).maximum(peak - self.db_range)
        half = self.db_range / 2
        in_column = (levels[:, 1] - level) / 6 if self.per_column > 1 else 1 + (level - strongest) / half
        images = torch.stack([1 + (level - peak) / self.db_range, (level - background) / half, in_column], 1)
        change = _nearby(mean.where(real, -1e3), torch.maximum) - _nearby(
            mean.where(real, 1e3), torch.minimum
        )
        audible = real & (strongest > 10 * math.log10(_FLOOR) + 1)
        return 4 * images.clamp(0, 1) * audible[:, None] - 2, (torch.sigmoid((change - 9) / 3) * weight)[:, 0]


def _moving_sum(x: Tensor) -> Tensor:
    x = F.pad(x, (_SMOOTHING // 2, _SMOOTHING // 2))
    total = x[..., _SMOOTHING - 1 :]
    for k in range(_SMOOTHING - 1):
        total = total + x[..., k : k + 1 - _SMOOTHING]
    return total


def _nearby(x: Tensor, extreme: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Return the running maximum or minimum along the last axis."""
    for jump in _JUMPS:
        wide = F.pad(x, (jump, jump), value=-1e3 if extreme is torch.maximum else 1e3)
        x = extreme(extreme(wide[..., : -2 * jump], wide[..., 2 * jump :]), x)
    return x
