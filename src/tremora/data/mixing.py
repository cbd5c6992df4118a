"""Training batches for a frames network: random crops of stretches, mixed with each other and with noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.utils.data import Dataset

from tremora.config.build import Share
from tremora.data.augment import Augment
from tremora.data.events import EventSet, Record
from tremora.data.presence import Presence
from tremora.data.stretches import Box, Stretch
from tremora.data.traces import EventBatch, draw_traces
from tremora.features.sliding import SlidingSamples, SlidingSpectrogram
from tremora.progress import track
from tremora.waveforms import Waveforms

_CROP = (48, 128)  # the fewest and the most frames
_PASSES, _FEWEST_STEPS = 2, 12  # of an epoch
_ANYWHERE, _ALONE, _FILLED = 0.15, 0.15, 0.6  # shares of the crops


@dataclass(frozen=True)
class Mixing:
    """How crops of training recordings are combined and varied. Zero turns a change off.

    Attributes:
        share: of the crops that get a second one added, so that lone events teach overlaps.
        level_db: the most that one of the two is louder than the other.
        speed: the most that a crop is played faster or slower, as a share; its frequencies stay.
        pitch: the most that a crop is moved in frequency, as a share of the image's height.
        tilt_db: the most that a smooth random filter changes a band.
    """

    share: Share = 0.5
    level_db: Annotated[float, Field(ge=0, le=60)] = 10.0
    speed: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    pitch: Annotated[float, Field(ge=0, le=0.5)] = 0.02
    tilt_db: Annotated[float, Field(ge=0, le=60)] = 6.0


def boxes_of(record: Record) -> list[Box]:
    """Return a stretch's boxes, in seconds from its first sample."""
    assert isinstance(record.event, Stretch)
    return [b._replace(start=b.start - record.lead_s, end=b.end - record.lead_s) for b in record.event.boxes]


def known_at(record: Record, classes: Sequence[str], times: np.ndarray, step_s: float) -> np.ndarray:
    """Return the `Presence` of each class at rising times into a stretch: (class, time).

    A box lasts at least a frame, and gives way just before the next of its class, so that they stay two.
    """
    assert isinstance(record.event, Stretch)
    known = np.full(
        (len(classes), len(times)), Presence.ABSENT if record.event.complete else Presence.UNSURE, "i1"
    )
    boxes = sorted(boxes_of(record), key=lambda box: box.start)
    spans = [slice(*np.searchsorted(times, [b.start, max(b.end, b.start + step_s)])) for b in boxes]
    for box, span in zip(boxes, spans, strict=True):
        if box.known != Presence.UNSURE:
            known[:, span] = Presence.ABSENT
    began: dict[str | None, float] = {}
    for box, span in zip(boxes, spans, strict=True):
        if box.label is None or box.label in classes:
            row = known[slice(None) if box.label is None else classes.index(box.label)]
            if box.known == Presence.PRESENT:
                before = row[np.searchsorted(times, box.start - 1.5 * step_s) : span.start]
                before[(before == Presence.PRESENT) & (box.start - began.get(box.label, 0) > 3 * step_s)] = 0
                began[box.label] = box.start
            row[..., span] = np.maximum(row[..., span], box.known)
    return known


@dataclass(frozen=True, eq=False)
class Packed:
    """One stretch, whose columns (station, column, ...) lie in a file from `first` on.

    Attributes:
        known: (class, column).
        loud: (station,), the power of its events, summed over the bands.
        noise: (station, band), the power where there is no event; None if no such time is known.
        events: (event, 3): the class, the first column and the one after the last.
    """

    first: int
    shape: tuple[int, ...]
    known: np.ndarray
    loud: np.ndarray
    noise: np.ndarray | None
    events: np.ndarray


def pack(
    stretches: EventSet,
    classes: Sequence[str],
    columns_of: Callable[[Waveforms], Tensor],
    renderer: SlidingSpectrogram | SlidingSamples,
    step: int,
    path: Path,
) -> list[Packed]:
    """Write the stretches' columns to `path`."""
    packed, first, rate = [], 0, stretches.sampling_rate
    with path.open("wb") as file:
        for i, record in enumerate(track(stretches.records, "Preparing recordings")):
            columns = columns_of(stretches[i]).cpu()
            power, columns = renderer.band_power(columns).mT, columns.permute(0, 3, 1, 2).contiguous()
            times = np.arange(power.shape[1]) * renderer.hop / rate
            known = known_at(record, classes, times, step / rate)
            highest = torch.from_numpy(known.max(0))
            total = (power / torch.from_numpy(renderer.emphasis)).sum(-1)
            sounding, quiet = highest >= Presence.WEAK_LABEL, highest == Presence.ABSENT
            loud = (
                total[:, sounding].nanquantile(0.9, 1) if sounding.any() else 100 * total.nanmedian(1).values
            )
            noise = power[:, quiet].nanmedian(1).values if quiet.sum() >= 4 else None
            events = [
                (classes.index(box.label), *np.searchsorted(times, box[:2]))
                for box in boxes_of(record)
                if box.label in classes and box.known >= Presence.WEAK_LABEL
            ]
            loud = loud.where(loud > 0, total.nan_to_num().amax(1).clamp_min(1e-30))
            spectrum = None if noise is None or noise.isnan().all() else noise.numpy()
            packed.append(
                Packed(first, columns.shape, known, loud.numpy(), spectrum, np.reshape(events, (-1, 3)))
            )
            first += columns.numel()
            file.write(columns.numpy().tobytes())
    return packed


@dataclass(eq=False)
class Crops(Dataset[EventBatch]):
    """Batches of crops, indexed by step. A crop depends on the seed, the step and its place there alone.

    A batch's `values` are each station's columns, of the kind that a subclass names, and its `target` gives
    the `Presence` of each (crop, class, frame).

    Attributes:
        stride: the columns of a frame.
        balanced: rare classes are drawn more often than their share.
    """

    path: Path
    stretches: Sequence[Packed]
    stride: int
    batch_size: int
    mixing: Mixing
    augment: Augment
    stations: int | None = None
    balanced: bool = True
    seed: int = 0
    passes: int = _PASSES
    rank: int = 0
    world_size: int = 1

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.array([stretch.shape[1] for stretch in self.stretches])

    @cached_property
    def _width(self) -> int:
        return int(np.clip(np.median(self._lengths) // self.stride, *_CROP)) * self.stride

    @property
    def frames(self) -> int:
        """Those of one crop."""
        return self._width // self.stride

    @cached_property
    def _events(self) -> tuple[np.ndarray, np.ndarray]:
        """Each event's stretch, class and columns, and the running sum of the chances of drawing them."""
        events = np.array([(i, *e) for i, own in enumerate(self.stretches) for e in own.events], int)
        events = events.reshape(-1, 4)
        chance = np.bincount(events[:, 1])[events[:, 1]] ** (-0.5 if self.balanced else 0.0)
        chance = chance * np.sqrt(np.maximum((events[:, 3] - events[:, 2]) / self._width, 1))
        return events, chance.cumsum()

    def __len__(self) -> int:
        steps = math.ceil(self.passes * self._lengths.sum() / self._width / self.batch_size)
        return max(steps, _FEWEST_STEPS if self.passes > 1 else 1)

    def __getitem__(self, step: int) -> EventBatch:
        places = range(self.rank, self.batch_size, self.world_size)
        crops = [self._example(np.random.default_rng([self.seed, step, k])) for k in places]
        values = torch.from_numpy(np.concatenate([own for own, _ in crops])).permute(0, 2, 3, 1).contiguous()
        event = torch.repeat_interleave(torch.tensor([len(own) for own, _ in crops]))
        target = np.stack([known[:, self.stride // 2 :: self.stride] for _, known in crops])
        share = torch.tensor(len(crops) / self.batch_size)
        return EventBatch(values, event, torch.ones(len(event)), torch.from_numpy(target), share)

    def _example(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        if rng.random() >= self.mixing.share:
            return self._crop(rng, alone=rng.random() < _ALONE, filled=rng.random() < _FILLED)
        (a, known), (b, other) = (self._crop(rng, alone=False, filled=True) for _ in range(2))
        fainter = np.array(10 ** (-rng.uniform(-1, 1) * self.mixing.level_db / 10), np.float32)
        return _added(a, self._divided(b[np.arange(len(a)) % len(b)], fainter)), np.maximum(known, other)

    def _crop(self, rng: np.random.Generator, alone: bool, filled: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return columns (station, column, ...) with events near 1, and what is known of it.

        `alone` cuts events out of their surroundings, as `predict` gets a box. `filled` carries the
        stretch's own noise on beyond its ends.
        """
        stretch, columns = self._place(rng)
        n, length = stretch.shape[:2]
        stations = draw_traces(
            np.zeros(n, int), np.arange(n), 1.0, rng, self.augment.drop_station, self.stations
        )
        inside = (columns >= 0) & (columns < length)
        if alone and stretch.noise is not None and len(stretch.events):
            chosen = stretch.events[rng.integers(min(2, len(stretch.events))) :: 2]
            kept = inside & ((columns >= chosen[:, 1:2]) & (columns < chosen[:, 2:])).any(0)
            inside, filled = (kept, False) if kept.any() else (inside, filled)
        columns = columns.clip(0, length - 1)
        crop = self._read(stretch, stations, columns)
        crop[:, ~inside] = np.nan
        known = stretch.known[:, columns] * inside
        return self._varied(crop, stretch, stations, filled, rng), known

    def _read(self, stretch: Packed, stations: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return some of a stretch, scaled so that its events are near 1."""
        # Mapped anew each time, so that pages once read do not stay charged to this process.
        whole = np.asarray(np.memmap(self.path, np.float32, "r", 4 * stretch.first, stretch.shape))
        return self._divided(whole[stations[:, None], columns], stretch.loud[stations, None, None, None])

    def _divided(self, columns: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Return the columns with their power divided by this much."""
        raise NotImplementedError

    def _varied(
        self, crop: np.ndarray, stretch: Packed, stations: np.ndarray, filled: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a crop of these stations, `filled` and with its random changes."""
        raise NotImplementedError

    def _place(self, rng: np.random.Generator) -> tuple[Packed, np.ndarray]:
        """Draw a stretch, and the columns to take from it."""
        events, chances = self._events
        offsets = np.arange(self._width) * (1 + self.mixing.speed) ** rng.uniform(-1, 1)
        if not len(events) or rng.random() < _ANYWHERE:
            i = int(np.searchsorted(self._lengths.cumsum(), rng.integers(self._lengths.sum()), "right"))
            start = rng.uniform(0, self._lengths[i]) - offsets[-1] / 2
        else:
            i, _, first, last = events[np.searchsorted(chances, rng.uniform(0, chances[-1]))]
            start = rng.uniform(first, max(last, first + 1)) - rng.uniform(0.1, 0.9) * offsets[-1]
        stretch = self.stretches[i]
        if (
            stretch.known[:, stretch.shape[1] // 2] == Presence.WEAK_LABEL
        ).any():  # so take all of it that fits
            spare = stretch.shape[1] - offsets[-1]
            start = rng.uniform(min(spare, 0), max(spare, 0)) + rng.uniform(-0.1, 0.1) * offsets[-1]
        return stretch, np.floor(start + offsets).astype(int)


@dataclass(eq=False, kw_only=True)
class PowerCrops(Crops):
    """Crops of band power (station, statistic, band, column).

    Attributes:
        hiss: (column, statistic, band), white noise's power over its median.
        emphasis: (band,), what the spectrogram multiplies each band's power by.
    """

    hiss: np.ndarray
    emphasis: np.ndarray

    def _divided(self, columns: np.ndarray, power: np.ndarray) -> np.ndarray:
        return columns / power

    def _varied(
        self, crop: np.ndarray, stretch: Packed, stations: np.ndarray, filled: bool, rng: np.random.Generator
    ) -> np.ndarray:
        width, loud = crop.shape[1], stretch.loud[stations, None, None, None]
        hiss = self.hiss[rng.integers(len(self.hiss) - width, size=(len(stations), 1)) + np.arange(width)]
        bands = np.linspace(0, np.pi, crop.shape[-1], dtype=np.float32)
        if stretch.noise is None:
            spectrum = self.emphasis * np.arange(1, len(bands) + 1, dtype=np.float32) ** -rng.uniform(0, 2)
        else:
            spectrum = stretch.noise[stations, None, None] / loud
            crop = np.where(np.isnan(crop), hiss * spectrum, crop) if filled else crop
        if self.augment.noise and rng.random() < 0.5:
            total = (spectrum / self.emphasis).sum(-1, keepdims=True).clip(1e-20)
            crop = crop + hiss[:, ::-1] * (
                spectrum / total * np.float32(self.augment.noise**2 * 100 ** -rng.random())
            )
        tilt = np.cos(bands * rng.uniform(0.5, 3) + rng.uniform(0, 2 * np.pi)) * rng.random()
        reach = round(self.mixing.pitch * len(bands))
        if shift := rng.integers(-reach, reach + 1):
            crop = crop[..., (np.arange(len(bands)) + shift).clip(0, len(bands) - 1)]
        return (crop * 10 ** (tilt * (self.mixing.tilt_db / 10))).astype(np.float32, copy=False)


@dataclass(eq=False)
class SampleCrops(Crops):
    """Crops of samples (station, component, sample, column). They are mixed at their own speed."""

    def __post_init__(self) -> None:
        self.mixing = replace(self.mixing, speed=0.0)  # to skip or repeat a column would break the waveform

    def _divided(self, columns: np.ndarray, power: np.ndarray) -> np.ndarray:
        return columns / np.sqrt(power)

    def _varied(
        self, crop: np.ndarray, stretch: Packed, stations: np.ndarray, filled: bool, rng: np.random.Generator
    ) -> np.ndarray:
        if filled and stretch.noise is not None:
            quiet = np.flatnonzero(stretch.known.max(0) == Presence.ABSENT)
            some = quiet[(rng.integers(len(quiet)) + np.arange(crop.shape[1])) % len(quiet)]
            crop = np.where(np.isnan(crop), self._read(stretch, stations, some), crop)
        if self.augment.noise and rng.random() < 0.5:
            level = self.augment.noise * 10 ** -rng.random()
            crop = crop + level * rng.standard_normal(crop.shape, np.float32)
        return crop


def _added(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Add two crops. There is a gap only where both have one."""
    return np.where(np.isnan(a), b, np.where(np.isnan(b), a, a + b))
