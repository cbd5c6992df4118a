"""What commands print: results on standard output, all else on standard error."""

import logging
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from tremora.errors import log

_REMEMBERED = 10_000


class _Messages(logging.Handler):
    """Print each distinct message once, however many folds or events raise it."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self.seen:
            if len(self.seen) == _REMEMBERED:
                self.seen.clear()
            self.seen.add(message)
            print(f"Notice: {message}" if record.levelno >= logging.WARNING else message, file=sys.stderr)


@contextmanager
def messages_to_stderr() -> Iterator[None]:
    handler, level, propagate = _Messages(), log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning):  # meant for us, not for the user
                warnings.simplefilter("ignore", category)
            warnings.showwarning = lambda message, *_, **__: log.warning(str(message))
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    """Print a table. Cells are plain text, whatever markup a label looks like."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(title=title and Text(title), title_justify="left", box=box.SIMPLE_HEAD)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)
