"""Sound files as recorders leave them: their times, their recorders and their headers."""

import struct
from datetime import datetime
from itertools import count

import numpy as np
import pytest
import soundfile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tremora.errors import TremoraError
from tremora.io.catalogs.events import Event, Part
from tremora.io.reader import EventReader
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.sources import Source

RATE = 1024
MOTH = "Recorded at 06:00:00 12/04/2023 (UTC{}) {} at medium gain."


def utc(text):
    return datetime.fromisoformat(f"2023-{text}Z").timestamp()


def noise(seed=0, seconds=4):
    return np.random.default_rng(seed).integers(-9999, 9999, seconds * RATE, np.int16)


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body + b"\0" * (len(body) % 2)


def wav(samples, *, guano=None, comment=None, artist="", size=None, rate=RATE, more=b""):
    body = b"WAVE" + chunk(b"fmt ", struct.pack("<HHIIHH", 1, 1, rate, 2 * rate, 2, 16))
    if comment:  # AudioMoth's header, of 488 bytes
        info = chunk(b"ICMT", comment.encode().ljust(384, b"\0")) + chunk(
            b"IART", artist.encode().ljust(32, b"\0")
        )
        body += chunk(b"LIST", b"INFO" + info)
    body += chunk(b"data", samples.astype("<i2").tobytes(), size) + more
    if guano:
        body += chunk(b"guan", f"GUANO|Version:1.0\n{guano}\n".encode())
    return chunk(b"RIFF", body, None if size is None else 36)


def read(path, start=None, end=None, **chosen):
    return EventReader(RecordingSettings(**chosen)).read(Event("1", (path,), start=start, end=end))


def assert_samples(reading, samples):
    np.testing.assert_allclose(reading.samples[0, 0], (samples - samples.mean()) / 32768, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "guano", "zone", "start", "doubt"),
    [
        ("20230412T060000+1000_REC", None, "UTC", "04-11T20:00", None),
        ("A_20230412T060000.000-0330", None, "+01:00", "04-12T09:30", None),
        ("2023-04-12T06-00-00+05-45", None, "UTC", "04-12T00:15", None),
        ("20230412_060000+10", None, "UTC", "04-11T20:00", None),
        ("20230412_060000_UTC-5", None, "UTC", "04-12T11:00", None),
        ("20230412_060000_UTC", None, "+02:00", "04-12T06:00", None),
        ("20230412_060000_CEST", None, "UTC", "04-12T04:00", None),
        ("20230412_060000-0700", None, "UTC", "04-12T13:00", "taken for its UTC offset"),
        ("20230412_060000_CST", None, "UTC", "04-12T06:00", "may be a time zone"),
        ("20230412_060000_pond_UTC+10", None, "UTC", "04-12T06:00", "may be a time zone"),
        ("20230412_060000-0001", None, "UTC", "04-12T06:00", None),
        ("20230412_060000_+12.5_WEST", None, "UTC", "04-12T06:00", None),
        ("20230412_060000", None, "Europe/Paris", "04-12T04:00", None),
        ("20231029_023000", None, "Europe/Paris", "10-29T00:30", "change of the clocks"),
        ("20230326_023000", None, "Europe/Paris", "03-26T01:30", "change of the clocks"),
        ("SM1_20230412_060000", "2023-04-12 06:00:00+11:00", "UTC", "04-11T19:00", None),
        ("renamed", "2023-04-12T06:00:00-4:00", "UTC", "04-12T10:00", None),
        ("renamed", "2023-04-12T06:00:00", "+02:00", "04-12T04:00", None),
        ("20230412_040000", "2023-04-12T06:00:00+02:00", "UTC", "04-12T04:00", None),
        ("20230412T060000+0200", "2023-04-12T06:00:00", "UTC", "04-12T04:00", None),
        ("20230412_060000", "2023-04-12T06:00:00+02:00", "+03:00", "04-12T04:00", "in place of recordings"),
        ("20230412_060100", "2023-04-12T06:00:00+02:00", "UTC", "04-12T04:01", "the name is used"),
        ("20200101_000000", "2023-04-12T06:00:00Z", "UTC", "04-12T06:00", "the header is used"),
        ("20230412_060000", "at dawn", "UTC", "04-12T06:00", "not understood"),
    ],
)
def test_a_stated_time_is_applied_and_a_doubt_is_named(save, name, guano, zone, start, doubt):
    reading = read(save(f"{name}.wav", wav(noise(), guano=guano and f"Timestamp: {guano}")), timezone=zone)
    assert reading.start == utc(start)
    assert doubt in reading.notes[0] if doubt else reading.notes == ()


def test_a_broadcast_header_is_named_and_used_on_request(save):
    path = save(
        "take.wav", wav(noise(), more=chunk(b"bext", bytes(320) + b"2023-04-1206:00:00" + bytes(264)))
    )
    assert read(path).start is None and "recordings.clock=header" in read(path).notes[0]
    assert read(path, clock="header").start == utc("04-12T06:00")


SIX, SEVEN = "20230412_060000", "20230412_070000"


@pytest.mark.parametrize(
    "sites",
    [
        {"North": [f"{SIX}Z_North"], "South": [f"{SIX}Z_South"]},
        {"North": [f"{SIX}_North"], "South": [f"{SEVEN}_South"]},
        {"REC_a1": [f"REC_{SIX}_a1", f"REC_{SEVEN}_a1"], "REC_a2": [f"REC_{SIX}_a2"]},
        {"01": [f"{SIX}_01", f"{SEVEN}_01"], "02": [f"{SIX}_02"]},
        {"101": [f"{SIX}_101", f"{SEVEN}_101"], "102": [f"{SIX}_102"]},
        {
            "a": [f"a/S{SIX}+0000_E{SEVEN}+0000_-10.0+020.0"],
            "b": [f"b/S{SIX}+0000_E{SEVEN}+0000_-10.5+020.5"],
        },
        {"a/REC": [f"a/REC_{SIX}"], "b/REC": [f"b/REC_{SEVEN}"]},
        {"a/S4A0001": [f"a/S4A0001_{SIX}"], "b/S4A0001": [f"b/S4A0001_{SIX}"]},
        {"1": [f"1/20230412/{SIX}", f"1/20230413/{SEVEN}"], "2": [f"2/{SEVEN}"]},
        {"01": [f"2023/01/{SIX}"], "02": [f"2023/02/{SIX}"]},
        {"S4A0001": [f"card1/Data/S4A0001_{SIX}", f"card2/Data/S4A0001_{SEVEN}"]},
        {"pond": [f"pond/2023/04/12/{SIX}_0001", f"pond/2023/04/13/{SEVEN}_0002"]},
        {"pond": [f"pond/{SIX}_20230412_060004_part1", f"pond/{SEVEN}_20230412_070004_part2"]},
    ],
)
def test_recorders_are_told_apart_by_folder_or_any_part_of_the_name(save, tmp_path, sites):
    for seed, name in enumerate(name for own in sites.values() for name in own):
        save(f"{name}.wav", wav(noise(seed)))
    source = Source([tmp_path])
    found = {site.name: source.paths(0, 2e9, site) for site in source.sites()}
    assert found == {site: [tmp_path / f"{name}.wav" for name in own] for site, own in sites.items()}


def test_audiomoths_of_one_deployment_are_two_and_a_copy_is_none(save, tmp_path):
    for seed, folder in ((1, "20230411"), (2, "20230412"), (2, "backup")):
        comment = MOTH.format("+5:30", "during deployment 00000000000000AA")
        save(f"{folder}/{SIX}.WAV", wav(noise(seed), comment=comment, artist=f"AudioMoth {seed:016}"))
    source = Source([tmp_path])
    spans = {site.name: source.span(site)[0] for site in source.sites()}
    assert spans == dict.fromkeys([f"{1:016}", f"{2:016}"], utc("04-12T00:30"))


NAMES = st.builds(
    "{}{}20230412_0600{:02}{}.wav".format,
    st.sampled_from(["", "a/", "b/", "1/", "2023/", "a/Data/"]),
    st.sampled_from(["", "REC_", "S4A0001_"]),
    st.sampled_from([0, 1, 4, 30]),
    st.sampled_from(["", "_1", "_2", "_x", "T"]),
)
FOLDERS = count()


@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(names=st.sets(NAMES, min_size=2, max_size=8))
def test_each_file_is_either_heard_whole_or_named(save, names):
    folder = f"case{next(FOLDERS)}"
    samples = {save(f"{folder}/{name}", wav(noise(i))): noise(i) for i, name in enumerate(sorted(names))}
    source, start = Source(list(samples)), utc("04-12T06:00")
    for site in source.sites():
        block = source.read(start, start + 40, RATE, site)
        for path in source.paths(start, start + 40, site):
            heard = (samples.pop(path) / 32768).astype("f4").tobytes() in block.samples.tobytes()
            assert heard or any(f.kind == "overlap" and str(path) in f.detail for f in block.findings)
    assert not samples


def test_files_that_overlap_and_disagree_are_named(save, tmp_path):
    paths = [save(f"20230412_06000{i}.wav", wav(noise(i))) for i in (0, 1)]
    block = Source([tmp_path]).read(utc("04-12T06:00"), utc("04-12T06:01"), RATE)
    assert block.notes == (f"overlapping traces disagree: audio channel 1 ({paths[0]} and {paths[1]})",)


def left_out(blocks):
    return np.r_[[1 if blocks >> bit & 1 else -1 for bit in range(32)], np.zeros(224)]


@pytest.mark.parametrize(("name", "said"), [(f"{SIX}T", ""), (SIX, " Amplitude threshold was 5%.")])
def test_a_triggered_audiomoth_file_has_its_true_times(save, name, said):
    first, second = noise(1)[244:], noise(2)  # the header takes the place of the first samples
    comment = MOTH.format("", "by AudioMoth 0000000000000001") + said
    path = save(f"{name}.WAV", wav(np.r_[first, left_out(200), second, left_out(8)], comment=comment))
    source, start, resumes = Source([path]), utc("04-12T06:00"), len(first) + 200 * 256
    assert source.span() == pytest.approx((start, start + (resumes + len(second) + 8 * 256) / RATE), abs=1e-6)
    block = source.read(start, start + 60, RATE)
    np.testing.assert_array_equal(block.samples[block.real], np.r_[first, second] / 32768)
    assert np.flatnonzero(block.real[0, 0])[len(first)] == resumes
    assert "triggered" in block.notes[0]
    played = (len(first) + 256) / RATE + 1  # where an editor shows the second run's second second
    assert_samples(read(path, played, played + 1), second[RATE : 2 * RATE])
    assert source.locate(start + resumes / RATE + 1) == (path, pytest.approx(played, abs=1e-5))


def test_a_time_expanded_file_is_read_at_its_true_rate(save):
    path = save("bat.wav", wav(noise(), guano="TE:10\nSamplerate:10240"))
    reading = read(path, 1.0, 2.0)
    assert_samples(reading, noise()[RATE : 2 * RATE])
    assert reading.sampling_rate == 10 * RATE and "time-expanded" in reading.notes[0]


@pytest.mark.parametrize("size", [0, 1000])
def test_the_samples_after_an_unfinished_header_are_read(save, size):
    path = save("a.wav", wav(noise(), size=size) + b"\x01")
    assert_samples(read(path), noise())
    assert_samples(read(path, 3.0, 4.0), noise()[3 * RATE :])
    assert "size is too small" in read(path).notes[0]


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_24", "FLOAT"])
def test_an_unfinished_file_equals_the_finished_one(save, tmp_path, subtype):
    soundfile.write(tmp_path / "a.wav", noise().reshape(-1, 2) / 32768, RATE, subtype, format="WAVEX")
    before, name, after = (tmp_path / "a.wav").read_bytes().partition(b"data")
    unfinished = read(save("b.wav", before + name + bytes(4) + after[4:]))
    np.testing.assert_array_equal(unfinished.samples, read(tmp_path / "a.wav").samples)


@pytest.mark.parametrize(
    "trailer", [bytes(9000), chunk(b"JUNK", b"x" * 9000), b"ID3" + b"\x03" * 9000, b"TAG" * 40]
)
def test_a_tag_or_padding_is_not_taken_for_samples(save, trailer):
    reading = read(save("a.wav", wav(noise()) + trailer))
    assert_samples(reading, noise())
    assert reading.notes == ()


def test_files_that_cannot_be_read_whole_say_why(save, tmp_path):
    assert "ends before its header says" in read(save("cut.wav", wav(noise())[:3000])).notes[0]
    soundfile.write(tmp_path / "a.flac", noise(), RATE)
    flac = (tmp_path / "a.flac").read_bytes()
    for path, message in [
        (save("no length.flac", flac[:22] + bytes(4) + flac[26:]), "header is unfinished"),
        (save("no rate.wav", wav(noise(), size=0, rate=0)), "header is unfinished"),
        (save("empty.wav", wav(noise()[:0])), "holds no samples"),
        (save("fast.wav", wav(noise(), rate=3_000_000)), r"fast\.wav: its sampling rate is 3,000,000 Hz"),
    ]:
        with pytest.raises(TremoraError, match=message):
            read(path)


def test_the_file_that_macos_leaves_beside_an_mp3_does_no_harm(save, tmp_path):
    soundfile.write(tmp_path / "song.mp3", noise(seconds=8), 8000)
    alone = read(tmp_path / "song.mp3").samples
    save("._song.mp3", b"\x00\x05\x16\x07\x00\x02\x00\x00".ljust(4096, b"\0"))
    np.testing.assert_array_equal(read(tmp_path / "song.mp3").samples, alone)
    assert Source([tmp_path]).files == [tmp_path / "song.mp3"]


def test_a_span_runs_on_through_the_files_that_follow(save):
    paths = [save(f"{name}.wav", wav(noise(i))) for i, name in enumerate([SIX, SEVEN, "third"])]
    event = Event("1", paths[:1], parts=(Part(paths[0], 3.5, 8.25, following=tuple(paths[1:])),))
    reading, before = EventReader().read(event), EventReader().fingerprint(event)
    assert_samples(reading, np.r_[noise(0)[-RATE // 2 :], noise(1), noise(2)[: RATE // 4]])
    assert (reading.start, reading.notes) == (utc("04-12T06:00:03.5"), ())
    paths[2].unlink()
    assert "third.wav (no such file)" in EventReader().read(event).notes[0]
    assert EventReader().fingerprint(event) != before
