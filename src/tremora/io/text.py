"""Text files in the encodings that people save them in."""

import re
from contextlib import suppress
from pathlib import Path

from tremora.errors import TremoraError, log
from tremora.io import limits
from tremora.text import WINDOWS, decode, encoding_of

_DOS_END = "\x1a"


def read_bytes(path: Path, size: int = -1) -> bytes:
    try:
        if size < 0:
            _check_size(path)
        with path.open("rb") as file:
            return file.read(size)
    except FileNotFoundError:
        raise TremoraError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise TremoraError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def read_text(path: Path, size: int = -1) -> str:
    """Decode a file, or its first `size` bytes: UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return decode(read_bytes(path, size)).rstrip(_DOS_END)


def read_catalog_text(path: Path, encoding: str | None = None, own: str | None = None) -> str:
    """Decode a catalogue. One that is not Unicode is in `encoding`, else in its format's `own`.

    With neither, nothing in the file tells one code page from another, so a notice shows the guess.
    """
    _check_lines(path)
    data = read_bytes(path)
    found = encoding_of(data)
    stated = (encoding or own) if found == WINDOWS else None
    try:
        text = data.decode(stated or found, "strict" if stated else "replace").rstrip(_DOS_END)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TremoraError(f"{path}, line {line} is not in {stated}. Check catalog.encoding.") from None
    guessed = found == WINDOWS and not stated and not text.isascii() and "\0" not in text
    if guessed and (word := re.search(r"[a-zA-Z]{0,20}[^\0-\x7f]+\w{0,20}", text)):
        log.warning(
            f'{path} is not UTF-8. It is read as Windows-1252, which gives "{word[0][:40]}". If that is '
            "garbled, name the encoding, as in catalog.encoding=cp1251, or save the file as UTF-8."
        )
    return text


def _check_lines(path: Path) -> None:
    """Count a catalogue's lines a block at a time, so that one past a limit is never held in memory."""
    feeds = returns = 0
    with suppress(OSError), path.open("rb") as file:  # reading it will name the cause
        _check_size(path)
        while block := file.read(limits.LINE_BYTES):
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            if len(block) == limits.LINE_BYTES and b"\n" not in block and b"\r" not in block:
                raise TremoraError(
                    f"{path} has a line that is longer than the limit, {limits.LINE_BYTES:,} bytes. "
                    "Give a table with a line for each event."
                )
    limits.check(max(feeds, returns) - 1, limits.CATALOG_ROWS, f"{path} has {{}} rows", "Split it.")


def _check_size(path: Path) -> None:
    limits.check(path.stat().st_size, limits.CATALOG_BYTES, f"{path} has {{}} bytes", "Split it.")


def split_lines(text: str) -> list[str]:
    """Split at line ends only; `str.splitlines` also splits at characters that a label may hold."""
    return re.split(r"\r*\n|\r", text)
