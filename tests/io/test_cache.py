import subprocess
import sys
import time

import numpy as np
import pytest

from tremora import TremoraError
from tremora.api.caching import cache as contents
from tremora.io import blobs, cache, eviction
from tremora.io.cache import Cache

ENTRY = {"x": np.zeros(10_000, np.uint8)}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / "a #?%20 é"))
    monkeypatch.setenv("TREMORA_CACHE_GB", "0.001")
    return cache.cache_folder()


@pytest.mark.slow
def test_the_cache_stays_within_its_limit_in_few_files_and_keeps_what_is_used(root, monkeypatch):
    clock = iter(time.time() + 4000 * np.arange(10_000))
    monkeypatch.setattr(blobs, "time", type("Clock", (), {"time": staticmethod(lambda: next(clock))}))
    events, features = Cache(root / "events"), Cache(root / "features")
    events.put("unused", ENTRY)
    events.put("favourite", ENTRY)
    for i in range(300):
        features.put(str(i), ENTRY)
        assert events.get("favourite") is not None
    assert events.get("unused") is None and features.get("0") is None and features.get("299") is not None
    assert 0.7e6 < contents()["bytes"].sum() < 1.2e6
    assert sum(path.is_file() for path in root.rglob("*")) == 2


@pytest.mark.slow
def test_a_file_is_evicted_only_when_no_run_holds_it(root):
    traces = Cache(root / "traces")
    script = (
        "from tremora.io.cache import *\n"
        "with Cache(cache_folder() / 'traces').new_file('ended') as file: file.write_bytes(bytes(600_000))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    for key in ("first", "second"):
        with traces.new_file(key) as file:
            file.write_bytes(bytes(600_000))
    assert [traces.file(key) is not None for key in ("ended", "first", "second")] == [False, True, True]
    assert len(list(root.rglob("*.data"))) == 2


def test_work_outside_the_cache_is_never_evicted(root, tmp_path):
    folds = Cache(tmp_path / "report.partial")
    for i in range(150):
        folds.put(str(i), ENTRY)
    assert folds.get("0") is not None


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-5000], lambda b: b"junk" + b[4:]])
def test_a_damaged_file_reads_as_empty_and_is_made_again(root, damage):
    events, file = Cache(root / "events"), root / "events" / blobs.NAME
    events.put("key", ENTRY)
    file.write_bytes(damage(file.read_bytes()))
    assert events.get("key") is None
    events.put("key", ENTRY)
    assert events.get("key")["x"].shape == (10_000,)


def test_clearing_leaves_other_files_alone(root):
    Cache(root / "events").put("key", ENTRY)
    (root / "thesis.tex").write_text("mine")
    assert contents()["entries"].sum() == 1
    assert contents(clear=True)["bytes"].sum() == 0
    assert [path.name for path in root.iterdir()] == ["thesis.tex"]


def test_a_librarys_upgrade_changes_the_keys(monkeypatch):
    before = cache.code_digest.__wrapped__(cache.__name__)
    monkeypatch.setattr(cache, "_library_versions", lambda: "numpy 99")
    assert cache.code_digest.__wrapped__(cache.__name__) != before


@pytest.mark.parametrize("text", ["ten", "0", "nan", "inf"])
def test_a_wrong_limit_is_explained(text, monkeypatch):
    monkeypatch.setenv("TREMORA_CACHE_GB", text)
    with pytest.raises(TremoraError, match="positive number of gigabytes"):
        eviction.limit()
