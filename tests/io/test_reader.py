import gzip
import pickle
import tracemalloc

import numpy as np
import obspy
import pytest
import soundfile

from tremora.errors import TremoraError
from tremora.io import limits
from tremora.io.catalogs.catalog import Event, read_catalog
from tremora.io.reader import EventReader, RecordingSettings


def read(traces, rate=None, **settings):
    return EventReader(RecordingSettings(**settings)).read_stream(traces, rate)


def centred(data):
    return (data - data.mean(dtype=np.float64)).astype(np.float32)


def codes(reading):
    return {index: channel.code for index, (channel, _) in reading.channels.items()}


@pytest.mark.parametrize(
    "ids",
    [
        ("XX.A..HHZ", "XX.A..HHN", "XX.A..HHE", "XX.A..BDF"),
        ("XX.A.00.EHZ", "XX.A.00.EH1", "XX.A.00.EH2", "XX.A.00.VMZ"),
        (".A.J.SBZ", ".A.J.SBN", ".A.J.SBE", ".A.E.PRS"),
        (".A.J.S Z", ".A.J.S N", ".A.J.S E", ".A.J.A N"),
        (".A.Z.BH", ".A.N.BH", ".A.E.BH", ".A.S.AP"),
        ("BO.A..UD", "BO.A..NS", "BO.A..EW", "BO.A..LOG"),
    ],
)
def test_components_are_found_whatever_the_codes_and_order(trace, ids):
    traces = [trace(name) for name in ids]
    reading = read(traces[::-1])
    np.testing.assert_array_equal(reading.samples[0], [centred(t.data) for t in traces[:3]])
    assert reading.stations == ("A",)


def test_pressure_is_never_north_unless_asked(trace):
    traces = [trace(".A.J.S Z"), trace(".A.J.A N")]
    assert codes(read(traces)) == {(0, 0): "SZ"}
    assert codes(read(traces, components={"A N": "Z", "SZ": "none"})) == {(0, 0): "AN"}
    with pytest.raises(TremoraError, match=r"recordings\.components"):
        read([trace("XX.A..BDF")])


def test_two_sensors_are_never_mixed(trace):
    traces = [trace("XX.A..HHZ"), trace("XX.A..HNZ"), trace("XX.A..HNN")]
    assert codes(read(traces)) == {(0, 0): "HHZ"}
    assert codes(read(traces, sensors=("HN",))) == {(0, 0): "HNZ", (0, 1): "HNN"}
    traces[0].data[:] = 0
    assert codes(read(traces)) == {(0, 0): "HNZ", (0, 1): "HNN"}
    assert codes(read([trace("XX.A.00.HHZ"), trace("XX.A.10.HHN")])) == {(0, 0): "HHZ"}


def test_a_location_written_in_three_ways_is_one_sensor(trace, t0):
    reading = read(
        [trace(f"XX.A.{place}.HHZ", start=t0 + 20 * i) for i, place in enumerate(["--", "", "00"])]
    )
    assert reading.real.shape == (1, 1, 6000)
    assert reading.real.all()


def test_station_names_and_filters(trace):
    traces = [trace("XX.B..HHZ"), trace("YY.A..HHZ"), trace("XX.A..HHZ"), trace("XX.B..HHE")]
    assert read(traces).stations == ("B", "XX.A", "YY.A")
    assert read(traces, stations=("XX.*",), exclude_stations=("B",)).stations == ("A",)
    assert codes(read(traces, channels=("B.??E",))) == {(0, 2): "HHE"}


@pytest.mark.parametrize("form", ["cut", "masked", "nan", "int32", "zeros", "few zeros", "held"])
def test_gaps_are_missing_and_listed(trace, t0, form):
    data = trace().data + 50_000
    gap = slice(500, 520 if form == "few zeros" else 800)
    real = np.ones(2000, bool)
    real[gap] = False
    fills = {"nan": np.nan, "int32": -(2**31), "zeros": 0, "few zeros": 0, "held": -1}
    if form == "cut":
        traces = [trace(data=data[:500]), trace(data=data[800:], start=t0 + 8)]
    else:
        traces = [
            trace(data=np.where(real, data, fills[form]) if form in fills else np.ma.array(data, mask=~real))
        ]
    reading = read(traces)
    np.testing.assert_array_equal(reading.real[0, 0], real)
    np.testing.assert_allclose(reading.samples[0, 0, real], centred(data[real]), atol=1e-3)
    assert not reading.samples[0, 0, gap].any()
    assert [(f.kind, f.start, f.end) for f in reading.findings] == [("gap", t0 + 5, t0 + gap.stop / 100)]


def test_a_quiet_channel_resting_on_zero_has_no_gap(trace):
    assert read([trace(data=np.tile(np.int32([1, *[0] * 30, -1]), 20))]).real.all()


@pytest.mark.parametrize("value", [0, 7, np.nan])
def test_dead_traces_are_masked_and_named(trace, value):
    dead = np.full(2000, value)
    reading = read([trace("XX.A..HHZ", dead), trace("XX.B..HHZ", dead), trace("XX.B..HHN")])
    assert (reading.stations, reading.real.any(-1).tolist()) == (("B",), [[False, True]])
    assert reading.notes == ("dead: XX.A..HHZ, XX.B..HHZ",)
    assert np.isfinite(reading.samples).all()
    with pytest.raises(TremoraError, match="dead"):
        read([trace(data=dead)])


@pytest.mark.parametrize("seed", range(25))
def test_of_overlapping_traces_the_one_that_began_first_is_kept(trace, t0, seed):
    rng = np.random.default_rng(seed)
    starts = np.r_[0, np.sort(rng.choice(np.arange(1, 300), 7, replace=False))]
    arrays = [rng.normal(size=rng.integers(2, 150)) for _ in starts]
    meant = np.full(max(at + len(a) for at, a in zip(starts, arrays, strict=True)), np.nan)
    for at, array in zip(starts[::-1], arrays[::-1], strict=True):
        meant[at : at + len(array)] = array
    reading = read([trace(data=arrays[i], start=t0 + starts[i] / 100) for i in rng.permutation(8)])
    np.testing.assert_allclose(reading.samples[0, 0], np.nan_to_num(meant - np.nanmean(meant)), atol=1e-6)


def test_only_disagreement_is_noted(trace, t0):
    assert read([trace(), trace()]).notes == ()
    assert read([trace(), trace(start=t0 + 1)]).notes == ("overlapping traces disagree: XX.A..HHZ",)


def test_five_thousand_fragments(trace, t0):
    data = np.random.default_rng(0).normal(size=50_000)
    reading = read([trace(data=data[i : i + 10], start=t0 + i / 100) for i in range(0, 50_000, 10)][::-1])
    np.testing.assert_allclose(reading.samples[0, 0], centred(data), atol=1e-6)


def test_nearly_equal_rates_are_one_and_do_not_drift_over_a_day(trace):
    traces = []
    for name, rate in (("A", 99.999992), ("B", 100.000008)):
        data = np.tile(np.int8([1, -1, 2]), 2_879_000)
        data[round(86_000 * rate)] = 100
        traces.append(trace(f"XX.{name}..HHZ", data, rate))
    reading = read(traces)
    assert reading.sampling_rate == 100
    assert reading.samples[:, 0].argmax(-1).tolist() == [8_600_000] * 2


def test_other_rates_meet_on_one_time_axis_without_aliases(trace, t0):
    def wave(rate, late=0.0, alias=0):
        t = late + np.arange(round(20 * rate)) / rate
        return 1000 * np.sin(2 * np.pi * 3 * t) + alias * np.sin(2 * np.pi * 80 * t)

    traces = [
        trace("XX.A..HHZ", wave(200, alias=1000), 200),
        trace("XX.B..HHZ", wave(75.19, 0.004), 75.19, t0 + 0.004),
        trace("XX.C..BHZ", wave(20), 20),
    ]
    reading = read(traces, 50)
    for station in reading.samples[:, 0, 150:850]:
        np.testing.assert_allclose(station - station.mean(), wave(50)[150:850], atol=0.2)
    assert reading.lowest_rate == 20
    assert "20 Hz where 50 Hz is needed" in reading.notes[0]


def test_a_small_signal_on_a_large_offset_survives_float32(trace):
    small = np.random.default_rng(0).integers(-5, 5, 2000, np.int32)
    np.testing.assert_allclose(
        read([trace(data=small + 2_000_000_000)]).samples[0, 0], centred(small), atol=1e-5
    )


def test_the_users_stream_is_left_alone(trace):
    stream = obspy.Stream([trace(data=np.arange(500.0))])
    before = stream.copy()
    assert read(stream, 40).waveforms.samples.shape == (1, 1, 1, 200)
    assert stream == before


@pytest.mark.parametrize("format", ["MSEED", "SAC", "GSE2", "SLIST", "gz"])
def test_spans_in_any_format_and_awkward_names(save, trace, t0, format):
    path = save("a [1], é*.dat", [trace()], format=format.replace("gz", "MSEED"))
    if format == "gz":
        path.write_bytes(gzip.compress(path.read_bytes()))
    for span in ({"start": 5, "end": 8}, {"start": t0 + 5, "end": t0 + 8, "utc": True}, {"start": 6}):
        reading = EventReader().read(Event("1", (path,), **span), None, (1, 2))
        np.testing.assert_array_equal(reading.samples[0, 0], centred(trace().data[500:800]))
        assert (reading.start, reading.notes) == (t0 + 5, ())


def test_the_end_of_a_record_is_read_and_marked_short(save, trace):
    path = save("a.mseed", [trace()])
    reading = EventReader().read(Event("1", (path,), start=18.0), None, (1, 9))
    assert (reading.samples.shape[-1], reading.notes) == (300, ("short record: 3 s of 10 s",))
    with pytest.raises(TremoraError, match="starts at 25 s, but the file lasts 20 s"):
        EventReader().read(Event("1", (path,), start=25.0, end=26.0))


def test_each_file_of_an_event_keeps_its_span(save, trace, t0):
    for name in "AB":
        save(f"{name}.mseed", [trace(f"XX.{name}..HHZ")])
    (event,) = read_catalog(save("c.csv", "id,path,start,end\n1,A.mseed,2,6\n1,B.mseed,4,9"))
    reading = EventReader().read(event)
    assert reading.start == t0 + 2
    assert [np.flatnonzero(real)[[0, -1]].tolist() for real in reading.real[:, 0]] == [[0, 399], [200, 699]]


def test_bad_files_are_named_and_the_rest_is_read(save, trace, tmp_path):
    bad = [
        save("empty", b""),
        save("junk", bytes(range(256)) * 9),
        save("cut.wav", b"RIFF1234WAVE"),
        tmp_path / "gone",
    ]
    reading = EventReader().read(Event("1", (*bad, save("good", [trace()]))))
    assert [(f.kind, f.subject) for f in reading.findings] == [("skipped", str(path)) for path in bad]
    with pytest.raises(TremoraError, match="gone: no such file"):
        EventReader().read(Event("1", (bad[-1],)))


def test_a_pickled_stream_is_not_unpickled(save, trace, monkeypatch):
    path = save("a.mseed", [trace()], format="PICKLE")
    loaded = []
    monkeypatch.setattr(pickle, "load", lambda *args, **_: loaded.append(args))
    with pytest.raises(TremoraError, match="not a recording"):
        EventReader().read(Event("1", (path,)))
    assert not loaded


def test_a_wrong_year_is_usable_flagged_and_mended_from_the_name(save, trace):
    old = [trace(start="1901-03-06T23:04:16")]
    plain, named = (
        EventReader().read(Event("1", (save(name, old),))) for name in ("a", "2001-03-06-2304-16S.X")
    )
    assert (plain.real.sum(), plain.findings[0].kind) == (2000, "year")
    assert named.start == obspy.UTCDateTime("2001-03-06T23:04:16").timestamp
    assert "1901, taken as 2001" in named.notes[0]


def test_one_station_with_a_wrong_clock_does_not_stretch_the_event(trace, t0):
    reading = read([trace("XX.A..HHZ"), trace("XX.B..HHZ"), trace("XX.C..HHZ", start=t0 + 1e8)])
    assert (reading.real.shape, reading.real.all(), reading.findings[0].kind) == ((3, 1, 2000), True, "apart")


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "20210315_081320.WAV"])
def test_sound_is_one_station_with_a_component_per_channel(tmp_path, t0, name):
    data = np.random.default_rng(0).integers(-9999, 9999, (8000, 2), np.int16)
    soundfile.write(tmp_path / name, data, 2000)
    reading = EventReader().read(Event("1", (tmp_path / name,), start=1.0, end=1.5))
    np.testing.assert_allclose(reading.samples[0], [centred(c / 32768) for c in data[2000:3000].T], atol=1e-7)
    assert (reading.stations, reading.unit) == (("audio",), "full scale")
    assert reading.start == (None if name.startswith("a") else t0 + 1)


def test_events_are_found_by_time_or_by_name_under_waveforms(save, trace, t0, tmp_path):
    save("w/x/1.bin", [trace()])
    save("w/y/z/2", [trace(start=t0 + 20)])
    reader = pickle.loads(pickle.dumps(EventReader(waveforms=[tmp_path / "w"])))
    reading = reader.read(Event("1", start=t0 + 19, utc=True), None, (1, 2))
    np.testing.assert_array_equal(
        reading.samples[0, 0], centred(np.r_[trace().data[1800:], trace().data[:100]])
    )
    assert reader.read(Event("1", (tmp_path / "moved/2",))).start == t0 + 20
    with pytest.raises(TremoraError, match="no recording at 2021-03-15T09:13:20"):
        reader.read(Event("1", start=t0 + 3600, utc=True))
    with pytest.raises(TremoraError, match="with -w"):
        EventReader().read(Event("1", start=t0, utc=True))


def test_the_fingerprint_follows_content_span_and_settings(save, trace):
    path = save("a/e.mseed", [trace()])
    event = Event("1", (path,))
    first = EventReader().fingerprint(event)
    assert EventReader().fingerprint(Event("2", (save("b/e.mseed", [trace()]),), label="x")) == first
    others = {
        EventReader().fingerprint(Event("1", (path,), start=1.0)),
        EventReader(RecordingSettings(flat_s=2)).fingerprint(event),
    }
    save("a/e.mseed", [trace(data=trace().data + 1)])
    assert len({first, *others, EventReader().fingerprint(event)}) == 4


def test_limits_refuse_before_allocating(save, trace, t0, monkeypatch):
    path = save("a.mseed", [trace()])
    cases = [
        (lambda: EventReader().read(Event("1", (path,), start=0.0, end=1e7)), "lasts 10,000,000 s"),
        (lambda: read([trace(), trace(start=t0 + 1e8)]), "The event lasts"),
        (lambda: read([trace()], 1e9), "sampling rate is 1,000,000,000 Hz"),
        (lambda: read([trace(), trace(start=t0 + 80_000)], 1e5), "samples at once"),
    ]
    tracemalloc.start()
    for call, message in cases:
        with pytest.raises(TremoraError, match=message):
            call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    monkeypatch.setattr(limits, "CHANNELS", 1)
    with pytest.raises(TremoraError, match="There are 2 channels"):
        read([trace("XX.A..HHZ"), trace("XX.B..HHZ")])


def test_a_flat_line_with_a_glitch_is_dead(trace):
    data = np.full(2000, -1)
    data[900:903] = -1793, 5, 80
    assert read([trace(), trace("XX.B..HHZ", data)]).notes == ("dead: XX.B..HHZ",)


def test_a_path_may_be_a_glob_or_a_folder_with_a_broken_link(save, trace, tmp_path):
    for name in ("A", "B", "deeper/C"):
        save(f"event/{name}.mseed", [trace(f"XX.{name[-1]}..HHZ")])
    (tmp_path / "event/loop").symlink_to("loop")
    by_folder, by_glob = (EventReader().read(Event("1", (tmp_path / p,))) for p in ("event", "event/*.mseed"))
    assert by_folder.stations == by_glob.stations == ("A", "B")
    assert [(f.kind, f.subject) for f in by_folder.findings] == [("skipped", str(tmp_path / "event/loop"))]
