"""What every command starts from: its composed config, typed settings, and a reader of recordings."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import yaml
from hydra.core.override_parser.types import Quote, QuotedString

from tremora.compat.recordings import as_stored
from tremora.config.build import Paths, as_list
from tremora.config.composed import ComposedConfig
from tremora.config.sections import FEATURE_SECTIONS, RECIPE_SECTIONS
from tremora.errors import TremoraError, log, suggest

if TYPE_CHECKING:
    from tremora.io.catalogs.catalog import Event
    from tremora.io.links import Link
    from tremora.io.reader import EventReader
    from tremora.model.inputs import Cutting, Inputs
    from tremora.model.model import Model
    from tremora.model.recipe import Recipe, RunSettings
    from tremora.monitor.cluster import Cluster
    from tremora.monitor.settings import AlertSettings

_HOOKS = ("command", "webhook")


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


class Invocation(ComposedConfig):
    """One call of one command.

    Args:
        recipe: short for the override `recipe=NAME`.
        base: settings to start from in place of the defaults, such as those that a model kept.
        parent: a model to adapt. Its settings are the `base`.
    """

    def __init__(
        self,
        recipe: str | None = None,
        base: Mapping[str, Any] | None = None,
        parent: Model | None = None,
        **options: Unpack[Options],
    ) -> None:
        self.parent, base = parent, parent.card.config if parent else base
        for name in options.keys() - Options.__annotations__.keys():
            raise TypeError(f'There is no argument "{name}". {suggest(name, Options.__annotations__)}')
        overrides = [*([f"recipe={recipe}"] if recipe else []), *as_list(options.get("overrides"))]
        overrides += [f"seed={options['seed']}"] if "seed" in options else []
        self.waveforms, self.inventory = as_list(options.get("waveforms")), as_list(options.get("inventory"))
        super().__init__(
            list(map(_fetched, overrides)), base, options.get("config"), options.get("config_dir")
        )
        self._link: Link | None = None
        self._unit: str | None = None
        self._named_device = False
        self._config_file = config if isinstance(config := options.get("config"), str | Path) else None

    @classmethod
    def using(
        cls, model: Model, also: Sequence[str] = (), **options: Unpack[Options]
    ) -> tuple[Invocation, Model]:
        """Start a call that applies a trained model, and return that with the call's decision and device.

        Settings that would have to be trained are refused, but for the sections in `also`.
        """
        call = cls(base={"recordings": as_stored(model.card.config)}, **options)
        for key in sorted(call.overridden & set(RECIPE_SECTIONS) - {"decision", *also}):
            raise TremoraError(f"{key} was fixed when the model was trained. Train a new model to change it.")
        if call.departs("volcano"):
            from tremora.tasks.events.general import at_scale

            model = at_scale(model, call.settings("volcano").frequency_scale)
            call.report_unused("volcano", [("classes keep_classes", True, "no model is adapted with --from")])
        model = model.deciding(**call.given("decision"))
        model.device, call._unit = call.run().device, model.card.unit
        return call, model

    @cached_property
    def recipe(self) -> Recipe:
        from tremora.model.recipe import Recipe

        self.uses(*FEATURE_SECTIONS)
        return Recipe.from_config(self.model_sections())

    def settle(self, sound: bool) -> None:
        """Resolve the model's settings for the data, and say what was decided and what has no effect."""
        from tremora.model.unused import unused_by

        in_use = self.__dict__.pop("recipe", None)
        if sound:
            self.resolve_for_sound()
        if in_use:
            self.say_decisions()
            unused = unused_by(self.recipe)
            for name, member in (self.config.get("members") or {}).items():
                if (
                    member
                    and name not in self.recipe.members
                    and f"members.{name}.weight" not in self.changed
                ):
                    unused[f"members.{name}"] = f"members.{name}.weight is 0"
            self._reporter.report(self.changed, unused)

    def run(self, folder: Path | None = None) -> RunSettings:
        from tremora.model.recipe import RunSettings
        from tremora.nn.devices import device_name

        run = RunSettings(self.seed, self._built("trainer"), folder)
        if not self._named_device:
            self._named_device = True
            log.info(f"Computing on {device_name(run.device)}.")
        return run

    def cluster(self, scheduler: str | None, workers: int | None) -> Cluster | None:
        from tremora.monitor.cluster import Cluster

        return Cluster(scheduler, workers, self._built("trainer").accelerator) if scheduler else None

    def alerts(self) -> AlertSettings:
        """Return the alert settings. A config that came with a model or a scan never gets to name a hook."""
        settings: AlertSettings = self.settings("alerts")
        folder = Path(self._config_file).resolve().parent if self._config_file else None
        if folder and any((folder / name).exists() for name in ("model.json", "scan.json")):
            for name in sorted(set(_HOOKS) - self.given("alerts").keys()):
                if getattr(settings, name):
                    raise TremoraError(
                        f"{self._config_file} sets alerts.{name}, but lies in a model's or a scan's folder, "
                        "which may have come from anyone. If the file is your own, move it elsewhere."
                    )
        if any(getattr(settings, name) for name in _HOOKS) and not settings.has_rules:
            raise TremoraError(
                "There is a hook but no rule. Set alerts.rate, alerts.rising, alerts.rsam or alerts.silent_s."
            )
        return settings

    @cached_property
    def reader(self) -> EventReader:
        """Reads the recordings of -w, or else those that the catalogues read so far bring along."""
        from tremora.io.links import Link, linked_reader

        return linked_reader(
            self._link or Link(), self.settings("recordings"), self.waveforms, self.inventory, self._unit
        )

    @property
    def link(self) -> Link:
        """Where this call's recordings are, and how they are read."""
        from tremora.io.links import Link

        brought = (self._link or Link()).in_unit(self._unit)
        return Link.of(
            self.waveforms or brought.waveforms,
            self.inventory or brought.inventory,
            self.settings("recordings"),
        )

    def _linked(self, events: list[Event], catalogs: Paths) -> list[Event]:
        from tremora.io.links import Link, follow_links

        events, link = follow_links(events, as_list(catalogs))
        if (link := (self._link or Link()) | link) != (self._link or Link()):
            # A model that is trained on these events then reads as they were read.
            self._link, self.config["recordings"] = link, link.under(self.settings("recordings"))
            self.__dict__.pop("reader", None)
        return events

    def read_catalog(self, catalogs: Paths) -> list[Event]:
        from tremora.io.catalogs.catalog import read_catalog

        return self._linked(read_catalog(as_list(catalogs), self.settings("catalog")), catalogs)

    def read_inputs(self, inputs: Paths) -> list[Event]:
        """Read catalogues, or take recordings as one event each."""
        from tremora.io.catalogs.catalog import read_inputs

        return self._linked(read_inputs(as_list(inputs), self.settings("catalog")), inputs)

    def cutting(self, events: Sequence[Event], rate: float | None = None) -> Cutting:
        """Look at some of the events, `settle` the config for them, and return how all are to be cut."""
        from tremora.data.events import common_sampling
        from tremora.io.reader import USUAL_AROUND_S
        from tremora.waveforms import is_sound

        cut, (found, _) = self.settings("cut"), common_sampling(events, self.reader)
        rate = rate or cut.sampling_rate or found
        self.settle(sound := is_sound(rate))
        window_s = self.config["preprocess"].get("window_s")
        fixed = isinstance(window_s, int | float)
        return rate, cut.around_s((window_s / 3, window_s * 7 / 6) if fixed else USUAL_AROUND_S[sound])

    def open(self, events: Sequence[Event], model: Model | None = None, scoring: bool = False) -> Inputs:
        """Decode events as `model` expects them or, with none, as the config and the data suggest.

        With `scoring`, the model scores them on the way, and their samples are not kept.
        """
        from tremora.model.inputs import Inputs

        cut = self.settings("cut")
        if model:
            rate, around_s = model.sampling_rate, cut.around_s(model.card.around_s)
        else:
            rate, around_s = self.cutting(events)
        inputs = Inputs.read(events, self.reader, rate, around_s, model if scoring else None)
        if not inputs.records:
            reason = next(iter(inputs.failures.values()), "")
            raise TremoraError(f"None of the {len(events)} events can be read. {reason}")
        inputs.note_long_recordings(sum(model.card.cut_s) if model else None)
        if model:
            inputs.note_new_stations(model.card)
        return inputs

    def resolved(self, recipe: Recipe | None = None) -> dict[str, Any]:
        """Return the config with every default written out, and with `recipe`, if given, as adapted."""
        config = self.written_out((recipe or self.recipe).to_config())
        for name in _HOOKS:  # they may hold secrets, and a run's config is passed around
            config.get("alerts", {}).pop(name, None)
        return config

    def config_text(self, recipe: Recipe | None = None) -> str:
        """Return the resolved config as YAML; given back as `config`, that file repeats the run."""
        return yaml.safe_dump(self.resolved(recipe), sort_keys=False, allow_unicode=True)


def _fetched(word: str) -> str:
    """Give `backbone.weights` the folder of a model that it names by an address, such as hf://OWNER/NAME."""
    if not (named := re.fullmatch(r"""(\+*backbone\.weights)=(['"]?)(\w\w+:.+)\2""", word)):
        return word
    from tremora.model.remote import model_folder

    return f"{named[1]}={QuotedString(str(model_folder(named[3])), Quote.single).with_quotes()}"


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


def check_folder(output: str | Path, names: Sequence[str], inputs: Paths) -> Path:
    """Refuse, likewise, a folder of results in which the files of these `names` cannot be written."""
    folder = check_output(output)
    if file := next((path for path in (folder, *folder.parents) if path.is_file()), None):
        raise TremoraError(f"{file} is a file, and the results are a folder. Choose another output.")
    for name in names:
        check_output(folder / name, inputs)
    return folder
