"""Text files in the encodings that people save them in."""

import codecs
import re
from pathlib import Path

from tremora.errors import TremoraError, log
from tremora.io import limits

_USUAL_LEGACY = "cp1252"


def read_bytes(path: Path, size: int = -1) -> bytes:
    try:
        if size < 0:
            limits.check(path.stat().st_size, limits.CATALOG_BYTES, f"{path} has {{}} bytes", "Split it.")
        with path.open("rb") as file:
            return file.read(size)
    except FileNotFoundError:
        raise TremoraError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise TremoraError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def read_text(path: Path, size: int = -1) -> str:
    """Decode a file, or its first `size` bytes: UTF-8, UTF-16 or UTF-32, else Windows-1252."""
    data = read_bytes(path, size)
    text = _as_unicode(data, whole=size < 0)
    return _as_legacy(data, _USUAL_LEGACY) if text is None else text


def read_catalog_text(path: Path, encoding: str | None = None, own: str | None = None) -> str:
    """Decode a catalogue. One that is not Unicode is in `encoding`, else in its format's `own`.

    With neither, nothing in the file tells one code page from another, so a notice shows the guess.
    """
    data = read_bytes(path)
    if (text := _as_unicode(data)) is not None:
        return text
    if encoding:
        try:
            return data.rstrip(b"\x1a").decode(encoding)
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise TremoraError(f"{path}, line {line} is not in {encoding}. Check catalog.encoding.") from None
    text = _as_legacy(data, own or _USUAL_LEGACY)
    if not own and "\0" not in text and (word := re.search(r"[a-zA-Z]{0,20}[^\0-\x7f]+\w{0,20}", text)):
        log.warning(
            f'{path} is not UTF-8. It is read as Windows-1252, which gives "{word[0][:40]}". If that is '
            "garbled, name the encoding, as in catalog.encoding=cp1251, or save the file as UTF-8."
        )
    return text


def _as_unicode(data: bytes, whole: bool = True) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    for encoding, high in (("utf-16-le", data[1:200:2]), ("utf-16-be", data[:200:2])):
        if high.count(0) > 0.8 * len(high) > 0:
            return data.decode(encoding, "replace")
    try:
        return codecs.getincrementaldecoder("utf-8-sig")().decode(data.rstrip(b"\x1a"), final=whole)
    except UnicodeDecodeError:
        return None


def _as_legacy(data: bytes, encoding: str) -> str:
    """Decode line by line, since a file that two programs added to can hold UTF-8 as well."""

    def decoded(line: bytes) -> str:
        for name in ("utf-8", encoding):
            try:
                return line.decode(name)
            except UnicodeDecodeError:
                continue
        return line.decode("latin-1")

    return "\n".join(map(decoded, data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a").split(b"\n")))


def split_lines(text: str) -> list[str]:
    """Split at line ends only; `str.splitlines` also splits at characters that a label may hold."""
    return re.split(r"\r*\n|\r", text)
