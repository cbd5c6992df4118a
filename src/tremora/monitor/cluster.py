"""The same chunks on a Dask cluster. Only the client writes, so a lost worker costs only time."""

from __future__ import annotations

import itertools
import logging
import os
import pickle
import threading
import warnings
from collections.abc import Generator, Sequence
from contextlib import ExitStack
from typing import Any

from tremora.errors import TremoraError, import_extra, log
from tremora.io.recordings.sources import Source
from tremora.monitor.scanner import Chunk, Scanner
from tremora.monitor.segment import Segment

_CONNECT_S = 20
_WAITING_PER_THREAD = 3

_unpacked: dict[str, Scanner] = {}
_unpacking = threading.Lock()


def on_cluster(
    address: str, workers: int | None, scanner: Scanner, chunks: Sequence[Chunk]
) -> Generator[tuple[Chunk, Segment]]:
    """Yield each chunk with its segment, as they finish. "local" starts a cluster on this machine."""
    distributed = import_extra("distributed", "dask")
    with ExitStack() as stack:
        client = stack.enter_context(_client(distributed, address, workers, len(chunks), stack))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task, and not scattered data: the scheduler can then give it again to any new worker.
            packed = client.submit(bytes, pickle.dumps(scanner), pure=False)
        waiting = iter(chunks)
        running: dict[Any, Chunk] = {}
        finished = distributed.as_completed(loop=client.loop)

        def fill() -> None:
            room = _WAITING_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(running)
            for chunk in itertools.islice(waiting, max(room, 0)):
                future = client.submit(_work, packed, str(packed.key), chunk, pure=False)
                running[future] = chunk
                finished.add(future)

        if not client.nthreads():
            log.info(f"Waiting for a worker to join {address}.")
        fill()
        for future in finished:
            try:
                segment = future.result()
            except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
                raise TremoraError(
                    f"The cluster could not finish a chunk ({type(error).__name__}). What is done is kept: "
                    "run the scan again, with a lower scan.chunk_s if the workers ran out of memory."
                ) from error
            yield running.pop(future), segment
            fill()


def _client(distributed: Any, address: str, workers: int | None, chunks: int, stack: ExitStack) -> Any:
    if address == "local":
        cluster = distributed.LocalCluster(
            n_workers=min(workers or import_extra("dask.system", "dask").CPU_COUNT, chunks),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            silence_logs=logging.CRITICAL,
        )
        return distributed.Client(stack.enter_context(cluster), set_as_default=False)
    try:
        return distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TremoraError(
            f"No Dask scheduler answers at {address}. Give its address, as in tcp://HOST:8786, or local."
        ) from error


def _work(packed: bytes, key: str, chunk: Chunk) -> Segment:
    """Scan a chunk on a worker. `packed` comes from this scan's own client, never from a file."""
    with _unpacking:  # rebuilding a network traces it, which two threads cannot do at once
        if (scanner := _unpacked.get(key)) is None:
            _unpacked.clear()
            scanner = _unpacked[key] = pickle.loads(packed)
    plan, source = scanner.plan, scanner.source
    times = plan.time(chunk.first), plan.time(chunk.last)
    paths = source.paths(*times, chunk.site) if isinstance(source, Source) else []
    if paths and not any(map(os.path.exists, paths)):
        raise TremoraError(
            f"A worker cannot see {paths[0]}. Workers need the recordings under the same paths."
        )
    return scanner.segment(chunk.site, chunk.first, chunk.last)
