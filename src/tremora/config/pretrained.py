"""What a folder or a file of pretrained weights says of itself. Reading that needs no torch."""

import json
from pathlib import Path
from typing import Any

import safetensors

from tremora.errors import TremoraError

TREMORNET = "tremornet"
FORMAT, FORMAT_VERSION = "tremora-backbone", 1
CARD, WEIGHTS = "backbone.json", "backbone.safetensors"


def folder_of(weights: Any) -> Path | None:
    """Return the folder that a `backbone.weights` setting names, itself or by the weights in it."""
    if weights in (None, "pretrained", "random"):
        return None
    path = Path(str(weights)).expanduser()
    if path.name == WEIGHTS and path.with_name(CARD).is_file():
        return path.parent
    return path if path.is_dir() else None


def tensor_names(weights: Any) -> list[str]:
    """Return the names in the .safetensors file that a `backbone.weights` setting gives, if it gives one."""
    try:
        with safetensors.safe_open(Path(str(weights)).expanduser(), "numpy") as file:
            return file.keys()
    except (OSError, safetensors.SafetensorError):  # the backbone says what is wrong, when it is built
        return []


def read_card(folder: Path) -> dict[str, Any]:
    file = folder / CARD
    if not file.is_file():
        raise TremoraError(
            f"backbone.weights: {folder} has no {CARD}. Give a folder that `tremora pretrain` wrote, "
            "or a .safetensors file."
        )
    try:
        card = json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise damaged(file, "it is not whole, valid JSON") from error
    if not isinstance(card, dict) or not isinstance(card.get("format_version"), int):
        raise damaged(file, "it is not the card of a backbone")
    if card["format_version"] > FORMAT_VERSION:
        raise TremoraError(f"{file} was written by a newer Tremora. Upgrade Tremora.")
    kinds = {"name": str, "layer": str | None, "normalize": bool, "options": dict, "spectrogram": dict}
    for key, kind in kinds.items():
        # These join the config, where ${...} would be filled in.
        if not isinstance(card.get(key, ...), kind) or "${" in repr(card[key]):
            raise damaged(file, f'its "{key}" is missing or malformed')
    return card


def damaged(file: Path, why: str) -> TremoraError:
    return TremoraError(f"{file} cannot be used: {why}. Copy the folder again, or pretrain anew.")
