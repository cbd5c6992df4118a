"""Locks between processes. Each dies with its process, so a killed run blocks no other."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from tremora.errors import TremoraError


@contextmanager
def try_lock(path: Path) -> Iterator[bool]:
    """Hold the lock file `path` and yield True, or yield False at once if another process holds it."""
    with ExitStack() as stack:
        free = True
        try:
            stack.enter_context(FileLock(path, blocking=False))
        except Timeout:
            free = False
        except (OSError, NotImplementedError):  # some network disks have no locks
            pass
        yield free


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Make the folder, and refuse it while another scan works in it."""
    if folder.exists() and not folder.is_dir():
        raise TremoraError(f"{folder} is a file. Give a folder to write in.")
    folder.mkdir(parents=True, exist_ok=True)
    with try_lock(folder / ".lock") as free:
        if not free:
            raise TremoraError(
                f"Another scan or search is working in {folder}. Wait for it, or choose another folder."
            )
        yield


@contextmanager
def claim(path: Path) -> Iterator[bool]:
    """Like `try_lock`, for a file or folder that need not exist. A lock file lies beside it meanwhile."""
    lock, free = path.with_name(f".{path.name.lstrip('.')}.lock"), False
    try:
        with try_lock(lock) as free:
            yield free
    finally:
        if free:
            with suppress(OSError):
                lock.unlink()
