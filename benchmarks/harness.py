"""What every benchmark shares: its result, paired timing, and the table that prints them."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import psutil


@dataclass(frozen=True)
class Result:
    """One measured figure, usually a ratio to a peer in the same run, beside its target."""

    claim: str
    value: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    def row(self) -> str:
        target, verdict = "", ""
        if self.at_least is not None:
            target, verdict = f"≥ {self.at_least:g}", "met" if self.value >= self.at_least else "missed"
        if self.at_most is not None:
            target, verdict = f"≤ {self.at_most:g}", "met" if self.value <= self.at_most else "missed"
        return f"| {self.claim} | {self.value:.3g} {self.unit} | {target} | {verdict} | {self.detail} |"


HEADER = "| Claim | Measured | Target | Verdict | Detail |\n|---|---|---|---|---|"


def best_of(*work: Callable[[], object], repeats: int = 3) -> list[float]:
    """Run each function in turn, `repeats` times over, and return the shortest seconds of each."""
    best = [float("inf")] * len(work)
    for _ in range(repeats):
        for i, function in enumerate(work):
            began = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - began)
    return best


class MemoryWatch:
    """Follows the memory of this process and its workers together, each shared page counted once."""

    def __enter__(self) -> Self:
        self.peak_gb, self._done = 0.0, threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._thread.join()

    def _watch(self) -> None:
        while True:
            with suppress(psutil.Error):
                sizes = [p.memory_full_info() for p in (psutil.Process(), *psutil.Process().children())]
                self.peak_gb = max(self.peak_gb, sum(getattr(size, "pss", size.rss) for size in sizes) / 1e9)
            if self._done.wait(0.25):
                return


def real_data() -> Path | None:
    """Return the folder of real data that TREMORA_TEST_DATA names, if there is one."""
    folder = os.environ.get("TREMORA_TEST_DATA")
    return Path(folder).resolve() if folder and Path(folder).is_dir() else None


def main(run: Callable[[], Iterable[Result]]) -> None:
    print(HEADER)
    for result in run():
        print(result.row(), flush=True)
