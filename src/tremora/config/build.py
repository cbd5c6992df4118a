"""Typed construction from plain settings, with errors that name the key."""

import dataclasses
import inspect
import re
import types
import typing
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from tremora.errors import TremoraError, suggest

T = TypeVar("T")
Paths = str | Path | Sequence[str | Path]

# Bounds in an annotation are checked by `build`. A class that users construct themselves checks its own.
Positive = Annotated[float, Field(gt=0, lt=1e9)]
Count = Annotated[int, Field(ge=1, lt=10**9)]
Share = Annotated[float, Field(ge=0, le=1)]

_PLAINER = {
    "greater than or equal to": "at least",
    "less than or equal to": "at most",
    "less than 1000000000": "below 1e9",
}
_LENIENT = ConfigDict(arbitrary_types_allowed=True, coerce_numbers_to_str=True, allow_inf_nan=False)


def build(cls: type[T], values: Any, where: str, /, **given: Any) -> T:
    """Call `cls` with `values`, checked against its constructor's annotations.

    `where` is the dotted key under which the user knows these settings. `given` arguments are not checked.
    """
    values = section(values, where)
    builtin = cls.__module__.startswith("tremora.")
    hints = parameters(typing.cast(type, cls), bounds=builtin)
    arguments = given
    for key, value in values.items():
        path = f"{where}.{key}".lstrip(".")
        if key not in hints:
            known = [f"{where}.{name}".lstrip(".") for name in hints]
            raise TremoraError(f'There is no setting "{path}". {suggest(path, known) if known else ""}')
        arguments[key] = checked(hints[key], value, path)
    for key, parameter in _signature(typing.cast(type, cls)).items():
        if parameter.default is parameter.empty and key not in arguments:
            raise TremoraError(f"The setting {f'{where}.{key}'.lstrip('.')} is missing. Give it a value.")
    try:
        return cls(**arguments)
    except TremoraError:
        raise
    except ValueError as error:
        raise TremoraError(f"{where or 'Settings'}: {str(error).rstrip('.')}.") from error


def section(values: Any, where: str) -> Mapping[str, Any]:
    """Return a section of settings, which may be absent but cannot be a single value."""
    if values is not None and not isinstance(values, Mapping):
        raise TremoraError(
            f"{where} holds further settings, so it cannot be {values!r}. Set {where}.KEY=VALUE."
        )
    return values or {}


def checked(hint: Any, value: Any, where: str) -> Any:
    """Return `value` as the type `hint`. A single value stands for a list of one."""
    options = union_members(hint)
    for option in options:
        if isinstance(option, type) and dataclasses.is_dataclass(option):
            if isinstance(value, option):
                return value
            if isinstance(value, Mapping) or len(options) == 1:
                return build(option, value, where)
    try:
        return _adapter(hint).validate_python(value)
    except ValidationError as error:
        try:
            return _adapter(hint).validate_python([value])
        except ValidationError:
            expected = dict.fromkeys(
                e["msg"].removeprefix("Input should be ").split(", unable")[0] for e in error.errors()
            )
            must = re.sub("|".join(_PLAINER), lambda words: _PLAINER[words[0]], " or ".join(expected))
            raise TremoraError(f"{where} cannot be {value!r}. It must be {must}.") from error


def union_members(hint: Any) -> Sequence[Any]:
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


@cache
def parameters(cls: type, bounds: bool = False) -> dict[str, Any]:
    """Return the annotation of each argument of a class's constructor, with its `bounds` or without."""
    plain = dataclasses.is_dataclass(cls) or not isinstance(cls, type)
    hints = typing.get_type_hints(cls if plain else cls.__init__, include_extras=bounds)  # type: ignore[misc]
    return {name: hints.get(name, Any) for name in _signature(cls)}


@cache
def _signature(cls: Any) -> dict[str, inspect.Parameter]:
    named = inspect.signature(cls).parameters
    return {name: p for name, p in named.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def settings_of(value: Any) -> Any:
    """Return, as plain JSON, the settings from which `build` makes `value` again."""
    if dataclasses.is_dataclass(value) or hasattr(value, "get_params"):
        return {name: settings_of(getattr(value, name)) for name in parameters(type(value))}  # type: ignore[arg-type]
    if isinstance(value, Mapping):
        return {str(key): settings_of(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [settings_of(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def as_list(paths: Paths | None) -> list[str]:
    """Return one path or word, several or none as a list of text."""
    return [str(paths)] if isinstance(paths, str | Path) else [str(path) for path in paths or ()]


@cache
def _adapter(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(hint, config=_LENIENT)
