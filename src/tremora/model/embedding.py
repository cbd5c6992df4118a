"""One feature vector per event, for export, maps and review."""

from collections.abc import Iterator

import numpy as np
import torch

from tremora.model.inputs import Inputs
from tremora.model.member import embedding
from tremora.model.representation import Representation


def embeddings(representation: Representation, inputs: Inputs, device: torch.device) -> Iterator[np.ndarray]:
    """Yield each input event's pooled, flat features, in order. An unreadable event's are NaN."""
    readable = representation.each(inputs.readable, device)
    missing = np.full(len(representation.names()), np.nan, np.float32) if inputs.failures else None
    for position in range(len(inputs.events)):
        yield missing if missing is not None and position in inputs.failures else embedding(next(readable))[0]
    next(readable, None)  # lets the generator close its progress bar
