"""The physics that every simulated record is made of. Arguments broadcast, and time or frequency is last."""

import math

import torch
from torch import Tensor


def band(hz: Tensor, centre_hz: Tensor | float, octaves: Tensor | float) -> Tensor:
    """Return a gain that is a Gaussian in log frequency, with a deviation of `octaves`."""
    return (-0.5 * ((hz.clamp_min(1e-3) / centre_hz).log2() / octaves).square()).clamp_min(-80).exp()


def envelope(time_s: Tensor, rise_s: Tensor | float, decay_s: Tensor | float) -> Tensor:
    """Return an amplitude that is zero before time 0, rises to a peak of one, and dies away."""
    time_s = time_s.clamp_min(0)
    rise, decay = ((-time_s / scale).clamp_min(-40).exp() for scale in (rise_s, decay_s))
    return unit_peak((1 - rise).square() * decay)


def coloured(white: Tensor, gain: Tensor) -> Tensor:
    """Filter samples by a `gain` at the frequencies of their real Fourier transform."""
    return torch.fft.irfft(torch.fft.rfft(white) * gain, white.shape[-1])


def attenuation(hz: Tensor, t_star_s: Tensor | float) -> Tensor:
    """Return the gain of a path whose travel time divided by its quality factor is `t_star_s`."""
    return (-math.pi * hz * t_star_s).exp()


def resonance(hz: Tensor, centre_hz: Tensor | float, height: Tensor | float) -> Tensor:
    """Return the gain of a site that amplifies by 1 + `height` at `centre_hz`, over about an octave."""
    return 1 + height * band(hz, centre_hz, 0.25 / math.log(2))


def geophone(hz: Tensor, corner_hz: Tensor | float) -> Tensor:
    """Return the gain of a velocity sensor that is damped to 0.707 of critical."""
    ratio = (hz / corner_hz).square()
    return ratio / (1 + ratio.square()).sqrt()


def arrivals(hz: Tensor, delays_s: Tensor, sizes: Tensor) -> Tensor:
    """Return the complex gain of waves (..., wave) that arrive after `delays_s` with `sizes`."""
    return (sizes[..., None] * (-2j * math.pi * delays_s[..., None] * hz).exp()).sum(-2)


def unit_peak(x: Tensor) -> Tensor:
    return x / x.abs().amax(-1, keepdim=True).clamp_min(1e-30)


def unit_power(x: Tensor) -> Tensor:
    return x / x.square().mean(-1, keepdim=True).sqrt().clamp_min(1e-30)
