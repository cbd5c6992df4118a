"""tremora inspect"""

import argparse

from tremora.cli.arguments import add_recording_arguments, options
from tremora.cli.output import print_table

_ROWS = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("catalog", nargs="+", metavar="CATALOG", help="events in any format")
    parser.add_argument(
        "-o", "--output", metavar="FILE.html", help="also a page, with examples of each class"
    )
    parser.add_argument(
        "--limit",
        type=int,
        default=5000,
        metavar="N",
        help="read the recordings of at most N events (default: 5000)",
    )
    parser.add_argument(
        "--all", action="store_true", help="read every event, and list every case of each problem"
    )
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.inspection import inspect

    survey = inspect(
        args.catalog, output=args.output, limit=None if args.all else args.limit, **options(args)
    )
    print(survey.headline())
    for header, *rows in (survey.class_table(), survey.station_table()):
        shown = rows if args.all else rows[:_ROWS]
        if rows:
            print_table(header, shown)
        if len(shown) < len(rows):
            print(f"  and {len(rows) - len(shown)} more; --all lists them.\n")
    print("Problems" if survey.problems else "No problems found.")
    for problem in survey.problems:
        lines = problem.cases if args.all else problem.examples
        print(f"\n  {problem.text}", *(f"    {line}" for line in lines), f"    Fix: {problem.fix}", sep="\n")
    if args.output:
        print(f"\nExamples of each class: {args.output}")
