"""Which device and precision a run uses."""

import importlib
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Literal

import torch

from tremora.errors import TremoraError, log
from tremora.nn.precision import exact_float32


def choose_device(accelerator: str = "auto", place: int | None = None) -> torch.device:
    """Return this process's device for "auto", "cpu" or "gpu". A GPU is a CUDA or ROCm device.

    `place` is the process's number on its machine, if no launcher has said.
    """
    if accelerator == "gpu" and not torch.cuda.is_available():
        raise TremoraError(
            "A GPU was asked for, but PyTorch finds none. `tremora doctor` says why. Or set trainer=cpu."
        )
    if accelerator == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    local_rank = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
    device = torch.device("cuda", (local_rank if place is None else place) % torch.cuda.device_count())
    if fault := kernel_fault(device):
        fix = "Install a build for this card from pytorch.org"
        if any(word in fault for word in ("out of memory", "busy", "ALLOC_FAILED")):
            fix = "Another program holds it: see nvidia-smi, and wait or set CUDA_VISIBLE_DEVICES"
        advice = f"PyTorch cannot compute on {device} ({fault}). {fix}"
        if accelerator == "gpu":
            raise TremoraError(f"{advice}, or set trainer=cpu.")
        log.warning(f"{advice}. Until then the CPU is used.")
        return torch.device("cpu")
    return device


@cache
def kernel_fault(device: torch.device) -> str | None:
    """Run a few kernels, and return why they fail. PyTorch also lists cards that it has no kernels for."""
    try:
        with warnings.catch_warnings(action="ignore"):
            x = torch.ones(1, 1, 8, 8, device=device)
            (torch.fft.rfft(torch.conv2d(x, x[..., :3, :3])).abs().sum() + (x @ x).sum()).item()
    except (RuntimeError, AssertionError) as error:
        return str(error).strip().partition("\n")[0][:200]
    return None


def choose_precision(device: torch.device) -> str:
    """Return Lightning's name for the fastest safe training precision. Emulated bf16 is slower than none."""
    if device.type == "cuda":
        return "bf16-mixed" if torch.cuda.is_bf16_supported(including_emulation=False) else "16-mixed"
    if hasattr(torch.cpu, "get_capabilities"):
        native = torch.cpu.get_capabilities().get("avx512_bf16")
    else:  # older releases of PyTorch have no public way to ask
        native = torch.cpu._is_avx512_bf16_supported()
    return "bf16-mixed" if native else "32-true"


def launcher_rank() -> int | None:
    """Return this process's rank if torchrun or srun started it as one of several, else None."""
    for rank, size in (("RANK", "WORLD_SIZE"), ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")):
        if rank in os.environ and int(os.environ.get(size, 1)) > 1:
            return int(os.environ[rank])
    return None


def launched_per_node() -> int | None:
    """Return how many processes torchrun or srun started on each machine, if it started several."""
    if launcher_rank() is None:
        return None
    if "RANK" in os.environ:
        return int(os.environ.get("LOCAL_WORLD_SIZE", 0)) or None
    return int(os.environ["SLURM_STEP_NUM_TASKS"]) // int(os.environ.get("SLURM_STEP_NUM_NODES", 1))


_LESS_MEMORY = {
    "training": "Lower trainer.batch_size or trainer.traces_per_event, freeze early layers "
    "(backbone.freeze=layer1), shrink spectrogram.height and spectrogram.width",
    "fitting": "Lower max_per_class, shrink the features with pooling.frequency and pooling.time",
    "scoring": "Set TREMORA_GPU_GB to the gigabytes that are free on it",
    "searching": "Use fewer events or queries, or a shorter window",
}


@contextmanager
def computing(stage: Literal["training", "fitting", "scoring", "searching"]) -> Iterator[None]:
    """Set the precision of a stage on a GPU, and turn running out of its memory into advice.

    TF32 keeps three decimal digits. Only convolutions in training may use it, so scores are the CPU's.
    """
    try:
        with exact_float32(tf32_convolutions=stage == "training"):
            yield
    except torch.OutOfMemoryError as error:
        raise TremoraError(
            f"The GPU ran out of memory in {stage}. {_LESS_MEMORY[stage]}, or set trainer=cpu."
        ) from error


def device_name(device: torch.device) -> str:
    if device.type == "cpu":
        return f"the CPU, {(n := torch.get_num_threads())} thread{'s' * (n > 1)}"
    with suppress(RuntimeError, AssertionError):
        return f"{device}, {torch.cuda.get_device_name(device)}"
    return str(device)


@cache
def torchaudio_fault() -> str | None:
    """Return why torchaudio cannot be used. pip can install a build that does not match PyTorch's."""
    try:
        importlib.import_module("torchaudio.transforms")
    except (ImportError, OSError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        return (
            f"cannot be imported ({cause}). Install the build of it that matches PyTorch's, from pytorch.org"
        )
    return None


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from `seed` on the CPU, and leave the caller's random state as it was on every device."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
