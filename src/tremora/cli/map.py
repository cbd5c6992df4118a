"""tremora map"""

import argparse
from pathlib import Path

from tremora.cli.arguments import add_recording_arguments, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a catalogue, recordings or a folder of them"
    )
    parser.add_argument("--model", metavar="MODEL", help="use this model's features instead of the config's")
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="for map.html and the tables")
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.mapping import map_events

    table = map_events(args.inputs, args.model, output=args.output, **options(args))
    print(
        f"Mapped {table.cluster.count()} events (clusters: {table.cluster.max()}, "
        f"anomalies: {table.anomaly.sum()}): {Path(args.output, 'map.html')}"
    )
