"""Naming the settings that a command was given and never read."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from tremora.errors import log

TRAINING = "training"
"""Marks a call that trains, and so reads all of a recipe and of `trainer`."""
NETWORK = "network"
"""Marks a call that trains a network and no classifier."""

_FOR_TRAINING = (
    *("classifier", "reduce", "head", "loss", "augment", "calibration", "self_training", "max_per_class"),
    *("keep_per_class", "weight", "decision", "trainer"),
)
_FOR_FEATURES = ("recipe", "members", "preprocess", "features", "join", "stack", "fusion", "scale")
_ALWAYS = ("seed", "trainer", "trainer.accelerator", "preprocess.window_s")
"""The trainer's group chooses every command's device, and the window how events are cut."""


@dataclass
class TypedSettings:
    """The dotted keys that the user typed in one command, and the sections that it has read so far."""

    given: set[str] = field(default_factory=set)
    read: set[str] = field(default_factory=set)


_current: ContextVar[TypedSettings | None] = ContextVar("reading", default=None)


def reading() -> TypedSettings:
    """Return the record of the command in progress. Outside one, nobody looks at it."""
    return _current.get() or TypedSettings()


@contextmanager
def naming_unread() -> Iterator[None]:
    """Give a notice, when a command ends, of the settings that played no part. It also decorates."""
    if _current.get() is not None:  # a command within another
        yield
        return
    token = _current.set(record := TypedSettings())
    try:
        yield
    finally:
        _current.reset(token)
    read = record.read if NETWORK in record.read else record.read - {"trainer"}
    if read & {"recipe", TRAINING}:
        read |= {*_FOR_FEATURES, "spectrogram", "backbone", "pooling"}
    if TRAINING in read:
        read |= set(_FOR_TRAINING)
    if unread := sorted(key for key in record.given - set(_ALWAYS) if key.partition(".")[0] not in read):
        log.warning(f"{', '.join(unread)} had no effect in this command.")
