"""Putting `size` on the scale of a catalogue's magnitudes."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from tremora.errors import TremoraError
from tremora.io.catalogs.catalog import Event
from tremora.io.catalogs.formats.headings import split_name
from tremora.io.times import parse_number

_NAMES = ("magnitude", "mag", "sourcemagnitude", "ml", "md", "mc", "mw", "magnitud", "m")
_RANGE = (-6.0, 9.8)  # beyond it lie the numbers that stand for "none", such as -999 and 9.9
_FEWEST, _FEWEST_FOR_SLOPE = 3, 10
_FOLDS = 10


def magnitude_of(event: Event) -> float | None:
    """Return the magnitude in the first of an event's columns that holds one."""
    cells = {split_name(name).bare: cell.strip() for name, cell in event.extra.items()}
    for cell in filter(None, map(cells.get, _NAMES)):
        with suppress(TremoraError):
            if _RANGE[0] < (magnitude := parse_number(cell.replace(",", "."), ".")) < _RANGE[1]:
                return magnitude
    return None


def fit_size(
    events: pd.DataFrame, matches: Mapping[str, str | None], magnitudes: Mapping[str, float]
) -> dict[str, Any] | None:
    """Return the line from the events' sizes to the magnitudes of those that they match, and its errors.

    `error` is the median absolute one on events that were kept out of the fit. `constant_error` is that of
    giving every event the others' median magnitude. With too few pairs there is no line.
    """
    sizes = dict(zip(events["id"], events.get("size", ()), strict=False))
    pairs = [(sizes.get(matches.get(name), np.nan), value) for name, value in magnitudes.items()]
    size, magnitude = np.array(sorted(pair for pair in pairs if np.isfinite(pair[0]))).reshape(-1, 2).T
    if len(size) < _FEWEST:
        return None
    folds, errors = np.arange(len(size)) % _FOLDS, np.empty((2, len(size)))
    for out in (folds == k for k in np.unique(folds)):
        slope, offset = _line(size[~out], magnitude[~out])
        errors[:, out] = (
            magnitude[out] - slope * size[out] - offset,
            magnitude[out] - np.median(magnitude[~out]),
        )
    error, constant = np.median(np.abs(errors), 1).tolist()
    slope, offset = _line(size, magnitude)
    return {"n": len(size), "slope": slope, "offset": offset, "error": error, "constant_error": constant}


def _line(size: np.ndarray, magnitude: np.ndarray) -> tuple[float, float]:
    """Return slope and offset. The slope is a local magnitude's, 1, unless the events clearly say otherwise.

    They do if they follow a line closely, so that a few scattered magnitudes cannot flatten the scale.
    """
    slope = 1.0
    if len(size) >= _FEWEST_FOR_SLOPE and size.std() > 0 < magnitude.std():
        r = np.corrcoef(size, magnitude)[0, 1]
        fitted = r * magnitude.std() / size.std()
        if r >= 0.8 and abs(fitted - 1) > 2 * fitted / r * np.sqrt(max(1 - r**2, 0) / (len(size) - 2)):
            slope = float(fitted)
    return slope, float(np.median(magnitude - slope * size))


def on_scale(events: pd.DataFrame, line: Mapping[str, float] | None) -> pd.DataFrame:
    """Return events with their `size` as it is listed: on a fitted `line` if there is one, and rounded."""
    if "size" not in events:
        return events
    size = events["size"] * line["slope"] + line["offset"] if line else events["size"]
    return events.assign(size=size.round(2) + 0.0)
