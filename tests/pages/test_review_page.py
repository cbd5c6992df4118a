"""The review page in a browser."""

import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import soundfile

import tremora
from tremora.api.reviewing import open_review
from tremora.cli import main
from tremora.data.simulate import simulate_recording
from tremora.io.tables import read_table

pytest.importorskip("fastapi")

import httpx
import uvicorn

from tremora.pages.workbench.server import listen, review_app

pytestmark = [pytest.mark.slow, pytest.mark.browser]

MARKUP = "<b>=ash</b>"


def settled(page):
    page.wait_for_selector("body[aria-busy=false]")
    return page.inner_text("#name").removeprefix("Event ")


def press(page, *keys):
    """Return the event that is on the screen afterwards."""
    for key in keys:
        page.keyboard.press(key)
        shown = settled(page)
    return shown


def drag(page, start, end):
    """Drag across the plot between two points, each a time and a frequency."""
    box = page.locator("#plot").bounding_box()
    for (time, hertz), then in (start, page.mouse.down), (end, page.mouse.up):
        x, y = page.evaluate("([t, f]) => [plot.x(t), plot.y(f)]", [time, hertz])
        page.mouse.move(box["x"] + x, box["y"] + y, steps=2)
        then()
    settled(page)


@contextmanager
def server(catalog, port):
    command = [sys.executable, "-m", "tremora", "review", str(catalog), "--port", str(port), "features=psd"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, re.search(r"http://127.0.0.1:(\d+)/", process.stdout.readline())
        finally:
            process.kill()


@pytest.fixture
def scan(catalog, tmp_path, monkeypatch):
    """The events.csv of a scan of eight simulated events."""
    stream = simulate_recording([(70 + 70 * i, ("VT", "LP")[i % 2]) for i in range(8)], 640, seed=3)
    stream.write(str(tmp_path / "day.mseed"), format="MSEED")
    monkeypatch.setattr("tremora.pages.scan.write_report", lambda *_, **__: None)
    tremora.scan(tremora.train(catalog, "psd_tree"), tmp_path / "day.mseed", output=tmp_path / "scan")
    return tmp_path / "scan/events.csv"


def test_a_scan_is_corrected_and_every_correction_outlives_a_killed_server(scan, page):
    found = read_table(scan)
    ids, starts = found.id.tolist(), [pd.Timestamp(start).timestamp() for start in found.start]
    with server(scan, 0) as (process, address):
        page.goto(f"{address[0]}#event={ids[0]}")
        assert settled(page) == ids[0]
        assert page.evaluate("plot.start") <= starts[0] - 10
        page.click("[data-queue=all]")
        settled(page)
        assert press(page, "1", "1", "3", "z", "1") == ids[3]
        drag(page, (starts[3], 10), (starts[3] - 2, 10))
        press(page, "3", "r")
        drag(page, (starts[5] - 5, 10), (starts[5] + 8, 10))  # pans
        press(page, "u")
        drag(page, (starts[5] - 18, 10), (starts[5] - 8, 10))
        press(page, "1")

        page.evaluate("sessionStorage.clear()")  # as a new browser
        page.goto("about:blank")
        page.goto(address[0])
        settled(page)
        press(page, "t")
        page.fill("[name=text]", ids[0])
        assert press(page, "Enter") == ids[0]
        press(page, "3")
        assert httpx.post(
            f"{address[0]}step", json={"action": "show", "tab": "script"}, trust_env=False
        ).is_success

        process.kill()
        process.wait()
        press(page, "2")
        assert "does not answer" in page.inner_text("#notice")

    with server(scan, address[1]) as (process, _):
        press(page, "w")
        page.keyboard.type("clear onset")
        press(page, "Enter")  # the open page stayed where it was, and carries on
        page.reload()
        assert settled(page) == ids[0]
        if os.name == "posix":
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
            scan.with_name("events.reviewed.csv").unlink()  # Ctrl-C exported it

    assert main(["review", str(scan), "--export"]) == 0
    copy = shutil.copy(scan.with_name("events.reviewed.csv"), scan.parents[1])
    exported, rest = read_table(copy), [""] * (len(ids) - 5)
    assert exported.id.tolist() == [*ids, "added-1"]
    assert exported.label.tolist() == ["VT", "LP", "LP", "VT", "noise", *rest, "LP"]
    assert exported.review_state.tolist() == ["", "", "", "moved", "rejected", *rest, "added"]
    assert exported.review_note[0] == "clear onset"
    starts[3] -= 2
    assert [pd.Timestamp(t).timestamp() for t in exported.start] == pytest.approx(
        [*starts, starts[5] - 18], abs=0.1, rel=0
    )
    assert exported.end[:-1].tolist() == found.end.tolist()
    assert tremora.train(copy, "psd_tree").card.counts == [3, 2, 1]


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    """Six low calls in 48 kHz sound, in two families."""
    folder, t = tmp_path_factory.mktemp("calls"), np.arange(24_000) / 48_000
    x = np.random.default_rng(0).normal(0, 0.02, (7, 48_000))
    x[:6, 24_000:] += 0.1 * np.hanning(len(t)) * np.sin(2 * np.pi * (80 + 250 * t) * t)
    soundfile.write(folder / "bay.wav", x.ravel(), 48_000)
    rows = "".join(f"c{i},bay.wav,{i + 0.5},{i + 1},50,400,{i % 2 + 1}\n" for i in range(6))
    (folder / "calls.csv").write_text("id,path,start,end,low_hz,high_hz,family\n" + rows)
    return folder / "calls.csv"


@pytest.fixture
def served(calls, tmp_path):
    """The address of a new review of the calls, and its labels."""
    overrides = ["features=psd", "review.classes=[upcall,moan]"]
    review, source = open_review(calls, None, tmp_path / "out.csv", overrides=overrides)
    app = review_app(review, source, tmp_path / "out.csv", "secret")
    running = uvicorn.Server(uvicorn.Config(app, log_level="warning", lifespan="off"))
    with listen(0) as listener:
        thread = threading.Thread(target=running.run, args=[[listener]])
        thread.start()
        yield "http://{}:{}/".format(*listener.getsockname()), review.labels
        running.should_exit = running.force_exit = True
        thread.join()


def test_classes_are_added_undone_and_arranged(served, page):
    address, labels = served
    page.goto(f"{address}#event=c0")
    settled(page)
    press(page, "1", "2", "n")
    page.wait_for_selector("#similar figure:nth-child(2) svg")
    page.keyboard.type("rokfall")
    press(page, "Enter", "z")
    assert (labels.classes, len(labels.reviewed())) == (["upcall", "moan"], 2)
    press(page, "n")
    page.keyboard.type(MARKUP)
    page.click("h1")
    shown = press(page, "Enter")
    assert (MARKUP in page.inner_text("#classes"), len(labels.reviewed())) == (True, 2)
    assert press(page, "Shift+Digit1", "Shift+Digit3") == shown
    page.click("#manage")
    page.fill("#managed input >> nth=0", "right whale")
    press(page, "Enter")
    page.click("#managed [title='Move up'] >> nth=2")
    settled(page)
    assert labels.classes == ["right whale", MARKUP, "moan"]
    assert labels.names[int(shown[1])] == (MARKUP, "right whale")


def test_events_are_found_again_and_a_family_is_labelled_at_once(served, page):
    address, labels = served
    page.goto(f"{address}#event=c2&in=other/calls.csv")
    settled(page)
    assert "came from other/calls.csv" in page.inner_text("#notice")
    assert [press(page, key) for key in ("ArrowRight", "ArrowRight", "ArrowLeft")] == ["c3", "c4", "c3"]
    page.go_back()
    page.wait_for_function("() => state.event.id === 'c4'")
    settled(page)
    page.click("#family")
    settled(page)
    press(page, "2")
    assert labels.names == [("moan",), ()] * 3
    assert "3 events labelled" in page.inner_text("#notice")
    page.click("#progress >> text=3 unlabelled")
    for _ in range(2):
        settled(page)
        page.click("[data-sort=id]")
    settled(page)
    assert page.locator("#rows tbody a").all_inner_texts() == ["c5", "c3", "c1"]
    page.click("#rows tbody a >> nth=0")
    assert (settled(page), press(page, "1")) == ("c5", "c3")
    page.click("[aria-label='Select this page']")
    press(page, "r")
    assert [labels.edited(i).rejected for i in (1, 3, 5)] == [True, True, False]
    page.click("[data-queue=informative]")
    assert (settled(page), page.is_visible("#blank")) == ("Nothing left in this queue", True)


def test_a_box_is_dragged_nudged_and_typed(served, page):
    address, labels = served
    page.goto(f"{address}#event=c2")
    settled(page)
    assert page.evaluate("plot.view.range") == [0, 575]
    drag(page, (2.75, 400), (2.75, 300))
    page.fill("#edge-end", "3.125")
    press(page, "Enter")
    for _ in range(3):  # faster than the server answers
        page.keyboard.press(",")
    settled(page)
    event = labels.edited(2).event
    assert (event.start, event.end, event.band) == (2.485, 3.125, pytest.approx((50, 300), abs=3))
    press(page, "-", "-")
    assert len(page.evaluate("plot.view.neighbors")) == 5


READY = """new Promise(function check(done) {
    document.body.ariaBusy === "false" ? done() : setTimeout(check, 20, done);
})"""
WATCH = """void (window.heard = new Promise((done) => {
    const [sound, cursor, places] = [...["sound", "cursor"].map((id) => document.getElementById(id)), []];
    const note = () => cursor.hidden || places.push(cursor.offsetLeft);
    new MutationObserver(note).observe(cursor, { attributes: true });
    const end = ({ type }) => done([sound.error?.message ?? type, sound.duration, cursor.hidden, places]);
    sound.onended = sound.onerror = end;
}))"""


def check_playback(outcome, duration_s, cursor_gone, places):
    assert (outcome, duration_s, cursor_gone) == ("ended", pytest.approx(1.5, abs=0.01), True)
    assert places == sorted(places)
    assert places[-1] > places[0]


def test_sound_plays_under_a_moving_cursor(served, page):
    page.goto(f"{served[0]}#event=c2")
    settled(page)
    page.evaluate(WATCH)
    press(page, "p")
    check_playback(*page.evaluate("heard"))


def test_sound_plays_in_firefox_too(served, firefox):
    def run(script):
        return firefox("ExecuteScript", script=f"return {script}", args=[])

    firefox("Navigate", url=f"{served[0]}#event=c2")
    run(READY)
    run(WATCH)
    strokes = [{"type": kind, "value": "p"} for kind in ("keyDown", "keyUp")]
    firefox("PerformActions", actions=[{"type": "key", "id": "keys", "actions": strokes}])
    if (heard := run("window.heard"))[0] == "OnMediaSinkAudioError":
        pytest.skip("Firefox finds no sound output; PulseAudio's null sink will do")
    check_playback(*heard)


@pytest.mark.skipif(
    not hasattr(os, "geteuid") or os.geteuid() or not shutil.which("curl"), reason="needs root"
)
def test_another_account_is_kept_out_unless_it_has_the_token(served):
    def status(address, user):
        command = ["curl", "-q", "--noproxy", "*", "-so", os.devnull, "-w", "%{http_code}", address]
        return subprocess.run(command, user=user, capture_output=True, text=True, check=True).stdout

    assert [status(served[0], user) for user in (0, 65534)] == ["200", "403"]
    assert status(f"{served[0]}?token=secret", 65534) == "200"
