"""Why an event got its class: how far the class's odds fall when a part of the record is taken away."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import median_filter

from tremora.features.spectrogram import stretch_for
from tremora.model.model import Model
from tremora.waveforms import Waveforms

N_BANDS, N_TIMES = 8, 10

_WINDOW = 128  # samples
_NOISE_QUANTILE = 0.2
_STEADY_BINS = 9  # a steady line that is narrower than half of these is signal, not background
_SAMPLES_AT_ONCE = 1 << 23


@dataclass(frozen=True, eq=False)
class Explanation:
    """The evidence for one event's most probable class. Each value is a fall in its natural log odds.

    Attributes:
        target: that class's number.
        band_edges_hz, time_edges_s: the edges of the bands, and of the stretches after the first sample.
        station: (station,), when it is left out; NaN for an event's only one.
        band, time, band_time: when that part is lowered to the noise at every station.
        station_band: when a band is lowered to the noise at one station.
        level_db: (station, frequency, frame), the spectrogram, for a picture; `frequencies_hz` and `frames_s`
            are its axes.
    """

    target: int
    stations: tuple[str, ...]
    band_edges_hz: np.ndarray
    time_edges_s: np.ndarray
    station: np.ndarray
    band: np.ndarray
    time: np.ndarray
    band_time: np.ndarray
    station_band: np.ndarray
    level_db: np.ndarray
    frequencies_hz: np.ndarray
    frames_s: np.ndarray

    @property
    def deciding_station(self) -> int:
        """The station whose bands hold most evidence. One that is only missed as a reference holds none."""
        return int(self.station_band.max(1).argmax())


def explain_event(model: Model, event: Waveforms, target: int) -> Explanation:
    """Score altered copies of one event with the whole model, preprocessing and all."""
    signal, n_stations = _Signal(event), len(event.stations[0])
    bands_hz, times_s = _edges(model, event)
    bands = np.digitize(signal.frequencies_hz, bands_hz[1:-1]) == np.arange(N_BANDS)[:, None]
    times = np.digitize(signal.frames_s, times_s) == np.arange(1, N_TIMES + 1)[:, None]
    stations = np.eye(n_stations, dtype=bool)
    (whole,) = _log_odds(model, [event], target)

    def fall(altered: Iterable[Waveforms]) -> np.ndarray:
        return whole - _log_odds(model, altered, target)

    band_time = fall(signal.quieted(b[:, None] & t) for b in bands for t in times)
    band = fall(signal.quieted(b[:, None]) for b in bands)
    station, station_band = np.full(1, np.nan), band
    if n_stations > 1:
        station = fall(event.keeping(torch.from_numpy(~s[:, None])) for s in stations)
        station_band = fall(
            signal.quieted(s[:, None, None, None] & b[:, None]) for s in stations for b in bands
        )
    return Explanation(
        target,
        event.stations[0],
        bands_hz,
        times_s,
        station,
        band,
        fall(signal.quieted(t) for t in times),
        band_time.reshape(N_BANDS, N_TIMES),
        station_band.reshape(n_stations, N_BANDS),
        signal.level_db,
        signal.frequencies_hz,
        signal.frames_s,
    )


def _edges(model: Model, event: Waveforms) -> tuple[np.ndarray, np.ndarray]:
    """Divide the band and the part of the record that the model's first member sees."""
    preprocess = next(iter(model.members.values())).recipe.preprocess
    rate, n = event.sampling_rate, event.samples.shape[-1]
    high = float(preprocess.high_hz or min(rate, preprocess.rate) / 2)
    low = min(max(float(preprocess.low_hz or 0), 2 * rate / _window(n)), high / 4)
    first = preprocess(replace(event, start=(0.0,))).start[0] or 0.0
    last = first + float(preprocess.window_s or n / rate)
    return np.geomspace(low, high, N_BANDS + 1), np.linspace(max(first, 0), min(last, n / rate), N_TIMES + 1)


def _window(n_samples: int) -> int:
    return max(min(_WINDOW * stretch_for(n_samples), n_samples // 16 * 4), 4)


def _log_odds(model: Model, events: Iterable[Waveforms], target: int) -> np.ndarray:
    found, events = [], iter(events)
    for first in events:
        some = [first, *itertools.islice(events, _SAMPLES_AT_ONCE // first.samples.numel())]
        found.append(model.score(some).probabilities[:, target])
    p = np.concatenate(found).astype(float).clip(1e-15, 1 - 1e-15)
    return np.log(p / (1 - p))


class _Signal:
    """The part of an event's short-time spectra that stands above each trace's noise."""

    def __init__(self, event: Waveforms) -> None:
        self.event, self.window = event, _window(event.samples.shape[-1])
        self.hop, self.taper = self.window // 4, torch.hann_window(self.window, dtype=torch.float64)
        x, real = event.samples[0].double(), event.real[0]
        x = (x - x.sum(-1, keepdim=True) / real.sum(-1, keepdim=True).clamp_min(1)) * real
        spectra = torch.stft(x.flatten(0, 1), self.window, self.hop, window=self.taper, return_complex=True)
        spectra = spectra.unflatten(0, x.shape[:2])
        size = spectra.abs()
        centres = (torch.arange(size.shape[-1]) * self.hop).clamp_max(x.shape[-1] - 1)
        noise = size.where(real[:, :, None, centres], torch.nan).nanquantile(_NOISE_QUANTILE, -1).nan_to_num()
        noise = noise.minimum(torch.from_numpy(median_filter(noise.numpy(), (1, 1, _STEADY_BINS))))
        # Noise itself peaks at about three times this quantile, and must stay as it is.
        self.excess = spectra * (1 - 3 * noise[..., None] / size.clamp_min(1e-300)).clamp_min(0)
        self.level_db = 10 * np.log10(size.square().sum(1).clamp_min(1e-300).numpy())
        self.frequencies_hz = np.fft.rfftfreq(self.window, 1 / event.sampling_rate)
        self.frames_s = centres.numpy() / event.sampling_rate

    def quieted(self, where: np.ndarray) -> Waveforms:
        """Return the event without its signal `where` (station, 1, frequency, frame) is true."""
        samples = self.event.samples
        part = (self.excess * torch.from_numpy(where)).flatten(0, 1)
        taken = torch.istft(part, self.window, self.hop, window=self.taper, length=samples.shape[-1])
        return replace(self.event, samples=(samples - taken.view(samples.shape)).float() * self.event.real)
