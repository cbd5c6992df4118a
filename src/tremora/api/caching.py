"""See what the cache holds, or empty it."""

import pandas as pd

from tremora.io import blobs, eviction
from tremora.io.cache import cache_folder


def cache(*, clear: bool = False) -> pd.DataFrame:
    """Return the cache's `entries` and `bytes` by what it `holds`, after emptying it if asked to `clear`."""
    root = cache_folder()
    if clear:
        eviction.clear(root)
    rows = []
    for kind, holds in eviction.KINDS.items():
        entries = list((root / kind).glob("*/model.json")) if kind == "models" else blobs.uses(root / kind)
        rows.append((holds, len(entries), eviction.size(root / kind)))
    return pd.DataFrame(rows, columns=["holds", "entries", "bytes"])
