"""A real event as a scan would hand it to a model: at one station, faint, cut short, or in another's coda.

Times are those of records of 50 s or more at 50 Hz or more, and follow shorter or slower ones in proportion.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor

from tremora.signal.filters import butterworth, detrend
from tremora.signal.onset import SignalLevels, masked_quantile
from tremora.simulate.draws import Draws
from tremora.simulate.waves import band, envelope
from tremora.waveforms import Waveforms

Condition = Literal["one_station", "faint", "cut_short", "crowded"]
CONDITIONS: tuple[Condition, ...] = get_args(Condition)

_STATIONS, _WITHIN_DB = 3, 12.0  # a copy is of one of the clearest few stations
_FAINT, _CLEAR = (4.0, 12.0), (12.0, 80.0)  # the event's peak over the deviation of the added noise
_CUT_S, _BEFORE_S = (5.0, 20.0), (1.0, 10.0)  # after the onset if cut short, and before it if crowded
_CODA = (0.03, 0.25)  # the deviation of an earlier event's coda, over the event's peak
_SCATTER_S = (0.3, 1.5)
_SEGMENT = 128  # samples in which a trace's own noise is measured


@dataclass(frozen=True, eq=False)
class Original:
    """An event's clearest stations, each cut around the onset as a scan cuts it.

    Attributes:
        event: those stations, the clearest first; not real where the record is shorter than the cut.
        noise: (station, component, frequency), the amplitude spectrum of each trace's own noise.
        time: of each sample after the onset, in the seconds that this module's lengths are given in.
        duration: the event's, in those.
    """

    event: Waveforms
    noise: Tensor
    time: Tensor
    duration: float

    @classmethod
    def of(cls, event: Waveforms, cut_s: tuple[float, float]) -> Original:
        """`cut_s` is the seconds before and after the onset."""
        rate, live = event.sampling_rate, event.live[0]
        first = torch.arange(len(live)), live.int().argmax(1)
        real = event.real[0][first]
        levels = SignalLevels(detrend(event.samples[0][first], real)[None], real[None], rate)
        level, (onset, end) = levels.level()[0].where(live.any(1), -torch.inf), map(int, levels.event_span())
        clearest = level.argsort(descending=True, stable=True)[:_STATIONS]
        clearest = clearest[level[clearest] >= level.max() - _WITHIN_DB]
        real = event.real[0, clearest]
        samples = detrend(event.samples[0, clearest], real)
        before, n = round(cut_s[0] * rate), max(round(sum(cut_s) * rate), 2)
        cut = (F.pad(x, (before, n))[None, ..., onset : onset + n] for x in (samples, real))
        stations = (tuple(event.stations[0][s] for s in clearest.tolist()),)
        second = min(sum(cut_s) * rate / 50, max(rate, 50))  # in samples
        return cls(
            replace(event, samples=next(cut), real=next(cut), stations=stations, start=(None,), pick_s=()),
            noise_spectrum(samples, real),
            (torch.arange(n) - before) / second,
            (end - onset) / second,
        )

    def copy(self, condition: Condition, draws: Draws) -> Waveforms:
        """Return the event at one station, in other noise. A faint one may also have come by another path.

        A faint one is not shortened, though small events are shorter: models then took quakes for rockfalls.
        """
        s, time = self._station(draws), self.time
        x, real = self.event.samples[0, s], self.event.real[0, s]
        scale = x.abs().max().clamp_min(1e-30)
        # The trace's own noise goes on where its record does not, lest its length tell the class.
        kept = self._faded(real)
        x = x / scale * kept
        if condition == "faint" and draws.chance(0.5):
            x = self._scattered(x, draws)
        own = F.interpolate(self.noise[s, None] / scale, len(self._hz), mode="linear", align_corners=True)[0]
        x = x + (1 - kept.square()).clamp_min(0).sqrt() * self._noise(own, draws) * _rms(own)
        peak = self._above_swell(x)[:, time > -3].abs().max()
        deviation = peak / draws.log_uniform(_FAINT if condition == "faint" else _CLEAR)
        x = x + deviation * self._background(len(x), draws)
        for _ in range(int(draws.uniform((0, 4)))):  # other events, too small to be listed
            size = (deviation * draws.log_uniform((0.5, 2))).minimum(peak / 8)
            shape = envelope(
                time - draws.uniform((float(time[0]), float(time[-1]))), 0.1, draws.log_uniform((1, 5))
            )
            x = x + size * shape * self._burst(len(x), draws)
        inside = torch.ones_like(time, dtype=torch.bool)
        if condition == "cut_short":
            # The mere start of a long event would teach that brief events are of its class.
            inside = time < draws.uniform(_CUT_S).clamp_min(self.duration / 2)
        elif condition == "crowded":
            since = time + draws.uniform(_BEFORE_S)
            x, inside = x + peak * draws.log_uniform(_CODA) * self._coda(since, len(x), draws), since > 0
        return self._at(s, scale * x[:, inside])

    def without_event(self, draws: Draws) -> Waveforms:
        """Return what lies between events: noise that swells, and half of the time the end of a coda."""
        s, components, since = self._station(draws), self.noise.shape[1], self.time - self.time[0]
        x = self._background(components, draws)
        x = x + draws.chance(0.5) * draws.log_uniform((1, 4)) * self._coda(since, components, draws)
        return self._at(s, _rms(self.noise[s]).max() * x[:, since <= since[-1] * draws.uniform((0.4, 1))])

    def _station(self, draws: Draws) -> int:
        return int(draws.uniform((0, 1)) * len(self.noise)) % len(self.noise)

    def _at(self, s: int, x: Tensor) -> Waveforms:
        real = self.event.real[0, s].any(-1, keepdim=True).expand_as(x).contiguous()
        samples, station = detrend(x * real, real, "mean"), self.event.stations[0][s]
        return replace(self.event, samples=samples[None, None], real=real[None, None], stations=((station,),))

    @property
    def _hz(self) -> Tensor:
        """The frequencies that noise is drawn at, relative to 1 Hz in data of 50 Hz or more."""
        n = 2 * next_fast_len(len(self.time) // 2 + 1, real=True)
        return torch.fft.rfftfreq(n, 1 / max(self.event.sampling_rate, 50))

    def _noise(self, gain: Tensor, draws: Draws) -> Tensor:
        return draws.noise(gain)[..., : len(self.time)]

    def _above_swell(self, x: Tensor) -> Tensor:
        """Ocean swell does not hide an event, so sizes are measured above 1 Hz."""
        return butterworth(x, max(self.event.sampling_rate, 50), 1.0, None, 2)

    def _faded(self, real: Tensor) -> Tensor:
        """Return 1 within the record, falling to 0 over a second or so towards its ends and its gaps."""
        half = max(round(1 / float(self.time[1] - self.time[0])), 1)
        total = F.pad(real.float()[None], (half + 1, half), mode="replicate")[0].cumsum(-1)
        share = (total[:, 2 * half + 1 :] - total[:, : -2 * half - 1]) / (2 * half + 1)
        return (2 * share - 1).clamp(0, 1) * real

    def _scattered(self, x: Tensor, draws: Draws) -> Tensor:
        """A longer path spreads each arrival into a train of its own, which blunts the onset."""
        since, n = (self.time - self.time[0]) / draws.log_uniform(_SCATTER_S), 4 * (len(self._hz) - 1)
        path = draws.normal(len(since)) * since * (-since).exp()
        spectrum = torch.fft.rfft(x, n) * torch.fft.rfft(path / path.norm(), n)
        return torch.fft.irfft(spectrum, n)[:, : len(since)]

    def _background(self, components: int, draws: Draws) -> Tensor:
        """Return noise of about unit deviation, whose spectrum mostly falls, and whose level swells."""
        hz, since = self._hz, self.time - self.time[0]
        place = (hz / 0.25).clamp_min(1).log() / (hz[-1] / 0.25).log()
        decibels = _along((4 * draws.normal(9) - 1.5).cumsum(0), place)
        x = self._noise((10 ** (decibels / 20) * (hz > 0.1)).expand(components, -1), draws)
        swell_db = draws.uniform((0, 3)) * draws.curve(int(since[-1] / 5) + 2, len(since))
        return x / _rms(self._above_swell(x)) * 10 ** (swell_db / 20)

    def _burst(self, components: int, draws: Draws) -> Tensor:
        """Return noise of unit deviation in a band that another event might have."""
        gain = band(self._hz, draws.log_uniform((1, 12)), draws.uniform((0.4, 1.2)))
        return self._noise(gain.expand(components, -1), draws)

    def _coda(self, since: Tensor, components: int, draws: Draws) -> Tensor:
        return self._burst(components, draws) * (-since.clamp_min(0) / draws.log_uniform((2, 12))).exp()


def noise_spectrum(samples: Tensor, real: Tensor) -> Tensor:
    """Return the amplitude spectrum (..., frequency) of the quieter stretches; its RMS is their deviation."""
    peak, taper = samples.abs().amax(-1, keepdim=True).clamp_min(1e-30), torch.hann_window(_SEGMENT)
    x, real = (F.pad(y, (0, max(_SEGMENT - y.shape[-1], 0))) for y in (samples / peak, real))
    x, whole = x.unfold(-1, _SEGMENT, _SEGMENT // 2), real.unfold(-1, _SEGMENT, _SEGMENT // 2).all(-1, True)
    power = torch.fft.rfft((x - x.mean(-1, keepdim=True)) * taper).abs().square() / taper.square().sum()
    # The power of noise is exponentially distributed, so 15% of its values lie below 0.1625 of its mean.
    quiet = masked_quantile(power.mT, whole.mT, 0.15)[..., 0]
    return peak * (quiet / 0.1625).sqrt()


def _along(knots: Tensor, place: Tensor) -> Tensor:
    """Return the line through evenly spaced `knots`, at places from 0 to 1."""
    return torch.from_numpy(np.interp(place.numpy(), np.linspace(0, 1, len(knots)), knots.numpy())).float()


def _rms(x: Tensor) -> Tensor:
    return x.square().mean(-1, keepdim=True).sqrt()
