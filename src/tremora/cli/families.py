"""tremora families"""

import argparse
from pathlib import Path

from tremora.cli.arguments import add_recording_arguments, options
from tremora.cli.output import print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "catalog", nargs="+", metavar="CATALOG", help="such as detect's events.csv, or recordings of events"
    )
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="for families.csv and its page")
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.grouping import families

    table = families(args.catalog, output=args.output, **options(args))
    sizes = table["family"].value_counts()
    if len(sizes):
        print_table(("family", "events"), sizes[:10].items(), "The largest" if len(sizes) > 10 else None)
    print(
        f"{sizes.sum()} of {len(table)} events repeat (families: {len(sizes)}): "
        f"{Path(args.output, 'families.html')}"
    )
