"""tremora doctor"""

import argparse

from tremora.cli.output import print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if a GPU's results differ from the CPU's."


def run(args: argparse.Namespace) -> int:
    from tremora.api.doctor import compare, facts, gpus

    print_table(["Part", "Found"], facts().items())
    passed = True
    for device in gpus():
        checks = compare(device)
        rows = [
            (
                c.name,
                "agrees" if c.passed else "DIFFERS",
                f"{c.difference:.1e}",
                f"{c.cpu_s:.3f}",
                f"{c.device_s:.3f}",
            )
            for c in checks
        ]
        print_table(["Check", "Result", "Difference", "CPU (s)", f"{device} (s)"], rows)
        passed &= all(check.passed for check in checks)
    return 0 if passed else 1
