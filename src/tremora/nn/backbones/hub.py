"""Image and audio encoders of the `transformers` library, made to take spectrogram images."""

import inspect
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from tremora.config.build import build
from tremora.errors import TremoraError, import_extra
from tremora.nn.backbones.base import BackboneSettings
from tremora.nn.backbones.published import PublishedBackbone
from tremora.nn.backbones.weights import WeightsUnavailableError, download, local_file
from tremora.nn.devices import seeded

_EXAMPLE_SAMPLES = 4000
_INPUTS = ("pixel_values", "input_features", "input_values")
_STEADY = {"layerdrop": 0.0, "encoder_layerdrop": 0.0, "apply_spec_augment": False, "decoder_layers": 0}
"""Tremora augments by itself, a skipped layer could be the cut, and no decoder is needed."""
_LOADS_CODE = ("implementation", "auto_map", "backbone", "quantization", "kernel_config", "pretrained")


@dataclass(frozen=True)
class EncoderOptions:
    """`backbone.options` of a hub encoder.

    Attributes:
        image_size: an image encoder gets the spectrogram stretched to this side. By default its sides are
            rounded up to whole patches.
    """

    image_size: Annotated[int, Field(ge=1, le=2048)] | None = None


class HubBackbone(PublishedBackbone):
    """An encoder on the Hugging Face hub. Its `architecture` is downloaded, unless it is given.

    An encoder of images gets the spectrogram stretched to whole patches. One of mel bands, such as Whisper,
    gets its first channel stretched to that many bands, and nothing is padded to 30 s. One of samples, such
    as wav2vec 2.0, gets the trace as `Playback` gives it.
    """

    def __init__(
        self,
        settings: BackboneSettings,
        image_size: tuple[int, int],
        channels: int,
        architecture: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(settings, image_size, channels)
        name, weights = settings.name, None
        self.architecture = architecture or _read_architecture(name)
        if settings.weights != "random":
            weights = (
                str(download(name)) if settings.weights == "pretrained" else local_file(settings.weights)
            )
        options = build(EncoderOptions, settings.options, "backbone.options")
        with seeded(0):  # so that "random" names one network
            whole = Encoder(name, self.architecture["config"], image_size, options, weights)
        self.grid, self.takes_samples = whole.grid, not hasattr(whole, "size")
        self._adopt(whole, self.architecture)

    def example(self) -> Tensor:
        return torch.zeros(1, 1, 1, _EXAMPLE_SAMPLES) if self.takes_samples else super().example()

    def _input(self, images: Tensor) -> Tensor:
        return images if self.takes_samples else super()._input(images)

    def _sequence_as_map(self, x: Tensor) -> Tensor:
        if self.takes_samples:
            return F.adaptive_avg_pool1d(x.mT, self.image_size[1])[:, :, None]
        return super()._sequence_as_map(x)


def _read_architecture(repository: str) -> dict[str, Any]:
    """Return what builds a hub model with no download: its config, and how its pixels are normalised."""
    try:
        config = json.loads(download(repository, "config.json").read_bytes())
        config = {"model_type": config["model_type"], **config.get("vision_config", config)}
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise TremoraError(
            f"backbone.name: {repository} is no model of the transformers library. "
            'Give a timm model by its own name, without "timm/".'
        ) from error
    pixels = {}
    if "patch_size" in config or "num_channels" in config:
        try:
            pixels = json.loads(download(repository, "preprocessor_config.json").read_bytes())
        except WeightsUnavailableError as error:
            if "HTTP 404" not in str(error):
                raise
    return {"config": _plain(config), "mean": pixels.get("image_mean"), "std": pixels.get("image_std")}


def _plain(config: dict[str, Any]) -> dict[str, Any]:
    """Keep a config's sizes and switches. It may be a stranger's, so drop what could name code."""
    return {
        key: value
        for key, value in config.items()
        if not (key.startswith("_") or isinstance(value, dict) or any(word in key for word in _LOADS_CODE))
    }


class Encoder(nn.Module):
    """A hub model's encoder. Its modules keep their names, under `model`.

    Attributes:
        takes: "pixel_values" for images, "input_features" for mel bands, "input_values" for samples.
        size: what images are stretched to.
        grid: the rows and columns of its tokens, if they are patches.
        stages: the names of its blocks.
    """

    def __init__(
        self,
        name: str,
        config: dict[str, Any],
        size: tuple[int, int],
        options: EncoderOptions,
        weights: str | None,
    ) -> None:
        super().__init__()
        model = _built(name, _plain(config), weights)
        self.takes, settings = model.main_input_name, model.config
        self.grid: tuple[int, int] | None = None
        if self.takes == "pixel_values":
            patch = getattr(settings, "patch_size", 1)
            height, width = (-(-(options.image_size or side) // patch) for side in size)
            self.size = (height * patch, width * patch)
            self.grid = (height, width) if patch > 1 else None
        elif options.image_size is not None:
            raise TremoraError(f"{name} is an audio encoder, so it has no backbone.options.image_size.")
        elif settings.model_type == "whisper":
            model, frames = model.get_encoder(), min(-(-size[1] // 2), settings.max_source_positions)
            # Whisper pads everything to 30 s. Its positions are cut to the image instead.
            model.embed_positions = nn.Embedding.from_pretrained(
                model.embed_positions.weight[:frames].clone()
            )
            model.config.max_source_positions = model.max_source_positions = frames
            self.size = (settings.num_mel_bins, 2 * frames)
        elif hasattr(settings, "num_mel_bins"):
            self.size = (settings.num_mel_bins, getattr(settings, "max_length", size[1]))
        self.model = model
        stretches = "interpolate_pos_encoding" in inspect.signature(model.forward).parameters
        self.arguments = {"interpolate_pos_encoding": True} if stretches else {}
        lists = [(key, part) for key, part in self.named_modules() if isinstance(part, nn.ModuleList)]
        outermost = [key for key, _ in lists if not any(key.startswith(f"{other}.") for other, _ in lists)]
        self.stages = [f"{key}.{i}" for key in outermost[-1:] for i in range(len(dict(lists)[key]))]

    def forward(self, images: Tensor) -> Any:
        if hasattr(self, "size") and tuple(images.shape[2:]) != self.size:
            images = F.interpolate(images, self.size, mode="bilinear")
        if self.takes == "pixel_values":
            return self.model(images, **self.arguments)
        if self.model.config.model_type == "whisper":
            return self.model(images[:, 0] / 2 + 0.3)  # where its own log-mel levels lie: about -0.7 to 1.3
        return self.model(images[:, 0].mT / 2 if hasattr(self, "size") else images[:, 0, 0])


def _built(name: str, config: dict[str, Any], weights: str | None) -> Any:
    """Build one of the library's own classes. Code that a repository brings along is never run."""
    transformers = import_extra("transformers", "transformers")
    try:
        with _quiet(transformers):
            settings = transformers.AutoConfig.for_model(**config)
            settings.update({key: value for key, value in _STEADY.items() if hasattr(settings, key)})
            cls = transformers.MODEL_MAPPING[type(settings)]
            if cls.main_input_name not in _INPUTS or "timm" in settings.model_type:
                raise TremoraError(
                    f"backbone.name: {name} takes neither images nor sound. Choose one that does."
                )
            if weights is None:
                return cls(settings).float()
            from safetensors.torch import load_file

            model, report = cls.from_pretrained(
                None, config=settings, state_dict=load_file(weights), output_loading_info=True
            )
    except TremoraError:
        raise
    except Exception as error:  # each architecture checks its config in its own way
        raise TremoraError(
            f"{name} cannot be built ({' '.join(str(error).split())[:200]}). "
            "Check backbone.name and backbone.weights, or upgrade transformers."
        ) from error
    if lacking := [key for key in report["missing_keys"] if not any(w in key for w in ("pooler", "mask"))]:
        raise TremoraError(
            f"{weights} lacks weights of {name}, such as {min(lacking)}. Check backbone.weights."
        )
    return model.float()


@contextmanager
def _quiet(transformers: Any) -> Iterator[None]:
    """Hide the library's report on the classifier and decoder weights that are left unused."""
    logging = transformers.utils.logging
    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()
