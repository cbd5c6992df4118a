"""The command line. Each command is a module with `add_arguments(parser)` and `run(args)`.

Those modules import the library inside `run`, so that `--help` answers at once.
"""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

from tremora import __version__
from tremora.cli.arguments import split_overrides
from tremora.cli.output import messages_to_stderr
from tremora.cli.process import own_the_process
from tremora.errors import TremoraError, suggest

COMMANDS = {
    "demo": "train, evaluate and scan on a simulated volcano",
    "inspect": "show what was understood of a catalogue, and what will go wrong",
    "train": "train a model on labelled events",
    "pretrain": "pretrain a backbone without labels, on simulated events or on your recordings",
    "evaluate": "cross-validate recipes, or score a trained model",
    "predict": "classify events with a model",
    "explain": "show which times, bands and stations decided each event's class",
    "embed": "export each event's features",
    "detect": "find the events in continuous recordings, with no model",
    "scan": "turn continuous recordings or a live feed into a bulletin",
    "families": "group events whose waveforms repeat",
    "search": "find the likes of a few examples in continuous recordings",
    "map": "draw a catalogue as a map, with clusters and anomalies",
    "review": "label events in a local page",
    "convert": "write a catalogue in another format",
    "export": "write a deep model as ONNX",
    "config": "print the composed config",
    "cache": "show what the cache holds, or empty it",
    "doctor": "report versions and devices, and check a GPU against the CPU",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Exit status 0 means done, and 2 a mistake in the input or the call."""
    if argv is None:
        own_the_process()
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label's accents must not end a run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with messages_to_stderr():
            args = parse(words)
            return importlib.import_module(f"tremora.cli.{args.command}").run(args) or 0
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 0
    except TremoraError as error:
        return _fail(str(error))
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        return _fail(f"{error.filename or 'A file'} cannot be used: {error.strerror or error}.")
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "DefaultCPUAllocator" not in str(error):  # torch's MemoryError
            raise
        return _fail(
            "This machine ran out of memory. Use fewer events, a shorter window or smaller features."
        )
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130


def parse(words: list[str]) -> argparse.Namespace:
    if words and words[0] in COMMANDS:
        parser = argparse.ArgumentParser(
            f"tremora {words[0]}", description=f"{COMMANDS[words[0]]}.", allow_abbrev=False
        )
        importlib.import_module(f"tremora.cli.{words[0]}").add_arguments(parser)
        rest, overrides = split_overrides(parser, words[1:])
        return parser.parse_intermixed_args(rest, argparse.Namespace(command=words[0], overrides=overrides))
    parser = argparse.ArgumentParser(
        "tremora",
        usage="tremora COMMAND [ARGUMENTS] [key=value ...]",
        description="Classify seismic and acoustic events, and monitor continuous recordings.\n\ncommands:\n"
        + "\n".join(f"  {name:9} {summary}" for name, summary in COMMANDS.items()),
        epilog="`tremora COMMAND --help` gives a command's arguments.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"tremora {__version__}")
    if words and not words[0].startswith("-"):
        raise TremoraError(f'There is no command "{words[0]}". {suggest(words[0], COMMANDS)}')
    parser.parse_args(words)
    parser.print_help(sys.stderr)
    raise SystemExit(2)


def _fail(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 2
