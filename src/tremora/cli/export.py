"""tremora export"""

import argparse

from tremora.errors import TremoraError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model folder")
    parser.add_argument("-o", "--output", required=True, metavar="FILE.onnx", help="the file to write")


def run(args: argparse.Namespace) -> None:
    from tremora.api.exporting import export

    if args.overrides:
        raise TremoraError(f'export takes no settings. Leave out "{args.overrides[0]}".')
    print(f"Wrote {', '.join(map(str, export(args.model, args.output)))}")
