"""Normalised cross-correlation by FFT, batched, on the samples' device.

At each lag it is Pearson's coefficient between a template and the samples under it, as in ObsPy's
`correlate_template`. It is 0 where either is flat.
"""

from collections.abc import Iterator

import scipy.fft
import torch
import torch.nn.functional as F
from torch import Tensor

_FLAT = 1e-13  # of a stretch's energy: below this, a window's own is lost in rounding
_FLOAT32_RANGE = 1e5  # of energy, within which a float32 transform keeps the result good to 1e-4
_VALUES_AT_ONCE = {"cpu": 1 << 18, "cuda": 1 << 26}  # on a CPU, about what stays in its caches


def correlate(data: Tensor, templates: Tensor) -> Tensor:
    """Correlate `data` (..., n) with `templates` (..., m) at each of the n - m + 1 lags. Both broadcast."""
    n, m = data.shape[-1], templates.shape[-1]
    size, data = scipy.fft.next_fast_len(n, real=True), _unit(data)
    product = torch.fft.rfft(data, size) * torch.fft.rfft(_unit(templates), size).conj()
    return torch.fft.irfft(product, size)[..., : n - m + 1] * _inverse_norms(data, m).to(data.dtype)


def matched_filter(data: Tensor, real: Tensor, templates: Tensor) -> Iterator[Tensor]:
    """Yield the mean correlation over channels (template, lag), a run of lags after another.

    `data` and `real` are (channel, n), and `templates` is (template, channel, m), zero on the channels that a
    template lacks. A channel is left out of the mean where the window holds a gap, but the sum is divided by
    at least half of a template's channels: a few agree by chance more easily than many.
    """
    n, m = data.shape[-1], templates.shape[-1]
    size = max(1 << (8 * m - 1).bit_length(), 1024)
    step, templates = size - m + 1, _unit(templates.double())
    used = templates.abs().amax(-1).gt(0).float()
    spectra = torch.fft.rfft(templates, size).conj_physical().transpose(0, 1)[:, :, None].contiguous()
    spectra = {torch.float64: spectra, torch.float32: spectra.to(torch.complex64)}
    budget = _VALUES_AT_ONCE.get(data.device.type, 1 << 22)
    frames_at_once = max(budget // (size * max(len(templates), 8)), 1)
    run = max(budget // size // frames_at_once, 1) * frames_at_once * step
    for first in range(0, n - m + 1, run):
        lags = min(run, n - m + 1 - first)
        x, there = (
            F.pad(own[:, first : first + lags + m - 1], (0, -lags % step)).unfold(-1, size, step)
            for own in (data, real)
        )
        x = _unit(x.double())
        scale = _inverse_norms(x, m)
        if not there.all():
            scale *= _window_sums((~there).double(), m) == 0
        # A spike or a large event would drown its frame's quiet windows in float32's rounding.
        exact = (scale.amax(-1) ** 2 > _FLOAT32_RANGE).tolist()
        frames, heard, scale = torch.fft.rfft(x), scale.flatten(1)[:, :lags] > 0, scale.float()
        rounded = frames.to(torch.complex64)
        counts = used.sum(1, keepdim=True) if heard.all() else used @ heard.float()
        weight = 1 / counts.maximum(used.sum(1, keepdim=True) / 2).clamp_min(1)
        for at in range(0, x.shape[1], frames_at_once):
            part, own = slice(at, at + frames_at_once), slice(at * step, (at + frames_at_once) * step)
            total = scale.new_zeros(len(templates), *scale[0, part].shape)
            for c in range(len(x)):
                dtype, spectrum = (torch.float64, frames) if any(exact[c][part]) else (torch.float32, rounded)
                products = torch.fft.irfft(spectra[dtype][c] * spectrum[c, part], size)
                total.addcmul_(products[..., :step].float(), scale[c, part])
            yield total.flatten(1)[:, : lags - own.start].mul_(
                weight if weight.shape[1] == 1 else weight[:, own]
            )


def _unit(x: Tensor) -> Tensor:
    """Remove the mean, and scale to unit energy: by the peak first, or squares of m/s would underflow."""
    tiny = torch.finfo(x.dtype).tiny
    x = x - x[..., :1]  # a constant then gives exact zeros
    x = x - x.mean(-1, keepdim=True)
    x = x / x.abs().amax(-1, keepdim=True).clamp_min(tiny)
    return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True).clamp_min(tiny)


def _window_sums(x: Tensor, m: int) -> Tensor:
    total = F.pad(x.cumsum(-1), (1, 0))
    return total[..., m:] - total[..., :-m]


def _inverse_norms(x: Tensor, m: int) -> Tensor:
    """Return 1 / the norm of each window of `m` samples about its own mean, for `x` of unit energy."""
    x = x.double()
    energy = _window_sums(x * x, m) - _window_sums(x, m).square() / m
    return energy.rsqrt().where(energy > _FLAT, 0)
