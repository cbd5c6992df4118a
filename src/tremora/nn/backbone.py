"""Any timm network, cut at a named layer."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from tremora.errors import TremoraError, suggest

LARGEST_IMAGE = 2048


class WeightsUnavailableError(TremoraError):
    """Pretrained weights are neither on this machine nor within reach."""


@dataclass(frozen=True)
class BackboneSettings:
    """Which network to use, and how much of it learns.

    Attributes:
        name: a timm model, such as "resnet18.a1_in1k".
        layer: the module whose output is the feature map, such as "layer2" or "blocks.5"; or the number
            of one of the network's stages, counted as a Python list is.
        weights: "pretrained" (from the Hugging Face hub), "random", or the path of a .safetensors file.
        freeze: in fine-tuning, the last module that stays fixed; or "none", or "all". "auto" fixes
            every stage that ends before the cut, so that only the last one learns.
        learning_rate: the backbone's own, in fine-tuning.
        freeze_norm: keep the batch statistics that came with the weights while fine-tuning.
    """

    name: str = "resnet18.a1_in1k"
    layer: str | int = 2
    weights: str = "pretrained"
    freeze: str = "auto"
    learning_rate: float = 1e-4
    freeze_norm: bool = True


class Backbone(nn.Module):
    """Map images (batch, 1 or 3, height, width) to feature maps (batch, channel, height', width').

    Layers beyond the cut are dropped, so they cost neither time nor space. `shape` is one map's shape.
    """

    def __init__(self, settings: BackboneSettings, image_size: tuple[int, int]) -> None:
        super().__init__()
        if max(image_size) > LARGEST_IMAGE:
            raise TremoraError(f"spectrogram.height and spectrogram.width may be at most {LARGEST_IMAGE}.")
        self.settings, self.image_size = settings, image_size
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)  # so that "random" names one network
            whole = _create(settings, image_size).eval()
        info: Any = getattr(whole, "feature_info", [])
        stages = [stage["module"] for stage in getattr(info, "info", info)]
        self.layer = _layer_name(whole, stages, settings)
        self.channels_last_output = str(getattr(whole, "output_fmt", "")).endswith("NHWC")
        self.grid = getattr(getattr(whole, "patch_embed", None), "grid_size", None)
        self.body = _cut(whole, self.layer, settings.name)
        self.eval()
        try:
            with torch.no_grad():
                self.shape = tuple(self(torch.zeros(1, 3, *image_size)).shape[1:])
        except (RuntimeError, AssertionError) as error:
            raise TremoraError(
                f"{settings.name} cannot take {image_size[0]} × {image_size[1]} images to {self.layer}. "
                "Raise spectrogram.height and spectrogram.width, or choose an earlier backbone.layer."
            ) from error
        self.to(memory_format=torch.channels_last)
        self._freeze(stages)

    def forward(self, images: Tensor) -> Tensor:
        images = images.expand(-1, 3, -1, -1).contiguous(memory_format=torch.channels_last)
        x = self.body(images)["map"]
        if x.ndim == 2:
            return x[:, :, None, None]
        if x.ndim == 3:  # a transformer's tokens: the patches come last, after any class tokens
            height, width = self.grid or (1, x.shape[1])
            return x[:, -height * width :].transpose(1, 2).unflatten(2, (height, width))
        return x.permute(0, 3, 1, 2) if self.channels_last_output else x

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for module in self.modules():
            fixed = not any(p.requires_grad for p in module.parameters(recurse=False))
            if isinstance(module, nn.BatchNorm2d) and (self.settings.freeze_norm or fixed):
                module.eval()
        return self

    def _freeze(self, stages: list[str]) -> None:
        used = [f"{n.target}." for n in self.body.graph.nodes if n.op in ("call_module", "get_attr")]

        def end(module: str) -> int:
            return max((i + 1 for i, name in enumerate(used) if name.startswith(f"{module}.")), default=0)

        last = self.settings.freeze
        before_cut = max((end(stage) for stage in stages if end(stage) < len(used)), default=0)
        n_fixed = {"none": 0, "all": len(used), "auto": before_cut}.get(last, end(last) or None)
        if n_fixed is None:
            known = {"auto", "none", "all", *(name.partition(".")[0] for name in used)}
            raise TremoraError(
                f'backbone.freeze: {self.settings.name} has no "{last}" up to {self.layer}. '
                + suggest(last, known)
            )
        for name, parameter in self.body.named_parameters():
            parameter.requires_grad_(not f"{name}.".startswith(tuple(used[:n_fixed])))

    def __reduce__(self) -> tuple[Any, ...]:
        # A traced graph does not survive being copied or sent to a worker process; its recipe does.
        return _rebuilt, (self.settings, self.image_size, self.state_dict(), self.training)


def restored_backbone(
    settings: BackboneSettings, image_size: tuple[int, int], weights: dict[str, Tensor]
) -> Backbone:
    """Build a backbone around stored weights, with no network and no other file."""
    backbone = Backbone(BackboneSettings(**{**vars(settings), "weights": "random"}), image_size)
    backbone.settings = settings
    backbone.load_state_dict(weights)
    return backbone


def _rebuilt(
    settings: BackboneSettings, image_size: tuple[int, int], weights: dict[str, Tensor], training: bool
) -> Backbone:
    return restored_backbone(settings, image_size, weights).train(training)


def _create(settings: BackboneSettings, image_size: tuple[int, int]) -> nn.Module:
    import timm

    # Only names on timm's own list: it would also follow "hf-hub:" and "local-dir:" to other places.
    if ":" in settings.name or not timm.is_model(settings.name):
        near = suggest(settings.name, timm.list_models())
        advice = near if near.startswith("Did") else "timm.list_models() gives the names."
        raise TremoraError(f'backbone.name: timm has no model "{settings.name}". {advice}')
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
            f"{image_size[1]} images ({str(error).splitlines()[0][:200]}). "
            "Check backbone.name, backbone.weights and the spectrogram's size."
        ) from error


def _local_file(settings: BackboneSettings) -> str:
    path = Path(settings.weights).expanduser()
    if not path.is_file():
        raise TremoraError(f'backbone.weights: {path} does not exist. Give a file, "pretrained" or "random".')
    if path.suffix != ".safetensors":
        raise TremoraError(
            f"backbone.weights: {path} is not a .safetensors file, and other kinds can run code when loaded. "
            "Save the weights with safetensors.torch.save_model."
        )
    return str(path)


def _hub_file(name: str, card: Any) -> str:
    from huggingface_hub import hf_hub_download

    reason = "timm lists none"
    for local in (True, False) if card and card.hf_hub_id else ():
        try:
            return hf_hub_download(card.hf_hub_id, "model.safetensors", local_files_only=local)
        except Exception as error:  # the hub's client passes on whatever its transport raises
            reason = type(error).__name__
    raise WeightsUnavailableError(
        f"The pretrained weights of {name} cannot be downloaded ({reason}). Connect to huggingface.co once, "
        "or set backbone.weights to a .safetensors file, or to random."
    )


def _layer_name(whole: nn.Module, stages: list[str], settings: BackboneSettings) -> str:
    layer = settings.layer
    if isinstance(layer, int) and -len(stages) <= layer < len(stages):
        return stages[layer]
    names = [name for name, _ in whole.named_modules() if name]
    if layer in names:
        return str(layer)
    near = suggest(str(layer), names)
    raise TremoraError(
        f'backbone.layer: {settings.name} has no layer "{layer}". {near if near.startswith("Did") else ""} '
        f"Its stages are {', '.join(stages)}."
    )


def _cut(whole: nn.Module, layer: str, name: str) -> Any:
    from timm.models import create_feature_extractor

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about dropout nodes that only the training graph has
            return create_feature_extractor(whole, {layer: "map"})
    except (ValueError, torch.fx.proxy.TraceError) as error:
        raise TremoraError(
            f'backbone.layer: {name} cannot be cut at "{layer}". Choose the block that holds it.'
        ) from error
