"""Keeping the cache within its size, by removing what has gone longest unused."""

import os
import shutil
import sys
from collections import defaultdict, deque
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from tremora.errors import TremoraError, log
from tremora.io import blobs

KINDS = {
    "events": "decoded events",
    "features": "features of events",
    "traces": "preprocessed traces for training networks",
    "index": "headers of archives' files",
    "fdsn": "replies of FDSN services",
    "duplicates": "near-duplicates in catalogues",
    "models": "downloaded models",
}
"""The cache's subfolders. Nothing else in it is ever removed, and models only on request."""

FILE = "-file"
"""Ends the key of an entry that stands for a file of its own."""

_held: deque[BinaryIO] = deque()
_MOST_HELD = 32


def limit() -> int:
    """Return the most bytes that the cache may take: $TREMORA_CACHE_GB, or 10 GB."""
    text = os.environ.get("TREMORA_CACHE_GB") or "10"
    with suppress(ValueError, OverflowError):
        if float(text) > 0:
            return int(float(text) * 1e9)
    raise TremoraError(f'TREMORA_CACHE_GB is "{text}". Set it to a positive number of gigabytes, such as 50.')


def data_path(folder: Path, key: str) -> Path:
    return folder / key[:2] / f"{key}.data"


def hold(path: Path) -> None:
    """Keep every run from evicting traces while this one trains. Windows does so for open files."""
    if path.parents[1].name != "traces":  # other files are read at once
        return
    _held.append(file := path.open("rb"))
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(file, fcntl.LOCK_SH)
    if len(_held) > _MOST_HELD:
        _held.popleft().close()


def size(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += Path(parent, name).stat().st_size
    return total


def trim(root: Path) -> None:
    """If the cache is over its limit, bring it a tenth under."""
    folders = [root / kind for kind in KINDS]
    total = sum(map(blobs.total, folders))
    if total <= limit():
        return
    log.info(
        f"The cache is full ({limit() / 1e9:g} GB), so its oldest entries go. TREMORA_CACHE_GB sets its size."
    )
    going = defaultdict(list)
    for _, taken, key, folder in sorted((*use, place) for place in folders for use in blobs.uses(place)):
        if total > 0.9 * limit() and (
            not key.endswith(FILE) or _removed(data_path(folder, key[: -len(FILE)]))
        ):
            going[folder].append(key)
            total -= taken
    for folder, keys in going.items():
        blobs.remove(folder, keys)


def clear(root: Path) -> None:
    for kind in (*KINDS, "fdsn-1"):  # FDSN replies as plain files, which nothing reads
        shutil.rmtree(root / kind, ignore_errors=True)


def _removed(path: Path) -> bool:
    try:
        if sys.platform != "win32":
            import fcntl

            with path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        path.unlink()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return True
