"""The sections of a config: those that define a model, and those that steer a run."""

import pkgutil
from collections.abc import Mapping
from typing import Any

Config = dict[str, Any]

SHARED_SECTIONS = ("spectrogram", "backbone", "pooling", "head", "loss", "augment")
"""Sections that every part with an argument of that name takes as its default."""

FEATURE_SECTIONS = (
    *("recipe", "members", "preprocess", "features", "join", "stack", "fusion", "scale"),
    *("spectrogram", "backbone", "pooling"),
)
"""The top-level keys that say how events are described, which needs no training."""

RECIPE_SECTIONS = (
    *FEATURE_SECTIONS,
    *("reduce", "classifier", "head", "loss", "augment", "max_per_class", "keep_per_class", "weight"),
    *("calibration", "decision", "self_training", "copies"),
)
"""The top-level keys that define a model, as opposed to a run."""

# The dataclass that checks each section of a run. It is imported only when a command needs it, or the user
# sets one of its keys.
SECTIONS = {
    "catalog": "io.catalogs.catalog:CatalogSettings",
    "recordings": "io.recordings.channels:RecordingSettings",
    "cut": "model.inputs:Cut",
    "trainer": "nn.settings:TrainerSettings",
    "pretrain": "pretraining.settings:PretrainSettings",
    "embed": "api.embedding:EmbedSettings",
    "split": "evaluation.settings:SplitSettings",
    "report": "evaluation.settings:ReportSettings",
    "scan": "monitor.settings:ScanSettings",
    "alerts": "monitor.settings:AlertSettings",
    "families": "monitor.similar.settings:FamilySettings",
    "search": "monitor.similar.settings:SearchSettings",
    "background": "data.sampling:BackgroundSettings",
    "detector": "tasks.events.settings:DetectorSettings",
    "volcano": "tasks.events.settings:VolcanoSettings",
    "map": "explore.settings:MapSettings",
    "review": "explore.settings:ReviewSettings",
}


def section_class(name: str) -> type:
    return pkgutil.resolve_name(f"tremora.{SECTIONS[name]}")


def leaves(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return each value of nested settings under its dotted key."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping) and value
        flat |= leaves(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> Config:
    """Return `base` with `over` laid on it, section by section."""
    result = dict(base)
    for key, value in over.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if nested else value
    return result
