"""A disk cache whose keys are digests of content, settings and code, and whose entries check themselves."""

import hashlib
import json
import os
import sqlite3
import sys
import tempfile
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from tremora import __version__
from tremora.errors import log
from tremora.io import blobs, eviction
from tremora.io.atomic import atomic_path
from tremora.state import State, join_arrays, split_arrays

_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "numba", "torch", "timm", "obspy", "soundfile", "pymseed", "PyWavelets")
_written: Counter[Path] = Counter()


def cache_folder() -> Path:
    """Return $TREMORA_CACHE, or ~/.cache/tremora, or with no home `scratch_folder`. It may not exist yet."""
    given = os.environ.get("TREMORA_CACHE")
    folder = Path(os.path.expanduser(given or "~/.cache/tremora"))  # noqa: PTH111  (Path's raises with no home)
    if given:
        return folder
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))  # noqa: PTH110
    return (
        folder
        if folder.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK)
        else scratch_folder()
    )


def scratch_folder() -> Path:
    """Return a private temporary folder, which lasts as long as the process."""
    return Path(_scratch().name)


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="tremora-", ignore_cleanup_errors=True)


def digest(*parts: Any) -> str:
    """Return a hexadecimal digest of JSON values and arrays, however nested."""
    arrays: dict[str, np.ndarray] = {}
    hasher = hashlib.sha256(json.dumps(split_arrays(parts, arrays), sort_keys=True, default=str).encode())
    for _, array in sorted(arrays.items()):
        hasher.update(f"{array.dtype}{array.shape}".encode())
        hasher.update(array.data)
    return hasher.hexdigest()[:32]


@cache
def code_digest(module: str) -> str:
    """Return a digest of a module's source, of the Tremora modules that it uses, and of the libraries.

    Part of every key, so that an upgrade never meets results of the code that it replaced.
    """
    sources: dict[str, bytes] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        file = getattr(sys.modules.get(name), "__file__", None)
        if name in sources or file is None:
            continue
        sources[name] = Path(file).read_bytes()
        for value in vars(sys.modules[name]).values():
            home = value.__name__ if isinstance(value, type(sys)) else getattr(value, "__module__", None)
            if isinstance(home, str) and home.startswith("tremora."):
                pending.append(home)
    code = b"".join(source for _, source in sorted(sources.items()))
    return hashlib.sha256(code + _library_versions().encode()).hexdigest()


@cache
def _library_versions() -> str:
    """Ours counts too: a constant, or what a function imports, leaves no trace among a module's names."""
    return " ".join([__version__, *map(metadata.version, _LIBRARIES)])


@dataclass(frozen=True)
class Cache:
    """Entries are written atomically, so runs can share the folder. A damaged entry reads as absent.

    Under `cache_folder`, entries that have gone unused are evicted. Elsewhere they stay.
    """

    folder: Path

    def path(self, key: str) -> Path:
        """Return the place of the file that `new_file` writes."""
        return eviction.data_path(self.folder, key)

    def get(self, key: str) -> State | None:
        return self.get_many([key])[0]

    def get_many(self, keys: Sequence[str]) -> list[State | None]:
        return [_unpacked(data or b"") for data in blobs.read_many(self.folder, keys)]

    def has(self, keys: Sequence[str]) -> list[bool]:
        """Return which keys have an entry, without reading or checking it."""
        return blobs.held(self.folder, keys)

    def put(self, key: str, state: State, beside: int = 0) -> None:
        """Store `state`, which stands for `beside` more bytes. If the disk refuses, say so and go on."""
        self.put_many({key: state}, beside)

    def put_many(self, states: Mapping[str, State], beside: int = 0) -> None:
        if not (packed := {key: _packed(state) for key, state in states.items()}):
            return
        try:
            blobs.write_many(self.folder, packed, beside)
        except (OSError, sqlite3.Error):
            log.warning(
                f"{self.folder}: the cache cannot be written, so this run is slower. "
                "Free some space, or set TREMORA_CACHE to another folder."
            )
        root, before = self.folder.parent, _written[self.folder]
        _written[self.folder] += sum(map(len, packed.values())) + beside
        step = eviction.limit() // 20 + 1  # the size is checked at a run's first entry, and then this often
        if (not before or before // step < _written[self.folder] // step) and root == cache_folder():
            eviction.trim(root)

    @contextmanager
    def new_file(self, key: str) -> Iterator[Path]:
        """Yield a path to write, for content that is read in place. `file` finds it again."""
        with atomic_path(path := self.path(key), durable=False, large=True) as temporary:
            yield temporary
            checksum = _checksum(temporary)
        eviction.hold(path)
        self.put(key + eviction.FILE, {"checksum": checksum}, path.stat().st_size)

    def file(self, key: str, since: float = 0) -> Path | None:
        """Return the file that was written under `key` after the POSIX time `since`, if it is whole."""
        path, entry = self.path(key), self.get(key + eviction.FILE)
        with suppress(OSError):
            if entry and path.stat().st_mtime >= since and _checksum(path) == entry["checksum"]:
                eviction.hold(path)
                return path
        return None


def _packed(state: State) -> bytes:
    arrays: dict[str, np.ndarray] = {}
    header = json.dumps({"version": _VERSION, "state": split_arrays(state, arrays)}).encode()
    body = len(header).to_bytes(8, "little") + header + safetensors.numpy.save(arrays)
    return zlib.crc32(body).to_bytes(4, "little") + body


def _unpacked(data: bytes) -> State | None:
    if len(data) < 12 or zlib.crc32(memoryview(data)[4:]) != int.from_bytes(data[:4], "little"):
        return None
    split = 12 + int.from_bytes(data[4:12], "little")
    header = json.loads(data[12:split])
    if header["version"] != _VERSION:
        return None
    return join_arrays(header["state"], safetensors.numpy.load(data[split:]))


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            checksum = zlib.crc32(block, checksum)
    return checksum
