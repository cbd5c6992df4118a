import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tremora.signal.shape import DESCRIPTORS, describe_series, shape_descriptors


@pytest.fixture
def plain(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("shape_descriptors")


def event(n, seed=0):
    t = np.linspace(0, 8, n)
    return np.random.default_rng(seed).normal(0.1, 1, n) * (0.05 + t * np.exp(-t))


def assert_described(values, expected):
    assert set(expected) == set(DESCRIPTORS)
    for name, value in zip(DESCRIPTORS, values, strict=True):
        rtol, atol = 2e-4, 0
        if name.startswith(("shannon", "renyi")):  # in float32, a sample or two may change bins
            atol = 0.04 if "inf_500" in name else 3e-3
        if name == "mean_skewness":  # a square root magnifies rounding near zero
            atol = 1e-3
        if name in ("min", "min_over_mean"):
            atol = 1e-6 * abs(expected[name.replace("min", "max")])
        assert value == pytest.approx(expected[name], rel=rtol, abs=atol), name


@pytest.mark.parametrize("n", [9, 100, 1237, 6000])
@pytest.mark.parametrize(
    ("gain", "dtype"), [(1, np.float32), (1e-9, np.float32), (1e-30, np.float64), (1e4, np.int32)]
)
def test_every_descriptor_equals_its_definition(n, gain, dtype, plain):
    x = (event(n) * gain).astype(dtype)
    expected = plain.plain_trace(x, 75.19, (0.2, 0.4, 0.6, 0.8))
    for values, domain in zip(shape_descriptors(x[None], 75.19)[0], expected, strict=True):
        assert_described(values, domain)


def test_a_long_trace_with_an_offset_keeps_its_precision(plain):
    x = (event(400_000) + 30).astype(np.float32)
    expected = plain.plain_descriptors(x.astype(float), 1, (0.2, 0.4, 0.6, 0.8))
    values = describe_series(x[None])
    for name in (
        "mean",
        "std",
        "kurtosis",
        "centroid",
        "bandwidth",
        "energy",
        "energy_kurtosis",
        "shannon_30",
    ):
        assert values[name][0] == pytest.approx(expected[name], rel=1e-3), name


@pytest.mark.parametrize("gain", [1, 1e-9, 3.7])
def test_counts_that_lie_on_bin_edges_and_thresholds_stay_on_their_side(gain):
    values = describe_series((np.arange(31) * gain).astype(np.float32)[None])
    assert values["shannon_30"][0] == pytest.approx(np.log2(31) - 2 / 31)
    assert [values[f"silence_{t}"][0] * 31 for t in (0.2, 0.4, 0.6, 0.8)] == pytest.approx([6, 12, 18, 24])


def test_a_tone_has_its_frequency_in_hertz():
    x = np.sin(2 * np.pi * 7 * np.arange(1000) / 50)
    spectrum = dict(zip(DESCRIPTORS, shape_descriptors(x[None], 50, ["spectrum"])[0, 0], strict=True))
    assert [spectrum[name] for name in ("centroid", "argmax", "bandwidth")] == pytest.approx(
        [7, 7, 0], abs=1e-4
    )


@pytest.mark.parametrize(
    "x", [[0] * 50, [-3] * 50, [5], [1, -1], [0, 0, 1e-42, 0], [3e38, -3e38, 1]], ids=str
)
def test_degenerate_traces_give_finite_values(x):
    assert np.isfinite(shape_descriptors(np.float32([x]), 100)).all()


def test_a_constant_has_no_spread_and_no_entropy():
    values = {name: v[0] for name, v in describe_series(np.full((1, 5001), -0.3, np.float32)).items()}
    assert [values[name] for name in ("std", "skewness", "kurtosis", "shannon_500", "attack")] == [0] * 5
    assert (values["mean"], values["centroid"]) == pytest.approx((-0.3, 2500), rel=1e-5)


def test_threads_and_batches_change_nothing(monkeypatch):
    x = np.float32([event(6000, seed) for seed in range(90)])
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    np.testing.assert_array_equal(shape_descriptors(x, 100)[85], shape_descriptors(x[85:86], 100)[0])


@pytest.mark.slow
def test_a_second_run_compiles_nothing():
    script = """
import numpy as np
from tremora.signal import emd, entropy, shape
x = np.random.default_rng(0).normal(size=(2, 99)).astype("f4")
shape.shape_descriptors(x, 1), emd.EMD()(x), entropy.multiscale_entropy(x)
kernels = [k.stats for m in (emd, entropy, shape) for k in vars(m).values() if hasattr(k, "stats")]
counts = [sum(len(k.cache_hits) for k in kernels), sum(len(k.cache_misses) for k in kernels)]
print(*counts)
"""
    exec(script, {})
    second = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, env=os.environ)
    loaded, compiled = map(int, second.stdout.split())
    assert loaded >= 5
    assert compiled == 0
