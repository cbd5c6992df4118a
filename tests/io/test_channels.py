"""Every channel is used or named with the reason, whatever its code and its file."""

import gzip
import io
import logging
import lzma
import tarfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import obspy
import pymseed
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tremora
from tremora.errors import TremoraError
from tremora.io import limits
from tremora.io.catalogs.catalog import Event
from tremora.io.reader import EventReader
from tremora.io.recordings import files
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.channels import Channel, RecordingSettings
from tremora.io.recordings.sources import Source

REASONS = {"unused", "other sensor", "no component", "dead"}


def read(path, **span):
    return EventReader().read(Event("1", (path,), **span))


def assert_samples(samples, traces):
    np.testing.assert_allclose(samples, [t.data - t.data.mean() for t in traces], atol=1e-3)


@pytest.mark.parametrize("endings", ["012", "234", "Z23", "456", "UVW", "ABC", "LQT", "312", "UNE", "ZRT"])
def test_all_three_components_are_used_and_a_guess_is_named(trace, endings):
    traces = [trace(f"XX.A..DP{ending}") for ending in endings]
    reading = EventReader().read_stream(traces[::-1])
    assert_samples(reading.samples[0], traces)
    guessed = endings not in ("312", "UNE", "ZRT")
    assert [note.partition(":")[0] for note in reading.notes] == ["components assumed"] * guessed


def test_components_keep_their_places_while_one_is_absent_or_excluded(save, trace, t0, tmp_path):
    save("w/early", [trace(f"XX.A..DP{n}") for n in "234"])
    save("w/late", [trace(f"XX.A..DP{n}", start=t0 + 500) for n in "23"])
    for chosen, at in (({}, t0 + 500), ({"exclude_channels": ("DP4",)}, t0)):
        block = Source([tmp_path / "w"], Assembler(RecordingSettings(**chosen))).read(at, at + 20, 100)
        assert {c: channel.code for (_, c), (channel, _) in block.channels.items()} == {0: "DP2", 1: "DP3"}


CODES = st.builds(
    "{}.{}.{}.{}{}".format,
    st.sampled_from(["XX", "YY"]),
    st.sampled_from("AB"),
    st.sampled_from(["", "00", "10"]),
    st.sampled_from(["HH", "HH", "HH", "HN", "BD", "S", "", "00", "DS1"]),
    st.sampled_from("ZNE0123456RTUVWF"),
)


@pytest.mark.slow
@settings(max_examples=200, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    ids=st.dictionaries(CODES, st.integers(0, 5), min_size=1, max_size=12),
    chosen=st.sampled_from(
        [{}, {"components": {"HH1": "Z"}}, {"exclude_channels": ("??2",)}, {"stations": ("A",)}]
    ),
)
def test_each_channel_is_either_used_or_named(trace, ids, chosen):
    traces = {name: trace(name, None if alive else np.zeros(2000)) for name, alive in ids.items()}
    try:
        reading = EventReader(RecordingSettings(**chosen)).read_stream(traces.values())
    except TremoraError as error:
        assert any(str(Channel.of(*name.split("."))) in str(error) for name in ids)
        return
    used = [str(channel) for channel, _ in reading.channels.values()]
    named = [finding.subject for finding in reading.findings if finding.kind in REASONS]
    assert sorted(used + named) == sorted(str(Channel.of(*name.split("."))) for name in ids)
    for index, (channel, _) in reading.channels.items():
        assert_samples([reading.samples[index]], [traces[".".join(channel)]])


def test_what_is_left_out_is_said_on_every_run(save, trace, caplog):
    caplog.set_level(logging.INFO, "tremora")
    path = save("w/e.mseed", [trace(f"XX.A..{code}") for code in ("HHZ", "HNZ", "BDF", "HHK")])
    notes = save("w/samples.txt", "1 2 3")
    for _ in range(2):  # the second comes from the cache
        caplog.clear()
        tremora.read_events(path, overrides=["cut.sampling_rate=100"])
        for text in (
            "sensor, not used: XX.A..HNZ",
            "XX.A..BDF (not ground motion)",
            "XX.A..HHK (its code fits",
        ):
            assert text in caplog.text
    caplog.clear()
    Source([path.parent])
    assert all(name in caplog.text for name in ("XX.A..BDF", "XX.A..HHK", notes.name))
    with pytest.raises(TremoraError, match=r"XX\.A\.\.BDF \(not ground motion\).*recordings\.components"):
        Source([save("p.mseed", [trace("XX.A..BDF")])]).span()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("format", ["SEGY", "SU", "SAC"])
def test_traces_without_codes_are_stations_in_their_order(save, trace, t0, tmp_path, format):
    traces = [trace("...", data) for data in np.random.default_rng(0).normal(size=(12, 500)).astype("f4")]
    for i, part in enumerate([[t] for t in traces] if format == "SAC" else [traces]):
        save(f"shot/{i:02}", part, format=format)
    reading = read(tmp_path / "shot")
    assert_samples(reading.samples[:, 0], traces)
    assert reading.notes == ()
    if format != "SAC":
        source = Source([tmp_path / "shot"])
        assert source.sites()[0].stations == source.read(t0, t0 + 5, 100).stations == reading.stations


def test_one_trace_without_codes_in_parts_is_one_station(trace, t0):
    whole = trace("...")
    parts = [trace("...", whole.data[:1010]), trace("...", whole.data[1000:], start=t0 + 10)]
    assert_samples(EventReader().read_stream(parts).samples[:, 0], [whole])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("format", ["SAC", "SACXY"])
@pytest.mark.parametrize("rate", [60, 75, 75.19, 120, 128, 3000, 44_100, 25, 100, 0.1, 1 / 0.003])
def test_a_sac_file_has_the_rate_that_it_was_written_with(save, trace, format, rate):
    path = save("a.sac", [trace(data=np.arange(100.0), rate=rate)], format=format)
    (header,) = files.read_headers(path, RecordingSettings())
    assert header.rate == pytest.approx(rate, rel=1e-12)
    stream = obspy.read(path)
    assert EventReader().read_stream(stream).sampling_rate == read(path).sampling_rate == float(f"{rate:.5g}")
    stream[0].stats.sampling_rate = 7
    assert EventReader().read_stream(stream).sampling_rate == 7


@pytest.mark.parametrize(("delay", "scalar", "seconds"), [(250, 0, 0.25), (-3, 100, -0.3), (500, -10, 0.05)])
def test_a_shots_recording_delay_moves_its_start(save, trace, t0, delay, scalar, seconds):
    shot = trace("...", np.random.default_rng(0).normal(size=500).astype("f4"))
    shot.stats.segy = {
        "trace_header": {"delay_recording_time": delay, "scalar_to_be_applied_to_times": scalar}
    }
    reading = read(save("a.sgy", [shot], format="SEGY"))
    assert reading.start == pytest.approx(t0 + seconds, abs=1e-4) and "delay" in reading.notes[0]


def test_a_unit_in_a_sac_header_is_named(save, trace):
    marked = trace()
    marked.stats.sac = {"idep": 7}
    assert "marked as velocity" in read(save("a.sac", [marked], format="SAC")).notes[0]


def version_3(trace):
    traces = pymseed.MS3TraceList()
    start, kind = trace.stats.starttime.timestamp, {"int32": "i", "float64": "d"}[trace.data.dtype.name]
    traces.add_data(
        pymseed.nslc2sourceid(*trace.id.split(".")), trace.data, kind, 100.0, starttime_seconds=start
    )
    encoding = pymseed.DataEncoding.STEIM2 if kind == "i" else pymseed.DataEncoding.FLOAT64
    return list(traces.generate(max_record_length=500, format_version=3, encoding=encoding))


@pytest.mark.parametrize("small_bytes", [100, 2**20])
def test_miniseed_3(save, trace, t0, monkeypatch, small_bytes):
    monkeypatch.setattr(files, "SMALL_BYTES", small_bytes)
    traces = [trace("XX.LONGNAME..HHZ"), trace("XX.LONGNAME..HHN", trace().data / 4)]
    path = save("a.mseed", b"".join(version_3(traces[0]) + version_3(traces[1])))
    reading = read(path)
    assert_samples(reading.samples[0], traces)
    assert (reading.stations, reading.start, reading.notes) == (("LONGNAME",), t0, ())
    block = Source([path]).read(t0 + 9, t0 + 12, 100)
    np.testing.assert_array_equal(block.samples[0], [t.data[900:1200] for t in traces])


@pytest.mark.parametrize("fault", ["cut", "flipped"])
def test_of_damaged_miniseed_3_the_rest_is_read(save, trace, fault):
    records = version_3(trace())
    if fault == "cut":
        records[-1] = records[-1][:-20]
    else:
        records[3] = records[3][:200] + bytes([records[3][200] ^ 1]) + records[3][201:]
    reading = read(save("a.mseed", b"".join(records)))
    assert 1700 < reading.real.sum() < 2000 and reading.notes[0].startswith("partly unreadable")


def archive(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as out:
            for name, data in members.items():
                out.writestr(name, data)
        return path
    with tarfile.open(path, f"w:{path.suffix[1:].removeprefix('tar')}") as out:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            out.addfile(entry, io.BytesIO(data))
    return path


@pytest.mark.parametrize("suffix", ["zip", "tar", "tar.gz", "tar.bz2", "tar.xz"])
def test_each_member_of_an_archive_is_used_or_named(save, trace, t0, tmp_path, suffix):
    traces = [trace(f"XX.{name}..HHZ") for name in "ABC"]
    members = {
        "./day/a.mseed": save("a", traces[:1]).read_bytes(),
        "../b.sac.gz": gzip.compress(save("b", traces[1:2], format="SAC").read_bytes()),
        "c.xz": lzma.compress(b"".join(version_3(traces[2]))),
        "__MACOSX/._a.mseed": b"x",
        "README.md": b"words",
        "junk": b"\0" * 99,
        "call.wav": b"RIFF",
    }
    path = archive(tmp_path / f"event.{suffix}", members)
    reading = read(path)
    assert_samples(reading.samples[:, 0], traces)
    named = {Path(finding.subject).name: finding.kind for finding in reading.findings}
    assert named == {"README.md": "unused", "junk": "skipped", "call.wav": "skipped"}
    assert Source([path]).read(t0, t0 + 20, 100).real.all()
    assert tremora.read_events(path)[0][0].stations == (("A", "B", "C"),)
    assert not (tmp_path.parent / "b.sac.gz").exists()


@pytest.mark.parametrize("suffix", ["zip", "tar.gz"])
def test_an_archive_keeps_to_the_limits(tmp_path, monkeypatch, suffix):
    path = archive(tmp_path / f"a.{suffix}", {str(i): gzip.compress(bytes(40_000)) for i in range(3)})
    with pytest.raises(TremoraError, match="holds no seismic recording"):
        read(path)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100_000)
    with pytest.raises(TremoraError, match="unpacks to over 120,000 bytes"):
        read(path)
    monkeypatch.setattr(limits, "ARCHIVE_FILES", 1)
    with pytest.raises(TremoraError, match="2 files or more"):
        read(path)


@pytest.mark.slow
def test_no_file_that_obspy_ships_loses_ground_motion_in_silence(caplog):
    root, checked = Path(obspy.__file__).parent, 0
    for path in sorted(root.glob("io/*/tests/data/**/*")):
        if not path.is_file() or path.suffix in (".py", ".pyc", ".xml", ".npz", ".npy", ".wav"):
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                stream = obspy.read(str(path)) if files.recording_format(path) else []
            except Exception:
                continue
        traces = [t for t in stream if t.data.dtype.kind in "iuf" and len(t) and t.stats.sampling_rate]
        if not traces:
            continue
        caplog.clear()
        try:
            reading = read(path)
        except TremoraError:  # which is not silence
            continue
        checked += 1
        channels = [
            Channel.of(t.stats.network, t.stats.station, t.stats.location, t.stats.channel) for t in traces
        ]
        if not any(channel.station or channel.code for channel in channels):
            assert len(reading.channels) == len(traces), path
            continue
        used, said = {channel for channel, _ in reading.channels.values()}, str(reading.notes) + caplog.text
        for channel in set(channels) - used:
            seed_instrument = len(channel.code) == 3 and channel.code[1].isalpha()
            other = channel.code[1] not in "HLNPGX" if seed_instrument else channel.code in ("AN", "AP")
            assert other or str(channel) in said, (path, channel)
    assert checked > 100
