"""What a folder or a file of pretrained weights says of itself. Reading that needs no torch."""

import json
from pathlib import Path
from typing import Any

import safetensors

from tremora.errors import TremoraError

TREMORNET = "tremornet"
FROM_FILE = "file"
"""The name of a backbone that is a user's ONNX or TFLite file."""
FORMAT, FORMAT_VERSION = "tremora-backbone", 1
CARD, WEIGHTS = "backbone.json", "backbone.safetensors"
_MODEL_CARD, _MODEL_WEIGHTS = "model.json", "weights.safetensors"
_LARGEST_FILE = 2 * 10**9  # which is about the most that either format holds


def folder_of(weights: Any) -> Path | None:
    """Return the folder that a `backbone.weights` setting names, itself or by the weights in it."""
    if weights in (None, "pretrained", "random"):
        return None
    path = Path(str(weights)).expanduser()
    card = {WEIGHTS: CARD, _MODEL_WEIGHTS: _MODEL_CARD, _MODEL_CARD: _MODEL_CARD}.get(path.name)
    if card and path.with_name(card).is_file():
        return path.parent
    return path if path.is_dir() else None


def encoder_file(file: Any) -> Path:
    """Return the path that a `backbone.file` setting gives, if a model could be there."""
    path = Path(str(file)).expanduser()
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise TremoraError(f"backbone.file: {path} {problem}. Give an .onnx or a .tflite file.")
    if path.stat().st_size > _LARGEST_FILE:
        raise TremoraError(f"backbone.file: {path} is over the limit of 2 GB. Give a smaller model.")
    return path


def tensor_names(weights: Any) -> list[str]:
    """Return the names in the .safetensors file that a `backbone.weights` setting gives, if it gives one."""
    try:
        with safetensors.safe_open(Path(str(weights)).expanduser(), "numpy") as file:
            return file.keys()
    except (OSError, safetensors.SafetensorError):  # the backbone says what is wrong, when it is built
        return []


def read_card(folder: Path) -> dict[str, Any]:
    """Return what a pretrained backbone, or a model's first one, was trained with, and its `file`."""
    file = folder / (_MODEL_CARD if (folder / _MODEL_CARD).is_file() else CARD)
    if not file.is_file():
        raise TremoraError(
            f"backbone.weights: {folder} has no {CARD} and no {_MODEL_CARD}. Give a model, a folder that "
            "`tremora pretrain` wrote, or a .safetensors file."
        )
    try:
        card = json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise damaged(file, "it is not whole, valid JSON") from error
    if not isinstance(card, dict) or not isinstance(card.get("format_version"), int):
        raise damaged(file, "it is not the card of a backbone")
    if file.name == _MODEL_CARD:
        card = _backbone_of(card, file)
    elif card["format_version"] > FORMAT_VERSION:
        raise TremoraError(f"{file} was written by a newer Tremora. Upgrade Tremora.")
    else:
        card |= {"file": WEIGHTS, "arrays": None, "architecture": None, "pooling": {}}
    kinds = {"name": str, "layer": str | int | None, "normalize": bool, "options": dict}
    kinds |= {"spectrogram": dict, "pooling": dict}
    for key, kind in kinds.items():
        # These join the config, where ${...} would be filled in.
        if not isinstance(card.get(key, ...), kind) or "${" in repr(card[key]):
            raise damaged(file, f'its "{key}" is missing or malformed')
    return card


def _backbone_of(model: dict[str, Any], file: Path) -> dict[str, Any]:
    """Return a model's first backbone as a card. `arrays` says what its weights are called in the file."""
    try:
        members = model["recipe"]["members"]
        backbones = {n: members.get(n, {}).get("features", {}).get("backbone") for n in model["member_order"]}
        deep = [name for name, backbone in backbones.items() if backbone and not backbone.get("file")]
        if not deep:
            raise TremoraError(
                f"backbone.weights: the model {file.parent} has no backbone to train. Give a deep model."
            )
        features = members[deep[0]]["features"]
        member = model["state"]["members"][deep[0]]
        state = dict(member.get("source", member)["representation"]["features"])
        return {
            "normalize": False,
            "options": {},
            **features["backbone"],
            "spectrogram": features["spectrogram"] | {"sampling_rate": None},
            "pooling": features.get("pooling", {}),
            "architecture": state.pop("architecture", None),
            "arrays": state,
            "file": _MODEL_WEIGHTS,
            "weights_sha256": model["weights_sha256"],
        }
    except (KeyError, TypeError, AttributeError) as error:
        raise damaged(file, "it is not the card of a model that this Tremora knows") from error


def damaged(file: Path, why: str) -> TremoraError:
    return TremoraError(f"{file} cannot be used: {why}. Copy the folder again, or train it anew.")
