"""Live feeds and services, against servers on loopback."""

import io
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import obspy
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import tremora
from tremora import TremoraError
from tremora.cli import webobs
from tremora.io.recordings.live import FileFeed, Watermark
from tremora.io.recordings.seedlink import SeedLinkFeed
from tremora.io.tables import read_table

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_report")]

T0 = obspy.UTCDateTime(2020, 1, 1)
QUICK = ["scan.live.poll_s=0.05", "scan.live.idle_s=1"]


@pytest.fixture
def trickle(monkeypatch):
    """Take packets a few at a time, as they would come in real time."""
    monkeypatch.setattr("tremora.io.recordings.seedlink._PACKETS_AT_ONCE", 1)
    monkeypatch.setattr("tremora.io.recordings.seedlink._READ_BYTES", 25 * 520)


def test_a_replay_with_late_and_repeated_packets_and_lost_connections_gives_the_bulletin(
    model, seedlink, bulletin, capsys, trickle, caplog
):
    rng = np.random.default_rng(0)
    packets = [*seedlink.packets, *seedlink.packets[::7]]
    delays = rng.uniform(0, 60, len(packets)) * (rng.random(len(packets)) < 0.2)
    order = np.argsort(
        [
            packet[0] - T0 + delay * (packet[0] > T0 + 30)
            for packet, delay in zip(packets, delays, strict=True)
        ]
    )
    seedlink.packets = [packets[i] for i in order]
    seedlink.packets.insert(50, (T0, T0, "EAST", b"\xff" * 512))
    seedlink.hang_ups = [130, 400]
    assert_frame_equal(
        tremora.scan(model, seedlink.address, follow=True, overrides=QUICK), bulletin, check_exact=True
    )
    printed = pd.DataFrame(map(json.loads, capsys.readouterr().out.splitlines()))
    assert_frame_equal(printed.sort_values("start", ignore_index=True), bulletin, check_dtype=False)
    assert not seedlink.hang_ups and "is lost" in caplog.text and "cannot be decoded" in caplog.text
    assert "STATION  OTHER XX" not in seedlink.commands  # the model does not know it


def test_packets_that_never_come_are_a_gap(model, seedlink, bulletin, tmp_path, trickle, seconds):
    lost = [p for p in seedlink.packets if p[2] == "EAST" and T0 + 380 < p[1] < T0 + 400]
    seedlink.packets = [p for p in seedlink.packets if p not in lost]
    span = {"start": T0, "end": T0 + 600, "on_event": len}
    found = tremora.scan(model, seedlink.address, output=tmp_path, follow=True, overrides=QUICK[:1], **span)
    assert found["start"].tolist() == bulletin["start"].tolist()
    gap = read_table(tmp_path / "coverage.csv").query("status == 'gap'")
    assert gap["station"].tolist() == ["EAST"]
    assert seconds(gap["start"]) == pytest.approx(lost[0][1] - T0)
    assert len(list(tmp_path.glob("scores/*/*.npz"))) == 1


def test_a_stopped_feed_carries_on_and_tells_each_event_once(
    model, seedlink, bulletin, tmp_path, trickle, monkeypatch
):
    told, poll = [], SeedLinkFeed.poll

    def stop_after_two(self):
        if len(told) >= 2:
            raise KeyboardInterrupt
        return poll(self)

    call = {"output": tmp_path, "follow": True, "on_event": told.append, "overrides": QUICK}
    with monkeypatch.context() as patch:
        patch.setattr(SeedLinkFeed, "poll", stop_after_two)
        assert len(tremora.scan(model, seedlink.address, **call)) < len(bulletin)
    assert_frame_equal(tremora.scan(model, seedlink.address, **call), bulletin, check_exact=True)
    assert sorted(event["id"] for event in told) == bulletin["id"].tolist()


def test_a_growing_folder_gives_the_bulletin_as_it_grows(model, stream, bulletin, tmp_path, monkeypatch):
    parts = [
        stream.select(station=name).slice(T0 + at, T0 + at + 149.99, nearest_sample=False)
        for at in range(0, 600, 150)
        for name in ("EAST", "*")  # one station is ahead of the others, and then comes again
    ][1:]
    poll, left_when_told = FileFeed.poll, []

    def grow(self):
        if parts:
            parts.pop(0).write(str(tmp_path / f"{len(parts)}.mseed"), format="MSEED")
        return poll(self)

    monkeypatch.setattr(FileFeed, "poll", grow)
    found = tremora.scan(
        model, tmp_path, follow=True, on_event=lambda _: left_when_told.append(len(parts)), overrides=QUICK
    )
    assert_frame_equal(found, bulletin, check_exact=True)
    assert len(left_when_told) == len(bulletin) and left_when_told[0] > 0


def test_the_watermark_waits_for_late_data_but_not_for_ever():
    mark = Watermark(late_s=60, settle_s=1)
    assert mark.update({"A": [(0, 100)], "B": [(0, 70), (80, 100)]}, now=0) == -np.inf
    assert mark.update({"A": [(0, 110)], "B": [(0, 70), (80, 110)]}, now=2) == 70
    assert mark.update({"A": [(0, 150)], "B": [(0, 70), (80, 145)]}, now=4) == 145  # B is 60 s past its hole
    assert mark.update({"A": [(0, 900)], "B": [(80, 145)]}, now=10) == 145  # B may only be slow
    assert mark.update({"A": [(0, 960)], "B": [(80, 145)]}, now=70) == 900


def test_a_server_that_is_not_there_is_explained(model):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"seedlink://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(TremoraError, match="cannot be used"):
            tremora.scan(model, address, follow=True)
        with pytest.raises(TremoraError, match="with --follow"):
            tremora.scan(model, address)


@pytest.fixture
def fdsn(stream):
    class Dataselect(BaseHTTPRequestHandler):
        def do_POST(self):
            lines = [
                line.split()
                for line in self.rfile.read(int(self.headers["Content-Length"])).decode().splitlines()
            ]
            found, body = obspy.Stream(), io.BytesIO()
            for _, station, _, _, start, end in (line for line in lines if len(line) == 6):
                found += stream.select(station=station).slice(
                    obspy.UTCDateTime(start), obspy.UTCDateTime(end)
                )
            if found:
                found.write(body, format="MSEED")
            self.send_response(200 if found else 204)
            self.end_headers()
            self.wfile.write(body.getvalue())

        def log_message(self, *args):
            pass

    with HTTPServer(("127.0.0.1", 0), Dataselect) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("follow", [False, True])
def test_an_fdsn_service_gives_the_bulletin(model, fdsn, bulletin, follow):
    call = {"follow": follow, "on_event": len, "overrides": ["recordings.stations=['XX.*']", *QUICK]}
    assert_frame_equal(tremora.scan(model, fdsn, start=T0, end=T0 + 600, **call), bulletin, check_exact=True)
    if not follow:
        with pytest.raises(TremoraError, match="Give --start and --end"):
            tremora.scan(model, fdsn, **call)


def test_the_webobs_hook_prints_the_probabilities_of_predict(
    model, archive, seedlink, fdsn, tmp_path, capsys
):
    model.save(tmp_path / "data" / "volcano")
    (tmp_path / "tremora.json").write_text('{"model": "volcano", "recordings": {"channels": ["HHZ"]}}')

    def call(name, source, minute="1"):
        folders = [str(tmp_path), str(tmp_path / "data"), "unused.mseed"]
        status = webobs.main(
            [*folders, name, source, "slinktool", "2020", "1", "1", "0", minute, "59.5", "30", "0"]
        )
        return status, *capsys.readouterr()

    first = T0 + np.ceil((119.5 - model.card.cut_s[0]) * 50) / 50
    record = obspy.read(str(archive / "*")).slice(first, T0 + 149.49, nearest_sample=False)
    service = f"fdsnws://{fdsn}/fdsnws/dataselect/1/query?"
    for name, source, data in [
        ("volcano", seedlink.address.replace("seedlink", "slink"), record),
        (
            "tremora.json",
            f"slink://127.0.0.1:{seedlink.server_address[1]};{service};12",
            record.select(channel="HHZ"),
        ),
    ]:
        status, printed, _ = call(name, source)
        expected = model.predict(data).iloc[0]
        assert status == 0
        assert json.loads(printed) == pytest.approx({c: expected[f"p_{c}"] for c in model.classes}, abs=1e-4)
    for name, source, minute, message in [
        ("volcano", str(archive), "30", "has no data"),
        ("other", str(archive), "1", "PSE_CONF_FILENAME"),
        ("volcano", "arclink://127.0.0.1", "1", "cannot be read"),
        ("volcano", str(archive), "99", "impossible"),
    ]:
        status, printed, error = call(name, source, minute)
        assert (status, printed) == (2, "") and message in error
