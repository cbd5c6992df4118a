"""Compressed files and archives, unpacked one member at a time and never past the size limit."""

import bz2
import gzip
import lzma
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from tremora.io import limits

START_BYTES = 265
"""How much of a file's start `is_packed` needs."""

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7z": lzma.open,
}
_ZIP = b"PK\x03\x04"
_OFFICE = {"[Content_Types].xml", "mimetype"}


def is_packed(path: Path, start: bytes) -> bool:
    """Workbooks are zip archives too, but do not count."""
    if start.startswith(_ZIP):
        try:
            with zipfile.ZipFile(path) as archive:
                return _OFFICE.isdisjoint(archive.namelist())
        except zipfile.BadZipFile:
            return path.suffix.lower() == ".zip"
    return start[:3] in _COMPRESSED or _is_tar(start)


def members(path: Path) -> Iterator[tuple[str, Path | None]]:
    """Yield each member's name and a temporary copy of it, or None for a link. Hidden ones are passed over.

    A file that is only compressed has one member, with no name. Members may themselves be compressed.
    """
    unpacked = 0
    with tempfile.TemporaryDirectory() as folder:
        for count, (name, member) in enumerate(_opened(path), 1):
            limits.check(count, limits.ARCHIVE_FILES, f"{path} holds {{}} files or more", "Unpack it.")
            hidden = any(p.startswith(".") or p == "__MACOSX" for p in PurePosixPath(name).parts if p != "..")
            if member is None or hidden:
                yield from [] if hidden else [(name, None)]
                continue
            plain = Path(folder, "member")  # a name from the archive never becomes a path
            if unpack := _COMPRESSED.get(member.peek(3)[:3] if name else b""):  # type: ignore[attr-defined]
                member = unpack(member)
            with plain.open("wb") as out:
                while block := member.read(2**24):
                    unpacked += out.write(block)
                    limits.check(
                        unpacked, limits.UNPACKED_BYTES, f"{path} unpacks to over {{}} bytes", "Split it."
                    )
            yield name, plain


def _is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


def _opened(path: Path) -> Iterator[tuple[str, IO[bytes] | None]]:
    with path.open("rb") as file:
        start = file.read(4)
    if start == _ZIP:
        with zipfile.ZipFile(path) as archive:
            for info in archive.infolist():
                if not info.is_dir():
                    with archive.open(info) as member:
                        yield info.filename, member
        return
    with _COMPRESSED.get(start[:3], open)(path, "rb") as file:
        tarred = _is_tar(file.read(START_BYTES))
        file.seek(0)
        if not tarred:
            yield "", file
            return
        with tarfile.open(fileobj=file, mode="r|") as tar:
            for entry in tar:
                end = entry.offset_data + entry.size
                limits.check(end, limits.UNPACKED_BYTES, f"{path} unpacks to over {{}} bytes", "Split it.")
                if not entry.isdir():
                    yield entry.name, tar.extractfile(entry) if entry.isfile() else None
