"""tremora config"""

import argparse

from tremora.cli.arguments import add_config_arguments, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.invocation import Invocation

    print(Invocation(**options(args)).config_text(), end="")
