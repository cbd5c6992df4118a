"""Reading the settings that users write: in a file, in a config group of their own, or as a word.

YAML 1.1 and Hydra guess a value's type from its looks, so that +10:00 becomes 600, `no` false and the station
1E3 a thousand. Here such a value is put in quotes before they see it, wherever its setting takes text.
"""

import dataclasses
import importlib
import re
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from tremora.config.build import parameters
from tremora.config.sections import SECTIONS
from tremora.errors import TremoraError

Key = tuple[str, ...]

_ITEM = "[]"
_NULL = ("", "~", "null", "Null", "NULL")
_WHOLE = re.compile(r"0|-?[1-9]\d*")
_NOT_TEXT = re.compile(r"[-+.\d][\w.:+-]*|true|false|yes|no|on|off|null|-?inf|nan", re.I)
_NEVER_MEANT = re.compile(r"[-+]?0[\d_]+|[-+]?\d[\d_]*(:\d+)+(\.\d*)?|\d{4}-\d\d?-\d\d?([Tt ][\d:.Z+ -]*)?|=")
"""Octal, base 60, dates and YAML's "value" sign: no setting is of these types."""


def read_config(path: str | Path) -> dict[str, Any]:
    """Read a settings file, such as the config that a run kept."""
    config = yaml.safe_load(_checked_text(Path(path)))
    if not isinstance(config, dict):
        raise TremoraError(f"{path} holds no settings. Give the config.yaml of an earlier run.")
    return config


def search_path(folder: Path) -> str:
    """Return the entry of hydra.searchpath under which a user's group files are read by the same rules."""
    SourcesRegistry.instance().register(_UserGroups)
    return f"{_UserGroups.scheme()}://{folder}"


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
    opened: list[str] = []  # for each open bracket, _ITEM or the latest key in it
    tokens = re.findall(r"""'[^']*'|"[^"]*"|[\[\]{},]|[^\[\]{},'"]+|.""", value)
    for i, token in enumerate(tokens):
        if token in ("[", "{"):
            opened.append(_ITEM if token == "[" else "")
        elif token in ("]", "}"):
            del opened[-1:]
        elif token != "," and token[0] not in "'\"":
            entry = ""
            if opened[-1:] not in ([], [_ITEM]) and tokens[i - 1] in ("{", ","):
                opened[-1], colon, token = token.partition(":")
                entry, opened[-1] = opened[-1] + colon, opened[-1].strip()
            if _is_misread(token.strip(), (*key, *opened)):
                tokens[i] = f"{entry}'{token.strip()}'"
    return f"{name}={''.join(tokens)}"


class _UserGroups(FileConfigSource):
    @staticmethod
    def scheme() -> str:
        return "tremora"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        header = self._get_header_dict(_decoded(path))
        package = header["package"]
        if package is None or "_group_" in package:
            package = ".".join(Path(config_path).parent.parts)
        key = tuple(part for part in package.split(".") if part not in ("", "_global_"))
        config = OmegaConf.create(_checked_text(path, key))
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, header)


def _decoded(path: Path) -> str:
    try:
        data = path.read_bytes()
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise TremoraError(f"{path} cannot be read ({error.strerror}). Check the path.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TremoraError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None


def _checked_text(path: Path, key: Key = ()) -> str:
    """Return a file's YAML with quotes around the values that need them. `key` is where its settings go."""
    text = _decoded(path)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        for node in sorted(_misread(root, key, set()), key=lambda node: -node.end_mark.index):
            end = node.end_mark.index
            if text.endswith(node.value, 0, end):  # it is on one line
                text = f"{text[: end - len(node.value)]}'{node.value}'{text[end:]}"
        yaml.safe_load(text)
    except yaml.MarkedYAMLError as error:
        marks = [mark.line + 1 for mark in (error.problem_mark, error.context_mark) if mark] or [1]
        context = f", {error.context} that starts on line {marks[-1]}" if marks[-1] != marks[0] else ""
        fix = error.note or "Correct the YAML: indent with spaces, and put text with punctuation in quotes."
        raise TremoraError(f"{path}, line {marks[0]}: {error.problem}{context}. {fix}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise TremoraError(f"{path}, line {line}: a control character is not YAML. Remove it.") from None
    except (ValueError, KeyError, AttributeError, RecursionError) as error:  # such as `!!int x`
        raise TremoraError(f"{path} is not valid YAML ({error}). Correct it.") from None
    return text


def _misread(node: yaml.Node | None, key: Key | None, seen: set[int]) -> Iterator[yaml.ScalarNode]:
    """Yield the unquoted keys and values that YAML would misread, and refuse a repeated key."""
    if id(node) in seen:  # an alias
        return
    seen.add(id(node))
    if isinstance(node, yaml.ScalarNode):
        if node.style is None and _is_misread(node.value, key):
            yield node
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _misread(item, (*(key or ()), _ITEM), seen)
    elif isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for name_node, value in node.value:
            name = str(name_node.value)
            if name in lines and name != "<<":
                raise yaml.MarkedYAMLError(
                    problem=f'"{name}" is repeated from line {lines[name]}',
                    problem_mark=name_node.start_mark,
                    note="Keep one, or join the two.",
                )
            lines[name] = name_node.start_mark.line + 1
            yield from _misread(name_node, None, seen)
            yield from _misread(value, key if name == "<<" else (*(key or ()), name), seen)


def _is_misread(text: str, key: Key | None) -> bool:
    """Whether an unquoted value of the setting `key` needs quotes. With None, it is a key, and so a name."""
    if _NEVER_MEANT.fullmatch(text):
        return True
    if not _NOT_TEXT.fullmatch(text) or _WHOLE.fullmatch(text):  # 12 turns back into "12" unharmed
        return False
    if key is None:
        return True
    if text in _NULL and key[-1:] != (_ITEM,):
        return False
    hints = _hints(key)
    words = {word for hint in hints if typing.get_origin(hint) is Literal for word in typing.get_args(hint)}
    return (str in hints or text in words) and not {bool, float} & set(hints)


def _hints(key: Key) -> list[Any]:
    """Return the types that a setting, or an item of it, may have; none for the parts of a recipe."""
    if not key or key[0] not in SECTIONS:
        return []
    module, name = SECTIONS[key[0]].split(":")
    hints = [getattr(importlib.import_module(f"tremora.{module}"), name)]
    for step in key[1:]:
        hints = [option for hint in hints for inner in _inside(hint, step) for option in _options(inner)]
    # One value stands for a list of one.
    return [*hints, *(option for hint in hints for item in _inside(hint, _ITEM) for option in _options(item))]


def _inside(hint: Any, step: str) -> Sequence[Any]:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return [inner for name, inner in parameters(hint).items() if name == step]
    if origin in (dict, Mapping) and step != _ITEM:
        return arguments[1:]
    return arguments if origin in (tuple, list, Sequence) and step == _ITEM else ()


def _options(hint: Any) -> Sequence[Any]:
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)
