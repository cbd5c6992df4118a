"""A registered module as a backbone: one of Tremora's own networks, or a user's."""

import safetensors.torch
from torch import nn

from tremora.config.registry import build_module, takes_waveforms
from tremora.errors import TremoraError
from tremora.nn.backbones.base import Backbone, BackboneSettings, stages_of
from tremora.nn.backbones.weights import local_file
from tremora.nn.devices import seeded


class ModuleBackbone(Backbone):
    """A module that is already built. Its weights, and which of them learn, stay as they were given."""

    def __init__(
        self, settings: BackboneSettings, image_size: tuple[int, int], channels: int, module: nn.Module
    ) -> None:
        takes = getattr(module, "takes", "images")
        if takes not in ("images", "waveforms"):
            raise TremoraError(f'{settings.name}.takes must be "images" or "waveforms", not {takes!r}.')
        self.takes_waveforms = takes == "waveforms"
        super().__init__(settings, image_size, channels)
        whole = isinstance(settings.layer, int) and not stages_of(module)
        card = getattr(module, "pretrained_cfg", {})
        self._steps = self._cut(module, None if whole else settings.layer, card)

    @property
    def untrained(self) -> bool:  # type: ignore[override]
        return _weights_file(self.body, self.settings.weights) is None


class RegisteredBackbone(ModuleBackbone):
    """The module that is registered as `settings.name`, built with `settings.options`."""

    def __init__(self, settings: BackboneSettings, image_size: tuple[int, int], channels: int) -> None:
        context = {"in_channels": channels, "image_size": image_size, "n_samples": image_size[1]}
        filled = context if takes_waveforms(settings.name) else ()  # its options hold the size of its input
        options = {key: value for key, value in settings.options.items() if key not in filled}
        with seeded(0):  # so that "random" names one network
            module = build_module("backbone", settings.name, options, **context)
            if file := _weights_file(module, settings.weights):
                _load(module, file if settings.weights == "pretrained" else local_file(file), settings.name)
            super().__init__(settings, image_size, channels, module)
        self._freeze(stages_of(module), self._steps)


def _weights_file(module: nn.Module, weights: str) -> str | None:
    return {"random": None, "pretrained": getattr(module, "pretrained_file", None)}.get(weights, weights)


def _load(module: nn.Module, file: str, name: str) -> None:
    try:
        safetensors.torch.load_model(module, file)
    except (RuntimeError, OSError, safetensors.SafetensorError) as error:
        raise TremoraError(
            f"{file} does not hold the weights of {name} ({' '.join(str(error).split())[:200]}). "
            "Check backbone.name, backbone.options and backbone.weights."
        ) from error
