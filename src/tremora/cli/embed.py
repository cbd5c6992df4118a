"""tremora embed"""

import argparse

from tremora.cli.arguments import add_recording_arguments, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a catalogue, recordings or a folder of them"
    )
    parser.add_argument("--model", metavar="MODEL", help="use this model's features instead of the config's")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help=".npz, .parquet or .csv")
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.embedding import embed

    embed(args.inputs, args.model, output=args.output, **options(args))
    print(f"Wrote {args.output}")
