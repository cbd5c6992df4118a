"""Finding the files that a user means, and telling when their content has changed."""

import glob
import hashlib
import os
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from tremora.errors import TremoraError, log, some

SOUND_SUFFIXES = (".wav", ".flac", ".aif", ".aiff", ".ogg", ".mp3", ".w64")

_HASH_WHOLE = 2**26
# What lies beside recordings and is plainly not one, so that it is not reported as corrupt.
_OTHER_SUFFIXES = (
    ".csv .tsv .xlsx .xls .txt .md .rst .xml .json .yaml .yml .toml .ini .conf .config .log .html .pdf .png "
    ".jpg .jpeg .svg .py .ipynb .m .sh .db .origin .npz .safetensors .doc .docx"
)
_OTHER = frozenset(_OTHER_SUFFIXES.split())


def is_document(name: str) -> bool:
    """Whether a file's name says that it is not a recording."""
    lower = name.lower()
    return lower[lower.rfind(".") :] in _OTHER or lower.startswith(
        ("readme", "license", "licence", "copying")
    )


def walk(folder: Path, deep: bool = True, _seen: set[str] | None = None) -> Iterator[Path]:
    """Yield the files under a folder in order of name, but no hidden ones. Links are followed once."""
    seen = set() if _seen is None else _seen
    if (real := os.path.realpath(folder)) in seen:
        return
    seen.add(real)
    try:
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
    except OSError as error:
        if _seen is None:
            raise TremoraError(f"{folder}: cannot be listed ({error.strerror}). Check the path.") from error
        yield folder  # reading it will name it as skipped
        return
    for entry in entries:
        if entry.name.startswith(".") or entry.name == "__MACOSX":
            continue
        try:
            is_folder, is_file = entry.is_dir(), entry.is_file() or entry.is_symlink()
        except OSError:  # a link that may not be followed, or that leads to itself
            is_folder, is_file = False, True
        if is_folder and deep:
            yield from walk(folder / entry.name, deep, seen)
        elif is_file and not is_folder:
            yield folder / entry.name


def matches(spec: str | Path) -> list[Path]:
    """Return the path itself if it exists (its name may hold brackets), or else what it matches as a glob."""
    text = os.path.expanduser(spec)  # noqa: PTH111  (Path.expanduser raises on a name such as "~x")
    if os.path.exists(text):  # noqa: PTH110  (Path.exists raises on a name that is too long)
        return [Path(text)]
    if not glob.has_magic(text) or "\0" in text:
        return []
    for pattern in (text.replace("[", "[[]"), text):
        if found := glob.glob(pattern, recursive=True):  # noqa: PTH207
            return sorted(map(Path, found))
    return []


def recordings_at(spec: str | Path, deep: bool = True) -> list[Path]:
    """Return the possible recordings that a file name, a folder or a glob stands for."""
    found = matches(spec)
    files: dict[Path, bool] = {}  # whether the name says that it is a document
    for path in found:
        if path.is_dir():
            files.update((file, is_document(file.name)) for file in walk(path, deep))
        else:
            files[path] = len(found) > 1 and is_document(path.name)
    if documents := [file.name for file, document in files.items() if document]:
        _say_once(f"{spec}: taken for documents by their names, and not read: {some(documents, 5)}.")
    return [file for file, document in files.items() if not document]


@lru_cache(maxsize=1024)
def _say_once(message: str) -> None:
    log.info(message)


def resolve(text: str, folder: Path) -> Path:
    """Return the file that a catalogue in `folder` (absolute) means, even if another system wrote it."""
    spellings = [text]
    if "\\" in text or not text.isascii() or text.startswith("~"):
        slashed = os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111
        spellings = [slashed, text, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
        spellings = [s for s in spellings if os.path.exists(folder / s)] or spellings  # noqa: PTH110
    path = folder / spellings[0]
    return Path(os.path.realpath(path)) if ".." in spellings[0] else path


def stamp(path: Path) -> tuple[int, int, int]:
    """Return what changes when a file is written or replaced: size, and times of change."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return -1, 0, 0
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def content_hash(path: Path) -> str:
    """Hash a file once per process. One above 64 MB is known by its size, its time and its two ends."""
    return _content_hash(path, stamp(path))


@lru_cache(maxsize=2**16)
def _content_hash(path: Path, stamped: tuple[int, int, int]) -> str:
    try:
        with path.open("rb") as file:
            if stamped[0] <= _HASH_WHOLE:
                return hashlib.sha256(file.read()).hexdigest()
            head = file.read(2**20)
            file.seek(-(2**20), os.SEEK_END)
            return hashlib.sha256(repr(stamped[:2]).encode() + head + file.read()).hexdigest()
    except (OSError, ValueError):
        return f"unreadable {path}"
