"""Where an event starts and ends, and how far it stands above the noise, measured from the signal alone.

Everything here works on a trace's power relative to its own noise, taken octave by octave so that ocean
swell or hum in one band does not hide an event in another. Frames are 16 samples apart (4 to 8 ms from
4 kHz up), so the same rules serve seismograms and sound, and none depends on how long a record is.
"""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tremora.signal.passes import as_numbers, in_passes, on_host, samples_per_pass
from tremora.signal.spectra import banded_power

_EDGES = (1, 3, 6, 11, *(20 * 2**k for k in range(16)))  # of the octaves, in bins of a window of four hops
_SHORT, _LONG = 5, 17  # frames over which power is averaged to measure the noise, and to find the event
_BEFORE, _AFTER = 32, 16  # frames compared on either side of a possible onset
_INNER = 13  # frames around one that is clear of an edge
_MOST_TRACES = 5
_ALIKE = 0.5  # the share of the longest trace's length that another needs to be in its pass
_NOISE_QUANTILE = 0.1
_MIN_NOISE = 1e-8  # of the largest sample's square, which keeps a noiseless signal finite
_EDGE = 0.2  # the share of its height above which the stack belongs to the event

CLEAR_DB = 7.0
"""A level above the noise that steady noise does not reach, and that an eye picks out at once."""


class Places(NamedTuple):
    """Where each of some traces belongs: its event and its slot there, and how many of both there are."""

    event: Tensor
    slot: Tensor
    shape: tuple[int, int]


class SignalLevels:
    """Traces (..., time) with their power over their own noise, from which all else here is read.

    With `places` they are a list (trace, time) of some events' live traces. Without, those methods that
    speak of events take them as (event, trace, time).
    """

    def __init__(
        self, samples: Tensor, real: Tensor, sampling_rate: float, places: Places | None = None
    ) -> None:
        self.hop, self.places = 16 << max(int(sampling_rate / 2000).bit_length() - 1, 0), places
        window = 4 * self.hop
        top, bins = round(0.45 * window), np.arange(window // 2 + 1)
        edges = [*(edge for edge in _EDGES if edge < top), top]
        octaves = np.array([(bins >= low) & (bins < high) for low, high in pairwise(edges)], float)
        self.power, self.valid, noise = power_and_noise(samples, real, window, self.hop, octaves)
        self.ratio = (self.power / noise).mean(-2) * self.valid[..., 0, :]
        self.smooth = moving_mean(self.ratio, self.valid[..., 0, :], _LONG)

    def level(self) -> Tensor:
        """See `signal_level`."""
        return 10 * self.smooth.amax(-1).clamp_min(1).log10()

    def weight(self) -> Tensor:
        """See `trace_weight`."""
        return level_weight(self.level())

    def event_level(self) -> Tensor:
        """See `event_level`."""
        inner = moving_mean(as_numbers(self.valid, self.power), None, _INNER) > 0.99
        inner = inner.where(inner.any(-1, keepdim=True), self.valid)  # a short clip is all edge
        ratio = (self.power / _floored(noise_level(self.power, inner))).mean(-2)
        level = self._by_event(10 * moving_mean(ratio, inner[..., 0, :], _LONG).clamp_min(1).log10())
        clearest = level.topk(min(_MOST_TRACES, level.shape[1]), 1).values
        count = ((self._by_event(self.valid.any(-1)).sum(1, keepdim=True) + 1) // 2).clamp(1, _MOST_TRACES)
        rank = torch.arange(clearest.shape[1], device=level.device)[:, None]
        return ((clearest * (rank < count)).sum(1) / count[:, 0]).amax(-1)

    def event_span(self) -> tuple[Tensor, Tensor]:
        """See `event_span`."""
        sharp, smooth = (self._by_event(_steps(x)).sum(1) for x in (self.ratio, self.smooth))
        return self._span(sharp, smooth, self._by_event(self.valid[..., 0, :]).any(1))

    def trace_span(self) -> tuple[Tensor, Tensor]:
        """Return the span of each trace (trace, time), as if it were an event's only one."""
        return self._span(_steps(self.ratio), _steps(self.smooth), self.valid[:, 0])

    def _by_event(self, x: Tensor) -> Tensor:
        if self.places is None:
            return x
        return x.new_zeros(*self.places.shape, *x.shape[1:]).index_put_(self.places[:2], x)

    def _span(self, sharp: Tensor, smooth: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        frame = torch.arange(sharp.shape[-1], device=sharp.device)
        height, peak = smooth.max(-1, keepdim=True)
        floor = masked_quantile(smooth, valid, _NOISE_QUANTILE)
        quiet = valid & (smooth < floor + _EDGE * (height - floor))
        first = (frame + 1).where(quiet & (frame < peak), 0).amax(-1, keepdim=True)
        last = (frame + 1).where(valid, 0).amax(-1, keepdim=True)
        end = frame.where(quiet & (frame > peak), last).amin(-1)

        around = F.pad((sharp - floor) * valid, (_BEFORE, _AFTER - 1))
        after, before = _sums(around[..., _BEFORE:], _AFTER), _sums(around[..., :-_AFTER], _BEFORE)
        step = after / _AFTER - before / _BEFORE
        onset = step.where((frame >= first - _LONG // 2) & (frame <= peak), -torch.inf).argmax(-1)
        # A frame first hears a strong arrival one hop before its centre reaches it.
        return (onset + 1).minimum(end) * self.hop, end * self.hop


def level_weight(level_db: Tensor) -> Tensor:
    """Return the weight of a trace that rises so far above its noise."""
    return torch.sigmoid((level_db - 12) / 3)


def signal_level(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return each trace's peak power over its noise power in dB, shaped as `samples` without time.

    Pure noise gives about 4 dB, and a dead trace 0. A trace's gain makes no difference.
    """
    return SignalLevels(samples, real, sampling_rate).level()


def event_level(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return how far each event stands above the noise, in dB: (event,). Steady noise gives 3 to 5.

    `samples` is (event, station, component, time). The level is the highest that the clearer half of the
    live traces (five at most) reach at one time, on average, so that a glitch on one of many counts for
    little. The edges of a record and of its gaps, where filters ring, are left out.
    """
    return SignalLevels(samples.flatten(1, 2), real.flatten(1, 2), sampling_rate).event_level()


def trace_weight(samples: Tensor, real: Tensor, sampling_rate: float) -> Tensor:
    """Return each trace's weight in its event's class: about 1 if it shows a clear signal, near 0 if none."""
    return SignalLevels(samples, real, sampling_rate).weight()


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
    return SignalLevels(samples.flatten(1, 2), real.flatten(1, 2), sampling_rate).event_span()


def frame_power(
    samples: Tensor, real: Tensor, window: int, hop: int, bank: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Return Hann periodograms (..., band, frame), and which frames are wholly real (..., 1, frame).

    `bank` (band, bin) sums the bins. Frame k is centred on the k-th stretch of `hop` samples, and `window` is
    a multiple of `hop`. Power is relative to the square of the trace's largest sample, so that 1e-7 m/s does
    not underflow.
    """
    margin = (window - hop) // 2
    padding = (margin, window - hop - margin + -samples.shape[-1] % hop)
    taper = torch.hann_window(window, dtype=samples.dtype, device=samples.device)
    weights = torch.tensor(bank / window, dtype=samples.dtype).to(samples.device)

    def power(x: Tensor) -> Tensor:
        x = x / x.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
        return banded_power(F.pad(x, padding), taper, hop, weights)

    missing = ~F.pad(real, padding)
    if on_host(missing) and hop % 8 == 0:  # eight samples at a time
        words, n = missing.contiguous().numpy().view(np.int64), hop // 8
        missing = torch.from_numpy(reduce(np.bitwise_or, (words[..., k::n] for k in range(n))) != 0)
    else:
        missing = missing.to(torch.uint8).unflatten(-1, (-1, hop)).amax(-1)
    valid = _sums(as_numbers(missing, samples), window // hop) == 0
    return power(samples) if samples.ndim == 1 else in_passes(power, samples), valid.unsqueeze(-2)


def power_and_noise(
    samples: Tensor, real: Tensor, window: int, hop: int, bank: np.ndarray
) -> tuple[Tensor, Tensor, Tensor]:
    """Return `frame_power` and its `noise_level`. Only the power of the valid frames means anything.

    Half of a window is often padding. A CPU takes traces of like length together, and leaves theirs out.
    """
    if not (on_host(samples) and samples.ndim == 2 and samples.numel()):
        power, valid = frame_power(samples, real, window, hop, bank)
        return power, valid, noise_level(power, valid)
    n, length = samples.shape
    ends = np.array([max(row.tobytes().rfind(1) + 1, 1) for row in real.numpy()])
    power = samples.new_zeros(n, len(bank), -(-length // hop))
    valid, noise = real.new_zeros(n, 1, power.shape[2]), samples.new_empty(n, len(bank), 1)
    order = np.argsort(-ends, kind="stable")
    while len(order):
        end = int(ends[order[0]])
        size = min(samples_per_pass(samples.device) // end + 1, np.count_nonzero(ends[order] > _ALIKE * end))
        rows, order = torch.from_numpy(order[:size]), order[size:]
        some, there = (x[:, :end].index_select(0, rows) for x in (samples, real))
        own = frame_power(some, there, window, hop, bank)
        for whole, part in zip((power, valid, noise), (*own, noise_level(*own)), strict=True):
            whole[..., : part.shape[2]].index_copy_(0, rows, part)
    return power, valid, noise


def noise_level(power: Tensor, valid: Tensor) -> Tensor:
    """Return the power (..., 1) that a tenth of the valid frames stay below, once smoothed."""
    return masked_quantile(moving_mean(power, valid, _SHORT), valid, _NOISE_QUANTILE).clamp_min(_MIN_NOISE)


def added_noise(power: Tensor, noise: Tensor, max_snr_db: float) -> Tensor:
    """Return the power (..., band, 1) to add to each band so that a trace is no clearer than `max_snr_db`.

    `power` is (..., band, frame). What is added has the spectrum of `noise`, so it is as if the event had
    been smaller. Clearness is that of the best frame, averaged over the bands.
    """
    clearness = (power / _floored(noise)).mean(-2, keepdim=True).amax(-1, keepdim=True)
    return noise * (clearness / 10 ** (max_snr_db / 10) - 1).clamp_min(0)


def moving_mean(x: Tensor, valid: Tensor | None, n: int) -> Tensor:
    """Average the valid frames among the `n` (odd) around each valid frame. Other frames give 0.

    With no `valid`, all frames are.
    """
    weight = x.new_ones(x.shape[-1]) if valid is None else as_numbers(valid, x)
    total, count = (
        _sums(F.pad(v, (n // 2, n // 2)), n) for v in (x if valid is None else x * weight, weight)
    )
    return total * (weight / count.clamp_min(1))


def masked_quantile(x: Tensor, valid: Tensor, q: float) -> Tensor:
    """Return the lower `q` quantile of the valid values along the last axis, which is kept; 0 if none is."""
    count = valid.sum(-1, keepdim=True)
    rank = (q * (count - 1).clamp_min(0)).long().expand(*x.shape[:-1], 1)
    if on_host(x):  # NumPy sorts with vector instructions
        lowest = x + torch.zeros_like(valid, dtype=x.dtype).masked_fill_(~valid, torch.inf)
        lowest.numpy().sort()
    else:
        needed = min(int(q * x.shape[-1]) + 2, x.shape[-1])
        lowest = x.where(valid, torch.inf).topk(needed, largest=False).values
    return lowest.gather(-1, rank).where(count > 0, 0)


def _sums(x: Tensor, n: int) -> Tensor:
    """Return the sum of every `n` neighbours. A running total would lose the noise beside a large event."""
    if n == 1:
        return x
    if n % 2:
        return _sums(x[..., :-1], n - 1) + x[..., n - 1 :]
    half = _sums(x, n // 2)
    return half[..., : -n // 2] + half[..., n // 2 :]


def _floored(noise: Tensor) -> Tensor:
    """Raise the noise (..., band, 1) of empty bands, as resampling leaves, so that they do not count."""
    return noise + 1e-3 * noise.mean(-2, keepdim=True)


def _steps(ratio: Tensor) -> Tensor:
    """Return the logarithm of power ratios, in whole steps.

    Those make a sum over traces, and with it the onset, exactly the same in any order of the traces.
    """
    return (ratio.clamp_min(1).log() * 256).round()
