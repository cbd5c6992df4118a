"""Whole commands on a stand-in GPU give the CPU's results, in few calls and fewer waits."""

import logging
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import tremora
from tremora.api.doctor import compare
from tremora.data.simulate import simulate_catalog, simulate_recording
from tremora.features import BandFeatures, ShapeFeatures
from tremora.learn.classic.kernel_ridge import KernelRidge
from tremora.model import representation
from tremora.monitor import cluster
from tremora.monitor.scanner import Scanner
from tremora.nn import BackboneSettings
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.devices import computing
from tremora.nn.settings import TrainerSettings
from tremora.signal import Preprocess
from tremora.simulate.volcano import ground_motion, noise

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "fixtures/models/format-1"
ONE_COPY = "copies.per_event=1"
ON_CPU = {"overrides": ["trainer=cpu"]}


def shares(table):
    return table.filter(regex="^p_").to_numpy()


def only_in_workers(monkeypatch, part, name, folder):
    """Make a method fail in this process, and return the file that it leaves in any other."""
    method, here = getattr(part, name), os.getpid()

    def watched(*args):
        assert os.getpid() != here
        (folder / name).touch()
        return method(*args)

    monkeypatch.setattr(part, name, watched)
    return folder / name


@pytest.fixture(scope="module")
def default(catalog):
    return tremora.train(catalog, overrides=["trainer=cpu", ONE_COPY])


@pytest.fixture(scope="module")
def recording():
    return simulate_recording([(100 + 90 * i, ("LP", "VT")[i % 2]) for i in range(8)], 900)


@pytest.fixture
def folder(default, tmp_path, monkeypatch):
    """The default, saved so that each device loads its own, and an empty cache."""
    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / "cache"))
    default.save(tmp_path / "model")
    return tmp_path / "model"


def test_the_stand_in_refuses_what_a_gpu_does(stand_in):
    with stand_in() as gpu:
        x = torch.arange(4.0).to("cuda")
        assert (x.device.type, x.cpu().device.type, (2 * x).sum().item()) == ("cuda", "cpu", 12)
        with pytest.raises(TypeError):
            x.numpy()
        with pytest.raises(RuntimeError, match="same device"):
            x + torch.ones(4)
    assert (gpu.calls.total(), gpu.syncs.total()) == (4, 2)


def test_predicting_events_of_unequal_length_takes_few_calls(stand_in, folder, tmp_path):
    events = simulate_catalog(tmp_path / "events", 64, classes=("LP", "VT", "rockfall", "hybrid"), seed=5)
    with stand_in() as gpu:
        there = tremora.predict(folder, events)
    assert len(there) == 256
    assert 0 < gpu.calls.total() <= 20 * 256
    assert gpu.syncs.total() <= 256 / 16
    assert not (tmp_path / "cache").exists()
    here = tremora.predict(folder, events, **ON_CPU)
    np.testing.assert_allclose(shares(there), shares(here), atol=1e-3)


def test_lengths_ten_times_apart_share_a_batch_too(stand_in, folder):
    rng, lengths = np.random.default_rng(0), np.geomspace(1200, 12_000, 256).astype(int)
    motion = ground_motion("VT", rng, 12_000, 50.0) + noise(rng, 12_000, 50.0)
    events = [tremora.Waveforms.from_array(motion[None, ..., :n], 50.0) for n in lengths]
    with stand_in() as gpu:
        tremora.load(folder).score(events)
    assert gpu.calls.total() <= 20 * 256
    assert gpu.syncs.total() <= 256 / 16


@pytest.mark.parametrize("name", sorted(path.parent.name for path in STORED.glob("*/model.json")))
def test_every_stored_model_scores_there_as_here(stand_in, name):
    here = tremora.load(STORED / name)
    rng, n = np.random.default_rng(0), round(sum(here.card.cut_s) * here.sampling_rate)
    x = np.stack([ground_motion(k, rng, n, 50.0) + noise(rng, n, 50.0) for k in ("LP", "VT")])
    here.device = torch.device("cpu")
    with stand_in() as gpu:
        there = tremora.load(STORED / name).predict(x, here.sampling_rate)
    assert gpu.calls.total() > 0
    np.testing.assert_allclose(shares(there), shares(here.predict(x, here.sampling_rate)), atol=2e-3)


def test_training_and_evaluating_there(stand_in, catalog, default, folder, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "tremora"), stand_in():
        tremora.train(catalog, output=tmp_path / "there", overrides=[ONE_COPY])
        run = tremora.evaluate(catalog, output=tmp_path / "report", overrides=["split.folds=2", ONE_COPY])
    assert "Computing on cuda:0, Stand-in." in caplog.messages
    assert run.metrics["seconds"]["device"] == "cuda"
    there = tremora.predict(tmp_path / "there", catalog, **ON_CPU)
    np.testing.assert_allclose(shares(there), shares(default.predict(catalog)), atol=1e-2)


def test_a_scan_classes_its_detections_together(stand_in, folder, recording):
    with stand_in() as gpu:
        there = tremora.scan(folder, recording)
    here = tremora.scan(folder, recording, **ON_CPU)
    assert len(here) >= 8 > gpu.syncs.total() / 2
    np.testing.assert_allclose(shares(there), shares(here), atol=1e-3)


@pytest.mark.parametrize("forks", [True, False])
def test_workers_read_and_detect_beside_it(
    forks, stand_in, folder, recording, tmp_path, monkeypatch, request
):
    forks or request.getfixturevalue("as_without_fork")
    recording.write(archive := str(tmp_path / "day.mseed"), format="MSEED")
    here = tremora.scan(folder, archive, **ON_CPU)
    monkeypatch.setenv("TREMORA_WORKERS", "2")
    detected = only_in_workers(monkeypatch, Scanner, "detect", tmp_path)
    with stand_in() as gpu:
        there = tremora.scan(folder, archive, overrides=["scan.chunk_s=500"])
    assert detected.exists() and gpu.calls["conv2d"]
    assert there["start"].tolist() == here["start"].tolist()
    np.testing.assert_allclose(shares(there), shares(here), atol=1e-3)


def test_workers_compute_the_features_that_need_a_cpu(stand_in, catalog, tmp_path, monkeypatch):
    words = ["features=shape", "preprocess=default"]
    here = tremora.embed(catalog, overrides=[*words, "trainer=cpu"]).select_dtypes(float)
    monkeypatch.setenv("TREMORA_WORKERS", "2")
    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(representation, "_WORTH_WORKERS", 1)
    monkeypatch.setattr(representation, "_CPU_EVENTS", 8)
    measured = only_in_workers(monkeypatch, ShapeFeatures, "measure", tmp_path)
    with stand_in():
        there = tremora.embed(catalog, overrides=words).select_dtypes(float)
    assert measured.exists()
    np.testing.assert_allclose(there, here, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("operation", ["conv2d", "fft_irfft"])
def test_passes_and_batches_halve_when_memory_runs_out(stand_in, default, folder, catalog, operation):
    def compute(func, args, kwargs):
        if func.__name__ == operation and len(args[0]) > 40:
            refused.append(len(args[0]))
            raise torch.OutOfMemoryError
        return func(*args, **kwargs)

    with stand_in() as gpu:
        gpu.compute, refused = compute, []
        there = tremora.predict(folder, catalog)
    assert refused
    np.testing.assert_allclose(shares(there), shares(default.predict(catalog)), atol=1e-3)


def test_a_pass_is_sized_from_what_one_trace_takes(stand_in, monkeypatch):
    """An encoder of speech takes far more than its input's size suggests."""
    events = tremora.Waveforms.from_array(np.random.default_rng(0).normal(size=(20, 1, 1, 500)), 50.0)
    features, sizes = DeepFeatures(backbone=BackboneSettings("tremornet")).fit(events).adapted_, []

    def wide(_, __, out):
        sizes.append(len(out))
        return out.new_zeros(len(out), 1 << 20)

    layer = features.network.wide = torch.nn.Identity()
    layer.register_forward_hook(wide)
    features.network.register_forward_hook(lambda _, __, out: layer(out) is None or None)
    monkeypatch.setenv("TREMORA_GPU_GB", "0.1")
    with stand_in():
        features.describe(events.to("cuda"))
    assert sum(sizes[1:]) == 20
    assert 0.02 * 2**30 < max(sizes) * (4 << 20) < 0.05 * 2**30


@pytest.mark.parametrize("command", ["embed", "map_events", "families", "search", "matched"])
def test_the_other_commands_run_there(stand_in, folder, catalog, recording, tmp_path, command):
    recording.write(archive := str(tmp_path / "day.mseed"), format="MSEED")
    query = tmp_path / "query.csv"
    pd.DataFrame({"start": [str(recording[0].stats.starttime + 101)]}).to_csv(query, index=False)

    def run(device):
        words = [f"trainer={device}"]
        if command in ("search", "matched"):
            model, words = (
                (folder, words) if command == "search" else (None, [*words, "search.method=waveform"])
            )
            return tremora.search(query, model, waveforms=archive, overrides=words)["score"]
        if command == "families":
            return tremora.families(catalog, overrides=[*words, "families.threshold=0.2"])["correlation"]
        table = getattr(tremora, command)(catalog, folder, overrides=words)
        return table.select_dtypes(float).abs()

    with stand_in() as gpu:
        there = run("gpu")
    assert gpu.calls.total() > 0
    np.testing.assert_allclose(there, run("cpu"), atol=2e-3, rtol=1e-2)


def test_the_sums_of_a_large_ridge_are_taken_there(stand_in):
    X = np.random.default_rng(0).normal(size=(300, 5))
    with stand_in() as gpu:
        there = KernelRidge(max_centres=50, device="cuda", random_state=0).fit(X, X[:, 0] > 0)
    assert gpu.calls["addmm_"] == 2
    here = KernelRidge(max_centres=50, random_state=0).fit(X, X[:, 0] > 0)
    np.testing.assert_allclose(there.decision_function(X), here.decision_function(X), atol=1e-8)


def test_batches_follow_the_memory(stand_in, folder, catalog, monkeypatch):
    with stand_in() as roomy:
        tremora.predict(folder, catalog)
    monkeypatch.setenv("TREMORA_GPU_GB", "0.05")
    with stand_in() as tight:
        tremora.predict(folder, catalog)
    assert tight.calls["conv2d"] > 3 * roomy.calls["conv2d"]


@pytest.mark.parametrize(
    ("gigabytes", "events", "megabytes", "size"),
    [(8, 400, 1, 16), (8, 5000, 1, 64), (8, 10**6, 1, 256), (8, 10**6, 100, 32), (1, 400, 100, 4)],
)
def test_a_step_follows_the_memory_and_the_catalogue(stand_in, gigabytes, events, megabytes, size):
    with stand_in(gigabytes):
        asked = torch.device("cuda"), events, megabytes << 20
        assert TrainerSettings().events_per_step(*asked) == size
        assert TrainerSettings(batch_size=7).events_per_step(*asked) == 7
    assert TrainerSettings().events_per_step(torch.device("cpu"), events, megabytes << 20) == 16


def test_a_dask_worker_chooses_its_own_device(stand_in, folder, catalog):
    with stand_in(cards=2):
        model = tremora.load(folder)
        there = model.predict(catalog)
        packed = cluster._packed(model)
    with pytest.raises(pickle.UnpicklingError):
        pickle.loads(packed)
    received = cluster._Unpacker(packed, torch.device("cpu")).load()
    assert received.device.type == "cpu"
    np.testing.assert_allclose(shares(received.predict(catalog)), shares(there), atol=1e-3)


def test_workers_on_one_machine_take_different_gpus(stand_in, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with stand_in(cards=2):
        places = [cluster._place.__wrapped__() for _ in range(3)]
        assert [cluster.choose_device("auto", place).index for place in places] == [0, 1, 0]


@pytest.mark.parametrize(
    ("part", "method", "advice"),
    [
        (Preprocess, "condition", "TREMORA_GPU_GB"),
        (BandFeatures, "describe", "TREMORA_GPU_GB"),
        (KernelRidge, "fit", "max_per_class"),
    ],
)
def test_running_out_of_memory_names_what_helps(catalog, folder, monkeypatch, part, method, advice):
    def full(*args, **options):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(part, method, full)
    with pytest.raises(tremora.TremoraError, match=f"ran out of memory.*{advice}"):
        tremora.train(catalog)


@pytest.mark.parametrize("allowed", [True, False])
def test_tf32_is_off_for_scores_and_the_callers_choice_returns(allowed):
    convolutions, products = torch.backends.cudnn, torch.backends.cuda.matmul
    convolutions.allow_tf32 = products.allow_tf32 = allowed
    try:
        for stage, expected in ("scoring", (False, False)), ("training", (True, False)):
            with computing(stage):
                assert (convolutions.allow_tf32, products.allow_tf32) == expected
            assert (convolutions.allow_tf32, products.allow_tf32) == (allowed, allowed)
    finally:
        convolutions.allow_tf32, products.allow_tf32 = True, False


def test_doctor_compares_it_with_the_cpu(stand_in):
    with stand_in():
        checks = compare(torch.device("cuda", 0))
    assert [check.passed for check in checks] == [True] * 7


def test_doctor_names_what_a_faulty_kernel_spoils(stand_in, monkeypatch):
    def faulty(x, *args, convolve=torch.nn.functional.conv2d, **options):
        return convolve(x, *args, **options) * (1.5 if x.is_cuda else 1)

    monkeypatch.setattr(torch.nn.functional, "conv2d", faulty)
    with stand_in():
        checks = compare(torch.device("cuda", 0))
    assert {check.name for check in checks if not check.passed} == {"deep features", "training gradient"}
