"""What libsndfile passes over in a WAV file: GUANO, unfinished sizes, and AudioMoth's left-out stretches."""

import mmap
import os
import re
import struct
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from tremora.io.paths import stamp

_SUBTYPES = {(1, 8): "PCM_U8", (1, 16): "PCM_16", (1, 24): "PCM_24", (1, 32): "PCM_32"}
_SUBTYPES |= {(3, 32): "FLOAT", (3, 64): "DOUBLE", (6, 8): "ALAW", (7, 8): "ULAW"}
_OTHER_SOUND = (".flac", ".ogg", ".mp3")
_EXTENSIBLE = 0xFFFE
_UNKNOWN_SIZE = 0xFFFFFFFF
_MOST_CHUNKS, _TEXT_BYTES = 1000, 2**16
_TRAILER_BYTES = 4096  # this little after the samples is a tag or padding, not more samples
_BLOCK_BYTES = 512


class FrameRun(NamedTuple):
    """Frames that were recorded without a break: where they are in the file, and where in time."""

    stored: int
    timed: int
    frames: int


@dataclass
class Wav:
    """A WAV file's chunks.

    Attributes:
        subtype: soundfile's name for the samples, if they are not compressed.
        offset, size: of the samples, in bytes.
        stated_size: what the header says of `size`.
        tags: GUANO's fields, the INFO list's ICMT and IART, and a broadcast WAV's time as "bext".
        runs: of uncompressed samples. The last ends where the recording does, and may be empty.
    """

    rate: int = 0
    channels: int = 0
    frame_bytes: int = 0
    subtype: str | None = None
    offset: int = 0
    size: int = 0
    stated_size: int = 0
    tags: dict[str, str] = field(default_factory=dict)
    runs: list[FrameRun] = field(default_factory=list)


def read_wav(path: Path) -> Wav | None:
    """Return None for a file that is no WAV, or too damaged to show where its samples are."""
    return None if path.name.lower().endswith(_OTHER_SOUND) else _read_wav(path, stamp(path))


@lru_cache(maxsize=256)
def _read_wav(path: Path, stamped: object) -> Wav | None:
    with path.open("rb") as file:
        start, end = file.read(12), os.fstat(file.fileno()).st_size
        if start[:4] not in (b"RIFF", b"RF64") or start[8:] != b"WAVE":
            return None
        wav, at, long_size = Wav(), 12, None
        for _ in range(_MOST_CHUNKS):
            if not (chunk := _chunk(file, at)):
                break
            (name, size), at = chunk, at + 8
            if name == b"data" and not wav.offset:
                wav.offset, wav.stated_size = at, long_size or size
                size = wav.size = _true_size(file, at, wav.stated_size, end)
                if wav.stated_size == _UNKNOWN_SIZE:  # written to a pipe, which is no fault
                    wav.stated_size = size
            elif name == b"ds64" and size >= 16:
                long_size = int.from_bytes(file.read(16)[8:], "little")
            elif name in (b"fmt ", b"guan", b"LIST", b"bext"):
                _take(wav, name, file.read(min(size, _TEXT_BYTES)))
            at += size + size % 2
            if at >= end:
                break
    if not (wav.offset and wav.frame_bytes and wav.channels):
        return None
    wav.runs = _runs(path, wav) if wav.subtype else []
    return wav


def _chunk(file: BinaryIO, at: int) -> tuple[bytes, int] | None:
    file.seek(at)
    head = file.read(8)
    if len(head) < 8 or not re.fullmatch(rb"[\w ]{4}", head[:4]):
        return None
    return head[:4], int.from_bytes(head[4:], "little")


def _true_size(file: BinaryIO, at: int, stated: int, end: int) -> int:
    """A recorder that loses power leaves the size at 0, or at its last update, with samples after that."""
    rest = end - at - stated
    if rest <= (_TRAILER_BYTES if stated else 0):
        return min(stated, end - at)
    for after in {at + stated, at + stated + stated % 2}:
        if (chunk := _chunk(file, after)) and chunk[1] <= rest:
            return stated
    file.seek(at + stated)
    following = file.read(_TRAILER_BYTES)
    return stated if stated and (following.startswith(b"ID3") or not any(following)) else end - at


def _take(wav: Wav, name: bytes, body: bytes) -> None:
    if name == b"fmt " and len(body) >= 16:
        tag, wav.channels, wav.rate, _, wav.frame_bytes, bits = struct.unpack_from("<HHIIHH", body)
        tag = int.from_bytes(body[24:26], "little") if tag == _EXTENSIBLE else tag
        wav.subtype = _SUBTYPES.get((tag, bits)) if wav.frame_bytes * 8 == bits * wav.channels else None
    elif name == b"guan":
        fields = (line.partition(":") for line in _text(body).split("\n"))
        wav.tags |= {key.strip(): value.strip() for key, _, value in fields if value.strip()}
    elif name == b"bext" and len(body) >= 338 and body[320:324].isdigit() and int(body[320:324]):
        wav.tags["bext"] = "{}-{}-{}T{}:{}:{}".format(
            *(
                _text(body[a:b])
                for a, b in ((320, 324), (325, 327), (328, 330), (330, 332), (333, 335), (336, 338))
            )
        )
    elif name == b"LIST":
        for tag_name in (b"ICMT", b"IART"):
            if (at := body.find(tag_name)) >= 0:
                size = int.from_bytes(body[at + 4 : at + 8], "little")
                wav.tags[tag_name.decode()] = _text(body[at + 8 : at + 8 + size].partition(b"\0")[0])


def _text(body: bytes) -> str:
    return body.replace(b"\0", b"").decode(errors="replace")


def _runs(path: Path, wav: Wav) -> list[FrameRun]:
    """Part the samples where a stretch was left out.

    A triggered AudioMoth writes one block of 512 bytes for each quiet stretch. It holds the number of blocks
    that it stands for, as 32 samples of ±1 with the lowest bit first, and then zeros.
    """
    frames = wav.size // wav.frame_bytes
    said = "threshold" in wav.tags.get("ICMT", "").lower() or re.search(r"\dT$", path.stem, re.I)
    if not (said and wav.subtype == "PCM_16" and wav.channels == 1):
        return [FrameRun(0, 0, frames)]
    ending = b"\xff\xff" * 8 + bytes(448)  # no file is long enough to set the top eight bits
    block = _BLOCK_BYTES // 2
    runs, stored, timed = [], 0, 0
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        at = wav.offset + _BLOCK_BYTES - len(ending)
        while (at := data.find(ending, at, wav.offset + wav.size) + len(ending)) >= len(ending):
            bits = np.frombuffer(data[at - _BLOCK_BYTES : at - len(ending)], "<i2")
            first, odd = divmod(at - _BLOCK_BYTES - wav.offset, 2)
            count = sum(1 << i for i in np.flatnonzero(bits == 1).tolist())
            if count and not odd and (np.abs(bits) == 1).all():
                runs.append(FrameRun(stored, timed, first - stored))
                stored, timed = first + block, timed + first - stored + count * block
    return [*runs, FrameRun(stored, timed, frames - stored)]
