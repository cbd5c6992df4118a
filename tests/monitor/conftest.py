import io
import re
import socketserver
import threading
from itertools import pairwise

import numpy as np
import obspy
import pandas as pd
import pytest
import soundfile

import tremora
from tremora.data import simulate
from tremora.data.simulate import simulate_recording

T0 = obspy.UTCDateTime(2020, 1, 1)
EVENTS = [(40, "VT"), (118, "LP"), (200, "rockfall"), (297, "VT"), (309, "VT"), (480, "LP"), (585, "VT")]
SOUND_HZ = 2000
BANDS = {"drum": (50.0, 400.0), "chirp": (450.0, 900.0)}


@pytest.fixture(scope="session")
def listed():
    """The origin time in seconds, and the class, of each event in `stream`."""
    return EVENTS


@pytest.fixture(scope="session")
def stream():
    """Ten simulated minutes on four stations, from the start of 2020. Copy it before changing it."""
    return simulate_recording(EVENTS, 600, seed=3)


@pytest.fixture(scope="session")
def save():
    def write(stream, folder, cuts=()):
        """Write a stream as one file for each stretch between `cuts`, in seconds."""
        folder.mkdir(parents=True, exist_ok=True)
        edges = [0, *cuts, 1e6]
        for first, last in pairwise(edges):
            if part := stream.slice(T0 + first, T0 + last - 0.001, nearest_sample=False):
                part.write(str(folder / f"{first}.mseed"), format="MSEED", reclen=512)
        return folder

    return write


@pytest.fixture(scope="session")
def archive(stream, save, tmp_path_factory):
    return save(stream, tmp_path_factory.mktemp("archive"))


@pytest.fixture(scope="session")
def bulletin(model, archive):
    """The scan that every other way of scanning `stream` must repeat."""
    return tremora.scan(model, archive)


@pytest.fixture
def no_report(monkeypatch):
    """Skip the page, which takes longer than a small scan."""
    monkeypatch.setattr("tremora.pages.scan.write_report", lambda *_: None)


@pytest.fixture(scope="session")
def seconds():
    return lambda times: (
        (pd.to_datetime(times, format="ISO8601") - pd.Timestamp(str(T0))).dt.total_seconds().to_numpy()
    )


@pytest.fixture(scope="session")
def sound():
    def make(calls, duration_s, seed=0, rate=SOUND_HZ):
        """Return noise with half-second calls at (time, name). Each kind keeps to its own band."""
        rng = np.random.default_rng(seed)
        x, t = rng.normal(0, 0.01, round(duration_s * rate)), np.arange(rate // 2) / rate
        for at, name in calls:
            low, sweep = (rng.uniform(140, 200), 0) if name == "drum" else (rng.uniform(520, 600), 200)
            call = np.sin(2 * np.pi * (low + sweep * t) * t) * np.hanning(len(t)) * rng.uniform(0.05, 0.15)
            x[round(at * rate) :][: len(t)] += call
        return x

    return make


@pytest.fixture(scope="session")
def sound_model(sound, tmp_path_factory, _private_cache):
    """Trained on boxes of one second in two bands, with background drawn from between them."""
    folder = tmp_path_factory.mktemp("calls")
    calls = [(2 + 4 * i, ("drum", "chirp")[i % 2]) for i in range(40)]
    soundfile.write(folder / "reef.wav", sound(calls, 170), SOUND_HZ)
    starts = np.array([at for at, _ in calls]) - np.random.default_rng(0).uniform(0.1, 0.4, len(calls))
    rows = [("reef.wav", at, at + 1, name, *BANDS[name]) for at, (_, name) in zip(starts, calls, strict=True)]
    pd.DataFrame(rows, columns=["path", "start", "end", "label", "low_hz", "high_hz"]).to_csv(
        folder / "calls.csv", index=False
    )
    settings = [
        "features.window=32",
        "preprocess=default",
        "preprocess.event_band=true",
        "classifier=logistic",
    ]
    settings += ["background.complete=true", "background.count=40", "decision.novelty=null"]
    return tremora.train(folder / "calls.csv", "psd_tree", overrides=settings)


class SeedLink(socketserver.ThreadingTCPServer):
    """A SeedLink server on loopback that sends `packets` in their order.

    It hangs up once after each number of packets in `hang_ups`, and goes on from a client's sequence numbers.
    """

    daemon_threads = True

    def __init__(self, stream):
        super().__init__(("127.0.0.1", 0), _Session)
        self.address = f"seedlink://127.0.0.1:{self.server_address[1]}"
        self.packets, self.hang_ups, self.commands = [], [], []
        for trace in stream:
            for record in _records(trace):
                stats = obspy.read(io.BytesIO(record), "MSEED", headonly=True)[0].stats
                self.packets.append((stats.endtime, stats.starttime, stats.station, record))
        self.packets.sort()


def _records(trace, **options):
    data = io.BytesIO()
    trace.write(data, format="MSEED", reclen=512, **options)
    return [data.getvalue()[at : at + 512] for at in range(0, data.tell(), 512)]


class _Session(socketserver.BaseRequestHandler):
    def handle(self):
        server, wanted, station = self.server, {}, None
        while (command := self.request.recv(1024).decode().strip()) not in ("END", ""):
            server.commands.append(command)
            verb, *words = command.split()
            if verb == "HELLO":
                self.request.sendall(b"SeedLink v3.1 (test)\r\nloopback\r\n")
            elif verb == "INFO":
                names = sorted({packet[2] for packet in server.packets} | {"OTHER"})
                text = "".join(f'<station name="{name}" network="XX"/>' for name in names)
                trace = obspy.Trace(np.frombuffer(f"<seedlink>{text}</seedlink>".encode(), "S1").copy())
                self.request.sendall(b"SLINFO  " + _records(trace, encoding="ASCII")[0])
            else:
                station = words[0] if verb == "STATION" else station
                times = [
                    obspy.UTCDateTime(*map(int, re.findall(r"\d+", w)[:6])) for w in words if verb == "TIME"
                ]
                wanted[station] = (int(words[0], 16) if verb == "DATA" and words else 0, times)
                self.request.sendall(b"OK\r\n")
        for number, (end, start, station, record) in enumerate(server.packets if command else ()):
            if server.hang_ups and number == server.hang_ups[0]:
                server.hang_ups.pop(0)
                return self.request.sendall(b"SL000000" + record[:100])
            first, times = wanted.get(station, (np.inf, []))
            if number >= first and not (times and end < times[0]) and not (times[1:] and start > times[1]):
                self.request.sendall(b"SL%06X" % number + record)
        if wanted and all(len(times) == 2 for _, times in wanted.values()):
            self.request.sendall(b"END")
        return self.request.recv(1)


@pytest.fixture
def seedlink(stream):
    with SeedLink(stream) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="session")
def repeaters(save, tmp_path_factory):
    """Half an hour in which the sources a and b repeat among others: its folder, and its events."""
    rng, rate = np.random.default_rng(7), 50
    motion = simulate.noise(rng, 1800 * rate, rate)
    sources = {
        name: simulate.ground_motion(kind, rng, 40 * rate, rate) for name, kind in (("a", "VT"), ("b", "LP"))
    }
    names, origins = (
        rng.permutation(list("a" * 10 + "b" * 8 + "-" * 6)),
        90 + 70 * np.arange(24) + rng.integers(0, 500, 24) / rate,
    )
    for name, origin in zip(names, origins, strict=True):
        shape = sources[name] if name in sources else simulate.ground_motion("VT", rng, 40 * rate, rate)
        motion[..., round(origin * rate) :][..., : 40 * rate] += (
            shape * rng.uniform(40, 150) / np.abs(shape).max()
        )
    folder = save(simulate.as_stream(motion, T0, rate), tmp_path_factory.mktemp("repeaters"), [900])
    return folder, pd.DataFrame(
        {"start": [str(T0 + at) for at in origins], "source": names, "origin_s": origins}
    )
