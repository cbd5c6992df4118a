"""Workers give what one process gives, pass on its notices and errors, and never outlive it."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tremora
from tremora.data.simulate import simulate_catalog, simulate_recording
from tremora.errors import log
from tremora.signal import processes
from tremora.signal.processes import parallel_map
from tremora.signal.worker import in_parent

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="most of these tests fork")


@pytest.fixture(autouse=True)
def _two_workers(monkeypatch):
    monkeypatch.setenv("TREMORA_WORKERS", "2")


@pytest.mark.parametrize("n", [0, 3, 4, 7, 8, 30])
def test_results_come_in_order_and_each_notice_once(n, caplog):
    def work(i):
        if i:
            log.warning(f"Notice {i % 2}")
        return i, os.getpid()

    results = list(parallel_map(work, range(n)))
    assert [i for i, _ in results] == list(range(n))
    assert any(pid != os.getpid() for _, pid in results) == (n >= 4)
    assert caplog.messages == ["Notice 1", "Notice 0"][:n]


def test_an_error_and_a_death_are_each_one_message():
    def refusing(i):
        if i == 3:
            raise tremora.TremoraError("event 3 is wrong")

    with pytest.raises(tremora.TremoraError, match="event 3 is wrong"):
        list(parallel_map(refusing, range(6)))
    with pytest.raises(tremora.TremoraError, match="TREMORA_WORKERS=1"):
        list(parallel_map(lambda i: i == 3 and os.kill(os.getpid(), signal.SIGKILL), range(6)))


class Card:
    @in_parent
    def where(self, size):
        return os.getpid(), bytes(size)


def test_served_methods_run_in_the_parent_and_the_rest_in_workers():
    card, other = Card(), Card()
    results = list(parallel_map(lambda i: (card.where(i << 18), other.where(0)), range(5), serving=[card]))
    assert [served for served, _ in results] == [(os.getpid(), bytes(i << 18)) for i in range(5)]
    assert os.getpid() not in {pid for _, (pid, _) in results}
    with pytest.raises(tremora.TremoraError, match="TREMORA_WORKERS=1"):
        list(parallel_map(lambda i: os.kill(os.getpid(), signal.SIGKILL), range(5), serving=[card]))


def test_reading_ahead_is_bounded_by_the_size_of_the_results(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "_AHEAD_BYTES", 10 << 20)
    results = parallel_map(lambda i: (tmp_path / str(i)).touch() or bytes(1 << 20), range(40))
    next(results), next(results)
    while not (tmp_path / "10").exists():
        time.sleep(0.01)
    time.sleep(0.1)
    results.close()
    assert len(list(tmp_path.iterdir())) == 11


def test_brief_work_starts_no_workers_that_would_have_to_import(monkeypatch):
    monkeypatch.delenv("TREMORA_WORKERS")
    monkeypatch.setattr(processes, "worker_count", lambda: 2)
    monkeypatch.setattr(processes, "forks", lambda: False)
    assert list(parallel_map(lambda i: (i, os.getpid()), range(9))) == [(i, os.getpid()) for i in range(9)]


@pytest.mark.slow
def test_a_script_with_no_guard_and_no_fork_uses_workers_that_die_with_it(tmp_path):
    (tmp_path / "script.py").write_text("""
import os, sys, time, torch, tremora
from tremora.config.registry import is_part
from tremora.signal import processes, worker

class Card:
    @worker.in_parent
    def where(self):
        return os.getpid()

def work(i):
    if i > 1:
        assert is_part("head", "mine")
        os.write(1, b"%d %d\\n" % (os.getpid(), card.where()))
        time.sleep(60)

print("started", flush=True)
tremora.register("head", "mine", Card)
del os.environ["TREMORA_WORKERS"]
torch.set_num_threads(2)
card, processes.forks, processes._WORTH_IMPORTS_S = Card(), lambda: False, 1e-9
list(processes.parallel_map(work, range(4), serving=[card]))
""")
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE) as run:
        assert run.stdout.readline() == b"started\n"
        workers, parents = zip(*(map(int, run.stdout.readline().split()) for _ in range(2)), strict=True)
        run.kill()
        began = time.monotonic()
        assert run.stdout.read() == b""
    assert set(parents) == {run.pid} and len({run.pid, *workers}) == 3
    assert time.monotonic() - began < 30


@pytest.mark.slow
def test_workers_die_with_a_killed_run():
    code = """
import os, time
from tremora.signal.processes import parallel_map
list(parallel_map(lambda i: i and (os.write(1, b"%d\\n" % os.getpid()), time.sleep(60)), range(6)))
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as run:
        workers = [int(run.stdout.readline()) for _ in range(2)]
        run.kill()
        began = time.monotonic()
        assert run.stdout.read() == b""  # it ends once no worker holds the pipe
    assert run.pid not in workers
    assert time.monotonic() - began < 30


@pytest.mark.slow
def test_commands_give_the_same_with_and_without_them(tmp_path, monkeypatch, as_without_fork):
    catalog = simulate_catalog(tmp_path / "events", 35, classes=("LP", "VT"))
    Path(catalog.parent, pd.read_csv(catalog)["path"][40]).write_bytes(b"")
    recording = simulate_recording([(200 + 400 * i, "VT") for i in range(12)], 5000)
    recording.write(str(tmp_path / "day.mseed"), format="MSEED")
    results = []
    for workers in "21":
        monkeypatch.setenv("TREMORA_WORKERS", workers)
        monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / workers))
        model = tremora.train(catalog, overrides=["copies.per_event=1"])
        scanned = tremora.scan(model, tmp_path / "day.mseed", overrides=["scan.chunk_s=1000"])
        results.append(pd.concat([model.predict(catalog), scanned]))
    assert len(as_without_fork) >= 4 and all(as_without_fork)
    assert results[0]["note"].iloc[40]
    assert results[0]["note"].tolist() == results[1]["note"].tolist()
    np.testing.assert_allclose(*(table.filter(regex="^p_") for table in results), atol=1e-3)
