"""The next event, a zoom and a table filter each answer within 200 ms, in a real browser.

Each time runs from the key to the frame that shows its result. For the next event it includes writing the
decision to disk, refitting the classifier, and reading and drawing the recording. The small pictures of
similar events follow it, and are not timed.

The small review is of Montserrat's events if TREMORA_TEST_DATA is set, and of simulated ones otherwise. The
large one repeats sixty events of a simulated continuous hour, with random features and scores. An argument
sets its size.
"""

import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import uvicorn
from harness import Result, main, real_data
from playwright.sync_api import Page, sync_playwright

from tremora.api.reviewing import open_review
from tremora.data.simulate import simulate_catalog, simulate_recording
from tremora.explore.labels import Labels
from tremora.explore.listing import EventTable
from tremora.explore.review import Review
from tremora.io.tables import write_rows
from tremora.io.times import format_time
from tremora.pages.workbench.page import ReviewPage
from tremora.pages.workbench.server import listen, review_app

PRESSES = 40
SETTINGS = ["catalog.label_column=none", "review.classes=[a,b,c,d,e]"]
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
TIME_NEXT_KEY = """() => { window.took = new Promise((done) => {
    let pressed;
    addEventListener("keydown", (event) => (pressed = event.timeStamp), { once: true, capture: true });
    const painted = () => requestAnimationFrame(() => setTimeout(() => done(performance.now() - pressed)));
    const idle = () => document.body.ariaBusy === "false";
    new MutationObserver((_, observer) => idle() && (observer.disconnect(), painted()))
        .observe(document.body, { attributes: true });
}); }"""


def small_review(folder: Path) -> ReviewPage:
    data = real_data()
    catalog = data / "montserrat/catalog.csv" if data else simulate_catalog(folder, 25)
    return open_review(catalog, None, folder / "small.csv", overrides=SETTINGS)[0]


def large_review(folder: Path, n: int) -> ReviewPage:
    stream = simulate_recording([(30 + 59 * i, "VT") for i in range(60)], 3600, sampling_rate=100)
    stream.write(str(folder / "hour.mseed"), format="MSEED")
    starts = stream[0].stats.starttime.timestamp + 30 + 59 * np.arange(60)
    write_rows(folder / "hour.csv", ["start", "end"], ([format_time(t), format_time(t + 25)] for t in starts))
    few, _ = open_review(
        folder / "hour.csv", None, folder / "few.csv", overrides=SETTINGS, waveforms=[folder / "hour.mseed"]
    )
    rng, records = np.random.default_rng(0), []
    for i in range(n):
        record = few.events.records[i % 60]
        extra = {"predicted": "abcde"[rng.integers(5)], "confidence": f"{rng.random():.3f}"}
        # Each copy names another file, so that it has its own place. It is read by time all the same.
        event = replace(record.event, id=f"e{i}", path_text=f"{i}.mseed", extra=extra)
        records.append(replace(record, position=i, event=event))
    labels = Labels([r.event for r in records], folder / "large.jsonl", few.labels.settings, "abcde")
    for k, name in enumerate(labels.classes):
        labels.assign(range(k, n // 2, 5), name)
    queues = Review(labels, range(n), rng.standard_normal((n, 256), np.float32))
    listing = EventTable(labels, records, {}, {})
    # Or each event would have hundreds of copies of itself beside it.
    listing.between = few.listing.between  # type: ignore[method-assign]
    return ReviewPage(queues, replace(few.events, records=records), listing, few.settings, few.band)


@contextmanager
def serving(review: ReviewPage, folder: Path) -> Iterator[str]:
    app = review_app(review, "benchmark", folder / "export.csv", "token")
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", lifespan="off"))
    with listen(0) as listener:
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        try:
            yield "http://{}:{}/".format(*listener.getsockname())
        finally:
            server.should_exit = server.force_exit = True
            thread.join()


def key_to_frame_ms(page: Page, keys: list[str]) -> list[float]:
    times = []
    for press in range(PRESSES):
        page.wait_for_selector("body[aria-busy=false]")
        page.evaluate(TIME_NEXT_KEY)
        page.keyboard.press(keys[press % len(keys)])
        times.append(page.evaluate("window.took"))
        page.wait_for_timeout(200)
    return times


def run(n: int = 50_000) -> list[Result]:
    if not (chromium := shutil.which("chromium")):
        return []
    results = []
    with tempfile.TemporaryDirectory() as name, sync_playwright() as driver:
        folder, browser = Path(name), driver.chromium.launch(executable_path=chromium, args=QUIET)
        reviews = {"Montserrat" if real_data() else "simulated events": small_review(folder)}
        reviews[f"{n:,} events"] = large_review(folder, n)
        for size, review in reviews.items():
            with serving(review, folder) as address:
                page = browser.new_page(viewport={"width": 1440, "height": 900})
                page.goto(address)
                timed = {"next event": key_to_frame_ms(page, [*"12345"])}
                timed["zoom"] = key_to_frame_ms(page, [*"+++-----++"])
                page.keyboard.press("t")
                page.click("[data-sort=time]")
                page.focus("[name=text]")
                timed["table filter"] = key_to_frame_ms(page, [*"123", *["Backspace"] * 3])
                page.close()
            for what, times in timed.items():
                median, slow = np.percentile(times, [50, 95])
                claim = f"Review of {size}: {what}, 95th percentile"
                results.append(Result(claim, slow, "ms", at_most=200, detail=f"median {median:.0f} ms"))
    return results


if __name__ == "__main__":
    main(lambda: run(*map(int, sys.argv[1:])))
