"""Search by example."""

import json
import os
import shutil
from dataclasses import replace

import numpy as np
import obspy
import pandas as pd
import pytest
import scipy.linalg
import soundfile
import torch
from pandas.testing import assert_frame_equal

import tremora
from tremora import TremoraError
from tremora.cli import main
from tremora.monitor.similar.features import Describer, shrinking
from tremora.monitor.similar.matching import Matcher

T0 = obspy.UTCDateTime(2020, 1, 1)
FEATURES = ["search.method=features", "features=bands", "search.chunk_s=300"]


@pytest.fixture(scope="module")
def query(repeaters, tmp_path_factory):
    """A catalogue of the first event of the source a."""
    path = tmp_path_factory.mktemp("query") / "query.csv"
    repeaters[1].query("source == 'a'")[:1][["start"]].assign(id="first a").to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def hits(query, repeaters):
    return tremora.search(query, waveforms=repeaters[0])


@pytest.fixture
def worked(monkeypatch):
    """The seconds after T0 at which each chunk that is worked on begins."""
    starts = []
    for cls in (Describer, Matcher):

        def spy(self, chunk, work=cls.work):
            starts.append(self.span(chunk)[0] - T0.timestamp)
            return work(self, chunk)

        monkeypatch.setattr(cls, "work", spy)
    return starts


def test_the_matched_filter_ranks_the_repeats_first_at_their_own_times(hits, repeaters, seconds):
    origins = repeaters[1].query("source == 'a'")["origin_s"]
    np.testing.assert_allclose(np.sort(seconds(hits["start"][:10])), origins, atol=0.011)
    assert hits["score"].is_monotonic_decreasing and hits["score"][0] == pytest.approx(1, abs=1e-3)
    assert hits["score"][9] > 0.8 > 0.4 > hits["score"][10] and set(hits["query"]) == {"first a"}


@pytest.mark.slow
def test_each_hit_names_its_query_and_the_hits_are_a_catalogue(repeaters, tmp_path):
    archive, listed = repeaters
    stream = obspy.read(str(archive / "*"))
    for name in "ab":
        at = T0 + listed.loc[listed["source"] == name, "origin_s"].iloc[1]
        stream.slice(at - 12, at + 40).write(str(tmp_path / f"{name}.mseed"), format="MSEED")
    words = [tmp_path / "a.mseed", tmp_path / "b.mseed", "-w", archive, "-o", tmp_path / "out"]
    assert main(["search", *map(str, words), "search.min_score=0.7"]) == 0
    found = pd.read_csv(tmp_path / "out/hits.csv").sort_values("start")
    assert found["query"].str[-7].tolist() == [name for name in listed["source"] if name != "-"]
    assert len(tremora.read_events(tmp_path / "out/hits.csv")[0]) == 18


@pytest.mark.slow
def test_chunks_and_a_cluster_make_no_difference(hits, query, repeaters):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, host="127.0.0.1", protocol="tcp://", **options) as cluster:
        call = {"scheduler": cluster.scheduler_address, "overrides": ["search.chunk_s=230"]}
        assert_frame_equal(tremora.search(query, waveforms=repeaters[0], **call)[:30], hits[:30], atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("overrides", [FEATURES, ["search.chunk_s=300"]], ids=["features", "waveform"])
def test_what_is_kept_survives_a_kill_and_is_extended(
    query, repeaters, tmp_path, worked, monkeypatch, overrides
):
    files = shutil.copytree(repeaters[0], tmp_path / "files")
    call = {"waveforms": files, "output": tmp_path / "out", "overrides": overrides}
    whole = tremora.search(query, **call | {"output": None})
    (files / "900.mseed").rename(tmp_path / "900.mseed")
    replace_file = os.replace

    def die_at_the_second_chunk(source, target):
        if str(target).endswith(".npz") and any((tmp_path / "out").rglob("[0-9]*.npz")):
            raise KeyboardInterrupt
        replace_file(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", die_at_the_second_chunk)
        tremora.search(query, **call)
    worked.clear()
    tremora.search(query, **call)
    (tmp_path / "900.mseed").rename(files / "900.mseed")
    assert_frame_equal(tremora.search(query, **call), whole)
    assert_frame_equal(tremora.search(query, **call), whole)
    assert worked == [300, 600, 600, 900, 1200, 1500]  # the third chunk borders on the new file


@pytest.mark.slow
def test_a_models_features_find_the_class_and_their_index_serves_no_other(
    model, query, repeaters, tmp_path, seconds, worked
):
    archive, listed = repeaters
    call = {"waveforms": archive, "output": tmp_path}
    tremora.search(query, model, **call)
    worked.clear()
    listed.query("source == 'b'")[:1][["start"]].to_csv(tmp_path / "b.csv", index=False)
    found = tremora.search(tmp_path / "b.csv", model, **call)
    late = np.sort(seconds(found["start"][:8])) - listed.query("source == 'b'")["origin_s"]
    assert not worked and ((late > -1) & (late < 4)).all()
    with pytest.raises(TremoraError, match="another model"):
        tremora.search(query, replace(model, held_out=model.held_out[::-1]), **call)
    with pytest.raises(TremoraError, match="another model"):
        tremora.search(query, overrides=FEATURES, **call)
    card = json.loads((tmp_path / "index/index.json").read_text())
    for text, message in ((json.dumps(card | {"format_version": 9}), "newer"), ("[", "damaged")):
        (tmp_path / "index/index.json").write_text(text)
        with pytest.raises(TremoraError, match=message):
            tremora.search(query, model, **call)


@pytest.mark.slow
def test_sound_is_searched_by_deep_features_and_raven_reads_the_hits(sound, small_network, tmp_path):
    calls = [(3 + 5 * i, ("drum", "chirp")[i % 2]) for i in range(10)]
    soundfile.write(tmp_path / "reef.wav", sound(calls, 55), 2000)
    soundfile.write(tmp_path / "chirp.wav", sound([(0.25, "chirp")], 1, seed=5), 2000)
    call = {"waveforms": tmp_path / "reef.wav", "overrides": [*small_network, "search.hits=5"]}
    found = tremora.search(tmp_path / "chirp.wav", output=tmp_path / "out", **call)
    np.testing.assert_allclose(np.sort(found["offset_s"]), [at - 0.25 for at, _ in calls[1::2]], atol=0.3)
    raven = pd.read_csv(tmp_path / "out/raven/reef.Table.1.selections.txt", sep="\t")
    np.testing.assert_allclose(raven["Begin Time (s)"], found["offset_s"])
    assert set(found["path"]) == {str(tmp_path / "reef.wav")}
    assert len(tremora.read_events(tmp_path / "out/hits.csv")[0]) == 5


def test_what_varies_most_is_shrunk_as_a_regularised_whitening_does():
    x = np.random.default_rng(0).normal(size=(200, 20)) @ np.random.default_rng(1).normal(size=(20, 20))
    axes = shrinking(torch.from_numpy(x)).numpy()
    expected = np.linalg.inv(scipy.linalg.sqrtm(np.eye(20) + x.T @ x / 200 / 10))
    np.testing.assert_allclose(np.eye(20) - axes @ axes.T, expected, atol=1e-5)


@pytest.mark.slow
def test_an_earlier_index_of_sound_keeps_its_features_and_its_scores(sound, tmp_path, worked):
    soundfile.write(tmp_path / "reef.wav", sound([(3, "chirp"), (8, "drum"), (13, "chirp")], 20), 2000)
    soundfile.write(query := tmp_path / "chirp.wav", sound([(0.25, "chirp")], 1, seed=5), 2000)

    def search(name, *words):
        hits = tremora.search(query, waveforms=tmp_path / "reef.wav", output=tmp_path / name, overrides=words)
        card = json.loads((tmp_path / name / "index/index.json").read_text())
        return hits, card, card["identity"]["features"][0][1]["pooling"]["time"]

    (hits, _, time), again = search("new"), search("new")
    assert time == again[2] == 1
    np.testing.assert_allclose(np.sort(hits["offset_s"][:2]), [2.75, 12.75], atol=0.3)
    whitened, card, _ = search("old", "pooling.time=2")
    del card["identity"]["for_sound"]  # and so it is as earlier releases made it
    (tmp_path / "old/index/index.json").write_text(json.dumps(card))
    worked.clear()
    plain, card, time = search("old")
    assert not worked and time == 2 and "for_sound" not in card["identity"]
    assert abs(plain["score"][0] - whitened["score"][0]) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ["features", "waveform"])
def test_a_querys_band_is_searched_and_given_to_its_hits(sound, small_network, tmp_path, method):
    quiet = sound([], 30, rate=16_000)
    call = np.sin(2 * np.pi * np.linspace(150, 200, 8000) * np.arange(8000) / 16_000) * np.hanning(8000) / 300
    for at in (5, 14, 22):  # it is far below the noise of the whole band
        quiet[at * 16_000 :][:8000] += 3 * call
    soundfile.write(tmp_path / "bay.wav", quiet, 16_000)
    (tmp_path / "query.csv").write_text("path,start,end,low_hz,high_hz\nbay.wav,4.9,5.6,100,300\n")
    overrides = [*small_network, f"search.method={method}", "search.hits=3"]
    found = tremora.search(
        tmp_path / "query.csv", waveforms=tmp_path, output=tmp_path / "o", overrides=overrides
    )
    np.testing.assert_allclose(np.sort(found["offset_s"]), [4.9, 13.9, 21.9], atol=0.4)
    assert found[["low_hz", "high_hz"]].to_numpy().tolist() == [[100, 300]] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda stream: stream.trim(T0, T0 + 60), "holds no signal"),
        (lambda stream: [trace.data.fill(3) for trace in stream], "dead"),
        (lambda stream: stream.decimate(4), "sampled at 12.5 Hz, and the recordings at 50 Hz"),
        (lambda stream: [setattr(t.stats, "station", "N" + t.stats.station) for t in stream], "same station"),
    ],
)
def test_a_query_that_cannot_serve_gets_one_message(repeaters, tmp_path, capsys, spoil, message):
    stream = obspy.read(str(repeaters[0] / "0.mseed"), endtime=T0 + 140)
    spoil(stream)
    for trace in stream:
        trace.data = trace.data.astype(np.int32)
    stream.write(str(tmp_path / "query.mseed"), format="MSEED")
    assert main(["search", str(tmp_path / "query.mseed"), "-w", str(repeaters[0]), "-o", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and "query.mseed" in line


def test_an_empty_archive_gets_one_message(query, tmp_path, capsys):
    assert main(["search", str(query), "-w", str(tmp_path), "-o", str(tmp_path / "out")]) == 2
    assert capsys.readouterr().err.count("no usable recordings") == 1 and not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("family", [481, 482])
def test_one_member_finds_its_family_at_redoubt(real_data, tmp_path, seconds, family):
    folder = real_data / "redoubt_2009_continuous"
    members = pd.read_csv(folder / "catalog.csv")[
        pd.read_csv(folder / "redpy_redoubt.csv")["Cluster"] == family
    ]
    members[:1].to_csv(tmp_path / "query.csv", index=False)
    found = seconds(tremora.search(tmp_path / "query.csv", waveforms=folder)["start"][:60])
    assert np.mean(np.abs(found - seconds(members["start"][1:])[:, None]).min(1) < 2) >= 0.8
