"""tremora demo"""

import argparse
from pathlib import Path

from tremora.cli.arguments import add_config_arguments, options
from tremora.cli.evaluate import print_outcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", default="demo", metavar="DIR", help="where to write (default: demo)"
    )
    add_config_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.demo import demo

    folder = Path(args.output)
    model, evaluation = demo(folder, **options(args))
    print("\nScores on simulated events from days that training did not see:")
    print_outcome(evaluation)
    print(f"Catalogue: {folder / 'train' / 'catalog.csv'}")
    print(f"Model:     {model}")
    print(f"Report:    {folder / 'report' / 'report.html'}")
