"""PyTorch's switches for computing float32 with fewer digits, set for a while and put back as they were.

It has two interfaces to them, and the older one's getters raise unless both agree. Lightning and
`torch.compile` call those getters, so both are always set. The switches belong to the whole process.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

_BACKENDS: Any = torch.backends
_OPERATIONS = (_BACKENDS.cudnn.conv, _BACKENDS.cudnn.rnn, _BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul)


class _Switches(NamedTuple):
    cudnn_tf32: bool
    matmul: str
    operations: tuple[str, ...]

    @classmethod
    def read(cls) -> "_Switches":
        convolution, recurrent, *_ = operations = tuple(op.fp32_precision for op in _OPERATIONS)
        try:
            cudnn_tf32 = _BACKENDS.cudnn.allow_tf32
        except RuntimeError:  # it disagrees with the newer interface
            cudnn_tf32 = not convolution == recurrent == "tf32"
        for operation in _OPERATIONS[2:]:
            operation.fp32_precision = "ieee"  # with which the older getter never disagrees
        found = cls(cudnn_tf32, torch.get_float32_matmul_precision(), operations)
        found.write()
        return found

    def write(self) -> None:
        _BACKENDS.cudnn.allow_tf32 = self.cudnn_tf32
        torch.set_float32_matmul_precision(self.matmul)
        for operation, precision in zip(_OPERATIONS, self.operations, strict=True):
            operation.fp32_precision = "none"  # it then follows its backend's, as it may have done before
            if operation.fp32_precision != precision:
                operation.fp32_precision = precision


_lock = threading.Lock()
_allowing: list[bool] = []  # of each block in progress, in any thread
_users: list[_Switches] = []


@contextmanager
def exact_float32(tf32_convolutions: bool = False) -> Iterator[None]:
    """Compute products with all of float32's digits, and convolutions too unless every open block says so."""
    with _lock, warnings.catch_warnings(action="ignore"):  # some releases recommend the newer interface
        _users[:] = _users or [_Switches.read()]
        _allowing.append(tf32_convolutions)
        _apply()
    try:
        yield
    finally:
        with _lock, warnings.catch_warnings(action="ignore"):
            _allowing.remove(tf32_convolutions)
            _apply()


def _apply() -> None:
    if _allowing:
        cudnn = "tf32" if all(_allowing) else "ieee"
        _Switches(all(_allowing), "highest", (cudnn, cudnn, "ieee", "ieee")).write()
    else:
        _users.pop().write()
