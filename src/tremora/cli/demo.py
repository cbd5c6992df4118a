"""tremora demo"""

import argparse
from pathlib import Path
from typing import Any

from tremora.cli.arguments import add_config_arguments, options
from tremora.cli.evaluate import print_outcome
from tremora.cli.output import print_table
from tremora.errors import significant


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", default="demo", metavar="DIR", help="where to write (default: demo)"
    )
    add_config_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.demo import demo, demo_scans

    folder = Path(args.output)
    model, evaluation = demo(folder, **options(args))
    (bulletin, events), (general, unlabelled) = demo_scans(folder, model)
    print("\nScores on simulated events from days that training did not see:")
    print_outcome(evaluation)
    print(
        f"A scan of {significant(events.attrs['hours'])} h of simulated recordings listed {len(events)} "
        "events:"
    )
    print_table(("class", "events"), events["predicted"].value_counts().items())
    print(f"It {_outcome(events.attrs['reference'])}.")
    print(f"With no labels, the general model tremora:volcano {_outcome(unlabelled.attrs['reference'])}.\n")
    print(f"Catalogue: {folder / 'train' / 'catalog.csv'}")
    print(f"Model:     {model}")
    print(f"Report:    {folder / 'report' / 'report.html'}")
    print(f"Archive:   {folder / 'archive'}, with its events in {folder / 'true_events.csv'}")
    print(f"Bulletin:  {bulletin / 'events.csv'}")
    print(f"Day plot:  {bulletin / 'report.html'}")
    print(f"No labels: {general / 'report.html'}")


def _outcome(figures: dict[str, Any]) -> str:
    return (
        f"found {figures['n_matched']} of the {figures['n_listed']} true events, "
        f"and gave {figures['right_class']['n_right']} the right class"
    )
