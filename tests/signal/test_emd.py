import numpy as np
import obspy
import PyEMD
import pytest
from scipy import signal

from tremora.errors import TremoraError
from tremora.signal.emd import EMD

T = np.arange(1000) / 100
FAST, MIDDLE, SLOW = (np.sin(2 * np.pi * hz * T) for hz in (12, 3, 0.6))
METHODS = ["emd", "eemd", "ceemd"]


def pyemd(max_siftings=100):
    return PyEMD.EMD(std_thr=0, svar_thr=0, range_thr=0, total_power_thr=0, MAX_ITERATION=max_siftings + 1)


def correlation(a, b):
    return np.corrcoef(a, b)[0, 1]


@pytest.mark.parametrize("max_siftings", [3, 100])
def test_modes_equal_those_of_pyemd(max_siftings):
    rng = np.random.default_rng(0)
    for n in [*range(20, 70), 200, 700]:  # short traces reach every rule for the ends
        x, peer = rng.normal(size=n), pyemd(max_siftings)
        peer.emd(x)
        ours = EMD(max_siftings=max_siftings).modes(x)
        shared = max(len(ours), len(peer.imfs)) - 1  # of three extrema, PyEMD sometimes mirrors one more
        np.testing.assert_allclose(ours[:shared], peer.imfs[:shared], atol=1e-9)


def test_integer_traces_with_flat_tops_equal_pyemd():
    x = np.round(4 * FAST * SLOW + 6 * MIDDLE + np.random.default_rng(1).normal(0, 0.3, len(T))).astype(
        np.int16
    )
    assert (np.diff(x) == 0).sum() > 100
    np.testing.assert_allclose(EMD().modes(x)[:3], pyemd().emd(x.astype(float))[:3], atol=1e-8)


@pytest.mark.slow
def test_first_modes_of_real_traces_correlate_with_pyemd(real_data):
    for path in sorted((real_data / "montserrat" / "events").iterdir())[::50]:
        x = signal.detrend(
            max(obspy.read(path), key=lambda trace: trace.data.std()).data[:3000].astype(float)
        )
        for ours, theirs in zip(EMD().modes(x)[:3], pyemd().emd(x, max_imf=3)[:3], strict=True):
            assert correlation(ours, theirs) > 0.99


@pytest.mark.parametrize("method", METHODS)
def test_modes_and_trend_sum_to_the_signal_and_the_trend_is_small(method):
    x = np.stack([FAST + MIDDLE, np.random.default_rng(0).normal(size=len(T))])
    modes, trend = EMD(method)(x)
    np.testing.assert_allclose(modes.sum(1) + trend, x, atol=1e-12)
    assert (trend.std(1) < 0.1 * x.std(1)).all()


def test_the_strongest_modes_are_kept_fastest_first():
    kept = EMD().strongest(FAST + 0.3 * MIDDLE + 2 * SLOW, 2)
    assert correlation(kept[0], FAST) > 0.98
    assert correlation(kept[1], SLOW) > 0.95


@pytest.mark.parametrize("method", ["eemd", "ceemd"])
def test_ensembles_keep_a_tone_in_one_mode_despite_bursts(method):
    x = SLOW + 0.2 * FAST * (np.sin(2 * np.pi * 0.3 * T) > 0.8)
    plain, ensemble = (max(correlation(mode, SLOW) for mode in EMD(m).modes(x)) for m in ("emd", method))
    assert plain < 0.9
    assert ensemble > 0.95


def test_the_complete_ensemble_leaves_no_noise_in_its_trend():
    x = (FAST + MIDDLE)[None]
    complete, averaged = (abs(np.diff(EMD(method, trials=4)(x)[1], 2)).max() for method in ("ceemd", "eemd"))
    assert complete < 1e-3 < averaged


@pytest.mark.parametrize("method", ["eemd", "ceemd"])
def test_ensembles_follow_their_seed_and_not_their_batch(method):
    x = np.stack([FAST, MIDDLE + SLOW])
    alone = EMD(method, trials=3).modes(x[1])
    np.testing.assert_array_equal(EMD(method, trials=3)(x)[0][1, : len(alone)], alone)
    assert abs(EMD(method, trials=3, seed=1).modes(x[1])[0] - alone[0]).max() > 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gain", [1e-9, 1e-200, 1e200])
def test_modes_scale_with_the_signal(method, gain):
    x, emd = np.random.default_rng(0).normal(size=300), EMD(method, trials=3)
    np.testing.assert_allclose(emd.modes(x * gain) / gain, emd.modes(x), atol=1e-8)


@pytest.mark.parametrize(
    "x", [[], [1], [1, 5, 2], [0] * 99, [7] * 99, range(99), [0] * 50 + [1] * 50], ids=len
)
def test_a_trace_that_does_not_oscillate_has_no_mode(x):
    assert EMD().modes(list(x)).shape == (0, len(x))
    assert not EMD().strongest(list(x), 3).any()


def test_a_square_wave_is_its_own_mode():
    x = np.tile([3, 3, 3, -3, -3, -3], 20)
    np.testing.assert_allclose(EMD().modes(x), [x], atol=1e-12)


def test_coarse_integer_traces_always_end_with_bounded_modes():
    rng = np.random.default_rng(0)
    for _ in range(500):
        x = rng.integers(-1, 2, rng.integers(5, 60)).repeat(rng.integers(1, 4))
        assert abs(EMD().modes(x)).max(initial=0) < 50


def test_nan_is_refused():
    with pytest.raises(TremoraError, match="NaN"):
        EMD().modes([0, 1, np.nan, 1, 0, 1])
