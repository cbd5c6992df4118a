"""The model folder: model.json and weights.safetensors, a card to read, and no pickle."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import safetensors.numpy

from tremora import __version__
from tremora.compat.models import as_first_digested, upgraded
from tremora.config.build import build, parameters, settings_of
from tremora.errors import TremoraError
from tremora.model.card import Card
from tremora.model.recipe import MemberRecipe, Recipe
from tremora.state import State, join_arrays, split_arrays

FORMAT_VERSION = 2
CARD, WEIGHTS = "model.json", "weights.safetensors"

LIBRARIES = ("numpy", "scipy", "scikit-learn", "torch", "torchaudio", "timm", "lightning", "obspy")
_LARGEST_CARD = 64 << 20
LIMITS = {"classes": 10_000, "members": 100, "sampling_rate": 10e6, "cut_s": 86_400, "around_s": 86_400}


T = TypeVar("T")


class Stored(NamedTuple):
    """What a model folder holds.

    Attributes:
        inherited: the `recipe` and `n_classes` of each member that comes from an earlier model.
        state: all that was fitted.
    """

    recipe: Recipe
    card: Card
    member_order: list[str]
    inherited: dict[str, dict[str, Any]]
    state: State

    def description(self) -> dict[str, Any]:
        """Return model.json without the state."""
        return {
            "format": "tremora-model",
            "format_version": FORMAT_VERSION,
            **settings_of(self.card),
            "recipe": settings_of(self.recipe),
            "member_order": self.member_order,
            "inherited": self.inherited,
        }

    def fields(self) -> dict[str, Any]:
        """Return the fields that every `Model` has, but for its members."""
        kept = {key: self.state[key] for key in ("held_out", "held_out_y", "attachments")}
        return {"recipe": self.recipe, "card": self.card, **kept}


class _Storable(Protocol):
    def stored(self) -> Stored: ...


def check_free(path: Path) -> None:
    """Refuse a place for a new model that holds anything."""
    if (path / CARD).exists():
        raise TremoraError(f"{path} already holds a model. Choose another name, or delete that folder first.")
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise TremoraError(f"{path} exists and is not an empty folder. Choose another name for the model.")


def write_model(stored: Stored, folder: Path) -> None:
    weights, card = _serialized(stored.description(), stored.state)
    card["versions"] = {"tremora": __version__, **{name: metadata.version(name) for name in LIBRARIES}}
    card["checksum"] = _checksum(card)
    (folder / WEIGHTS).write_bytes(weights)
    (folder / CARD).write_text(json.dumps(card, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def model_digest(model: _Storable) -> str:
    """Return a digest of all that a model's scores depend on. Of its decision, only the priors count."""
    stored = model.stored()
    card = {key: value for key, value in stored.description().items() if key not in ("training", "config")}
    card["recipe"]["decision"] = stored.recipe.decision.priors
    return _checksum(_serialized(*as_first_digested(card, stored.state))[1])


def _serialized(card: dict[str, Any], state: State) -> tuple[bytes, dict[str, Any]]:
    arrays: dict[str, np.ndarray] = {}
    plain = split_arrays(state, arrays)
    weights = safetensors.numpy.save(arrays)
    return weights, card | {"state": plain, "weights_sha256": hashlib.sha256(weights).hexdigest()}


def _checksum(card: dict[str, Any]) -> str:
    content = {key: value for key, value in card.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def read_model(path: Path, restore: Callable[[Stored], T]) -> T:
    """Return what `restore` builds of a model folder. Only known parts are built, and no network is used."""
    path = path.parent if path.name in (CARD, WEIGHTS) else path
    card = check_whole(path)
    try:
        arrays = safetensors.numpy.load((path / WEIGHTS).read_bytes())
        return restore(_stored(*upgraded(card, join_arrays(card["state"], arrays))))
    except TremoraError as error:
        raise TremoraError(f"{path / CARD}: {error}") from error
    except Exception as error:  # whatever a part makes of a state that does not fit it
        raise _damaged(path / CARD, f"its parts do not fit together ({str(error)[:200]})") from error


def check_whole(path: Path) -> dict[str, Any]:
    """Return a model folder's card, if it and the weights match their checksums."""
    card = _read_card(path)
    try:
        with (path / WEIGHTS).open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise _damaged(path / WEIGHTS, f"it cannot be read ({error.strerror})") from error
    if checksum != card.get("weights_sha256"):
        raise _damaged(path / WEIGHTS, "it is truncated, changed, or belongs to another model")
    return card


def _read_card(path: Path) -> dict[str, Any]:
    file = path / CARD
    if not file.is_file():
        problem = (
            f"has no {CARD}" if path.is_dir() else "is not a folder" if path.exists() else "does not exist"
        )
        raise TremoraError(f"{path} {problem}. Give a model folder that `tremora train` wrote.")
    if file.stat().st_size > _LARGEST_CARD:
        raise _damaged(file, f"it is larger than {_LARGEST_CARD >> 20} MB")
    try:
        card = json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise _damaged(file, "it is not whole, valid JSON") from error
    if not isinstance(card, dict) or not isinstance(card.get("format_version"), int):
        raise _damaged(file, "it is not the card of a Tremora model")
    if card["format_version"] > FORMAT_VERSION:
        raise TremoraError(
            f"{file} is in model format {card['format_version']}, and this Tremora reads up to "
            f"{FORMAT_VERSION}. Upgrade Tremora."
        )
    if card.get("checksum") != _checksum(card):
        raise _damaged(
            file, "it was edited after training (to change thresholds, pass decision.* to predict)"
        )
    return card


def _stored(stored: dict[str, Any], state: State) -> Stored:
    card = build(Card, {key: stored[key] for key in parameters(Card)}, "")
    sizes = {
        "classes": len(card.classes),
        "members": len(stored["member_order"]),
        "sampling_rate": card.sampling_rate,
        "cut_s": sum(map(abs, card.cut_s)),
        "around_s": sum(map(abs, card.around_s)),
    }
    for name, size in sizes.items():
        if not 0 < size <= LIMITS[name]:
            raise TremoraError(
                f"{name} is {size:g}, and the limit is {LIMITS[name]:g}. Train the model again."
            )
    own = {name: build(MemberRecipe, m, name) for name, m in stored["recipe"]["members"].items()}
    recipe = replace(build(Recipe, {**stored["recipe"], "members": {}}, "recipe"), members=own)
    if len(card.counts) != len(card.classes):
        raise ValueError("the number of classes differs between them")
    return Stored(recipe, card, stored["member_order"], stored["inherited"], state)


def _damaged(file: Path, why: str) -> TremoraError:
    return TremoraError(f"{file} cannot be used: {why}. Copy the model folder again, or train it anew.")
