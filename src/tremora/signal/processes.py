"""Work that is mostly Python, or many small tensors, spread over the cores in forked processes.

Threads would wait for each other's turn at the interpreter, and spawned processes would import for seconds.
So this acts on Linux alone, where PyTorch's data loaders fork too. Elsewhere the work runs in turn.
"""

import ctypes
import gc
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

from tremora import progress
from tremora.errors import TremoraError, log

Item = TypeVar("Item")
Result = TypeVar("Result")

_FEWEST = 4  # items that repay the fork
_MOST_WORKERS = 8
_SET_PARENT_DEATH_SIGNAL = 1
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3

_inherited: list[Any] = []
_notices: list[tuple[int, str]] = []


def worker_count() -> int:
    """Return $TREMORA_WORKERS, or torch's threads up to eight; 1 where this process cannot fork safely."""
    given = os.environ.get("TREMORA_WORKERS") or str(min(torch.get_num_threads(), _MOST_WORKERS))
    if not given.isdecimal():
        raise TremoraError(
            f'TREMORA_WORKERS is "{given}". Set it to a number of processes, or to 1 for none.'
        )
    alone = threading.current_thread() is threading.main_thread() and not multiprocessing.parent_process()
    return max(int(given), 1) if sys.platform == "linux" and alone else 1


def parallel_map(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    allowed: bool = True,
    most: int = 1 << 10,
    first_here: bool = True,
) -> Generator[Result]:
    """Yield `work` of each item in order, while at `most` so many workers compute the next ones.

    `work` must not touch a GPU, and what it changes in memory may be lost. With `first_here`, the workers
    start after the first item, and inherit whatever it imports or builds.
    """
    workers = min(worker_count(), len(items) - 1, most) if allowed and len(items) >= _FEWEST else 1
    if workers < 2:
        yield from map(work, items)
        return
    done = [work(items[0])] if first_here else []
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("fork"), _begin, (work, items, os.getpid())
    )
    try:
        with warnings.catch_warnings(
            action="ignore", category=DeprecationWarning
        ):  # of forking beside threads
            waiting = deque(pool.submit(_work, i) for i in range(len(done), min(len(items), 3 * workers)))
        yield from done
        told: set[tuple[int, str]] = set()
        for i in range(len(done) + len(waiting), len(items) + len(waiting)):
            result, notices = waiting.popleft().result()
            if i < len(items):
                waiting.append(pool.submit(_work, i))
            for notice in notices:
                if notice not in told:
                    told.add(notice)
                    log.log(*notice)
            yield pickle.loads(result)  # from this run's own worker
    except BrokenProcessPool as error:
        raise TremoraError(
            "A worker process died, most likely for want of memory. Set TREMORA_WORKERS=1 to work in one."
        ) from error
    finally:
        for process in list(pool._processes.values()):
            process.kill()  # Ctrl-C and errors do not wait for work that is under way
        pool.shutdown(cancel_futures=True)


def runs_of(items: Sequence[Item], size: int = 24) -> list[Sequence[Item]]:
    """Cut items into runs for `parallel_map`. The first of many is short, since the workers wait for it."""
    edges = [0, *range(2, len(items), size)] if len(items) > 2 * size else [0]
    return [items[a:b] for a, b in pairwise([*edges, len(items)])]


class _Collector(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _notices.append((record.levelno, record.getMessage()))


def _begin(work: Callable[[Any], Any], items: Sequence[Any], parent: int) -> None:
    # A worker that outlived a killed run would keep its locks.
    system = ctypes.CDLL(None)
    system.prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)
    if hasattr(system, "mallopt"):  # keep freed memory: asking the system again costs a fifth of the time
        system.mallopt(_MMAP_THRESHOLD, 1 << 25)
        system.mallopt(_TRIM_THRESHOLD, 1 << 28)
    gc.freeze()  # the parent's garbage may hold a GPU's memory, which cannot be freed from here
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    threadpool_limits(1)
    progress.hide()
    log.handlers, log.propagate = [_Collector()], False
    _inherited[:] = work, items


def _work(i: int) -> tuple[bytes, list[tuple[int, str]]]:
    work, items = _inherited
    _notices.clear()
    return pickle.dumps(work(items[i]), pickle.HIGHEST_PROTOCOL), _notices  # or torch would share its memory
