"""From a call's words and files, and what is known of its data, to the one config that runs.

Every entry point comes through `resolve`. Hydra composes the groups and applies the values; whatever follows
from the data or from another setting is decided here, and comes back with a sentence that says so.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override

from tremora.compat.recordings import as_stored
from tremora.compat.words import spelled_out
from tremora.config.build import settings_of
from tremora.config.compose import compose, override, parse
from tremora.config.groups import CONF, MULTICHANNEL_RANKS, options, registered_option, root_settings
from tremora.config.pretrained import FROM_FILE, TREMORNET, encoder_file, folder_of, read_card, tensor_names
from tremora.config.registry import is_part, takes_waveforms
from tremora.config.sections import RECIPE_SECTIONS, SECTIONS, Config, leaves, merged
from tremora.errors import TremoraError, suggest

_FOR_SOUND = {"default": "recipe=sound", "finetune": "backbone=resnet18", "multichannel": "backbone=resnet18"}
"""ImageNet's networks do better on sound than Tremora's own."""

_KNOWN = (*RECIPE_SECTIONS, *SECTIONS, "seed", "config_version")


@dataclass(frozen=True)
class Request:
    """What a caller asked for.

    Attributes:
        words: overrides in Hydra's grammar.
        base: settings that stand in for the defaults, such as an earlier run's. They are data: a ${...} in
            them stays text.
        folders: a user's own config groups.
    """

    words: Sequence[str] = ()
    base: Mapping[str, Any] = field(default_factory=dict)
    folders: Sequence[Path] = ()

    @cached_property
    def overrides(self) -> list[Override]:
        return parse(self.words)

    @cached_property
    def given(self) -> dict[str, Any]:
        """The value of each dotted key that the words set."""
        return leaves({place(o): o.value() for o in self.overrides if not o.is_delete()})


@dataclass(frozen=True)
class Resolution:
    """A config, and what was decided on the way to it.

    Attributes:
        choices: the options of groups that it starts from.
        decisions: what followed from the data or from another setting.
        notices: what old words were taken to mean.
    """

    config: Config
    choices: list[str]
    decisions: list[str]
    notices: list[str]


def resolve(request: Request, sound: bool = False) -> Resolution:
    """Return the config for `request`. `sound` says that the recordings are known to be sound."""
    for folder in request.folders:
        if not folder.is_dir():
            raise TremoraError(f"{folder} is not a folder. Give the one with your config groups.")
    given, base = request.given, request.base
    if "config_version" in base and isinstance(
        base.get("recordings"), Mapping
    ):  # a run kept it, to be repeated
        base = {**base, "recordings": as_stored(base)}
    network, pretrained_with = _network(given)
    # An earlier run's config describes a whole model, in which everything has been decided.
    whole = "recipe" not in given and {"features", "classifier"} <= base.keys()
    old = [] if whole else list(spelled_out(given, tensor_names(given.get("backbone.weights"))))
    implied = {} if whole else _implied(given, network, sound)

    folders = [CONF, *request.folders]
    groups, values, registered = _sort(
        [*parse([w for ws, _ in old for w in ws]), *request.overrides], folders
    )
    groups += parse(list(implied))
    choices = list({place(o): str(o.input_line) for o in groups}.values())
    recipe = next((str(o.value()) for o in reversed(groups) if place(o) == "recipe"), "default")
    config = compose(choices, request.folders) | {"recipe": recipe}
    config.pop("run", None)  # the arguments of tremora-hydra
    config = _with_base(config, base, [place(o) for o in groups], whole, "recipe" in given)
    config = merged(config | registered, pretrained_with)
    following = _following(given, network, config) | _for_file(given, network, base, config)
    values = [*parse(list(following)), *values]
    for key in [*config, *(o.key_or_group.partition(".")[0] for o in values)]:
        if key not in _KNOWN:
            raise TremoraError(f'There is no setting "{key}". {suggest(str(key), _KNOWN[:-1])}')
    return Resolution(
        override(config, values),
        choices,
        [*implied.values(), *filter(None, following.values())],
        [f"Using {' '.join(words)}, since {reason}. Add that to your settings." for words, reason in old],
    )


def place(word: Override) -> str:
    """Return the dotted key that a word sets."""
    return word.package or word.key_or_group


def _network(given: Mapping[str, Any]) -> tuple[str | None, Config]:
    """Return the network that the words name, and the settings that its weights were pretrained with."""
    name = given.get("backbone.name") or given.get("backbone")
    settings: Config = {}
    if given.get("backbone") == TREMORNET:
        settings = {key: options("backbone")[TREMORNET][key] for key in ("spectrogram", "pooling")}
    if folder := folder_of(given.get("backbone.weights")):
        card = read_card(folder)
        name = name or card["name"]
        # A chosen backbone keeps its name, so that a folder of another network is refused.
        keys = ("layer", "normalize", "options", *(() if "backbone" in given else ("name",)))
        settings |= {"backbone": {key: card[key] for key in keys}, "spectrogram": card["spectrogram"]}
        settings |= {"pooling": card["pooling"]} if card["pooling"] else {}
    elif "layer4.stage.0.weight" in tensor_names(given.get("backbone.weights")):
        name = name or TREMORNET
    if isinstance(given.get("spectrogram"), str):
        settings.pop("spectrogram", None)
    return name, settings


def _implied(given: Mapping[str, Any], network: str | None, sound: bool) -> dict[str, str]:
    """Return the options of groups that follow from the data and the network, each with its sentence."""
    implied = {}
    for_sound = _FOR_SOUND.get(given.get("recipe", "default"))
    if for_sound == "recipe=sound" and given.get("background.recordings"):
        for_sound = "recipe=rare"
    if given.get("backbone.file") and "features" not in given:
        recipe = given.get("recipe", "default")
        if recipe == "sound" or (sound and recipe == "default"):
            return {"recipe=encoder": "Using recipe=encoder, which fuses backbone.file with recipe=sound."}
    if sound and for_sound and network != TREMORNET and not (network and for_sound.startswith("backbone")):
        implied[for_sound] = f"Using {for_sound}, since the recordings are sound."
    if network and given.get("backbone") is None:
        start = TREMORNET if network == TREMORNET else "resnet18"
        implied[f"backbone={start}"] = f"The network is {network}, with the defaults of backbone={start}."
    return implied


def _following(given: Mapping[str, Any], network: str | None, config: Config) -> dict[str, str]:
    """Return the values that follow from the backbone and the features, each with its sentence."""
    words = {}
    if given.get("backbone.weights") == "random" and given.get("backbone.freeze", "auto") in ("auto", "none"):
        words["backbone.freeze_norm=false"] = "The weights are random, so training changes every layer."
    if network and takes_waveforms(str(network)) and "preprocess" not in given:
        words["preprocess.components=null"] = f"{network} takes waveforms, so it gets every component."
    if given.get("preprocess.components") not in (None, "one"):  # files are read before the data are known
        words["recordings.split_channels=false"] = ""
    if given.get("background.recordings"):
        rare = ["copies.per_event=12", "decision.false_alarms_per_hour=10", "decision.novelty=null"]
        words |= {word: f"Using {word}, since there are background.recordings." for word in rare}
    features, head = (
        part if isinstance(part := config.get(key), dict) else {} for key in ("features", "head")
    )
    rank = MULTICHANNEL_RANKS.get(kind := str(given.get("head.kind", head.get("kind"))))
    if features.get("name") == "multichannel" and rank and head.get("rank") == options("head")[kind]["rank"]:
        words[f"head.rank={rank}"] = f"The features have five modes, so head.rank starts from {rank}."
    return {word: why for word, why in words.items() if word.partition("=")[0] not in given}


def _for_file(
    given: Mapping[str, Any], network: str | None, base: Mapping[str, Any], config: Config
) -> dict[str, str]:
    """Return the values by which `backbone.file` takes the place of the first member's network."""
    features, backbone, kept = (
        part if isinstance(part := source.get(key), Mapping) else {}
        for source, key in ((config, "features"), (config, "backbone"), (base, "backbone"))
    )
    if not (file := given.get("backbone.file", backbone.get("file"))):
        return {}
    if "backbone.file" in given:
        encoder_file(file)
    if network not in (None, FROM_FILE):
        raise TremoraError(f"backbone.file and {network} are two networks for one member. Leave one out.")
    words, why = [], f"The first member's network is {Path(str(file)).name}, frozen."
    if features.get("name") == "deep":
        words.append("features.name=encoder")
    if backbone.get("name") != FROM_FILE:  # the layer is that of another network, unless it came with a file
        own_layer = kept.get("file") and "layer" in kept
        words += [f"backbone.name={FROM_FILE}", *["backbone.layer=null"] * (not own_layer)]
    return {word: why for word in words if word.partition("=")[0] not in given}


def _sort(
    words: Sequence[Override], folders: Sequence[Path]
) -> tuple[list[Override], list[Override], Config]:
    """Return the words that choose a group's file, those that set values, and registered parts' sections."""
    groups, values, registered = [], [], {}
    for word in words:
        if word.is_sweep_override():
            raise TremoraError(
                f'"{word.input_line}" asks for several runs. Write a list as [a,b]; '
                "for a sweep, use tremora evaluate or tremora-hydra --multirun."
            )
        group, name = word.key_or_group, str(word.value())
        files = {file.stem for folder in folders for file in (folder / group).glob("*.yaml")}
        if group == "augment" and not files and is_part("augment", name):
            values += parse([f"augment.extra.{name}={{}}"])
        elif not files or word.is_delete() or isinstance(word.value(), dict):
            values.append(word)
        elif name in files:
            groups.append(word)
        elif not word.package and (part := registered_option(group, name)):
            registered[group] = root_settings().get(group, {}) | part
            groups += parse(["backbone=resnet18"] if group == "backbone" else [])  # for its images
        else:
            raise TremoraError(f'There is no {group} "{name}". {suggest(name, files)}')
    return groups, values, registered


def _with_base(config: Config, base: Mapping[str, Any], chosen: list[str], whole: bool, anew: bool) -> Config:
    """Lay `base` over a composed config, but for the `chosen` places and, if `anew`, the model's sections."""
    kept = {key: _as_text(settings_of(v)) for key, v in base.items() if not (anew and key in RECIPE_SECTIONS)}
    if whole:  # a setting that it lacks is younger than it, and must not take today's default
        laid = {key: value for key, value in config.items() if key not in RECIPE_SECTIONS} | kept
    else:
        laid = merged(config, kept)
    for *parents, last in (key.split(".") for key in chosen):
        source, target = config, laid
        for key in parents:
            target[key] = dict(target.get(key) or {})
            source, target = source.get(key, {}), target[key]
        if last in source:
            target[last] = source[last]
    return laid


def _as_text(value: Any) -> Any:
    """Escape each ${ in plain settings, as OmegaConf's grammar has it."""
    if isinstance(value, dict):
        return {key: _as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
