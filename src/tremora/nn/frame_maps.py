"""The first stage of a frames network: a backbone that slides along images, or along the samples."""

import copy
import itertools
import math
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tremora.data.augment import Augment
from tremora.errors import TremoraError
from tremora.features.sliding import SlidingSamples, SlidingSpectrogram
from tremora.features.spectrogram import Spectrogram
from tremora.nn.backbones import Backbone
from tremora.nn.maps import output_bytes
from tremora.signal.passes import full_precision

PROBE_COLUMNS, PROBE_SAMPLES = 512, 1 << 15
"""The length of the image, or of the record, on which a backbone is measured."""

_UPSAMPLING = (1, 2, 4, 8, 16, 32, 64)  # how much finer a backbone's output may be than its coarsest layer


class FrameMaps(nn.Module):
    """A record's `columns` to a map (station, channel, frequency, frame), and each station's weight by frame.

    Attributes:
        stride, step: the columns and the samples of a frame.
        context: the frames on either side that the backbone looks at.
    """

    backbone: Backbone
    renderer: SlidingSpectrogram | SlidingSamples
    stride: int
    context: int

    @property
    def step(self) -> int:
        return self.renderer.hop * self.stride

    @cached_property
    def frame_bytes(self) -> int:
        """About the memory that one frame of one station takes, measured on the backbone."""
        probe = self.backbone.example()
        frame = self.step if self.backbone.takes_waveforms else self.stride
        size = output_bytes(self.backbone, probe) + 8 * probe.nbytes
        return size * frame // probe.shape[-1] + 256 * self.step

    def columns(self, samples: Tensor) -> Tensor:
        """Return what training mixes, of samples (station, component, time). A gap fills the last frame."""
        return self.renderer.columns(F.pad(samples, (0, -samples.shape[-1] % self.step), value=torch.nan))

    def forward(self, columns: Tensor, augment: Augment | None = None) -> tuple[Tensor, Tensor]:
        with full_precision(columns):
            rendered, weight = self.renderer(columns)
        return self._maps(rendered, augment).float(), weight.unflatten(1, (-1, self.stride)).mean(-1)

    def _maps(self, rendered: Tensor, augment: Augment | None) -> Tensor:
        raise NotImplementedError


class ImageFrames(FrameMaps):
    """For a backbone of spectrograms, with a frame about every `step` samples."""

    def __init__(self, backbone: Backbone, images: Spectrogram, step: float) -> None:
        super().__init__()
        self.backbone, frames, touched = backbone, backbone.shape[2], _touched(backbone)
        if PROBE_COLUMNS % frames or backbone.takes_samples or not 0 < len(touched) < frames - 2:
            raise TremoraError(
                f"recipe=frames needs a sliding backbone, and {backbone.settings.name} looks at its whole "
                "image at once or does not keep time. Use framenet, or an early layer of a ResNet."
            )
        self.stride, self.context = PROBE_COLUMNS // frames, int((touched - frames // 2).abs().max()) + 1
        self.renderer = SlidingSpectrogram(images, max(round(step / self.stride), 1))

    def _maps(self, rendered: Tensor, augment: Augment | None) -> Tensor:
        return self.backbone(rendered if augment is None else augment.images(rendered))


class SampleFrames(FrameMaps):
    """For a backbone of waveforms. A frame, of about `step` samples, is the mean of its outputs there."""

    stride = 2  # so that a column starts in the middle of each frame, where its labels are taken

    def __init__(self, backbone: Backbone, images: Spectrogram, step: float) -> None:
        super().__init__()
        self.backbone, touched = backbone, _touched(backbone)
        try:
            found = _spacing(backbone) if 0 < len(touched) < backbone.shape[2] // 2 else None
            if found:
                self._lay_out(images, step, *found, int(touched[-1] - touched[0]))
                for frames in range(2 * self.context, 2 * self.context + 4):
                    _output(
                        backbone, torch.zeros(1, backbone.channels, frames * self.step + 2 * self._margin)
                    )
        except RuntimeError:  # it takes only some lengths
            found = None
        if found is None:
            raise TremoraError(
                f"recipe=frames needs a sliding backbone, and {backbone.settings.name} looks at its whole "
                "input at once, or takes only some lengths. Set backbone.layer to one before any upsampling, "
                "recurrence, attention, or pooling or normalisation over all of time."
            )

    def _lay_out(self, images: Spectrogram, step: float, spacing: int, period: int, span: int) -> None:
        """Fit frames to outputs that are `spacing` samples apart, of which `span` more see each sample."""
        backbone, unit = self.backbone, math.lcm(period, self.stride)
        hop = max(round(step / unit), 1) * unit // self.stride
        cycle = float(images.sampling_rate or 0) / float(images.low_hz)
        self.renderer = SlidingSamples(backbone.channels, hop, cycle)
        self.context = math.ceil(span * spacing / self.step) + 1
        # Convolutions with no padding lose outputs at both ends, which zeros around the record make up for.
        length = PROBE_SAMPLES // period * period
        lost = length // spacing - _output(backbone, backbone.example()[..., :length]).shape[-1]
        self._margin = max(math.ceil(lost * spacing / 2 / period), 0) * period
        self._spare, self._outputs = 2 * self._margin // spacing - lost, self.step // spacing

    def _maps(self, rendered: Tensor, augment: Augment | None) -> Tensor:
        maps = self.backbone(F.pad(rendered, (self._margin, self._margin)))
        first, frames = self._spare // 2, rendered.shape[-1] // self.step
        return maps[..., first : first + frames * self._outputs].unflatten(-1, (frames, -1)).mean(-1)


@torch.no_grad()
def _output(backbone: Backbone, x: Tensor) -> Tensor:
    """Return the map of one input, with the channels and frequencies as one axis."""
    return copy.deepcopy(backbone).eval()(x)[0].flatten(0, 1)


def _touched(backbone: Backbone) -> Tensor:
    """Return the places in the output that look at the middle of the input, to which a NaN there spreads."""
    x = backbone.example()
    x[..., x.shape[-1] // 2 :][..., :2] = torch.nan
    return _output(backbone, x).isnan().any(0).nonzero()[:, 0]


def _spacing(backbone: Backbone) -> tuple[int, int] | None:
    """Return the samples from one output to the next, and the least shift that only shifts the outputs.

    The second is larger in a network that upsamples. None if there is no such shift.
    """
    half = PROBE_SAMPLES // 2
    x = torch.randn(1, backbone.channels, 2 * PROBE_SAMPLES, generator=torch.Generator().manual_seed(0))
    whole = _output(backbone, x[..., :PROBE_SAMPLES])
    n = whole.shape[-1]
    gained = n - _output(backbone, x[..., :half]).shape[-1]
    spacings = range(half // (gained + 1) + 1, math.ceil(half / (gained - 1))) if gained > 1 else ()
    for outputs, spacing in itertools.product(_UPSAMPLING, spacings):
        if outputs < n // 4:
            shifted = _output(backbone, x[..., outputs * spacing :][..., :PROBE_SAMPLES])
            change = shifted[:, n // 2 - outputs :][:, : n // 8] - whole[:, n // 2 :][:, : n // 8]
            if change.abs().max() <= 1e-3 * whole.std(1).max():
                return spacing, outputs * spacing
    return None
