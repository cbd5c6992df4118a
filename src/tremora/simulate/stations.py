"""What a station makes of motion: its site, its instrument, its noise and its faults.

Frequencies here are in cycles per sample, so the same stations serve seismograms and sound.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from tremora.simulate import waves
from tremora.simulate.draws import Draws, Range


def recorded(motion: Tensor, sizes: Range, draws: Draws) -> tuple[Tensor, Tensor]:
    """Record motion (record, time) at random stations. Return the samples, and which of them are real.

    `sizes` is the range of a record's peak over the deviation of its noise. Small ones are the commonest.
    """
    n, length = motion.shape
    motion = F.pad(motion, (0, length % 2))
    hz = torch.fft.rfftfreq(motion.shape[-1], device=draws.device)
    sensor = _instrument(hz, n, draws)
    motion = waves.unit_peak(waves.coloured(motion, _site(hz, n, draws) * sensor))
    size = sizes[0] * (sizes[1] / sizes[0]) ** draws.uniform((0, 1), n, 1) ** 1.3
    return with_faults((size * motion + background(hz, sensor, draws))[:, :length], draws)


def _over_octaves(hz: Tensor, knots: int, n: int, draws: Draws) -> Tensor:
    """Return random curves (n, frequency) that are smooth over the eight octaves below Nyquist's."""
    place = ((2 * hz).clamp_min(2**-8).log2() / 8 + 1) * 255
    return draws.curve(knots, n, 256)[:, place.long()]


def _site(hz: Tensor, n: int, draws: Draws) -> Tensor:
    peak = waves.resonance(hz, draws.log_uniform((0.015, 0.25), n, 1), draws.uniform((0, 1.5), n, 1))
    return peak * (0.25 * _over_octaves(hz, 7, n, draws) + 0.2 * _over_octaves(hz, 30, n, draws)).exp()


def _instrument(hz: Tensor, n: int, draws: Draws) -> Tensor:
    """Return the gains of broadband and short-period sensors, of which some were sampled more slowly."""
    top = torch.where(draws.chance(0.25, n, 1), draws.uniform((0.18, 0.4), n, 1), 0.45)
    alias = (1 + (hz / top).clamp_max(2) ** 24).reciprocal().clamp_min(1e-3)
    return waves.geophone(hz, draws.log_uniform((0.005, 0.02), n, 1)) * alias


def background(hz: Tensor, sensor: Tensor, draws: Draws) -> Tensor:
    """Return noise (record, time) of about unit power: coloured, gusty, with ocean swell and hum."""
    n, length = len(sensor), 2 * (len(hz) - 1)
    colour = (
        hz.clamp_min(0.004) ** draws.uniform((-1, 0.3), n, 1) * (0.5 * _over_octaves(hz, 12, n, draws)).exp()
    )
    swell = 1 + draws.log_uniform((0.3, 20), n, 1) * waves.band(hz, 0.004, 0.7)
    gusts = (draws.uniform((0, 0.3), n, 1) * draws.curve(16, n, length)).exp()
    cycles = draws.log_uniform((0.03, 0.42), n, 1) * torch.arange(length, device=hz.device)
    hum = draws.chance(0.2, n, 1) * draws.log_uniform((0.1, 2), n, 1) * (2 * math.pi * cycles.frac()).sin()
    return draws.noise(colour * swell * sensor) * gusts + hum


def with_faults(samples: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
    """Clip some records, add spikes and gaps, and cut some short. Return the samples and which are real."""
    n, length = samples.shape
    peak = samples.abs().amax(-1, keepdim=True)
    limit = torch.where(draws.chance(0.15, n, 1), (peak * draws.log_uniform((0.05, 0.8), n, 1)), peak)
    limit = limit.clamp_min(20)  # no digitiser clips its own noise
    samples = samples.clamp(-limit, limit)
    spikes = draws.chance(0.03, n, 3) * draws.normal(n, 3) * draws.log_uniform((5, 60), n, 1)
    samples = samples.scatter_add(1, draws.uniform((0, length - 1), n, 3).long(), spikes)
    place = torch.arange(length, device=samples.device) / length
    gap = (place - draws.uniform((0, 1), n, 1)).abs() < draws.log_uniform((0.002, 0.04), n, 1)
    begun = place >= draws.uniform((-0.15, 0.08), n, 1)
    real = begun & (place < draws.uniform((0.45, 1.8), n, 1)) & ~(gap & draws.chance(0.08, n, 1))
    return samples * real, real
