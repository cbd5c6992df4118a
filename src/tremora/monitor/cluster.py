"""Working through chunks, here or on Dask. Only the client writes, so a lost worker costs only time."""

import getpass
import io
import itertools
import logging
import os
import pickle
import tempfile
import threading
import warnings
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import torch

from tremora.errors import TremoraError, import_extra, log
from tremora.io.locks import try_lock
from tremora.io.recordings.sources import Source
from tremora.monitor.chunks import Chunk
from tremora.monitor.reading import Recordings
from tremora.nn.devices import choose_device, computing
from tremora.signal.processes import HostPickler, parallel_map

_CONNECT_S = 20
_WAITING_PER_THREAD = 3
_MOST_FORKS = 4  # each holds a chunk in memory
_locks = ExitStack()  # never closed, so they last as long as the process
_MOST_PLACES = 256

Result_co = TypeVar("Result_co", covariant=True)


class Cluster(NamedTuple):
    """A Dask scheduler's address, or "local" with a number of `workers`; and trainer.accelerator for them."""

    address: str
    workers: int | None = None
    accelerator: str = "auto"


class Worker(Protocol[Result_co]):
    """What turns a chunk of recordings into a result, such as a `Scanner`. It is sent to each process."""

    @property
    def source(self) -> Recordings: ...

    @property
    def can_fork(self) -> bool:
        """Whether worker processes may do its work, but for that of the parts `on_gpu`."""

    @property
    def on_gpu(self) -> list[object]:
        """Its parts that compute on a GPU, which they do in `in_parent` methods alone."""

    def span(self, chunk: Chunk) -> tuple[float, float]: ...

    def work(self, chunk: Chunk) -> Result_co: ...


_unpacked: dict[str, Worker[Any]] = {}
_unpacking = threading.Lock()


def each_chunk(
    scanner: Worker[Result_co], chunks: Sequence[Chunk], cluster: Cluster | None
) -> Generator[tuple[Chunk, Result_co]]:
    """Yield each chunk with its result, as they finish."""
    if not (cluster and chunks):
        can_fork = scanner.can_fork and isinstance(scanner.source, Source) and not scanner.source.services
        most = len(chunks) if scanner.on_gpu or os.environ.get("TREMORA_WORKERS") else _MOST_FORKS
        results = parallel_map(partial(_worked, scanner), chunks, can_fork, most, serving=scanner.on_gpu)
        with closing(results):
            yield from zip(chunks, results, strict=True)
        return
    distributed = import_extra("distributed", "dask")
    with ExitStack() as stack:
        client = stack.enter_context(_client(distributed, cluster, len(chunks), stack))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task, and not scattered data: the scheduler can then give it again to any new worker.
            packed = client.submit(bytes, _packed(scanner), pure=False)
        waiting = iter(chunks)
        running: dict[Any, Chunk] = {}
        finished = distributed.as_completed(loop=client.loop)

        def fill() -> None:
            room = _WAITING_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(running)
            for chunk in itertools.islice(waiting, max(room, 0)):
                future = client.submit(_work, packed, str(packed.key), cluster.accelerator, chunk, pure=False)
                running[future] = chunk
                finished.add(future)

        if not client.nthreads():
            log.info(f"Waiting for a worker to join {cluster.address}.")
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


def _client(distributed: Any, asked: Cluster, chunks: int, stack: ExitStack) -> Any:
    if (address := asked.address) == "local":
        gpus = torch.cuda.device_count() if choose_device(asked.accelerator).type == "cuda" else 0
        cluster = distributed.LocalCluster(
            n_workers=min(asked.workers or gpus or import_extra("dask.system", "dask").CPU_COUNT, chunks),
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


def _work(packed: bytes, key: str, accelerator: str, chunk: Chunk) -> Any:
    """Scan a chunk on a worker. `packed` comes from this scan's own client, never from a file."""
    with _unpacking:  # rebuilding a network traces it, which two threads cannot do at once
        if (scanner := _unpacked.get(key)) is None:
            _unpacked.clear()
            scanner = _unpacked[key] = _Unpacker(packed, choose_device(accelerator, _place())).load()
    source, (start, end) = scanner.source, scanner.span(chunk)
    paths = source.paths(start, end, chunk.site) if isinstance(source, Source) else []
    if paths and not any(map(os.path.exists, paths)):
        raise TremoraError(
            f"A worker cannot see {paths[0]}. Workers need the recordings under the same paths."
        )
    return _worked(scanner, chunk)


def _worked(scanner: Worker[Result_co], chunk: Chunk) -> Result_co:
    with computing("scoring"):
        return scanner.work(chunk)


class _Packer(HostPickler):
    """Leaves the choice of device to whoever receives the tensors."""

    def persistent_id(self, value: Any) -> str | None:
        return "device" if isinstance(value, torch.device) else None


class _Unpacker(pickle.Unpickler):
    def __init__(self, packed: bytes, device: torch.device) -> None:
        super().__init__(io.BytesIO(packed))
        self.device = device

    def persistent_load(self, name: Any) -> torch.device:
        return self.device


def _packed(scanner: Worker[Any]) -> bytes:
    _Packer(packed := io.BytesIO()).dump(scanner)
    return packed.getvalue()


@cache
def _place() -> int:
    """Return the lowest number that no other worker on this machine holds, so that each takes its own GPU."""
    for place in range(_MOST_PLACES if torch.cuda.device_count() > 1 else 0):
        path = Path(tempfile.gettempdir(), f"tremora-worker-{getpass.getuser()}-{place}")
        if _locks.enter_context(try_lock(path)):
            return place
    return os.getpid()
