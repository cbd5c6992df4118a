"""The arguments that commands share."""

import argparse
import os
import re
from typing import Any

_OVERRIDE = re.compile(r"(\+\+?)?[A-Za-z_][\w.@-]*=|~[A-Za-z_][\w.@-]*(=|$)")


def add_config_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="start from the config.yaml of an earlier run")
    parser.add_argument("--config-dir", metavar="DIR", help="a folder of your own config groups")
    parser.epilog = "Any other key=value word is a setting, such as seed=1. `tremora config` lists them."


def add_recording_arguments(parser: argparse.ArgumentParser) -> None:
    """Add -w and -i, and the config's arguments."""
    parser.add_argument(
        "-w",
        "--waveforms",
        action="append",
        metavar="SOURCE",
        help="where the recordings are: a folder, a glob, an SDS archive or an FDSN service; may be repeated",
    )
    parser.add_argument(
        "-i",
        "--inventory",
        action="append",
        metavar="FILE",
        help="station metadata, to convert recordings to m/s; may be repeated",
    )
    add_config_arguments(parser)


def add_archive_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--start", metavar="T", help="a UTC time, or seconds for sound without a clock")
    parser.add_argument("--end", metavar="T", help="likewise; a later one extends a finished run")
    parser.add_argument("--scheduler", metavar="ADDRESS", help='a Dask scheduler, or "local" to start one')


def options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the shared arguments as the keywords that the library's functions take."""
    names = ("overrides", "waveforms", "inventory", "config", "config_dir")
    return {name: value for name in names if (value := getattr(args, name, None))}


def split_overrides(parser: argparse.ArgumentParser, words: list[str]) -> tuple[list[str], list[str]]:
    """Take the key=value words out, but for a flag's value and the name of a file that exists."""
    takes_value = {flag for action in parser._actions if action.nargs != 0 for flag in action.option_strings}
    rest: list[str] = []
    overrides: list[str] = []
    for before, word in zip(["", *words], words, strict=False):
        setting = _OVERRIDE.match(word) and before not in takes_value and not os.path.lexists(word)
        (overrides if setting else rest).append(word)
    return rest, overrides
