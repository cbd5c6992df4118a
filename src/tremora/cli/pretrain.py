"""tremora pretrain"""

import argparse
from pathlib import Path

from tremora.cli.arguments import add_recording_arguments, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recordings",
        nargs="*",
        metavar="RECORDINGS",
        help="unlabelled events or continuous data: files, folders or catalogues; "
        "or tremora:volcano, to make that model anew (default: simulated events)",
    )
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="a new folder for the weights")
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.pretraining import pretrain
    from tremora.model import storage
    from tremora.monitor.learned.weights import CARD

    pretrain(args.recordings, output=args.output, **options(args))
    if Path(args.output, CARD).exists():
        print(f"Trained a detector. Scan with scan.learned.weights={args.output}")
    elif Path(args.output, storage.CARD).exists():
        print(f"Trained a general model. Give {args.output} in place of tremora:volcano")
    else:
        print(f"Pretrained a backbone. Train with backbone.weights={args.output}")
