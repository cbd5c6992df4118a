"""Spectrogram images for an image backbone, rendered in batches on the samples' device."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tremora.errors import TremoraError, log, suggest
from tremora.features.base import FeatureSet, Rows
from tremora.signal.conditioned import live_traces
from tremora.signal.onset import added_noise, masked_quantile
from tremora.signal.passes import as_numbers, full_precision, in_passes
from tremora.signal.spectra import banded_power
from tremora.waveforms import DataSummary, Waveforms

Scale = Literal["linear", "log", "mel"]
Taper = Literal["hann", "kaiser"]
Channel = Literal["peak", "noise", "frame", "sharp"]

_AUTO_WINDOW = 256  # samples
_KAISER_WINDOW, _KAISER_BETA = 1024, 18.0
_SHARPER = 8
_MAX_SIDE = 4096
_NOISE_QUANTILE = 0.2
_FLOOR = 1e-12  # of power, once a trace's largest sample is 1


@dataclass(eq=False, repr=False, kw_only=True)
class Spectrogram(FeatureSet):
    """One image (channel, frequency, time) per live trace, with the lowest frequency in the first row.

    An image does not depend on its trace's gain. Padding and gaps are drawn at each band's noise level, so
    a short record looks like an event in a quiet stretch of continuous data.

    Attributes:
        window_s: the length of a window; "auto" is 256 samples for records of 2,048 to 16,383
            samples, and in proportion for others.
        overlap: the least share of a window that the next one overlaps.
        scale: how rows are spaced in frequency.
        low_hz: the centre of the first row; "auto" is 1/128 of the sampling rate, and lower for longer
            records.
        high_hz: the centre of the last row; "auto" is 0.4 of the sampling rate.
        db_range: the levels that are told apart. "noise" and "frame" channels span half of it.
        height: the number of frequency bands.
        width: the number of columns, which share the record evenly.
        channels: what each channel's level is relative to. "peak": the image's highest point, which gives
            the usual spectrogram. "noise": the band's own background, which takes out the instrument, the
            site and steady hum. "frame": the column's strongest band, which shows the spectrum's shape
            however faint the signal is. "sharp": as "peak", through a window an eighth as long, which shows
            how abruptly a signal begins.
        max_snr_db: the most that a trace is drawn above its noise. A clearer one has its noise raised, so
            that a large event looks like a moderate one of its kind. None leaves the noise as it is.
        taper: the window's shape. "kaiser" is the window of Malfante (2018): β is 18, "auto" makes it 1,024
            samples or at most half the record, and zeros make its transform half as long again.
    """

    window_s: float | Literal["auto"] = "auto"
    overlap: float = 0.75
    scale: Scale = "log"
    low_hz: float | Literal["auto"] = "auto"
    high_hz: float | Literal["auto"] = "auto"
    db_range: float = 60.0
    height: int = 64
    width: int = 64
    channels: Sequence[Channel] = ("peak", "noise", "peak")
    max_snr_db: float | None = None
    taper: Taper = "hann"

    def adapted(self, data: DataSummary) -> Self:
        return self._resolved(data.sampling_rate, round(data.duration_s * data.sampling_rate))

    def renderer(self, n_samples: int) -> SpectrogramRenderer:
        """Return the module that draws traces of `n_samples`. Call it on an adapted feature set."""
        rate, window_s = self.sampling_rate, self.window_s
        if rate is None or window_s == "auto":
            raise TremoraError("This Spectrogram has not seen data yet. Call fit or adapted first.")
        window = max(round(window_s * rate), 2)

        def levels(window: int) -> BandLevels:
            taper = self._weights(window)
            bank = filter_bank(self.frequencies(), np.fft.rfftfreq(len(taper), 1 / rate))
            hop = max(min(int(window * (1 - self.overlap)), n_samples // self.width), 1)
            return BandLevels(n_samples, taper, hop, bank, self.width, self.max_snr_db)

        sharp = levels(max(window // _SHARPER, 4)) if "sharp" in self.channels else None
        return SpectrogramRenderer(levels(window), sharp, self.channels, self.db_range)

    def _weights(self, window: int) -> Tensor:
        """Return the taper of `window` samples, with the zeros that pad its transform on either side."""
        if self.taper == "hann":
            return torch.hann_window(window)
        return F.pad(torch.kaiser_window(window, True, _KAISER_BETA), (window // 4, window // 4))

    def frequencies(self) -> np.ndarray:
        """Return the centre of each row in Hz. Call it on an adapted feature set."""
        low, high = float(self.low_hz), float(self.high_hz)
        if self.scale == "linear":
            return np.linspace(low, high, self.height)
        knee = 700.0 if self.scale == "mel" else 0.0  # mels are the logarithm of 700 Hz + f
        return np.geomspace(low + knee, high + knee, self.height) - knee

    def describe(self, waveforms: Waveforms) -> Rows:
        traces = live_traces(waveforms)
        samples = traces.samples
        settings = self._resolved(waveforms.sampling_rate, samples.shape[-1])
        images = samples.new_zeros(0, len(self.channels), self.height, self.width)
        if len(traces):
            images = in_passes(settings.renderer(samples.shape[-1]).to(samples.device), samples, traces.real)
        return Rows(images, traces.event, len(waveforms), traces.weight)

    def modes(self) -> dict[str, list[str]]:
        return {
            "channel": [f"{i + 1} re {name}" for i, name in enumerate(self.channels)],
            "frequency": [f"{hz:.4g} Hz" for hz in self.frequencies()],
            "time": [f"column {i + 1}" for i in range(self.width)],
        }

    def names(self) -> list[str]:
        channels, bands, columns = self.modes().values()
        return [f"channel {c}, {f}, {t}" for c in channels for f in bands for t in columns]

    def _resolved(self, rate: float, n_samples: int) -> Self:
        self._check()
        stretch = stretch_for(n_samples)
        window = min(_AUTO_WINDOW * stretch, max(n_samples // 8, 8))
        if self.taper == "kaiser":
            window = min(_KAISER_WINDOW, max(n_samples // 2, 8))
        low = rate / (128 * stretch) if self.low_hz == "auto" else self.low_hz
        high = 0.4 * rate if self.high_hz == "auto" else self.high_hz
        low, high = frequency_range(low, high, rate, self.scale, "spectrogram")
        window_s = window / rate if self.window_s == "auto" else self.window_s
        if window_s * rate > max(n_samples, _AUTO_WINDOW):
            raise TremoraError(
                f"The spectrogram's window_s, {window_s:g} s, is longer than the {n_samples / rate:g} s of "
                "an event. Shorten it, or lengthen preprocess.window_s."
            )
        return replace(self, sampling_rate=rate, window_s=window_s, low_hz=low, high_hz=high)

    def _check(self) -> None:
        for value, known in [
            (self.scale, Scale),
            (self.taper, Taper),
            *((name, Channel) for name in self.channels),
        ]:
            if value not in get_args(known):
                raise TremoraError(
                    f'The spectrogram does not know "{value}". {suggest(value, get_args(known))}'
                )
        rules = {
            "window_s": (
                self.window_s == "auto" or self.window_s > 0,
                "a positive number of seconds or auto",
            ),
            "overlap": (0 <= self.overlap < 1, "at least 0 and below 1"),
            "db_range": (self.db_range > 0, "a positive number of dB"),
            "height": (2 <= self.height <= _MAX_SIDE, f"between 2 and {_MAX_SIDE}"),
            "width": (1 <= self.width <= _MAX_SIDE, f"between 1 and {_MAX_SIDE}"),
            "channels": (len(self.channels) > 0, "a list of peak, noise, frame or sharp"),
            "max_snr_db": (self.max_snr_db is None or self.max_snr_db > 0, "a positive number of dB or null"),
        }
        for name, (holds, expected) in rules.items():
            if not holds:
                raise TremoraError(f"The spectrogram's {name} must be {expected}, not {getattr(self, name)}.")


def frequency_range(low: float, high: float, rate: float, scale: Scale, owner: str) -> tuple[float, float]:
    """Check a range in Hz, and end it at the Nyquist frequency if it goes beyond."""
    if high > rate / 2:
        log.warning(
            f"The high_hz of the {owner}, {high:g} Hz, is above the Nyquist frequency of data sampled at "
            f"{rate:g} Hz. Using {rate / 2:g} Hz."
        )
        high = rate / 2
    if not 0 <= low < high or (low == 0 and scale == "log"):
        raise TremoraError(
            f"The {owner} cannot run from {low:g} to {high:g} Hz on a {scale} scale. "
            "Set low_hz below high_hz, and above 0 for a log scale."
        )
    return low, high


def stretch_for(n_samples: int) -> int:
    """Return the power of two by which "auto" lengths grow for a long record, as of sound at a high rate."""
    return 1 << max((n_samples // 8192).bit_length() - 1, 0)


def filter_bank(centres_hz: np.ndarray, bins_hz: np.ndarray) -> np.ndarray:
    """Return (band, bin) triangular weights that sum to 1 in each band.

    A triangle reaches its neighbours' centres, and at least one bin to each side. So bands narrower than a
    bin interpolate, where a usual mel bank would leave them empty.
    """
    reach = np.maximum(np.gradient(centres_hz), bins_hz[1])
    weights = np.maximum(1 - np.abs(bins_hz - centres_hz[:, None]) / reach[:, None], 0)
    return weights / weights.sum(1, keepdims=True)


class SpectrogramRenderer(nn.Module):
    """Maps samples and `real`, both (trace, time), to images (trace, channel, height, width) in [-2, 2]."""

    def __init__(
        self, levels: BandLevels, sharp: BandLevels | None, channels: Sequence[Channel], db_range: float
    ) -> None:
        super().__init__()
        self.levels, self.sharp, self.channels, self.db_range = levels, sharp, tuple(channels), db_range

    def forward(self, samples: Tensor, real: Tensor) -> Tensor:
        with full_precision(samples):
            level, noise = self.levels(samples.float(), real)
            images = {name: self._channel(name, level, noise) for name in set(self.channels) - {"sharp"}}
            if self.sharp is not None:
                images["sharp"] = self._channel("peak", *self.sharp(samples.float(), real))
            return 4 * torch.stack([images[name] for name in self.channels], 1).clamp(0, 1) - 2

    def _channel(self, name: Channel, level: Tensor, noise: Tensor) -> Tensor:
        if name == "peak":
            return 1 + (level - level.amax((1, 2), keepdim=True)) / self.db_range
        if name == "noise":
            return (level - noise) / (self.db_range / 2)
        return 1 + (level - level.amax(1, keepdim=True)) / (self.db_range / 2)


class BandLevels(nn.Module):
    """The level of traces in each band and column, through one length of window."""

    bank: Tensor
    columns: Tensor
    taper: Tensor

    def __init__(
        self,
        n_samples: int,
        taper: Tensor,
        hop: int,
        bank: np.ndarray,
        width: int,
        max_snr_db: float | None,
    ) -> None:
        super().__init__()
        self.max_snr_db, self.hop, window = max_snr_db, hop, len(taper)
        frames = -(-n_samples // self.hop)
        # Frame k is centred on the k-th stretch of `hop` samples.
        before = (window - self.hop) // 2
        self.padding = (before, (frames - 1) * self.hop + window - n_samples - before)
        self.tail = frames * self.hop - n_samples
        self.register_buffer("taper", taper, persistent=False)
        edges, starts = np.linspace(0, n_samples / self.hop, width + 1), np.arange(frames)[:, None]
        shared = np.maximum(np.minimum(starts + 1, edges[1:]) - np.maximum(starts, edges[:-1]), 0)
        for name, matrix in (("bank", bank / window), ("columns", shared / shared.sum(0))):
            self.register_buffer(name, torch.tensor(matrix, dtype=torch.float32), persistent=False)

    def forward(self, samples: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
        """Return the level (trace, band, column) and each band's noise level (trace, band, 1).

        Both are in dB relative to the square of the trace's largest sample.
        """
        x = samples / samples.abs().amax(-1, keepdim=True).clamp_min(1e-30)
        power = banded_power(F.pad(x, self.padding), self.taper, self.hop, self.bank)
        covered = F.pad(as_numbers(real, x), (0, self.tail)).unflatten(-1, (-1, self.hop)).mean(-1)[:, None]
        power, covered = power @ self.columns, covered @ self.columns
        noise = masked_quantile(power, covered > 0.9 * covered.amax(-1, keepdim=True), _NOISE_QUANTILE)
        power = power + (1 - covered).clamp_min(0) * noise
        if self.max_snr_db is not None:
            added = added_noise(power, noise + _FLOOR, self.max_snr_db)
            power, noise = power + added, noise + added
        return 10 * (power + _FLOOR).log10(), 10 * (noise + _FLOOR).log10()
