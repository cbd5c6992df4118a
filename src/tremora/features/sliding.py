"""A spectrogram, or samples, of any length, in which a column depends only on the samples near it."""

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
_LEVEL_COLUMNS = 64  # on either side, over which samples are brought to unit variance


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

    def columns(self, samples: Tensor) -> Tensor:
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

    def band_power(self, columns: Tensor) -> Tensor:
        """Return (station, band, column)."""
        return columns[:, 0]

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
        audible = real & (strongest > 10 * math.log10(_FLOOR) + 1)
        return 4 * images.clamp(0, 1) * audible[:, None] - 2, _clearness(mean, real)[:, 0]


class SlidingSamples(nn.Module):
    """As `SlidingSpectrogram`, for a backbone that takes waveforms. A column is `hop` samples themselves.

    Args:
        cycle: the samples in one cycle of the lowest frequency that is kept.
    """

    emphasis = np.ones(1, np.float32)

    def __init__(self, components: int, hop: int, cycle: float) -> None:
        super().__init__()
        self.components, self.hop = components, hop
        self._width = max(2 ** round(math.log2(cycle / 2)), 2)
        self.window = 2 * self._width
        self.reach = sum(_JUMPS) + _SMOOTHING // 2 + math.ceil(self._width / hop)

    def columns(self, samples: Tensor) -> Tensor:
        """Map samples (station, component, time) to (station, component, sample, column), both NaN in gaps.

        The moving mean is taken away, and with it the offset and the swell. Time must be a multiple of `hop`.
        """
        x = F.pad(samples, (0, 0, 0, self.components), value=torch.nan)[:, : self.components]
        real = ~x.isnan()
        slow = _triangle(x.where(real, 0), self._width) / _triangle(real.to(x.dtype), self._width)
        return (x - slow).unflatten(-1, (-1, self.hop)).mT

    def band_power(self, columns: Tensor) -> Tensor:
        """Return (station, 1, column): all frequencies are one band."""
        real = ~columns.isnan()
        return (columns.where(real, 0).square().sum((1, 2)) / real.to(columns.dtype).sum((1, 2)))[:, None]

    def forward(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return samples (station, component, time), 0 in gaps, and each station's weight (station, column).

        A station has unit variance nearby, with one scale for its components, so that no gain matters.
        """
        power = self.band_power(columns)
        real = ~power.isnan()
        power, weight = power.where(real, 0) + _FLOOR, real.to(power.dtype)
        variance = _triangle(power, _LEVEL_COLUMNS) / _triangle(weight, _LEVEL_COLUMNS).clamp_min(1)
        level = _moving_sum(10 * power.log10() * weight) / _moving_sum(weight).clamp_min(1)
        x = columns.where(~columns.isnan(), 0) / variance.sqrt()[:, None]
        return x.mT.flatten(2), _clearness(level, real)[:, 0]


def _clearness(level_db: Tensor, real: Tensor) -> Tensor:
    """Return a weight that is near 1 where the level changes clearly nearby, and 0 in a gap."""
    highest = _nearby(level_db.where(real, -1e3), torch.maximum)
    return torch.sigmoid((highest - _nearby(level_db.where(real, 1e3), torch.minimum) - 9) / 3) * real


def _triangle(x: Tensor, width: int) -> Tensor:
    """Return the moving sum with weights that fall from `width`, a power of two, to 0 at that distance."""
    x = F.pad(x, (width - 1, width - 1))
    for jump in 2 * [1 << k for k in range(width.bit_length() - 1)]:
        x = x[..., jump:] + x[..., :-jump]
    return x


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
