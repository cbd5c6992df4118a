"""The files of the config groups, read without Hydra."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

from tremora.config.registry import is_part

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
"""The config groups: inside the package once installed, and at the top of a checkout."""

OWN_BACKBONE = {"layer": None, "freeze": "none", "freeze_norm": False, "learning_rate": 1e-3}
"""How a user's own backbone is trained unless they say otherwise: all of it, as in plain PyTorch."""


MULTICHANNEL_RANKS = {"tucker": [4, 3, 16, 4, 4], "tt": [4, 8, 8, 4]}
"""The heads' files give a rank for each mode of a map. With stations and components there are two more."""


def root_settings() -> dict[str, Any]:
    """Return the defaults that stand in config.yaml."""
    return yaml.safe_load((CONF / "config.yaml").read_bytes())


@cache
def options(group: str) -> dict[str, dict[str, Any]]:
    """Return what each of Tremora's own files of a group sets."""
    return {file.stem: yaml.safe_load(file.read_bytes()) for file in sorted((CONF / group).glob("*.yaml"))}


def registered_option(group: str, name: str) -> dict[str, Any] | None:
    """Return what `GROUP=NAME` stands for if NAME is a registered part, with no file of its own."""
    if group not in ("features", "reduce", "classifier", "backbone", "head") or not is_part(group, name):  # type: ignore[arg-type]
        return None
    return {"kind" if group == "head" else "name": name, **(OWN_BACKBONE if group == "backbone" else {})}


def option(group: str, name: str) -> dict[str, Any] | None:
    """Return the settings that `GROUP=NAME` chooses, or None if there is no such option."""
    settings = options(group).get(name) or registered_option(group, name)
    return settings and settings.get(group, settings)  # a file may set other sections beside its own
