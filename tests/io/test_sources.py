import pickle
from itertools import pairwise

import numpy as np
import obspy
import pytest
import soundfile

from tremora.errors import TremoraError
from tremora.io.cache import cache_folder
from tremora.io.recordings import files, index, sources
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.live import Buffer
from tremora.io.recordings.pieces import from_traces
from tremora.io.recordings.sources import Source


@pytest.mark.parametrize(
    ("native", "rate"), [(100, 100), (100, 40), (75.19, 75), (20, 50), (100.000008, 100)]
)
@pytest.mark.parametrize("with_response", [False, True])
def test_samples_do_not_depend_on_files_or_requests(
    save, trace, geophone, t0, tmp_path, native, rate, with_response
):
    rng = np.random.default_rng(0)
    data = rng.integers(4000, 6000, round(300 * native), np.int32)
    data[3000:3200] = 0
    start = t0 + 0.005
    save("one/all", [trace(data=data, rate=native, start=start)])
    cuts = [0, *sorted([3100, *rng.choice(len(data), 5, replace=False)]), len(data)]
    for a, b in pairwise(cuts):  # with some samples twice
        save(f"many/{-a}", [trace(data=data[a : b + 7], rate=native, start=start + a / native)])
    geophone(("XX.A..HHZ", 1e8, None, None)).write(tmp_path / "i.xml", "STATIONXML")
    assembler = Assembler(RecordingSettings(), [str(tmp_path / "i.xml")] * with_response)
    whole = Source([tmp_path / "one"], assembler).read(t0 - 5, t0 + 305, rate)
    many = Source([tmp_path / "many"], assembler)
    blocks = [many.read(t0 + a, t0 + b, rate) for a, b in pairwise([-5, 30.5, 31.013, 150, 222.2, 305])]
    np.testing.assert_array_equal(np.concatenate([b.real for b in blocks], -1), whole.real)
    scale = whole.samples[whole.real].std()
    np.testing.assert_allclose(
        np.concatenate([b.samples for b in blocks], -1), whole.samples, atol=2e-3 * scale
    )
    assert whole.real.sum() == pytest.approx((300 - 200 / native) * rate, abs=2)
    in_memory = Buffer(assembler)
    in_memory.add(from_traces(obspy.read(tmp_path / "one/all")))
    live = in_memory.read(t0 + 150, t0 + 222.2, rate)
    np.testing.assert_allclose(live.samples, blocks[3].samples, atol=2e-3 * scale)
    assert live.start == blocks[3].start == t0 + 150


def test_part_of_a_long_file_is_exactly_its_samples(save, trace, t0, monkeypatch):
    monkeypatch.setattr(files, "SMALL_BYTES", 1000)
    data = np.random.default_rng(0).integers(-(2**20), 2**20, 100_000, np.int32)
    source = pickle.loads(pickle.dumps(Source([save("day", [trace(data=data)])])))
    np.testing.assert_array_equal(source.read(t0 + 400.07, t0 + 460, 100).samples[0, 0], data[40_007:46_000])
    assert source.span() == (t0, t0 + 1000)
    empty = source.read(t0 + 5000, t0 + 5001, 100)
    assert (empty.stations, empty.real.shape, empty.real.any()) == ((), (1, 1, 100), False)


def test_headers_are_read_once_and_a_damaged_index_is_rebuilt(save, trace, t0, tmp_path, monkeypatch, caplog):
    seen = []
    monkeypatch.setattr(
        index, "read_headers", lambda path, s: seen.append(path.name) or files.read_headers(path, s)
    )
    save("w/a", [trace()])
    corrupt = save("w/b", b"\0" * 999)
    save("w/notes.txt", "not a recording")
    source = Source([tmp_path / "w"])
    assert (list(Source([tmp_path / "w"]).corrupt), seen) == (
        [corrupt],
        ["a", "b", "b"],
    )  # b may only have been away
    assert f"Skipped {corrupt}" in caplog.text
    before = source.fingerprint(t0, t0 + 200)
    seen.clear()
    save("w/c", [trace(start=t0 + 100)])
    source.refresh()
    assert (source.intervals(), seen) == ([(t0, t0 + 20), (t0 + 100, t0 + 120)], ["b", "c"])
    assert source.fingerprint(t0, t0 + 200) != before
    (store,) = (cache_folder() / "index").iterdir()
    store.write_bytes(store.read_bytes().replace(b"16157", b"16158"))
    assert Source([tmp_path / "w"]).span() == (t0, t0 + 120)
    assert seen[2:] == ["a", "b", "c"]


@pytest.mark.parametrize("small_bytes", [100, 2**20])
def test_sds_across_midnight_without_reading_headers(save, trace, tmp_path, monkeypatch, small_bytes):
    monkeypatch.setattr(files, "SMALL_BYTES", small_bytes)
    monkeypatch.setattr(index, "read_headers", None)
    midnight = obspy.UTCDateTime("2021-01-01").timestamp
    data = np.random.default_rng(0).integers(-999, 999, 6000, np.int32)
    # The old year's last record runs 10 s into the new one.
    save("sds/2020/XX/A/HHZ.D/XX.A..HHZ.D.2020.366", [trace(data=data[:4000], start=midnight - 30)])
    save("sds/2021/XX/A/HHZ.D/XX.A..HHZ.D.2021.001", [trace(data=data[4000:], start=midnight + 10)])
    source = Source([tmp_path / "sds"])
    assert (source.span(), source.sites()[0].stations) == ((midnight - 30, midnight + 30), ("A",))
    np.testing.assert_array_equal(
        source.read(midnight + 9, midnight + 11, 100).samples[0, 0], data[3900:4100]
    )
    later = source.read(midnight + 900, midnight + 901, 100)
    assert (later.stations, later.findings) == ((), ())


def sound(path, comment=None, seconds=2):
    path.parent.mkdir(parents=True, exist_ok=True)
    with soundfile.SoundFile(path, "w", 1000, 1) as file:
        if comment:
            file.comment = comment
        file.write(np.random.default_rng(0).uniform(-0.5, 0.5, 1000 * seconds))


@pytest.mark.parametrize(
    ("name", "comment", "settings", "site"),
    [
        ("pond/20210315/20210315_081320.WAV", None, {}, "pond"),
        ("pond/604F1720.WAV", None, {}, "pond"),
        ("x/67416073.210315081320.wav", None, {}, "67416073"),
        ("x/S4A01_20210315_151320.wav", None, {"timezone": "+07:00"}, "S4A01"),
        ("x/hill 15.03.21 08h13m20.wav", None, {"clock": "%d.%m.%y %Hh%Mm%S"}, "hill"),
        (
            "x/20210315_051320.WAV",
            "Recorded at 05:13:20 15/03/2021 (UTC-3) by AudioMoth 24A04F085FDF2FF5 at",
            {},
            "24A04F085FDF2FF5",
        ),
    ],
)
def test_clock_and_recorder_of_sound_files(tmp_path, t0, name, comment, settings, site):
    sound(tmp_path / name, comment)
    source = Source([tmp_path], Assembler(RecordingSettings(**settings)))
    assert ([s.name for s in source.sites()], source.span()) == ([site], (t0, t0 + 2))
    assert source.locate(t0 + 0.5) == (tmp_path / name, 0.5)


def test_each_recorder_and_each_file_without_a_clock_is_a_site(tmp_path, t0):
    for name in (
        "a/20210315_081320.WAV",
        "a/20210315_081322.WAV",
        "b/20210315_081320.WAV",
        "a/x.wav",
        "b/x.wav",
    ):
        sound(tmp_path / name)
    source = Source([tmp_path])
    assert {site.name: source.span(site) for site in source.sites()} == {
        "a": (t0, t0 + 4),
        "b": (t0, t0 + 2),
        "a/x.wav": (0, 2),
        "b/x.wav": (0, 2),
    }
    assert source.read(t0, t0 + 4, 500, "a").real.all()
    assert source.read(0, 1, 500, "a/x.wav").start is None
    with pytest.raises(TremoraError, match="Choose a site"):
        source.span()


@pytest.mark.parametrize("remove_offset", [False, True])
def test_long_sound_is_read_a_little_at_a_time(tmp_path, monkeypatch, remove_offset):
    sound(tmp_path / "a.wav", seconds=60)
    source = Source([tmp_path])
    at_once = source.read(0, 61, 441, remove_offset=remove_offset)
    sizes, read = [], soundfile.SoundFile.read
    monkeypatch.setattr(soundfile.SoundFile, "read", lambda f, n, **k: sizes.append(n) or read(f, n, **k))
    monkeypatch.setattr(sources, "_SOUND_AT_ONCE", 7000)
    in_parts = source.read(0, 61, 441, remove_offset=remove_offset)
    np.testing.assert_allclose(in_parts.samples, at_once.samples, atol=1e-5)
    np.testing.assert_array_equal(in_parts.real, at_once.real)
    assert max(sizes) < 10_000
