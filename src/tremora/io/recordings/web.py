"""Requests to a data centre: credentials, redirects, pauses that it asks for, and further tries."""

import netrc
import os
import time
from typing import Any
from urllib.parse import urljoin, urlsplit

from tremora.errors import TremoraError, log

WAITS_S = (1.0, 4.0, 15.0)
"""The pauses before each further try."""

LONGEST_PAUSE_S = 300.0
"""If a service asks for a longer pause, requests fail until it is nearly over."""

_TIMEOUT_S = 120
_GIVE_UP_S = 60.0
_REDIRECTS = 5
_INTERRUPTED = b"#STREAMERROR#"  # ends a reply that broke off after its status, 200, had been sent
_down_since: dict[str, float] = {}
_not_before: dict[str, float] = {}


class Unavailable(TremoraError):
    """The service did not answer, which says nothing about whether it has the data."""


class TooLarge(Unavailable):
    """The service asks for smaller requests."""


def credentials(url: str) -> tuple[str, str] | None:
    """Return the user and password for a service: from its entry in ~/.netrc, or else the environment.

    They are looked up for each request and kept in no object, so that nothing can store them.
    """
    try:
        if entry := netrc.netrc(os.environ.get("NETRC")).hosts.get(urlsplit(url).hostname or ""):
            return entry[0], entry[2]
    except OSError:
        pass
    except (netrc.NetrcParseError, UnicodeError):  # its message may quote a password
        log.warning("The .netrc file is not used: it is not valid, or others may read it (chmod 600).")
    user, password = (os.environ.get(f"TREMORA_FDSN_{name}") for name in ("USER", "PASSWORD"))
    if bool(user) != bool(password):
        raise TremoraError("Set both TREMORA_FDSN_USER and TREMORA_FDSN_PASSWORD, or neither.")
    return (user, password) if user and password else None


def fetch(url: str, path: str, body: str | None = None, login: tuple[str, str] | None = None) -> bytes:
    """Return the whole reply to a GET, or to a POST of `body`. It is empty if there are no data.

    urllib3's `Retry` cannot run the tries: it never sees a reply break off, and forgets a pause at once.
    """
    import requests

    # A service that has just failed every try gets one try per request, so a long catalogue does not hang.
    waits = () if time.monotonic() - _down_since.get(url, -_GIVE_UP_S) < _GIVE_UP_S else WAITS_S
    for wait in (*waits, None):
        _pause(url)
        try:
            reply = _request(url + path, body, login)
        except requests.RequestException as error:
            cause = "timed out" if isinstance(error, requests.Timeout) else _root_cause(error)
        else:
            status, cause = reply.status_code, _cause(reply)
            if status == 204 or (status == 200 and _INTERRUPTED not in reply.content[-512:]):
                _down_since.pop(url, None)
                return bytes(reply.content)
            if status in (429, 503):
                _not_before[url] = time.monotonic() + _asked_pause_s(reply)
            elif 300 <= status < 500 and status != 408:
                raise _refusal(url, status, cause, login is not None)
        if wait is not None:
            _not_before[url] = max(_not_before.get(url, 0), time.monotonic() + wait)
    _down_since[url] = time.monotonic()
    raise Unavailable(f"{url} does not answer ({cause}). Check the address, or try later.")


def _request(address: str, body: str | None, login: tuple[str, str] | None) -> Any:
    """Follow redirects with the body kept, as routing services need, but never take a login elsewhere."""
    import requests

    origin = urlsplit(address)
    for _ in range(_REDIRECTS):
        target = urlsplit(address)
        trusted = target[:2] == origin[:2] or (target.scheme, target.netloc) == ("https", origin.netloc)
        # With no `auth` at all, requests would send a password from .netrc in the clear.
        auth = requests.auth.HTTPDigestAuth(*login) if login and trusted else lambda request: request
        reply = requests.request(
            "GET" if body is None else "POST",
            address,
            data=body,
            headers={"User-Agent": "Tremora", "Content-Type": "text/plain"},
            auth=auth,
            timeout=_TIMEOUT_S,
            allow_redirects=False,
        )
        if not reply.is_redirect:
            break
        address = urljoin(address, reply.headers["Location"])
    return reply


def _pause(url: str) -> None:
    left = _not_before.get(url, 0) - time.monotonic()
    if left > LONGEST_PAUSE_S:
        raise Unavailable(f"{url} asks for no requests for {left / 60:.0f} minutes. Try again then.")
    if left > max(WAITS_S):
        log.info(f"Waiting {left:.0f} s, as {url} asks.")
    time.sleep(max(left, 0))


def _asked_pause_s(reply: Any) -> float:
    from urllib3 import Retry, exceptions

    try:
        asked = Retry().get_retry_after(reply)
    except exceptions.InvalidHeader:
        return 0
    return max(WAITS_S) * (reply.status_code == 429) if asked is None else asked


def _cause(reply: Any) -> str:
    if reply.status_code == 200:
        return "its reply broke off"
    said = "" if reply.status_code in (401, 403) else " ".join(reply.text[:400].split())[:160]
    return f"status {reply.status_code}{said and ': '}{said}"


def _root_cause(error: BaseException) -> str:
    while cause := error.__cause__ or error.__context__:
        error = cause
    return " ".join(str(error).split())[:160] or type(error).__name__


def _refusal(url: str, status: int, cause: str, logged_in: bool) -> Unavailable:
    fix = "Check the address and recordings.stations."
    if status in (401, 403):
        fix = (
            "Check the user and the password, and that they give access to these stations."
            if logged_in
            else "For restricted data, set TREMORA_FDSN_USER and TREMORA_FDSN_PASSWORD."
        )
    return (TooLarge if status == 413 else Unavailable)(f"{url} refused the request ({cause}). {fix}")
