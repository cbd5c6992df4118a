"""Starting and ending quickly when Tremora is the whole program."""

import atexit
import gc

from tremora.signal.worker import keep_freed_memory

_YOUNGEST = 500_000


def own_the_process() -> None:
    """Collect garbage seldom, and not at all on the way out.

    Importing torch makes about a million objects that never go, and looking through them again and again
    takes a quarter of a short command.
    """
    gc.set_threshold(_YOUNGEST)
    atexit.register(gc.freeze)
    keep_freed_memory()
