"""Writes that leave either the previous file or the new one, whole."""

import glob
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from tremora.errors import TremoraError, log
from tremora.io.locks import claim

_RETRY_AFTER_S = (0.02, 0.1, 0.4)  # on Windows, a virus scanner holds a new file for a moment
_SKIP_OPEN_FILES = ContextVar("skip_open_files", default=False)


@contextmanager
def atomic_path(path: str | Path, *, durable: bool = True, large: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block ends well.

    Without `durable` the file is not flushed to the disk first: enough for a cache that checks its entries.
    With `large`, what a killed writer left is removed by the next write to `path`.
    """
    path = Path(path)
    if path.is_dir():
        raise TremoraError(f"{path} is a folder. Give the name of a file to write.")
    temporary = _beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _in_use(temporary, path) if large else nullcontext():
            yield temporary
            if durable:
                with temporary.open("r+b") as file:
                    os.fsync(file.fileno())
            _replace_file(temporary, path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def atomic_file(path: str | Path) -> Iterator[BinaryIO]:
    """Yield an open file, which replaces `path` if the block ends well: for writes that take long.

    On Linux the file has no name until then, so even a killed process leaves nothing. Elsewhere the next
    write to `path` removes what was left.
    """
    with ExitStack() as claims, atomic_path(path) as temporary:
        if (descriptor := _nameless(temporary.parent)) is None:
            claims.enter_context(_in_use(temporary, Path(path)))
            with temporary.open("w+b") as file:
                yield file
            return
        with os.fdopen(descriptor, "w+b") as file:
            yield file
            file.flush()
            try:  # a src_dir_fd makes Python call linkat, which follows the link to the file
                os.link(f"/proc/self/fd/{descriptor}", temporary, src_dir_fd=descriptor)
            except OSError:
                file.seek(0)
                with temporary.open("wb") as copy:
                    shutil.copyfileobj(file, copy)


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


@contextmanager
def atomic_folder(path: str | Path) -> Iterator[Path]:
    """Yield a temporary folder, which takes the place of `path` (absent or empty) if the block ends well."""
    path = Path(path).absolute()
    temporary = _beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _in_use(temporary, path):
            temporary.mkdir()
            yield temporary
            if path.is_dir():  # Windows renames nothing onto a folder, not even an empty one
                path.rmdir()
            _rename(temporary, path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Yield a private folder for the block. If its process is killed, the next such block removes it."""
    pattern = Path(tempfile.gettempdir(), "tremora")
    with _in_use(folder := _beside(pattern), pattern):
        folder.mkdir(0o700)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def temporary_file() -> Iterator[Path]:
    """Yield a path that this process and its workers can open. On Linux, a killed process leaves nothing."""
    with tempfile.TemporaryFile() as file:
        if (nameless := Path(f"/proc/{os.getpid()}/fd/{file.fileno()}")).exists():
            yield nameless
            return
    with temporary_folder() as folder:
        yield folder / "data"


@contextmanager
def skipping_open_files() -> Iterator[None]:
    """Within, a file that another program holds open stays as it is, with a notice, instead of an error.

    This is for files that will soon be written again, as a live scan's are.
    """
    token = _SKIP_OPEN_FILES.set(True)
    try:
        yield
    finally:
        _SKIP_OPEN_FILES.reset(token)


def _replace_file(temporary: Path, path: Path) -> None:
    try:
        _rename(temporary, path)
    except PermissionError as error:
        if not path.exists():
            raise
        problem = f"{path} cannot be replaced: another program has it open, or it is protected."
        if not _SKIP_OPEN_FILES.get():
            raise TremoraError(f"{problem} Close it, or choose another name.") from error
        log.warning(f"{problem} It will be brought up to date once it is closed.")


def _rename(temporary: Path, path: Path) -> None:
    for wait_s in _RETRY_AFTER_S:
        try:
            temporary.replace(path)
        except PermissionError:
            time.sleep(wait_s)
        else:
            return
    temporary.replace(path)


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.stem[:80]}.{uuid.uuid4().hex[:8]}{path.suffix}")


def _nameless(folder: Path) -> int | None:
    """Open a file that has no name, where the system and the disk allow it."""
    if flag := getattr(os, "O_TMPFILE", 0):
        with suppress(OSError):
            return os.open(folder, flag | os.O_RDWR, 0o666)
    return None


@contextmanager
def _in_use(temporary: Path, path: Path) -> Iterator[None]:
    """Claim a temporary copy of `path` before it is made, and remove those whose writers were killed."""
    pattern = f".{glob.escape(path.stem[:80])}.{'[0-9a-f]' * 8}{glob.escape(path.suffix)}"
    for leftover in path.parent.glob(pattern):
        with suppress(OSError), claim(leftover) as abandoned:
            if abandoned:
                (shutil.rmtree if leftover.is_dir() else os.unlink)(leftover)
    with claim(temporary):
        yield


def _unwritable(path: Path, error: OSError) -> TremoraError:
    return TremoraError(
        f"{path}: cannot be written ({error.strerror or error}). Free some space or choose another place."
    )
