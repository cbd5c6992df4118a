"""tremora train"""

import argparse
from pathlib import Path

from tremora.cli.arguments import add_recording_arguments, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("catalog", nargs="+", metavar="CATALOG", help="labelled events")
    parser.add_argument("-o", "--output", metavar="MODEL", help="a new folder (default: one in checkpoints/)")
    parser.add_argument("--from", dest="from_model", metavar="MODEL", help="a model to adapt to these events")
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.training import first_free, train

    output = args.output or first_free(Path("checkpoints", Path(args.catalog[0]).absolute().stem))
    model = train(args.catalog, output=output, from_model=args.from_model, **options(args))
    for rules in model.rules().values():
        print(rules)
    summary = model.card.training
    events = f"{summary['events']} events of {len(model.classes)} classes"
    if held := max((n.get("validation_events", 0) for n in summary.get("networks", {}).values()), default=0):
        events += f" ({held} of them held out for validation)"
    print(f"Trained {model.recipe.name} on {events}: {output}")
