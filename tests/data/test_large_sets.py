"""SeisBench sets: their picks, their other columns, and streaming those too large for the cache."""

import h5py
import numpy as np
import pandas as pd
import pytest
import torch

import tremora
from tremora.api.invocation import Invocation
from tremora.data import EventDataModule, SpectrogramDataset
from tremora.features import Spectrogram
from tremora.io.catalogs import large_set
from tremora.signal import Preprocess

N, SAMPLES = 24, 2000
SMALL = Spectrogram(height=16, width=16)
QUICK = ["calibration.folds=0", "detector.enabled=false"]


def write_set(folder, **columns):
    """Each array has a faint tone of its class from its pick on, and a far louder burst near its end."""
    rng, picks, time = np.random.default_rng(0), 200 + 20 * np.arange(N), np.arange(200)
    x = rng.normal(size=(N, 3, SAMPLES))
    x[..., 1600:1900] *= 100
    for i, pick in enumerate(picks):
        x[i, :, pick : pick + 200] += 8 * np.sin(time * (0.3 + i % 2))
    with h5py.File(folder / "waveforms.hdf5", "w") as file:
        file["data/bucket0"] = x.astype(np.float32)
        file["data_format/component_order"], file["data_format/sampling_rate"] = "ZNE", 50
    table = {
        "trace_name": [f"bucket0${i},:3,:{SAMPLES}" for i in range(N)],
        "source_type": ["quake", "blast"] * (N // 2),
        "station_code": [f"0{i % 3}" for i in range(N)],
        "trace_P_arrival_sample": picks.astype(float),
        "source_magnitude": [np.nan, *np.arange(1, N) / 10],
        "split": ["train", "train", "train", "dev", "train", "train", "dev", "train"] * (N // 8),
    }
    pd.DataFrame(table | columns).to_csv(folder / "metadata.csv", index=False)
    return folder


@pytest.mark.parametrize(
    "columns",
    [
        {},
        {"trace_start_time": "2020-01-01T00:00:00Z"},
        {"trace_start_time": [f"2020-01-0{i // 4 + 1}T0{i % 4}:00:00Z" for i in range(N)]},
    ],
    ids=["no clock", "one day", "six days"],
)
def test_picks_place_the_window_and_no_groups_mean_no_warning(columns, tmp_path, caplog):
    events, table = tremora.read_events(write_set(tmp_path, **columns))
    assert [event.pick_s for event in events[:2]] == [(4.0,), (4.4,)]
    dataset = SpectrogramDataset(events, SMALL, Preprocess(window_s=8, lead=0.25), labels=table["label"])
    window = dataset.preprocess(events[5]).samples[0, 0, 0]
    assert dataset.preprocess.align == "pick" and window[:95].std() < 2 and 4 < window[100:300].std() < 8
    measured = Preprocess(window_s=8, align="onset").adapted(events[5])
    assert measured(events[5]).samples.std() > 20
    assert len(EventDataModule(dataset).validation) == 6
    held = list(events)
    first = SpectrogramDataset(held[:16], SMALL, labels=table["label"][:16])
    EventDataModule(first, SpectrogramDataset(held[16:], labels=table["label"][16:], like=first))
    assert "in training too" not in caplog.text


@pytest.mark.slow
def test_read_events_gives_the_other_columns_and_models_take_its_events(tmp_path):
    events, table = read = tremora.read_events(write_set(tmp_path))
    assert table["station_code"][1] == "01" and table["split"][3] == "dev"
    np.testing.assert_allclose(table["source_magnitude"][:3], [np.nan, 0.1, 0.2])
    model = tremora.train(
        tmp_path, "psd_tree", overrides=[*QUICK, "preprocess.window_s=12", "classifier=lda"]
    )
    expected = model.predict(tmp_path)
    for given in (events, read, list(events)):
        np.testing.assert_allclose(tremora.predict(model, given)["p_blast"], expected["p_blast"], atol=1e-6)
    assert model.predict(events[3:5])["id"].tolist() == expected["id"][3:5].tolist()
    np.testing.assert_allclose(model.embed(events), model.embed(tmp_path), rtol=1e-5)
    pd.testing.assert_frame_equal(tremora.embed(events, model), tremora.embed(tmp_path, model))


@pytest.mark.slow
@pytest.mark.parametrize(
    "columns",
    [
        {},
        {"trace_start_time": [f"2020-01-{i // 2 + 1:02}T00:00:0{i % 2}.5Z" for i in range(N)]},
        {"source_id": [f"e{i % 2}-{i // 4}" for i in range(N)], "split": "val", "group": [1, 2] * 12},
        {"source_type": ["quake", "Quake", "blast", "", "noise", "unknown"] * 4},
    ],
    ids=["plain", "days", "joined", "labels"],
)
def test_metadata_held_as_columns_give_the_same_events(columns, tmp_path, monkeypatch):
    words = ["catalog.drop=[noise]"]
    events, table = tremora.read_events(write_set(tmp_path, **columns), overrides=words)
    monkeypatch.setattr(large_set, "LARGE_BYTES", 0)
    streamed, other = tremora.read_events(tmp_path, overrides=words)
    assert streamed.streams and not events.streams
    for name in ("id", "label", "split", "station_code", "source_magnitude"):
        assert other[name].astype(str).tolist() == table[name].astype(str).tolist()
    assert other["group"].factorize()[0].tolist() == table["group"].factorize()[0].tolist()
    for ours, theirs in zip(events[-3:], streamed[-3:], strict=True):
        torch.testing.assert_close(ours.samples, theirs.samples)
        assert (ours.stations, ours.start, ours.pick_s) == (theirs.stations, theirs.start, theirs.pick_s)


def test_a_set_too_large_for_the_cache_streams_the_same_batches(tmp_path, monkeypatch, caplog):
    def first_batch():
        events, table = tremora.read_events(tmp_path)
        data = EventDataModule(SpectrogramDataset(events, SMALL, labels=table["label"]), batch_size=6)
        return next(iter(data.train_dataloader()))

    write_set(tmp_path)
    packed = first_batch()
    monkeypatch.setenv("TREMORA_CACHE", str(cache := tmp_path / "cache"))
    monkeypatch.setenv("TREMORA_CACHE_GB", "0.001")
    for threshold in (large_set.LARGE_BYTES, 0):
        monkeypatch.setattr(large_set, "LARGE_BYTES", threshold)
        torch.testing.assert_close(tuple(first_batch()), tuple(packed), equal_nan=True)
    assert "stream from their own files" in caplog.text and not list(cache.rglob("*.*"))


def test_groups_of_the_catalogue_on_both_sides_do_get_a_warning(tmp_path, caplog):
    events, table = tremora.read_events(write_set(tmp_path, group=np.arange(N) // 4))
    EventDataModule(SpectrogramDataset(events, SMALL, labels=table["label"]))
    assert "6 of the 6 groups in validation are in training too" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("as_columns", [False, True])
def test_a_streamed_set_trains_without_its_unreadable_events(
    as_columns, tmp_path, monkeypatch, caplog, small_network
):
    names = [f"bucket{int(i == 4)}${i},:3,:{SAMPLES}" for i in range(N)]
    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("TREMORA_CACHE_GB", "0.002")
    words = [*small_network, "head=linear", "preprocess.window_s=8"]
    with monkeypatch.context() as patch:
        if as_columns:
            patch.setattr(large_set, "LARGE_BYTES", 0)
            patch.delattr(Invocation, "read_catalog")  # which makes an object of every row
        catalog = write_set(tmp_path, trace_name=names)
        model = tremora.train(catalog, "finetune", overrides=words, output=tmp_path / "model")
    assert "stream from their own files" in caplog.text and "event 5 is left out" in caplog.text
    table = model.predict(tmp_path).drop(4)
    assert ((table["p_blast"] > 0.5) == (table["label"] == "blast")).all()
