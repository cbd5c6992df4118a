"""One recording on disk: its headers and its samples. ObsPy reads all but sound and miniSEED 3."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, timedelta
from functools import cache, lru_cache
from importlib.metadata import EntryPoints, entry_points
from pathlib import Path
from typing import Any

import numpy as np

from tremora.errors import TremoraError
from tremora.io import limits
from tremora.io.paths import is_document, stamp
from tremora.io.recordings import archives, miniseed
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.clocks import time_in_name
from tremora.io.recordings.findings import Finding, Unreadable
from tremora.io.recordings.pieces import NS, Header, Piece, Window, from_traces, headers_of
from tremora.io.recordings.sound import open_sound
from tremora.io.times import EPOCH, plausible

SMALL_BYTES = 2**20
"""Up to this size, reading a whole file costs about as much as looking into it."""

_SOUND = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"OggS", b"FORM", b"caff", b".snd", b"ID3")
_NEVER = ("PICKLE", "WAV")  # even ObsPy's test for its pickle format unpickles the file
_MAX_CACHED_BYTES = 2**26


def recording_format(path: Path) -> str | None:
    """Return "sound", "packed", "MSEED3", the name of an ObsPy format, or None."""
    with path.open("rb") as file:
        start = file.read(archives.START_BYTES)
    if start.startswith(_SOUND) or (start and path.suffix.lower() == ".mp3"):
        return "sound"
    if start.startswith(miniseed.VERSION_3):
        return "MSEED3"
    if archives.is_packed(path, start):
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
    with reading_file(path) as stamped:
        if _known_format(path, stamped) != "sound":
            return _seismic_headers(path, stamped)
        with open_sound(path, settings) as sound:
            return sound.headers()


def read_pieces(
    path: Path, settings: RecordingSettings, findings: list[Finding], window: Window | None = None
) -> list[Piece]:
    """Read a file, or what it holds between two times."""
    with reading_file(path) as stamped:
        kind = _known_format(path, stamped)
        if kind == "sound":
            with open_sound(path, settings) as sound:
                findings += sound.findings
                return sound.pieces(window)
        in_records = kind in ("MSEED", "MSEED3") and stamped[0] > SMALL_BYTES
        if window and in_records and not _year_shift(path, rank := _first_record_ns(path, stamped)):
            pieces, found = _decode(path, kind, window)
            # Ranked by the file and not by the records that this request happened to touch.
            pieces = [replace(piece, rank=rank + i) for i, piece in enumerate(pieces)]
        else:
            large = _read_archive_cached if kind == "packed" else _read_whole
            read = _read_whole_cached if stamped[0] < _MAX_CACHED_BYTES else large
            pieces, found = (read if window else _read_whole)(path, stamped, kind)
        findings += found
        return [cut for p in pieces if len((cut := p.cut(*window)).data)] if window else list(pieces)


@contextmanager
def reading_file(path: Path) -> Iterator[tuple[int, int, int]]:
    """Yield a file's stamp, and turn whatever a library raises on a bad file into `Unreadable`."""
    try:
        if not path.is_file():
            raise Unreadable("no such file")
        if (stamped := stamp(path))[0] == 0:
            raise Unreadable("the file is empty")
        yield stamped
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


def _traces(
    path: Path, kind: str, name: str, headonly: bool = False, window: Window | None = None
) -> tuple[list[Any], list[Finding]]:
    """Return a file's ObsPy traces. `name` is what the user knows the file by."""
    if kind == "packed":
        return _unpacked(path, headonly)
    if kind == "MSEED3":
        traces, damaged = miniseed.read_file(path, headonly, window)
    elif kind == "MSEED" and miniseed.overfull(path, stamp(path)):
        traces, damaged = miniseed.good_records(path, window), True
    else:
        from obspy import UTCDateTime

        options: dict[str, Any] = {"headonly": True} if headonly else {}
        if window:
            options = {"starttime": UTCDateTime(ns=window[0]), "endtime": UTCDateTime(ns=window[1])}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                traces = list(_plugin(kind, "readFormat")(str(path), **options))
            except Exception:  # ObsPy gives up a whole file for one bad record
                if kind != "MSEED" or not (traces := miniseed.good_records(path, window)):
                    raise
                return traces, [Finding("damaged", name)]
        damage = ("skip", "integrity", "corrupt", "not be read", "end of file", "not enough")
        damaged = any(word in str(warning.message).lower() for warning in caught for word in damage)
    return traces, [Finding("damaged", name)] if damaged else []


def _unpacked(path: Path, headonly: bool) -> tuple[list[Any], list[Finding]]:
    """Read every seismic recording in an archive, and name each other member."""
    traces: list[Any] = []
    findings: list[Finding] = []
    for member, plain in archives.members(path):
        name, kind = f"{path}/{member}".rstrip("/"), plain and recording_format(plain)
        try:
            if kind in ("sound", "packed"):
                raise Unreadable("sound, and archives within archives, must be unpacked first")
            if not (plain and kind):
                raise Unreadable("not a seismic recording")
            with reading_file(plain):
                own, found = _traces(plain, str(kind), name, headonly)
            traces += own
            findings += found
        except Unreadable as error:
            harmless = not kind and is_document(Path(member).name)
            findings.append(Finding("unused" if harmless else "skipped", name, str(error)))
    if not traces:
        reason = next((f"{Path(f.subject).name}: {f.detail}" for f in findings if f.kind == "skipped"), "")
        raise Unreadable(f"it holds no seismic recording once unpacked{reason and f' ({reason})'}")
    return traces, findings


def _decode(path: Path, kind: str, window: Window | None = None) -> tuple[list[Piece], list[Finding]]:
    traces, findings = _traces(path, kind, str(path), window=window)
    return from_traces(traces, findings, str(path)), findings


def _read_whole(path: Path, stamped: tuple[int, ...], kind: str) -> tuple[list[Piece], list[Finding]]:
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


_read_whole_cached = lru_cache(maxsize=8)(_read_whole)
_read_archive_cached = lru_cache(maxsize=1)(_read_whole)  # a large archive cannot be read in parts


def _year(time_ns: int) -> int:
    return int(np.datetime64(time_ns // NS, "s").astype("datetime64[Y]").astype(int)) + 1970  # past 9999 too


def _year_shift(path: Path, start_ns: int) -> int:
    """Return what mends an impossible year, if the file's name has the same day and time in another."""
    if plausible(start_ns / NS) or not (named := time_in_name(path.name)):
        return 0
    try:
        stated = EPOCH + timedelta(seconds=start_ns / NS)
        mended = stated.replace(year=named.moment.year)
    except (ValueError, OverflowError):
        return 0
    near = abs(mended - named.moment.replace(tzinfo=UTC)) < timedelta(days=1)
    return round((mended - stated).total_seconds()) * NS if near else 0


@lru_cache(maxsize=4096)
def _first_record_ns(path: Path, stamped: object) -> int:
    from obspy.io.mseed.util import get_record_information

    if _known_format(path, stamped) == "MSEED":
        with warnings.catch_warnings(), suppress(Exception):  # the first record may be the bad one
            warnings.simplefilter("ignore")
            return int(get_record_information(str(path))["starttime"].ns)
    return min(header.start_ns for header in _seismic_headers(path, stamped))


@lru_cache(maxsize=256)
def _seismic_headers(path: Path, stamped: object) -> tuple[Header, ...]:
    headers = []
    for header, _ in headers_of(_traces(path, _known_format(path, stamped), str(path), headonly=True)[0]):
        by = _year_shift(path, header.start_ns)
        headers.append(
            header._replace(start_ns=header.start_ns + by, end_ns=header.end_ns + by) if by else header
        )
    if not headers:
        raise Unreadable("it holds no samples")
    return tuple(headers)
