"""The network of the learned detector: from a station's band levels to its events' onsets and ends."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

N_BANDS, N_OUTPUTS = 4, 3
FINE, COARSE = 2, 10
"""The frames in one step of each of the network's two time scales."""

_FINE_DILATIONS = (1, 2)
_COARSE_DILATIONS = (1, 2, 4, 8, 16, 3, 1)
_LONGEST_AHEAD = 4  # a wider convolution looks only back, so that a live scan need not wait for it


class _Convolution(nn.Linear):
    """A convolution along time of (batch, channel, 1, time), which keeps its weights as a matrix.

    Channels come last in memory, which is twice as fast on a CPU when they are few.
    """

    def __init__(self, inputs: int, outputs: int, taps: int, stride: int = 1, dilation: int = 1) -> None:
        super().__init__(inputs * taps, outputs)
        self.taps, self.stride, self.dilation = taps, stride, dilation

    def forward(self, x: Tensor) -> Tensor:
        kernel = self.weight.view(self.out_features, 1, self.taps, -1).permute(0, 3, 1, 2)
        spare = self.dilation * (self.taps - 1) + 1 - self.stride
        padding = spare if self.dilation > _LONGEST_AHEAD else spare // 2
        y = F.conv2d(x, kernel, self.bias, (1, self.stride), (0, padding), (1, self.dilation))
        return y[..., : x.shape[-1] // self.stride]


class _Residuals(nn.ModuleList):
    def __init__(self, channels: int, dilations: tuple[int, ...]) -> None:
        super().__init__(_Convolution(channels, channels, 3, dilation=d) for d in dilations)

    def forward(self, x: Tensor) -> Tensor:
        for convolution in self:
            x = x + convolution(F.relu(x))
        return x


def _finer(x: Tensor, steps: int) -> Tensor:
    """Spread the channels of each step over `steps` steps."""
    batch, channels, _, time = x.shape
    return x.permute(0, 2, 3, 1).reshape(batch, 1, time * steps, channels // steps).permute(0, 3, 1, 2)


class OnsetNet(nn.Module):
    """A U-Net with two time scales. The fine one sees onsets; the coarse one knows an S wave by its P.

    It takes (station, frame, input): each band's level, and whether the frame is known. The frames must be a
    multiple of `COARSE`. It gives three logits for each frame: of an onset here, of the latest event still
    going on, and of that being a regional earthquake whose S wave has come. Nothing is normalised over time
    or over the batch, so an output depends on `REACH` alone.
    """

    REACH = (630, 140)
    """The frames before and after an output that can change it, at most."""

    def __init__(self, fine: int = 24, coarse: int = 48) -> None:
        super().__init__()
        ratio = COARSE // FINE
        self.stem = _Convolution(N_BANDS + 1, fine, 3 * FINE, FINE)
        self.before = _Residuals(fine, _FINE_DILATIONS)
        self.down = _Convolution(fine, coarse, ratio, ratio)
        self.context = _Residuals(coarse, _COARSE_DILATIONS)
        self.up = _Convolution(coarse, fine * ratio, 1)
        self.after = _Residuals(fine, _FINE_DILATIONS)
        self.head = _Convolution(fine, N_OUTPUTS * FINE, 3)
        with torch.no_grad():
            self.head.bias[::N_OUTPUTS] = -4  # onsets are rare

    def forward(self, levels: Tensor) -> Tensor:
        x = self.before(self.stem(levels[:, None].permute(0, 3, 1, 2)))
        context = self.context(self.down(F.relu(x)))
        x = self.after(x + _finer(self.up(F.relu(context)), COARSE // FINE))
        return _finer(self.head(F.relu(x)), FINE)[:, :, 0].transpose(1, 2)
