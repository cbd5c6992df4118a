"""tremora explain"""

import argparse

from tremora.cli.arguments import add_recording_arguments, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model folder")
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a catalogue, recordings or a folder of them"
    )
    parser.add_argument(
        "-o", "--output", required=True, metavar="DIR", help="a folder for the page and arrays"
    )
    parser.add_argument(
        "--event", action="append", metavar="ID", help="explain only this one; may be repeated"
    )
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.explaining import explain

    explain(args.model, args.inputs, output=args.output, events=args.event, **options(args))
    print(f"Wrote {args.output}")
