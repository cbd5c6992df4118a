"""A digest of the code behind the parts that a user registered, so that no result outlives an edit to it."""

import sys
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path, PurePath
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, get_args

from tremora.config.build import settings_of
from tremora.config.registry import Kind, is_builtin, is_part, part_class
from tremora.io.cache import digest

_CONSTANTS = (type(None), bool, int, float, complex, str, bytes, PurePath)
_WRAPPED = {
    staticmethod: "__func__",
    classmethod: "__func__",
    property: "fget",
    cached_property: "func",
    partial: "func",
}


def user_code(settings: Any) -> str | None:
    """Return a digest of the user's parts that `settings` name or hold, or None if there is none.

    It covers their methods, and the user's functions, classes and constants that those refer to. The code
    is taken as it is loaded, not from its file, so that a notebook's cells count too.
    """
    outlines = [_Outline(part.__module__).of(part) for part in _users_parts(settings)]
    return digest(sorted(outlines, key=repr)) if outlines else None


def _users_parts(settings: Any) -> Iterator[type]:
    if hasattr(settings, "get_params"):  # a part that is already built
        yield from () if type(settings).__module__.startswith("tremora.") else [type(settings)]
        settings = settings_of(settings)
    for key, value in settings.items() if isinstance(settings, Mapping) else ():
        for kind in get_args(Kind) if key in ("name", "kind") and isinstance(value, str) else ():
            if is_part(kind, value) and not is_builtin(kind, value):
                yield part_class(kind, value)
        if key == "extra" and isinstance(value, Mapping):  # augmentations are listed by their names
            yield from (part_class("augment", name) for name in value if is_part("augment", name))
        yield from _users_parts(value)


class _Outline:
    """Describes code as JSON. What belongs to a library other than the part's own package is only named."""

    def __init__(self, module: str) -> None:
        self.package, self.seen = module.partition(".")[0], set[int]()

    def of(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        """`names` are those that the code which refers to `value` uses, and so may look up in a module."""
        if isinstance(value, _CONSTANTS):
            return repr(value)
        if isinstance(value, tuple | frozenset):
            items = [self.of(item) for item in value]
            return items if isinstance(value, tuple) else sorted(items, key=repr)
        if isinstance(value, CodeType):
            return [value.co_code.hex(), value.co_names, self.of(value.co_consts)]
        if type(value) in _WRAPPED:
            return self.of(getattr(value, _WRAPPED[type(value)]))
        if isinstance(value, ModuleType):
            used = [name for name in names if name in vars(value)] if self._is_users(value.__name__) else []
            rest = tuple(name for name in names if name not in used)
            return [value.__name__, {name: self.of(vars(value)[name], rest) for name in used}]
        if not hasattr(value, "__name__"):  # data, which may change while a part runs
            return self.of(type(value))
        module = str(getattr(value, "__module__", "builtins"))
        if id(value) in self.seen or not self._is_users(module):
            return f"{module}.{value.__name__}"
        self.seen.add(id(value))
        if isinstance(value, type):
            members = {name: v for name, v in sorted(vars(value).items()) if callable(v) or name[:2] != "__"}
            return [self.of(value.__bases__), {name: self.of(v) for name, v in members.items()}]
        return self._function(value) if isinstance(value, FunctionType) else self.of(_unwrapped(value))

    def _function(self, function: FunctionType) -> Any:
        names, scope = tuple(sorted(_names(function.__code__))), function.__globals__
        enclosed = tuple(map(_contents, function.__closure__ or ()))
        defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
        used = {name: self.of(scope[name], names) for name in names if name in scope}
        return [self.of((function.__code__, defaults, enclosed, _unwrapped(function))), used]

    def _is_users(self, module: str) -> bool:
        package = module.partition(".")[0]
        if package == "tremora" or package in sys.stdlib_module_names:
            return False
        folders = Path(getattr(sys.modules.get(package), "__file__", None) or "").parts
        return package == self.package or not {"site-packages", "dist-packages"} & set(folders)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that is not assigned yet
        return None


def _unwrapped(decorated: Any) -> Any:
    return getattr(decorated, "__wrapped__", None)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, CodeType)))
