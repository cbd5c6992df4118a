"""tremora pretrain"""

import argparse

from tremora.cli.arguments import add_recording_arguments, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recordings",
        nargs="*",
        metavar="RECORDINGS",
        help="unlabelled events or continuous data: files, folders or catalogues (default: simulated events)",
    )
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="a new folder for the weights")
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.pretraining import pretrain

    pretrain(args.recordings, output=args.output, **options(args))
    print(f"Pretrained a backbone. Train with backbone.weights={args.output}")
