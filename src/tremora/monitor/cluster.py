"""Working through chunks, here or on Dask. Only the client writes, so a lost worker costs only time."""

from __future__ import annotations

import itertools
import logging
import os
import pickle
import threading
import warnings
from collections.abc import Generator, Sequence
from contextlib import ExitStack
from typing import Any, Protocol, TypeVar

from tremora.errors import TremoraError, import_extra, log
from tremora.io.recordings.sources import Source
from tremora.monitor.reading import Recordings
from tremora.monitor.scanner import Chunk

_CONNECT_S = 20
_WAITING_PER_THREAD = 3

Result_co = TypeVar("Result_co", covariant=True)


class Worker(Protocol[Result_co]):
    """What turns a chunk of recordings into a result, such as a `Scanner`. It is sent to each process."""

    @property
    def source(self) -> Recordings: ...

    def span(self, chunk: Chunk) -> tuple[float, float]: ...

    def work(self, chunk: Chunk) -> Result_co: ...


_unpacked: dict[str, Worker[Any]] = {}
_unpacking = threading.Lock()


def each_chunk(
    scanner: Worker[Result_co], chunks: Sequence[Chunk], address: str | None, workers: int | None
) -> Generator[tuple[Chunk, Result_co]]:
    """Yield each chunk with its result, as they finish. "local" starts a cluster on this machine."""
    if not (address and chunks):
        yield from ((chunk, scanner.work(chunk)) for chunk in chunks)
        return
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
                result = future.result()
            except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
                raise TremoraError(
                    f"The cluster could not finish a chunk ({type(error).__name__}). What is done is kept: "
                    "run it again, with a lower chunk_s if the workers ran out of memory."
                ) from error
            yield running.pop(future), result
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


def _work(packed: bytes, key: str, chunk: Chunk) -> Any:
    """Scan a chunk on a worker. `packed` comes from this scan's own client, never from a file."""
    with _unpacking:  # rebuilding a network traces it, which two threads cannot do at once
        if (scanner := _unpacked.get(key)) is None:
            _unpacked.clear()
            scanner = _unpacked[key] = pickle.loads(packed)
    source, (start, end) = scanner.source, scanner.span(chunk)
    paths = source.paths(start, end, chunk.site) if isinstance(source, Source) else []
    if paths and not any(map(os.path.exists, paths)):
        raise TremoraError(
            f"A worker cannot see {paths[0]}. Workers need the recordings under the same paths."
        )
    return scanner.work(chunk)
