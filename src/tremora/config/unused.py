"""The one way to tell users that a setting of theirs has no effect.

A part, or a section of settings, lists what it has no use for in a method `unused_settings`, which yields
rules. A command's `Reporter` holds those against what the user set, and says each thing once.
"""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from tremora.config.sections import SHARED_SECTIONS
from tremora.errors import log

Rule = tuple[str, object, str]
"""Keys separated by spaces, whether they are unused, and the reason. A key that starts with / is not the
part's own, but one at the top of the config."""

_ALWAYS = ("seed", "trainer", "trainer.accelerator", "preprocess.window_s")
"""The trainer's group chooses every command's device, and the window how events are cut."""


def reasons(rules: Iterable[Rule], place: str = "") -> dict[str, str]:
    """Return the reason for each dotted key, or section, that the rules of what stands at `place` name."""
    return {
        key[1:] if key.startswith("/") else f"{place}.{key}".lstrip("."): reason
        for keys, unused, reason in rules
        if unused
        for key in keys.split()
    }


def unused_in(part: object, place: str) -> dict[str, str]:
    """Return the `reasons` of a part and of the shared sections that it holds."""
    unused: dict[str, str] = {}
    for name in SHARED_SECTIONS:
        if dataclasses.is_dataclass(section := getattr(part, name, None)):
            unused |= unused_in(section, name)
    return unused | reasons(getattr(part, "unused_settings", tuple)(), place)


@dataclass
class Reporter:
    """The dotted keys that the user typed in one command, and the sections that it has read so far."""

    typed: set[str] = field(default_factory=set)
    read: set[str] = field(default_factory=set)
    _said: set[str] = field(default_factory=set)

    def report(self, keys: Collection[str], unused: Mapping[str, str]) -> None:
        """Give a notice of each of the user's `keys` that is among the `unused` ones, or lies below one."""
        by_reason = defaultdict(list)
        for key in sorted(keys):
            if found := next((k for k in sorted(unused) if f"{key}.".startswith(f"{k}.")), None):
                by_reason[unused[found]].append(found if found in SHARED_SECTIONS else key)
        for reason, found_keys in by_reason.items():
            names = list(dict.fromkeys(found_keys))
            if names[0] in SHARED_SECTIONS:
                notice = f"The {' and '.join(names)} settings have no effect: {reason}."
            else:
                notice = f"{', '.join(names)} {'has' if len(names) == 1 else 'have'} no effect: {reason}."
            self.say(notice)

    def say(self, notice: str, level: int = logging.WARNING) -> None:
        if notice not in self._said:
            self._said.add(notice)
            log.log(level, notice)


_current: ContextVar[Reporter | None] = ContextVar("reporter", default=None)


def reporter() -> Reporter:
    """Return that of the command in progress, or outside one a new one."""
    return _current.get() or Reporter()


@contextmanager
def reporting_unused() -> Iterator[None]:
    """Make a function a command, which ends by naming the sections that it never read."""
    if _current.get() is not None:  # a command within another
        yield
        return
    token = _current.set(own := Reporter())
    try:
        yield
    finally:
        _current.reset(token)
    unread = [key for key in own.typed - set(_ALWAYS) if key.partition(".")[0] not in own.read]
    own.report(unread, dict.fromkeys(unread, "this command does not read that section"))
