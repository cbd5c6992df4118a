"""Filling in each ${...} of a config, once it is known that they do not multiply without end."""

import re
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from tremora.config.files import DEEPEST, LARGEST_BYTES, MOST_VALUES
from tremora.errors import TremoraError

MOST_INTERPOLATIONS = 5_000

_OPENED = re.compile(r"(?<!\\)(?:\\\\)*\$\{\s*(?=([^${}]*)(\$?))")
_Place = tuple[Any, ...]


def filled_in(tree: DictConfig) -> Any:
    """Return a config as plain settings, with each ${...} replaced by its value."""
    _check_size(OmegaConf.to_container(tree, resolve=False))
    return OmegaConf.to_container(tree, resolve=True)


def _check_size(config: Any) -> None:
    """Walk all that filling in would walk, and stop at a limit. Only what ${...} copies is counted."""
    left = {"interpolations": MOST_INTERPOLATIONS, "values": MOST_VALUES, "characters": LARGEST_BYTES}
    limits = left | {"levels": DEEPEST}

    def walk(value: Any, place: _Place, through: tuple[_Place, ...]) -> None:
        if place in through:  # OmegaConf names a circle itself
            return
        if through:
            left["values"] -= 1
            left["characters"] -= len(value) if isinstance(value, str) else 0
            if past := [k for k, n in (left | {"levels": DEEPEST - len(through)}).items() if n < 0]:
                raise TremoraError(
                    f"{'.'.join(map(str, through[0]))}: with each ${{...}} filled in, the settings pass the "
                    f"limit of {limits[past[0]]:,} {past[0]}. Write the values out, or shorten them."
                )
        for key, item in _items(value).items():
            walk(item, (*place, key), through)
        for opened in _OPENED.finditer(value) if isinstance(value, str) else ():
            left["interpolations"] -= 1
            for target in _targets(config, place, opened[1], computed=bool(opened[2])):
                walk(*target, (*through, place))

    walk(config, (), ())


def _items(value: Any) -> dict[str, Any]:
    pairs = value.items() if isinstance(value, dict) else enumerate(value if isinstance(value, list) else ())
    return {str(key): item for key, item in pairs}


def _targets(config: Any, place: _Place, text: str, computed: bool) -> Iterator[tuple[Any, _Place]]:
    """Yield what a ${text} at `place` may stand for: a key, or one among a resolver's arguments.

    A key whose end is `computed` by a further ${...} stands for the whole section that holds it.
    """
    _, resolver, arguments = text.partition(":")
    for key in re.findall(r"[\w.\[\]-]+", arguments) if resolver else [text.strip()]:
        up = len(key) - len(key.lstrip("."))
        parts = re.split(r"[.\[]", key[up:].replace("]", ""))
        value, path = config, (*(place[:-up] if up else ()), *parts[: -1 if computed else None])
        for depth, part in enumerate(path):
            if isinstance(value, str):  # itself a ${...}
                yield value, path[:depth]
                break
            if (value := _items(value).get(part)) is None:
                break
        else:
            yield value, path
