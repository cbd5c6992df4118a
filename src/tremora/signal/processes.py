"""Work that is mostly Python, or many small tensors, spread over the cores in worker processes.

Threads would wait for each other's turn at the interpreter. On Linux the workers are forked, which costs
nothing. Elsewhere they must import the libraries anew, so they start only for work that lasts.
"""

import io
import multiprocessing
import os
import pickle
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import cloudpickle
import torch

from tremora.config.registry import registered
from tremora.errors import TremoraError, log
from tremora.signal import worker

Item = TypeVar("Item")
Result = TypeVar("Result")

_FEWEST = 4  # items that repay the fork
_MOST_WORKERS = 8
_WORTH_IMPORTS_S = 8.0  # of work that is left, for workers that are not forked
_AHEAD_BYTES, _MOST_AHEAD = 1 << 28, 256  # of results that wait to be taken
_LISTEN_S = 0.01


def worker_count() -> int:
    """Return $TREMORA_WORKERS, or torch's threads up to eight; 1 in a thread or in another's worker."""
    given = os.environ.get("TREMORA_WORKERS") or str(min(torch.get_num_threads(), _MOST_WORKERS))
    if not given.isdecimal():
        raise TremoraError(
            f'TREMORA_WORKERS is "{given}". Set it to a number of processes, or to 1 for none.'
        )
    alone = threading.current_thread() is threading.main_thread() and not multiprocessing.parent_process()
    return max(int(given), 1) if alone else 1


def forks() -> bool:
    """Whether workers are forked. Windows cannot, and macOS's own libraries do not survive it."""
    return sys.platform == "linux" and "fork" in multiprocessing.get_all_start_methods()


def worker_context() -> Any:
    """Return what starts workers. Python's own spawning would run a script with no `__main__` guard again."""
    if forks():
        return multiprocessing.get_context("fork")
    import loky.backend

    return loky.backend.get_context("loky")


def parallel_map(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    allowed: bool = True,
    most: int = 1 << 10,
    first_here: bool = True,
    serving: Sequence[object] = (),
) -> Generator[Result]:
    """Yield `work` of each item in order, while at `most` so many workers compute the next ones.

    What `work` changes in memory may be lost. It may use a GPU only through the `worker.in_parent` methods of
    the objects in `serving`. With `first_here`, the workers start after the first item, and inherit whatever
    it imports or builds.
    """
    workers = min(worker_count(), most) if allowed and len(items) >= (2 if serving else _FEWEST) else 1
    if workers < 2:
        yield from map(work, items)
        return
    done, first = [], 0
    if not (forks() or os.environ.get("TREMORA_WORKERS")):
        left_s = 0.0
        while first < len(items) and left_s < _WORTH_IMPORTS_S:
            began, first = time.perf_counter(), first + 1
            result = work(items[first - 1])
            left_s = (time.perf_counter() - began) * (len(items) - first) * (first > 1)  # the first warms up
            yield result
    elif first_here and not serving:
        done, first = [work(items[0])], 1
    job: Any = worker.Job(work, items, serving)
    workers = min(workers + bool(serving), len(items) - first)  # one waits for the GPU
    if workers < 2 or not (forks() or (job := _packed(job))):
        yield from done
        yield from map(work, items[first:])
        return
    with _Pool(job, workers, serving) as pool:
        yield from pool.results(range(first, len(items)), done)


def runs_of(items: Sequence[Item], size: int = 24) -> list[Sequence[Item]]:
    """Cut items into runs for `parallel_map`. The first of many is short, since the workers wait for it."""
    edges = [0, *range(2, len(items), size)] if len(items) > 2 * size else [0]
    return [items[a:b] for a, b in pairwise([*edges, len(items)])]


class HostPickler(cloudpickle.Pickler):
    """Sends tensors by way of the CPU."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is torch.Tensor and value.device.type != "cpu":  # a parameter passes its data here
            return value.cpu().__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        return super().reducer_override(value)


def _packed(job: worker.Job) -> bytes | None:
    """Return what a new interpreter needs for the job, or None if a user's part cannot be sent."""
    with suppress(pickle.PicklingError, TypeError):
        HostPickler(packed := io.BytesIO()).dump((job, registered()))
        return packed.getvalue()
    return None


class _Pool:
    """Workers on one job, and the line on which they call the served objects."""

    def __init__(self, job: worker.Job | bytes, workers: int, serving: Sequence[object]) -> None:
        context = worker_context()
        self.workers, self.serving = workers, serving
        self.line, self.far_end = context.Pipe()
        self.lifeline = context.Pipe(duplex=False)
        self.turn = context.Lock()
        begin = partial(worker.begin, job, self.far_end, self.turn, *self.lifeline)
        self.executor = ProcessPoolExecutor(workers, context, begin)

    def __enter__(self) -> "_Pool":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        for process in list(self.executor._processes.values()):
            process.terminate()  # Ctrl-C and errors do not wait for work that is under way
        self.executor._result_queue._writer.close()  # type: ignore[attr-defined]  # nor for half a result
        self.executor.shutdown(cancel_futures=True)
        for end in (self.line, self.far_end, *self.lifeline):
            end.close()
        if isinstance(error, BrokenProcessPool):
            raise TremoraError(
                "A worker process died, most likely for want of memory. Set TREMORA_WORKERS=1 to work in one."
            ) from error

    def results(self, numbers: range, done: list[Any]) -> Generator[Any]:
        """Yield what is `done`, and then the items' results. As many are computed ahead as memory allows."""
        left, waiting, told = deque(numbers), deque[Future](), set[tuple[int, str]]()

        def ask(ahead: int) -> None:
            while left and len(waiting) < max(ahead, 3 * self.workers):
                waiting.append(self.executor.submit(worker.run, left.popleft()))

        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of threads in a fork
            ask(0)
        yield from done
        largest = 1
        while waiting:
            result, notices = self._served(waiting.popleft())
            largest = max(largest, len(result))
            ask(min(_AHEAD_BYTES // largest, _MOST_AHEAD))
            for notice in notices:
                if notice not in told:
                    told.add(notice)
                    log.log(*notice)
            yield pickle.loads(result)  # from this run's own worker

    def _served(self, future: Future) -> Any:
        """Return a result, and until it has come, make the calls that the workers ask for."""
        if self.serving and len(self.executor._processes) == self.workers:
            self.far_end.close()  # or a call whose worker dies halfway would be waited for
        while self.serving and not future.done():
            try:
                if not self.line.poll(_LISTEN_S):
                    continue
                which, name, args, options = pickle.loads(self.line.recv_bytes())
            except (EOFError, OSError):
                break
            answer = getattr(self.serving[which], name)(*args, **options)
            with suppress(OSError):
                self.line.send_bytes(pickle.dumps(answer, pickle.HIGHEST_PROTOCOL))
        return future.result()
