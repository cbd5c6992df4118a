"""How tensor work suits its device: how much is done at once, and in what precision."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

from tremora.errors import TremoraError

_CPU_SAMPLES = 1 << 18  # with what is made of them, they about fill a core's caches
_BYTES_PER_SAMPLE = 1024  # a pass needs about a tenth of this
_USUAL_MEMORY = 8 << 30


def device_memory(device: torch.device) -> int:
    """Return $TREMORA_GPU_GB in bytes, or else the GPU's own, or a usual one's if it does not say."""
    if given := os.environ.get("TREMORA_GPU_GB"):
        with suppress(ValueError, OverflowError):
            if float(given) >= 0.01:
                return int(float(given) * 2**30)
        raise TremoraError(f'TREMORA_GPU_GB is "{given}". Set it to a number of gigabytes, such as 4.')
    with suppress(RuntimeError, AssertionError, AttributeError, ValueError):
        return int(torch.cuda.get_device_properties(device).total_memory)
    return _USUAL_MEMORY


def samples_per_pass(device: torch.device) -> int:
    return _CPU_SAMPLES if device.type == "cpu" else device_memory(device) // _BYTES_PER_SAMPLE


def in_passes(work: Callable[..., Tensor], *tensors: Tensor, size: int | None = None) -> Tensor:
    """Apply `work` to `size` rows of the tensors at a time; by default to as many as suit their device.

    If a GPU's memory runs out, the passes are halved. Not in training, which holds all of them anyway.
    """
    if torch.compiler.is_compiling():  # an exported graph takes any number of rows
        return work(*tensors)
    size = max(size or samples_per_pass(tensors[0].device) // max(tensors[0].shape[1:].numel(), 1), 1)
    results, at = list[Tensor](), 0
    while not results or at < len(tensors[0]):
        part = tensors if len(tensors[0]) <= size else [x[at : at + size] for x in tensors]
        try:
            results.append(work(*part))
            at += size
        except torch.OutOfMemoryError:
            if len(part[0]) < 2 or torch.is_grad_enabled():
                raise
            size = len(part[0]) // 2
    return results[0] if len(results) == 1 else torch.cat(results)


def on_host(x: Tensor) -> bool:
    """Whether NumPy can stand in for torch on `x`."""
    plain = type(x) is Tensor and not torch.compiler.is_compiling() and not torch.jit.is_tracing()
    return plain and x.device.type == "cpu" and not x.requires_grad


def as_numbers(mask: Tensor, like: Tensor) -> Tensor:
    """Return a mask as ones and zeros of the type of `like`."""
    return (mask.view(torch.uint8) if on_host(mask) else mask).to(like.dtype)  # five times as fast on a CPU


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Turn autocast off. Powers span more orders of magnitude, and margins need more digits, than it has."""
    device = like.device.type
    casting = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if casting else nullcontext()
