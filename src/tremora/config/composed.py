"""One call's config: resolved, checked, and handed out section by section as typed settings."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from tremora.config.build import Paths, as_list, build, checked, parameters, settings_of
from tremora.config.compose import compose
from tremora.config.files import read_config
from tremora.config.groups import CONF, options
from tremora.config.limits import within_limits
from tremora.config.registry import is_part, part_class
from tremora.config.resolve import Request, place, resolve
from tremora.config.sections import RECIPE_SECTIONS, SECTIONS, Config, leaves, merged, section_class
from tremora.config.unused import Rule, reasons, reporter, unused_in
from tremora.errors import TremoraError

_CONFIG_VERSION = 1
_PARTS = ("features", "reduce", "classifier")


class ComposedConfig:
    """The defaults, then `base` or an `earlier` run's config in their place, then the `overrides`."""

    def __init__(
        self,
        overrides: Sequence[str],
        base: Mapping[str, Any] | None = None,
        earlier: str | Path | Mapping[str, Any] | None = None,
        config_dir: Paths | None = None,
    ) -> None:
        if earlier is not None:
            base = merged(base or {}, earlier if isinstance(earlier, Mapping) else read_config(earlier))
        folders = [Path(folder).absolute() for folder in as_list(config_dir)]
        self.request = Request(list(overrides), base or {}, folders)
        self._from_files, self._reporter = earlier is not None or bool(folders), reporter()
        self._resolution = resolve(self.request)
        self.config = dict(self._resolution.config)
        if checked(int, self.config.pop("config_version", 1), "config_version") > _CONFIG_VERSION:
            raise TremoraError(f"{earlier} was written by a newer Tremora. Upgrade Tremora.")
        for key in SECTIONS:  # the check imports the section's module, so our own values are spared it
            if self.departs(key):
                self._built(key)
        self._reporter.typed.update(self.request.given)
        self.seed: int = checked(int, self.config.get("seed", 0), "seed")
        if not 0 <= self.seed < 1 << 32:
            raise TremoraError(f"seed must be a whole number from 0 to {(1 << 32) - 1}, not {self.seed}.")

    def resolve_for_sound(self) -> None:
        self._resolution = resolve(self.request, sound=True)
        self.config |= {
            key: value for key, value in self._resolution.config.items() if key in RECIPE_SECTIONS
        }
        for name in ("changed", "_ours"):
            self.__dict__.pop(name, None)

    def say_decisions(self) -> None:
        for decision in self._resolution.decisions:
            self._reporter.say(decision, logging.INFO)
        for notice in self._resolution.notices:
            self._reporter.say(notice)

    @cached_property
    def overridden(self) -> set[str]:
        """The top-level sections that the overrides touch."""
        return {place(word).partition(".")[0] for word in self.request.overrides}

    def departs(self, section: str) -> bool:
        """Whether an override touches a section, or a file of the user's gives it other values than ours."""
        return section in self.overridden or (
            self._from_files and self.config.get(section) != self._ours.get(section)
        )

    @cached_property
    def changed(self) -> set[str]:
        """The dotted keys that the user set: by an override, or in a file where it departs from ours."""
        keys = set(self.request.given)
        ours = leaves(self._ours) if self._from_files else {}
        for key, value in leaves(self.config).items() if self._from_files else ():
            section, _, name = key.partition(".")
            usual = _written(section, name) if section in _PARTS else []
            usual += [ours[key]] if key in ours else [] if section in _PARTS else [value]
            # A run's own config.yaml holds what was chosen for each "auto" and each rate.
            if value not in usual and "auto" not in usual and not key.endswith("sampling_rate"):
                keys.add(key)
        return keys

    @cached_property
    def _ours(self) -> Config:
        """What Tremora's own files say for this call's choices of groups."""
        choices = [f"recipe={self.config.get('recipe')}", *self._resolution.choices]
        return compose(
            [c for c in dict.fromkeys(choices) if (CONF / f"{c.replace('=', '/')}.yaml").is_file()]
        )

    def model_sections(self) -> Config:
        """Return the sections that define the model.

        `features.name=mine` replaces a part, so the defaults that a file wrote out for the other one go.
        """
        config = {key: self.config[key] for key in RECIPE_SECTIONS if key in self.config}
        group: Any
        for group in _PARTS:
            if isinstance(part := config.get(group), dict) and is_part(group, str(part.get("name"))):
                kept = {"name", *parameters(part_class(group, part["name"]))}
                config[group] = {
                    key: value
                    for key, value in part.items()
                    if key in kept
                    or value not in _written(group, key)
                    or f"{group}.{key}" in self.request.given
                }
        return config

    def given(self, section: str) -> dict[str, Any]:
        """Return the values that the overrides themselves set in a section, without its defaults."""
        self.uses(section)
        keys = [key.split(".")[1:] for key in self.request.given if key.partition(".")[0] == section]
        values = self.config[section] if keys else {}
        return values if [] in keys else {key[0]: values[key[0]] for key in keys if key[0] in values}

    def settings(self, section: str) -> Any:
        """Return a section of the config as its dataclass, and name what the user set in it in vain."""
        self.uses(section)
        built = self._built(section)
        self._reporter.report(self.changed, unused_in(built, section))
        return built

    def uses(self, *sections: str) -> None:
        """Note that this command reads these sections."""
        self._reporter.read.update(sections)

    def report_unused(self, section: str, rules: Iterable[Rule]) -> None:
        """Name the user's settings in a section that the rules find no use for."""
        self._reporter.report(self.changed, reasons(rules, section))

    def _built(self, section: str) -> Any:
        return within_limits(build(section_class(section), self.config.get(section), section), section)

    def written_out(self, recipe: Mapping[str, Any]) -> dict[str, Any]:
        """Return the config with every default, around the config of a `recipe`."""
        sections = {key: settings_of(self._built(key)) for key in SECTIONS if key in self.config}
        return {"config_version": _CONFIG_VERSION, "seed": self.seed, **recipe, **sections}


def _written(group: str, key: str) -> list[Any]:
    return [settings[key] for settings in options(group).values() if key in settings]
