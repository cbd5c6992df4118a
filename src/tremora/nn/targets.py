"""The optimiser, schedule, callbacks and logger that the `trainer` section names.

A `_target_` imports code, so it comes only from the user's own config. No model folder is ever its source.
"""

from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from torch.optim.lr_scheduler import LRScheduler

from tremora.errors import TremoraError, import_extra
from tremora.nn.settings import TrainerSettings

_OPTIMIZERS: dict[str, Any] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "sgd": partial(torch.optim.SGD, momentum=0.9),
}
_EXAMPLES = {
    torch.optim.Optimizer: "torch.optim.RMSprop",
    LRScheduler: "torch.optim.lr_scheduler.StepLR",
    Callback: "lightning.pytorch.callbacks.LearningRateMonitor",
    Logger: "lightning.pytorch.loggers.WandbLogger",
}


def optimizer_of(settings: TrainerSettings) -> Any:
    """Return a function from parameter groups to an optimiser."""
    if isinstance(settings.optimizer, str):
        return _OPTIMIZERS[settings.optimizer]
    return partial(_built, "optimizer", settings.optimizer, torch.optim.Optimizer)


def schedule_of(settings: TrainerSettings) -> Any:
    """Return a schedule's name, or a function from an optimiser to a scheduler."""
    return settings.schedule if isinstance(settings.schedule, str) else partial(_scheduler, settings.schedule)


def callbacks_of(settings: TrainerSettings) -> list[Callback]:
    given = settings.callbacks
    named = given.items() if isinstance(given, dict) else enumerate(given)
    return [_built(f"callbacks.{name}", config, Callback) for name, config in named if config is not None]


def loggers_of(settings: TrainerSettings, folder: Path | None) -> list[Logger]:
    if isinstance(settings.logger, dict):
        return [_built("logger", settings.logger, Logger)]
    if settings.logger is None or folder is None:
        return []
    csv = CSVLogger(folder, name="logs")
    if settings.logger == "csv":
        return [csv]
    import_extra("tensorboard", "tensorboard")
    return [csv, TensorBoardLogger(folder, name="logs", version="tensorboard", default_hp_metric=False)]


def _scheduler(config: dict[str, Any], optimizer: torch.optim.Optimizer) -> Any:
    """Build a scheduler. The keys `interval` and `monitor` are Lightning's, and not its own."""
    lightnings = {key: config[key] for key in ("interval", "monitor") if key in config}
    own = {key: value for key, value in config.items() if key not in lightnings}
    scheduler = _built("schedule", own, LRScheduler, optimizer)
    return {"scheduler": scheduler, **lightnings} if lightnings else scheduler


def _built(key: str, config: dict[str, Any], kind: type, *arguments: Any) -> Any:
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    built = None
    try:
        if "_target_" in config:
            built = instantiate({**config, "_partial_": True}, _convert_="all")(*arguments)
    except (InstantiationException, TypeError, ValueError, ImportError) as error:
        raise TremoraError(f"trainer.{key} cannot be built: {' '.join(str(error).split())}") from error
    if not isinstance(built, kind):
        raise TremoraError(f"trainer.{key} needs a _target_ such as {_EXAMPLES[kind]}.")
    return built
