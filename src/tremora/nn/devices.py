"""Which device and precision a run uses."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch

from tremora.errors import TremoraError, log


def choose_device(accelerator: str = "auto") -> torch.device:
    """Return this process's device for "auto", "cpu" or "gpu". A GPU is a CUDA or ROCm device."""
    if accelerator == "gpu" and not torch.cuda.is_available():
        raise TremoraError(
            "A GPU was asked for, but PyTorch finds none. `tremora doctor` says why. Or set trainer=cpu."
        )
    if accelerator == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    local_rank = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
    device = torch.device("cuda", local_rank % torch.cuda.device_count())
    if fault := kernel_fault(device):
        advice = (
            f"PyTorch cannot compute on {device} ({fault}). Install a build for this card from pytorch.org"
        )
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
    return "bf16-mixed" if torch.cpu._is_avx512_bf16_supported() else "32-true"


def launcher_rank() -> int | None:
    """Return this process's rank if torchrun or srun started it as one of several, else None."""
    for rank, size in (("RANK", "WORLD_SIZE"), ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")):
        if rank in os.environ and int(os.environ.get(size, 1)) > 1:
            return int(os.environ[rank])
    return None


@contextmanager
def memory_advice() -> Iterator[None]:
    """Turn running out of device memory into advice."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise TremoraError(
            "The GPU ran out of memory. Lower trainer.batch_size or trainer.traces_per_event, freeze early "
            "layers (backbone.freeze=layer1), shrink spectrogram.height and spectrogram.width, "
            "or set trainer=cpu."
        ) from error


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from `seed` on the CPU, and leave the caller's random state as it was on every device."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
