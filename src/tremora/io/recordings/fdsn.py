"""FDSN web services, through ObsPy's client. Replies are kept on disk, and failures are retried."""

import io
import os
import re
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from tremora.errors import TremoraError
from tremora.io.cache import Cache, cache_folder, digest
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.files import Unreadable, Window, read_pieces
from tremora.io.recordings.pieces import NS, Finding, Piece

WAITS_S = (1.0, 4.0, 15.0)
"""The pauses before each further try."""

SETTLED_S = 86_400
"""Data may still arrive for this long, so a reply about a later time is not reused. Nor is older metadata."""

_GIVE_UP_S = 60.0
_down_since: dict[str, float] = {}


class Unavailable(TremoraError):
    """The service did not answer, which says nothing about whether it has the data."""


def service_url(spec: str | Path) -> str | None:
    """Return the base address of a URL or of a data centre's name such as GEOFON, and None for a path."""
    text = str(spec)
    if re.match(r"https?://", text, re.I):
        return re.sub(r"/fdsnws(/.*)?$", "", text).rstrip("/")
    if re.fullmatch(r"(fdsn:)?[A-Z][A-Z0-9_-]+", text) and not os.path.exists(text):  # noqa: PTH110
        from obspy.clients.fdsn.header import URL_MAPPINGS

        return URL_MAPPINGS.get(text.removeprefix("fdsn:"))
    return None


def selection(settings: RecordingSettings, station: str | None = None) -> list[tuple[str, ...]]:
    """Return the (network, station, location, channel) patterns to ask for."""
    stations = [station] if station else list(map(str, settings.stations))
    if not stations:
        raise TremoraError(
            "An FDSN service needs to know the stations. Set recordings.stations=[NET.STA,...]."
        )
    codes = sorted({str(pattern).rpartition(".")[2] for pattern in settings.channels}) or ["*"]
    lines = [
        (s.rpartition(".")[0] or "*", s.rpartition(".")[2], "*", code) for s in stations for code in codes
    ]
    for word in (word for line in lines for word in line):
        if not re.fullmatch(r"[A-Za-z0-9*?_-]+", word):
            raise TremoraError(f'"{word}" cannot be sent to an FDSN service. Use letters, digits, * and ?.')
    return [tuple(word.upper() for word in line) for line in lines]


def read_service(
    url: str,
    lines: list[tuple[str, ...]],
    window: Window,
    settings: RecordingSettings,
    findings: list[Finding],
) -> list[Piece]:
    """Return the recordings between two times. An empty reply gives none."""
    from obspy import UTCDateTime

    start, end = window[0] // NS, -(-window[1] // NS)
    bulk = [(*line, UTCDateTime(start), UTCDateTime(end)) for line in lines]
    key = digest(url, lines, start, end)
    path = _replies().file(key, end + SETTLED_S)
    for _ in range(2):
        path = path or _download(url, key, lambda client, out: client.get_waveforms_bulk(bulk, filename=out))
        if path is None:
            return []
        try:
            return [cut for p in read_pieces(path, settings, findings) if len((cut := p.cut(*window)).data)]
        except Unreadable:
            path.unlink(missing_ok=True)
            path = None
        finally:
            if path and time.time() < end + SETTLED_S:
                path.unlink(missing_ok=True)
    raise Unavailable(f"{url} did not reply with miniSEED. Check the address.")


@cache
def station_file(url: str, network: str, station: str) -> Path | None:
    """Return a file with one station's responses, or None if the service does not know the station."""
    key = digest(url, network, station)
    return _replies().file(key, time.time() - SETTLED_S) or _download(
        url,
        key,
        lambda client, out: client.get_stations(
            network=network or "*", station=station, level="response", filename=out
        ),
    )


def _replies() -> Cache:
    return Cache(cache_folder() / "fdsn")


def _download(url: str, key: str, ask: Callable[[Any, io.BytesIO], None]) -> Path | None:
    from obspy.clients.fdsn import Client, header

    final = (
        header.FDSNBadRequestException,
        header.FDSNUnauthorizedException,
        header.FDSNForbiddenException,
        header.FDSNRequestTooLargeException,
    )
    # A service that has just failed every try gets one try per request, so a long catalogue does not hang.
    waits = () if time.monotonic() - _down_since.get(url, -_GIVE_UP_S) < _GIVE_UP_S else WAITS_S
    for wait in (*waits, None):
        reply = io.BytesIO()
        try:
            ask(Client(url, timeout=120, _discover_services=False), reply)
            break
        except header.FDSNNoDataException:
            return None
        except Exception as error:  # the client passes on whatever the connection raises
            cause = " ".join(str(error).split())[:200]
            if isinstance(error, final):
                raise Unavailable(
                    f"{url} refused the request ({cause}). Check recordings.stations."
                ) from error
            if wait is None:
                _down_since[url] = time.monotonic()
                raise Unavailable(
                    f"{url} does not answer ({cause}). Check the address, or try later."
                ) from error
            time.sleep(wait)
    _down_since.pop(url, None)
    if not (data := reply.getvalue()):
        return None
    with _replies().new_file(key) as temporary:
        temporary.write_bytes(data)
    return _replies().path(key, ".data")
