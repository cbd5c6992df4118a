"""The folders of earlier scans and searches, read as if they were today's.

A folder is carried on in place, so it can hold chunks of several versions. Each is known by what it lacks.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_PLAN_ONCE = {"alone": 1.0, "rules": 1, "reach": 0, "threshold": 0.0, "weights": "", "min_interval": 0}
"""The settings that a plan has gained, each with the value that a scan had before it existed."""


def plan(stored: dict[str, Any]) -> dict[str, Any]:
    return _PLAN_ONCE | stored


def features(stored: Any, now: Any) -> Any:
    """Return an index's feature settings with those that a later release has added, as they are `now`."""
    if isinstance(stored, dict) and isinstance(now, dict) and stored:
        return now | {key: features(value, now.get(key)) for key, value in stored.items()}
    if isinstance(stored, list) and isinstance(now, list) and len(stored) == len(now):
        return list(map(features, stored, now))
    return stored


def about(arrays: Mapping[str, np.ndarray]) -> bytes:
    """Return a chunk's description in JSON. An index of format 1 kept only the stamps."""
    return arrays["about"].tobytes() if "about" in arrays else b'{"stamps":%s}' % arrays["stamps"].tobytes()


def segment(stored: dict[str, Any], blank_rows: np.ndarray, block: int) -> dict[str, Any]:
    """Return a segment's fields. `blank_rows` are as many of today's rows, and a block is in samples."""
    for name in stored["rows"].dtype.names:
        values = stored["rows"][name]
        if name == "p":  # a model that took over may have more classes
            values = np.pad(values, ((0, 0), (0, blank_rows[name].shape[1] - values.shape[1])))
        blank_rows[name] = values
    if "read" not in stored:  # before format 3; data that reach its start are taken to have gone on before
        stored = stored | {"read": {}}
        for s, first, last in stored["covered"].tolist():
            station = stored["stations"][s]
            spans = stored["read"].setdefault(f"{station}/{stored['channels'][station][-1][-1:]}", [])
            spans.append((-math.inf if first == stored["first"] * block else first, last))
    return (
        dict.fromkeys(("solo", "peak_hz"), np.full_like(stored["rsam"], np.nan))
        | stored
        | {"rows": blank_rows}
    )
