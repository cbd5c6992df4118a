"""A stand-in GPU that computes real values on the CPU, refuses what CUDA refuses, and counts the rest.

It shows nothing about missing kernels, autocast or speed.
"""

import multiprocessing
import os
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from tremora.signal import processes

CUDA = torch.device("cuda", 0)
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose"}
SIZED_BY_VALUES = {"nonzero", "argwhere", "unique", "unique_consecutive", "bincount", "masked_select"}
INDEXING = {"__getitem__", "__setitem__", "index_put_", "index_put"}
FREE = {"__get__", "__set__", "__len__", "size", "dim", "numel", "stride", "is_floating_point", "is_complex"}
FREE |= {"_has_compatible_shallow_copy_type", "untyped_storage", "__hash__", "__reduce_ex__", "_parse_to"}


def memory(x):
    return x.untyped_storage() if x.layout == torch.strided else x


def is_there(x):
    return isinstance(x, torch.Tensor) and getattr(memory(x), "on_stand_in", False)


def placed(result):
    for x in tree_leaves(list(result) if isinstance(result, tuple) else result):
        if isinstance(x, torch.Tensor):
            memory(x).on_stand_in = True
    return result


class Generator(torch.Generator):
    """The device's random numbers."""


def generator(device="cpu", usual=torch.Generator):
    return Generator() if torch.device(device).type == "cuda" else usual()


class StandIn(TorchFunctionMode):
    """`calls` counts the operations on the device, views too; `syncs` those for which the host waits."""

    def __init__(self):
        super().__init__()
        self.calls, self.syncs, self.process = Counter(), Counter(), os.getpid()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, dict(kwargs or {})
        if name == "__get__" and is_there(args[0]):
            shown = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            return (
                shown[key]
                if (key := getattr(func.__self__, "__name__", "")) in shown
                else placed(func(*args))
            )
        if name in FREE:
            return func(*args, **kwargs)
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, args, kwargs)
        tensors = [
            x
            for x in tree_leaves(args[:1] if name == "__deepcopy__" else (args, kwargs))
            if isinstance(x, torch.Tensor)
        ]
        there, asked = any(map(is_there, tensors)), kwargs.get("device")
        if asked is not None:
            there = torch.device(asked).type == "cuda"
            kwargs["device"] = "cpu" if there else asked
            if there and name in ("as_tensor", "asarray"):  # or the host's memory would pass for the device's
                return placed(func(*args, **kwargs).clone())
        elif there:
            self._check(name, args, tensors)
        if (generator := kwargs.get("generator")) is not None and there != isinstance(generator, Generator):
            raise RuntimeError("Expected the generator and the tensor to be on the same device")
        result = self.compute(func, args, kwargs) if there else func(*args, **kwargs)
        if not there or (name == "copy_" and not is_there(args[0])):
            return result
        self.calls[name] += 1
        return placed(result)

    def compute(self, func, args, kwargs):
        """Run one operation on the device. A subclass may take its time, or run out of memory."""
        if os.getpid() != self.process:
            raise RuntimeError("Cannot re-initialize CUDA in forked subprocess")
        return func(*args, **kwargs)

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        indices = tree_leaves(args[1]) if name in INDEXING and is_there(args[0]) else []
        strays = [x for x in tensors if x.ndim and not is_there(x) and not any(x is i for i in indices)]
        if strays and name != "copy_":
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")
        if name in READS | SIZED_BY_VALUES or any(is_there(i) and i.dtype == torch.bool for i in indices):
            self.syncs[name] += 1

    def _moved(self, name, args, kwargs):
        x, copy = args[0], kwargs.pop("copy", False)
        device, dtype = torch.device(name) if name != "to" else None, None
        if name == "to" and args[1:] and isinstance(args[1], torch.Tensor):
            device, dtype = CUDA if is_there(args[1]) else torch.device("cpu"), args[1].dtype
        elif name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
        there = is_there(x) if device is None else device.type == "cuda"
        options = {key: kwargs[key] for key in kwargs.keys() & {"memory_format"}}
        if there or is_there(x):
            self.compute(id, [x], {})
        result = x.to(dtype or x.dtype, copy=copy or there != is_there(x), **options)
        if result is not x and (there or is_there(x)):
            (self.calls if there else self.syncs)[name] += 1
        return placed(result) if there else result


class _With(SimpleNamespace):
    """A module with some names replaced."""

    def __init__(self, module, **replaced):
        super().__init__(**vars(module) | replaced)


@contextmanager
def standing_in(gigabytes=8, cards=1, kind=StandIn):
    card = SimpleNamespace(total_memory=gigabytes << 30, name="Stand-in")
    with (
        mock.patch.multiple(
            torch.cuda,
            is_available=lambda: True,
            device_count=lambda: cards,
            get_device_properties=lambda device=None: card,
            get_device_name=lambda device=None: card.name,
        ),
        mock.patch("tremora.simulate.draws.torch", _With(torch, Generator=generator)),
        kind() as mode,
    ):
        yield mode


@pytest.fixture
def trains_there(monkeypatch):
    """What Lightning and a data loader ask of CUDA besides. Autocast does nothing on the stand-in."""
    answers = {
        "current_device": 0,
        "get_device_capability": (8, 0),
        "get_rng_state": torch.zeros(1, dtype=torch.uint8),
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        **dict.fromkeys(["empty_cache", "set_device", "set_rng_state", "_lazy_init"]),
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *args, answer=answer, **options: answer)
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)  # so nothing is pinned


@pytest.fixture
def as_without_fork(monkeypatch):
    """Send workers their jobs as Windows does, and list those. They are forked, to spare the imports."""
    sent, pack = [], processes._packed
    monkeypatch.setattr(processes, "forks", lambda: False)
    monkeypatch.setattr(processes, "worker_context", lambda: multiprocessing.get_context("fork"))
    monkeypatch.setattr(processes, "_packed", lambda job: sent.append(pack(job)) or sent[-1])
    return sent


@pytest.fixture
def stand_in():
    """`with stand_in() as gpu:` gives the machine a GPU, whose `calls` and `syncs` are counted."""
    return standing_in
