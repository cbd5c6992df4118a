"""One run at a time for each output, since two would share, and spoil, the checkpoints beside it."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from tremora.errors import TremoraError
from tremora.io.locks import claim
from tremora.nn.devices import launcher_rank

P = ParamSpec("P")
T = TypeVar("T")


def sole_run(command: Callable[P, T]) -> Callable[P, T]:
    """Refuse a call whose `output` another is working on. Of a launcher's ranks, the first asks."""

    @wraps(command)
    def run(*args: P.args, **options: P.kwargs) -> T:
        if (output := options.get("output")) is None or launcher_rank():
            return command(*args, **options)
        with claim(Path(str(output)).absolute()) as free:
            if not free:
                raise TremoraError(
                    f"Another run is working on {output}. Wait for it, or choose another name."
                )
            return command(*args, **options)

    return run
