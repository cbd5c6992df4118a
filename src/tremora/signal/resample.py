"""Anti-aliased resampling by any ratio.

Each output sample is a Kaiser-windowed sinc sum around its own exact position, so nothing drifts, and it
depends only on the input within `HALF_WIDTH` samples of the lower rate. The response is flat up to 0.9 of the
lower Nyquist frequency and 85 dB down from that frequency on. The ends are continued by reflection.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

HALF_WIDTH = 56
_CUTOFF = 0.95
_BETA = 8.9
_PHASES = 512


def resample(x: Tensor, rate: float, new_rate: float) -> Tensor:
    """Resample (..., time) to round(time * new_rate / rate) samples. The first sample keeps its time."""
    import torch

    from tremora.signal.passes import on_host

    if not (0 < rate < math.inf and 0 < new_rate < math.inf):
        raise ValueError(f"Sampling rates must be positive, not {rate} and {new_rate}.")
    if rate == new_rate or x.shape[-1] == 0:
        return x
    step = rate / new_rate
    n = max(round(x.shape[-1] / step), 1)
    y = x.reshape(-1, x.shape[-1])
    y = y if y.dtype in (torch.float32, torch.float64) else y.float()
    if on_host(y):
        y = torch.from_numpy(interpolate(y.numpy(), 0.0, step, n))
    else:
        y = _interpolate_on_device(y, step, n)
    return y.reshape(*x.shape[:-1], n)


def interpolate(x: np.ndarray, first: float, step: float, n: int) -> np.ndarray:
    """Return float (trace, time) at the positions first + step * (0, …, n - 1), in samples of `x`."""
    table = _table(max(step, 1.0), x.dtype.name)
    reach = table.shape[1] // 2
    low, high = math.floor(first) - reach + 1, math.floor(first + step * (n - 1)) + reach + 2
    before, after = max(-low, 0), max(high - x.shape[1], 0)
    if before or after:
        x = np.pad(x, ((0, 0), (before, after)), mode="reflect")
    out = np.empty((len(x), n), x.dtype)
    _kernel()(np.ascontiguousarray(x[:, low + before : high + before]), table, first % 1, step, out)
    return out


@lru_cache(maxsize=32)
def _table(stretch: float, dtype: str) -> np.ndarray:
    """Return the taps (phase, tap) for positions from 0 to 1 sample past the middle tap."""
    reach, phases = math.ceil(HALF_WIDTH * stretch), math.ceil(_PHASES / stretch)
    t = (np.arange(1 - reach, reach + 1) - np.linspace(0, 1, phases + 1)[:, None]) / stretch
    inside = 1 - (t / HALF_WIDTH) ** 2
    taps = np.sinc(_CUTOFF * t) * np.i0(_BETA * np.sqrt(inside.clip(0))) * (inside > 0)
    return (taps / taps.sum(1, keepdims=True)).astype(dtype)


def _sum_taps(x: np.ndarray, table: np.ndarray, first: float, step: float, out: np.ndarray) -> None:
    phases, width = table.shape[0] - 1, table.shape[1]
    zero = table[0, 0] - table[0, 0]
    for trace in range(x.shape[0]):
        for j in range(out.shape[1]):
            position = first + step * j
            at = int(position)
            phase = (position - at) * phases
            row = min(int(phase), phases - 1)
            near, lower, upper = x[trace, at : at + width], table[row], table[row + 1]
            a = b = zero
            if phase == row:
                for k in range(width):
                    a += near[k] * lower[k]
            else:
                for k in range(width):
                    a += near[k] * lower[k]
                    b += near[k] * upper[k]
            out[trace, j] = a + (phase - row) * (b - a)


@cache
def _kernel() -> Callable[..., None]:
    from tremora.signal.compiled import compiled  # slow to import, and seldom needed

    return compiled(fastmath={"reassoc", "contract"})(_sum_taps)


def _interpolate_on_device(x: Tensor, step: float, n: int) -> Tensor:
    import torch

    taps = _table(max(step, 1.0), "float64")
    phases, width = taps.shape[0] - 1, taps.shape[1]
    table = torch.from_numpy(taps).to(x.device, x.dtype)
    # Positions need float64, which some devices lack, so the host works them out.
    position = np.arange(n) * step
    phase = position % 1 * phases
    at, row = (torch.from_numpy(v.astype(np.int64)).to(x.device) for v in (position, phase))
    share = torch.from_numpy(phase % 1).to(x.device, x.dtype)
    mirror = np.pad(np.arange(x.shape[1]), (width // 2 - 1, width // 2 + 1), mode="reflect")
    windows = x[:, torch.from_numpy(mirror).to(x.device)].unfold(1, width, 1)
    size = max(2**24 // (width * max(len(x), 1)), 1)
    parts = []
    for i in range(0, n, size):
        rows = row[i : i + size]
        weights = torch.lerp(table[rows], table[rows + 1], share[i : i + size, None])
        parts.append((windows[:, at[i : i + size]] * weights).sum(-1))
    return torch.cat(parts, 1)
