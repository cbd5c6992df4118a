"""tremora detect"""

import argparse

from tremora.cli.scan import add_scan_arguments, run_scan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.scanning import detect

    run_scan(detect, args)
