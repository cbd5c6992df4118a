"""Running Lightning as the `trainer` section says: devices, callbacks, logs, checkpoints and resuming."""

import io
import json
import logging
import pickle
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import (
    Checkpoint,
    EarlyStopping,
    ModelCheckpoint,
    ProgressBar,
    RichProgressBar,
    WeightAveraging,
)
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from tremora.errors import TremoraError, log
from tremora.io.atomic import atomic_path, temporary_folder, write_text
from tremora.nn.devices import choose_device, choose_precision, computing, launched_per_node, launcher_rank
from tremora.nn.settings import TrainerSettings
from tremora.nn.targets import callbacks_of, loggers_of

CHECKPOINT = "last.ckpt"
_BEST, _EPOCHS = "best.ckpt", "epochs.json"
_CURVES = ("loss", "val_loss", "val_balanced_accuracy")


def run_trainer(
    module: lightning.LightningModule,
    data: lightning.LightningDataModule | None,
    settings: TrainerSettings,
    folder: Path | None = None,
    *,
    seed: int = 0,
    validates: bool = False,
) -> dict[str, Any]:
    """Train `module` in place, and leave it on the CPU. It must log `loss` each epoch.

    With a `folder`, logs and a checkpoint of each epoch go there, and training resumes from the checkpoint
    that it finds. If it `validates`, it ends with the weights of the best epoch by `settings.monitor`.

    Returns:
        `epochs`, with the figures of each, and `kept_epoch`, counted from 1.
    """
    if settings.patience is not None and not validates:
        raise TremoraError(
            "trainer.patience needs validation events. Mark some rows dev in a split column, "
            "or set trainer.validation_share=0.2."
        )
    with temporary_folder() if folder is None else nullcontext(folder) as place:
        work = Path(place).absolute()
        callbacks = [
            _Epochs(work / _EPOCHS, seed),
            *_callbacks(settings, work, folder is not None, validates),
        ]
        resume = work / CHECKPOINT if _resumable(work / CHECKPOINT) else None
        with (
            _quiet(),
            computing("training"),
            torch.random.fork_rng(devices=_gpus_in_use(settings)),
            _explained(work),
        ):
            trainer = lightning.Trainer(
                **_placement(settings),
                max_epochs=settings.max_epochs,
                gradient_clip_val=settings.gradient_clip_val,
                accumulate_grad_batches=settings.accumulate_grad_batches,
                callbacks=callbacks,
                logger=loggers_of(settings, folder) or False,
                log_every_n_steps=1,
                num_sanity_val_steps=0,
                limit_val_batches=None if validates else 0,
                enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
                enable_model_summary=False,
                enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in callbacks),
                use_distributed_sampler=False,
            )
            if isinstance(trainer.strategy, DDPStrategy):
                # Tensors on a GPU would reach spawned workers by CUDA's IPC, which WSL2 lacks.
                module.cpu()
                torch.cuda.empty_cache()
            try:
                trainer.fit(module.train(), datamodule=data, ckpt_path=resume)
            except SystemExit:
                if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
                    raise KeyboardInterrupt from None
                raise
        module.cpu().eval()
        epochs = _read_epochs(work / _EPOCHS)
        kept = len(epochs)
        if (work / _BEST).exists():
            best = _TensorsOnly().load_checkpoint(work / _BEST)
            module.load_state_dict(best["state_dict"])
            kept = best["epoch"] + 1
            log.info(f"Keeping epoch {kept} of {len(epochs)}, which has the best {settings.monitor}.")
    if not all(p.isfinite().all() for p in module.parameters()):
        raise TremoraError(
            "Training diverged. Lower trainer.learning_rate and backbone.learning_rate, "
            "set trainer.gradient_clip_val=1, or set trainer.precision=32-true."
        )
    return {"epochs": epochs, "kept_epoch": kept}


def _gpus_in_use(settings: TrainerSettings) -> list[torch.device]:
    """Spawned workers have random states of their own."""
    device = choose_device(settings.accelerator)
    return [device] if device.type == "cuda" and settings.devices == 1 else []


def _placement(settings: TrainerSettings) -> dict[str, Any]:
    device, devices = choose_device(settings.accelerator), settings.devices
    started = launched_per_node()
    if devices == "auto":
        devices = started or (max(torch.cuda.device_count(), 1) if device.type == "cuda" else 1)
    if started and devices != started:
        raise TremoraError(
            f"trainer.devices is {devices}, but {started} processes were started on each machine. "
            "Set trainer=ddp, which takes their number."
        )
    if device.type == "cuda" and devices > torch.cuda.device_count():
        raise TremoraError(f"trainer.devices is {devices}, but there are {torch.cuda.device_count()} GPUs.")
    launched = launcher_rank() is not None
    if settings.num_nodes > 1 and not launched:
        raise TremoraError(
            "With trainer.num_nodes above 1, start tremora on each node with torchrun or srun."
        )
    if settings.batch_size != "auto" and settings.batch_size < devices * settings.num_nodes:
        raise TremoraError("There are more devices than events in a step. Raise trainer.batch_size.")
    return {
        "accelerator": device.type,
        "devices": devices,
        "num_nodes": settings.num_nodes,
        # Spawned workers only train, so this process alone reads catalogues, predicts and writes.
        "strategy": "ddp" if launched else "ddp_spawn" if devices > 1 else "auto",
        "precision": choose_precision(device) if settings.precision == "auto" else settings.precision,
        "plugins": [_TensorsOnly()] if launched else [_TensorsOnly(), LightningEnvironment()],
    }


def _callbacks(settings: TrainerSettings, work: Path, resumes: bool, validates: bool) -> list[Any]:
    callbacks: list[Any] = callbacks_of(settings)
    watch: dict[str, Any] = {
        "monitor": settings.monitor,
        "mode": "min" if "loss" in settings.monitor else "max",
    }
    saving: dict[str, Any] = {
        "dirpath": work,
        "enable_version_counter": False,
        "save_on_train_epoch_end": True,
    }
    if settings.compile:
        callbacks.append(_Compile())
    if settings.patience is not None:
        callbacks.append(_Patience(**watch, patience=settings.patience))
    if settings.average_epochs:
        callbacks.append(_AverageLastEpochs(settings.max_epochs - settings.average_epochs))
    elif validates:
        callbacks.append(_OwnCheckpoint(filename=Path(_BEST).stem, save_weights_only=True, **watch, **saving))
    if resumes:
        callbacks.append(_OwnCheckpoint(filename=Path(CHECKPOINT).stem, **saving))
    if sys.stderr.isatty() and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.append(RichProgressBar(console_kwargs={"stderr": True}))
    return callbacks


class _OwnCheckpoint(ModelCheckpoint):
    """Under a name of its own, so that a user's ModelCheckpoint can stand beside it."""


class _Patience(EarlyStopping):
    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        trainer.should_stop |= self.wait_count >= self.patience  # resumed after its last epoch


class _AverageLastEpochs(WeightAveraging):
    """Ends with the mean of the weights after each epoch from `first` on. Validation does not see it."""

    def __init__(self, first: int) -> None:
        super().__init__(use_buffers=False)
        self.first = first

    def should_update(self, step_idx: int | None = None, epoch_idx: int | None = None) -> bool:
        return epoch_idx is not None and epoch_idx >= self.first

    def on_validation_epoch_start(self, *_: Any) -> None: ...

    def on_validation_epoch_end(self, *_: Any) -> None: ...


class _Compile(lightning.Callback):
    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if (backbone := getattr(getattr(module, "network", None), "backbone", None)) is not None:
            backbone.compile(dynamic=True)  # the number of traces differs between steps


class _Epochs(lightning.Callback):
    """Seeds each epoch, and keeps its figures in a file, which outlasts an interruption or a worker."""

    def __init__(self, path: Path, seed: int) -> None:
        self.path, self.seed = path, seed

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        # Augmentation draws on the device. A seed per epoch lets a resumed run draw the same numbers.
        entropy = np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        logged = trainer.callback_metrics
        figures = {name: float(logged[name]) for name in _CURVES if name in logged}
        if not trainer.is_global_zero:
            return
        finite = {name: round(value, 6) for name, value in figures.items() if np.isfinite(value)}
        write_text(self.path, json.dumps([*_read_epochs(self.path)[: trainer.current_epoch], finite]))
        if not sys.stderr.isatty():
            said = ", ".join(f"{name} {value:.3f}" for name, value in figures.items())
            log.info(f"Epoch {trainer.current_epoch + 1} of {trainer.max_epochs}: {said}")


def _read_epochs(path: Path) -> list[dict[str, float]]:
    return json.loads(path.read_bytes()) if path.exists() else []


class _TensorsOnly(TorchCheckpointIO):
    """Checkpoints that are replaced whole, and from which nothing but tensors and plain values is read."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, content := io.BytesIO())  # torch would hide a full disk behind its own error
        with atomic_path(path, durable=False) as temporary:
            temporary.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


def _resumable(checkpoint: Path) -> bool:
    """Say whether the run can go on from its checkpoints. If not, they are removed."""
    best = checkpoint.with_name(_BEST)
    if checkpoint.exists():
        if all(map(_whole, [checkpoint, *[best] * best.exists()])):
            log.info("Resuming from the last checkpoint.")
            return True
        log.warning(
            f"The checkpoint in {checkpoint.parent} is damaged, or holds more than tensors and plain values, "
            "so training starts again from the first epoch."
        )
    best.unlink(missing_ok=True)
    return False


def _whole(checkpoint: Path) -> bool:
    with (
        suppress(OSError, zipfile.BadZipFile, pickle.UnpicklingError),
        zipfile.ZipFile(checkpoint) as archive,
    ):
        return archive.testzip() is None and bool(_TensorsOnly().load_checkpoint(checkpoint))
    return False


@contextmanager
def _explained(work: Path) -> Iterator[None]:
    try:
        yield
    except MisconfigurationException as error:
        raise TremoraError(
            f"Lightning refuses the trainer's settings: {' '.join(str(error).split())}"
        ) from error
    except RuntimeError as error:
        if "metric" not in str(error) or "not available" not in str(error):
            raise
        raise TremoraError(f"trainer.callbacks: {' '.join(str(error).split())}") from error
    except OSError as error:  # a logger's, which names no file
        raise TremoraError(
            f"{error.filename or work}: cannot be used ({error.strerror or error}). "
            "Free some space or choose another place."
        ) from error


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
