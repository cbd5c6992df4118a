"""Classify seismic and acoustic events, and monitor continuous recordings.

The names here load on first use, so importing the package does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tremora.api.embedding import embed as embed
    from tremora.api.evaluation import evaluate as evaluate
    from tremora.api.prediction import load as load
    from tremora.api.prediction import predict as predict
    from tremora.api.scanning import scan as scan
    from tremora.api.training import train as train
    from tremora.errors import TremoraError as TremoraError
    from tremora.model.model import Model as Model
    from tremora.model.parts import register as register
    from tremora.waveforms import Waveforms as Waveforms

__version__ = "0.1.0"

_HOMES = {
    "Model": "model.model",
    "TremoraError": "errors",
    "Waveforms": "waveforms",
    "embed": "api.embedding",
    "evaluate": "api.evaluation",
    "load": "api.prediction",
    "predict": "api.prediction",
    "register": "model.parts",
    "scan": "api.scanning",
    "train": "api.training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tremora' has no attribute {name!r}")
    return getattr(import_module(f"tremora.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
