"""The contract by which a fitted part is stored without pickle."""

from typing import Any, Protocol, Self, runtime_checkable

State = dict[str, Any]
"""Values are numeric or boolean NumPy arrays, JSON values, nested States, or lists of these."""


@runtime_checkable
class Storable(Protocol):
    """A part that is rebuilt from its constructor's settings plus what `export_state` returned."""

    def export_state(self) -> State: ...

    def restore_state(self, state: State) -> Self:
        """Take over a fitted state. It comes from a user's file: raise ValueError if it does not fit."""
        ...
