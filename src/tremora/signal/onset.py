"""Where an event starts and ends, and how far it stands above the noise, measured from the signal alone.

Everything here works on a trace's power relative to its own noise, taken octave by octave so that ocean
swell or hum in one band does not hide an event in another. Frames are 16 samples apart (4 to 8 ms from
4 kHz up), so the same rules serve seismograms and sound, and none depends on how long a record is.
"""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

_EDGES = (1, 3, 6, 11, *(20 * 2**k for k in range(16)))  # of the octaves, in bins of a window of four hops
_SHORT, _LONG = 5, 17  # frames over which power is averaged to measure the noise, and to find the event
_BEFORE, _AFTER = 32, 16  # frames compared on either side of a possible onset
_INNER = 13  # frames around one that is clear of an edge
_WITNESSES = 5
_NOISE_QUANTILE = 0.1
_MIN_NOISE = 1e-8  # of the largest sample's square, which keeps a noiseless signal finite
_EDGE = 0.2  # the share of its height above which the stack belongs to the event

CLEAR_DB = 7.0
"""A level above the noise that steady noise does not reach, and that an eye picks out at once."""


def signal_level(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return each trace's peak power over its noise power in dB, shaped as `samples` without time.

    Pure noise gives about 4 dB, and a dead trace 0. A trace's gain makes no difference.
    """
    ratio, valid = _over_noise(samples, real, _hop(sampling_rate))
    return 10 * moving_mean(ratio, valid, _LONG).amax(-1).clamp_min(1).log10()


def event_level(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return how far each event stands above the noise, in dB: (event,). Steady noise gives 3 to 5.

    `samples` is (event, station, component, time). The level is the highest that the clearer half of the
    live traces (five at most) reach at one time, on average, so that a glitch on one of many counts for
    little. The edges of a record and of its gaps, where filters ring, are left out.
    """
    power, valid = _octave_power(samples.flatten(1, 2), real.flatten(1, 2), _hop(sampling_rate))
    inner = moving_mean(valid.to(power.dtype), torch.ones_like(valid), _INNER) > 0.99
    inner = inner.where(inner.any(-1, keepdim=True), valid)  # a short clip is all edge
    ratio = (power / _heard(noise_level(power, inner))).mean(-2)
    level = 10 * moving_mean(ratio, inner[..., 0, :], _LONG).clamp_min(1).log10()
    clearest = level.topk(min(_WITNESSES, level.shape[1]), 1).values
    count = ((valid.any(-1).sum(1, keepdim=True) + 1) // 2).clamp(1, _WITNESSES)
    rank = torch.arange(clearest.shape[1], device=level.device)[:, None]
    return ((clearest * (rank < count)).sum(1) / count[:, 0]).amax(-1)


def trace_weight(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return each trace's say in its event's class: about 1 if it shows a clear signal, near 0 if none."""
    return torch.sigmoid((signal_level(samples, real, sampling_rate) - 12) / 3)


def event_onset(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return the sample at which each event begins: int64 (event,). See `event_span`."""
    return event_span(samples, real, sampling_rate)[0]


def event_duration(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return how long each event stays above the noise, in seconds: (event,). See `event_span`."""
    onset, end = event_span(samples, real, sampling_rate)
    return (end - onset) / sampling_rate


def event_span(samples: Tensor, real: Tensor, sampling_rate: float) -> tuple[Tensor, Tensor]:
    """Return each event's first sample and the one after its last: two int64 (event,).

    `samples` is (event, station, component, time), without offset or drift. The traces' levels above their
    own noise are summed in dB, so that a dead or noisy station adds nothing and a glitch on one station does
    not outvote an event on several. The event is the stretch around the highest point of that stack in which
    it stays above a fifth of that height, and its onset is the largest step up on the way to that point.
    An event with no real sample spans nothing, at sample 0.
    """
    hop = _hop(sampling_rate)
    ratio, valid = _over_noise(samples.flatten(1, 2), real.flatten(1, 2), hop)
    heard = valid.any(1)
    sharp, smooth = _stack(ratio), _stack(moving_mean(ratio, valid, _LONG))
    frame = torch.arange(ratio.shape[-1], device=ratio.device)
    height, peak = smooth.max(-1, keepdim=True)
    floor = masked_quantile(smooth, heard, _NOISE_QUANTILE)
    quiet = heard & (smooth < floor + _EDGE * (height - floor))
    first = (frame + 1).where(quiet & (frame < peak), 0).amax(-1, keepdim=True)
    last = (frame + 1).where(heard, 0).amax(-1, keepdim=True)
    end = frame.where(quiet & (frame > peak), last).amin(-1)

    around = F.pad((sharp - floor) * heard, (_BEFORE, _AFTER - 1)).unfold(-1, _BEFORE + _AFTER, 1)
    step = around[..., _BEFORE:].mean(-1) - around[..., :_BEFORE].mean(-1)
    onset = step.where((frame >= first - _LONG // 2) & (frame <= peak), -torch.inf).argmax(-1)
    # A frame first hears a strong arrival one hop before its centre reaches it.
    return (onset + 1).minimum(end) * hop, end * hop


def frame_power(samples: Tensor, real: Tensor, window: int, hop: int) -> tuple[Tensor, Tensor]:
    """Return Hann periodograms (..., bin, frame), and which frames are wholly real (..., 1, frame).

    Frame k is centred on the k-th stretch of `hop` samples, and `window` is a multiple of `hop`. Power is
    relative to the square of the trace's largest sample, so that 1e-7 m/s does not underflow.
    """
    margin = (window - hop) // 2
    padding = (margin, window - hop - margin + -samples.shape[-1] % hop)
    x = samples / samples.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(samples.dtype).tiny)
    taper = torch.hann_window(window, dtype=x.dtype, device=x.device) / window**0.5
    spectrum = torch.fft.rfft(F.pad(x, padding).unfold(-1, window, hop) * taper)
    whole = F.pad(real.to(torch.uint8), padding).unflatten(-1, (-1, hop)).amin(-1)
    valid = whole.unfold(-1, window // hop, 1).amin(-1).bool()
    return (spectrum.real.square() + spectrum.imag.square()).mT, valid.unsqueeze(-2)


def noise_level(power: Tensor, valid: Tensor) -> Tensor:
    """Return the power (..., 1) that a tenth of the valid frames stay below, once smoothed."""
    return masked_quantile(moving_mean(power, valid, _SHORT), valid, _NOISE_QUANTILE).clamp_min(_MIN_NOISE)


def added_noise(power: Tensor, noise: Tensor, max_snr_db: float) -> Tensor:
    """Return the power (..., band, 1) to add to each band so that a trace is no clearer than `max_snr_db`.

    `power` is (..., band, frame). What is added has the spectrum of `noise`, so it is as if the event had
    been smaller. Clearness is that of the best frame, averaged over the bands.
    """
    clearness = (power / _heard(noise)).mean(-2, keepdim=True).amax(-1, keepdim=True)
    return noise * (clearness / 10 ** (max_snr_db / 10) - 1).clamp_min(0)


def moving_mean(x: Tensor, valid: Tensor, n: int) -> Tensor:
    """Average the valid frames among the `n` (odd) around each valid frame. Other frames give 0."""

    def total(v: Tensor) -> Tensor:
        padded = F.pad(v, (n // 2, n // 2))
        return sum((padded[..., k : k + v.shape[-1]] for k in range(1, n)), padded[..., : v.shape[-1]])

    weight = valid.to(x.dtype)
    return total(x * weight) * (weight / total(weight).clamp_min(1))


def masked_quantile(x: Tensor, valid: Tensor, q: float) -> Tensor:
    """Return the lower `q` quantile of the valid values along the last axis, which is kept; 0 if none is."""
    count = valid.sum(-1, keepdim=True)
    rank = (q * (count - 1).clamp_min(0)).long().expand(*x.shape[:-1], 1)
    needed = min(int(q * x.shape[-1]) + 2, x.shape[-1])
    lowest = x.where(valid, torch.inf).topk(needed, largest=False).values
    return lowest.gather(-1, rank).where(count > 0, 0)


def _hop(sampling_rate: float) -> int:
    return 16 << max(int(sampling_rate / 2000).bit_length() - 1, 0)


def _heard(noise: Tensor) -> Tensor:
    """Raise the noise (..., band, 1) of empty bands, as resampling leaves, so that they have no say."""
    return noise + 1e-3 * noise.mean(-2, keepdim=True)


def _octave_power(samples: Tensor, real: Tensor, hop: int) -> tuple[Tensor, Tensor]:
    power, valid = frame_power(samples, real, 4 * hop, hop)
    top = round(0.45 * 4 * hop)
    edges = [*(edge for edge in _EDGES if edge < top), top]
    return torch.stack([power[..., low:high, :].sum(-2) for low, high in pairwise(edges)], -2), valid


def _over_noise(samples: Tensor, real: Tensor, hop: int) -> tuple[Tensor, Tensor]:
    """Return power over noise, averaged over the octaves, and which frames are valid: two (..., frame)."""
    power, valid = _octave_power(samples, real, hop)
    return (power / noise_level(power, valid) * valid).mean(-2), valid[..., 0, :]


def _stack(ratio: Tensor) -> Tensor:
    """Sum log power ratios (event, trace, frame) over the traces.

    Whole-number steps make the sum, and with it the onset, exactly the same in any order of the traces.
    """
    return (ratio.clamp_min(1).log() * 256).round().sum(1)
