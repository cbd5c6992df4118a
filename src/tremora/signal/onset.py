"""Where an event starts and ends, and how far it stands above the noise, measured from the signal alone.

Everything here works on the power in short frames. Their lengths are counted in samples, so the same rules
serve a 75 Hz seismogram and 2 kHz sound, and none of them depends on how long a record is.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

FRAME = 16
"""Samples in a frame: the resolution of an onset."""

NOISE_QUANTILE = 0.1
"""The share of a trace that is taken to be quieter than its noise level."""

_SHORT, _LONG = 5, 17  # frames over which power is averaged to time an edge, and to find the event
_MAX_RATIO = 1e8  # of peak to noise power, which keeps a noiseless signal finite
_RISE, _FALL = 0.2, 0.2  # the share of its peak at which the stack marks the start, and the end


def signal_level(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return each trace's peak power over its noise power, in dB: (event, station, component).

    Pure noise gives a few dB, and a dead trace 0. A trace's gain makes no difference.
    """
    power, valid = _frame_power(samples, real)
    ratio = _moving_mean(power, valid, _LONG) / _noise(power, valid)
    return 10 * ratio.amax(-1).clamp_min(1).log10()


def trace_weight(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return each trace's say in its event's class: about 1 if it shows a clear signal, near 0 if none."""
    return torch.sigmoid((signal_level(samples, real, sampling_rate) - 10) / 2)


def event_onset(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return the sample at which each event begins: int64 (event,). See `event_span`."""
    return event_span(samples, real, sampling_rate)[0]


def event_duration(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return how long each event stays above the noise, in seconds: (event,). See `event_span`."""
    onset, end = event_span(samples, real, sampling_rate)
    return (end - onset) / sampling_rate


def event_span(samples: Tensor, real: Tensor, sampling_rate: float) -> tuple[Tensor, Tensor]:
    """Return each event's first sample and the one after its last: two int64 (event,).

    `samples` (event, station, component, time) must be filtered already. The traces' levels above their own
    noise are averaged in dB, so that a dead or noisy station adds nothing and a glitch on one station does
    not outvote an event on several. The event is the stretch around the highest point of that stack in which
    it stays above a fifth of that height. An event with no real sample spans nothing, at sample 0.
    """
    power, valid = _frame_power(samples.flatten(1, 2), real.flatten(1, 2))
    noise = _noise(power, valid)
    heard = valid.any(1)
    short, long = (_stack(_moving_mean(power, valid, n) / noise, valid) for n in (_SHORT, _LONG))
    frame = torch.arange(power.shape[-1], device=power.device)
    height, peak = long.where(heard, -1).max(-1, keepdim=True)
    floor = masked_quantile(long, heard, NOISE_QUANTILE)
    first = frame.where(heard, len(frame)).amin(-1, keepdim=True)
    last = frame.where(heard, -1).amax(-1, keepdim=True)

    # The long average bridges lulls within the event; the short one then finds the edge that it blurred.
    rise = floor + _RISE * (height - floor)
    coarse = (frame + 1).where(heard & (long < rise) & (frame < peak), first).amax(-1, keepdim=True)
    onset = frame.where(heard & (short >= rise) & (frame >= coarse), peak).amin(-1, keepdim=True)
    onset = torch.where(onset > first, (onset + _SHORT // 2).minimum(peak), onset)
    fallen = heard & (long < floor + _FALL * (height - floor)) & (frame > peak)
    end = frame.where(fallen, last + 1).amin(-1, keepdim=True)
    return onset[:, 0] * FRAME, end.maximum(onset)[:, 0] * FRAME


def masked_quantile(x: Tensor, valid: Tensor, q: float) -> Tensor:
    """Return the lower `q` quantile of the valid values along the last axis, which is kept; 0 if none is."""
    count = valid.sum(-1, keepdim=True)
    rank = (q * (count - 1).clamp_min(0)).long().expand(*x.shape[:-1], 1)
    lowest = x.where(valid, torch.inf).topk(int(q * (x.shape[-1] - 1)) + 1, largest=False).values
    return lowest.gather(-1, rank.clamp_max(lowest.shape[-1] - 1)).where(count > 0, 0)


def _frame_power(samples: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """Return each frame's power relative to its trace's peak, and whether the frame is wholly real."""
    padding = (0, -samples.shape[-1] % FRAME)
    x = samples / samples.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(samples.dtype).tiny)
    power = F.pad(x, padding).unflatten(-1, (-1, FRAME)).square().mean(-1)
    valid = F.pad(real.to(torch.uint8), padding).unflatten(-1, (-1, FRAME)).amin(-1).bool()
    return power * valid, valid


def _moving_mean(x: Tensor, valid: Tensor, n: int) -> Tensor:
    """Average the valid frames among the `n` around each valid frame. Other frames give 0."""
    total, count = (F.pad(v, (n // 2, n // 2)).unfold(-1, n, 1).sum(-1) for v in (x, valid.to(x.dtype)))
    return total / count.clamp_min(1) * valid


def _noise(power: Tensor, valid: Tensor) -> Tensor:
    return masked_quantile(_moving_mean(power, valid, _SHORT), valid, NOISE_QUANTILE).clamp_min(
        1 / _MAX_RATIO
    )


def _stack(ratio: Tensor, valid: Tensor) -> Tensor:
    """Average log power ratios (event, trace, frame) over the live traces.

    Whole-number steps make the sum, and with it the onset, exactly the same in any order of the traces.
    """
    live = valid.any(-1).sum(1, keepdim=True).clamp_min(1)
    return (ratio.clamp_min(1).log() * 1024).round().sum(1) / live
