"""Run every benchmark, each in a process of its own, and print the table of docs/benchmarks.md."""

import subprocess
import sys
from pathlib import Path

from harness import HEADER


def main() -> int:
    scripts = [
        p
        for p in sorted(Path(__file__).parent.glob("*.py"))
        if "def run() -> list[Result]:\n" in p.read_text()
    ]
    print(HEADER)
    failed = 0
    for script in scripts:
        done = subprocess.run([sys.executable, script], stdout=subprocess.PIPE, text=True, check=False)
        rows = done.stdout.partition(HEADER)[2].strip()
        if done.returncode:
            rows = f"| {script.name} | | | failed | see standard error |"
        print(rows or f"| {script.name} | | | skipped | needs TREMORA_TEST_DATA |", flush=True)
        failed |= bool(done.returncode)
    return failed


if __name__ == "__main__":
    raise SystemExit(main())
