import base64
import io
import json
import socket
import sys
import tracemalloc
import wave

import numpy as np
import obspy
import pytest
import soundfile

import tremora
from tremora.api.reviewing import open_review
from tremora.cli import main
from tremora.errors import TremoraError
from tremora.io.tables import read_table, write_csv
from tremora.pages.render import class_colors

pytest.importorskip("fastapi")

import httpx
from fastapi.testclient import TestClient

from tremora.pages.workbench import access
from tremora.pages.workbench.server import listen, review_app


@pytest.fixture
def table(catalog):
    table = read_table(catalog)
    return table.assign(path=[str(catalog.parent / path) for path in table.path])


@pytest.fixture
def unlabelled(table, tmp_path):
    write_csv(tmp_path / "new.csv", table.assign(label=""))
    return tmp_path / "new.csv"


def client_for(catalog, output, model=None, overrides=(), **options):
    words = [*([] if model else ["features=psd"]), *overrides]
    page, source = open_review(catalog, model, output, overrides=words, **options)
    return TestClient(
        review_app(page, source, output, "t"), "http://127.0.0.1:8765", headers={"Authorization": "token t"}
    )


@pytest.fixture
def client(unlabelled, tmp_path):
    return client_for(unlabelled, tmp_path / "out.csv")


def step(client, action, state=None, tab="a", **more):
    seen = {"event": state["event"]["index"], "revision": state["event"]["revision"]} if state else {}
    response = client.post("/step", json={"action": action, "tab": tab, **seen, **more})
    assert response.status_code == 200, response.text
    return response.json()


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"action": "skip", "event": -1}, "no event number -1"),
        ({"action": "label"}, "no event number"),
        ({"action": "add", "event": 0}, "Give the event's start"),
        ({"action": "add", "event": 0, "start": 9, "end": 8}, "must end after it starts"),
        ({"action": "add", "event": 0, "start": -5}, "outside its recording"),
        ({"action": "add", "event": 0, "start": 1, "end": 1e300}, "within a day"),
        ({"action": "add", "event": 0, "start": 1, "band": [5, 2]}, "must run upwards"),
        ({"action": "rename", "label": "none such"}, 'no class "none such"'),
        ({"action": "next", "event": 0, "table": {"since": "noon"}}, '"noon" is not a time'),
        ({"action": "class", "label": "x" * 500}, "at most 100 characters"),
    ],
)
def test_a_bad_step_is_explained(client, body, message):
    response = client.post("/step", json={"tab": "a", **body})
    assert response.status_code == 400
    assert message in response.json()["error"]


def test_a_scans_events_show_its_scores(catalog, table, tmp_path):
    starts = [obspy.read(path, headonly=True)[0].stats.starttime for path in table.path[:6]]
    rows = "".join(f"e{i},{start + 5},{start + 25},VT,0.8,0.2,0.8\n" for i, start in enumerate(starts))
    (tmp_path / "events.csv").write_text("id,start,end,predicted,confidence,p_LP,p_VT\n" + rows)
    client = client_for(tmp_path / "events.csv", tmp_path / "out.csv", waveforms=list(table.path[:6]))
    state = step(client, "show")
    assert ([c["name"] for c in state["classes"]], state["event"]["model"]) == (["LP", "VT"], [0.2, 0.8])
    step(client, "label", state, label="LP")
    step(client, "export")
    assert sorted(read_table(tmp_path / "out.csv").label) == [""] * 5 + ["LP"]


@pytest.mark.slow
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


def test_a_stranger_needs_the_token_once(client):
    del client.headers["Authorization"]
    for path in "/", "/sound/0", "/view/0", "/?token=é":
        assert client.get(path).status_code == 403
    assert client.post("/step", json={"action": "show", "tab": "a"}).status_code == 403
    assert "HttpOnly" in client.get("/?token=t").headers["Set-Cookie"]
    assert step(client, "show")["total"] == 36


@pytest.mark.skipif(sys.platform != "linux", reason="one of the two ways is Linux's")
@pytest.mark.parametrize("is_ours", [access._listed_as_ours, access._held_by_our_process])
def test_a_connection_is_known_as_the_owners_while_it_is_open(is_ours):
    pytest.importorskip("psutil")
    with listen(0) as listener:
        with socket.create_connection(listener.getsockname()) as own:
            ends = own.getsockname(), listener.getsockname()
            assert is_ours(*ends)
        assert not is_ours(*ends)


def test_unreadable_events_say_why_and_can_be_rejected(table, tmp_path):
    table.loc[1, "path"] = "lost.mseed"
    write_csv(tmp_path / "new.csv", table[:6])
    client = client_for(tmp_path / "new.csv", tmp_path / "out.csv")
    (row,) = client.post("/table", json={"query": {"state": "unreadable"}}).json()["rows"]
    assert (row["id"], "lost.mseed: no such file" in row["note"]) == ("2", True)
    state = step(client, "show", id="2")
    assert "no such file" in client.get(f"/view/{row['index']}").json()["error"]
    assert (state["unreadable"], step(client, "reject", state)["rejected"]) == (1, 1)


def test_an_event_is_opened_by_its_id_or_that_of_one_of_its_windows(client):
    assert [step(client, "show", id=name)["event"]["id"] for name in ("7", "12/3")] == ["7", "12"]
    assert 'no event with the id "99"' in step(client, "show", id="99")["warning"]


def test_a_searchs_hits_open_with_the_best(table, tmp_path):
    write_csv(tmp_path / "hits.csv", table[:4].assign(label="", score=[0.9, 0.8, 0.7, 0.6], query="q"))
    state = step(client_for(tmp_path / "hits.csv", tmp_path / "out.csv"), "show")
    assert (state["queue"], state["event"]["id"], state["event"]["family"]["size"]) == ("table", "1", 4)


def test_several_events_are_labelled_by_one_decision(client):
    state = step(client, "label", step(client, "show"), events=[3, 4, 9], label="LP")
    assert client.post("/matches", json={"label": "LP"}).json() == [3, 4, 9]
    assert step(client, "undo", state)["reviewed"] == 0


@pytest.mark.parametrize("states_what_it_saw", [True, False])
def test_a_bulk_label_leaves_another_tabs_newer_decisions_alone(client, states_what_it_saw):
    step(client, "label", step(client, "show", tab="b", event=9), tab="b", label="ash")
    mine = step(client, "label", step(client, "show", event=0), label="LP")
    step(client, "reject", step(client, "show", tab="b", event=4), tab="b")
    seen = {"seen": mine["seen"]} if states_what_it_saw else {}
    state = step(client, "label", mine, events=[3, 4, 9], label="LP", **seen)
    assert (state["left"], client.post("/matches", json={"label": "LP"}).json()) == ([4], [0, 3, 9])
    assert step(client, "label", state, events=[4], label="LP")["rejected"] == 0


def test_a_class_that_another_tab_merged_does_not_come_back(client):
    step(client, "class", label="LP")
    mine = step(client, "class", label="VT")
    step(client, "rename", tab="b", label="LP", to="VT")
    state = step(client, "label", mine, label="LP", seen=mine["seen"])
    assert ("renamed or removed" in state["warning"], len(state["classes"])) == (True, 1)


def test_a_tab_carries_on_when_another_deletes_its_event(client):
    added = step(client, "add", step(client, "show", event=0), start=1, end=5)
    step(client, "undo", added, tab="b", undoes=added["event"]["addition"])
    state = step(client, "label", added, label="LP")
    assert ("deleted event added-1" in state["warning"], state["reviewed"], state["total"]) == (True, 0, 36)


def test_after_a_restart_a_new_tab_undoes_for_closed_tabs_only(client, unlabelled, tmp_path):
    for tab, name in ("closed", "LP"), ("open", "VT"):
        step(client, "class", tab=tab, label=name)
    again = client_for(unlabelled, tmp_path / "out.csv")
    assert step(again, "show", tab="open")["undo"]["what"] == "adding the class VT"
    assert step(again, "show", tab="new")["undo"]["what"] == "adding the class LP"
    state = step(again, "undo", tab="a script")
    assert (state["message"], len(state["classes"])) == ("There is nothing to undo.", 2)


def test_an_id_is_found_before_the_rows_that_only_contain_it(client):
    def found(text):
        state = step(client, "find", event=20, table={"text": text, "sort": "id", "descending": True})
        return state.get("warning") or state["event"]["id"]

    assert [found(text) for text in (" 3", "mseed", "none such")] == ["3", "36", "No event matches."]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"action": "note", "note": "half \ud83d"}, "The note holds half of a character"),
        ({"action": "note", "note": "x" * 2001}, "The note should have at most 2000 characters"),
        ({"action": "class", "label": "\ud83d"}, "must be printable"),
        ({"action": "rename", "label": "\ud83d"}, "There is no class"),
        ({"action": "show", "tab": "\ud83d"}, '"tab" holds half of a character'),
        ({"action": "move", "start": float("nan")}, '"start" should be a finite number'),
        ({"action": "next", "table": {"lowest": "x"}}, "The lowest score should be a valid number"),
    ],
)
def test_a_malformed_step_is_explained_in_words(client, body, message):
    text = json.dumps({"tab": "a", "event": 0, **body})
    response = client.post("/step", content=text, headers={"Content-Type": "application/json"})
    assert (response.status_code in (400, 422), message in response.json()["error"]) == (True, True)
    assert "filter's lower corner should be" in client.get("/view/0?low_hz=-1").json()["error"]


@pytest.mark.slow
@pytest.mark.parametrize("length", [{"Content-Length": str(200 << 20)}, {}], ids=["stated", "chunked"])
def test_a_request_of_200_mb_is_refused_before_it_takes_the_memory(served, length):
    piece = b" " * 2**20
    headers = {"Content-Type": "application/json", **length}
    tracemalloc.start()
    try:
        response = httpx.post(
            f"{served[0]}step", content=iter([piece] * 200), headers=headers, trust_env=False, timeout=60
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (response.status_code, "limit of 8 MiB" in response.json()["error"]) == (413, True)
    assert peak < 50 << 20


def test_moving_one_edge_leaves_the_others_as_the_catalogue_has_them(calls, tmp_path):
    rows = f"{calls.parent}/bay.wav,0.512345678,7.25,50.123456,30000\n{calls.parent}/bay.wav,2,3,,\n"
    (tmp_path / "c.csv").write_text("path,start,end,low_hz,high_hz\n" + rows)
    client = client_for(tmp_path / "c.csv", tmp_path / "out.csv")
    state, view = step(client, "show", event=0), client.get("/view/0").json()
    state = step(client, "move", state, band=[60, view["band"][1]])
    state = step(client, "move", state, start=view["pick"]["start"], end=1)
    step(client, "export")
    row = read_table(tmp_path / "out.csv").loc[0, ["start", "end", "low_hz", "high_hz"]]
    assert row.astype(float).tolist() == [0.512345678, 1, 60, 30000]


def test_a_call_with_no_band_opens_at_its_own_frequencies(calls, tmp_path):
    write_csv(tmp_path / "c.csv", read_table(calls)[["start", "end"]].assign(path=calls.parent / "bay.wav"))
    client = client_for(tmp_path / "c.csv", tmp_path / "out.csv")
    assert 330 < client.get("/view/2").json()["range"][1] < 700  # it rises from 80 to 330 Hz
    assert client.get("/view/2?bottom_hz=5000").json()["range"] == [5000, 24000]


def test_a_class_has_its_colour_of_the_reports_also_once_renamed(catalog, tmp_path):
    page, _ = open_review(
        catalog, None, tmp_path / "out.csv", overrides=["features=psd", "review.classes=[ash]"]
    )
    reported = class_colors(["LP", "VT", "rockfall"])
    assert page.colors().items() > reported.items()
    page.labels.rename("LP", "zz")
    assert page.colors()["zz"] == reported["LP"]


T0 = obspy.UTCDateTime(2020, 1, 1)


def record(folder, kind):
    """Two minutes of faint noise, with a click at 30 s and a louder one at 62 s."""
    rate = 100 if kind == "mseed" else 2000
    x = np.random.default_rng(0).normal(0, 1e-3, 120 * rate)
    x[[30 * rate, 62 * rate]] = 0.3, 0.9
    if kind == "mseed":
        obspy.Trace(x, {"sampling_rate": rate, "starttime": T0, "channel": "HHZ"}).write(folder / "a.mseed")
    elif kind == "wav":
        x[: 28 * rate] = 0  # silence, which an event's own reading would trim
        soundfile.write(folder / "a.wav", x, rate)
    elif kind == "slowed":  # twice, as a bat detector's file says in its GUANO chunk
        soundfile.write(folder / "a.wav", x, rate // 2)
        text, data = (
            f"GUANO|Version: 1.0\nTE: 2\nSamplerate: {rate}\n".encode(),
            (folder / "a.wav").read_bytes(),
        )
        data += b"guan" + len(text).to_bytes(4, "little") + text + b"\n" * (len(text) % 2)
        (folder / "a.wav").write_bytes(b"RIFF" + (len(data) - 8).to_bytes(4, "little") + data[8:])
    else:
        for minute in 0, 1:
            soundfile.write(
                folder / f"20200101_000{minute}00.wav", x[minute * 60 * rate :][: 60 * rate], rate
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rows", "zero"),
    [
        (
            "mseed",
            "start,end\n2020-01-01T00:00:29Z,2020-01-01T00:00:35Z\n2020-01-01T00:01:05Z,",
            T0.timestamp,
        ),
        ("mseed", "path,start,end\na.mseed,29,35\na.mseed,65,70", 0),
        ("mseed", "path\na.mseed\na.mseed", 0),
        (
            "mseed",
            "path,start,whole_file\na.mseed,2020-01-01T00:00:29Z,true\na.mseed,2020-01-01T00:01:05Z,",
            T0.timestamp,
        ),
        ("wav", "path,start,end\na.wav,29,35\na.wav,65,70", 0),
        ("slowed", "path,start,end\na.wav,58,70\na.wav,130,140", 0),
        (
            "minutes",
            "path,start,end,offset_s\n20200101_000000.wav,2020-01-01T00:00:29Z,2020-01-01T00:00:35Z,29\n"
            "20200101_000100.wav,2020-01-01T00:01:05Z,2020-01-01T00:01:09Z,5",
            T0.timestamp,
        ),
    ],
    ids=[
        "by time",
        "seconds",
        "whole file",
        "whole file with a time",
        "sound",
        "slowed sound",
        "a recorder's files",
    ],
)
def test_what_is_seen_at_a_time_is_what_an_event_put_there_reads(tmp_path, kind, rows, zero):
    record(tmp_path, kind)
    (tmp_path / "c.csv").write_text(rows + "\n")
    options = {
        "waveforms": [tmp_path],
        "overrides": ["recordings.mend_faults=false"],
    }  # the clicks are spikes
    client = client_for(tmp_path / "c.csv", tmp_path / "out.csv", **options)
    state = step(client, "show", event=0)

    def click_seen(start, end):
        view = client.get("/view/0", params={"start": zero + start, "end": zero + end, "low_hz": 0}).json()
        highs = np.frombuffer(base64.b64decode(view["traces"][0]["extremes"]), "<i2")[::2]
        return np.interp(highs.argmax(), [0, len(highs)], view["held"]) - zero, view

    assert click_seen(20, 40)[0] == pytest.approx(30, abs=0.03)
    at, view = click_seen(55, 75)
    assert at == pytest.approx(62, abs=0.03)
    assert [other["id"] for other in view["neighbors"]] == ["2"] * ("path\n" not in rows)
    assert view["zero"] == (None if kind in ("wav", "slowed") else T0.timestamp - zero)
    sound = client.get("/sound/0", params={"start": zero + 60, "end": zero + 68, "speed": 2}).content
    with wave.open(io.BytesIO(sound)) as file:
        heard = np.frombuffer(file.readframes(10**7), "<i2")
        assert heard.argmax() / file.getframerate() == pytest.approx(1, abs=0.02)

    for start, end in (-40, 32), (29, 400), (390, 400):
        outside = {"action": "add", "tab": "a", "event": 0, "start": zero + start, "end": zero + end}
        assert "outside its recording" in client.post("/step", json=outside).json()["error"]
    state = step(client, "move", state, start=zero + 28.5, end=zero + 32)
    added = step(client, "add", state, start=zero + 61, end=zero + 64)
    step(client, "move", added, start=zero + 61.5, end=zero + 64)
    step(client, "export")
    read, _ = tremora.read_events(tmp_path / "out.csv", **options)
    for event, (length_s, click_s) in zip(read[::2], [(3.5, 1.5), (2.5, 0.5)], strict=True):
        x = event.samples.flatten().numpy()
        assert np.array([len(x), x.argmax()]) / event.sampling_rate == pytest.approx(
            [length_s, click_s], abs=0.011
        )
