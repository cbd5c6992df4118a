"""tremora convert"""

import argparse

from tremora.cli.arguments import add_recording_arguments, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("catalog", nargs="+", metavar="CATALOG", help="events in any format")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help="NAME.csv for Tremora's catalogue, or a new folder for a SeisBench data set",
    )
    parser.add_argument(
        "--predictions",
        metavar="FILE.csv",
        help="write these into a copy of a QuakeML or Nordic catalogue instead",
    )
    parser.add_argument(
        "--format", choices=("raven", "audacity"), help="write a folder of such tables instead"
    )
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.conversion import convert

    count = convert(
        args.catalog, args.output, predictions=args.predictions, format=args.format, **options(args)
    )
    print(f"Wrote {count} {'predictions' if args.predictions else 'events'}: {args.output}")
