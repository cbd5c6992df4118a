import io
import logging
import os
import re
import threading
from email.utils import formatdate
from fnmatch import fnmatch
from hashlib import md5
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import obspy.clients.fdsn
import pytest

import tremora
from tremora.errors import TremoraError
from tremora.io.cache import cache_folder
from tremora.io.catalogs.catalog import Event
from tremora.io.reader import EventReader, RecordingSettings
from tremora.io.recordings import fdsn, web
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.sources import Source

STATIONS = RecordingSettings(stations=("XX.A",))
USER, PASSWORD = "made-up-user", "made-up-password"
BROKE_OFF = (  # what the IRIS Web Service Shell appends to a reply
    b"000000##ERROR#######ERROR##STREAMERROR##STREAMERROR#STREAMERROR\n"
    + b"The reply stops here.".ljust(63)
    + b"\n"
    + b"#STREAMERROR##STREAMERROR##STREAMERROR##STREAMERROR#STREAMERROR\n" * 2
)


class Handler(BaseHTTPRequestHandler):
    """dataselect and station, after the FDSN's specification."""

    def do_POST(self):
        server = self.server
        lines = [
            line.split()
            for line in self.rfile.read(int(self.headers["Content-Length"])).decode().splitlines()
        ]
        server.requests.append(self.path)
        server.authorizations.append(self.headers["Authorization"])
        if self.path.endswith("queryauth") and not self.logged_in():
            return self.send(401, {"WWW-Authenticate": 'Digest realm="FDSN", qop="auth", nonce="1"'})
        if server.restricted and not self.path.endswith("queryauth"):
            return self.send(403)
        found = obspy.Stream()
        for *codes, start, end in lines:
            own = [trace for trace in server.traces if fnmatch(trace.id, ".".join(codes))]
            found += obspy.Stream(own).slice(obspy.UTCDateTime(start), obspy.UTCDateTime(end))
        if sum(map(len, found)) > server.most_samples:
            return self.send(413)
        server.sent |= {trace.id for trace in found}
        return self.reply(found, "MSEED", reclen=512)

    def do_GET(self):
        self.server.requests.append(self.path)
        self.reply(self.server.inventory, "STATIONXML")

    def logged_in(self):
        def hashed(*words):
            return md5(":".join(words).encode()).hexdigest()

        given = dict(re.findall(r'(\w+)="?([^",]+)', self.headers["Authorization"] or ""))
        nonces = (given.get(key, "") for key in ("nonce", "nc", "cnonce", "qop"))
        return given.get("response") == hashed(
            hashed(USER, "FDSN", PASSWORD), *nonces, hashed("POST", self.path)
        )

    def reply(self, found, format, **options):
        body = io.BytesIO()
        if found:
            found.write(body, format, **options)
        failure = self.server.failures.pop(0) if self.server.failures else None
        if failure == "broke off":
            self.send(200, body=body.getvalue()[:512] + BROKE_OFF)
        elif failure == "hung up":
            self.send(200, {"Content-Length": body.tell()}, body.getvalue()[:512])
        elif failure:
            self.send(*(failure if isinstance(failure, tuple) else [failure]))
        else:
            self.send(200 if found else 204, body=body.getvalue())

    def send(self, status, headers=(), body=b""):
        self.send_response(status)
        for header in dict(headers).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture
def service(trace, geophone, tmp_path, monkeypatch):
    """A service on loopback, which fails as `failures` say first. Pauses only add to `waited_s`."""
    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    for name in ("USER", "PASSWORD"):
        monkeypatch.delenv(f"TREMORA_FDSN_{name}", raising=False)
    for name, value in {"WAITS_S": (1, 2), "_not_before": {}, "_down_since": {}}.items():
        monkeypatch.setattr(web, name, value)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.authorizations, server.failures, server.sent = [], [], [], set()
        server.traces, server.inventory = [trace()], geophone(("XX.A..HHZ", 1e8, None, None))
        server.restricted, server.most_samples, server.waited_s = False, np.inf, 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        clock = SimpleNamespace(
            time=lambda: server.waited_s,
            monotonic=lambda: server.waited_s,
            sleep=lambda s: setattr(server, "waited_s", server.waited_s + s),
        )
        monkeypatch.setattr(web, "time", clock)
        monkeypatch.setattr("urllib3.util.retry.time", clock)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def assert_whole(reading, trace, station=0):
    meant = trace.data[500:800] - trace.data[500:800].mean()
    np.testing.assert_allclose(reading.samples[station, 0], meant, atol=1e-3)
    assert reading.notes == ()


@pytest.fixture
def event(t0):
    return Event("1", start=t0 + 5, end=t0 + 8, utc=True)


def test_a_reply_is_retried_kept_and_fetched_again_if_damaged(service, event, trace, tmp_path):
    service.failures += [503, 429]
    reader = EventReader(STATIONS, [service.url + "/fdsnws/dataselect/1/"])
    for requests in (3, 3, 4):
        if requests == 4:
            (kept,) = (tmp_path / "cache").glob("fdsn/*/*.data")
            kept.write_bytes(kept.read_bytes()[:600])
        assert_whole(reader.read(event), trace())
        assert service.requests == ["/fdsnws/dataselect/1/query"] * requests


def test_an_empty_reply_is_a_missing_event(service, t0):
    with pytest.raises(TremoraError, match="no recording at"):
        EventReader(STATIONS, [service.url]).read(Event("1", start=t0 + 9999, utc=True))
    assert len(service.requests) == 1
    assert not Source([service.url], Assembler(STATIONS)).read(t0 + 9999, t0 + 10_000, 100).real.any()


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
    assert service.requests[1:] == ["/fdsnws/station/1/query?network=XX&station=A&level=response"]


@pytest.mark.parametrize(
    ("stations", "message"), [((), "needs to know the stations"), (("A\nB",), "cannot be sent")]
)
def test_nothing_is_asked_without_proper_stations(service, event, stations, message):
    with pytest.raises(TremoraError, match=message):
        EventReader(RecordingSettings(stations=stations), [service.url]).read(event)
    assert not service.requests


@pytest.mark.parametrize("failure", ["broke off", "hung up"])
def test_an_interrupted_reply_is_neither_used_nor_kept(service, event, trace, failure):
    service.failures += [failure] * 3
    with pytest.raises(fdsn.Unavailable, match="does not answer"):
        EventReader(STATIONS, [service.url]).read(event)
    assert_whole(EventReader(STATIONS, [service.url]).read(event), trace())


@pytest.mark.parametrize(("status", "header"), [(429, "40"), (503, formatdate(40, usegmt=True))])
def test_the_pause_that_a_service_asks_for_is_kept(service, event, trace, status, header):
    service.failures += [(status, {"Retry-After": header})]
    assert_whole(EventReader(STATIONS, [service.url]).read(event), trace())
    assert service.waited_s == 40


def test_the_pause_holds_for_the_next_event_too(service, event):
    service.failures += [500, 500, (429, {"Retry-After": "30"}), (429, {"Retry-After": "7200"})]
    for message in ("status 429", "status 429", "no requests for 120 minutes"):
        with pytest.raises(fdsn.Unavailable, match=message):
            EventReader(STATIONS, [service.url]).read(event)
    assert (service.waited_s, len(service.requests)) == (1 + 2 + 30, 4)


def test_a_request_that_is_too_large_is_split(service, event, trace):
    service.traces, service.most_samples = [trace(), trace("XX.B..HHZ")], 500
    reading = EventReader(RecordingSettings(stations=("XX.A", "XX.B")), [service.url]).read(event)
    for station, whole in enumerate(service.traces):
        assert_whole(reading, whole, station)
    service.most_samples = 0
    with pytest.raises(fdsn.Unavailable, match="status 413"):
        EventReader(STATIONS, [service.url]).read(event)


@pytest.mark.parametrize(
    ("settings", "codes"),
    [({}, "HHZ HNZ"), ({"components": {"BDF": "Z"}}, "HHZ HNZ BDF"), ({"channels": ("HH?",)}, "HHZ")],
)
def test_only_channels_that_can_be_used_are_asked_for(service, event, trace, settings, codes):
    service.traces = [trace(f"XX.A..{code}") for code in ("HHZ", "HNZ", "BDF", "VMZ", "LOG", "LKO")]
    EventReader(RecordingSettings(stations=("XX.A",), **settings), [service.url]).read(event)
    assert service.sent == {f"XX.A..{code}" for code in codes.split()}


def test_a_redirect_keeps_the_request(service, event, trace):
    service.failures += [(302, {"Location": "/moved/query"})]
    assert_whole(EventReader(STATIONS, [service.url]).read(event), trace())
    assert service.requests[-1] == "/moved/query"


@pytest.mark.slow
@pytest.mark.parametrize("place", ["environment", "netrc"])
def test_restricted_data_take_a_login_that_is_never_stored(
    service, trace, save, t0, tmp_path, monkeypatch, caplog, place
):
    caplog.set_level(logging.DEBUG)
    service.restricted = True
    service.traces = [trace(data=np.random.default_rng(0).integers(-999, 999, 20_000, np.int32))]
    rows = "".join(f"{obspy.UTCDateTime(t0 + 15 * i)},10,{'ab'[i % 2]},{i}\n" for i in range(12))
    catalog = save("c.csv", "start,duration,label,group\n" + rows)
    call = {"waveforms": service.url, "overrides": ["recordings.stations=[XX.A]"]}
    with pytest.raises(TremoraError, match="set TREMORA_FDSN_USER"):
        tremora.read_events(catalog, **call)
    if place == "netrc":
        save("netrc", f"machine 127.0.0.1 login {USER} password {PASSWORD}")
    else:
        monkeypatch.setenv("TREMORA_FDSN_USER", USER)
        monkeypatch.setenv("TREMORA_FDSN_PASSWORD", PASSWORD)
    tremora.train(catalog, "psd_tree", **call).save(tmp_path / "model")
    assert len(tremora.read_events(catalog, **call)[0]) == 12
    written = b"".join(p.read_bytes() for p in tmp_path.rglob("*") if p.is_file() and p.name != "netrc")
    assert b"made-up" not in written + caplog.text.encode()
    assert {header.split()[0] for header in service.authorizations if header} == {"Digest"}


def test_a_wrong_password_and_one_in_the_address_are_refused_unsaid(service, event, monkeypatch):
    monkeypatch.setenv("TREMORA_FDSN_USER", USER)
    monkeypatch.setenv("TREMORA_FDSN_PASSWORD", "made-up-mistake")
    in_address = service.url.replace("//", f"//{USER}:{PASSWORD}@")
    for url, message in ((service.url, "Check the user"), (in_address, "may not hold")):
        with pytest.raises(TremoraError, match=message) as refusal:
            EventReader(STATIONS, [url]).read(event)
        assert "made-up" not in str(refusal.value)


def test_a_data_centre_is_known_by_its_name_unless_a_folder_has_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = obspy.clients.fdsn.header.URL_MAPPINGS["IRIS"]
    assert [fdsn.service_url(name) for name in ("iris", "IRIS", "fdsn:Iris", "irish")] == [*[known] * 3, None]
    with pytest.raises(TremoraError, match='Did you mean "IRIS"'):
        fdsn.service_url("fdsn:irs")
    (tmp_path / "iris").mkdir()
    assert fdsn.service_url("iris") is None


@pytest.mark.parametrize("variable", ["HOME", "TREMORA_CACHE"])
def test_a_user_with_no_place_for_the_cache_gets_the_data(service, event, trace, save, monkeypatch, variable):
    monkeypatch.delenv("TREMORA_CACHE")
    monkeypatch.setenv(variable, str(save("a file", "") / "home"))
    assert EventReader(STATIONS, [service.url], [service.url]).read(event).unit == "m/s"
    assert os.access(cache_folder(), os.W_OK) == (variable == "HOME")
