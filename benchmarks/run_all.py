"""Run every benchmark, each in a process of its own, and print the table of docs/benchmarks.md.

Arguments choose among them, such as `scan predict`. One that fails keeps the rows that it had measured, and
the others still run. The exit status is then 1.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from harness import HEADER

FOLDER = Path(__file__).parent
NO_BENCHMARKS = {"run_all", "harness", "usual_way", "gpu_check"}  # `make gpu-check` runs the last


def benchmarks() -> list[str]:
    return sorted({file.stem for file in FOLDER.glob("*.py")} - NO_BENCHMARKS)


def measured(name: str) -> bool:
    """Print a benchmark's rows, and return whether it ran to its end."""
    began, command = time.perf_counter(), [sys.executable, str(FOLDER / f"{name}.py")]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    rows = [row for row in done.stdout.partition(HEADER)[2].splitlines() if row.startswith("|")]
    if done.returncode:
        rows.append(f"| {name}.py | | | failed | exit status {done.returncode}; see standard error |")
    print("\n".join(rows) or f"| {name}.py | | | skipped | its docstring says what it needs |", flush=True)
    print(f"{name}.py took {time.perf_counter() - began:.0f} s.", file=sys.stderr)
    return not done.returncode


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(benchmarks())}")
    names = parser.parse_args(words).names or benchmarks()
    if unknown := set(names) - set(benchmarks()):
        parser.error(f"there is no benchmark {min(unknown)}. Choose among {', '.join(benchmarks())}.")
    print(HEADER, flush=True)
    failed = [name for name in names if not measured(name)]
    if failed:
        print(f"Failed: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    raise SystemExit(main())
