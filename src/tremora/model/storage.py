"""The model folder: model.json and weights.safetensors, a card to read, and no pickle."""

from __future__ import annotations

import hashlib
import json
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors.numpy

from tremora import __version__
from tremora.config.build import build, parameters, settings_of
from tremora.errors import TremoraError
from tremora.learn.fusion import Fusion
from tremora.model.card import Card
from tremora.model.member import InheritedMember, Member, make_member
from tremora.model.readme import write_readme
from tremora.model.recipe import MemberRecipe, Recipe
from tremora.state import join_arrays, split_arrays

if TYPE_CHECKING:
    from tremora.model.model import Model

FORMAT_VERSION = 1
CARD, WEIGHTS = "model.json", "weights.safetensors"

LIBRARIES = ("numpy", "scipy", "scikit-learn", "torch", "torchaudio", "timm", "lightning", "obspy")
_LARGEST_CARD = 64 << 20
_LIMITS = {"classes": 10_000, "members": 100, "sampling_rate": 10e6, "cut_s": 86_400, "around_s": 86_400}


def check_free(path: Path) -> None:
    """Refuse a place for a new model that holds anything."""
    if (path / CARD).exists():
        raise TremoraError(f"{path} already holds a model. Choose another name, or delete that folder first.")
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise TremoraError(f"{path} exists and is not an empty folder. Choose another name for the model.")


def write_model(model: Model, folder: Path) -> None:
    weights, card = _serialized(model)
    (folder / WEIGHTS).write_bytes(weights)
    (folder / CARD).write_text(json.dumps(card, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    write_readme(model, folder)


def model_digest(model: Model) -> str:
    """Return a digest of all that a model's scores depend on. Its decision settings play no part."""
    card = _serialized(model)[1]
    card["recipe"]["decision"] = model.recipe.decision.priors
    # Scan folders hold this digest, so a setting that stored models lack must not enter it.
    for member in (*card["recipe"]["members"].values(), *(m["recipe"] for m in card["inherited"].values())):
        del member["keep_per_class"]
    return _checksum({k: v for k, v in card.items() if k not in ("versions", "training", "config")})


def _serialized(model: Model) -> tuple[bytes, dict[str, Any]]:
    inherited = {
        name: {"recipe": settings_of(member.recipe), "n_classes": member.source.n_classes}
        for name, member in model.members.items()
        if isinstance(member, InheritedMember)
    }
    state = {
        "members": {name: member.export_state() for name, member in model.members.items()},
        "fusion": model.fusion.export_state(),
        "held_out": model.held_out,
        "held_out_y": model.held_out_y,
        "attachments": model.attachments,
        **({} if model.faintest_db is None else {"faintest_db": model.faintest_db}),
    }
    arrays: dict[str, np.ndarray] = {}
    plain = split_arrays(state, arrays)
    weights = safetensors.numpy.save(arrays)
    card = {
        "format": "tremora-model",
        "format_version": FORMAT_VERSION,
        **settings_of(model.card),
        "versions": {"tremora": __version__, **{name: metadata.version(name) for name in LIBRARIES}},
        "recipe": settings_of(model.recipe),
        "member_order": list(model.members),
        "inherited": inherited,
        "state": plain,
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    return weights, card | {"checksum": _checksum(card)}


def _checksum(card: dict[str, Any]) -> str:
    content = {key: value for key, value in card.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def read_model(path: Path) -> dict[str, Any]:
    """Return the fields of a stored `Model`. Only known parts are built, and no network is used."""
    path = path.parent if path.name in (CARD, WEIGHTS) else path
    card, weights = check_whole(path)
    try:
        return _restored(card, join_arrays(card["state"], safetensors.numpy.load(weights)))
    except TremoraError as error:
        raise TremoraError(f"{path / CARD}: {error}") from error
    except Exception as error:  # whatever a part makes of a state that does not fit it
        raise _damaged(path / CARD, f"its parts do not fit together ({str(error)[:200]})") from error


def check_whole(path: Path) -> tuple[dict[str, Any], bytes]:
    """Return a model folder's card and weights, if both match their checksums."""
    card = _read_card(path)
    try:
        weights = (path / WEIGHTS).read_bytes()
    except OSError as error:
        raise _damaged(path / WEIGHTS, f"it cannot be read ({error.strerror})") from error
    if hashlib.sha256(weights).hexdigest() != card.get("weights_sha256"):
        raise _damaged(path / WEIGHTS, "it is truncated, changed, or belongs to another model")
    return card, weights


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


def _restored(stored: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
    card = build(Card, {key: stored[key] for key in parameters(Card)}, "")
    sizes = {
        "classes": len(card.classes),
        "members": len(stored["member_order"]),
        "sampling_rate": card.sampling_rate,
        "cut_s": sum(map(abs, card.cut_s)),
        "around_s": sum(map(abs, card.around_s)),
    }
    for name, size in sizes.items():
        if not 0 < size <= _LIMITS[name]:
            raise TremoraError(
                f"{name} is {size:g}, and the limit is {_LIMITS[name]:g}. Train the model again."
            )
    own = {name: build(MemberRecipe, m, name) for name, m in stored["recipe"]["members"].items()}
    recipe = replace(build(Recipe, {**stored["recipe"], "members": {}}, "recipe"), members=own)
    members: dict[str, Member] = {}
    for name in stored["member_order"]:
        if earlier := stored["inherited"].get(name):
            source = make_member(
                build(MemberRecipe, earlier["recipe"], name),
                int(min(earlier["n_classes"], _LIMITS["classes"])),
            )
            members[name] = InheritedMember(source, len(card.classes))
        else:
            members[name] = make_member(own[name], len(card.classes))
        members[name].restore_state(state["members"][name])
    weights = [member.recipe.weight for member in members.values()]
    fusion = Fusion(weights, recipe.calibration.fuse, recipe.calibration.bias).restore_state(state["fusion"])
    if not fusion.offset_.shape[1] == len(card.counts) == len(card.classes):
        raise ValueError("the number of classes differs between them")
    kept = {key: state[key] for key in ("held_out", "held_out_y", "attachments")}
    kept["faintest_db"] = state.get("faintest_db")
    if kept["faintest_db"] is not None and kept["faintest_db"].shape != (len(card.classes),):
        raise ValueError("the levels of no signal do not match the classes")
    return {"recipe": recipe, "card": card, "members": members, "fusion": fusion, **kept}


def _damaged(file: Path, why: str) -> TremoraError:
    return TremoraError(f"{file} cannot be used: {why}. Copy the model folder again, or train it anew.")
