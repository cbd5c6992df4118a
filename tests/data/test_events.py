import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import obspy
import pytest
import torch

from tremora.data.simulate import simulate_catalog
from tremora.io import blobs
from tremora.io.cache import Cache
from tremora.io.reader import EventReader


def test_an_event_holds_what_obspy_reads(events):
    trace = obspy.read(str(events.records[0].event.paths[0])).select(component="Z")[0]
    ours = events[0].samples[0, events[0].stations[0].index(trace.stats.station), 0].numpy()
    np.testing.assert_allclose(ours - ours.mean(), trace.data - trace.data.mean(), atol=0.01)
    assert events[0].start[0] == pytest.approx(trace.stats.starttime.timestamp)


def test_a_second_opening_decodes_nothing(catalog, events, open_events, monkeypatch):
    monkeypatch.setattr(EventReader, "read", None)
    assert torch.equal(open_events(catalog)[3].samples, events[3].samples)


def test_the_cache_follows_content_and_settings(tmp_path, open_events):
    catalog = simulate_catalog(tmp_path, 1, classes=("LP", "VT"), seed=5)
    before = open_events(catalog)
    shutil.copy(before.records[1].event.paths[0], before.records[0].event.paths[0])
    assert torch.equal(open_events(catalog)[0].samples, before[1].samples)
    assert open_events(catalog, 25.0)[1].samples.shape[-1] == pytest.approx(
        before[1].samples.shape[-1] / 2, abs=1
    )


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-9] + b"123456789"])
def test_a_damaged_entry_is_rebuilt(events, damage):
    expected, place = events[2].samples, (events.cache.folder, events.records[2].key)
    folder, key = place
    (whole,) = blobs.read_many(folder, [key])
    blobs.write_many(folder, {key: damage(whole)})
    assert torch.equal(events[2].samples, expected)
    assert blobs.read_many(folder, [key]) == [whole]


def test_runs_that_share_a_cache_never_read_half_an_entry(tmp_path):
    def use(value):
        cache = Cache(tmp_path)
        cache.put("key", {"x": np.full(100_000, value)})
        return len(set(cache.get("key")["x"]))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(use, range(40))) == {1}


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, caplog):
    (tmp_path / "file").touch()
    cache = Cache(tmp_path / "file")
    cache.put("key", {"x": np.ones(3)})
    assert cache.get("key") is None
    assert "TREMORA_CACHE" in caplog.text


def test_an_unreadable_event_is_named_and_the_others_go_on(tmp_path, open_events, caplog):
    catalog = simulate_catalog(tmp_path, 2, classes=("LP", "VT"), seed=6)
    broken = sorted((tmp_path / "events").iterdir())[1]
    broken.write_bytes(b"not a recording")
    events = open_events(catalog)
    assert [record.position for record in events.records] == [0, 2, 3]
    assert broken.name in events.failures[1]
    assert broken.name in caplog.text
