"""tremora cache"""

import argparse

from tremora.cli.output import print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="empty it; do so when no other run is using it")
    parser.epilog = "TREMORA_CACHE names its folder, and TREMORA_CACHE_GB its size."


def run(args: argparse.Namespace) -> None:
    from tremora.api.caching import cache
    from tremora.io.cache import cache_folder
    from tremora.io.eviction import limit

    table = cache(clear=args.clear)
    print_table(
        ["Holds", "Entries", "MB"], [(holds, n, f"{size / 1e6:.1f}") for holds, n, size in table.values]
    )
    print(f"{cache_folder()}: {table['bytes'].sum() / 1e9:.2f} of {limit() / 1e9:g} GB")
