"""Backbones: a file for each source of networks, and one for each of Tremora's own."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from tremora.config.pretrained import folder_of, read_card
from tremora.config.registry import is_part
from tremora.errors import TremoraError
from tremora.nn.backbones.base import Backbone, BackboneSettings
from tremora.nn.backbones.hub import HubBackbone
from tremora.nn.backbones.registered import RegisteredBackbone
from tremora.nn.backbones.timm_model import TimmBackbone, unknown_name
from tremora.nn.backbones.weights import load_backbone

__all__ = ["Backbone", "BackboneSettings", "make_backbone", "restored_backbone"]


def make_backbone(
    settings: BackboneSettings,
    image_size: tuple[int, int],
    channels: int = 3,
    architecture: dict[str, Any] | None = None,
) -> Backbone:
    """Build the backbone that `settings` name, in eval mode, for images of this size and channels.

    A hub encoder's `architecture` is downloaded, unless it is given as a model stored it.
    """
    folder = folder_of(settings.weights)  # its weights are those of a network that is already cut
    if folder is None:
        return _built(settings, settings.weights, image_size, channels, architecture)
    backbone = _built(settings, "random", image_size, channels, read_card(folder).get("architecture"))
    load_backbone(backbone, settings.name, folder)
    return backbone


def restored_backbone(
    settings: BackboneSettings,
    image_size: tuple[int, int],
    channels: int,
    weights: dict[str, Tensor],
    architecture: dict[str, Any] | None = None,
) -> Backbone:
    """Build a backbone around stored weights, with no network and no other file."""
    if architecture is None and "/" in settings.name and not is_part("backbone", settings.name):
        raise unknown_name(settings.name)
    backbone = _built(settings, "random", image_size, channels, architecture)
    backbone.load_state_dict(weights)
    return backbone


def _built(
    settings: BackboneSettings,
    weights: str,
    image_size: tuple[int, int],
    channels: int,
    architecture: dict[str, Any] | None,
) -> Backbone:
    """Build the network of `settings`, but start it from `weights`."""
    if settings.file:
        raise TremoraError(
            "backbone.file is frozen and gives one vector for a trace, so it cannot be a network of images. "
            "Use recipe=encoder or recipe=birdnet, or give this member features.name=encoder."
        )
    from_scratch = (settings.weights, settings.freeze) == ("random", "auto")  # nothing is worth keeping
    start = replace(settings, weights=weights, freeze="none" if from_scratch else settings.freeze)
    backbone: Backbone
    if is_part("backbone", settings.name):
        backbone = RegisteredBackbone(start, image_size, channels)
    elif "/" in settings.name and ":" not in settings.name:
        backbone = HubBackbone(start, image_size, channels, architecture)
    else:
        backbone = TimmBackbone(start, image_size, channels)
    backbone.settings = settings
    return backbone
