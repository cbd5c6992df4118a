"""The core type: a padded batch of multi-station, multi-component events."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tremora.errors import TremoraError

COMPONENTS = "ZNE"
"""The order of seismic components."""

FASTEST_SEISMIC_HZ = 500.0

Band = tuple[float, float]


def is_sound(sampling_rate: float) -> bool:
    """Whether signals are sound, not ground motion. An audio file may hold either: the rate decides."""
    return sampling_rate > FASTEST_SEISMIC_HZ


def component_names(n: int, unit: str) -> list[str]:
    """Return Z, N and E, or numbers for the channels of an audio file."""
    lettered = unit != "full scale" and n <= len(COMPONENTS)
    return [COMPONENTS[k] if lettered else str(k + 1) for k in range(n)]


@dataclass(frozen=True, eq=False)
class Waveforms:
    """A batch of events, padded to its own largest one.

    Attributes:
        samples: float32 (event, station, component, time); zero wherever `real` is false.
        real: bool, same shape; false for absent and dead traces, gaps and padding.
        sampling_rate: in Hz.
        stations: each event's station names, in the order of its station axis.
        start: POSIX time of each event's first sample, or None for a recording with no clock.
        band: each event's own (low_hz, high_hz), or None.
        unit: "counts", "m/s", "Pa", or "full scale" for sound.
        pick_s: the seconds from each event's first sample to its P pick, or None. Empty if none has one.
    """

    samples: Tensor
    real: Tensor
    sampling_rate: float
    stations: tuple[tuple[str, ...], ...]
    start: tuple[float | None, ...]
    band: tuple[Band | None, ...]
    unit: str = "counts"
    pick_s: tuple[float | None, ...] = ()

    @classmethod
    def from_array(cls, x: Any, sampling_rate: float, unit: str = "counts") -> Waveforms:
        """Wrap (event, time), (event, component, time) or (event, station, component, time).

        One axis alone is one event. NaN and masked samples are gaps, and a constant trace is dead.
        """
        if not isinstance(x, Tensor):
            x = torch.from_numpy(np.array(np.ma.filled(np.ma.asarray(x, dtype=np.float64), np.nan)))
        if not 1 <= x.ndim <= 4 or x.numel() == 0:
            raise TremoraError(
                "Expected samples shaped (event, time), (event, component, time) or "
                f"(event, station, component, time), but got shape {tuple(x.shape)}."
            )
        if not 0 < sampling_rate < np.inf:
            raise TremoraError(f"The sampling rate must be a positive number of Hz, not {sampling_rate}.")
        x = x[None] if x.ndim == 1 else x
        x = x.reshape(len(x), *[1] * (4 - x.ndim), *x.shape[1:]).float()
        real = x.isfinite()
        varies = x.where(real, -torch.inf).amax(-1) > x.where(real, torch.inf).amin(-1)
        real = real & varies[..., None]
        names = tuple(f"S{i}" for i in range(x.shape[1]))
        n = len(x)
        return cls(x.where(real, 0), real, float(sampling_rate), (names,) * n, (None,) * n, (None,) * n, unit)

    @classmethod
    def concat(cls, batches: Sequence[Waveforms]) -> Waveforms:
        """Join batches of one rate and unit, padding at the end of each axis."""
        batches = list(batches)  # a sequence that streams from disk is read once
        first = batches[0]
        if len(batches) == 1:
            return first
        if any((b.sampling_rate, b.unit) != (first.sampling_rate, first.unit) for b in batches):
            raise ValueError("Only events of one sampling rate and one unit can share a batch.")
        shape = [max(b.samples.shape[axis] for b in batches) for axis in (1, 2, 3)]
        samples = first.samples.new_zeros(sum(map(len, batches)), *shape)
        real = torch.zeros_like(samples, dtype=torch.bool)
        at = 0
        for batch in batches:
            e, s, c, t = batch.samples.shape
            samples[at : at + e, :s, :c, :t] = batch.samples
            real[at : at + e, :s, :c, :t] = batch.real
            at += e
        return replace(
            first,
            samples=samples,
            real=real,
            stations=tuple(names for b in batches for names in b.stations),
            start=tuple(start for b in batches for start in b.start),
            band=tuple(band for b in batches for band in b.band),
            pick_s=tuple(pick for b in batches for pick in b.pick_s or (None,) * len(b)),
        )

    def __len__(self) -> int:
        return len(self.samples)

    def __iter__(self) -> Iterator[Waveforms]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int) -> Waveforms:
        """Return one event as a batch of one, without the padding that its neighbours gave it."""
        index = range(len(self))[index]
        if len(self) == 1 and self._tight():
            return self
        real = self.real[index]
        stations = max(len(self.stations[index]), 1)
        components, length = (int(_extent(real.any(dim=axes))) for axes in ((0, 2), (0, 1)))
        keep = (slice(index, index + 1), slice(stations), slice(max(components, 1)), slice(max(length, 1)))
        return replace(
            self,
            samples=self.samples[keep],
            real=self.real[keep],
            stations=(self.stations[index],),
            start=(self.start[index],),
            band=(self.band[index],),
            pick_s=self.pick_s and (self.pick_s[index],),
        )

    def _tight(self) -> bool:
        last = self.real[0, :, -1:, -1:]
        return len(self.stations[0]) == len(last) and bool(last.any())

    @property
    def live(self) -> Tensor:
        """Which traces hold any real sample: bool (event, station, component)."""
        return self.real.view(torch.uint8).amax(-1).bool()  # many times faster than any() on a CPU

    @property
    def lengths(self) -> Tensor:
        """Samples up to each trace's last real one: int (event, station, component)."""
        return _extent(self.real)

    def traces(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the live traces alone: samples (trace, time), `real` (trace, time), event (trace,)."""
        rows = self.live.flatten().nonzero()[:, 0]
        samples, real = (x.flatten(0, 2).index_select(0, rows) for x in (self.samples, self.real))
        return samples, real, rows // self.samples.shape[1:3].numel()

    def keeping(self, traces: Tensor) -> Waveforms:
        """Mask every trace but those where `traces` (event, station, component) is true."""
        keep = traces[..., None]
        return replace(self, samples=self.samples * keep, real=self.real & keep)

    def channels_as_stations(self) -> Waveforms:
        """Make a station of each audio channel that is held as a component, as reading a file does."""
        if (depth := self.samples.shape[2]) == 1:
            return self
        names = tuple(
            tuple(f"{name}_ch{c + 1}" if c else name for name in own for c in range(depth))
            for own in self.stations
        )
        samples, real = (x.flatten(1, 2)[:, :, None] for x in (self.samples, self.real))
        return replace(self, samples=samples, real=real, stations=names)

    def to(self, device: torch.device | str) -> Waveforms:
        return replace(self, samples=self.samples.to(device), real=self.real.to(device))


def _extent(real: Tensor) -> Tensor:
    position = torch.arange(1, real.shape[-1] + 1, device=real.device, dtype=torch.int32)
    return (real * position).amax(-1).long()


@dataclass(frozen=True)
class DataSummary:
    """What settings left on "auto" are chosen from. It holds nothing about labels.

    Attributes:
        duration_s: the median length of an event's record.
        stations: for each station, the share of events in which it is live, most common first.
        stations_per_event: the median number of live stations.
        components: the most components that any event has.
        equal_lengths: nine records in ten are within 2% of the median length, as clips are.
        picked: some events have a P pick.
    """

    sampling_rate: float
    unit: str
    duration_s: float
    stations: dict[str, float]
    stations_per_event: int
    components: int
    equal_lengths: bool = False
    picked: bool = False

    @property
    def sound(self) -> bool:
        return is_sound(self.sampling_rate)

    @classmethod
    def of(cls, events: Iterable[Waveforms]) -> DataSummary:
        """Summarise events given one at a time."""
        stations, durations_s, components, picked = [], [], 1, False
        for event in events:
            live = event.live[0].any(-1).tolist()
            stations.append([name for name, alive in zip(event.stations[0], live, strict=False) if alive])
            durations_s.append(event.samples.shape[-1] / event.sampling_rate)
            components = max(components, event.samples.shape[2])
            picked |= any(pick is not None for pick in event.pick_s)
        return cls.tally(event.sampling_rate, event.unit, stations, durations_s, components, picked)

    @classmethod
    def tally(
        cls,
        sampling_rate: float,
        unit: str,
        stations: Sequence[Sequence[str]],
        durations_s: Sequence[float],
        components: int,
        picked: bool = False,
    ) -> DataSummary:
        """Summarise each event's live stations and duration."""
        seen = Counter(name for names in stations for name in names)
        return cls(
            sampling_rate,
            unit,
            float(np.median(durations_s)),
            {name: n / len(stations) for name, n in sorted(seen.items(), key=lambda s: (-s[1], s[0]))},
            max(int(np.median([len(names) for names in stations])), 1),
            components,
            bool(np.mean(np.abs(np.divide(durations_s, np.median(durations_s)) - 1) <= 0.02) >= 0.9),
            picked,
        )
