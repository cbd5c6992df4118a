"""What a call's words imply beyond themselves: a backbone's images, and the recipe for sound."""

from collections.abc import Mapping
from typing import Any

from tremora.config.groups import options
from tremora.config.pretrained import folder_of, read_card

OURS = "tremornet"
_OUR_LAYERS = ("auto", "none", "all", "stem", "layer1", "layer2", "layer3", "layer4")
_LOWER_RANKS = {(16, 6, 4): (8, 4, 2), (12, 6, 3): (8, 4, 2), (8, 3): (8, 2)}
_TENSOR_KEYS = {
    f"classifier.{key}"
    for key in options("classifier")["stum"].keys() - options("classifier")["kernel_ridge"].keys()
}


def implied_groups(given: Mapping[str, Any], sound: bool) -> dict[str, str]:
    """Return the options of groups that follow from the `given` values, which are by dotted key.

    Words that only fit another network, such as a timm name or a file of weights, start from ResNet-18's
    settings and images, and those that only fit a tensor machine make that the default's first classifier.
    Sound gets ImageNet's networks, unless the words ask for Tremora's own.
    """
    folder, recipe = folder_of(given.get("backbone.weights")), given.get("recipe", "default")
    name = given.get("backbone.name") or given.get("backbone") or (folder and read_card(folder)["name"])
    layers = [given.get(key) for key in ("backbone.layer", "backbone.freeze")]
    foreign = (
        name
        or given.get("backbone.weights", "random") not in ("pretrained", "random")
        or any(isinstance(layer, str) and layer not in _OUR_LAYERS for layer in layers)
        or (sound and recipe == "finetune")
    )
    groups = {"backbone": OURS if name == OURS else "resnet18"} if foreign else {}
    if recipe == "default" and "classifier" not in given and given.keys() & _TENSOR_KEYS:
        groups["classifier"] = "map_stm"
    return groups | ({"recipe": "sound"} if sound and recipe == "default" and name != OURS else {})


def implied_values(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that the chosen weights were pretrained with, whatever the recipe."""
    values: dict[str, Any] = {}
    if given.get("backbone") == OURS:
        values = {key: dict(options("backbone")[OURS][key]) for key in ("spectrogram", "pooling")}
    if folder := folder_of(given.get("backbone.weights")):
        card = read_card(folder)
        values["backbone"] = {key: card[key] for key in ("name", "layer", "normalize", "options")}
        values["spectrogram"] = card["spectrogram"]
        if given.get("backbone"):
            del values["backbone"]["name"]  # so that a folder of another network is refused
    if isinstance(given.get("spectrogram"), str):
        values.pop("spectrogram", None)
    return values


def implied_ranks(settings: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ranks in `settings` that suit a ResNet's map, lowered to fit our backbone's smaller one."""
    if settings.get("backbone.name") != OURS or any(key.startswith("pooling") for key in given):
        return {}
    return {
        name: {"rank": list(lower)}
        for name in ("head", "classifier")
        for rank, lower in _LOWER_RANKS.items()
        if f"{name}.rank" not in given and settings.get(f"{name}.rank") == list(rank)
    }
