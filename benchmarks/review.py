"""The next event appears within 200 ms of a key press, in a real browser.

The time runs from the key to the frame that shows the next event. It includes writing the decision to disk,
refitting the classifier and drawing five events. The events are Montserrat's if TREMORA_TEST_DATA is set, and
simulated otherwise. One figure is the refit and the choice alone, among 50,000 simulated events.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
from harness import Result, main, real_data
from playwright.sync_api import sync_playwright

from tremora.data.simulate import simulate_catalog
from tremora.explore.learner import Learner

PRESSES = 40
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
TIME_NEXT_KEY = """() => { window.took = new Promise((done) => {
    let pressed;
    addEventListener("keydown", (event) => (pressed = event.timeStamp), { once: true, capture: true });
    const painted = () => requestAnimationFrame(() => setTimeout(() => done(performance.now() - pressed)));
    new MutationObserver((_, observer) => (observer.disconnect(), painted()))
        .observe(document.getElementById("picture"), { childList: true });
}); }"""


@contextmanager
def serving(catalog: Path, output: Path) -> Iterator[str]:
    command = [sys.executable, "-c", "from tremora.cli import main; main()", "review", str(catalog)]
    command += ["-o", str(output), "--port", "0", "catalog.label_column=none", "review.classes=[a,b,c,d,e]"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield re.findall(r"http\S+", server.stdout.readline() if server.stdout else "")[0]
        finally:
            server.kill()


def answer_ms(address: str) -> list[float]:
    """Time the server's share alone."""
    times = []
    with httpx.Client(base_url=address, trust_env=False, timeout=60) as client:
        event = client.post("step", json={"action": "show", "tab": "t"}).json()["event"]
        for press in range(PRESSES):
            step = {"event": event["index"], "revision": event["revision"], "label": "abcde"[press % 5]}
            began = time.perf_counter()
            event = client.post("step", json={"action": "label", "tab": "t", **step}).json()["event"]
            times.append(1000 * (time.perf_counter() - began))
    return times


def key_to_frame_ms(address: str, chromium: str) -> list[float]:
    times = []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium, args=QUIET).new_page()
        page.set_viewport_size({"width": 1440, "height": 900})
        page.goto(address)
        page.wait_for_selector("#picture svg")
        for press in range(PRESSES):
            page.evaluate(TIME_NEXT_KEY)
            page.keyboard.press(str(press % 5 + 1))
            times.append(page.evaluate("window.took"))
            page.wait_for_timeout(100)
    return times


def refit_ms(n: int = 50_000) -> float:
    rng = np.random.default_rng(0)
    learner, y = Learner(rng.standard_normal((n, 256), np.float32)), rng.integers(0, 5, n)
    y[n // 2 :], times = -1, []
    for _ in range(10):
        began = time.perf_counter()
        learner.teach(y, np.zeros((n, 5)))
        y[learner.most_informative(np.flatnonzero(y < 0))] = 0
        times.append(1000 * (time.perf_counter() - began))
    return float(np.median(times))


def run() -> list[Result]:
    results = [Result("Review: refit and next choice among 50,000 events", refit_ms(), "ms", at_most=200)]
    data = real_data()
    with tempfile.TemporaryDirectory() as folder:
        catalog = data / "montserrat/catalog.csv" if data else simulate_catalog(folder, 25)
        with serving(catalog, Path(folder, "out.csv")) as address:
            timed = {"the server's answer": answer_ms(address)}
            if chromium := shutil.which("chromium"):
                timed["key to next event in Chromium"] = key_to_frame_ms(address, chromium)
    for name, times in timed.items():
        median, slow = np.percentile(times, [50, 95])
        detail = f"median {median:.0f} ms; {'Montserrat' if data else 'simulated events'}"
        results.append(Result(f"Review: {name}, 95th percentile", slow, "ms", at_most=200, detail=detail))
    return results


if __name__ == "__main__":
    main(run)
