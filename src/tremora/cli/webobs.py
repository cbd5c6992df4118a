"""tremora-webobs: the program that WebObs calls, as PSE_ALGO_FILEPATH, to classify a marked event."""

import argparse
import json
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from tremora.cli.output import messages_to_stderr
from tremora.cli.process import own_the_process
from tremora.errors import TremoraError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "tremora-webobs", description="Print an event's class probabilities as JSON, for WebObs."
    )
    parser.add_argument("conf_folder", type=Path, help="PSE_ROOT_CONF")
    parser.add_argument("data_folder", type=Path, help="PSE_ROOT_DATA")
    parser.add_argument("temporary_file", help="not used")
    parser.add_argument("name", help="PSE_CONF_FILENAME: a model folder, or a file that names one")
    parser.add_argument("datasource", help="Sefran's DATASOURCE")
    parser.add_argument("slinktool", help="not used")
    for name in ("year", "month", "day", "hour", "minute"):
        parser.add_argument(name, type=int)
    parser.add_argument("second", type=float)
    parser.add_argument("duration", type=float, help="in seconds")
    parser.add_argument("verbosity", nargs="?", help="not used: notices always go to standard error")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Standard output holds the JSON and nothing else. On a mistake it is empty, and the status is 2."""
    if argv is None:
        own_the_process()
    args = _parser().parse_args(argv)
    try:
        if not (0 <= args.second < 61 and 0 < args.duration <= 86_400):
            raise TremoraError("The second must lie between 0 and 60, and the duration between 0 and a day.")
        try:
            minute = datetime(args.year, args.month, args.day, args.hour, args.minute, tzinfo=UTC)
        except (ValueError, OverflowError) as error:
            raise TremoraError(f"The event's time is impossible ({error}). Correct it.") from error
        from tremora.api.webobs import classify

        with messages_to_stderr():
            folders, onset = [args.conf_folder, args.data_folder], minute.timestamp() + args.second
            print(json.dumps(classify(folders, args.name, args.datasource, onset, args.duration)))
    except TremoraError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
