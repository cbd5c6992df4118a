"""Ways of reading recordings that are younger than a stored model, scan or config."""

from collections.abc import Mapping
from typing import Any

CORRECTIONS: dict[str, Any] = {"mend_faults": True, "polarity": True, "split_channels": True}
"""The settings that are on today, and off for whatever was stored before they existed."""

HANDED_OUT = {"recordings": {"split_channels": False}}
"""How recordings are read for callers who get the samples themselves, and rely on their shape."""


def as_stored(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `recordings` section of a model's or a run's config, with the corrections that it had."""
    return dict.fromkeys(CORRECTIONS, False) | dict(config.get("recordings") or {})
