"""tremora review"""

import argparse

from tremora.cli.arguments import add_recording_arguments, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "catalog", nargs="+", metavar="CATALOG", help="a catalogue, a scan's events, or recordings"
    )
    parser.add_argument("--model", metavar="MODEL", help="show this model's scores, and use its features")
    parser.add_argument(
        "--port", type=int, metavar="N", help="on 127.0.0.1 (default: 8765, or any that is free)"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="the export (default: CATALOG.reviewed.csv)")
    parser.add_argument(
        "--export", action="store_true", help="write the export from the decisions so far, and end"
    )
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.reviewing import export_review, review

    def ready(address: str) -> None:
        print(f"Review at {address} (Ctrl-C ends it)", flush=True)

    if args.export:
        print(f"Wrote {export_review(args.catalog, output=args.output, **options(args))}")
    elif output := review(
        args.catalog, args.model, output=args.output, port=args.port, ready=ready, **options(args)
    ):
        print(f"Wrote {output}")
