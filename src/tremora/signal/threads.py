"""Threads for CPU kernels that release the GIL.

Numba's own `parallel=True` is not used: its thread pools either abort when two Python threads enter them or
break after a fork, and both happen under Dask, a web server or a DataLoader.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch


def thread_count() -> int:
    """Return torch's thread count, so that `OMP_NUM_THREADS` and `torch.set_num_threads` govern all work."""
    return torch.get_num_threads()


def in_blocks(work: Callable[[slice], object], n: int, block: int) -> None:
    """Call `work` on each slice of `block` items of `range(n)`, several slices at a time."""
    slices = [slice(start, min(start + block, n)) for start in range(0, n, block)]
    threads = min(thread_count(), len(slices))
    if threads <= 1:
        for part in slices:
            work(part)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(work, slices))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C does not wait for the slices not yet begun
