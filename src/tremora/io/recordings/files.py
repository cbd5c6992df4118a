"""One recording on disk: its headers and its samples. Sound is read by soundfile, all else by ObsPy."""

import bz2
import gzip
import math
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache, lru_cache
from importlib.metadata import EntryPoints, entry_points
from pathlib import Path
from typing import Any, NamedTuple

from tremora.errors import TremoraError
from tremora.io import limits
from tremora.io.paths import stamp
from tremora.io.recordings.channels import Channel, RecordingSettings
from tremora.io.recordings.clocks import sound_clock, time_in_name
from tremora.io.recordings.pieces import NS, Finding, Piece, from_traces
from tremora.io.times import EPOCH, plausible

SMALL_BYTES = 2**20
"""Up to this size, reading a whole file costs about as much as looking into it."""

_SOUND = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"OggS", b"FORM", b"caff", b".snd", b"ID3")
_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}
_NEVER = ("PICKLE", "WAV")  # even ObsPy's test for its pickle format unpickles the file

Window = tuple[int, int]


class Header(NamedTuple):
    """One channel's stretch in a file. For sound, the station is the recorder."""

    channel: Channel
    start_ns: int
    end_ns: int
    rate: float
    sound: bool = False
    clock: bool = True


class Unreadable(TremoraError):
    """A file that is missing, empty or corrupt. A run names it and goes on."""


def recording_format(path: Path) -> str | None:
    """Return "sound", "packed", the name of an ObsPy format, or None."""
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith(_SOUND) or (start and path.suffix.lower() == ".mp3"):
        return "sound"
    if start[:3] in _PACKED:
        return "packed"
    from obspy.core.util.base import ENTRY_POINTS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in ENTRY_POINTS["waveform"] if start else ():
            try:
                if name not in _NEVER and _plugin(name, "isFormat")(str(path)):
                    return str(name)
            except Exception:  # a test for one format may trip over another's bytes
                continue
    return None


def read_headers(path: Path, settings: RecordingSettings) -> tuple[Header, ...]:
    """List what a file holds, without decoding it where the format allows."""
    with reading_file(path):
        if recording_format(path) != "sound":
            return _seismic_headers(path, stamp(path))
        import soundfile

        with soundfile.SoundFile(_native(path)) as file:
            return _sound_headers(path, file, settings)


def read_pieces(
    path: Path, settings: RecordingSettings, findings: list[Finding], window: Window | None = None
) -> list[Piece]:
    """Read a file, or what it holds between two times."""
    with reading_file(path):
        stamped = stamp(path)
        kind = _known_format(path, stamped)
        if kind == "sound":
            return _read_sound(path, settings, window)
        if window and kind == "MSEED" and stamped[0] > SMALL_BYTES and not _misdated(path, stamped):
            from obspy import UTCDateTime

            start, end = (UTCDateTime(ns=t) for t in window)
            pieces, found = _decode(path, kind, starttime=start, endtime=end)
            # Ranked by the file and not by the records that this request happened to touch.
            rank = _first_record_ns(path, stamped)
            pieces = [Piece(p.channel, p.start_ns, p.rate, p.data, rank + i) for i, p in enumerate(pieces)]
        else:
            pieces, found = (_whole_kept if window and stamped[0] < 2**26 else _whole)(path, stamped, kind)
        findings += found
        return [cut for p in pieces if len((cut := p.cut(*window)).data)] if window else list(pieces)


@contextmanager
def reading_file(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into `Unreadable`."""
    try:
        if not path.is_file():
            raise Unreadable("no such file")
        if path.stat().st_size == 0:
            raise Unreadable("the file is empty")
        yield
    except TremoraError:
        raise
    except OSError as error:
        raise Unreadable(error.strerror or "the file is damaged") from error
    except Exception as error:  # each of ObsPy's readers fails in its own way
        cause = " ".join(str(getattr(error, "error_string", error)).split())[:120]
        raise Unreadable(f"the file is damaged: {cause or type(error).__name__}") from error


@cache
def _entry_points() -> EntryPoints:
    return entry_points()  # type: ignore[return-value]


@cache
def _plugin(name: str, function: str) -> Callable[..., Any]:
    """Call ObsPy's plug-ins directly: `obspy.read` would take a name for a glob or a URL."""
    return _entry_points().select(group=f"obspy.plugin.waveform.{name}")[function].load()


@lru_cache(maxsize=4096)
def _known_format(path: Path, stamped: object) -> str:
    kind = recording_format(path)
    if kind is None:
        raise Unreadable("not a recording in any known format")
    return kind


def _traces(path: Path, kind: str, **options: Any) -> tuple[list[Any], list[Finding]]:
    if kind == "packed":
        with path.open("rb") as file:
            unpack = _PACKED[file.read(3)]
        with tempfile.TemporaryDirectory() as folder, unpack(path) as packed:
            plain = Path(folder, path.stem)
            with plain.open("wb") as out:
                while block := packed.read(2**24):
                    out.write(block)
                    limits.check(
                        out.tell(), limits.UNPACKED_BYTES, f"{path} unpacks to over {{}} bytes", "Split it."
                    )
            inner = recording_format(plain)
            if inner in (None, "sound", "packed"):
                raise Unreadable("not a seismic recording once unpacked")
            return _traces(plain, str(inner), **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        traces = list(_plugin(kind, "readFormat")(str(path), **options))
    damage = ("skip", "integrity", "corrupt", "not be read", "end of file", "not enough")
    damaged = any(word in str(warning.message).lower() for warning in caught for word in damage)
    return traces, [Finding("damaged", str(path))] if damaged else []


def _decode(path: Path, kind: str, **options: Any) -> tuple[list[Piece], list[Finding]]:
    traces, findings = _traces(path, kind, **options)
    return from_traces(traces), findings


def _whole(path: Path, stamped: tuple[int, ...], kind: str) -> tuple[list[Piece], list[Finding]]:
    limits.check(stamped[0], limits.UNPACKED_BYTES, f"{path} has {{}} bytes to read at once", "Split it.")
    pieces, findings = _decode(path, kind)
    if not pieces:
        raise Unreadable("it holds no samples")
    shifts = [_year_shift(path, piece.start_ns) for piece in pieces]
    for piece, shift in zip(pieces, shifts, strict=True):
        if shift or not plausible(piece.start_ns / NS):
            stated, meant = (f"{_year(piece.start_ns + by)}" for by in (0, shift))
            findings.append(Finding("year", str(path), f"{stated}, taken as {meant}" if shift else stated))
            break
    return [piece.shifted(by) if by else piece for piece, by in zip(pieces, shifts, strict=True)], findings


_whole_kept = lru_cache(maxsize=8)(_whole)


def _year(time_ns: int) -> int:
    return (EPOCH + timedelta(seconds=time_ns / NS)).year


def _year_shift(path: Path, start_ns: int) -> int:
    """Return what mends an impossible year, if the file's name has the same day and time in another."""
    if plausible(start_ns / NS) or not (named := time_in_name(path.name)):
        return 0
    stated = EPOCH + timedelta(seconds=start_ns / NS)
    try:
        mended = stated.replace(year=_year(round(named[0]) * NS))
    except ValueError:
        return 0
    return round((mended - stated).total_seconds()) * NS if abs(mended.timestamp() - named[0]) < 86_400 else 0


@lru_cache(maxsize=4096)
def _first_record_ns(path: Path, stamped: object) -> int:
    from obspy.io.mseed.util import get_record_information

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return int(get_record_information(str(path))["starttime"].ns)


def _misdated(path: Path, stamped: object) -> bool:
    return bool(_year_shift(path, _first_record_ns(path, stamped)))


@lru_cache(maxsize=256)
def _seismic_headers(path: Path, stamped: object) -> tuple[Header, ...]:
    headers = []
    for trace in _traces(path, _known_format(path, stamped), headonly=True)[0]:
        stats = trace.stats
        if stats.npts and 0 < stats.sampling_rate < math.inf:
            start = stats.starttime.ns + _year_shift(path, stats.starttime.ns)
            channel = Channel.of(stats.network, stats.station, stats.location, stats.channel)
            end = start + round(stats.npts * NS / stats.sampling_rate)
            headers.append(Header(channel, start, end, float(stats.sampling_rate)))
    if not headers:
        raise Unreadable("it holds no samples")
    return tuple(headers)


def _native(path: Path) -> str | bytes:
    return str(path) if os.name == "nt" else os.fsencode(path)


def _sound_headers(path: Path, file: Any, settings: RecordingSettings) -> tuple[Header, ...]:
    if file.frames <= 0:
        raise Unreadable("it holds no samples")
    clock, recorder = sound_clock(path, file.comment, settings)
    start = round((clock or 0) * 1e6) * 1000
    end = start + round(file.frames * NS / file.samplerate)
    return tuple(
        Header(
            Channel("", recorder, "", str(c + 1)), start, end, float(file.samplerate), True, clock is not None
        )
        for c in range(file.channels)
    )


def _read_sound(path: Path, settings: RecordingSettings, window: Window | None) -> list[Piece]:
    import soundfile

    with soundfile.SoundFile(_native(path)) as file:
        headers = _sound_headers(path, file, settings)
        began, rate = headers[0].start_ns, headers[0].rate
        first, last = 0, file.frames
        if window:
            first = max(math.floor((window[0] - began) * rate / NS), 0)
            last = min(math.ceil((window[1] - began) * rate / NS) + 1, last)
        if first >= last:
            return []
        fix = "Give the event a start and an end, or use tremora scan."
        limits.check((last - first) * file.channels, limits.SAMPLES, f"{path} has {{}} samples to read", fix)
        file.seek(first)
        data = file.read(last - first, dtype="float32", always_2d=True)
    start = began + round(first * NS / rate)
    return [Piece(h.channel, start, rate, data[:, c], began, True, h.clock) for c, h in enumerate(headers)]
