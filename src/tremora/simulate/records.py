"""Records of random sources: their paths, and the waves that reach a station."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from tremora.simulate import waves
from tremora.simulate.draws import Draws, Range
from tremora.simulate.sources import PARTS, SEISMIC, SOUND, SourceKind, Sources
from tremora.simulate.stations import recorded

N_SAMPLES = 4096
SIZES = (3.0, 3000.0)
"""A record's peak over the deviation of its noise: from barely visible to a thousand times that."""

_COARSE = 8  # samples between the points at which envelopes are computed
_OVERTONES = 6


@dataclass(frozen=True)
class Medium:
    """What waves travel through, and how they are sampled.

    Attributes:
        travel_s: the range of the first wave's travel time, which stands for distance.
        quality: the range of the quality factor Q.
        s_lag: how long the S wave follows the P wave, as a share of the travel time; 0 if there is none.
        onset: the range of the share of the record that lies before the source begins.
    """

    kinds: Mapping[str, SourceKind]
    sampling_rate: float
    travel_s: Range
    quality: Range
    s_lag: float
    onset: Range

    @property
    def duration_s(self) -> float:
        return N_SAMPLES / self.sampling_rate


GROUND = Medium(SEISMIC, 70.0, (0.3, 8.0), (80, 800), 0.73, (0.12, 0.16))
AIR = Medium(SOUND, 2000.0, (0.005, 0.1), (100, 1000), 0.0, (0.0, 0.5))


@dataclass(frozen=True, eq=False)
class Paths:
    """The way from each source to its station. Each tensor is (source, 1, 1).

    Attributes:
        onset_s: when the first wave arrives.
        t_star_s: the travel time divided by the quality factor.
        s_over_p: the S wave's amplitude over the P wave's.
        surface: the surface wave's amplitude over the S wave's; large for a shallow source.
    """

    onset_s: Tensor
    travel_s: Tensor
    t_star_s: Tensor
    s_over_p: Tensor
    surface: Tensor


@dataclass(frozen=True, eq=False)
class Records:
    """Records (record, time) in units of the noise's deviation.

    Attributes:
        real: false in gaps, and beyond the ends of a short record.
        clean: the same motion with no site, instrument, noise or fault, and a peak of one.
    """

    samples: Tensor
    real: Tensor
    clean: Tensor


def simulate(medium: Medium, n_sources: int, n_stations: int, draws: Draws) -> Records:
    """Record new sources at several stations: all sources at the first, then all at the second, and so on."""
    sources = Sources.draw(n_sources, medium.kinds, medium.duration_s, draws).repeated(n_stations)
    n = len(sources)

    def shared(values: Tensor) -> Tensor:
        return values.repeat(n_stations, 1, 1)

    travel_s = shared(draws.log_uniform(medium.travel_s, n_sources, 1, 1)) * draws.factor(0.45, n, 1, 1)
    quality = shared(draws.log_uniform(medium.quality, n_sources, 1, 1)) * draws.factor(0.3, n, 1, 1)
    s_over_p = shared(draws.log_uniform((0.3, 6), n_sources, 1, 1)) * draws.factor(0.3, n, 1, 1)
    surface = shared(draws.log_uniform((0.03, 1.2), n_sources, 1, 1)) * draws.factor(0.3, n, 1, 1)
    onset_s = shared(draws.uniform(medium.onset, n_sources, 1, 1)) * medium.duration_s
    onset_s = onset_s + 0.5 * travel_s * draws.normal(n, 1, 1)
    paths = Paths(onset_s, travel_s, travel_s / quality, s_over_p, surface)
    clean = ground_motion(sources, paths, medium, draws)
    # Now and then an unrelated, smaller event falls into the record.
    stray = draws.chance(0.08, n, 1) * draws.log_uniform((0.05, 0.6), n, 1)
    motion = clean + stray * clean.roll((1, N_SAMPLES // 2), (0, 1))
    return Records(*recorded(motion, SIZES, draws), clean)


def ground_motion(sources: Sources, paths: Paths, medium: Medium, draws: Draws) -> Tensor:
    """Return each source's motion (source, time) at the end of its path, with a peak of one.

    Every part arrives as a P wave, a later and duller S wave, and a slow surface wave that leaves the coda.
    Scattering draws them out with distance. In air, the later two are the reverberation.
    """
    rate, n = medium.sampling_rate, len(sources)
    source, part = sources.size[..., 0].nonzero(as_tuple=True)

    def own(values: Tensor, spread: float = 0.0) -> Tensor:
        values = values.expand(n, PARTS, 1)[source, part]
        return values * draws.factor(spread, len(source), 1) if spread else values

    time_s = torch.arange(N_SAMPLES, device=draws.device) / rate
    hz = torch.fft.rfftfreq(N_SAMPLES, 1 / rate, device=draws.device)
    travel, centre, octaves = own(paths.travel_s), own(sources.centre_hz, 0.08), own(sources.octaves, 0.1)
    rise, decay = own(sources.rise_s, 0.2) + 0.03 * travel, own(sources.decay_s, 0.15)
    # An emergent signal is first seen some way into its rise, and windows are placed on what is seen.
    start = own(paths.onset_s - 0.2 * sources.rise_s[:, :1].clamp_max(0.3 * medium.duration_s))
    since = time_s - start - own(sources.delay_s, 0.1)
    coarse = since[:, _COARSE // 2 :: _COARSE]
    swell = (own(sources.roughness) * draws.curve(40, *coarse.shape)).exp() * own(sources.size, 0.2)
    beat = (math.pi * own(sources.pulse_hz) * coarse).sin().square()
    swell = swell * (-own(sources.pulse_sharpness) * beat).clamp_min(-30).exp()

    tonal = own(sources.tonal)[:, 0].nonzero()[:, 0]
    pitch = own(sources.glide)[tonal] * (since[tonal] / (rise + decay)[tonal]).clamp(0, 1.5)
    waver = (2 * math.pi * own(sources.pulse_hz)[tonal] * since[tonal]).sin()
    pitch = pitch + 0.05 * own(sources.pulse_sharpness)[tonal] * waver + 0.02 * draws.curve(30, *pitch.shape)
    tones = _tones(centre[tonal] / rate * pitch.exp2(), octaves[tonal])

    motion = torch.zeros(n, N_SAMPLES, device=draws.device)
    coda = decay + travel * draws.log_uniform((0.3, 1.5), len(source), 1)
    lag, s_over_p = medium.s_lag * travel, own(paths.s_over_p) if medium.s_lag else torch.tensor(0.3)
    phases = [
        (waves.envelope(coarse, rise, decay), 1.0),
        (waves.envelope(coarse - lag, rise + 0.1 * travel, (decay + coda) / 2) * s_over_p, 0.8),
        (
            waves.envelope(coarse - 1.6 * lag, rise + 0.5 * travel, 1.5 * coda)
            * s_over_p
            * own(paths.surface),
            0.5,
        ),
    ]
    for shape, duller in phases:
        peak = centre * duller ** octaves.clamp_max(1)  # a resonance keeps its pitch
        spectrum = waves.band(hz, peak, octaves) + 0.02 * waves.band(hz, peak, 1.5)
        carrier = draws.noise(spectrum).index_copy_(0, tonal, tones)
        fine = F.interpolate((shape * swell)[:, None], scale_factor=_COARSE, mode="linear")[:, 0]
        motion.index_add_(0, source, carrier * fine)
    return waves.unit_peak(waves.coloured(motion, waves.attenuation(hz, paths.t_star_s[:, 0])))


def _tones(cycles_per_sample: Tensor, brightness: Tensor) -> Tensor:
    """Return tones (tone, time) of unit power, with the overtones that lie below the Nyquist frequency."""
    k = torch.arange(1, _OVERTONES + 1, device=brightness.device)[:, None]
    phase = 2 * math.pi * cycles_per_sample.cumsum(-1).frac()[:, None]
    sizes = k ** (-1 / brightness[:, None]) * (k * cycles_per_sample[:, None] < 0.5)
    return waves.unit_power((sizes * (k * phase).sin()).sum(1))
