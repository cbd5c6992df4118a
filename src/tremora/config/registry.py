"""The list of known parts. A recipe or a model folder can name these and nothing else."""

import importlib
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any, Literal

from tremora.config.build import build, parameters, settings_of
from tremora.errors import TremoraError, suggest

Kind = Literal["features", "reduce", "classifier"]

# Tremora's own parts are imported only when a recipe names them.
_PARTS: dict[str, dict[str, str | type]] = {
    "features": {
        "bands": "features.bands:BandFeatures",
        "deep": "nn.deep_features:DeepFeatures",
        "emd": "features.emd:EMDFeatures",
        "mfcc": "features.mfcc:MFCCFeatures",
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
        "kernel_ridge": "learn.classic.kernel_ridge:KernelRidge",
        "knn": "learn.manifold.neighbors:KNN",
        "lda": "learn.classic.linear:LDA",
        "logistic": "learn.classic.linear:Logistic",
        "mlp": "learn.classic.mlp:MLP",
        "network": "model.network_member:NetworkSettings",
        "stm": "learn.tensor.stm:SupportTensorMachine",
        "svm": "learn.classic.svm:SVM",
        "tree": "learn.classic.tree:PrunedTree",
    },
}


def register(kind: Kind, name: str, cls: type) -> None:
    """Add your own feature set, reducer or classifier to the parts that recipes and models can name.

    An installed package can do the same with an entry point in the group `tremora.<kind>`.
    """
    if kind not in _PARTS:
        raise TremoraError(f'There is no kind of part called "{kind}". {suggest(kind, _PARTS)}')
    if isinstance(_PARTS[kind].get(name), str):
        raise TremoraError(f'"{name}" is one of Tremora\'s own parts. Choose another name.')
    _PARTS[kind][name] = cls


def part_class(kind: Kind, name: Any) -> type:
    entry = _PARTS[kind].get(name) if isinstance(name, str) else None
    if isinstance(entry, str):
        module, attribute = entry.split(":")
        return getattr(importlib.import_module(f"tremora.{module}"), attribute)
    if entry is not None:
        return entry
    installed = entry_points(group=f"tremora.{kind}")
    if isinstance(name, str) and name in installed.names:
        return installed[name].load()
    raise TremoraError(
        f'{kind}.name: there is no part called "{name}". '
        f"{suggest(str(name), [*_PARTS[kind], *installed.names])} "
        "A part of your own must be registered, or its package installed, first."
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


def part_config(name: str, part: Any) -> dict[str, Any]:
    """Return the complete config of a part, so that it does not depend on a later release's defaults."""
    return {"name": name, **{key: value for key, value in settings_of(part).items() if key != "device"}}
