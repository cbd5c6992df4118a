"""Model folders of format 1, which left some rules to the code instead of storing them."""

from typing import Any

import numpy as np

State = dict[str, Any]

# A model of format 1 with `faintest_db` checks for a signal and for size. One without it checks for neither.
_NO_ALLOWANCE = {"from_db": 25.0, "to_db": 40.0, "factor": 1.0}
_ALLOWANCE = _NO_ALLOWANCE | {"factor": 1.5}


def upgraded(card: dict[str, Any], state: State) -> tuple[dict[str, Any], State]:
    """Return the contents of model.json, and the state, in today's format."""
    if card["format_version"] > 1:
        return card, state
    card = card | {"sound": card["unit"] == "full scale" or card["sampling_rate"] > 500}
    if "faintest_db" in state:
        return card, state | {"size_allowance": _ALLOWANCE}
    return card, state | {"faintest_db": np.zeros(len(card["classes"])), "size_allowance": _NO_ALLOWANCE}


def as_first_digested(card: dict[str, Any], state: State) -> tuple[dict[str, Any], State]:
    """Leave out what format 1 implied, or scores do not depend on. Scans know a model by this digest."""
    card, state = card | {"format_version": 1}, dict(state)
    del card["sound"], card["recipe"]["copies"]
    for member in (*card["recipe"]["members"].values(), *(m["recipe"] for m in card["inherited"].values())):
        del member["keep_per_class"]
    if state.get("size_allowance") == _NO_ALLOWANCE and not state["faintest_db"].any():
        del state["size_allowance"], state["faintest_db"]
    elif state.get("size_allowance") == _ALLOWANCE:
        del state["size_allowance"]
    blank = {"gain": np.ones(2), "offset": np.zeros((2, len(card["classes"]))), "weights": np.ones(1)}
    return card, {"fusion": blank} | state  # a frames model held one, and never used it
