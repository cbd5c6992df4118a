"""Where a backbone's weights come from: the hub, a file, a model, or what `tremora pretrain` writes."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import nn

from tremora.config.pretrained import CARD, FORMAT, FORMAT_VERSION, WEIGHTS, damaged, read_card
from tremora.errors import TremoraError
from tremora.io.hub import HubError, hub_file
from tremora.nn.backbones.base import Backbone
from tremora.state import join_arrays


class WeightsUnavailableError(TremoraError):
    """Pretrained weights are neither on this machine nor within reach."""


def download(repository: str, name: str = "model.safetensors") -> Path:
    """Return a file of a repository on the hub."""
    try:
        return hub_file(repository, name)
    except HubError as error:
        raise WeightsUnavailableError(
            f"The pretrained backbone's {error} Or set backbone.weights to a .safetensors file, or to "
            "random. backbone=tremornet needs no download."
        ) from error


def local_file(weights: str) -> str:
    """Return the file that `backbone.weights` names, if it is there and safe to load."""
    path = Path(weights).expanduser()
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


def write_backbone(network: nn.Module, about: dict[str, Any], folder: Path) -> None:
    """Write `network` into `folder`. `about` holds at least what `read_card` checks."""
    weights = safetensors.torch.save({key: value.contiguous() for key, value in network.state_dict().items()})
    digest = hashlib.sha256(weights).hexdigest()
    card = {"format": FORMAT, "format_version": FORMAT_VERSION, **about, "weights_sha256": digest}
    (folder / WEIGHTS).write_bytes(weights)
    (folder / CARD).write_text(json.dumps(card, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def load_backbone(backbone: Backbone, name: str, folder: Path) -> None:
    """Give `backbone` the weights in `folder`. It may end at an earlier layer than they do."""
    card = read_card(folder)
    file = folder / card["file"]
    if card["name"] != name:
        raise TremoraError(
            f"backbone.weights: {folder} holds {card['name']}, not {name}. Set backbone.name={card['name']}."
        )
    weights = file.read_bytes() if file.is_file() else b""
    if hashlib.sha256(weights).hexdigest() != card.get("weights_sha256"):
        raise damaged(file, "it is missing, truncated or changed")
    tensors: Any = safetensors.torch.load(weights)
    try:
        if card["arrays"] is not None:  # a model keeps the scale of its images with the network
            tensors = join_arrays(card["arrays"], tensors)
        network = backbone.body if card["arrays"] is None else backbone
        missing = set(network.load_state_dict(tensors, strict=False).missing_keys) - {"mean", "std"}
    except (RuntimeError, KeyError) as error:
        raise TremoraError(
            f"{file} does not fit this {name} ({' '.join(str(error).split())[:200]}). "
            f"Use the backbone and spectrogram settings that it was trained with."
        ) from error
    if missing:
        raise TremoraError(f"{folder} was pretrained up to {card['layer']}. Set backbone.layer to that.")
