"""The table of predictions.csv."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tremora.errors import significant
from tremora.io.times import format_time
from tremora.model.inputs import Inputs


def prediction_table(
    inputs: Inputs,
    classes: Sequence[str],
    probabilities: np.ndarray,
    predicted: Sequence[str],
    reasons: Sequence[str],
    window_s: float = 0.0,
    usual_s: float = 0.0,
) -> pd.DataFrame:
    """Return a row for every input event, in input order. The other arguments cover the readable ones.

    A record is short if it does not fill the model's window. With no window, it is short if it is under
    half of `usual_s`, the length of those in training.
    """
    n = len(inputs.events)
    scores = np.full((n, len(classes)), np.nan)
    names, notes = [""] * n, [inputs.failures.get(i, "") for i in range(n)]
    starts: list[Any] = [
        "" if e.start is None else format_time(e.start) if e.utc else f"{e.start:.6f}".rstrip("0").rstrip(".")
        for e in inputs.events
    ]
    for record, row, name, reason in zip(inputs.records, probabilities, predicted, reasons, strict=True):
        i = record.position
        scores[i], names[i] = row, name
        is_short = record.duration_s < (0.99 * window_s or usual_s / 2)
        short = (
            f"short: {significant(record.duration_s)} s of {window_s or round(usual_s, 1):g} s"
            if is_short
            else ""
        )
        notes[i] = "; ".join(filter(None, [reason, short, *record.notes]))
        if not starts[i] and record.start is not None:
            starts[i] = format_time(record.start)
    columns = {
        "id": [event.id for event in inputs.events],
        "path": [event.path_text for event in inputs.events],
        "start": starts,
        "predicted": names,
        "confidence": scores.max(1, initial=0),
        **{f"p_{name}": scores[:, k] for k, name in enumerate(classes)},
    }
    if any(event.label is not None for event in inputs.events):
        columns["label"] = [event.label or "" for event in inputs.events]
    return pd.DataFrame({**columns, "note": notes})
