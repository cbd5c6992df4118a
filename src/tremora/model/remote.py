"""Finding a model that was shared: in a Hugging Face repository, or as a zipped folder at a URL."""

import hashlib
import http.client
import os
import re
import shutil
import stat
import tempfile
import urllib.error
import urllib.request
import zipfile
import zlib
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO
from urllib.parse import urlsplit

from tremora.errors import TremoraError, log
from tremora.io import limits
from tremora.io.atomic import atomic_folder
from tremora.io.cache import cache_folder, digest
from tremora.io.hub import HubError, hub_file
from tremora.model.storage import CARD, WEIGHTS, check_whole
from tremora.nn.backbones.tremornet import SHIPPED

LARGEST = 4 << 30
"""The most bytes of a download, and of what it unpacks to."""

VOLCANO = "tremora:volcano"
"""The name of the general model that ships with Tremora."""

_MOST_ENTRIES = 10_000
_MOST_PACKED, _ALWAYS_UNPACKED = 50, 64 << 20  # weights shrink far less than that
_NAME = r"(?P<repository>[\w][\w.-]*/[\w][\w.-]*)"
_ON_HUB = re.compile(
    rf"(hf://|https://(huggingface|hf)\.co/)?{_NAME}((@|/tree/)(?P<revision>[\w./-]+?))?/?", re.A
)


def model_folder(source: str | Path) -> Path:
    """Return the folder of a model, downloading it if `source` is a URL or a repository.

    A plain owner/name is a repository only if there is no such path, and no folder called `owner`.
    """
    if str(source) == VOLCANO:
        return SHIPPED.with_name("volcano")
    if not isinstance(source, str):
        return Path(source)
    if source.startswith("tremora:") and not Path(source).exists():
        raise TremoraError(f"Tremora has no model {source}. It ships with {VOLCANO}.")
    if named := _ON_HUB.fullmatch(source):
        if "://" in source or not Path(source.partition("/")[0]).exists():
            return _from_hub(source, named["repository"], named["revision"])
    elif re.match(r"https?://", source, re.I):
        return _from_url(source)
    elif re.match(r"\w\w+://", source):
        raise TremoraError(
            f"{source} is no address of a model. Give a folder, https://….zip or hf://OWNER/NAME."
        )
    return Path(source)


def _from_hub(source: str, repository: str, revision: str | None) -> Path:
    try:
        for fresh in (False, True):  # a damaged copy in the hub's cache is fetched once more
            card = hub_file(repository, CARD, revision, fresh=fresh, largest=LARGEST)
            commit = card.parent.name  # so that both files are of one upload
            hub_file(repository, WEIGHTS, commit, fresh=fresh, largest=LARGEST)
            try:
                check_whole(card.parent)
                break
            except TremoraError as error:
                if fresh:
                    raise _broken(source, error, card.parent) from error
    except HubError as error:
        local = "" if "://" in source else f"{source} does not exist here, and on the Hugging Face hub "
        raise TremoraError(f"{local}{error}") from error
    log.info(f"Using the model {repository} from the Hugging Face hub, at commit {commit[:10]}.")
    return card.parent


def _from_url(url: str) -> Path:
    parts = urlsplit(url)
    # A query or a user name may be a secret, so neither is ever printed.
    name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    if parts.fragment and not re.fullmatch(r"sha256=[0-9a-fA-F]{64}", parts.fragment):
        raise TremoraError(f"{name}: after the # there can only be sha256= and 64 hexadecimal digits.")
    folder = cache_folder() / "models" / digest(url)
    if folder.exists():
        try:
            check_whole(folder)
        except TremoraError:
            shutil.rmtree(folder, ignore_errors=True)
        else:
            log.info(f"Using the copy of {name} in {folder}. Delete that to download it again.")
            return folder
    try:
        with atomic_folder(folder) as unpacked, tempfile.TemporaryFile(dir=unpacked) as archive:
            found = _download(parts._replace(fragment="").geturl(), name, archive)
            if parts.fragment and found != parts.fragment.removeprefix("sha256=").lower():
                raise TremoraError(
                    f"{name} has the checksum {found}, not the one that was given. "
                    "It was changed or damaged: ask its author."
                )
            _unpack(archive, name, unpacked)
            try:
                check_whole(unpacked)
            except TremoraError as error:
                raise _broken(name, error, unpacked) from error
    except TremoraError:
        if not folder.exists():  # else another process has just fetched the same
            raise
    return folder


def _download(url: str, name: str, file: IO[bytes]) -> str:
    """Copy a reply into `file`, and return its SHA-256."""
    hasher, size = hashlib.sha256(), 0
    try:
        with urllib.request.urlopen(url, timeout=60) as reply:
            promised = int(reply.headers.get("Content-Length") or 0)
            while max(promised, size) <= LARGEST and (block := reply.read(1 << 20)):
                hasher.update(block)
                size += file.write(block)
    except urllib.error.HTTPError as error:
        fix = "Try again later" if error.code == 429 or error.code >= 500 else "Check the address"
        raise TremoraError(f"{name} cannot be downloaded (HTTP {error.code}). {fix}.") from error
    except (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError) as error:
        cause = getattr(error, "reason", type(error).__name__)
        raise TremoraError(
            f"{name} cannot be downloaded ({cause}). Check the address, or try again."
        ) from None
    except ValueError:
        raise TremoraError(f"{name} is no valid address, or its server's reply is not. Check it.") from None
    if max(promised, size) > LARGEST:
        raise _too_large(name)
    if size < promised:
        raise TremoraError(f"{name}: the download broke off after {size:,} of {promised:,} bytes. Try again.")
    return hasher.hexdigest()


def _unpack(file: IO[bytes], name: str, folder: Path) -> None:
    """Write a zipped model's two files into `folder`. No other entry, and no entry's path, is used."""
    try:
        with zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
            size = sum(entry.file_size for entry in entries)
            if len(entries) > _MOST_ENTRIES or size > LARGEST:
                raise _too_large(name)
            limits.check(
                size,
                max(_MOST_PACKED * os.fstat(file.fileno()).st_size, _ALWAYS_UNPACKED),
                f"{name} unpacks to {{}} bytes, over {_MOST_PACKED} times its own size",
                "If you trust it, unpack it yourself and give the folder.",
            )
            for entry in entries:
                path = PureWindowsPath(entry.filename)  # which reads both kinds of slash
                if path.anchor or ".." in path.parts or stat.S_ISLNK(entry.external_attr >> 16):
                    raise TremoraError(
                        f"{name} holds {entry.filename!r}, which points outside its folder, so nothing was "
                        "unpacked. Ask its author to zip the model folder alone."
                    )
            paths = {PurePosixPath(entry.filename.replace("\\", "/")): entry for entry in entries}
            homes = [p.parent for p in paths if p.name == CARD and p.with_name(WEIGHTS) in paths]
            if len(homes) != 1:
                raise TremoraError(
                    f"{name} holds {len(homes)} models, as {CARD} beside {WEIGHTS}. Zip one model folder."
                )
            for part in (CARD, WEIGHTS):
                with archive.open(paths[homes[0] / part]) as source, (folder / part).open("wb") as target:
                    shutil.copyfileobj(source, target)  # zipfile reads no more than the size that was checked
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise TremoraError(
            f"{name} is not a whole, plain zip archive ({error}). "
            "Give the address of the file itself, not of a page about it."
        ) from error


def _too_large(name: str) -> TremoraError:
    return TremoraError(
        f"{name} is too large: a model may take {LARGEST / 2**30:g} GB, in {_MOST_ENTRIES:,} files. "
        "If you trust it, unpack it yourself and give the folder."
    )


def _broken(name: str, error: TremoraError, folder: Path) -> TremoraError:
    return TremoraError(f"{name}: {str(error).removeprefix(str(folder))[1:]}")
