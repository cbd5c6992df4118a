"""Where Tremora keeps what it can rebuild."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """Return $TREMORA_CACHE, or ~/.cache/tremora. It may not exist yet."""
    return Path(os.environ.get("TREMORA_CACHE") or "~/.cache/tremora").expanduser()
