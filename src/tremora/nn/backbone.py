"""A backbone: a timm network, a hub encoder or a registered module, cut at a layer."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

import safetensors.torch
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tremora.config.build import build
from tremora.config.pretrained import folder_of
from tremora.config.registry import build_module, is_part, part_names
from tremora.errors import TremoraError, suggest
from tremora.io.hub import HubError, hub_file
from tremora.nn import cutting
from tremora.nn.devices import seeded
from tremora.nn.encoders import Encoder, EncoderOptions, read_architecture
from tremora.nn.weights_folder import load_backbone

LARGEST_IMAGE = 2048
BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)

_EXAMPLE_SAMPLES = 4000


class WeightsUnavailableError(TremoraError):
    """Pretrained weights are neither on this machine nor within reach."""


@dataclass(frozen=True)
class BackboneSettings:
    """Which network to use, and how much of it learns.

    Attributes:
        name: a timm model, such as "resnet18.a1_in1k"; an encoder on the Hugging Face hub, such as
            "facebook/dinov2-small"; or a registered backbone.
        layer: the module whose output is the feature map, such as "layer2" or "blocks.5"; or the number
            of one of the network's stages, counted as a Python list is. None is the whole of a registered
            backbone, as is a number if it lists no `stages`, and the last stage of any other.
        weights: "pretrained" (Tremora's own, or from the Hugging Face hub), "random", a folder that
            `tremora pretrain` wrote, or the path of a .safetensors file.
        freeze: in fine-tuning, the last module that stays fixed; or "none", or "all". "auto" fixes
            every stage that ends before the cut, so that only the last one learns.
        learning_rate: the backbone's own, in fine-tuning.
        freeze_norm: keep the batch statistics that came with the weights while fine-tuning.
        normalize: scale images by the mean and deviation that the network was pretrained with. Otherwise
            they run from -2 to 2. "auto" is true for a model, and false for `embed` without one.
        options: further arguments of a registered backbone or a hub encoder.
    """

    name: str = "resnet18.a1_in1k"
    layer: str | int | None = 2
    weights: str = "pretrained"
    freeze: str = "auto"
    learning_rate: float = 1e-4
    freeze_norm: bool = True
    normalize: bool | Literal["auto"] = False
    options: dict[str, Any] = field(default_factory=dict, hash=False)


class Backbone(nn.Module):
    """Map images (batch, channel, height, width) to feature maps (batch, channel', height', width').

    Args:
        channels: of the images. timm's and the hub's networks take one or three.
        module: a network that is already built, in place of the one that the settings name.
        architecture: of a hub encoder, as a model stored it; otherwise it is downloaded.

    Attributes:
        body: the network itself, without the layers beyond the cut.
        shape: that of one map.
        own: it is a registered backbone, or one that was `given` as a module.
        takes_samples: it is given each trace itself, as an image of one row.
    """

    mean: Tensor | None
    std: Tensor | None

    def __init__(
        self,
        settings: BackboneSettings,
        image_size: tuple[int, int],
        channels: int = 3,
        *,
        module: nn.Module | None = None,
        architecture: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if max(image_size) > LARGEST_IMAGE:
            raise TremoraError(f"spectrogram.height and spectrogram.width may be at most {LARGEST_IMAGE}.")
        self.settings, self.image_size, self.channels = settings, image_size, channels
        self.given = module is not None
        self.own = self.given or is_part("backbone", settings.name)
        if not self.own and channels not in (1, 3):
            raise TremoraError("A backbone takes images of one or three channels. Set spectrogram.channels.")
        on_hub = not self.own and "/" in settings.name and ":" not in settings.name
        self.architecture = (architecture or _from_hub(read_architecture, settings.name)) if on_hub else None
        folder = folder_of(settings.weights)  # its weights are those of a network that is already cut
        with seeded(0):  # so that "random" names one network
            start = replace(settings, weights="random") if folder else settings
            whole = (self._create(start) if module is None else module).eval()
        self._take_input(whole)
        stages = _stages(whole)
        self.layer = _layer_name(whole, stages, settings, self.own)
        example = torch.zeros(1, channels, *((1, _EXAMPLE_SAMPLES) if self.takes_samples else image_size))
        try:
            steps = self._cut(whole, example.to(next(whole.parameters(), example).device))
        except Exception as error:  # each network checks its input in its own way
            raise TremoraError(
                f"{settings.name} cannot take {image_size[0]} × {image_size[1]} images to "
                f"{self.layer or 'its output'} ({' '.join(str(error).split())[:120]}). "
                "Change spectrogram.height and spectrogram.width (most networks were made for 224), "
                "or choose another backbone.layer."
            ) from error
        if module is None:  # a user's own module stays as it was given
            if folder:
                load_backbone(self.body, settings.name, folder)
            for part in () if self.own else self.modules():
                if isinstance(part, nn.Conv2d):
                    part.to(memory_format=torch.channels_last)
            self._freeze(stages, steps)
        self.eval()

    def forward(self, images: Tensor) -> Tensor:
        x = cutting.output(self.body, self._input(images))
        if x.ndim == 2:
            return x[:, :, None, None]
        if x.ndim == 4:
            return x.permute(0, 3, 1, 2) if self.channels_last_output else x
        if self.own:
            return x[:, :, None]
        if self.takes_samples:
            return F.adaptive_avg_pool1d(x.mT, self.image_size[1])[:, :, None]
        height, width = self.grid or (1, x.shape[1])
        while height * width > x.shape[1]:  # some transformers merge their patches from stage to stage
            height, width = -(-height // 2), -(-width // 2)
        # The patches come last, after any class tokens.
        return x[:, -height * width :].transpose(1, 2).unflatten(2, (height, width))

    def _input(self, images: Tensor) -> Tensor:
        if self.mean is not None and self.std is not None:
            images = ((images + 2) / 4 - self.mean) / self.std
        if self.own or self.takes_samples:
            return images
        return images.expand(-1, 3, -1, -1).contiguous(memory_format=torch.channels_last)

    def _create(self, settings: BackboneSettings) -> nn.Module:
        if self.own:
            return _registered(settings, self.image_size, self.channels)
        if self.architecture is None:
            return _timm(settings, self.image_size)
        weights = None if settings.weights in ("random", "pretrained") else _local_file(settings)
        if settings.weights == "pretrained":
            weights = str(_from_hub(hub_file, settings.name, "model.safetensors"))
        options = build(EncoderOptions, settings.options, "backbone.options")
        return Encoder(settings.name, self.architecture["config"], self.image_size, options, weights)

    def _take_input(self, whole: nn.Module) -> None:
        """Note how the network wants its images, and how it lays out its maps."""
        card = self.architecture or getattr(whole, "pretrained_cfg", {})
        for name in ("mean", "std"):  # stored with the weights, so that no upgrade can change them
            values = card.get(name) if self.settings.normalize else None
            self.register_buffer(name, values and torch.tensor(values, dtype=torch.float32).view(-1, 1, 1))
        self.channels_last_output = str(getattr(whole, "output_fmt", "")).endswith("NHWC")
        self.grid = getattr(getattr(whole, "patch_embed", None), "grid_size", None)
        self.takes_samples = False
        if isinstance(whole, Encoder):
            self.grid, self.takes_samples = whole.grid, not hasattr(whole, "size")

    @torch.no_grad()
    def _cut(self, whole: nn.Module, example: Tensor) -> list[str]:
        """Set `body` and `shape`, and return the names of the body's steps in order."""
        if self.layer is not None and not self.own and self.architecture is None:
            # Tracing fails in many ways, some aloud, on networks that then run all the same.
            with suppress(Exception), redirect_stderr(io.StringIO()):
                self.body, steps = cutting.traced(whole, self.layer)
                self.shape = tuple(self.eval()(example).shape[1:])
                return steps
        self.body = whole.eval()
        steps = cutting.stopped(whole, self.layer, self._input(example))
        self.shape = tuple(self(example).shape[1:])
        return steps

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for module in self.modules():
            fixed = not any(p.requires_grad for p in module.parameters(recurse=False))
            if isinstance(module, BATCH_NORMS) and (self.settings.freeze_norm or (fixed and module.affine)):
                module.eval()
        return self

    @property
    def untrained(self) -> bool:
        """Whether it is a user's own network, with no file of weights behind it."""
        shipped = self.settings.weights == "pretrained" and hasattr(self.body, "pretrained_file")
        return self.own and not shipped and self.settings.weights in ("pretrained", "random")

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

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A traced graph does not survive being copied or sent to a worker process; its recipe does.
        if self.own:
            return super().__reduce_ex__(protocol)
        recipe = (self.settings, self.image_size, self.channels, self.state_dict(), self.architecture)
        return _rebuilt, (recipe, [p.requires_grad for p in self.parameters()], self.training)


def restored_backbone(
    settings: BackboneSettings,
    image_size: tuple[int, int],
    channels: int,
    weights: dict[str, Tensor],
    architecture: dict[str, Any] | None = None,
) -> Backbone:
    """Build a backbone around stored weights, with no network and no other file."""
    if architecture is None and "/" in settings.name and not is_part("backbone", settings.name):
        raise _unknown(settings.name)
    backbone = Backbone(replace(settings, weights="random"), image_size, channels, architecture=architecture)
    backbone.settings = settings
    backbone.load_state_dict(weights)
    return backbone


def _rebuilt(recipe: tuple[Any, ...], learning: list[bool], training: bool) -> Backbone:
    backbone = restored_backbone(*recipe)
    for parameter, learns in zip(backbone.parameters(), learning, strict=True):
        parameter.requires_grad_(learns)
    return backbone.train(training)


def _registered(settings: BackboneSettings, image_size: tuple[int, int], channels: int) -> nn.Module:
    context = {"in_channels": channels, "image_size": image_size}
    module = build_module("backbone", settings.name, settings.options, **context)
    file = getattr(module, "pretrained_file", None) if settings.weights == "pretrained" else None
    if settings.weights not in ("pretrained", "random"):
        file = _local_file(settings)
    try:
        if file is not None:
            safetensors.torch.load_model(module, file)
    except (RuntimeError, OSError, safetensors.SafetensorError) as error:
        raise TremoraError(
            f"{file} does not hold the weights of {settings.name} ({' '.join(str(error).split())[:200]}). "
            "Check backbone.name, backbone.options and backbone.weights."
        ) from error
    return module


def _unknown(name: str) -> TremoraError:
    import timm

    near = suggest(name, [*timm.list_models(), *part_names("backbone")])
    return TremoraError(
        f'backbone.name: timm has no model "{name}", and no backbone is registered under that name. '
        f"{near if near.startswith('Did') else 'timm.list_models() gives the names.'} "
        f'For one of your own, call tremora.register("backbone", "{name}", ...) or install its package first.'
    )


def _timm(settings: BackboneSettings, image_size: tuple[int, int]) -> nn.Module:
    import timm

    # Only names on timm's own list: it would also follow "hf-hub:" and "local-dir:" to other places.
    if ":" in settings.name or not timm.is_model(settings.name):
        raise _unknown(settings.name)
    if settings.options:
        raise TremoraError(f"{settings.name} is a timm model, which takes no backbone.options. Remove them.")
    try:
        card = timm.models.get_pretrained_cfg(settings.name)
    except RuntimeError as error:
        raise TremoraError(f"backbone.name: {error} Leave out the part after the dot.") from error
    options: dict[str, Any] = {"img_size": image_size} if card and card.fixed_input_size else {}
    file = None
    if settings.weights != "random":
        file = _hub_file(settings.name, card) if settings.weights == "pretrained" else _local_file(settings)
        options |= {"pretrained": True, "pretrained_cfg_overlay": {"file": file, "custom_load": False}}
    try:
        return timm.create_model(settings.name, **options)
    except Exception as error:  # timm and safetensors raise many kinds for a file that does not fit
        raise TremoraError(
            f"{settings.name} cannot be built{f' from {file}' if file else ''} for {image_size[0]} × "
            f"{image_size[1]} images ({' '.join(str(error).split())[:200]}). "
            "Check backbone.name, backbone.weights and the spectrogram's size."
        ) from error


def _local_file(settings: BackboneSettings) -> str:
    path = Path(settings.weights).expanduser()
    if not path.is_file():
        raise TremoraError(
            f'backbone.weights: {path} does not exist. Give a folder or file, "pretrained" or "random".'
        )
    if path.suffix != ".safetensors":
        raise TremoraError(
            f"backbone.weights: {path} is not a .safetensors file, and other kinds can run code when loaded. "
            "Save the weights with safetensors.torch.save_model."
        )
    return str(path)


def _hub_file(name: str, card: Any) -> str:
    if not (card and card.hf_hub_id):
        raise WeightsUnavailableError(
            f"timm lists no pretrained weights of {name}. "
            "Set backbone.weights to a .safetensors file, or to random."
        )
    return str(_from_hub(hub_file, card.hf_hub_id, "model.safetensors"))


def _from_hub(fetch: Callable[..., Any], *names: str) -> Any:
    try:
        return fetch(*names)
    except HubError as error:
        raise WeightsUnavailableError(
            f"The pretrained backbone's {error} Or set backbone.weights to a .safetensors file, or to "
            "random. backbone=tremornet needs no download."
        ) from error


def _stages(whole: nn.Module) -> list[str]:
    if isinstance(stages := getattr(whole, "stages", None), list | tuple):
        return list(stages)
    info: Any = getattr(whole, "feature_info", [])
    modules = dict(whole.named_modules())

    def found(name: str) -> str:  # timm misnames the stages of mvitv2 and twins
        spellings = (name.replace("block.", word) for word in ("block.", "blocks.", "stages."))
        return next((spelling for spelling in spellings if spelling in modules), name)

    return [found(stage["module"]) for stage in getattr(info, "info", info)]


def _layer_name(whole: nn.Module, stages: list[str], settings: BackboneSettings, own: bool) -> str | None:
    layer = settings.layer
    if own and (layer is None or (isinstance(layer, int) and not stages)):
        return None
    layer = -1 if layer is None else layer
    if isinstance(layer, int) and -len(stages) <= layer < len(stages):
        return stages[layer]
    names = [name for name, _ in whole.named_modules() if name]
    if found := next((name for name in (layer, f"model.{layer}") if name in names), None):
        return str(found)
    near = suggest(str(layer), names)
    raise TremoraError(
        f'backbone.layer: {settings.name} has no layer "{layer}". {near if near.startswith("Did") else ""} '
        f"Its stages are {', '.join(stages or dict(whole.named_children()))}."
    )
