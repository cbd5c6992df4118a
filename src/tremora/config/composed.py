"""One call's config: composed, checked, and handed out section by section as typed settings."""

import importlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from tremora.config.build import build, checked, parameters, settings_of
from tremora.config.compose import RECIPE_SECTIONS, compose, leaves, merged, own_config, parse
from tremora.config.files import read_config
from tremora.config.groups import options
from tremora.config.registry import is_part, part_class
from tremora.config.sections import SECTIONS
from tremora.config.unread import reading
from tremora.errors import TremoraError, suggest

_CONFIG_VERSION = 1
_PARTS = ("features", "reduce", "classifier")


class ComposedConfig:
    """The defaults, then `base` or an `earlier` run's config in their place, then the `overrides`."""

    def __init__(
        self,
        overrides: Sequence[str],
        base: Mapping[str, Any] | None = None,
        earlier: str | Path | Mapping[str, Any] | None = None,
        config_dir: str | Path | None = None,
    ) -> None:
        self.overrides, self._from_files = list(overrides), earlier is not None or config_dir is not None
        if earlier is not None:
            base = merged(base or {}, earlier if isinstance(earlier, Mapping) else read_config(earlier))
        self.config, self._sources = compose(self.overrides, config_dir, base), (config_dir, base)
        if (
            checked(int, self.config.pop("config_version", _CONFIG_VERSION), "config_version")
            > _CONFIG_VERSION
        ):
            raise TremoraError(f"{earlier} was written by a newer Tremora. Upgrade Tremora.")
        known = [*RECIPE_SECTIONS, *SECTIONS, "seed"]
        for key, value in self.config.items():
            if key not in known:
                raise TremoraError(f'There is no setting "{key}". {suggest(key, known)}')
            if key in SECTIONS and value != self._own.get(key):  # the check imports the section's module
                self._built(key)
        self._drop_other_parts_defaults()
        reading().given.update(self._worded)
        self.seed: int = checked(int, self.config["seed"], "seed")
        if not 0 <= self.seed < 1 << 32:
            raise TremoraError(f"seed must be a whole number from 0 to {(1 << 32) - 1}, not {self.seed}.")

    def for_sound(self) -> None:
        """Compose the model's sections again, now that the recordings are known to be sound."""
        sound = compose(self.overrides, *self._sources, sound=True)
        self.config |= {key: sound[key] for key in RECIPE_SECTIONS if key in sound}
        self._drop_other_parts_defaults()

    @cached_property
    def overridden(self) -> set[str]:
        """The top-level sections that the overrides touch."""
        return {(o.package or o.key_or_group).partition(".")[0] for o in parse(self.overrides)}

    @cached_property
    def changed(self) -> set[str]:
        """The dotted keys that the user set: by an override, or in a file where it departs from ours."""
        keys = set(self._worded)
        own = leaves(self._own)
        for key, value in leaves(self.config).items() if self._from_files else ():
            section, _, name = key.partition(".")
            usual = [own.get(key, value), *(_written(section, name) if section in _PARTS else ())]
            if section in _PARTS and key not in own:
                usual.pop(0)
            # A run's own config.yaml holds what was chosen for each "auto" and each rate.
            if value not in usual and "auto" not in usual and not key.endswith("sampling_rate"):
                keys.add(key)
        return keys

    @cached_property
    def _worded(self) -> dict[str, Any]:
        given = [o for o in parse(self.overrides) if not o.is_delete()]
        return leaves({o.package or o.key_or_group: o.value() for o in given})

    @cached_property
    def _own(self) -> dict[str, Any]:
        recipe = (
            [] if "recipe" in self.overridden or not self._from_files else [f"recipe={self.config['recipe']}"]
        )
        return own_config([*recipe, *self.overrides])

    def _drop_other_parts_defaults(self) -> None:
        """Let `features.name=mine` replace a part, though a file has written out that part's defaults."""
        group: Any
        for group in _PARTS:
            part = self.config.get(group)
            name = part.get("name") if isinstance(part, dict) else None
            if isinstance(part, dict) and name != self._own[group]["name"] and is_part(group, str(name)):
                for key in part.keys() - {"name", *parameters(part_class(group, name))}:
                    if part[key] in _written(group, key) and f"{group}.{key}" not in self._worded:
                        del part[key]

    def given(self, section: str) -> dict[str, Any]:
        """Return the values that the overrides themselves set in a section, without its defaults."""
        reading().read.add(section)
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
        reading().read.add(section)
        return self._built(section)

    def _built(self, section: str) -> Any:
        module, name = SECTIONS[section].split(":")
        return build(
            getattr(importlib.import_module(f"tremora.{module}"), name), self.config.get(section), section
        )

    def written_out(self, recipe: Mapping[str, Any]) -> dict[str, Any]:
        """Return the config with every default, around the config of a `recipe`."""
        sections = {key: settings_of(self._built(key)) for key in SECTIONS if key in self.config}
        return {"config_version": _CONFIG_VERSION, "seed": self.seed, **recipe, **sections}


def _written(group: str, key: str) -> list[Any]:
    return [settings[key] for settings in options(group).values() if key in settings]
