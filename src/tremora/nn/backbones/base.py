"""What all backbones share: their settings, the cut at a layer, and which layers learn."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from tremora.config.unused import Rule
from tremora.errors import TremoraError, suggest
from tremora.nn.backbones import cutting

LARGEST_IMAGE = 2048
BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


@dataclass(frozen=True)
class BackboneSettings:
    """Which network to use, and how much of it learns.

    Attributes:
        name: a timm model, such as "resnet18.a1_in1k"; an encoder on the Hugging Face hub, such as
            "facebook/dinov2-small"; or a registered backbone.
        layer: the module whose output is the feature map, such as "layer2" or "blocks.5"; or the number
            of one of the network's stages, counted as a Python list is. None is the whole of a registered
            backbone, as is a number if it lists no `stages`, and the last stage of any other.
        weights: "pretrained" (Tremora's own, or from the Hugging Face hub), "random", a model's folder,
            one that `tremora pretrain` wrote, or the path of a .safetensors file.
        freeze: in fine-tuning, the last module that stays fixed; or "none", or "all". "auto" fixes
            every stage that ends before the cut, so that only the last one learns; of random weights,
            it fixes none.
        learning_rate: the backbone's own, in fine-tuning.
        freeze_norm: keep the batch statistics that came with the weights while fine-tuning, since the
            traces of a batch are few and alike.
        normalize: scale images by the mean and deviation that the network was pretrained with. Otherwise
            they run from -2 to 2. "auto" is true for a model, and false for `embed` without one.
        options: further arguments of a registered backbone or a hub encoder.
        file: an ONNX or TFLite model of samples, in place of all that. It is frozen, and `layer` is the name
            of one of its tensors.
    """

    name: str = "resnet18.a1_in1k"
    layer: str | int | None = 2
    weights: str = "pretrained"
    freeze: str = "auto"
    learning_rate: float = 1e-4
    freeze_norm: bool = True
    normalize: bool | Literal["auto"] = False
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    file: str | None = None

    def unused_settings(self) -> Iterator[Rule]:
        yield "learning_rate freeze_norm", self.freeze == "all", "backbone.freeze is all"


class Backbone(nn.Module):
    """Map images (batch, channel, height, width) to feature maps (batch, channel', height', width').

    There is a subclass for each source of networks. Its constructor builds the whole network, and calls
    `_cut` and then `_freeze`.

    Attributes:
        body: the network itself, without the layers beyond the cut.
        layer: the name of the module at which it is cut; None if it is whole.
        shape: that of one map.
        takes_samples: it is given each trace itself, as an image of one row.
        takes_waveforms: it is given (station, component, time), and `image_size` is (1, samples).
        untrained: it is a user's own network, with no file of weights behind it.
        architecture: what a model must store beside the settings and the weights, to build it again.
    """

    mean: Tensor | None
    std: Tensor | None
    takes_samples = takes_waveforms = untrained = False
    architecture: dict[str, Any] | None = None

    def __init__(self, settings: BackboneSettings, image_size: tuple[int, int], channels: int) -> None:
        super().__init__()
        if max(image_size) > LARGEST_IMAGE and not self.takes_waveforms:
            raise TremoraError(f"spectrogram.height and spectrogram.width may be at most {LARGEST_IMAGE}.")
        self.settings, self.image_size, self.channels = settings, image_size, channels

    def forward(self, images: Tensor) -> Tensor:
        x = cutting.output(self.body, self._input(images))
        if x.ndim == 2:
            return x[:, :, None, None]
        if x.ndim == 4:
            return x.permute(0, 3, 1, 2) if self._channels_last else x
        return self._sequence_as_map(x)

    def _input(self, images: Tensor) -> Tensor:
        """Return the images as the network wants them."""
        if self.mean is None or self.std is None:
            return images
        return ((images + 2) / 4 - self.mean) / self.std

    def _sequence_as_map(self, x: Tensor) -> Tensor:
        """Lay out an output of three axes, here (batch, channel, time), as a map."""
        return x[:, :, None]

    def example(self) -> Tensor:
        return torch.zeros(1, self.channels, *self.image_size[self.takes_waveforms :])

    @torch.no_grad()
    def _cut(self, whole: nn.Module, layer: str | int | None, card: Mapping[str, Any]) -> list[str]:
        """Make `whole`, up to `layer`, the body. Return the names of its steps in order.

        `card` may give the `mean` and `std` of the pixels that the network was pretrained with.
        """
        for name in ("mean", "std"):  # stored with the weights, so that no upgrade can change them
            values = card.get(name) if self.settings.normalize else None
            self.register_buffer(name, values and torch.tensor(values, dtype=torch.float32).view(-1, 1, 1))
        self._channels_last = str(getattr(whole, "output_fmt", "")).endswith("NHWC")
        self.layer = None if layer is None else _layer_name(whole, layer, self.settings.name)
        example = self.example()
        try:
            return self._take_body(whole.eval(), example.to(next(whole.parameters(), example).device))
        except Exception as error:  # each network checks its input in its own way
            given = f"{self.image_size[0]} × {self.image_size[1]} images"
            fix = "Change spectrogram.height and spectrogram.width (most networks were made for 224)"
            if self.takes_waveforms:
                given = f"{self.channels} components of {self.image_size[1]} samples"
                fix = "Change preprocess.window_s or backbone.options.in_channels"
            elif any(isinstance(part, nn.Conv1d) for part in whole.modules()):
                fix = 'For a network of samples, give its class the attribute takes = "waveforms"'
            raise TremoraError(
                f"{self.settings.name} cannot take {given} to {self.layer or 'its output'} "
                f"({' '.join(str(error).split())[:120]}). {fix}, or choose another backbone.layer."
            ) from error

    def _take_body(self, whole: nn.Module, example: Tensor) -> list[str]:
        """Set `body` and `shape`, and return the names of the body's steps in order."""
        self.body = whole
        steps = cutting.stopped(whole, self.layer, self._input(example))
        self.shape = tuple(self.eval()(example).shape[1:])
        return steps

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for module in self.modules():
            fixed = not any(p.requires_grad for p in module.parameters(recurse=False))
            if isinstance(module, BATCH_NORMS) and (self.settings.freeze_norm or (fixed and module.affine)):
                module.eval()
        return self

    @contextmanager
    def settling(self) -> Iterator[bool]:
        """Let the batch norms that are to learn, and have no statistics yet, take the mean of what passes."""
        training = self.training
        self.train()
        norms = [
            m for m in self.modules() if isinstance(m, BATCH_NORMS) and m.training and m.track_running_stats
        ]
        fresh = {norm: norm.momentum for norm in norms if not norm.num_batches_tracked}
        self.eval()
        for norm in fresh:
            norm.train().momentum = None
        try:
            yield bool(fresh)
        finally:
            for norm, momentum in fresh.items():
                norm.momentum = momentum
            self.train(training)

    def _freeze(self, stages: list[str], steps: list[str]) -> None:
        used = [f"{step}." for step in steps]

        def end(module: str) -> int:
            return max((i + 1 for i, name in enumerate(used) if name.startswith(f"{module}.")), default=0)

        last = self.settings.freeze
        cut = (self.layer and end(self.layer)) or len(used)  # some traced graphs keep steps beyond it
        before_cut = max((end(stage) for stage in stages if end(stage) < cut), default=0)
        n_fixed = {"none": 0, "all": len(used), "auto": before_cut}.get(last, end(last) or None)
        if n_fixed is None:
            known = {"auto", "none", "all", *(name.partition(".")[0] for name in used)}
            raise TremoraError(
                f'backbone.freeze: {self.settings.name} has no "{last}" up to its cut. '
                + suggest(last, known)
            )
        fixed = (*used[:n_fixed], *(name for name in used[cut:] if name not in used[:cut]))
        for name, parameter in self.body.named_parameters():
            if f"{name}.".startswith(fixed):
                parameter.requires_grad_(False)


def stages_of(whole: nn.Module) -> list[str]:
    """Return the names of a network's blocks: those in its attribute `stages`, or those that timm lists."""
    if isinstance(stages := getattr(whole, "stages", None), list | tuple):
        return list(stages)
    info: Any = getattr(whole, "feature_info", [])
    modules = dict(whole.named_modules())

    def found(name: str) -> str:  # timm misnames the stages of mvitv2 and twins
        spellings = (name.replace("block.", word) for word in ("block.", "blocks.", "stages."))
        return next((spelling for spelling in spellings if spelling in modules), name)

    return [found(stage["module"]) for stage in getattr(info, "info", info)]


def _layer_name(whole: nn.Module, layer: str | int, network: str) -> str:
    stages = stages_of(whole)
    if isinstance(layer, int) and -len(stages) <= layer < len(stages):
        return stages[layer]
    names = [name for name, _ in whole.named_modules() if name]
    if found := next((name for name in (layer, f"model.{layer}") if name in names), None):
        return str(found)
    near = suggest(str(layer), names)
    raise TremoraError(
        f'backbone.layer: {network} has no layer "{layer}". {near if near.startswith("Did") else ""} '
        f"Its stages are {', '.join(stages or dict(whole.named_children()))}."
    )
