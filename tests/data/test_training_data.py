from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tremora.data.augment import Augment
from tremora.data.images import SpectrogramDataset
from tremora.data.traces import EpochSteps, TraceBatches, TraceStore
from tremora.features.spectrogram import Spectrogram
from tremora.io.cache import Cache
from tremora.signal.preprocess import Preprocess
from tremora.waveforms import Waveforms

NOTHING = Augment(0, 0, 0, 0, 0)


@pytest.fixture
def packed(events, tmp_path):
    preprocess = Preprocess(window_s=10.0).adapted(events.summary())
    return preprocess, TraceStore.build(events[:10], preprocess, Cache(tmp_path), "key")


def test_the_store_holds_each_events_live_traces(events, packed):
    preprocess, store = packed
    rows, owner = store.traces_of(np.array([7, 2]))
    assert torch.equal(store.read(rows[owner == 1]).nan_to_num(), preprocess(events[2]).traces()[0])


def test_a_damaged_store_is_rebuilt(events, packed, tmp_path):
    preprocess, store = packed
    whole = store.source.read_bytes()
    store.source.write_bytes(bytes(len(whole)))
    assert TraceStore.build(events[:10], preprocess, Cache(tmp_path), "key").source.read_bytes() == whole


@pytest.mark.parametrize("world_size", [1, 2, 3])
def test_an_epoch_shows_each_event_once_over_all_processes(packed, world_size):
    batches = TraceBatches(packed[1], np.arange(10), 4, traces_per_event=2, world_size=world_size)
    seen = [replace(batches, rank=rank)[step] for rank in range(world_size) for step in range(len(batches))]
    assert sorted(torch.cat([batch.target for batch in seen]).tolist()) == list(range(10))
    assert all(torch.bincount(batch.event).tolist() == [2] * len(batch.target) for batch in seen)
    assert sum(float(batch.share) for batch in seen) == pytest.approx(len(batches))


def test_stations_are_dropped_whole_and_one_trace_always_stays(packed):
    store, rng = packed[1], np.random.default_rng(0)
    every = np.arange(10)
    assert np.array_equal(store.draw(every, rng, drop_station=1)[1], every)
    rows, owner = store.draw(every, rng, drop_station=0.3)
    assert len(rows) < store.count.sum()
    for event in every[np.bincount(owner) > 1]:
        ours = store.traces_of(np.array([event]))[0]
        assert set(ours[np.isin(store.station[ours], store.station[rows[owner == event]])]) == set(
            rows[owner == event]
        )


def test_worker_processes_give_the_same_batches_and_epochs_differ(packed):
    batches = TraceBatches(packed[1], np.arange(10), 5, traces_per_event=2)
    steps = EpochSteps(len(batches))
    steps.set_epoch(1)
    loaded = list(DataLoader(batches, batch_size=None, sampler=steps, num_workers=1))
    assert torch.equal(loaded[0].values.nan_to_num(), batches[2].values.nan_to_num())
    assert not torch.equal(loaded[0].target, batches[0].target)


def test_a_shift_moves_samples_and_their_mask_together():
    torch.manual_seed(0)
    ramp = torch.arange(1.0, 101).expand(50, 100)
    shifted, real = replace(NOTHING, shift=0.1).traces(ramp, ramp > 0)
    moved = shifted[:, 50] - 51
    assert 5 < moved.abs().max() <= 10
    assert torch.equal(shifted, (ramp + moved[:, None]) * real)


def test_noise_follows_the_traces_level():
    torch.manual_seed(0)
    x = torch.randn(200, 2000) * 1e-7
    added = (replace(NOTHING, noise=0.2).traces(x, x == x)[0] - x).std(1) * 1e7
    assert added.mean() == pytest.approx(0.1, abs=0.02)
    assert added.max() < 0.22


def test_masks_blank_whole_stripes_up_to_their_width():
    torch.manual_seed(0)
    images = torch.randn(100, 3, 20, 40)
    changed = replace(NOTHING, time_mask=0.25).images(images) != images
    assert torch.equal(changed.any(2), changed.all(2))
    assert 7 <= changed[:, 0, 0].sum(1).max() <= 10


def test_the_image_dataset_renders_batches_equal_to_single_items(events):
    dataset = SpectrogramDataset(events[:6], Spectrogram(height=16, width=24, scale="mel"))
    rows, indices = next(iter(DataLoader(dataset, 3, collate_fn=dataset.collate)))
    assert indices.tolist() == [0, 1, 2]
    assert rows.values.shape[1:] == (3, 16, 24)
    torch.testing.assert_close(rows.values[rows.event == 1], dataset[1][0].values, atol=1e-3, rtol=0)


def test_the_image_dataset_gives_the_rows_and_weights_that_training_reads(events):
    dataset = SpectrogramDataset(events[:4], Spectrogram(height=16, width=24), augment=NOTHING)
    rows, _ = dataset.__getitems__([0, 1, 2, 3])
    described = dataset.features.describe(Waveforms.concat([dataset.preprocess(e) for e in events[:4]]))
    torch.testing.assert_close(rows.values, described.values, atol=1e-3, rtol=0)
    assert rows.event.tolist() == described.event.tolist()
    noisy = SpectrogramDataset(events[:4], augment=replace(NOTHING, noise=1), like=dataset)
    store = dataset.packed()
    trained = store.weight[store.traces_of(np.arange(4))[0]]
    np.testing.assert_allclose(noisy.__getitems__([0, 1, 2, 3])[0].weight, trained, rtol=1e-5)


def test_the_image_dataset_keeps_one_station_when_all_are_dropped(events):
    rows, _ = SpectrogramDataset(
        events[:3], preprocess=Preprocess(components="one"), augment=Augment(drop_station=1)
    ).__getitems__([0, 1, 2])
    assert rows.event.tolist() == [0, 1, 2]


@pytest.mark.parametrize("change", ["shift", "noise", "time_mask", "frequency_mask"])
def test_each_augmentation_reaches_the_datasets_images(events, change):
    def images(augment):
        torch.manual_seed(0)
        return SpectrogramDataset(events[:2], augment=augment)[0][0].values

    plain = images(None)
    torch.testing.assert_close(images(NOTHING), plain, atol=1e-3, rtol=0)
    assert (images(replace(NOTHING, **{change: 0.3})) - plain).abs().max() > 0.5
