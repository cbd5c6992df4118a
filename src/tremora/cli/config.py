"""tremora config"""

import argparse

from tremora.cli.arguments import add_recording_arguments, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "catalog",
        nargs="*",
        metavar="CATALOG",
        help="labelled events; then all that follows from them is shown",
    )
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.training import planned_config

    print(planned_config(args.catalog, **options(args)), end="")
