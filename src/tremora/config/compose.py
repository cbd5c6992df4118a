"""Calling Hydra: to read words, to compose the config groups, and to apply overrides."""

import copy
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tremora.config.files import DEEPEST, search_path
from tremora.config.groups import CONF
from tremora.config.interpolations import filled_in
from tremora.config.quoting import keep_text
from tremora.config.sections import Config, leaves
from tremora.errors import TremoraError

_HYDRA_IS_GLOBAL = threading.Lock()
_HYDRA_GROUPS = "output launcher sweeper help hydra_help hydra_logging job_logging env"  # a third of its time
_NO_HYDRA_GROUPS = ["_self_", *({f"override hydra/{group}": None} for group in _HYDRA_GROUPS.split())]


def parse(words: Sequence[str]) -> list[Override]:
    parser, parsed = OverridesParser.create(), []
    for word in words:
        brackets = accumulate((c in "[{(") - (c in ")}]") for c in word)
        if max(brackets, default=0) + word.partition("=")[0].count(".") > DEEPEST:
            raise TremoraError(f'"{word[:40]}…" is nested past the limit of {DEEPEST} levels. Shorten it.')
        try:
            parsed.extend(parser.parse_overrides([keep_text(word)]))
        except HydraException as error:
            raise TremoraError(
                f'"{word}" is not a setting that Hydra can read. Write key=value, and put text that has '
                "spaces, accents or punctuation in inner quotes: \"key='some text'\"."
            ) from error
    return parsed


def sweep(words: Sequence[str]) -> dict[str, list[str]]:
    """Expand sweeps such as `recipe=a,b` into each run's words, named by the values that vary."""
    runs: list[tuple[list[str], list[str]]] = [([], [])]
    for override in parse(words):
        if not override.is_sweep_override():
            runs = [(name, [*own, str(override.input_line)]) for name, own in runs]
            continue
        if not override.is_discrete_sweep():
            raise TremoraError(f'"{override.input_line}" needs a sweeper: use tremora-hydra --multirun.')
        key, values = override.get_key_element(), list(override.sweep_string_iterator())
        runs = [
            ([*name, value if key == "recipe" else f"{key}={value}"], [*own, f"{key}={value}"])
            for name, own in runs
            for value in values
        ]
    return {",".join(name): own for name, own in runs}


def compose(choices: Sequence[str], folders: Sequence[Path] = ()) -> Config:
    """Return the config for these choices of groups, with each ${...} still to be filled in.

    `folders` hold a user's own groups. Their files may change between calls; Tremora's own do not.
    """
    if not folders:
        return copy.deepcopy(_cached(tuple(choices)))
    paths = ",".join("'{}'".format(search_path(folder).replace("'", "\\'")) for folder in folders)
    return _compose((*choices, f"hydra.searchpath=[{paths}]"))


def override(config: Mapping[str, Any], overrides: Sequence[Override]) -> Config:
    """Return `config` with the values of `overrides`, and then with each ${...} filled in.

    A value needs no `+`, since keys are checked against the typed settings.
    """
    keys = [o.key_or_group for o in overrides]
    # Hydra would follow `a: ${b}`, and let the word `a.c=1` change b.
    links = [key for key, value in leaves(config).items() if str(value).startswith("${")]
    words = [f"++{link}=null" for link in links if any(key.startswith(f"{link}.") for key in keys)]
    for key, given in zip(keys, overrides, strict=True):
        if given.is_delete() or isinstance(given.value(), list):  # whatever stood there, or nothing
            words += [f"++{key}=0", f"~{key}"]
        if not given.is_delete():
            words.append(f"++{str(given.input_line).lstrip('+')}")
    with _hydra_alone():
        if words:
            # Hydra copies its config several times, so it gets only the sections that the words can reach.
            named = {re.split(r"[.\[]", key)[0] for key in keys}
            linked = any(link.partition(".")[0] in named for link in links) or "${" in "".join(words)
            own = {key: value for key, value in config.items() if linked or key in named}
            ConfigStore.instance().store("tremora_call", {"defaults": _NO_HYDRA_GROUPS, **own})
            with hydra.initialize_config_module("hydra.conf", version_base="1.3"):  # none of our groups
                changed: Any = OmegaConf.to_container(hydra.compose("tremora_call", words), resolve=False)
            config = {
                key: value for key, value in config.items() if key in changed or key not in own
            } | changed
        return filled_in(OmegaConf.create(dict(config)))


def _compose(arguments: tuple[str, ...]) -> Any:
    with _hydra_alone(), hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return OmegaConf.to_container(hydra.compose("config", list(arguments)), resolve=False)


_cached = lru_cache(maxsize=256)(_compose)


@contextmanager
def _hydra_alone() -> Iterator[None]:
    """Use Hydra without disturbing a caller that is itself a Hydra application, and with our errors."""
    with _HYDRA_IS_GLOBAL:
        callers = GlobalHydra.instance().hydra
        GlobalHydra.instance().clear()
        try:
            yield
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            cause = " ".join(str(error).split()[:60])
            raise TremoraError(f"The config cannot be composed. {cause}") from error
        finally:
            GlobalHydra.instance().hydra = callers
