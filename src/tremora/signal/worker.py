"""A worker's side of `parallel_map`. It imports little, since its parent waits until it has."""

import ctypes
import gc
import logging
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

from tremora import progress
from tremora.errors import log

Method = TypeVar("Method", bound=Callable[..., Any])

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


class Job(NamedTuple):
    work: Callable[[Any], Any]
    items: Sequence[Any]
    serving: Sequence[object]


_job = Job(id, (), ())
_line: Any = None
_turn: Any = None
_notices: list[tuple[int, str]] = []


def in_parent(method: Method) -> Method:
    """Mark a method that may use a GPU. If its object is served, a worker has its parent make the call.

    A forked process cannot use CUDA, and one context for each worker would fill the card. Neither the
    arguments nor the result may hold a GPU's tensors.
    """

    @wraps(method)
    def call(self: object, *args: Any, **options: Any) -> Any:
        return _called(method, self, args, options)

    return cast(Method, call)


def _called(method: Callable[..., Any], owner: object, args: tuple, options: dict[str, Any]) -> Any:
    for which, served in enumerate(_job.serving):
        if served is owner:
            asked = pickle.dumps((which, method.__name__, args, options), pickle.HIGHEST_PROTOCOL)
            with _turn:
                _line.send_bytes(asked)
                return pickle.loads(_line.recv_bytes())
    return method(owner, *args, **options)


def begin(job: Job | bytes, line: Any, turn: Any, lifeline: Any, parents_end: Any) -> None:
    """Make this process a worker. `job` is inherited, or pickled by the parent with the user's parts."""
    global _job, _line, _turn
    parents_end.close()
    threading.Thread(target=_end_with, args=[lifeline], daemon=True).start()
    gc.freeze()  # the parent's garbage may hold a GPU's memory, which cannot be freed from here
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    keep_freed_memory()
    if isinstance(job, bytes):
        from tremora.config.registry import register

        job, parts = pickle.loads(job)
        for part in parts:
            register(*part)
        log.setLevel(logging.INFO)  # the parent decides what is shown
    import torch
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(1)
    threadpool_limits(1)
    progress.hide()
    log.handlers, log.propagate = [_Collector()], False
    _job, _line, _turn = cast(Job, job), line, turn


def keep_freed_memory() -> None:
    """Have the C library keep up to 256 MB of it. Asking the system again costs a fifth of the time."""
    if sys.platform == "linux" and hasattr(system := ctypes.CDLL(None), "mallopt"):
        system.mallopt(_MMAP_THRESHOLD, 1 << 25)
        system.mallopt(_TRIM_THRESHOLD, 1 << 28)


def run(i: int) -> tuple[bytes, list[tuple[int, str]]]:
    """Return an item's result and notices. It is pickled here, or torch would share its memory."""
    _notices.clear()
    return pickle.dumps(_job.work(_job.items[i]), pickle.HIGHEST_PROTOCOL), _notices


class _Collector(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _notices.append((record.levelno, record.getMessage()))


def _end_with(lifeline: Any) -> None:
    """Wait until the parent's end closes. A worker that outlived a killed run would keep its locks."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
