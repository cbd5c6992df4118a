"""The site's lists of settings and flags, made from conf/, the docstrings and the commands' parsers."""

import argparse
import dataclasses
import html
import importlib
import inspect
import re
import typing
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any

import yaml

from tremora.cli import COMMANDS
from tremora.config.build import parameters, settings_of, union_members
from tremora.config.compose import compose
from tremora.config.groups import CONF, options
from tremora.config.registry import Kind, is_builtin, part_class, part_names
from tremora.config.sections import SECTIONS, SHARED_SECTIONS, section_class
from tremora.model.recipe import MemberRecipe, Recipe

PARTS: tuple[Kind, ...] = ("features", "reduce", "classifier")
HEADER = ("Setting", "Default", "Meaning")
UNBROKEN_KEYS = "<style>td:first-child code { white-space: nowrap }</style>"


def settings() -> str:
    """Return a heading for each section of the config, with its group's choices and its settings."""
    defaults, classes = compose([]), _section_classes()
    single = {key: value for key, value in defaults.items() if key not in {*classes, *PARTS, "recipe"}}
    described = _comments("") | _described(MemberRecipe)
    blocks = [UNBROKEN_KEYS, "## recipe", _choices("recipe"), "## Top level"]
    blocks.append(_table(HEADER, (_row(key, value, described.get(key, "")) for key, value in single.items())))
    for name in sorted({*classes, *PARTS}):
        blocks += [f"## {name}", _choices(name)]
        if name in classes:
            blocks += [_summary(classes[name]), _table(HEADER, _rows(classes[name], name, defaults[name]))]
        else:
            blocks += _parts(typing.cast(Kind, name))
    return "\n\n".join(filter(None, blocks))


def flags() -> str:
    """Return a heading for each command, with its arguments."""
    blocks = []
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"tremora.cli.{command}").add_arguments(parser)
        rows = ((_code(_spelling(action)), _text(action.help or "")) for action in parser._actions)
        blocks += [f"### tremora {command}", _table(("Argument", "Meaning"), rows)]
    return "\n\n".join(filter(None, blocks))


def _spelling(action: argparse.Action) -> str:
    value = action.metavar or ",".join(action.choices or ()) or action.dest.upper()
    return f"{', '.join(action.option_strings)} {'' if action.nargs == 0 else value}".strip()


def _section_classes() -> dict[str, type]:
    """Return the class that takes each section of the config."""
    holders = (MemberRecipe, Recipe, part_class("features", "deep"), part_class("classifier", "network"))
    held = {key: hint for holder in holders for key, hint in parameters(holder).items()}
    classes = {key: hint for key, hint in held.items() if dataclasses.is_dataclass(hint)}
    return classes | {name: section_class(name) for name in SECTIONS}


def _parts(kind: Kind) -> Iterator[str]:
    for name in (name for name in part_names(kind) if is_builtin(kind, name)):
        if name not in SHARED_SECTIONS:  # the part `spectrogram` has the settings of that section
            cls, files = part_class(kind, name), options(kind)
            written = files.get(name) or next((s for s in files.values() if s.get("name") == name), {})
            yield from (f"### {kind}.name={name}", _summary(cls), _table(HEADER, _rows(cls, kind, written)))


def _rows(cls: type, prefix: str, defaults: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    described = _comments(prefix) | _described(cls)
    for key, hint in parameters(cls).items():
        if key == "device" or (key in SHARED_SECTIONS and dataclasses.is_dataclass(hint)):
            continue
        if isinstance(hint, type) and dataclasses.is_dataclass(hint):
            yield f"**{_code(f'{prefix}.{key}')}**", "", _summary(hint)
            yield from _rows(hint, f"{prefix}.{key}", defaults.get(key, {}))
            continue
        value = defaults[key] if key in defaults else settings_of(getattr(cls(), key))
        text = described.get(key, "")
        words = [w for h in union_members(hint) if typing.get_origin(h) is typing.Literal for w in h.__args__]
        if any(str(word) not in text for word in words) and len(words) > 1:
            text += f" One of {', '.join(f'`{word}`' for word in words)}."
        yield _row(f"{prefix}.{key}", value, text)


def _row(key: str, value: Any, text: str) -> tuple[str, str, str]:
    if key == "members":  # the default recipe's are too long for a cell
        return _code(key), "the recipe's", _text(text)
    spelt = yaml.safe_dump([value], default_flow_style=True, width=1000, allow_unicode=True, sort_keys=False)
    return _code(key), _code(spelt.strip()[1:-1]), _text(text)


def _described(cls: type) -> dict[str, str]:
    """Return what the docstrings of a class and its bases say of each name, as in "a, b: text"."""
    found = {}
    for base in reversed(cls.__mro__):
        docstring = inspect.cleandoc(base.__doc__ or "") + "\n"
        for block in re.findall(r"^(?:Attributes|Args):\n((?: .*\n)+)", docstring, re.MULTILINE):
            for names, text in re.findall(r"^ {4}(\w[\w, ]*):(.*\n(?: {5}.*\n)*)", block, re.MULTILINE):
                shared = re.sub(r"\w+", r"`\g<0>`", names) + ": " if "," in names else ""
                found |= dict.fromkeys(re.findall(r"\w+", names), shared + text.strip())
    return found


def _comments(section: str) -> dict[str, str]:
    """Return the comment that ends each key's line in a section of config.yaml; "" is the top level."""
    text, indent = (CONF / "config.yaml").read_text(encoding="utf-8"), ""
    for name in filter(None, section.split(".")):
        lines = re.search(rf"^{indent}{name}:.*\n((?:{indent} .*\n)*)", text, re.MULTILINE)
        text, indent = lines[1] if lines else "", indent + "  "
    return dict(re.findall(rf"^{indent}'?(\w+)'?:.*?  # (.*)", text, re.MULTILINE))


def _choices(group: str) -> str:
    """Return a config group's files, each with the comment at its top, or else with what it sets."""
    rows = []
    for name, values in options(group).items():
        lines = (CONF / group / f"{name}.yaml").read_text(encoding="utf-8").splitlines()
        comment = [
            line[1:] for line in takewhile(lambda line: line[:1] == "#", lines) if "@package" not in line
        ]
        flow = yaml.safe_dump(values, default_flow_style=True, width=1000, sort_keys=False).strip()[1:-1]
        rows.append((_code(f"{group}={name}"), _text(" ".join(comment)) or _code(flow)))
    return _table(("Choice", "What it is"), rows)


def _summary(cls: type) -> str:
    return _text((inspect.getdoc(cls) or "").partition("\n\n")[0])


def _code(text: str) -> str:
    return f"`{text}`"


def _text(text: str) -> str:
    """Return a docstring's words as one line of Markdown, with None spelt as in a setting."""
    parts = re.split(r"(`[^`]*`)", re.sub(r"\bNone\b", "`null`", " ".join(text.split())))
    parts[::2] = [re.sub(r"[|*\[]", r"\\\g<0>", html.escape(part, quote=False)) for part in parts[::2]]
    return "".join(parts)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join(lines) if len(lines) > 2 else ""
