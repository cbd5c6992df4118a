"""What every command starts from: its composed config, typed settings, and a reader of recordings."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import yaml

from tremora.config.build import Paths, as_list, build, checked, settings_of
from tremora.config.compose import RECIPE_SECTIONS, SHARED_SECTIONS, compose, merged, parse, read_config
from tremora.errors import TremoraError, log, suggest

if TYPE_CHECKING:
    from tremora.io.catalogs.catalog import Event
    from tremora.io.recordings.reader import EventReader
    from tremora.model.inputs import Inputs
    from tremora.model.model import Model
    from tremora.model.recipe import Recipe, RunSettings

# Imported only when a command needs them, or the user sets one of their keys.
_SECTIONS = {
    "catalog": "io.catalogs.catalog:CatalogSettings",
    "recordings": "io.recordings.reader:RecordingSettings",
    "cut": "model.inputs:Cut",
    "trainer": "nn.settings:TrainerSettings",
    "embed": "api.embedding:EmbedSettings",
    "split": "evaluation.settings:SplitSettings",
    "report": "evaluation.settings:ReportSettings",
    "scan": "monitor.settings:ScanSettings",
    "background": "data.sampling:BackgroundSettings",
    "detector": "monitor.settings:DetectorSettings",
    "map": "explore.settings:MapSettings",
    "review": "explore.settings:ReviewSettings",
}
_CONFIG_VERSION = 1


class Options(TypedDict, total=False):
    """The keyword arguments that Tremora's functions share.

    Attributes:
        overrides: settings in Hydra's grammar, such as ["head=cp", "trainer.max_epochs=20"].
        seed: makes a run repeatable.
        waveforms: where the recordings are, for a catalogue that does not say.
        inventory: station metadata. With it, recordings are converted to m/s.
        config: the config.yaml of an earlier run, or such a config as a dictionary, to start from.
        config_dir: a folder of your own config groups.
    """

    overrides: Sequence[str]
    seed: int
    waveforms: Paths
    inventory: Paths
    config: str | Path | Mapping[str, Any] | None
    config_dir: str | Path | None


class Invocation:
    """One call of one command.

    Args:
        recipe: short for the override `recipe=NAME`.
        base: settings to start from in place of the defaults, such as those that a model kept.
    """

    def __init__(
        self, recipe: str | None = None, base: Mapping[str, Any] | None = None, **options: Unpack[Options]
    ) -> None:
        for name in options.keys() - Options.__annotations__.keys():
            raise TypeError(f'There is no argument "{name}". {suggest(name, Options.__annotations__)}')
        self.overrides = [*([f"recipe={recipe}"] if recipe else []), *as_list(options.get("overrides"))]
        self.overrides += [f"seed={options['seed']}"] if "seed" in options else []
        self.waveforms, self.inventory = as_list(options.get("waveforms")), as_list(options.get("inventory"))
        if (earlier := options.get("config")) is not None:
            base = merged(base or {}, earlier if isinstance(earlier, Mapping) else read_config(earlier))
        self.config = compose(self.overrides, options.get("config_dir"), base)
        if (
            checked(int, self.config.pop("config_version", _CONFIG_VERSION), "config_version")
            > _CONFIG_VERSION
        ):
            raise TremoraError(f"{earlier} was written by a newer Tremora. Upgrade Tremora.")
        known = [*RECIPE_SECTIONS, *_SECTIONS, "seed"]
        for key, value in self.config.items():
            if key not in known:
                raise TremoraError(f'There is no setting "{key}". {suggest(key, known)}')
            if value and key in _SECTIONS:
                self.settings(key)
        self.seed: int = checked(int, self.config["seed"], "seed")
        if not 0 <= self.seed < 1 << 32:
            raise TremoraError(f"seed must be a whole number from 0 to {(1 << 32) - 1}, not {self.seed}.")

    @classmethod
    def using(
        cls, model: Model, also: Sequence[str] = (), **options: Unpack[Options]
    ) -> tuple[Invocation, Model]:
        """Start a call that applies a trained model, and return that with the call's decision and device.

        Settings that would have to be trained are refused, but for the sections in `also`.
        """
        call = cls(base={"recordings": model.card.config.get("recordings") or {}}, **options)
        for key in sorted(call.overridden & set(RECIPE_SECTIONS) - {"decision", *also}):
            raise TremoraError(f"{key} was fixed when the model was trained. Train a new model to change it.")
        model = model.deciding(**call.given("decision"))
        model.device = call.run().device
        return call, model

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
        module, name = _SECTIONS[section].split(":")
        return build(
            getattr(importlib.import_module(f"tremora.{module}"), name), self.config.get(section), section
        )

    @cached_property
    def recipe(self) -> Recipe:
        from tremora.model.recipe import Recipe

        recipe = Recipe.from_config(self.config)
        parts = [p for m in recipe.members.values() for p in (m.features, m.classifier, *m.join.values())]
        for section in sorted(self.overridden & set(SHARED_SECTIONS)):
            if not any(section in part or part["name"] == section for part in parts):
                log.warning(f"The {section} settings have no effect: no part of {recipe.name} has one.")
        return recipe

    def run(self, folder: Path | None = None) -> RunSettings:
        from tremora.model.recipe import RunSettings

        return RunSettings(self.seed, self.settings("trainer"), folder)

    @cached_property
    def reader(self) -> EventReader:
        from tremora.io.recordings.reader import EventReader

        return EventReader(self.settings("recordings"), self.waveforms, self.inventory)

    def read_catalog(self, catalogs: Paths) -> list[Event]:
        from tremora.io.catalogs.catalog import read_catalog

        return read_catalog(as_list(catalogs), self.settings("catalog"))

    def read_inputs(self, inputs: Paths) -> list[Event]:
        """Read catalogues, or take recordings as one event each."""
        from tremora.io.catalogs.catalog import read_inputs

        return read_inputs(as_list(inputs), self.settings("catalog"))

    def open(self, events: Sequence[Event], model: Model | None = None) -> Inputs:
        """Decode events as `model` expects them or, with none, as the config and the data suggest."""
        from tremora.model.inputs import Inputs

        usual = model and (model.sampling_rate, model.card.around_s)
        window_s = self.config["preprocess"].get("window_s")
        inputs = Inputs.read(
            events, self.reader, *self.settings("cut").chosen(events, self.reader, window_s, usual)
        )
        if not inputs.readable:
            reason = next(iter(inputs.failures.values()), "")
            raise TremoraError(f"None of the {len(events)} events can be read. {reason}")
        return inputs

    def resolved(self, recipe: Recipe | None = None) -> dict[str, Any]:
        """Return the config with every default written out, and with `recipe`, if given, as adapted."""
        config = (recipe or self.recipe).to_config()
        sections = {key: settings_of(self.settings(key)) for key in _SECTIONS if key in self.config}
        return {"config_version": _CONFIG_VERSION, "seed": self.seed, **config, **sections}

    def config_text(self, recipe: Recipe | None = None) -> str:
        """Return the resolved config as YAML; given back as `config`, that file repeats the run."""
        return yaml.safe_dump(self.resolved(recipe), sort_keys=False, allow_unicode=True)


def check_output(path: str | Path, inputs: Paths = (), suffixes: Sequence[str] = ()) -> Path:
    """Refuse, before any work, an output that would overwrite a model or an input, or has a wrong suffix."""
    path = Path(path)
    if (path / "model.json").exists() or (
        path.name in ("model.json", "weights.safetensors") and path.exists()
    ):
        raise TremoraError(f"{path} holds a model, which this would overwrite. Choose another output.")
    if path.exists() and any(Path(given).exists() and path.samefile(given) for given in as_list(inputs)):
        raise TremoraError(f"{path} is also an input, which this would overwrite. Choose another output.")
    if suffixes and path.is_dir():
        raise TremoraError(f"{path} is a folder. Give the name of a file to write.")
    if suffixes and path.suffix.lower() not in suffixes:
        raise TremoraError(f"{path}: the output's name must end in {' or '.join(suffixes)}.")
    return path
