"""A network that slides over a recording, and gives every class a score in every frame."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from tremora.config.registry import takes_waveforms
from tremora.config.unused import Rule
from tremora.data.augment import Augment
from tremora.data.presence import FRAMES_PER_CLIP
from tremora.data.traces import EventBatch
from tremora.errors import TremoraError
from tremora.features.base import FeatureSet, Rows
from tremora.features.spectrogram import Spectrogram
from tremora.nn.backbones import Backbone, BackboneSettings, make_backbone, restored_backbone
from tremora.nn.deep_features import module_state, state_tensors, waveform_size
from tremora.nn.frame_maps import PROBE_COLUMNS, PROBE_SAMPLES, FrameMaps, ImageFrames, SampleFrames
from tremora.nn.heads import Head, HeadSettings, WeightLayer, allowed_rank
from tremora.nn.network import EventNetwork, Events, Layout
from tremora.signal.passes import device_memory, full_precision
from tremora.state import State
from tremora.waveforms import DataSummary, Waveforms

_WINDOWS = (32, 1024)  # the shortest and the longest that "auto" chooses, in samples
_TILE = 2048  # the frames that go through the network at once on a CPU


@dataclass(eq=False, repr=False, kw_only=True)
class FrameFeatures(FeatureSet):
    """A backbone's map of each frame. As a row, a station has their mean and their maximum over the event.

    Attributes:
        step_s: the time from one frame to the next, rounded to whole samples. In training, "auto" is an
            eighth of the shortest class's usual length, or 1/64 of a clip.
    """

    step_s: Annotated[float, Field(gt=0, le=3600)] | Literal["auto"] = "auto"
    spectrogram: Spectrogram = field(default_factory=Spectrogram)
    backbone: BackboneSettings = field(default_factory=BackboneSettings)

    def adapted(self, data: DataSummary) -> Self:
        rate, images = data.sampling_rate, self.spectrogram
        step_s = data.duration_s / FRAMES_PER_CLIP if self.step_s == "auto" else self.step_s
        window = min(max(2 ** round(math.log2(1.5 * step_s * rate)), _WINDOWS[0]), _WINDOWS[1])
        window_s = window / rate if images.window_s == "auto" else images.window_s
        low_hz = 1.5 / window_s if images.low_hz == "auto" else images.low_hz
        images = replace(images, window_s=window_s, low_hz=low_hz)
        backbone = replace(self.backbone, normalize=bool(self.backbone.normalize))
        if takes_waveforms(backbone.name):
            options = {"in_channels": data.components, **backbone.options, "n_samples": PROBE_SAMPLES}
            backbone = replace(backbone, options=options)
        return replace(
            self,
            sampling_rate=rate,
            step_s=step_s,
            spectrogram=images.adapted(replace(data, duration_s=max(2 * window_s, step_s))),
            backbone=backbone,
        )

    @property
    def maps(self) -> FrameMaps:
        """The module itself, built when first needed."""
        if not hasattr(self, "_maps"):
            self._maps = self._around(make_backbone(self.backbone, *self._input))
        return self._maps

    @property
    def _input(self) -> tuple[tuple[int, int], int]:
        """The size on which the backbone is measured, and its channels."""
        if takes_waveforms(self.backbone.name):
            return waveform_size(self.backbone)
        return (self.spectrogram.height, PROBE_COLUMNS), 3

    def _around(self, backbone: Backbone) -> FrameMaps:
        step = float(self.step_s) * float(self.sampling_rate or 0)
        return (SampleFrames if backbone.takes_waveforms else ImageFrames)(backbone, self.spectrogram, step)

    @torch.no_grad()
    def describe(self, waveforms: Waveforms) -> Rows:
        maps, shape = self.maps.to(waveforms.samples.device).eval(), tuple(map(len, self.modes().values()))
        values, weights, events = (
            [waveforms.samples.new_zeros(0, *shape)],
            [waveforms.samples.new_zeros(0)],
            [],
        )
        for e, event in enumerate(waveforms):
            if event.live.any():
                frames, weight = maps(maps.columns(with_gaps(event)[event.live[0].any(1)]))
                real = (weight > 0)[:, None, None]
                mean = (frames * real).sum(-1) / real.sum(-1).clamp_min(1)
                values.append(torch.cat([mean, frames.where(real, frames.amin()).amax(-1)], 1))
                weights.append(weight.amax(1).clamp_min(1e-6))
                events += [e] * len(frames)
        owner = torch.tensor(events, dtype=torch.long, device=waveforms.samples.device)
        return Rows(torch.cat(values), owner, len(waveforms), torch.cat(weights))

    def modes(self) -> dict[str, list[str]]:
        (channels, bands), hz = self.maps.backbone.shape[:2], self.spectrogram.frequencies()
        centres = [f"{hz[int((i + 0.5) * len(hz) / bands)]:.3g} Hz" for i in range(bands)]
        return {
            "channel": [
                f"{statistic} of channel {i}" for statistic in ("mean", "max") for i in range(channels)
            ],
            "frequency": ["all bands"] * bands if self.maps.backbone.takes_waveforms else centres,
        }

    def names(self) -> list[str]:
        return [", ".join(labels) for labels in itertools.product(*self.modes().values())]

    def unused_settings(self) -> Iterator[Rule]:
        yield from super().unused_settings()
        yield "/augment.drop_component", True, "frames keeps a station's components together"
        of_images = (
            "/spectrogram.height /spectrogram.high_hz /spectrogram.scale /spectrogram.overlap "
            "/spectrogram.db_range /augment.time_mask /augment.frequency_mask /augment.extra "
            "/classifier.mixing.speed /classifier.mixing.pitch /classifier.mixing.tilt_db"
        )
        yield of_images, takes_waveforms(self.backbone.name), f"{self.backbone.name} takes waveforms"

    def export_state(self) -> State:
        return module_state(self.maps.backbone)

    def restore_state(self, state: State) -> Self:
        self._maps = self._around(restored_backbone(self.backbone, *self._input, state_tensors(state)))
        return self


def with_gaps(event: Waveforms) -> Tensor:
    """Return one event's samples (station, component, time), NaN where they are not real."""
    return event.samples[0].where(event.real[0], torch.nan)


class FrameNetwork(EventNetwork):
    """An `EventNetwork` that scores each class by itself in each frame; `frames` returns those scores.

    Each station's record passes through the backbone once. The stations' maps are averaged in each
    frame, by how clear they are there, and the head slides along the result. Called as any `EventNetwork`,
    it gives an event the mean of each class's `min_frames` best frames.

    Args:
        width: the frames that the head looks at; an odd number.

    Attributes:
        min_frames: for each class, the frames that a brief event of it lasts.
    """

    maps: FrameMaps  # type: ignore[assignment]
    min_frames: Tensor
    _FEWEST_CLASSES = 1

    def __init__(self, data: Layout, head: HeadSettings, width: int = 5) -> None:
        self.width = width
        super().__init__(data, head=head, standardize=False)
        self.register_buffer("min_frames", torch.ones(len(self.classes), dtype=torch.long))

    @property
    def step(self) -> int:
        """The samples from one frame to the next."""
        return self.maps.step

    @property
    def reach(self) -> int:
        """The frames on either side that a frame's scores depend on."""
        return self._context + math.ceil(self.maps.renderer.reach / self.maps.stride)

    @property
    def _context(self) -> int:
        return self.maps.context + self.width // 2

    def forward(self, events: Events, augment: Augment | None = None) -> Tensor:
        """Return scores (event, class), which are NaN for an event with no usable trace."""
        if isinstance(events, EventBatch):
            return best_mean(self.frames(events, augment), self.min_frames)
        if isinstance(events, Tensor):
            return best_mean(self.slide(events)[None], self.min_frames)
        singles = [with_gaps(e) for some in events for e in some]
        passes = list(self._passes(singles))
        scores = [best_mean(self._together([singles[i] for i in own]), self.min_frames) for own in passes]
        return torch.cat(scores)[torch.tensor(list(itertools.chain(*passes))).argsort()]

    def _passes(self, records: Sequence[Tensor]) -> Iterator[list[int]]:
        """Yield the records that go through the network together. Their lengths are within an octave."""
        frames = [-(-x.shape[-1] // self.step) + 2 * self._edge for x in records]
        own, stations, room = list[int](), 0, self._tile(1)
        for i in sorted(range(len(records)), key=frames.__getitem__):
            stations += len(records[i])
            if own and (stations * frames[i] > room or frames[i] > 2 * frames[own[0]]):
                yield own
                own, stations = [], len(records[i])
            own.append(i)
        yield own

    def _together(self, records: Sequence[Tensor]) -> Tensor:
        """Return the scores (record, class, frame) that `slide` gives each, NaN beyond its end."""
        if len(records) == 1:
            return self.slide(records[0])[None]
        device, edge = self.head.mean.device, self._edge
        counts = torch.tensor([(len(x), -(-x.shape[-1] // self.step)) for x in records])
        shape = max(x.shape[1] for x in records), (int(counts[:, 1].max()) + 2 * edge) * self.step
        samples = records[0].new_full((int(counts[:, 0].sum()), *shape), torch.nan)
        for x, place in zip(records, samples.split(counts[:, 0].tolist()), strict=True):
            place[:, : x.shape[1], edge * self.step :][..., : x.shape[2]] = x
        event, frames = torch.repeat_interleave(counts[:, 0]).to(device), counts[:, 1, None, None].to(device)
        scores = self.of_columns(self.maps.columns(samples.to(device)), event, len(records))[..., edge:-edge]
        return scores.where(torch.arange(scores.shape[-1], device=device) < frames, torch.nan)

    def _tile(self, stations: int) -> int:
        """Return the frames that go through the network at once."""
        device = self.head.mean.device
        if device.type == "cpu":
            return _TILE
        return max(device_memory(device) // 2 // (stations * self.maps.frame_bytes), 1)

    @property
    def _edge(self) -> int:
        """The frames of gap that surround a record."""
        return self._context + math.ceil(self.maps.renderer.window / self.step)

    def frames(self, events: Any, augment: Augment | None = None) -> Tensor:
        """Return scores (event, class, frame), NaN where there are no data. Frame k starts at sample k·step.

        It takes `Waveforms`, a batch of training, or one event's samples (station, component, time).
        """
        if isinstance(events, EventBatch):
            return self.of_columns(events.values, events.event, len(events.target), augment)
        if isinstance(events, Tensor):
            return self.slide(events)[None]
        events = Waveforms.concat(list(events))
        return torch.stack([self.slide(x) for x in events.samples.where(events.real, torch.nan)])

    def slide(self, samples: Tensor) -> Tensor:
        """Return the scores (class, frame) of any length of samples (station, component, time)."""
        if samples.ndim != 3:
            raise TremoraError(f"Expected samples (station, component, time), not {tuple(samples.shape)}.")
        step, n = self.step, -(-samples.shape[-1] // self.step)
        scores = self.head.mean.new_full((len(self.classes), n), torch.nan)
        for first in range(0, n, size := self._tile(max(len(samples), 1))):
            last, lead = min(first + size, n), min(first, self.reach)
            tile = samples[..., (first - lead) * step : (last + self.reach) * step].to(scores.device)
            if len(tile := tile[~tile.isnan().flatten(1).all(1)]):
                scores[:, first:last] = self.whole(tile)[:, lead : lead + last - first]
        return scores

    def whole(self, samples: Tensor) -> Tensor:
        """Return the scores (class, frame) of a record that a gap surrounds, in one pass."""
        edge = self._edge
        columns = self.maps.columns(F.pad(samples, (edge * self.step,) * 2, value=torch.nan))
        return self.of_columns(columns, torch.zeros_like(columns[:, 0, 0, 0], dtype=torch.long), 1)[
            0, :, edge:-edge
        ]

    def of_columns(
        self, columns: Tensor, event: Tensor, n_events: int, augment: Augment | None = None
    ) -> Tensor:
        """Return scores (event, class, frame), given the columns of each station and its `event`."""
        maps, weight = self.maps(columns, augment)
        with full_precision(maps):
            weighted = maps * weight[:, None, None]
            if n_events == 1:  # a plain sum, which every ONNX runtime takes
                total, weight = weighted.sum(0, keepdim=True), weight.sum(0, keepdim=True)
            else:
                total, weight = (
                    x.new_zeros(n_events, *x.shape[1:]).index_add(0, event, x) for x in (weighted, weight)
                )
            scores = self._along_time(total / weight.clamp_min(1e-12)[:, None, None])
            return scores.where(weight[:, None] > 0, torch.nan)

    def _along_time(self, maps: Tensor) -> Tensor:
        layer, width = self.head.layer, self.width
        maps = F.pad(maps, (width // 2, width // 2))
        if isinstance(layer, WeightLayer):  # sliding a weight is a convolution
            return F.conv1d(maps.flatten(1, 2), layer.full_weight().flatten(1, 2), layer.bias)
        return layer(maps.unfold(3, width, 1).movedim(3, 1).flatten(0, 1)).unflatten(0, (len(maps), -1)).mT

    def rows(self, events: Events, augment: Augment | None = None) -> Rows:
        """Return each station's features, pooled over the event's frames."""
        if isinstance(events, EventBatch | Tensor):
            raise TremoraError("A frames network embeds Waveforms, as tremora.read_events gives them.")
        return self.features.describe(Waveforms.concat(list(events)).to(self.head.mean.device))

    def _first_stage(self) -> tuple[FrameMaps, tuple[int, ...]]:
        assert isinstance(self.features, FrameFeatures)
        return self.features.maps, (*self.features.maps.backbone.shape[:2], self.width)

    def _new_head(self, head: nn.Module | HeadSettings | str) -> Head:
        assert isinstance(head, HeadSettings)
        self.head_settings = head
        if head.factored:  # the groups' ranks are those of a larger map; lowering them loses nothing
            head = replace(head, rank=allowed_rank(head.kind, self.shape, head.rank))
        return Head(head.layer(self.shape, len(self.classes)), self.shape)


def best_mean(scores: Tensor, counts: Tensor | Sequence[int]) -> Tensor:
    """Return the mean of each class's highest `counts` scores (event, class, frame). NaN is left out."""
    ordered = scores.where(~scores.isnan(), -torch.inf).sort(-1, descending=True).values
    place = torch.arange(scores.shape[-1], device=scores.device)
    taken = (place < torch.as_tensor(counts, device=scores.device)[:, None]) & (ordered > -torch.inf)
    return (ordered.where(taken, 0).sum(-1) / taken.sum(-1).clamp_min(1)).where(taken.any(-1), torch.nan)
