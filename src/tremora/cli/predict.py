"""tremora predict"""

import argparse

from tremora.cli.arguments import add_recording_arguments, options
from tremora.cli.output import print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model folder")
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a catalogue, recordings or a folder of them"
    )
    parser.add_argument("-o", "--output", required=True, metavar="FILE.csv", help="a row for each event")
    parser.add_argument(
        "--format", choices=("raven", "audacity"), help="write a folder of such tables instead"
    )
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.prediction import predict

    table = predict(args.model, args.inputs, output=args.output, format=args.format, **options(args))
    print_table(["Predicted", "Events"], table["predicted"].replace("", "(not read)").value_counts().items())
    print(f"Wrote {len(table)} events to {args.output}")
