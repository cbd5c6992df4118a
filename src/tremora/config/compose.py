"""Composing a run's config with Hydra, as plain nested dictionaries."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tremora.config.files import keep_text, search_path
from tremora.config.groups import CONF, registered_option, root_settings
from tremora.config.implied import implied_groups, implied_ranks, implied_values
from tremora.errors import TremoraError, suggest

SHARED_SECTIONS = ("spectrogram", "backbone", "pooling", "head", "loss", "augment")
"""Sections that every part with an argument of that name takes as its default."""

RECIPE_SECTIONS = (
    *("recipe", "members", "calibration", "decision", "self_training"),
    *("preprocess", "features", "join", "stack", "reduce", "classifier"),
    *("fusion", "scale", "max_per_class", "keep_per_class", "weight", *SHARED_SECTIONS),
)
"""The top-level keys that define a model, as opposed to a run."""

Config = dict[str, Any]


def compose(
    overrides: Sequence[str] = (),
    config_dir: str | Path | None = None,
    base: Mapping[str, Any] | None = None,
    sound: bool = False,
) -> Config:
    """Compose the config for `overrides`, which are in Hydra's grammar.

    `config_dir` holds a user's own group files. `base` is an earlier config, which then stands in for the
    defaults. A value needs no `+`: keys are checked against the typed settings. `sound` says that the
    recordings are known to be sound.
    """
    folders = [CONF, *([Path(config_dir).absolute()] if config_dir else [])]
    if not folders[-1].is_dir():
        raise TremoraError(f"{config_dir} is not a folder. Give the one with your config groups.")
    parsed = parse(overrides)
    for override in parsed:
        if override.is_sweep_override():
            raise TremoraError(
                f'"{override.input_line}" asks for several runs. Write a list as [a,b]; '
                "for a sweep, use tremora evaluate or tremora-hydra --multirun."
            )
    groups = [o for o in parsed if _chooses_option(o, folders)]
    chosen = {o.package or o.key_or_group: o for o in groups}
    given = leaves({o.package or o.key_or_group: o.value() for o in parsed if not o.is_delete()})
    fresh = "recipe" in chosen or not {"features", "classifier"} <= (base or {}).keys()
    implied = implied_groups(given, sound) if fresh else {}
    if "backbone" in chosen:
        implied.pop("backbone", None)
    arguments = [str(o.input_line) for o in groups if (o.package or o.key_or_group) not in implied]
    arguments += [f"{group}={option}" for group, option in implied.items()]
    if config_dir:
        quoted = search_path(folders[-1]).replace("'", "\\'")
        arguments.append(f"hydra.searchpath=['{quoted}']")
    try:
        # A user's files may change between calls; Tremora's own do not.
        composed = copy.deepcopy((_groups if config_dir else _own_groups)(tuple(arguments)))
        composed["recipe"] = implied.get("recipe") or str(
            given["recipe"] if "recipe" in chosen else "default"
        )
        config = composed if base is None else _over_base(base, composed, list(chosen), fresh)
        config = merged(config, implied_values(given))
        if "classifier" in implied:  # a tensor machine for every trace would take long
            config["fusion"] = "features"
        for override in parsed:
            if not any(override is group for group in groups):
                _assign(config, override)
        config = merged(config, implied_ranks(leaves(config), given)) if fresh else config
        config = _resolved(config, base or {})
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise TremoraError(f"The config cannot be composed. {' '.join(str(error).split()[:60])}") from error
    return config


def _resolved(config: Config, base: Mapping[str, Any]) -> Config:
    """Fill in each ${...}, but for those of an earlier config: that is data, and its text stays text."""
    if "${" not in repr(config):
        return config
    data = {key for key, value in leaves(base).items() if "${" in repr(value)}
    tree, flat = OmegaConf.create(config, flags={"allow_objects": True}), leaves(config)
    for key in [key for key, value in flat.items() if "${" in repr(value) and key not in data]:
        *parents, last = key.split(".")
        value = OmegaConf.select(tree, key)
        plain = OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
        _section(config, parents)[last] = plain
    return config


def _groups(arguments: tuple[str, ...]) -> Any:
    with _own_hydra():
        return OmegaConf.to_container(hydra.compose("config", list(arguments)), resolve=False)


_own_groups = lru_cache(maxsize=64)(_groups)


def own_config(choices: Sequence[str]) -> Config:
    """Return what Tremora's own files say for these choices of groups, leaving out those of a user's."""
    ours = [word for word in choices if (CONF / f"{word.replace('=', '/')}.yaml").is_file()]
    return _own_groups(tuple(ours))


def leaves(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return each value of nested settings under its dotted key."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping) and value
        flat |= leaves(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def parse(overrides: Sequence[str]) -> list[Override]:
    parser, parsed = OverridesParser.create(), []
    for override in overrides:
        try:
            parsed.extend(parser.parse_overrides([keep_text(override)]))
        except HydraException as error:
            raise TremoraError(
                f'"{override}" is not a setting that Hydra can read. Write key=value, and put text that has '
                "spaces, accents or punctuation in inner quotes: \"key='some text'\"."
            ) from error
    return parsed


def sweep(overrides: Sequence[str]) -> dict[str, list[str]]:
    """Expand sweeps such as `recipe=a,b` into each run's overrides, named by the values that vary."""
    runs: list[tuple[list[str], list[str]]] = [([], [])]
    for override in parse(overrides):
        if not override.is_sweep_override():
            runs = [(name, [*words, str(override.input_line)]) for name, words in runs]
            continue
        if not override.is_discrete_sweep():
            raise TremoraError(f'"{override.input_line}" needs a sweeper: use tremora-hydra --multirun.')
        key, values = override.get_key_element(), list(override.sweep_string_iterator())
        runs = [
            ([*name, value if key == "recipe" else f"{key}={value}"], [*words, f"{key}={value}"])
            for name, words in runs
            for value in values
        ]
    return {",".join(name): words for name, words in runs}


def _chooses_option(override: Override, folders: Sequence[Path]) -> bool:
    """Say whether an override picks a file of a config group, and refuse one that picks a missing file."""
    group = override.key_or_group
    options = {file.stem for folder in folders for file in (folder / group).glob("*.yaml")}
    if not options or override.is_delete() or isinstance(override.value(), dict):
        return False
    if not override.is_sweep_override() and str(override.value()) not in options:
        if not override.package and registered_option(group, str(override.value())):
            return False
        raise TremoraError(
            f'There is no {group} "{override.value()}". {suggest(str(override.value()), options)}'
        )
    return True


def merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with `over` laid on it, section by section."""
    result = dict(base)
    for key, value in over.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if nested else value
    return result


def _over_base(base: Mapping[str, Any], composed: Config, chosen: list[str], fresh: bool) -> Config:
    if fresh:
        kept = {k: v for k, v in base.items() if "recipe" not in chosen or k not in RECIPE_SECTIONS}
        config = merged(composed, copy.deepcopy(kept))
    else:
        config = {k: v for k, v in composed.items() if k not in RECIPE_SECTIONS} | copy.deepcopy(dict(base))
    for package in chosen:
        *parents, last = package.split(".")
        source = composed
        for key in parents:
            source = source.get(key, {})
        if last in source:
            _section(config, parents)[last] = source[last]
    return config


def _assign(config: Config, override: Override) -> None:
    *parents, last = override.key_or_group.split(".")
    section = _section(config, parents)
    if override.is_delete():
        section.pop(last, None)
    elif not parents and isinstance(name := override.value(), str) and (own := registered_option(last, name)):
        section[last] = root_settings().get(last, {}) | own
    else:
        section.update(merged(section, {last: override.value()}))


def _section(config: Config, keys: list[str]) -> Config:
    for key in keys:
        if not isinstance(config.get(key), dict):
            config[key] = {}
        config = config[key]
    return config


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Set Hydra up for Tremora's groups, without disturbing a caller that is itself a Hydra application."""
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers
