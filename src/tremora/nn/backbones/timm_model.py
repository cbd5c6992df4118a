"""A network of the timm library as a backbone."""

import io
from contextlib import redirect_stderr, suppress
from typing import Any

from torch import Tensor, nn

from tremora.config.registry import part_names
from tremora.errors import TremoraError, suggest
from tremora.nn.backbones import cutting
from tremora.nn.backbones.base import BackboneSettings
from tremora.nn.backbones.published import PublishedBackbone
from tremora.nn.backbones.weights import WeightsUnavailableError, download, local_file
from tremora.nn.devices import seeded


class TimmBackbone(PublishedBackbone):
    """Any model on timm's list. Its graph is traced up to the cut, where its code allows that."""

    def __init__(self, settings: BackboneSettings, image_size: tuple[int, int], channels: int) -> None:
        super().__init__(settings, image_size, channels)
        with seeded(0):  # so that "random" names one network
            whole = _create(settings, image_size)
        self.grid = getattr(getattr(whole, "patch_embed", None), "grid_size", None)
        self._adopt(whole, getattr(whole, "pretrained_cfg", {}))

    def _take_body(self, whole: nn.Module, example: Tensor) -> list[str]:
        # Tracing fails in many ways, some aloud, on networks that then run all the same.
        with suppress(Exception), redirect_stderr(io.StringIO()):
            self.body, steps = cutting.traced(whole, str(self.layer))
            self.shape = tuple(self.eval()(example).shape[1:])
            return steps
        return super()._take_body(whole, example)


def _create(settings: BackboneSettings, image_size: tuple[int, int]) -> nn.Module:
    import timm

    # Only names on timm's own list: it would also follow "hf-hub:" and "local-dir:" to other places.
    if ":" in settings.name or not timm.is_model(settings.name):
        raise unknown_name(settings.name)
    if settings.options:
        raise TremoraError(f"{settings.name} is a timm model, which takes no backbone.options. Remove them.")
    try:
        card = timm.models.get_pretrained_cfg(settings.name)
    except RuntimeError as error:
        raise TremoraError(f"backbone.name: {error} Leave out the part after the dot.") from error
    options: dict[str, Any] = {"img_size": image_size} if card and card.fixed_input_size else {}
    file = None
    if settings.weights != "random":
        file = (
            _hub_file(settings.name, card)
            if settings.weights == "pretrained"
            else local_file(settings.weights)
        )
        options |= {"pretrained": True, "pretrained_cfg_overlay": {"file": file, "custom_load": False}}
    try:
        return timm.create_model(settings.name, **options)
    except Exception as error:  # timm and safetensors raise many kinds for a file that does not fit
        raise TremoraError(
            f"{settings.name} cannot be built{f' from {file}' if file else ''} for {image_size[0]} × "
            f"{image_size[1]} images ({' '.join(str(error).split())[:200]}). "
            "Check backbone.name, backbone.weights and the spectrogram's size."
        ) from error


def _hub_file(name: str, card: Any) -> str:
    if not (card and card.hf_hub_id):
        raise WeightsUnavailableError(
            f"timm lists no pretrained weights of {name}. "
            "Set backbone.weights to a .safetensors file, or to random."
        )
    return str(download(card.hf_hub_id))


def unknown_name(name: str) -> TremoraError:
    import timm

    near = suggest(name, [*timm.list_models(), *part_names("backbone")])
    return TremoraError(
        f'backbone.name: timm has no model "{name}", and no backbone is registered under that name. '
        f"{near if near.startswith('Did') else 'timm.list_models() gives the names.'} "
        f'For one of your own, call tremora.register("backbone", "{name}", ...) or install its package first.'
    )
