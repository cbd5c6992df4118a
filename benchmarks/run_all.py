"""Run every benchmark, each in a process of its own, and print the table of docs/benchmarks.md."""

import re
import subprocess
import sys
from pathlib import Path

from harness import HEADER


def main() -> int:
    files = sorted(Path(__file__).parent.glob("*.py"))
    scripts = [file for file in files if re.search(r"^def run\(", file.read_text(), re.MULTILINE)]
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
