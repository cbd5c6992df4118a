"""tremora search"""

import argparse
from pathlib import Path

from tremora.cli.arguments import add_archive_arguments, add_recording_arguments, options
from tremora.cli.output import print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "queries", nargs="+", metavar="QUERY", help="a catalogue of examples, or their recordings"
    )
    parser.add_argument("--model", metavar="MODEL", help="compare by this model's features")
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="for hits.csv and the index")
    add_archive_arguments(parser)
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.searching import search

    given = {name: getattr(args, name) for name in ("output", "start", "end", "scheduler")}
    hits = search(args.queries, args.model, **given, **options(args))
    if len(hits):
        print_table(("hit", "score", "query"), hits[["id", "score", "query"]][:10].itertuples(index=False))
    print(f"{len(hits)} hits, best first: {Path(args.output, 'hits.csv')}")
