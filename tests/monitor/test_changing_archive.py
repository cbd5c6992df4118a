"""Files come, grow, go and come back between runs, and runs are killed. Nothing that was listed is lost."""

import os
import shutil
from contextlib import suppress
from itertools import product

import numpy as np
import obspy
import pandas as pd
import pytest
import soundfile
from pandas.testing import assert_frame_equal

import tremora
from tremora.data.simulate import simulate_recording
from tremora.io.recordings import index, sources
from tremora.monitor.segment import without

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_report")]

T0, FILE_S, FILES = obspy.UTCDateTime(2020, 1, 1), 300, 4
ORIGINS = np.arange(35, FILES * FILE_S - 50, 52)  # so that they fall at all distances from the files' edges
FOLLOW = {"follow": True, "on_event": len}
QUICK = ["scan.live.poll_s=0.01", "scan.live.idle_s=0.05"]


@pytest.fixture(scope="module")
def recording():
    events = [(at, ("VT", "LP")[i % 2]) for i, at in enumerate(ORIGINS)]
    return simulate_recording(events, FILES * FILE_S, seed=5).select(channel="HHZ")


class Archive:
    """A folder with a file for each half of the network and five minutes. `length_s` is what each holds."""

    def __init__(self, recording, folder):
        self.recording, self.folder, self.away = recording, folder / "files", folder / "away"
        self.length_s = dict.fromkeys(product(range(FILES), (0, 1)), 0)
        self.folder.mkdir()
        self.away.mkdir()

    def grow(self, k, length_s=FILE_S, halves=(0, 1)):
        self.restore(k, halves)
        for half in halves:
            if length_s > self.length_s[k, half]:
                self.length_s[k, half], start = length_s, T0 + k * FILE_S
                part = self.recording[2 * half : 2 * half + 2].slice(
                    start, start + length_s - 0.01, False, False
                )
                part.write(self.folder / f"{k}-{half}.mseed", "MSEED")

    def remove(self, k, halves=(0, 1)):
        self._move(k, halves, self.folder, self.away)

    def restore(self, k, halves=(0, 1)):
        self._move(k, halves, self.away, self.folder)

    def _move(self, k, halves, source, target):
        for name in (f"{k}-{half}.mseed" for half in halves):
            with suppress(FileNotFoundError):
                (source / name).rename(target / name)

    def change(self, rng):
        for _ in range(2):
            k, halves = rng.integers(FILES), [(0, 1), (0, 1), (0,), (1,)][rng.integers(4)]
            action = rng.choice(["add", "grow", "remove", "restore"], p=[0.25, 0.3, 0.35, 0.1])
            if action in ("add", "grow"):
                self.grow(k, FILE_S if action == "add" else int(rng.integers(20, FILE_S)), halves)
            else:
                getattr(self, action)(k, halves)
        if not any(self.folder.iterdir()):
            self.grow(rng.integers(FILES))


@pytest.fixture
def files(recording, tmp_path):
    return Archive(recording, tmp_path)


@pytest.fixture
def query(recording, tmp_path):
    recording.slice(T0 + 23, T0 + 75).write(tmp_path / "query.mseed", "MSEED")
    return tmp_path / "query.mseed"


def killed(run, folder, writes):
    """Run until a number of files in the folder have been written."""
    replace, left = os.replace, [writes]

    def dying(source, target):
        left[0] -= folder in target.parents
        if left[0] < 0:
            raise KeyboardInterrupt
        replace(source, target)

    with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(os, "replace", dying)
        run(folder)


def adds_up(found, parts):
    """Check a bulletin against scans of its parts, each of which learned the stations' terms by itself."""
    learned = ["size", "network_frequency_index"]
    assert_frame_equal(found.drop(columns=learned), parts.drop(columns=learned), check_exact=True)
    np.testing.assert_allclose(found[learned], parts[learned], atol=0.1)


def among(times, others):
    """Whether each event is one of the others. An onset may move by a little as stations are added."""
    return all(np.abs(others - t).min(initial=99) < 3 for t in times)


@pytest.mark.parametrize(("command", "seed"), [*product(["detect"], range(2)), ("scan", 4)])
def test_no_listed_event_is_lost_and_what_is_present_ends_as_in_a_fresh_run(
    command, seed, files, model, tmp_path, seconds
):
    rng, listed, out = np.random.default_rng(seed), [], tmp_path / "out"

    def run(output, **live):
        call = {"output": output, "overrides": [f"scan.chunk_s={rng.choice([170, 450, 9000])}"], **live}
        call["overrides"] += QUICK * bool(live)
        return getattr(tremora, command)(*[model] * (command == "scan"), files.folder, **call)

    files.grow(0)
    for _ in range(8 if command == "detect" else 4):
        if rng.random() < 0.4:
            killed(run, out, rng.integers(1, 5))
            files.change(rng)
        following = rng.random() < 0.25
        now = seconds(run(out, **FOLLOW if following else {})["start"])
        assert among(listed, now) and (np.diff(now) > 3).all()
        assert following or among(seconds(run(None)["start"]), now)
        listed = now
        files.change(rng)
    for k in range(FILES):
        files.grow(k)
    assert_frame_equal(found := run(out), run(tmp_path / "fresh"), check_exact=True)
    assert among(listed, seconds(found["start"])) and len(found) == len(ORIGINS)
    for name in ("counts.csv", "coverage.csv"):
        assert (out / name).read_text() == (tmp_path / "fresh" / name).read_text()


@pytest.mark.parametrize("method", ["waveform", "features"])
def test_a_search_always_answers_as_a_fresh_one(method, files, query, tmp_path):
    rng = np.random.default_rng(len(method))
    overrides = [
        f"search.method={method}",
        "search.chunk_s=400",
        *["features=bands"] * (method == "features"),
    ]

    def run(output):
        return tremora.search(query, waveforms=files.folder, output=output, overrides=overrides)

    files.grow(0)
    for step in range(5):
        if step % 2:
            killed(run, tmp_path / "out", rng.integers(1, 3))
            files.change(rng)
        assert_frame_equal(run(tmp_path / "out"), run(None), check_exact=True)
        files.change(rng)


@pytest.mark.parametrize("first_run", [{}, FOLLOW | {"overrides": QUICK}], ids=["scanned", "followed"])
def test_a_ring_buffer_keeps_the_events_of_the_files_that_expire(files, tmp_path, first_run):
    files.grow(0)
    listed = tremora.detect(files.folder, output=tmp_path / "out", **first_run)
    for k in range(1, FILES):
        files.remove(k - 1)
        files.grow(k)
        listed = pd.concat([listed, tremora.detect(files.folder)], ignore_index=True)
        adds_up(tremora.detect(files.folder, output=tmp_path / "out"), listed)
    assert len(listed) >= len(ORIGINS) - 2
    assert pd.read_csv(tmp_path / "out/counts.csv")["hours_covered"].tolist() == [0.3333]


def test_streams_that_follow_one_another_add_up(recording, tmp_path):
    parts = [recording.slice(T0 + at, T0 + at + FILE_S - 0.01, False, False) for at in (0, FILE_S)]
    each = [tremora.detect(part) for part in parts]
    found = [tremora.detect(part, output=tmp_path) for part in parts][-1]
    adds_up(found, pd.concat(each, ignore_index=True))


@pytest.mark.parametrize("namesake", [False, True])
def test_a_recorders_calls_outlive_its_files(sound, sound_model, tmp_path, namesake):
    """A second recorder of the same name changes the first one's."""
    (folder := tmp_path / "files/north").mkdir(parents=True)
    names = [folder / f"REC_20230412_0600{second:02}.wav" for second in (0, 20)]
    for seed, path in enumerate(names):
        soundfile.write(path, sound([(6, "drum"), (16, "chirp")], 20, seed), 2000)
        if namesake and seed:
            shutil.copytree(folder, tmp_path / "files/south", ignore=lambda *_: [names[0].name])
        if seed:
            names[0].unlink()
        found = tremora.scan(sound_model, tmp_path / "files", output=tmp_path / "out")
    assert [(found["path"] == str(path)).sum() for path in names] == [2, 2]


@pytest.mark.parametrize("command", ["detect", "search"])
@pytest.mark.parametrize(("module", "step"), [(sources, "read_pieces"), (index, "read_headers")])
def test_a_file_that_is_away_for_a_moment_is_read_next_time(
    command, module, step, files, query, tmp_path, monkeypatch
):
    def run(output):
        if command == "detect":
            return tremora.detect(files.folder, output=output)
        return tremora.search(query, waveforms=files.folder, output=output)

    read = getattr(module, step)

    def while_away(path, *args):
        """Move the whole folder, as when a disk drops out: the file's own times do not change."""
        if not path.name.startswith("1-"):
            return read(path, *args)
        files.folder.rename(tmp_path / "unmounted")
        try:
            return read(path, *args)
        finally:
            (tmp_path / "unmounted").rename(files.folder)

    for k in range(3):
        files.grow(k)
    with monkeypatch.context() as patch:
        patch.setattr(module, step, while_away)
        partial = run(tmp_path / "out")
    assert_frame_equal(whole := run(tmp_path / "out"), run(None), check_exact=True)
    assert set(whole["id"]) - set(partial["id"]) and len(whole) >= 17


def test_spans_without_others_are_those_of_a_set():
    rng = np.random.default_rng(0)
    for _ in range(200):
        spans, others = (np.sort(rng.choice(30, 6, replace=False)).reshape(3, 2).tolist() for _ in range(2))
        left, own, other = (
            {t for a, b in x for t in range(a, b)} for x in (without(spans, others), spans, others)
        )
        assert left == own - other
