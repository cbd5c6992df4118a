"""Where scans and searches keep their work: a card of how it was made, and a file of arrays for each chunk.

Every write is atomic, so a killed run leaves only whole chunks behind, and the next one carries on from them.
"""

from __future__ import annotations

import hashlib
import json
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tremora.compat import scans as compat
from tremora.config.build import settings_of
from tremora.errors import TremoraError, log
from tremora.io.atomic import atomic_path, write_text
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.sources import Site

Arrays = dict[str, np.ndarray]

_DAMAGE = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
)
_DIFFERENT = {
    "model": "another model",
    "plan": "other scan settings",
    "features": "other features",
    "code": "other code in a part of your own",
    "grid": "another sampling rate, search.window_s or search.hop_s",
    "recordings": "other recordings settings",
    "inventory": "other station metadata",
}


@dataclass(frozen=True)
class Chunk:
    """A stretch of one site that is worked on in one go: a scan's blocks, or a search's cells."""

    site: Site
    first: int
    last: int


@dataclass(frozen=True)
class ChunkStore:
    """A card, and under `root` a folder of chunks for each site.

    The card's `identity` is all that the chunks depend on, besides the recordings. A chunk is its arrays and
    a description, whose `stamps` give the state of the recordings that it was made from.
    """

    card_path: Path
    root: Path
    format: str
    version: int

    @property
    def is_empty(self) -> bool:
        return not any(self.root.glob("*/*.npz"))

    @contextmanager
    def card(self) -> Iterator[dict[str, Any]]:
        """Yield the card, or nothing if there is none. Whatever trips over its content is a damaged card."""
        if not self.card_path.exists():
            yield {}
            return
        with _naming_damage(f"{self.card_path} is damaged. Start again in a new folder."):
            card = json.loads(self.card_path.read_bytes())
            if card["format_version"] > self.version:
                raise TremoraError(f"{self.card_path} was written by a newer Tremora. Upgrade Tremora.")
            card["identity"]["recordings"] = settings_of(RecordingSettings()) | card["identity"]["recordings"]
            yield card

    def save_card(self, identity: dict[str, Any], **content: Any) -> None:
        card = {"format": self.format, "format_version": self.version, "identity": identity, **content}
        write_text(self.card_path, json.dumps(card, indent=1) + "\n")

    def put(self, site: str, first: int, about: dict[str, Any], arrays: Arrays, packed: bool = False) -> None:
        """Keep a chunk, in the place of any that starts where it does. A `packed` one is compressed."""
        content: dict[str, Any] = arrays | {"about": np.frombuffer(json.dumps(about).encode(), np.uint8)}
        with atomic_path(self._path(site, first)) as temporary:
            (np.savez_compressed if packed else np.savez)(temporary, **content)

    @contextmanager
    def open(self, site: str, first: int) -> Iterator[tuple[dict[str, Any], Mapping[str, np.ndarray]]]:
        """Yield a chunk's description and its arrays, each of which is read when it is asked for."""
        path = self._path(site, first)
        with (
            _naming_damage(f"{path} is damaged. Delete it, and run the command again."),
            path.open("rb") as handle,
            np.load(handle, allow_pickle=False) as arrays,
        ):
            yield json.loads(compat.about(arrays)), arrays

    def firsts(self, site: str) -> list[int]:
        """Return where a site's chunks start, in order."""
        names = (path.stem for path in self._place(site).glob("*.npz"))
        return sorted(int(name) for name in names if re.fullmatch(r"-?\d+", name))

    def descriptions(self, site: str) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield each chunk's start and description. A damaged chunk is removed, to be made again."""
        for first in self.firsts(site):
            try:
                with self.open(site, first) as (about, _):
                    about["stamps"] = list(about["stamps"])
            except TremoraError:
                log.warning(f"{self._path(site, first)} is damaged, so its stretch is read again.")
                self.remove(site, first)
            else:
                yield first, about

    def remove(self, site: str, first: int) -> None:
        self._path(site, first).unlink()

    def remove_site(self, site: str) -> None:
        shutil.rmtree(self._place(site), ignore_errors=True)

    def _place(self, site: str) -> Path:
        safe = re.sub(r"[^\w.-]+", "_", site.encode(errors="replace").decode()).strip(".")[-80:] or "site"
        return self.root / f"{safe}-{hashlib.sha256(site.encode(errors='backslashreplace')).hexdigest()[:12]}"

    def _path(self, site: str, first: int) -> Path:
        return self._place(site) / f"{first}.npz"


def difference(earlier: dict[str, Any], identity: dict[str, Any]) -> str:
    """Say what the chunks of an `earlier` identity were made with, if that is not this one."""
    for key, now in json.loads(json.dumps(identity)).items():
        # Folders from before code was noted are taken on trust.
        if (then := earlier.get(key, now if key == "code" else None)) != now:
            if key == "model" and then is None:
                return "no model"
            changed = (
                [name for name in now or () if now[name] != then.get(name)] if isinstance(then, dict) else []
            )
            return _DIFFERENT.get(key, key) + (f" ({', '.join(changed)})" if changed else "")
    return ""


@contextmanager
def _naming_damage(message: str) -> Iterator[None]:
    try:
        yield
    except TremoraError:
        raise
    except _DAMAGE as error:
        raise TremoraError(message) from error
