"""Running Lightning: devices, logs, checkpoints and resuming."""

import logging
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import RichProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment

from tremora.errors import TremoraError, log
from tremora.nn.devices import choose_device, choose_precision, launcher_rank, memory_advice
from tremora.nn.finetuning import FineTuning, WeightAverage

CHECKPOINT = "last.ckpt"


def fit(module: FineTuning, folder: Path | None = None, logger: Logger | None = None) -> None:
    """Train `module` in place, and leave it on the CPU.

    With a `folder`, CSV logs and a checkpoint of each epoch go there, and training resumes from the
    checkpoint that it finds.
    """
    settings = module.settings
    device = choose_device(settings.accelerator)
    devices = settings.devices
    if devices == "auto":
        devices = max(torch.cuda.device_count(), 1) if device.type == "cuda" else 1
    if device.type == "cuda" and devices > torch.cuda.device_count():
        raise TremoraError(f"trainer.devices is {devices}, but there are {torch.cuda.device_count()} GPUs.")
    launched = launcher_rank() is not None
    if settings.num_nodes > 1 and not launched:
        raise TremoraError(
            "With trainer.num_nodes above 1, start tremora on each node with torchrun or srun."
        )
    if min(settings.batch_size, len(module.batches.store)) < devices * settings.num_nodes:
        raise TremoraError("There are more devices than events in a step. Raise trainer.batch_size.")
    callbacks: list[lightning.Callback] = []
    if settings.average_epochs:
        callbacks.append(WeightAverage(settings.average_epochs))
    if folder is not None:
        callbacks.append(_SaveEachEpoch(folder / CHECKPOINT))
        if settings.logger == "csv":
            logger = CSVLogger(folder, name="logs")
    if sys.stderr.isatty():
        callbacks.append(RichProgressBar(console_kwargs={"stderr": True}))
    resume = folder / CHECKPOINT if folder is not None and _whole(folder / CHECKPOINT) else None
    if resume:
        log.info("Resuming from the last checkpoint.")
    with _quiet(), memory_advice(), torch.random.fork_rng(devices=[]):
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=devices,
            num_nodes=settings.num_nodes,
            # Spawned workers only train, so this process alone reads catalogues, predicts and writes.
            strategy="ddp" if launched else "ddp_spawn" if devices > 1 else "auto",
            precision=choose_precision(device) if settings.precision == "auto" else settings.precision,  # type: ignore[arg-type]
            max_epochs=settings.max_epochs,
            callbacks=callbacks,
            logger=logger or False,
            plugins=[_TensorsOnly()] if launched else [_TensorsOnly(), LightningEnvironment()],
            log_every_n_steps=1,
            enable_checkpointing=folder is not None,
            enable_model_summary=False,
            enable_progress_bar=sys.stderr.isatty(),
            use_distributed_sampler=False,
        )
        try:
            trainer.fit(module.train(), ckpt_path=resume)
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
                raise KeyboardInterrupt from None
            raise
    module.cpu().eval()
    if not all(p.isfinite().all() for p in module.parameters()):
        raise TremoraError(
            "Training diverged. Lower trainer.learning_rate and backbone.learning_rate, "
            "or set trainer.precision=32-true."
        )


class _SaveEachEpoch(lightning.pytorch.callbacks.Checkpoint):
    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)
        if trainer.is_global_zero and not sys.stderr.isatty():
            loss = float(trainer.callback_metrics["loss"])
            log.info(f"Epoch {trainer.current_epoch + 1} of {trainer.max_epochs}: loss {loss:.3f}")


class _TensorsOnly(TorchCheckpointIO):
    """Checkpoints that are replaced whole, and that can hold nothing but tensors and plain values."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        temporary = Path(f"{path}.part")
        temporary.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            torch.save(checkpoint, file)
        temporary.replace(path)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


def _whole(checkpoint: Path) -> bool:
    if not checkpoint.exists():
        return False
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(checkpoint) as archive:
        if archive.testzip() is None:
            return True
    log.warning(f"{checkpoint} is damaged, so training starts again from the first epoch.")
    return False


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep Lightning's tips and its advice on matters settled here away from the user."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
