"""Hourly counts, warnings and alerts. Hooks are a script of the test's own and a server on loopback."""

import json
import os
import signal
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import obspy
import pandas as pd
import psutil
import pytest
import yaml

import tremora
from tremora import TremoraError
from tremora.api.invocation import Invocation
from tremora.data import simulate
from tremora.io.recordings.live import FileFeed

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_report")]

T0, RATE = obspy.UTCDateTime(2020, 1, 1), 50
SWARM = {"rate": 60, "window_s": 600}


def pair(stream):
    return stream.select(station="[SE]*", channel="HHZ")


@pytest.fixture(scope="module")
def swarm():
    """Eighty minutes with three lone events, and a swarm of 30 from minute 30 to 40."""
    origins = [300, 900, *range(1800, 2400, 20), 4000]
    return pair(simulate.simulate_recording([(at, "VT") for at in origins], 4800, seed=1))


@pytest.fixture
def command(tmp_path):
    """A hook that appends what it is given to a file, and the function that reads that."""
    script = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read()); print('noise')"
    (told := tmp_path / "told.jsonl").touch()
    return [sys.executable, "-c", script, str(told)], lambda: list(map(json.loads, told.open()))


@pytest.fixture
def webhook():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body, status = self.rfile.read(int(self.headers["Content-Length"])), server.statuses.pop(0)
            server.posts += [json.loads(body)] * (status == 200)
            self.send_response(status)
            self.end_headers()

        def log_message(self, *args):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts, server.statuses = [], [200] * 9
        server.url = f"http://127.0.0.1:{server.server_port}/secret"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def test_counts_add_up_to_the_bulletin_and_the_coverage(model, stream, tmp_path):
    late = stream.copy()
    for trace in late:
        trace.stats.starttime += 3360
    late += late.select(station="EAST").slice(T0 + 3740, T0 + 3800).copy()
    late[-1].stats.starttime += 2 * 3600
    found = tremora.scan(model, late, output=tmp_path)
    counts = pd.read_csv(tmp_path / "counts.csv")
    assert counts["hour"].str[11:16].tolist() == ["00:00", "01:00", "02:00", "03:00"]
    assert counts["events"].tolist() == [3, 4, 0, 0]
    assert counts[[*model.classes, "unknown"]].sum()[lambda n: n > 0].to_dict() == dict(
        found["predicted"].value_counts()
    )
    np.testing.assert_allclose(counts["hours_covered"] * 3600, [240, 360, 0, 60], atol=0.3)
    assert counts["live_stations"].tolist() == [4, 4, 0, 1]


def test_a_swarm_raises_one_alert_however_the_scan_is_restarted(swarm, command, webhook, tmp_path, capfd):
    hook, told = command
    config = {"alerts": SWARM | {"command": hook, "webhook": webhook.url}}
    for end, alerts in ((1700, 0), (2100, 1), (2300, 1), (4800, 1), (4800, 1)):
        found = tremora.detect(swarm, output=tmp_path / "scan", end=T0 + end, config=config)
        assert len(told()) == alerts
    assert told() == webhook.posts == found.attrs["alerts"]
    assert told()[0]["events"] == found["id"][found["start"] > "2020-01-01T00:30"][:10].tolist()
    assert obspy.UTCDateTime(told()[0]["time"]) - T0 == pytest.approx(1950, abs=50)
    assert "noise" not in capfd.readouterr().out
    assert "secret" not in (tmp_path / "scan/alerts.json").read_text()


def glitchy():
    """Two hours in which one station has local bursts every 40 s, which no other confirms."""
    rng = np.random.default_rng(0)
    motion = simulate.noise(rng, 7200 * RATE, RATE)
    for at in range(100, 7100, 40):
        motion[1, 0, at * RATE :][: 2 * RATE] += rng.normal(0, 20, 2 * RATE)
    return motion


@pytest.mark.parametrize("swarming", [False, True])
def test_a_lost_station_is_no_swarm_and_hides_none(swarming):
    motion, rng = glitchy(), np.random.default_rng(1)
    for at in range(6010, 6800, 10) if swarming else ():
        motion[..., at * RATE :][..., : 9 * RATE] += simulate.ground_motion("VT", rng, 9 * RATE, RATE)
    stream = pair(simulate.as_stream(motion, T0, RATE))
    stream[0].trim(T0, T0 + 3600)
    found = tremora.detect(
        stream,
        config={"alerts": SWARM | {"silent_s": 900}},
        overrides=["scan=sta_lta", "recordings.mend_faults=false"],
    )
    assert len(found) > 80  # the bursts are listed, at 90 an hour
    raised = [(alert["rule"], alert["subject"]) for alert in found.attrs["alerts"]]
    assert raised == [("silent", "SUMT"), *[("rate", "any")] * swarming]


def test_new_stations_are_no_swarm():
    motion = glitchy()
    motion[2, 0] = motion[1, 0]  # the bursts are small events near EAST, and the newcomer WEST sees them too
    stream = simulate.as_stream(motion, T0, RATE).select(channel="HHZ")
    assert len(tremora.detect(stream, config={"alerts": SWARM}).attrs["alerts"]) == 1
    stream.select(station="WEST")[0].trim(T0 + 5000)
    found = tremora.detect(stream, config={"alerts": SWARM})
    assert len(found) > 40 and not found.attrs["alerts"]


def test_tremor_raises_one_rsam_alert_and_a_spike_none():
    rng = np.random.default_rng(0)
    motion = simulate.noise(rng, 3600 * RATE, RATE)
    motion[..., 600 * RATE] = 1e6
    motion[..., 1500 * RATE : 2700 * RATE] *= 10
    found = tremora.detect(pair(simulate.as_stream(motion, T0, RATE)), overrides=["alerts.rsam={SUMT:80}"])
    (alert,) = found.attrs["alerts"]
    assert (alert["rule"], alert["stations"], alert["time"][14:16]) == ("rsam", ["SUMT"], "30")


def test_a_feed_that_falls_silent_is_told_of_while_it_is_followed(
    stream, save, command, tmp_path, monkeypatch
):
    (hook, told), poll, clock = command, FileFeed.poll, [0.0]

    def a_minute_later(self):
        clock[0] += 60
        if told():
            raise KeyboardInterrupt
        return poll(self)

    monkeypatch.setattr(FileFeed, "poll", a_minute_later)
    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    config = {
        "alerts": {"silent_s": 900, "command": hook},
        "scan": {"live": {"poll_s": 0.01, "idle_s": 3000}},
    }
    files = save(stream.select(station="EAST"), tmp_path / "files")
    tremora.detect(files, follow=True, on_event=len, config=config)
    assert [alert["subject"] for alert in told()] == ["EAST"] and 900 <= clock[0] < 1500


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        ([sys.executable, "-c", "raise SystemExit('no modem')"], "exit status 1: no modem"),
        ([sys.executable, "-c", "import time; time.sleep(60)"], "took over"),
        (["./no such program"], "cannot be run"),
    ],
)
def test_a_failing_command_never_stops_the_scan(stream, hook, message, caplog):
    timeout_s = 0.3 if message == "took over" else 60
    found = tremora.detect(stream, config={"alerts": {"rate": 3, "command": hook, "timeout_s": timeout_s}})
    assert len(found) == 7 and message in caplog.text


def test_a_webhook_that_was_down_gets_the_alert_later_and_once(stream, webhook, tmp_path, caplog):
    webhook.statuses[0] = 503
    for posts in (0, 1, 1):
        tremora.detect(stream, output=tmp_path, config={"alerts": {"rate": 3, "webhook": webhook.url}})
        assert len(webhook.posts) == posts
    assert "HTTP 503" in caplog.text and "secret" not in caplog.text


def test_a_webhook_that_drips_its_reply_is_given_up_in_time(stream, caplog):
    done = threading.Event()

    class Dripping(BaseHTTPRequestHandler):
        def do_POST(self):
            self.wfile.write(b"HTTP/1.1 200 OK\r\nSlow: ")
            for _ in range(600):
                if not done.wait(0.05):
                    self.wfile.write(b"x")
            done.set()

    with HTTPServer(("127.0.0.1", 0), Dripping) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        alerts = {"rate": 3, "webhook": f"http://127.0.0.1:{server.server_port}", "timeout_s": 0.3}
        tremora.detect(stream, config={"alerts": alerts})
        still_dripping = not done.is_set()
        done.set()
    assert still_dripping and "alerts.webhook failed (it took over 0.3 s)" in caplog.text


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_ends_a_hook_and_what_it_started(stream, tmp_path):
    script = (
        "import os, subprocess, sys; sys.stdin.read()\n"
        "child = subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(60)'])\n"
        "with open(sys.argv[1], 'w') as file: print(os.getpid(), child.pid, file=file)\n"
        "os.kill(int(sys.argv[2]), 2); child.wait()"
    )
    hook = [sys.executable, "-c", script, str(tmp_path / "pids"), str(os.getpid())]
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            tremora.detect(stream, config={"alerts": {"rate": 3, "command": hook}})
    finally:
        signal.signal(signal.SIGINT, earlier)
    pids = list(map(int, (tmp_path / "pids").read_text().split()))
    for pid in pids:
        with suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
            psutil.Process(pid).wait(1)
        with suppress(psutil.NoSuchProcess):
            assert psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    assert len(pids) == 2


def test_an_old_episode_is_listed_but_calls_no_hook(stream, command):
    found = tremora.detect(stream, config={"alerts": {"rate": 3, "command": command[0], "max_age_s": 3600}})
    assert len(found.attrs["alerts"]) == 1 and not command[1]()


def test_a_class_name_reaches_the_hook_as_data(model, stream, command):
    name = "$(echo VT); `x` \"'"
    awkward = replace(model, card=replace(model.card, classes=["LP", name, "rockfall"]))
    tremora.scan(
        awkward.deciding(novelty=None), stream, config={"alerts": {"rate": {name: 2}, "command": command[0]}}
    )
    assert [alert["subject"] for alert in command[1]()] == [name]


def test_hooks_never_come_from_a_models_folder_nor_go_into_one(model, stream, command, tmp_path):
    alerts = {"rate": 1, "command": command[0]}
    replace(model, card=replace(model.card, config=model.card.config | {"alerts": alerts})).save(
        tmp_path / "m"
    )
    assert not tremora.scan(tmp_path / "m", stream).attrs["alerts"]
    (tmp_path / "m/config.yaml").write_text(yaml.safe_dump({"alerts": alerts}))
    with pytest.raises(TremoraError, match=r"sets alerts\.command"):
        tremora.scan(tmp_path / "m", stream, config=tmp_path / "m/config.yaml")
    assert not command[1]() and "notify" not in Invocation(overrides=["alerts.command=notify"]).config_text()


def test_a_scan_warns_when_it_departs_from_training(model, stream, bulletin, tmp_path, monkeypatch, caplog):
    assert not [text for text in bulletin.attrs["warnings"] if "unknown" in text or "stations differ" in text]
    monkeypatch.undo()  # the report is wanted here
    motion, t = simulate.noise(np.random.default_rng(0), 600 * RATE, RATE), np.arange(20 * RATE) / RATE
    for at in range(80, 560, 80):
        motion[..., at * RATE :][..., : len(t)] += (
            300 * np.sin(2 * np.pi * 17 * t) * np.hanning(len(t)) ** 0.2
        )
    strange = simulate.as_stream(motion, T0, RATE)
    strange.select(station="COVE")[0].stats.station = "NEW"
    tremora.scan(model, strange, output=tmp_path)
    page = (tmp_path / "report.html").read_text()
    for text in (
        "6 of 6 events are unknown",
        "have a novelty above",
        "COVE had no data, and NEW played no part",
    ):
        assert text in caplog.text and text in page
    assert "Unlike any training event" in page
