"""tremora scan"""

import argparse
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from functools import partial
from typing import Any

from tremora.cli.arguments import add_archive_arguments, add_recording_arguments, options
from tremora.cli.output import print_table
from tremora.errors import significant


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a trained model's folder")
    add_scan_arguments(parser)


def add_scan_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recordings",
        nargs="*",
        metavar="RECORDINGS",
        help="files, folders, globs, an SDS archive, an FDSN service, or seedlink://HOST:PORT",
    )
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="a new scan, or one to carry on")
    add_archive_arguments(parser)
    parser.add_argument("--reference", action="append", metavar="CATALOG", help="score the scan against it")
    parser.add_argument("--follow", action="store_true", help="go on as data arrive, printing JSON lines")
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.scanning import scan

    run_scan(partial(scan, args.model), args)


def run_scan(scan: Callable[..., Any], args: argparse.Namespace) -> None:
    from tremora.monitor.bulletin.events import has_signal

    given = {
        name: getattr(args, name) for name in ("output", "start", "end", "reference", "follow", "scheduler")
    }
    shared = options(args)
    with _stopping_gently() if args.follow else nullcontext():
        events = scan([*args.recordings, *shared.pop("waveforms", ())], **given, **shared)
    with redirect_stdout(sys.stderr if args.follow else sys.stdout):  # a feed's output is JSON alone
        counted = events[has_signal(events)]
        if len(counted) and "predicted" in events:
            print_table(("class", "events"), counted["predicted"].value_counts().items())
        if figures := events.attrs.get("reference"):
            _print_reference(figures)
        if audit := events.attrs.get("audit"):
            _print_audit(audit["classes"])
        empty = f", and {n} detections with no signal" if (n := len(events) - len(counted)) else ""
        print(
            f"{len(counted)} events in {significant(events.attrs['hours'])} h of data{empty}: {args.output}"
        )


def _print_reference(figures: dict[str, Any]) -> None:
    comparable = figures.get("class_names", {}).get("shared", True)
    if right := comparable and figures.get("right_class"):
        within_s = significant(figures["tolerance_s"], 2)
        named = {
            "class": right,
            f"class, and onset within {within_s} s": figures["right_class_and_onset"],
        }
        rows = [
            (
                name,
                right["n_listed"],
                own["n_right"],
                *(_share(own[key]) for key in ("recall", "precision", "f1")),
            )
            for name, own in named.items()
        ]
        print_table(
            ("right in", "listed", "right", "recall", "precision", "F1"), rows, "Against the reference"
        )
    shown = {
        "recall": "{:.1%}",
        "precision": "{:.1%}",
        "onset_error_s": "{:.2f}",
        "false_alarms_per_hour": "{:.2f}",
    }
    cells = ["–" if figures[name] is None else text.format(figures[name]) for name, text in shown.items()]
    header = ("listed", "found", "recall", "precision", "onset error (s)", "false alarms an hour")
    print_table(
        header,
        [(figures["n_listed"], figures["n_matched"], *cells)],
        "Whatever the class" if right else "Against the reference",
    )
    if line := figures.get("size"):
        print(
            f"Size is fitted to {line['n']} magnitudes. Its median error on events left out of the fit is "
            f"{line['error']:.2f}; one value for all would give {line['constant_error']:.2f}."
        )


def _print_audit(classes: list[dict[str, Any]]) -> None:
    def interval(row: dict[str, Any], name: str, shown: str) -> str:
        values = [row[name + end] for end in ("", "_low", "_high")]
        return "–" if values[0] is None else f"{shown} ({shown}–{shown})".format(*values)

    rows = [
        (r["class"], r["audited"], interval(r, "precision", "{:.0%}"), interval(r, "corrected", "{:,}"))
        for r in classes
    ]
    print_table(("class", "audited", "precision", "corrected count"), rows, "The audit, with 90% intervals")


def _share(share: float | None) -> str:
    return "–" if share is None else f"{share:.1%}"


@contextmanager
def _stopping_gently() -> Iterator[None]:
    """Take a service manager's request to stop as Ctrl-C, so that the bulletin is written first."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
