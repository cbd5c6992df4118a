import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

import tremora
from tremora.api.reviewing import open_review
from tremora.cli import main
from tremora.errors import TremoraError
from tremora.io.tables import read_table, write_csv

pytest.importorskip("fastapi")

from fastapi.testclient import TestClient

from tremora.pages.review_server import listen, review_app

MARKUP = "<b>=ash</b>"


@pytest.fixture
def table(catalog):
    table = read_table(catalog)
    return table.assign(path=[str(catalog.parent / path) for path in table.path])


@pytest.fixture
def unlabelled(table, tmp_path):
    write_csv(tmp_path / "new.csv", table.assign(label=""))
    return tmp_path / "new.csv"


def client_for(catalog, output, model=None, **options):
    page, source = open_review(catalog, model, output, overrides=[] if model else ["features=psd"], **options)
    return TestClient(review_app(page, source, output), base_url="http://127.0.0.1:8765")


@pytest.fixture
def client(unlabelled, tmp_path):
    return client_for(unlabelled, tmp_path / "out.csv")


def step(client, action, state=None, tab="a", **more):
    seen = {"event": state["event"]["index"], "revision": state["event"]["revision"]} if state else {}
    response = client.post("/step", json={"action": action, "tab": tab, **seen, **more})
    assert response.status_code == 200, response.text
    return response.json()


def test_the_export_trains_a_model_and_the_original_is_untouched(client, table, unlabelled, tmp_path):
    original, state = unlabelled.read_bytes(), step(client, "show")
    for _ in range(18):
        state = step(client, "label", state, label=table.label[state["event"]["index"]])
    assert len(state["event"]["similar"]) == 4
    assert sum(state["event"]["learned"]) == pytest.approx(1)
    step(client, "export")
    model = tremora.train(tmp_path / "out.csv", "psd_tree")
    assert (model.classes, sum(model.card.counts)) == (["LP", "VT", "rockfall"], 18)
    assert unlabelled.read_bytes() == original


def test_two_tabs_do_not_lose_each_others_work(client):
    left, right = step(client, "show"), step(client, "show", tab="b")
    assert left["event"]["index"] != right["event"]["index"]
    step(client, "label", right, tab="b", label="LP")
    step(client, "label", left, label="VT")
    refused = step(client, "label", left, tab="b", label="LP")  # from a screen that is out of date
    assert "another tab made this event VT" in refused["warning"]
    undone = step(client, "undo", tab="b")
    assert (undone["event"]["index"], undone["event"]["label"]) == (right["event"]["index"], None)
    assert step(client, "show", left)["event"]["label"] == "VT"


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "example.org:8765"},
        {"Origin": "http://example.org"},
        {"Origin": "http://127.0.0.1:9999"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
    ids=str,
)
def test_other_sites_pages_are_refused(client, headers, tmp_path):
    skip = {"action": "skip", "tab": "a", "event": 0}
    assert client.post("/step", json=skip, headers=headers).status_code == 403
    assert client.get("/sound/0", headers=headers).status_code == 403
    assert client.post("/step", json=skip, headers={"Content-Type": "text/plain"}).status_code == 403
    assert not (tmp_path / "out.decisions.jsonl").exists()
    assert client.get("/sound/0", headers={"Host": "localhost:9000"}).content.startswith(b"RIFF")
    assert "frame-ancestors 'none'" in client.get("/").headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    "body", [{"action": "skip", "event": -1}, {"action": "label"}, {"action": "class", "label": "x" * 500}]
)
def test_a_bad_step_is_explained(client, body):
    response = client.post("/step", json={"tab": "a", **body})
    assert response.status_code == 400
    assert response.json()["error"].endswith(".")


def test_a_scans_events_show_its_scores(catalog, table, tmp_path):
    import obspy

    starts = [obspy.read(path, headonly=True)[0].stats.starttime for path in table.path[:6]]
    rows = "".join(f"e{i},{start + 5},{start + 25},VT,0.8,0.2,0.8\n" for i, start in enumerate(starts))
    (tmp_path / "events.csv").write_text("id,start,end,predicted,confidence,p_LP,p_VT\n" + rows)
    client = client_for(tmp_path / "events.csv", tmp_path / "out.csv", waveforms=list(table.path[:6]))
    state = step(client, "show")
    assert ([c["name"] for c in state["classes"]], state["event"]["model"]) == (["LP", "VT"], [0.2, 0.8])
    step(client, "label", state, label="LP")
    step(client, "export")
    assert sorted(read_table(tmp_path / "out.csv").label) == [""] * 5 + ["LP"]


def test_a_models_scores_are_shown(catalog, model, tmp_path):
    state = step(client_for(catalog, tmp_path / "out.csv", model), "show", event=3)
    expected = model.predict(catalog).loc[3, [f"p_{c['name']}" for c in state["classes"]]]
    assert state["event"]["model"] == pytest.approx(expected.tolist())


def test_no_other_file_is_overwritten(unlabelled, tmp_path, capsys):
    (tmp_path / "mine.csv").write_text("mine")
    for output, problem in (unlabelled, "also an input"), (tmp_path / "mine.csv", "earlier review"):
        assert main(["review", str(unlabelled), "-o", str(output)]) == 2
        assert problem in capsys.readouterr().err


def test_the_server_listens_on_loopback_only_and_names_a_busy_port():
    with listen(0) as listener:
        host, port = listener.getsockname()
        assert host == "127.0.0.1"
        with pytest.raises(TremoraError, match=f"Port {port} cannot be used"):
            listen(port)


@contextmanager
def server(catalog, port):
    run = "import sys; from tremora.cli import main; sys.exit(main())"
    arguments = ["review", str(catalog), "--port", str(port), "features=psd", "review.classes=[LP,VT]"]
    with subprocess.Popen(
        [sys.executable, "-c", run, *arguments], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process, re.search(r"http://127.0.0.1:(\d+)/", process.stdout.readline())
        finally:
            process.kill()


@pytest.mark.browser
def test_every_label_given_by_keyboard_outlives_a_killed_server(unlabelled, page):
    def press(key):
        """Return the event that was on the screen."""
        shown = page.inner_text("#name").removeprefix("Event ")
        page.keyboard.press(key)
        page.wait_for_selector("body[aria-busy=false]")
        return shown

    with server(unlabelled, 0) as (process, address):
        page.goto(address[0])
        page.wait_for_selector("#picture svg")
        given = {press("1"): "LP", press("2"): "VT"}
        press("n")
        page.keyboard.type(MARKUP)
        press("Enter")
        given[press("3")] = MARKUP
        skipped, mistaken = press("s"), press("1")
        press("z")
        given[press("2")] = "VT"
        assert list(given)[-1] == mistaken
        assert skipped not in given
        with page.expect_response("**/sound/*") as sound:
            press("p")
        assert sound.value.ok
        press("m")
        given[press("1")] = "LP"

        process.kill()
        process.wait()
        waiting = press("2")
        assert "does not answer" in page.inner_text("#notice")

    with server(unlabelled, address[1]) as (process, _):
        assert press("2") == waiting  # the open page stayed where it was, and carries on
        given[waiting] = "VT"
        page.reload()
        page.wait_for_selector("#picture svg")
        assert "6 reviewed" in page.inner_text("#progress")
        assert MARKUP in page.inner_text("#classes")
        if os.name == "posix":
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
            unlabelled.with_name("new.reviewed.csv").unlink()  # Ctrl-C exported it

    assert main(["review", str(unlabelled), "--export"]) == 0
    exported = read_table(unlabelled.with_name("new.reviewed.csv"))
    assert {row.id: row.label for row in exported.itertuples() if row.label} == given
