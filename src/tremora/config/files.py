"""Reading the settings files that users write: a config, or the options of a config group of their own."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf

from tremora.config.quoting import ITEM, Key, needs_quotes
from tremora.errors import TremoraError
from tremora.text import decode

LARGEST_BYTES = 2**20
MOST_VALUES = 50_000
"""In one file, with each alias counted as all that it stands for."""
DEEPEST = 20
"""Levels of lists and sections, in a file or a word."""


def read_config(path: str | Path) -> dict[str, Any]:
    """Read a settings file, such as the config that a run kept."""
    config = yaml.safe_load(_checked(_text(Path(path)), Path(path)))
    if not isinstance(config, dict):
        raise TremoraError(f"{path} holds no settings. Give the config.yaml of an earlier run.")
    return config


def search_path(folder: Path) -> str:
    """Return the entry of hydra.searchpath under which a user's group files are read by the same rules."""
    Plugins.instance().register(_UserGroups)
    return f"{_UserGroups.scheme()}://{folder}"


class _UserGroups(ConfigSource):
    @staticmethod
    def scheme() -> str:
        return "tremora"

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return Path(self.path, self._normalize_file_name(config_path)).is_file()

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        header = self._get_header_dict(text := _text(path))
        package = header["package"]
        if package is None or "_group_" in package:
            package = ".".join(Path(config_path).parent.parts)
        key = tuple(part for part in package.split(".") if part not in ("", "_global_"))
        return ConfigResult(
            self.provider, self.full_path(), OmegaConf.create(_checked(text, path, key)), header
        )

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        pattern = "*/" if results_filter is ObjectType.GROUP else "*.yaml"
        return sorted(path.stem for path in Path(self.path, config_path).glob(pattern))


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_BYTES + 1)
    except OSError as error:
        raise TremoraError(f"{path} cannot be read ({error.strerror}). Check the path.") from error
    if len(data) > LARGEST_BYTES:
        raise TremoraError(
            f"{path} is larger than the limit of {LARGEST_BYTES:,} bytes. Is it a settings file?"
        )
    return decode(data)


def _checked(text: str, path: Path, key: Key = ()) -> str:
    """Return a file's YAML with quotes around the values that need them. `key` is where its settings go."""
    try:
        _check_size(text)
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


def _check_size(text: str) -> None:
    """Refuse YAML that would unfold past the limits, before any of it is built."""
    anchors: dict[str | None, tuple[float, int]] = {}  # the values and the levels that each stands for
    opened: list[tuple[str | None, float]] = []  # each open collection's anchor, and the values before it
    values, reached = 0.0, [0]  # the deepest level within the document, and within each open collection
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            reached.append(len(opened))
            values, anchors[event.anchor] = values + 1, (math.inf, 0)  # an alias inside it would never end
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), level = opened.pop(), reached.pop()
            anchors[anchor], reached[-1] = (values - before, level - len(opened)), max(reached[-1], level)
        elif isinstance(event, yaml.AliasEvent):
            count, levels = anchors.get(event.anchor, (1, 0))
            values, reached[-1] = values + count, max(reached[-1], len(opened) + levels)
        else:
            values += isinstance(event, yaml.ScalarEvent)
        if values > MOST_VALUES or reached[-1] > DEEPEST:
            limit = f"{MOST_VALUES:,} values" if values > MOST_VALUES else f"{DEEPEST} levels"
            raise yaml.MarkedYAMLError(
                problem=f"the settings, with their aliases written out, pass the limit of {limit}",
                problem_mark=event.start_mark,
                note="Shorten them.",
            )


def _misread(node: yaml.Node | None, key: Key | None, seen: set[int]) -> Iterator[yaml.ScalarNode]:
    """Yield the unquoted keys and values that YAML would misread, and refuse a repeated key."""
    if id(node) in seen:  # an alias
        return
    seen.add(id(node))
    if isinstance(node, yaml.ScalarNode):
        if node.style is None and needs_quotes(node.value, key):
            yield node
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _misread(item, (*(key or ()), ITEM), seen)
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
