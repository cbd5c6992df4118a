"""The review page in a browser."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import pandas as pd
import pytest

import tremora
from tremora.cli import main
from tremora.data.simulate import simulate_recording
from tremora.io.tables import read_table

pytest.importorskip("fastapi")

import httpx

pytestmark = [pytest.mark.slow, pytest.mark.browser]

MARKUP = "<b>=ash</b>"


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


@pytest.mark.parametrize("analyst", ["chromium", "firefox"], indirect=True)
def test_a_scan_is_corrected_and_every_correction_outlives_a_killed_server(scan, analyst):
    found = read_table(scan)
    ids, starts = found.id.tolist(), [pd.Timestamp(start).timestamp() for start in found.start]
    with server(scan.parent, 0) as (process, address):
        assert analyst.open(f"{address[0]}#event={ids[0]}") == ids[0]
        assert analyst.run("plot.start") <= starts[0] - 10
        analyst.click("[data-queue=audit]")
        analyst.press("r")
        assert analyst.text("[data-queue=audit]") == "Audit 1 done"
        analyst.press("z")
        analyst.click("[data-queue=all]")
        assert analyst.press("1", "1", "3", "z") == ids[2]
        assert analyst.text("#notice") == f"Undid labelling event {ids[2]} as VT."
        analyst.press("w")
        analyst.type("faint")
        assert analyst.click(".choice") == ids[3]
        analyst.drag((starts[3], 10), (starts[3] - 2, 10))
        analyst.press("3", "r")
        analyst.drag((starts[5] - 5, 10), (starts[5] + 8, 10))  # pans
        analyst.press("u")
        analyst.drag((starts[5] - 18, 10), (starts[5] - 8, 10))
        analyst.press("1")

        analyst.open(address[0])
        analyst.press("t")
        analyst.replace("[name=text]", ids[0])
        analyst.press("Tab", "Tab", "r", "e", "v", "Enter")  # which chooses the state "reviewed"
        analyst.click("[name=text]")
        assert (analyst.press("Enter"), analyst.text("#matching")) == (ids[0], "1–1 of 1")
        analyst.press("3")
        analyst.click("#manage")
        analyst.replace("#managed input", "long")
        analyst.replace("#managed input", "slide", 1)
        analyst.replace("#managed input", "half a na", 2)
        analyst.press("Escape")
        assert analyst.run("state.classes.map((item) => item.name)") == ["long", "slide", "VT"]
        assert httpx.post(
            f"{address[0]}step", json={"action": "show", "tab": "script"}, trust_env=False
        ).is_success

        process.kill()
        process.wait()
        analyst.press("2")
        assert "does not answer" in analyst.text("#notice")
        analyst.press("w")
        analyst.type("clear onset")
        analyst.press("Enter")

    with server(scan, address[1]) as (process, _):
        analyst.press("s")  # the open page stayed where it was, and carries on, with the note first
        assert analyst.open(f"{address[0]}#event={ids[0]}") == ids[0]
        if os.name == "posix":
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
            scan.with_name("events.reviewed.csv").unlink()  # Ctrl-C exported it

    assert main(["review", str(scan), "--export"]) == 0
    copy = shutil.copy(scan.with_name("events.reviewed.csv"), scan.parents[1])
    exported, rest = read_table(copy), [""] * (len(ids) - 5)
    assert exported.id.tolist() == [*ids, "added-1"]
    assert exported.label.tolist() == ["VT", "long", "long", "VT", "noise", *rest, "long"]
    assert exported.review_state.tolist() == ["", "", "", "moved", "rejected", *rest, "added"]
    assert exported.review_note[:3].tolist() == ["clear onset", "", "faint"]
    starts[3] -= 2
    assert [pd.Timestamp(t).timestamp() for t in exported.start] == pytest.approx(
        [*starts, starts[5] - 18], abs=0.1, rel=0
    )
    assert exported.end[:-1].tolist() == found.end.tolist()
    assert tremora.train(copy, "psd_tree").card.counts == [2, 3, 1]


def test_classes_are_added_undone_and_arranged(served, analyst):
    address, labels = served
    analyst.open(f"{address}#event=c0")
    analyst.press("1", "2", "n")
    analyst.until("document.querySelector('#similar figure:nth-child(2) svg')")
    analyst.type("rokfall")
    analyst.press("Enter", "z")
    assert (labels.classes, len(labels.reviewed())) == (["upcall", "moan"], 2)
    analyst.press("n")
    analyst.type(MARKUP)
    analyst.click("h1")
    shown = analyst.press("Enter")
    assert (MARKUP in analyst.text("#classes"), len(labels.reviewed())) == (True, 2)
    assert analyst.press("Shift+Digit1", "Shift+Digit3") == shown
    analyst.click("#manage")
    analyst.replace("#managed input", "right whale")
    analyst.click("#managed [title='Move up']", 2)
    assert labels.classes == ["right whale", MARKUP, "moan"]
    assert labels.names[int(shown[1])] == (MARKUP, "right whale")


def test_events_are_found_again_and_a_family_is_labelled_at_once(served, analyst):
    address, labels = served
    analyst.open(f"{address}#event=c2&in=other/calls.csv")
    assert "came from other/calls.csv" in analyst.text("#notice")
    assert [analyst.press(key) for key in ("ArrowRight", "ArrowRight", "ArrowLeft")] == ["c3", "c4", "c3"]
    analyst.page.go_back()
    analyst.until("state.event.id === 'c4'")
    analyst.settled()
    analyst.click("#family")
    analyst.press("2")
    assert labels.names == [("moan",), ()] * 3
    assert "3 events labelled" in analyst.text("#notice")
    analyst.click("#progress [data-id=unlabelled]")
    for _ in range(2):
        analyst.click("[data-sort=id]")
    assert analyst.page.locator("#rows tbody a").all_inner_texts() == ["c5", "c3", "c1"]
    assert (analyst.click("#rows tbody a"), analyst.press("1")) == ("c5", "c3")
    analyst.click("[aria-label='Select this page']")
    analyst.press("r")
    assert [labels.edited(i).rejected for i in (1, 3, 5)] == [True, True, False]
    assert analyst.click("[data-queue=informative]") == "Nothing left in this queue"
    assert analyst.page.is_visible("#blank")


def test_a_box_is_dragged_nudged_and_typed(served, analyst):
    address, labels = served
    analyst.open(f"{address}#event=c2")
    assert analyst.run("plot.view.range") == [0, 575]
    analyst.replace("#edge-low", "51.2345")
    analyst.press("Enter")
    analyst.drag((2.75, 400), (2.75, 300))
    analyst.replace("#edge-end", "3.125")
    analyst.press("Enter")
    analyst.type(",,,")  # faster than the server answers
    analyst.settled()
    event = labels.edited(2).event
    assert (event.start, event.end, event.band) == (2.485, 3.125, (51.2345, pytest.approx(300, abs=3)))
    for field, text, problem in [
        ("high", "100000", "above 24,000 Hz"),
        ("high", "16,000", "not understood"),
        ("end", "99", "outside its recording"),
    ]:
        before = analyst.of(f"#edge-{field}", "e.value")
        analyst.replace(f"#edge-{field}", text)
        analyst.press("Enter")
        assert problem in analyst.text("#notice")
        assert (analyst.of(f"#edge-{field}", "e.value"), labels.edited(2).event) == (before, event)
    analyst.press("-", "-")
    assert len(analyst.run("plot.view.neighbors")) == 5
    analyst.drag((3.125, 200), (analyst.run("plot.end") + 1, 200))
    assert labels.edited(2).event.end <= 7


WATCH = """void (window.heard = new Promise((done) => {
    const [sound, cursor, places] = [...["sound", "cursor"].map((id) => document.getElementById(id)), []];
    const note = () => cursor.hidden || places.push(cursor.offsetLeft);
    new MutationObserver(note).observe(cursor, { attributes: true });
    const end = ({ type }) => done([sound.error?.message ?? type, sound.duration, cursor.hidden, places]);
    sound.onended = sound.onerror = end;
}))"""


@pytest.mark.parametrize("analyst", ["chromium", "firefox"], indirect=True)
def test_sound_plays_under_a_moving_cursor(served, analyst):
    analyst.open(f"{served[0]}#event=c2")
    analyst.run(WATCH)
    analyst.press("p")
    outcome, duration_s, cursor_gone, places = analyst.run("window.heard")
    if outcome == "OnMediaSinkAudioError":
        pytest.skip("Firefox finds no sound output; PulseAudio's null sink will do")
    assert (outcome, duration_s, cursor_gone) == ("ended", pytest.approx(1.5, abs=0.01), True)
    assert places == sorted(places)
    assert places[-1] > places[0]


@pytest.mark.skipif(
    not hasattr(os, "geteuid") or os.geteuid() or not shutil.which("curl"), reason="needs root"
)
def test_another_account_is_kept_out_unless_it_has_the_token(served):
    def status(address, user):
        command = ["curl", "-q", "--noproxy", "*", "-so", os.devnull, "-w", "%{http_code}", address]
        return subprocess.run(command, user=user, capture_output=True, text=True, check=True).stdout

    assert [status(served[0], user) for user in (0, 65534)] == ["200", "403"]
    assert status(f"{served[0]}?token=secret", 65534) == "200"
