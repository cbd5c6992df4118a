"""The scan folder: scan.json says what was scanned and how, and scores/ holds one file for each segment."""

from __future__ import annotations

import hashlib
import io
import json
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tremora.config.build import settings_of
from tremora.errors import TremoraError, log
from tremora.io.atomic import atomic_path, write_text
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.live import Span, joined
from tremora.io.recordings.sources import Site
from tremora.monitor.bulletin.rows import upgraded
from tremora.monitor.segment import Segment

FORMAT_VERSION = 2
CARD = "scan.json"

_ARRAYS = ("rows", "level", "falling", "rsam", "solo", "trace", "covered")
DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)
_DIFFERENT = {
    "model": "another model",
    "plan": "other scan settings",
    "recordings": "other recordings settings",
    "inventory": "other station metadata",
}


@dataclass
class Scanned:
    """One site of a scan.

    Attributes:
        spans: the stretches of time that were asked for and are finished.
        reported: the block up to which a live scan has announced its events.
    """

    sound: bool
    clock: bool
    spans: list[Span] = field(default_factory=list)
    reported: int | None = None


class Store:
    """A scan's folder. Every write is atomic, so a killed run leaves only whole segments behind."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        """Open or begin a scan. One whose scores rest on another `identity` is refused."""
        self.folder, self.identity = folder, json.loads(json.dumps(identity))
        self.sites: dict[str, Scanned] = {}
        if (folder / CARD).exists():
            self._resume()
        elif taken := [
            name
            for name in ("events.csv", "coverage.csv", "report.html", "scores")
            if (folder / name).exists()
        ]:
            raise TremoraError(f"{folder} holds {taken[0]}, but no scan. Choose another folder.")
        else:
            self.save()

    def _resume(self) -> None:
        path = self.folder / CARD
        try:
            card = json.loads(path.read_bytes())
            version = int(card["format_version"])
            if version <= FORMAT_VERSION:
                earlier = {key: _completed(card["identity"])[key] for key in self.identity}
                for name, site in card["sites"].items():
                    spans = [(float(a), float(b)) for a, b in site["spans"]]
                    self.sites[name] = Scanned(**{**site, "spans": spans})
        except (*DAMAGE, AttributeError) as error:
            raise TremoraError(f"{path} is damaged. Scan again into a new folder.") from error
        if version > FORMAT_VERSION:
            raise TremoraError(
                f"{path} is in scan format {version}, and this Tremora reads up to {FORMAT_VERSION}. "
                "Upgrade Tremora."
            )
        for key, now in self.identity.items():
            if earlier[key] == now:
                continue
            if not any(self.folder.glob("scores/*/*.npz")):
                self.sites.clear()
                return self.save()
            both = isinstance(now, dict) and isinstance(earlier[key], dict)
            changed = [name for name in now if now[name] != earlier[key].get(name)] if both else []
            detail = f" ({', '.join(changed)})" if changed else ""
            what = "no model" if key == "model" and earlier[key] is None else _DIFFERENT[key]
            what = "a model" if key == "model" and now is None else what
            raise TremoraError(
                f"{self.folder} was scanned with {what}{detail}, "
                "and the results would be mixed. Choose another folder, or repeat the earlier call."
            )
        return None

    def save(self) -> None:
        card = {
            "format": "tremora-scan",
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "sites": {name: asdict(site) for name, site in sorted(self.sites.items())},
        }
        write_text(self.folder / CARD, json.dumps(card, indent=1) + "\n")

    def enter(self, site: Site) -> Scanned:
        return self.sites.setdefault(site.name, Scanned(site.sound, site.clock))

    def finished(self, site: Site, start: float, end: float) -> None:
        scanned = self.enter(site)
        scanned.spans = joined([*scanned.spans, (start, end)])

    def drop(self, name: str) -> None:
        del self.sites[name]
        self.save()
        shutil.rmtree(self._place(name), ignore_errors=True)

    def _place(self, name: str) -> Path:
        return self.folder / "scores" / site_folder(name)

    def _files(self, name: str) -> list[Path]:
        files = (p for p in self._place(name).glob("*.npz") if re.fullmatch(r"-?\d+", p.stem))
        return sorted(files, key=lambda path: int(path.stem))

    def put(self, name: str, segment: Segment) -> None:
        """Keep a segment, in the place of any that starts where it does."""
        about = {
            key: getattr(segment, key)
            for key in ("first", "last", "stations", "problems", "channels", "stamps")
        }
        arrays: dict[str, Any] = {key: getattr(segment, key) for key in _ARRAYS}
        with atomic_path(self._place(name) / f"{segment.first}.npz") as temporary:
            write = np.savez_compressed if segment.rows.nbytes > 1 << 18 else np.savez
            write(temporary, about=np.frombuffer(json.dumps(about).encode(), np.uint8), **arrays)

    def held(self, name: str) -> Iterator[tuple[int, int, list[str]]]:
        """Yield each segment's blocks and stamps, in order. A damaged one is removed, to be scanned again."""
        for path in self._files(name):
            try:
                with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                    about = json.loads(file["about"].tobytes())
                found = int(about["first"]), int(about["last"]), list(about["stamps"])
            except DAMAGE:
                log.warning(f"{path} is damaged, so its stretch is scanned again.")
                path.unlink()
            else:
                yield found

    def paths(self, name: str, first: int) -> set[str]:
        """Return the sound files that a segment's rows name."""
        with suppress(*DAMAGE), np.load(self._place(name) / f"{first}.npz", allow_pickle=False) as file:
            return set(file["rows"]["path"].tolist())
        return set()

    def segments(self, name: str) -> Iterator[Segment]:
        """Yield a site's segments in order, one in memory at a time."""
        for path in self._files(name):
            try:
                with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
                    about = json.loads(file["about"].tobytes())
                    about["problems"] = [tuple(problem) for problem in about["problems"]]
                    arrays = {key: file[key] for key in _ARRAYS if key != "solo" or key in file}
                    arrays.setdefault("solo", np.full_like(arrays["rsam"], np.nan))
                    arrays["rows"] = upgraded(arrays["rows"])
                    segment = Segment(**about, **arrays)
            except DAMAGE as error:
                raise TremoraError(f"{path} is damaged. Delete it, and run the scan again.") from error
            yield segment


def earlier_plan(folder: Path) -> dict[str, Any]:
    """Return the plan of the scores that a folder holds, or nothing. `Store` reports a damaged card."""
    with suppress(*DAMAGE):
        if any(folder.glob("scores/*/*.npz")):
            return _completed(json.loads((folder / CARD).read_bytes())["identity"])["plan"]
    return {}


def scanned_until(folder: Path, name: str) -> float | None:
    """Return the time at which a site's finished stretches end, if there are any."""
    with suppress(*DAMAGE, IndexError):
        return float(json.loads((folder / CARD).read_bytes())["sites"][name]["spans"][-1][1])
    return None


def _completed(identity: dict[str, Any]) -> dict[str, Any]:
    """Fill in the settings that did not exist when a scan was begun, with the values that they then had."""
    return identity | {
        "plan": {"alone": 1.0, "rules": 1, "reach": 0} | identity["plan"],
        "recordings": settings_of(RecordingSettings()) | identity["recordings"],
    }


def site_folder(name: str) -> str:
    """Return the name of the folder for a site's files."""
    safe = re.sub(r"[^\w.-]+", "_", name.encode(errors="replace").decode()).strip(".")[-80:] or "site"
    return f"{safe}-{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()[:12]}"


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Make the folder, and refuse it while another scan works in it. The lock dies with its process."""
    if folder.exists() and not folder.is_dir():
        raise TremoraError(f"{folder} is a file. Give a folder to write in.")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as file:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise TremoraError(
                f"Another scan or search is working in {folder}. Wait for it, or choose another folder."
            ) from None
        except (ImportError, OSError):  # Windows, and some network disks, have no such lock
            pass
        yield
