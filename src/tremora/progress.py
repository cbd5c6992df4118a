"""Progress bars on standard error."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_showing = False


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield `items` under a bar with the time left. Only the outermost bar shows, and only on a terminal."""
    global _showing
    if _showing or not sys.stderr.isatty():
        yield from items
        return
    from rich import progress
    from rich.console import Console

    _showing = True
    try:
        yield from progress.track(
            items, description, total=total, console=Console(stderr=True), transient=True
        )
    finally:
        _showing = False


def hide() -> None:
    """Show no further bar in this process."""
    global _showing
    _showing = True
