"""Forked workers give what one process gives, pass on its notices and errors, and never outlive it."""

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
from tremora.signal.processes import parallel_map

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")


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
def test_commands_give_the_same_with_and_without_them(tmp_path, monkeypatch):
    catalog = simulate_catalog(tmp_path / "events", 35, classes=("LP", "VT"))
    Path(catalog.parent, pd.read_csv(catalog)["path"][40]).write_bytes(b"")
    recording = simulate_recording([(200 + 400 * i, "VT") for i in range(12)], 5000)
    recording.write(str(tmp_path / "day.mseed"), format="MSEED")
    results = []
    for workers in "21":
        monkeypatch.setenv("TREMORA_WORKERS", workers)
        monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / workers))
        model = tremora.train(catalog)
        scanned = tremora.scan(model, tmp_path / "day.mseed", overrides=["scan.chunk_s=1000"])
        results.append(pd.concat([model.predict(catalog), scanned]))
    assert results[0]["note"].iloc[40]
    assert results[0]["note"].tolist() == results[1]["note"].tolist()
    np.testing.assert_allclose(*(table.filter(regex="^p_") for table in results), atol=1e-3)
