"""From bytes to text, for settings files and catalogues alike."""

import chardet

WINDOWS = "cp1252"
# Left to choose among all code pages, chardet takes a short file with one accent for Cyrillic.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", WINDOWS)


def encoding_of(data: bytes) -> str:
    """Return a Unicode encoding, or else `WINDOWS`, in which binary data shows its marks too."""
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS, compat_names=False)
    return found["encoding"] or WINDOWS


def decode(data: bytes) -> str:
    return data.decode(encoding_of(data), "replace")
