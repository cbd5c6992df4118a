"""Who may use the review's server: its owner's programs and whoever has its token, but no other site."""

import os
import re
import secrets
import socket
import sys
from contextlib import suppress
from pathlib import Path

from fastapi import Request

Endpoint = tuple[str, int]

_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # any port, as an SSH tunnel changes it


def from_own_page(request: Request) -> bool:
    """Refuse a name that was rebound to this machine, and any request that another site's page made."""
    headers = request.headers
    host = headers.get("host", "")
    if not _OWN_HOST.fullmatch(host) or headers.get("origin", f"http://{host}") != f"http://{host}":
        return False
    if request.method == "GET" and request.url.path == "/" and headers.get("sec-fetch-dest") == "document":
        return True  # a link to the page shows it to the user, not to the site that linked
    # No other site can send JSON without first asking leave, which is never given.
    json = request.method == "GET" or headers.get("content-type", "").startswith("application/json")
    return json and headers.get("sec-fetch-site", "none") in ("same-origin", "none")


def cookie_name(request: Request) -> str:
    """Browsers share cookies between ports, so each review has its own."""
    return f"tremora-review-{request.url.port}"


def has_token(request: Request, token: str) -> bool:
    given = [request.query_params.get("token", ""), request.cookies.get(cookie_name(request), "")]
    given.append(request.headers.get("authorization", "").partition(" ")[2])
    return any(secrets.compare_digest(own.encode(errors="replace"), token.encode()) for own in given)


def from_owner(request: Request) -> bool:
    """Whether the other end of the connection belongs to the account that runs the server."""
    client, server = request.scope.get("client"), request.scope.get("server")
    if not (client and server):
        return False
    return (_listed_as_ours if sys.platform == "linux" else _held_by_our_process)(
        tuple(client), tuple(server)
    )


def _listed_as_ours(client: Endpoint, server: Endpoint) -> bool:
    """Linux lists each socket with its owner. An IPv6 socket may reach an IPv4 address too, as Java's do."""
    for table, prefix in ("tcp", b""), ("tcp6", bytes(10) + b"\xff\xff"):
        with suppress(OSError), Path("/proc/net", table).open() as lines:
            ends = [
                f"{_words(prefix + socket.inet_aton(host))}:{port:04X}" for host, port in (client, server)
            ]
            for fields in map(str.split, lines):
                if (
                    fields[1:3] == ends and fields[9] != "0"
                ):  # a closed socket has no inode, and reads as root's
                    return int(fields[7]) == os.geteuid()
    return False


def _words(packed: bytes) -> str:
    return "".join(
        f"{int.from_bytes(packed[i : i + 4], sys.byteorder):08X}" for i in range(0, len(packed), 4)
    )


_recent_processes: list[int] = []


def _held_by_our_process(client: Endpoint, server: Endpoint) -> bool:
    """Elsewhere, look through this account's processes, starting with the one that asked last."""
    try:
        import psutil
    except ImportError:
        return False
    account = psutil.Process().username()
    for pid in [*_recent_processes, *reversed(psutil.pids())]:
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            if process.username() == account and any(
                (tuple(c.laddr), tuple(c.raddr)) == (client, server) for c in process.net_connections("tcp4")
            ):
                _recent_processes[:] = [pid]
                return True
    return False
