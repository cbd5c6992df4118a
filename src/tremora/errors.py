"""How Tremora speaks to its user: one error type and one channel for notices."""

import difflib
import importlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

log = logging.getLogger("tremora")
"""`log.warning` is a notice that the user should read; `log.info` says what was chosen or done."""


class TremoraError(ValueError):
    """A mistake in the input or the call. The message names the place, the cause and the fix."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `known`, or lists them if none is near."""
    names = sorted(known)
    near = difflib.get_close_matches(word, names, n=1)
    return f'Did you mean "{near[0]}"?' if near else f"Choose from: {', '.join(names)}."


@contextmanager
def prefixed(place: str) -> Iterator[None]:
    """Put `place` before the message of any TremoraError that the block raises."""
    try:
        yield
    except TremoraError as error:
        raise TremoraError(f"{place} {error}") from None


def some(names: Sequence[str], most: int = 8) -> str:
    """List the first few names, and count the rest."""
    more = len(names) - most
    return ", ".join(names) if more < 2 else f"{', '.join(names[:most])} and {more:,} more"


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def significant(number: float, digits: int = 3) -> str:
    """Round a number for a reader: 14400, where the format .3g gives 1.44e+04."""
    return f"{float(f'{number:.{digits}g}'):.12g}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that only an extra installs, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise TremoraError(
            f"This needs {module.partition('.')[0]}, which comes with the {extra} extra. "
            f'Run: pip install ".[{extra}]" in Tremora\'s source folder.'
        ) from error


def check_span(what: str, seconds: float, rate: float, most: int = 1 << 20) -> None:
    """Refuse a time that spans over `most` samples."""
    if seconds * rate > most:
        raise TremoraError(
            f"{what} is {seconds:g} s, and the limit is {most:,} samples: {most / rate:g} s at {rate:g} Hz."
        )


def check_step(key: str, seconds: float, rate: float) -> None:
    """Refuse a step that would round to no sample."""
    if seconds * rate <= 0.5:
        raise TremoraError(
            f"{key} is {seconds:g} s, and the limit is one sample: {significant(1 / rate)} s at {rate:g} "
            "Hz. Raise it."
        )
