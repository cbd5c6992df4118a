"""Telling of each episode once: the user's hooks do the telling, and alerts.json remembers it."""

import http.client
import json
import os
import queue
import shlex
import signal
import subprocess
import tempfile
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from tremora.errors import TremoraError, log
from tremora.io.atomic import write_text
from tremora.io.times import format_time
from tremora.monitor.settings import AlertSettings
from tremora.monitor.watch.rules import ANY, Episode

FORMAT_VERSION = 1
FILE = "alerts.json"

_ATTEMPTS = 5
_MOST_EVENTS = 100


class HookError(Exception):
    """A hook has failed. `again` says that it cannot have acted, so another try repeats nothing."""

    def __init__(self, reason: str, again: bool = False) -> None:
        super().__init__(reason)
        self.again = again


class Alerts:
    """A folder's alerts. The file holds data alone: the hooks always come from `settings`."""

    def __init__(self, folder: Path, settings: AlertSettings) -> None:
        self.path, self.settings = folder / FILE, settings
        self._records: list[dict[str, Any]] = []
        if not self.path.exists():
            return
        try:
            card = json.loads(self.path.read_bytes())
            newer = card["format_version"] > FORMAT_VERSION
            for record in () if newer else card["alerts"]:
                span, tries = [float(t) for t in record["span"]], dict(record["tries_left"])
                self._records.append({"alert": dict(record["alert"]), "span": span, "tries_left": tries})
        except (ValueError, KeyError, TypeError) as error:
            raise TremoraError(
                f"{self.path} is damaged. Delete it; past alerts are then sent again."
            ) from error
        if newer:
            raise TremoraError(f"{self.path} was written by a newer Tremora. Upgrade Tremora.")

    @property
    def raised(self) -> list[dict[str, Any]]:
        return [record["alert"] for record in self._records]

    def update(self, episodes: Sequence[Episode], clocks: Mapping[str, bool], slack_s: float) -> None:
        """Raise the episodes that are new, and call the hooks that are still due.

        A silence within `slack_s` of a known one is the same: a feed stalls ahead of what has been scanned.
        """
        before = json.dumps(self._records)
        known: dict[tuple[str, ...], list[list[float]]] = {}
        for record in self._records:
            key = tuple(str(record["alert"].get(name)) for name in ("rule", "site", "subject"))
            known.setdefault(key, []).append(record["span"])
        for episode in episodes:
            slack = slack_s if episode.rule == "silent" else 0
            spans = known.get((episode.rule, episode.site, episode.subject), ())
            if same := [s for s in spans if s[0] <= episode.end and episode.start <= max(s[1], s[0] + slack)]:
                same[-1][1] = max(same[-1][1], episode.end)
            else:
                self._raise(episode, clocks[episode.site])
        if json.dumps(self._records) != before:
            self._save()
        self._deliver()

    def _raise(self, episode: Episode, clock: bool) -> None:
        alert, settings = _message(episode, clock), self.settings
        log.warning(f"Alert: {alert['text']}")
        stale = clock and settings.max_age_s is not None and episode.end < time.time() - settings.max_age_s
        tries = {name: _ATTEMPTS for name in ("command", "webhook") if getattr(settings, name) and not stale}
        self._records.append({"alert": alert, "span": [episode.start, episode.end], "tries_left": tries})

    def _deliver(self) -> None:
        for name, hook in (("command", _run_command), ("webhook", _post_in_time)):
            for record in self._records if getattr(self.settings, name) else ():
                if not (left := record["tries_left"].pop(name, 0)):
                    continue
                try:
                    hook(self.settings, record["alert"])
                except HookError as error:
                    again = error.again and left > 1
                    log.warning(f"alerts.{name} failed ({error}).{' It is tried again later.' * again}")
                    record["tries_left"] |= {name: left - 1} if again else {}
                self._save()
                if name in record["tries_left"]:  # the others would only wait for the same failure
                    break

    def _save(self) -> None:
        card = {"format_version": FORMAT_VERSION, "alerts": self._records}
        write_text(self.path, json.dumps(card, indent=1) + "\n")


def _message(episode: Episode, clock: bool) -> dict[str, Any]:
    when = format_time(round(episode.start, 3)) if clock else f"{episode.start:.3f} s"
    kind = "events" if episode.subject == ANY else f"{episode.subject} events"
    text = {
        "rate": f"{kind} reached {episode.threshold:g} an hour at {when}",
        "rising": f"{kind} were rising beyond chance at {when}, from {episode.threshold:g} an hour",
        "rsam": f"RSAM at {', '.join(episode.stations)} reached {episode.threshold:g} at {when}",
        "silent": f"{episode.subject} has been silent for over {episode.threshold:g} s since {when}",
    }[episode.rule]
    return {
        "id": f"{episode.rule}/{episode.site}/{episode.subject}/{when}",
        "rule": episode.rule,
        "site": episode.site,
        "subject": episode.subject,
        "time": when,
        "value": float(f"{episode.value:.4g}"),
        "threshold": float(episode.threshold),
        "stations": list(map(str, episode.stations)),
        "events": list(episode.events[-_MOST_EVENTS:]),
        "text": f"{episode.site}: {text}.",
    }


def _run_command(settings: AlertSettings, alert: dict[str, Any]) -> None:
    """Run the command with no shell. The alert reaches it on standard input alone."""
    words = list(settings.command)
    with tempfile.TemporaryFile() as errors:  # a pipe would be held open by whatever the command starts
        try:
            if len(words) == 1 and not os.path.exists(words[0]):  # noqa: PTH110 (it may be too long a name)
                words = shlex.split(words[0], posix=os.name != "nt") or words
            process = subprocess.Popen(
                words, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=errors, start_new_session=True
            )
        except (OSError, ValueError) as error:
            raise HookError(f"{words[0]} cannot be run: {getattr(error, 'strerror', error)}", True) from None
        with process:
            try:
                process.communicate(json.dumps(alert).encode() + b"\n", settings.timeout_s)
            except subprocess.TimeoutExpired:
                raise HookError(f"it took over {settings.timeout_s:g} s") from None
            finally:
                if process.poll() is None:  # in its own session, it does not get the terminal's Ctrl-C
                    with suppress(AttributeError, OSError):  # Windows has no process groups
                        os.killpg(process.pid, signal.SIGKILL)
                    process.kill()
        if process.returncode:
            errors.seek(max(errors.tell() - 200, 0))
            said = " ".join(errors.read().decode(errors="replace").split())
            raise HookError(f"exit status {process.returncode}{': ' * bool(said)}{said}")


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *args: Any) -> None:
        """A redirect would turn the POST into a GET, and lose the alert in silence."""


def _post_in_time(settings: AlertSettings, alert: dict[str, Any]) -> None:
    """Post from a thread that can be left behind: a socket's timeout starts again with every byte."""
    outcome: queue.SimpleQueue[HookError | None] = queue.SimpleQueue()

    def post() -> None:
        try:
            _post(settings, alert)
        except HookError as error:
            outcome.put(error)
        else:
            outcome.put(None)

    threading.Thread(target=post, daemon=True).start()
    try:  # a moment more, since a failure to connect in time can be tried again
        error = outcome.get(timeout=settings.timeout_s + 0.5)
    except queue.Empty:
        error = HookError(f"it took over {settings.timeout_s:g} s")
    if error:
        raise error


def _post(settings: AlertSettings, alert: dict[str, Any]) -> None:
    """Post the alert as JSON. No message names the address, which often holds a secret."""
    try:
        request = urllib.request.Request(
            str(settings.webhook), json.dumps(alert).encode(), {"Content-Type": "application/json"}
        )
        urllib.request.build_opener(_NoRedirects).open(request, timeout=settings.timeout_s).close()
    except urllib.error.HTTPError as error:
        error.close()
        raise HookError(f"HTTP {error.code}", error.code in (429, 502, 503)) from None
    except urllib.error.URLError as error:
        raise HookError(str(error.reason), True) from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise HookError(type(error).__name__) from None
