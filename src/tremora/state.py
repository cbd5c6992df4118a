"""The contract by which a fitted part is stored without pickle."""

from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

State = dict[str, Any]
"""Values are numeric or boolean NumPy arrays, JSON values, nested States, or lists of these."""


@runtime_checkable
class Storable(Protocol):
    """A part that is rebuilt from its constructor's settings plus what `export_state` returned."""

    def export_state(self) -> State: ...

    def restore_state(self, state: State) -> Self:
        """Take over a fitted state. It comes from a user's file: raise ValueError if it does not fit."""
        ...


_ARRAY = "$array"


def split_arrays(state: Any, arrays: dict[str, np.ndarray], name: str = "") -> Any:
    """Move the arrays of `state` into `arrays` and return the rest, which is plain JSON."""
    if isinstance(state, np.ndarray):
        arrays[name] = np.asarray(state, order="C")
        return {_ARRAY: name}
    if isinstance(state, dict):
        return {key: split_arrays(v, arrays, f"{name}/{key}".lstrip("/")) for key, v in state.items()}
    if isinstance(state, list | tuple):
        return [split_arrays(v, arrays, f"{name}/{i}") for i, v in enumerate(state)]
    return state.item() if isinstance(state, np.generic) else state


def join_arrays(plain: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Undo `split_arrays`."""
    if isinstance(plain, dict):
        if plain.keys() == {_ARRAY}:
            return arrays[plain[_ARRAY]]
        return {key: join_arrays(v, arrays) for key, v in plain.items()}
    return [join_arrays(v, arrays) for v in plain] if isinstance(plain, list) else plain
