"""Input past a limit of docs/limits.md is refused under a cap on memory and on time."""

import gzip
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import threading
import time
import zipfile
from contextlib import suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import obspy
import pytest
import torch

import tremora
from tremora.cli import main
from tremora.config.composed import ComposedConfig
from tremora.config.limits import MAXIMA
from tremora.data import simulate
from tremora.io.locks import claim
from tremora.model.storage import _checksum

# One process runs all commands, since importing takes longer than they do. Each may add 160 MB, in 20 s.
CAPPED = """
import contextlib, io, json, pathlib, resource, signal, sys, threading, time
import httpx, lightning, obspy.io.mseed.core, sklearn.ensemble, sklearn.neural_network, timm
import tremora.api.evaluation, tremora.api.pretraining, tremora.api.scanning, tremora.api.searching
import tremora.pages.scan
from tremora.cli import main

import numpy, scipy.linalg
for multiply in (numpy.dot, lambda a, b: scipy.linalg.blas.dgemm(1, a, b)):  # BLAS reserves its buffers
    multiply(numpy.eye(500), numpy.eye(500))
main(["inspect", "q.csv"])
tremora.pages.scan.write_report = lambda *_: None

from tremora.api.reviewing import open_review
from tremora.pages.workbench.server import listen, review_app, serve
output, listener = pathlib.Path("reviewed.csv"), listen(0)
app = review_app(*open_review("boxes.csv", None, output, overrides=["features=psd"]), output, "t")
threading.Thread(target=serve, args=[app, listener], daemon=True).start()

def post(words):
    "Send the review a step whose last field is a text of so many pieces, of so many letters."
    action, field, pieces, letters = words[1:5]
    start = '{"tab": "a", "event": 0, "action": "%s", "%s": "' % (action, field)
    body = iter([start.encode(), *[b"x" * int(letters)] * int(pieces), b'"}'])
    address = "http://127.0.0.1:%d/step?token=t" % listener.getsockname()[1]
    headers = {"Content-Type": "application/json"}
    reply = httpx.post(address, content=body, headers=headers, timeout=60, trust_env=False)
    print(reply.json().get("error"), file=sys.stderr)
    return 2 * reply.is_client_error

post(["post", "show", "note", 1, 1])
said = {}
for line in json.load(sys.stdin):
    size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    caps = {resource.RLIMIT_AS: size + (160 << 20), resource.RLIMIT_CPU: time.process_time() + 20}
    for kind, cap in caps.items():
        resource.setrlimit(kind, (int(cap), resource.getrlimit(kind)[1]))
    suffix = {"convert": ".csv", "predict": ".csv", "embed": ".npz"}.get(line.split()[0], "")
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        signal.alarm(120)  # for what waits without computing
        run = post if line.startswith("post") else main
        status = run([*line.format(url=sys.argv[1]).split(), "-o", f"{len(said)}{suffix}"])
    said[line] = status, errors.getvalue()
json.dump(said, open("said.json", "w"))
"""
TRAIN, EMBED = "train c/catalog.csv recipe=psd_tree", "embed q.csv recipe=psd_tree"
REFUSED = {
    "convert rows.csv": "6,000,000 rows, and the limit is 5,000,000",
    "convert bytes.csv": "the limit is 2,147,483,648",
    "convert line.csv": "a line that is longer than the limit, 16,777,216",
    "convert columns.csv": "the limit is 2,000",
    "train long.csv": "the limit is 86,400",
    "train samples.csv cut.sampling_rate=1000000": "the limit is 536,870,912",
    "embed brief.csv recipe=psd_tree cut.sampling_rate=1500000": "the limit is 20,000",
    f"{EMBED} cut.sampling_rate=3000000": "the limit is 2,000,000",
    "predict {url}/bomb.zip q.csv": "over 50 times its own size, and the limit is 67,108,864",
    f"{TRAIN} --config large.yaml": "limit of 1,048,576 bytes",
    f"{TRAIN} --config aliases.yaml": "limit of 50,000 values",
    f"{TRAIN} --config brackets.yaml": "limit of 20 levels",
    f"{TRAIN} seed={'[' * 3000}{']' * 3000}": "limit of 20 levels",
    "predict card q.csv": "larger than 64 MB",
    f"{TRAIN} preprocess.window_s=1e6": "16,777,216 samples",
    f"{TRAIN} preprocess.window_s=1e9": "below 1e7",
    f"{TRAIN} preprocess.sampling_rate=1e-6": "at least 0.01",
    "families c/catalog.csv families.window_s=1e9": "below 1e9",
    f"{EMBED} features=sonogram features.after_s=1e6": "16,777,216 samples",
    f"{EMBED} features=bands features.step_s=1e-6": "the limit is one sample",
    "train boxes.csv recipe=frames features.step_s=1e-6": "the limit is one sample",
    "search q.csv -w r.mseed search.method=features search.hop_s=1e-6": "the limit is one sample",
    "search q.csv -w r.mseed search.method=features search.window_s=1e-6": "the limit is one sample",
    "families c/catalog.csv families.max_lag_s=1e6": "the limit is 1,048,576 samples",
    "families c/catalog.csv families.low_hz=1e-6": "the limit is 1,048,576 samples",
    "train boxes.csv recipe=frames spectrogram.window_s=1e6": "the limit is 65,536 samples",
    "detect r.mseed scan.hop_s=1e-6": "the limit is one sample",
    "embed q.csv spectrogram.height=1000000": "between 2 and 4096",
    "train c/catalog.csv recipe=finetune backbone.weights=random spectrogram.height=4000": "at most 2048",
    "embed channels.mseed recipe=psd_tree": "10,001 channels, and the limit is 10,000",
    "embed whole.sac recipe=psd_tree": "to read at once, and the limit is 2,147,483,648",
    "embed packed.tar.gz recipe=psd_tree": "bytes, and the limit is 2,147,483,648",
    "embed many.tar.gz recipe=psd_tree": "files or more, and the limit is 100,000",
    "predict {url}/large.zip q.csv": "may take 4 GB, in 10,000 files",
    "predict {url}/many.zip q.csv": "may take 4 GB, in 10,000 files",
    "predict classes q.csv": "classes is 10001, and the limit is 10000",
    "predict member_order q.csv": "members is 101, and the limit is 100",
    "predict sampling_rate q.csv": "sampling_rate is 1e+09, and the limit is 1e+07",
    "predict cut_s q.csv": "and the limit is 86400",
    f"{TRAIN} --config-dir groups scan=texts": "limit of 1,048,576 characters",
    f"{TRAIN} --config-dir groups scan=lists": "limit of 5,000 interpolations",
    f"{TRAIN} --config-dir groups scan=sections": "limit of 50,000 values",
    f"{TRAIN} --config-dir groups scan=computed": "limit of 50,000 values",
    f"{TRAIN} --config-dir groups scan=chain": "limit of 20 levels",
    "train boxes.csv recipe=psd_tree background.window_s=1e-6": "the limit is one sample",
    "post note note 200 1000000": "over the limit of 8 MiB",
    "post note note 1 2001": "at most 2000 characters",
    "post class label 1 101": "at most 100 characters",
}
HOOKED = "detect r.mseed scan=sta_lta alerts.rate=1 alerts.timeout_s=0.2"
GIVEN_UP = {
    f"{HOOKED} alerts.command=[yes]": "alerts.command failed (it took over 0.2 s)",
    f"{HOOKED} alerts.webhook='{{url}}'": "alerts.webhook failed (it took over 0.2 s)",
}
TOO_LARGE = {
    "preprocess.order": TRAIN,
    "preprocess.savgol_window": TRAIN,
    "features.window": TRAIN,
    "features.n_modes": f"{TRAIN} features=emd",
    "features.trials": f"{TRAIN} features=emd",
    "classifier.n_estimators": f"{TRAIN} classifier=forest",
    "classifier.hidden_layer_sizes": f"{TRAIN} classifier=mlp",
    "classifier.n_init": "train c/catalog.csv recipe=stum",
    "reduce.n_sweeps": f"{TRAIN} reduce=mpca",
    "scan.workers": "detect r.mseed",
    "trainer.batch_size": "train c/catalog.csv",
    "trainer.traces_per_event": "train c/catalog.csv",
    "trainer.devices": "train c/catalog.csv",
    "background.count": TRAIN,
    "background.max_windows": TRAIN,
    "pretrain.pairs": "pretrain",
    "split.repeats": "evaluate c/catalog.csv",
    "report.resamples": "evaluate c/catalog.csv",
}
MANUAL = {
    key: row.split("|")[2].strip()
    for row in (Path(__file__).parents[1] / "docs/limits.md").read_text(encoding="utf-8").splitlines()
    for key in re.findall(r"`([\w.]+)`", row.split("|")[1] if row.startswith("|") else "")
}
REFUSED |= {
    f"{command} {key}=1000001": f"{key} is 1,000,001, and the limit is {MANUAL[key]}."
    for key, command in TOO_LARGE.items()
}


def write_inputs(folder):
    simulate.simulate_catalog(folder / "c", 2)
    simulate.simulate_recording([(100, "VT"), (200, "LP")], 1200).write(folder / "r.mseed")
    tables = {
        "q": "r.mseed,95,130,VT",
        "brief": "r.mseed,100,100.2,VT",
        "boxes": "r.mseed,100,120,VT\nr.mseed,200,220,LP",
        "long": "r.mseed,0,90000,VT\nr.mseed,1,90000,LP",
        "samples": "r.mseed,0,1100,VT\nr.mseed,1,1100,LP",
    }
    for name, rows in tables.items():
        (folder / f"{name}.csv").write_text(f"path,start,end,label\n{rows}\n")
    with (folder / "rows.csv").open("wb") as file:  # more than the cap
        file.writelines([b"path,label\n", *[b"events/20200101-003036.mseed,VT\n" * 100_000] * 60])
    (folder / "columns.csv").write_text("path,label" + ",x" * 3000 + "\na,b" + ",2" * 3000)
    aliases = (f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(10))
    (folder / "aliases.yaml").write_text("a0: &a0 [x]\n" + "".join(aliases))
    (folder / "brackets.yaml").write_text(f"seed: {'[' * 3000}{']' * 3000}")
    (folder / "card").mkdir()
    for name, size in {
        "bytes.csv": 3 << 30,
        "line.csv": 1 << 30,
        "card/model.json": 1 << 30,
        "large.yaml": 1 << 30,
    }.items():
        (folder / name).write_text("path,label\n" + "a,b\n" * 5000)
        os.truncate(folder / name, size)  # a hole, which takes no room on the disk
    with zipfile.ZipFile(folder / "bomb.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("model.json", "{}")
        archive.writestr("weights.safetensors", bytes(200 << 20))
    with zipfile.ZipFile(folder / "many.zip", "w") as archive:
        for k in range(10_001):
            archive.writestr(str(k), "")
    (folder / "large.zip").touch()
    os.truncate(folder / "large.zip", 5 << 30)


def write_recordings(folder):
    trace, record = obspy.Trace(np.arange(40, dtype=np.int32), {"channel": "HHZ"}), io.BytesIO()
    trace.stats.starttime = obspy.UTCDateTime(2020, 1, 1)
    trace.write(record, "MSEED", reclen=256)
    record = record.getvalue()
    (folder / "channels.mseed").write_bytes(
        b"".join(record[:8] + b"%05d" % k + record[13:] for k in range(10_001))
    )
    trace.stats.sampling_rate = 10_000
    trace.write(str(folder / "whole.sac"), "SAC")
    with (folder / "whole.sac").open("r+b") as file:
        file.seek(316)  # the number of samples
        file.write(np.int32(1 << 29).tobytes())
        file.truncate(632 + (2 << 30))
    (large := tarfile.TarInfo("r.mseed")).size = 3 << 30
    (folder / "packed.tar.gz").write_bytes(gzip.compress(large.tobuf() + record))
    (folder / "many.tar.gz").write_bytes(gzip.compress(tarfile.TarInfo(".hidden").tobuf() * 1000) * 101)


def write_models(folder):
    past = {"classes": list(map(str, range(10_001))), "member_order": ["main"] * 101}
    for key, value in (past | {"sampling_rate": 1e9, "cut_s": [0, 1e9]}).items():
        shutil.copytree(Path(__file__).parent / "fixtures/models/format-1/psd_tree", folder / key)
        card = json.loads((folder / key / "model.json").read_text()) | {key: value}
        (folder / key / "model.json").write_text(json.dumps(card | {"checksum": _checksum(card)}))


def write_groups(folder):
    """In each file but the last, a setting stands for nine of the one before it."""
    (folder / "groups/scan").mkdir(parents=True)
    for name, (first, form) in {
        "texts": ("x" * 1000, lambda i: f"${{scan.a{i}}}" * 9),
        "lists": ("x", lambda i: [f"${{..a{i}}}"] * 9),
        "sections": ([0] * 1000, lambda i: dict.fromkeys("abcdefghi", f"${{oc.select:scan.a{i}}}")),
        "computed": ("x", lambda i: f"${{scan.${{oc.env:UNSET,a{i}}}}}" * 9),
        "chain": ("x", lambda i: f"${{.a{i}}}"),
    }.items():
        levels = 500 if name == "chain" else 12
        settings = {"a0": first} | {f"a{i + 1}": form(i) for i in range(levels)}
        (folder / f"groups/scan/{name}.yaml").write_text(json.dumps(settings))


class Handler(SimpleHTTPRequestHandler):
    """Serves the folder's files, and answers a post with a header that never ends."""

    def do_GET(self):
        with suppress(ConnectionError):
            super().do_GET()

    def do_POST(self):
        with suppress(ConnectionError):
            self.wfile.write(b"HTTP/1.1 200 OK\r\nSlow: ")
            while self.wfile.write(b"x"):
                time.sleep(0.05)


@pytest.fixture(scope="module")
def said(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for write in write_inputs, write_recordings, write_models, write_groups:
        write(folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        command = [sys.executable, "-c", CAPPED, f"http://127.0.0.1:{server.server_port}"]
        alone = {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": "", "no_proxy": "127.0.0.1"}
        try:
            subprocess.run(
                command,
                input=json.dumps([*REFUSED, *GIVEN_UP]),
                text=True,
                cwd=folder,
                env=os.environ | alone,
                check=True,
            )
        finally:
            server.shutdown()
            (folder / "rows.csv").unlink()
    return json.loads((folder / "said.json").read_text())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_input_past_a_limit_is_refused_under_a_cap(said):
    last = {
        command: (status, text.splitlines()[-1:])
        for command, (status, text) in said.items()
        if command in REFUSED
    }
    assert {c: end for c, end in last.items() if end[0] != 2 or REFUSED[c] not in end[1][0]} == {}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_a_hook_that_never_ends_is_given_up_under_a_cap(said):
    assert {c: said[c] for c, notice in GIVEN_UP.items() if said[c][0] or notice not in said[c][1]} == {}


def test_interpolations_within_the_limits_are_filled_in(tmp_path):
    (tmp_path / "scan").mkdir()
    settings = {"sta_s": 2, "hop_s": "${.sta_s}", "chunk_s": "${scan.${oc.env:UNSET,hop_s}}"}
    (tmp_path / "scan/mine.yaml").write_text(json.dumps(settings | {"background": "a${.hop_s}${.chunk_s}"}))
    scan = ComposedConfig(["scan=mine"], config_dir=tmp_path).settings("scan")
    assert (scan.chunk_s, scan.background) == (2, "a22")


def test_memory_that_torch_cannot_get_is_an_error_with_advice_and_other_faults_show(monkeypatch, capsys):
    monkeypatch.setattr("tremora.cli.cache.run", lambda _: torch.empty(1 << 60, dtype=torch.uint8))
    assert main(["cache"]) == 2
    assert "ran out of memory" in capsys.readouterr().err
    monkeypatch.setattr("tremora.cli.cache.run", lambda _: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError):
        main(["cache"])


def test_every_maximum_is_in_the_manual_and_tried():
    for name, limit in MAXIMA.items():
        (key,) = (key for key in TOO_LARGE if f".{key}".endswith(f".{name}"))
        assert MANUAL[key] == f"{limit:,}"


@pytest.mark.parametrize("command", ["train", "pretrain"])
def test_a_second_run_into_one_folder_is_refused_and_spoils_nothing(command, tmp_path):
    (checkpoint := tmp_path / "out.partial" / "last.ckpt").parent.mkdir()
    checkpoint.touch()
    with claim(tmp_path / "out"), pytest.raises(tremora.TremoraError, match="Another run is working on"):
        getattr(tremora, command)("catalog.csv", output=tmp_path / "out")
    assert [path.name for path in sorted(tmp_path.rglob("*"))] == ["out.partial", "last.ckpt"]
