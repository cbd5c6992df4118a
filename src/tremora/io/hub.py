"""Files of the Hugging Face hub, and what to tell a user when one cannot be had."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from tremora.errors import TremoraError


class HubError(TremoraError):
    """A file is neither in the hub's cache on this machine nor within reach."""


def hub_file(
    repository: str, name: str, revision: str | None = None, *, fresh: bool = False, largest: float = math.inf
) -> Path:
    """Return a file from the hub's cache, downloading it if it is not there or must be `fresh`."""
    from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url

    options: dict[str, Any] = {"revision": revision, "endpoint": os.environ.get("HF_ENDPOINT")}
    if not fresh:
        with suppress(FileNotFoundError, ValueError):
            return Path(hf_hub_download(repository, name, local_files_only=True, **options))
    try:
        size = (
            0 if math.isinf(largest) else get_hf_file_metadata(hf_hub_url(repository, name, **options)).size
        )
        if (size or 0) <= largest:
            return Path(hf_hub_download(repository, name, force_download=fresh, **options))
    except Exception as error:  # the hub's client passes on whatever its transport raises
        raise HubError(f"{name} of {repository} cannot be downloaded: {hub_fault(error)}") from error
    raise HubError(
        f"{name} of {repository} is too large: the limit is {largest / 2**30:g} GB. "
        "If you trust it, download the repository yourself and give the folder."
    )


def hub_fault(error: BaseException) -> str:
    """Return the cause and the fix. The client wraps a refusal, an outage and no network in one error."""
    causes = list(_causes(error))
    statuses = (getattr(getattr(cause, "response", None), "status_code", None) for cause in causes)
    status = next((status for status in statuses if status and status >= 400), None)
    if status in (401, 403):
        return (
            f"the hub refused access (HTTP {status}). Check the name; for a private or gated repository, "
            "accept its terms and run `hf auth login`."
        )
    if status == 404:
        return "the hub has no such repository, revision or file (HTTP 404). Check the name."
    if status:
        return f"the hub is busy or down (HTTP {status}). Try again later."
    names = " ".join(type(cause).__name__ for cause in causes)
    if "OfflineMode" in names:
        return "HF_HUB_OFFLINE is set, and it is not in the cache. Unset that for one run."
    if "Connect" in names or "Timeout" in names:
        return "the hub cannot be reached. Connect to huggingface.co once; later runs use the cache."
    return f"the transfer failed ({' '.join(str(error).split())[:200]}). Try again."


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
