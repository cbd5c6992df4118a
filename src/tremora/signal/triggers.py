"""The classic STA/LTA trigger, batched."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tremora.signal.compiled import compiled


def sta_lta(x: Tensor, short: int, long: int, real: Tensor | None = None) -> Tensor:
    """Return the mean energy of the last `short` samples over that of the last `long`, along the last axis.

    The ratio is zero until the long window is full, where that window is silent, and where it holds a sample
    that is not finite or not `real`, so a gap's edge never triggers. Otherwise it equals ObsPy's
    `classic_sta_lta`. Sums never subtract, so a huge spike leaves no rounding error behind it.
    """
    if not 1 <= short <= long:
        raise ValueError(f"Expected 1 <= short <= long, in samples, but got {short} and {long}.")
    x = x if x.dtype == torch.float64 else x.float()
    if real is not None:
        x = x.where(real, torch.nan)
    if x.device.type != "cpu" or x.numel() == 0:
        return _sta_lta_torch(x, short, long)
    traces = x.detach().reshape(-1, x.shape[-1]).contiguous().numpy()
    ratio = np.empty_like(traces)
    _sta_lta_cpu(traces, short, long, ratio)
    return torch.from_numpy(ratio).view(x.shape)


def trigger_spans(ratio: np.ndarray | Tensor, on: float, off: float) -> np.ndarray:
    """Return the first and last sample of each trigger in one trace's ratio, (trigger, 2).

    A trigger starts where the ratio reaches `on` and lasts while it stays at `off` or above, as in ObsPy's
    `trigger_onset`.
    """
    if off > on:
        raise ValueError(f"The off threshold ({off}) must not exceed the on threshold ({on}).")
    ratio = ratio.cpu().numpy() if isinstance(ratio, Tensor) else np.asarray(ratio)
    starts = np.flatnonzero(np.diff(ratio >= on, prepend=False, append=False))[::2]
    ends = np.flatnonzero(np.diff(ratio >= off, prepend=False, append=False))[1::2] - 1
    run, first = np.unique(np.searchsorted(ends, starts), return_index=True)
    return np.stack([starts[first], ends[run]], axis=1)


def first_crossing(ratio: Tensor, threshold: float = 4.0, share: float | None = 0.3) -> Tensor:
    """Return the first sample above min(threshold, share × the trace's peak), or the length if none is."""
    level = threshold if share is None else (share * ratio.amax(-1, keepdim=True)).clamp(max=threshold)
    above = ratio > level
    return torch.where(above.any(-1), above.to(torch.uint8).argmax(-1), ratio.shape[-1])


def _sta_lta_torch(x: Tensor, short: int, long: int) -> Tensor:
    energy = x.double().square()
    ratio = _moving_sum(energy, short) / _moving_sum(energy, long) * (long / short)
    full = torch.arange(x.shape[-1], device=x.device) >= long - 1
    return ratio.where(full & ratio.isfinite(), 0).to(x.dtype)


def _moving_sum(x: Tensor, n: int) -> Tensor:
    """Cut x into blocks of n: a window is then the tail of one block plus the head of the next."""
    length = x.shape[-1]
    blocks = pad(x, (0, -length % n)).unflatten(-1, (-(-length // n), n))
    tails = blocks.flip(-1).cumsum(-1).flip(-1)
    return (blocks.cumsum(-1) + pad(tails[..., 1:], (0, 1, 1, 0))[..., :-1, :]).flatten(-2)[..., :length]


@compiled(error_model="numpy")
def _sta_lta_cpu(traces: np.ndarray, short: int, long: int, ratio: np.ndarray) -> None:
    """The same sums as `_moving_sum`, a long window at a time so that they stay in the cache."""
    length = traces.shape[1]
    short_tail, long_tail = np.zeros(short + 1), np.zeros(long + 1)
    for row in range(len(traces)):
        x, out = traces[row], ratio[row]
        short_tail[:], long_tail[:] = 0.0, 0.0
        short_head = long_head = 0.0
        i = j = 0
        for t in range(length):
            energy = np.float64(x[t]) ** 2
            short_head += energy
            long_head += energy
            i += 1
            j += 1
            value = (short_head + short_tail[i]) * long / ((long_head + long_tail[j]) * short)
            out[t] = value if value < np.inf else 0.0
            if i == short:
                _fill_tails(x[t + 1 - short : t + 1], short_tail)
                short_head, i = 0.0, 0
            if j == long:
                _fill_tails(x[t + 1 - long : t + 1], long_tail)
                long_head, j = 0.0, 0
        out[: long - 1] = 0.0


@compiled(inline="always")
def _fill_tails(block: np.ndarray, tails: np.ndarray) -> None:
    total = 0.0
    for k in range(len(block) - 1, -1, -1):
        total += np.float64(block[k]) ** 2
        tails[k] = total


def quantile(x: np.ndarray, q: float, fewest: int = 1) -> np.ndarray:
    """Return the lower quantile of the last axis without its NaN, and NaN if under `fewest` values remain."""
    ordered = np.sort(x, -1)
    if x.shape[-1] >= fewest and not np.isnan(ordered[..., -1]).any():
        return ordered[..., int(q * (x.shape[-1] - 1))].copy()
    count, gaps = np.full(x.shape[:-1], x.shape[-1]), np.isnan(ordered[..., -1])
    count[gaps] -= np.isnan(ordered[gaps]).sum(-1)
    rank = (q * (count - 1)).astype(np.intp).clip(0)
    return np.where(count >= fewest, np.take_along_axis(ordered, rank[..., None], -1)[..., 0], np.nan)
