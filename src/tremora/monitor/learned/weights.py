"""The folder of a trained detector: its weights, and a card that says what they are."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.torch

from tremora.errors import TremoraError
from tremora.nn.backbones import tremornet
from tremora.nn.devices import seeded
from tremora.nn.onsetnet import OnsetNet

FORMAT, FORMAT_VERSION = "tremora-detector", 1
CARD, WEIGHTS = "detector.json", "detector.safetensors"
SHIPPED = tremornet.SHIPPED.with_name("onsetnet")


def write_detector(network: OnsetNet, about: dict[str, Any], folder: Path) -> None:
    weights = safetensors.torch.save(network.state_dict())
    digest = hashlib.sha256(weights).hexdigest()
    card = {"format": FORMAT, "format_version": FORMAT_VERSION, **about, "weights_sha256": digest}
    (folder / WEIGHTS).write_bytes(weights)
    (folder / CARD).write_text(json.dumps(card, indent=1) + "\n", encoding="utf-8")


def read_detector(folder: Path) -> tuple[OnsetNet, str]:
    """Return the network in `folder`, and the digest of its weights."""
    if not (folder / CARD).is_file():
        raise TremoraError(
            f"scan.learned.weights: {folder} has no {CARD}. "
            "Give a folder that `tremora pretrain scan=learned` wrote."
        )
    with seeded(0):
        network = OnsetNet()
    try:
        card, weights = json.loads((folder / CARD).read_bytes()), (folder / WEIGHTS).read_bytes()
        if not (newer := card["format_version"] > FORMAT_VERSION):
            if hashlib.sha256(weights).hexdigest() != card["weights_sha256"]:
                raise ValueError("the weights do not match their card")
            network.load_state_dict(safetensors.torch.load(weights))
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, safetensors.SafetensorError) as error:
        raise TremoraError(
            f"The detector in {folder} is damaged. Copy it again, or pretrain anew."
        ) from error
    if newer:
        raise TremoraError(f"{folder / CARD} was written by a newer Tremora. Upgrade Tremora.")
    return network.eval().requires_grad_(False), card["weights_sha256"]
