"""One call's config: composed, checked, and handed out section by section as typed settings."""

import importlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from tremora.config.build import build, checked, settings_of
from tremora.config.compose import RECIPE_SECTIONS, compose, merged, parse
from tremora.config.files import read_config
from tremora.config.sections import SECTIONS
from tremora.errors import TremoraError, suggest

_CONFIG_VERSION = 1


class ComposedConfig:
    """The defaults, then `base` or an `earlier` run's config in their place, then the `overrides`."""

    def __init__(
        self,
        overrides: Sequence[str],
        base: Mapping[str, Any] | None = None,
        earlier: str | Path | Mapping[str, Any] | None = None,
        config_dir: str | Path | None = None,
    ) -> None:
        self.overrides = list(overrides)
        if earlier is not None:
            base = merged(base or {}, earlier if isinstance(earlier, Mapping) else read_config(earlier))
        self.config = compose(self.overrides, config_dir, base)
        if (
            checked(int, self.config.pop("config_version", _CONFIG_VERSION), "config_version")
            > _CONFIG_VERSION
        ):
            raise TremoraError(f"{earlier} was written by a newer Tremora. Upgrade Tremora.")
        known = [*RECIPE_SECTIONS, *SECTIONS, "seed"]
        for key, value in self.config.items():
            if key not in known:
                raise TremoraError(f'There is no setting "{key}". {suggest(key, known)}')
            if value and key in SECTIONS:
                self.settings(key)
        self.seed: int = checked(int, self.config["seed"], "seed")
        if not 0 <= self.seed < 1 << 32:
            raise TremoraError(f"seed must be a whole number from 0 to {(1 << 32) - 1}, not {self.seed}.")

    @cached_property
    def overridden(self) -> set[str]:
        """The top-level sections that the overrides touch."""
        return {(o.package or o.key_or_group).partition(".")[0] for o in parse(self.overrides)}

    def given(self, section: str) -> dict[str, Any]:
        """Return the values that the overrides themselves set in a section, without its defaults."""
        values: dict[str, Any] = {}
        for override in parse(self.overrides):
            first, *rest = override.key_or_group.split(".")
            value = override.value()
            for key in reversed(rest):
                value = {key: value}
            if first == section:
                values = merged(values, value if isinstance(value, dict) else self.config[section])
        return values

    def settings(self, section: str) -> Any:
        """Return a section of the config as its dataclass."""
        module, name = SECTIONS[section].split(":")
        return build(
            getattr(importlib.import_module(f"tremora.{module}"), name), self.config.get(section), section
        )

    def written_out(self, recipe: Mapping[str, Any]) -> dict[str, Any]:
        """Return the config with every default, around the config of a `recipe`."""
        sections = {key: settings_of(self.settings(key)) for key in SECTIONS if key in self.config}
        return {"config_version": _CONFIG_VERSION, "seed": self.seed, **recipe, **sections}
