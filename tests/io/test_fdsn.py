import io
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import obspy
import pytest

from tremora.errors import TremoraError
from tremora.io.catalogs.catalog import Event
from tremora.io.recordings import fdsn
from tremora.io.recordings.reader import EventReader, RecordingSettings
from tremora.io.recordings.sources import open_source

STATIONS = RecordingSettings(stations=("XX.A",))


@pytest.fixture
def service(trace, geophone, tmp_path, monkeypatch):
    """A local dataselect and station service. It fails with each status in `failures` first."""
    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(fdsn, "WAITS_S", (0, 0))

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            line = self.rfile.read(int(self.headers["Content-Length"])).decode().splitlines()[-1].split()
            server.requests.append((self.path, line[:4]))
            found = obspy.Stream([trace()]).slice(*map(obspy.UTCDateTime, line[4:]))
            self.reply(found, "MSEED")

        def do_GET(self):
            server.requests.append((self.path.partition("?")[0], "level=response" in self.path))
            self.reply(geophone(("XX.A..HHZ", 1e8, None, None)), "STATIONXML")

        def reply(self, found, format):
            body = io.BytesIO()
            if found and not server.failures:
                found.write(body, format)
            self.send_response(server.failures.pop(0) if server.failures else 200 if found else 204)
            self.end_headers()
            self.wfile.write(body.getvalue())

        def log_message(self, *args):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.failures, server.url = [], [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def event(t0):
    return Event("1", start=t0 + 5, end=t0 + 8, utc=True)


def test_a_reply_is_retried_kept_and_fetched_again_if_damaged(service, event, trace, tmp_path):
    service.failures += [503, 429]
    reader = EventReader(STATIONS, [service.url + "/fdsnws/dataselect/1/"])
    meant = trace().data[500:800] - trace().data[500:800].mean()
    for requests in (3, 3, 4):
        if requests == 4:
            (kept,) = (tmp_path / "cache").glob("fdsn/*/*.data")
            kept.write_bytes(kept.read_bytes()[:600])
        np.testing.assert_allclose(reader.read(event).samples[0, 0], meant, atol=1e-3)
        assert service.requests == [("/fdsnws/dataselect/1/query", ["XX", "A", "*", "*"])] * requests


def test_an_empty_reply_is_a_missing_event(service, t0):
    with pytest.raises(TremoraError, match="no recording at"):
        EventReader(STATIONS, [service.url]).read(Event("1", start=t0 + 9999, utc=True))
    assert len(service.requests) == 1
    assert not open_source([service.url], STATIONS).read(t0 + 9999, t0 + 10_000, 100).real.any()


@pytest.mark.parametrize(("failures", "message"), [([500] * 3, "does not answer"), ([403], "refused")])
def test_a_failing_service_is_not_a_missing_event(service, event, failures, message):
    service.failures += failures
    with pytest.raises(fdsn.Unavailable, match=message):
        EventReader(STATIONS, [service.url]).read(event)
    assert len(service.requests) == len(failures)


def test_recent_data_are_asked_for_again(service, event, monkeypatch):
    monkeypatch.setattr(fdsn, "SETTLED_S", 1e10)
    for _ in range(2):
        EventReader(STATIONS, [service.url]).read(event)
    assert len(service.requests) == 2


def test_responses_come_from_the_station_service(service, event):
    assert EventReader(STATIONS, [service.url], [service.url]).read(event).unit == "m/s"
    assert service.requests[1:] == [("/fdsnws/station/1/query", True)]


@pytest.mark.parametrize(
    ("stations", "message"), [((), "needs to know the stations"), (("A\nB",), "cannot be sent")]
)
def test_nothing_is_asked_without_proper_stations(service, event, stations, message):
    with pytest.raises(TremoraError, match=message):
        EventReader(RecordingSettings(stations=stations), [service.url]).read(event)
    assert not service.requests
