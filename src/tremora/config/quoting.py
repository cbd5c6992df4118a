"""Which values need quotes to stay text.

YAML 1.1 and Hydra guess a value's type from its looks, so that +10:00 becomes 600, `no` false and the station
1E3 a thousand. Such a value is put in quotes before they see it, wherever its setting takes text.
"""

import dataclasses
import re
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from tremora.config.build import parameters, union_members
from tremora.config.sections import SECTIONS, section_class

Key = tuple[str, ...]

ITEM = "[]"
_NULL = ("", "~", "null", "Null", "NULL")
_WHOLE = re.compile(r"0|-?[1-9]\d*")
_NOT_TEXT = re.compile(r"[-+.\d][\w.:+-]*|true|false|yes|no|on|off|null|-?inf|nan", re.I)
_NEVER_MEANT = re.compile(r"[-+]?0[\d_]+|[-+]?\d[\d_]*(:\d+)+(\.\d*)?|\d{4}-\d\d?-\d\d?([Tt ][\d:.Z+ -]*)?|=")
"""Octal, base 60, dates and YAML's "value" sign: no setting is of these types."""


def keep_text(word: str) -> str:
    """Quote what a key=value word gives to a setting that takes text, where Hydra would read it otherwise."""
    name, _, value = word.partition("=")
    key = tuple(name.lstrip("+").split("."))
    if not value or name.startswith("~") or "${" in value or value[0] in "'\"":
        return word
    if value[0] not in "[{" and not re.fullmatch(r"[\w.+:/ -]*", value, re.A):
        sweep = re.fullmatch(r"[^(),]+(,[^(),]+)+|(choice|range|sort|shuffle|glob|str)\(.*\)", value)
        plain = not sweep and "\\" not in value and set(_hints(key)) - {types.NoneType} == {str}
        return f"{name}='{value}'" if plain and "'" not in value else word
    opened: list[str] = []  # for each open bracket, ITEM or the latest key in it
    tokens = re.findall(r"""'[^']*'|"[^"]*"|[\[\]{},]|[^\[\]{},'"]+|.""", value)
    for i, token in enumerate(tokens):
        if token in ("[", "{"):
            opened.append(ITEM if token == "[" else "")
        elif token in ("]", "}"):
            del opened[-1:]
        elif token != "," and token[0] not in "'\"":
            entry = ""
            if opened[-1:] not in ([], [ITEM]) and tokens[i - 1] in ("{", ","):
                opened[-1], colon, token = token.partition(":")
                entry, opened[-1] = opened[-1] + colon, opened[-1].strip()
            if needs_quotes(token.strip(), (*key, *opened)):
                tokens[i] = f"{entry}'{token.strip()}'"
    return f"{name}={''.join(tokens)}"


def needs_quotes(text: str, key: Key | None) -> bool:
    """Whether an unquoted value of the setting `key` needs quotes. With None, it is a key, and so a name."""
    if _NEVER_MEANT.fullmatch(text):
        return True
    if not _NOT_TEXT.fullmatch(text) or _WHOLE.fullmatch(text):  # 12 turns back into "12" unharmed
        return False
    if key is None:
        return True
    if text in _NULL and key[-1:] != (ITEM,):
        return False
    hints = _hints(key)
    words = {word for hint in hints if typing.get_origin(hint) is Literal for word in typing.get_args(hint)}
    return (str in hints or text in words) and not {bool, float} & set(hints)


def _hints(key: Key) -> list[Any]:
    """Return the types that a setting, or an item of it, may have; none for the parts of a recipe."""
    if not key or key[0] not in SECTIONS:
        return []
    hints: list[Any] = [section_class(key[0])]
    for step in key[1:]:
        hints = [option for hint in hints for inner in _inside(hint, step) for option in union_members(inner)]
    # One value stands for a list of one.
    return [
        *hints,
        *(option for hint in hints for item in _inside(hint, ITEM) for option in union_members(item)),
    ]


def _inside(hint: Any, step: str) -> Sequence[Any]:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return [inner for name, inner in parameters(hint).items() if name == step]
    if origin in (dict, Mapping) and step != ITEM:
        return arguments[1:]
    return arguments if origin in (tuple, list, Sequence) and step == ITEM else ()
