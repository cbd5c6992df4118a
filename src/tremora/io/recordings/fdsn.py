"""FDSN web services: what is asked of them, and the replies that are kept on disk."""

import os
import re
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from urllib.parse import urlencode

from tremora.errors import TremoraError, log, suggest
from tremora.io.cache import Cache, cache_folder, digest, scratch_folder
from tremora.io.recordings.channels import GROUND_MOTION, RecordingSettings
from tremora.io.recordings.files import read_pieces
from tremora.io.recordings.findings import Finding, Unreadable
from tremora.io.recordings.pieces import NS, Piece, Window
from tremora.io.recordings.web import TooLarge, Unavailable, credentials, fetch
from tremora.io.times import format_time

SETTLED_S = 86_400
"""Data may still arrive for this long, so a reply about a later time is not reused. Nor is older metadata."""

_VERSION = 2
_SHORTEST_S = 2


def service_url(spec: str | Path) -> str | None:
    """Return the base address of a URL or of a data centre's name such as GEOFON, and None for a path."""
    text = str(spec)
    if re.match(r"\w+://[^?]*@", text):  # an address is stored with a scan and shown in messages
        raise TremoraError(
            "A service's address may not hold a user or a password. Put them in ~/.netrc, or in "
            "TREMORA_FDSN_USER and TREMORA_FDSN_PASSWORD."
        )
    if re.match(r"https?://", text, re.I):
        return re.sub(r"/fdsnws(/.*)?$", "", text).rstrip("/")
    if (match := re.fullmatch(r"(fdsn:)?([A-Za-z][\w-]+)", text)) and not os.path.exists(text):  # noqa: PTH110
        from obspy.clients.fdsn.header import URL_MAPPINGS

        name = match[2].upper()
        if name in URL_MAPPINGS and name != match[2]:
            log.info(f"There is no folder {text}, so it is taken for the data centre {name}.")
        elif match[1] and name not in URL_MAPPINGS:
            raise TremoraError(f"{match[2]} is not a known data centre. {suggest(name, URL_MAPPINGS)}")
        return URL_MAPPINGS.get(name)
    return None


def channel_codes(settings: RecordingSettings) -> list[str]:
    """Return the channel patterns of `recordings.channels`, without their stations."""
    return sorted({_sendable(str(pattern).rpartition(".")[2]) for pattern in settings.channels})


def _sendable(word: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9*?_-]+", word):
        raise TremoraError(f'"{word}" cannot be sent to a service. Use letters, digits, * and ?.')
    return word.upper()


def selection(settings: RecordingSettings, station: str | None = None) -> list[tuple[str, ...]]:
    """Return the (network, station, location, channel) patterns to ask for."""
    stations = [station] if station else list(map(str, settings.stations))
    if not stations:
        raise TremoraError(
            "An FDSN service needs to know the stations. Set recordings.stations=[NET.STA,...]."
        )
    named = (pattern.rpartition(".")[2] for pattern, c in settings.components.items() if c.upper() != "NONE")
    usual = [f"?{instrument}?" for instrument in GROUND_MOTION]
    codes = channel_codes(settings) or [*usual, "SB?", *(code for code in named if " " not in code)]
    return [
        tuple(map(_sendable, (network or "*", name, "*", code)))
        for network, _, name in (pattern.rpartition(".") for pattern in stations)
        for code in codes
    ]


def read_service(
    url: str,
    lines: list[tuple[str, ...]],
    window: Window,
    settings: RecordingSettings,
    findings: list[Finding],
) -> list[Piece]:
    """Return the recordings between two times. An empty reply gives none."""
    start, end = window[0] // NS, -(-window[1] // NS)
    login = credentials(url)
    key = digest(_VERSION, url, lines, start, end, login is not None)  # a login may be given more
    path = _cached_reply(key, end + SETTLED_S)
    for _ in range(2):
        path = path or _cache_reply(key, _waveforms(url, lines, start, end, login))
        if path is None:
            return []
        found, whole = list[Finding](), False
        try:
            pieces = read_pieces(path, settings, found)
            whole = not any(finding.kind == "damaged" for finding in found)
            findings += [f._replace(subject=url) if f.subject == str(path) else f for f in found]
            return [replace(cut, origin=url) for piece in pieces if len((cut := piece.cut(*window)).data)]
        except Unreadable:
            pass
        finally:
            if not whole or time.time() < end + SETTLED_S:
                path.unlink(missing_ok=True)
        path = None
    raise Unavailable(f"{url} did not reply with miniSEED. Check the address.")


def _waveforms(
    url: str, lines: list[tuple[str, ...]], start: int, end: int, login: tuple[str, str] | None
) -> bytes:
    """Ask for miniSEED records. A request that is too large is halved: by its stations, then by its time."""
    times = " ".join(format_time(time).removesuffix("Z") for time in (start, end))
    body = "".join(f"{' '.join(line)} {times}\n" for line in lines)
    try:
        return fetch(url, f"/fdsnws/dataselect/1/{'queryauth' if login else 'query'}", body, login)
    except TooLarge:
        stations = sorted({line[:2] for line in lines})
        if len(stations) > 1:
            cut = stations[len(stations) // 2]
            halves = [
                ([line for line in lines if (line[:2] < cut) == first], start, end) for first in (True, False)
            ]
        elif end - start > _SHORTEST_S:
            halves = [(lines, start, (start + end) // 2), (lines, (start + end) // 2, end)]
        else:
            raise
    return b"".join(_waveforms(url, *half, login) for half in halves)


@cache
def station_file(url: str, network: str, station: str) -> Path | None:
    """Return a file with one station's responses, or None if the service does not know the station."""
    key = digest(_VERSION, url, network, station)
    query = urlencode({"network": network or "*", "station": station, "level": "response"})
    cached = _cached_reply(key, time.time() - SETTLED_S)
    return cached or _cache_reply(key, fetch(url, f"/fdsnws/station/1/query?{query}"))


def _cached_reply(key: str, since: float) -> Path | None:
    return Cache(cache_folder() / "fdsn").file(key, since)


def _cache_reply(key: str, data: bytes) -> Path | None:
    if not data:
        return None
    try:
        return _write(cache_folder(), key, data)
    except TremoraError:
        return _write(scratch_folder(), key, data)


def _write(folder: Path, key: str, data: bytes) -> Path:
    replies = Cache(folder / "fdsn")
    with replies.new_file(key) as temporary:
        temporary.write_bytes(data)
    return replies.path(key)
