"""`tremora demo`, on a machine with no network and nothing cached."""

import os
import re
import subprocess
import sys

import pandas as pd
import pytest

pytestmark = pytest.mark.slow

# A smaller demo, run twice. Any look-up or connection ends the process, so no fallback can hide it.
TWICE = """
import os, socket, sys
from functools import partial

def refuse(event, arguments):
    connects = event == "socket.connect" and arguments[0].family != socket.AF_UNIX
    if connects or event in ("socket.getaddrinfo", "socket.gethostbyname"):
        print("The demo used the network:", arguments, file=sys.stderr, flush=True)
        os._exit(3)

sys.addaudithook(refuse)
from tremora.api import demo
from tremora.cli import main

demo.demo = partial(demo.demo, per_class=8)
demo.demo_scans = partial(demo.demo_scans, hours=1)
sys.exit(main(["demo"]) or main(["demo", "seed=1", "recipe=shape_forest"]))
"""


@pytest.fixture(scope="module")
def twice(tmp_path_factory):
    """The working folder, and what each of the two runs printed."""
    folder = tmp_path_factory.mktemp("demo")
    environment = {**os.environ, "HF_HOME": str(folder / "hub"), "TREMORA_CACHE": str(folder / "cache")}
    command = [sys.executable, "-c", TWICE]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder, done.stdout.split("Scores on simulated events")[1:]


@pytest.mark.parametrize(("scan", "subject"), [("bulletin", "It"), ("general", "tremora:volcano")])
def test_each_scan_finds_the_true_events_offline_and_says_how_many(twice, scan, subject):
    folder, (printed, _) = twice
    true = pd.read_csv(folder / "demo/true_events.csv", parse_dates=["start"])
    bulletin = pd.read_csv(folder / "demo" / scan / "events.csv", parse_dates=["start"])
    paired = pd.merge_asof(true, bulletin, on="start", direction="nearest", tolerance=pd.Timedelta("5s"))
    found, right = paired["predicted"].notna().sum(), (paired["predicted"] == paired["label"]).sum()
    assert found >= 0.9 * len(true)
    assert right >= 0.6 * len(true)
    assert (
        f"{subject} found {found} of the {len(true)} true events, and gave {right} the right class" in printed
    )


def test_a_second_run_names_files_that_exist_and_keeps_the_first_model_and_scan(twice):
    folder, printed = twice
    first, second = (dict(re.findall(r"^([\w ]+): +(demo[^\s,]+)", text, re.MULTILINE)) for text in printed)
    anew = {"Model", "Bulletin", "Day plot", "No labels"}
    assert set(first) == set(second) == {"Catalogue", "Report", "Archive", *anew}
    assert all((folder / path).exists() for path in [*first.values(), *second.values()])
    assert {name for name in first if first[name] != second[name]} == anew
