"""The feed against a server on loopback that behaves as EarthScope's ringserver does."""

import io
import socketserver
import threading
from contextlib import closing

import numpy as np
import obspy
import pymseed
import pytest

from tremora.errors import TremoraError
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.seedlink import SeedLinkFeed


class Ring(socketserver.BaseRequestHandler):
    """Answers OK to any station, and sends each record as it is after a header of eight bytes."""

    def handle(self):
        send = self.request.sendall
        while (command := self.request.recv(1024).strip()) not in (b"END", b""):
            if command == b"HELLO":
                send(b"SeedLink v4.0 (RingServer/4.0) :: SLPROTO:4.0 SLPROTO:3.1 CAP\r\nloopback\r\n")
            elif command.startswith(b"INFO") and self.server.listing:
                info = io.BytesIO()
                text = np.frombuffer(self.server.listing, "S1").copy()
                obspy.Trace(text).write(info, "MSEED", reclen=512, encoding="ASCII")
                send(b"SLINFO  " + info.getvalue())
            else:
                send(b"ERROR\r\n" if command.startswith(b"INFO") else b"OK\r\n")
        if command:
            send(b"".join(b"SL%06X" % i + record for i, record in enumerate(self.server.records)) + b"END")
            self.request.recv(1)


@pytest.fixture
def ring():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Ring) as server:
        server.daemon_threads, server.records = True, []
        server.listing = (
            b'<seedlink><station name="A" network="XX"/><station name="COVE" network="XX"/></seedlink>'
        )
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def connect(ring, t0, *stations):
    assembler = Assembler(RecordingSettings(stations=stations))
    return closing(
        SeedLinkFeed(f"127.0.0.1:{ring.server_address[1]}", assembler, start=t0, end=t0 + 99, poll_s=0.2)
    )


@pytest.mark.parametrize("bytes_at_once", [37, 1 << 16])
def test_records_of_any_length_and_version(ring, t0, monkeypatch, caplog, bytes_at_once):
    monkeypatch.setattr("tremora.io.recordings.seedlink._READ_BYTES", bytes_at_once)
    data = np.random.default_rng(0).integers(-999, 999, (5, 1500), np.int32)
    for i, (length, version) in enumerate([(128, 2), (4096, 2), (700, 3), (512, 2), (4096, 3)]):
        traces = pymseed.MS3TraceList()
        traces.add_data("FDSN:XX_A__H_H_Z", data[i], "i", 100.0, starttime_seconds=t0 + 15 * i)
        ring.records += traces.generate(max_record_length=length, format_version=version)
    ring.records.insert(3, b"\xff" * 512)
    with connect(ring, t0, "XX.A") as feed:
        for _ in range(50):
            feed.ended or feed.poll()
    np.testing.assert_array_equal(feed.source.read(t0, t0 + 75, 100).samples[0, 0], data.ravel())
    assert "lost" not in caplog.text and caplog.text.count("cannot be decoded") == 1


def test_a_mistyped_station_is_named(ring, t0, caplog):
    with connect(ring, t0, "XX.A", "XX.COEV"):
        assert 'has no station XX.COEV. Did you mean "XX.COVE"?' in caplog.text
    with pytest.raises(TremoraError, match=r"no station YY\.\*"):
        connect(ring, t0, "YY.*")


def test_exact_names_need_no_list_of_stations(ring, t0):
    ring.listing = None
    with connect(ring, t0, "XX.A") as feed:
        feed.poll()
        assert feed.ended
    with pytest.raises(TremoraError, match=r"name each as NET\.STA"):
        connect(ring, t0, "A")
