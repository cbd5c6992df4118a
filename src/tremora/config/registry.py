"""The list of known parts. A recipe or a model folder can name these and nothing else."""

import importlib
import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from importlib.metadata import EntryPoints, entry_points
from pathlib import Path
from typing import Any, Literal

from tremora.config.build import build, parameters, settings_of
from tremora.errors import TremoraError, suggest

Kind = Literal["features", "reduce", "classifier", "backbone", "head", "loss", "augment"]

# Tremora's own parts are imported only when a recipe names them.
_PARTS: dict[str, dict[str, str | type]] = {
    "features": {
        "bands": "features.bands:BandFeatures",
        "deep": "nn.deep_features:DeepFeatures",
        "emd": "features.emd:EMDFeatures",
        "encoder": "nn.encoders.features:EncoderFeatures",
        "frames": "nn.frames:FrameFeatures",
        "mfcc": "features.mfcc:MFCCFeatures",
        "multichannel": "nn.multichannel:MultichannelFeatures",
        "psd": "features.psd:PSDFeatures",
        "shape": "features.shape:ShapeFeatures",
        "sonogram": "features.sonogram:Sonogram",
        "spectrogram": "features.spectrogram:Spectrogram",
        "tensor": "features.tensor:FeatureTensor",
        "wavelet": "features.wavelet:WaveletFeatures",
    },
    "reduce": {
        "diffusion": "learn.manifold.diffusion:DiffusionMap",
        "mpca": "learn.tensor.mpca:MPCA",
        "multiview": "learn.manifold.multiview:MultiViewMap",
        "pca": "learn.classic.pca:PCA",
        "ranking": "learn.classic.selection:ForestRanking",
        "rfe": "learn.classic.selection:SVMRFE",
    },
    "classifier": {
        "forest": "learn.classic.forest:Forest",
        "frames": "tasks.frames.model:FrameSettings",
        "kernel_ridge": "learn.classic.kernel_ridge:KernelRidge",
        "knn": "learn.manifold.neighbors:KNN",
        "lda": "learn.classic.linear:LDA",
        "logistic": "learn.classic.linear:Logistic",
        "mlp": "learn.classic.mlp:MLP",
        "network": "tasks.events.network_member:NetworkSettings",
        "stm": "learn.tensor.stm:SupportTensorMachine",
        "svm": "learn.classic.svm:SVM",
        "tree": "learn.classic.tree:PrunedTree",
    },
    "backbone": {
        "framenet": "nn.backbones.framenet:FrameNet",
        "tremornet": "nn.backbones.tremornet:TremorNet",
    },
    "head": {
        file.stem.removesuffix("_layer"): f"nn.heads.{file.stem}:HEAD"
        for file in sorted(Path(__file__).parents[1].glob("nn/heads/*_layer.py"))
    },
    "loss": {
        "crammer_singer": "nn.losses:HingeLoss",
        "cross_entropy": "nn.losses:CrossEntropyLoss",
        "one_against_all": "nn.losses:HingeLoss",
    },
    "augment": {},
}


def register(kind: Kind, name: str, cls: type) -> None:
    """Add your own features, reducer, classifier, backbone, head, loss or augmentation, under a name.

    An installed package can do the same with an entry point in the group `tremora.<kind>`.
    """
    if kind not in _PARTS:
        raise TremoraError(f'There is no kind of part called "{kind}". {suggest(kind, _PARTS)}')
    if is_builtin(kind, name):
        raise TremoraError(f'"{name}" is one of Tremora\'s own parts. Choose another name.')
    _PARTS[kind][name] = cls


def registered() -> list[tuple[Any, str, type]]:
    """Return the arguments with which `register` has been called."""
    parts = ((kind, name, part) for kind, own in _PARTS.items() for name, part in own.items())
    return [(kind, name, part) for kind, name, part in parts if not isinstance(part, str)]


def part_names(kind: Kind) -> list[str]:
    return [*_PARTS[kind], *_installed(kind).names]


def is_part(kind: Kind, name: str) -> bool:
    return name in _PARTS[kind] or name in part_names(kind)


def is_builtin(kind: Kind, name: str) -> bool:
    return isinstance(_PARTS[kind].get(name), str)


def takes_waveforms(backbone: str) -> bool:
    """Whether `backbone` names a registered network that takes samples instead of images."""
    own = is_part("backbone", backbone) and not is_builtin("backbone", backbone)
    return own and getattr(part_class("backbone", backbone), "takes", None) == "waveforms"


def name_of(kind: Kind, part: object) -> str:
    """Return the name under which a part's class is registered, or say how to register it."""
    cls = type(part)
    for name in part_names(kind):
        if part_class(kind, name) is cls:
            return name
    raise TremoraError(
        f"A model can only hold a {kind} that it can build again, and {cls.__name__} is not registered. "
        f'Call tremora.register("{kind}", "NAME", YourClass) first, with a class of your own.'
    )


def _installed(kind: Kind) -> EntryPoints:
    return _entry_points(f"tremora.{kind}", tuple(sys.path))


@lru_cache(maxsize=16)
def _entry_points(group: str, search_path: tuple[str, ...]) -> EntryPoints:
    return entry_points(group=group)  # this reads the metadata of every installed package


def part_class(kind: Kind, name: Any) -> type:
    entry = _PARTS[kind].get(name) if isinstance(name, str) else None
    if isinstance(entry, str):
        module, attribute = entry.split(":")
        return getattr(importlib.import_module(f"tremora.{module}"), attribute)
    if entry is not None:
        return entry
    installed = _installed(kind)
    if isinstance(name, str) and name in installed.names:
        return installed[name].load()
    raise TremoraError(
        f'{kind}.{"kind" if kind in ("head", "loss") else "name"}: there is no part called "{name}". '
        f"{suggest(str(name), part_names(kind))} "
        f'A part of your own must be registered with tremora.register("{kind}", ...), '
        "or its package installed, first."
    )


def build_part(kind: Kind, config: Mapping[str, Any], where: str | None = None, **context: Any) -> Any:
    """Build the part that `config` names. `context` fills the arguments that it has and leaves unset."""
    cls = part_class(kind, config.get("name"))
    values = {key: value for key, value in config.items() if key != "name"}
    part: Any = build(cls, values, where or kind)
    for key, value in context.items():
        if key in parameters(cls) and values.get(key) is None:
            setattr(part, key, value)
    return part


def build_module(kind: Kind, name: str, options: Mapping[str, Any], /, **context: Any) -> Any:
    """Build a part of a network from the user's `options`, and from the `context` that it asks for."""
    cls = part_class(kind, name)
    asked = {key: value for key, value in context.items() if key in parameters(cls) and key not in options}
    return build(cls, options, f"{kind}.options", **asked)


def constructor_options(module: object, *filled: str) -> dict[str, Any]:
    """Return the plain arguments that a module keeps as attributes of the same name."""
    options = {}
    for name in parameters(type(module)):  # type: ignore[arg-type]
        with suppress(AttributeError, TypeError):
            options[name] = json.loads(json.dumps(settings_of(getattr(module, name))))
    return {name: value for name, value in options.items() if name not in filled}


def part_config(name: str, part: Any) -> dict[str, Any]:
    """Return the complete config of a part, so that it does not depend on a later release's defaults."""
    return {"name": name, **{key: value for key, value in settings_of(part).items() if key != "device"}}
