from typing import get_args

import numpy as np
import pytest
import torch

from tremora.errors import TremoraError
from tremora.features.bands import BandFeatures, Measure
from tremora.waveforms import Waveforms

RATE, N = 100.0, 6000
TIME = np.arange(N) / RATE


def event(seed=0, onset_s=10.0, decay_s=2.0, rise_s=0.01, gain=100.0):
    noise, burst = np.random.default_rng(seed).normal(size=(2, N))
    since = np.maximum(TIME - onset_s, 0)
    return noise + gain * burst * (1 - np.exp(-since / rise_s)) * np.exp(-since / decay_s)


def described(*traces, **settings):
    features = BandFeatures(sampling_rate=RATE, **settings)
    values = features.fit_transform(np.stack(traces))
    return dict(zip(features.get_feature_names_out(), values.T, strict=True))


def test_every_value_has_its_own_name():
    features = BandFeatures(sampling_rate=RATE, measures=get_args(Measure))
    assert features.fit_transform(event()).shape[1] == len(set(features.get_feature_names_out()))


@pytest.mark.parametrize("decay_s", [3.0, 8.0])
def test_energy_times_match_the_closed_form_of_an_exponential_decay(decay_s):
    values = described(*(event(seed, decay_s=decay_s) for seed in range(8)))
    steps = np.expm1(values["all bands time from 50% to 75% of energy"])
    assert steps.mean() * 8 / RATE == pytest.approx(decay_s / 2 * np.log(2), rel=0.15)


def test_the_spectrum_is_the_events_and_not_the_hums():
    burst = 20 * np.sin(2 * np.pi * 5 * TIME) * (np.abs(TIME - 20) < 3)
    values = described(event(gain=0) + burst + 30 * np.sin(2 * np.pi * 20 * TIME), measures=["spectrum"])
    shares = {float(name.split()[2]): v[0] for name, v in values.items() if name.startswith("energy share")}
    assert max(shares, key=shares.get) == pytest.approx(5, rel=0.1)


def test_an_impulsive_onset_rises_more_steeply_than_an_emergent_one():
    impulsive, emergent = described(event(decay_s=8), event(decay_s=8, rise_s=8))["all bands rise in 0.4 s"]
    assert impulsive > emergent + 1


def test_only_the_level_depends_on_the_gain():
    for name, (counts, velocity) in described(event(), event() * 1e-9, measures=get_args(Measure)).items():
        assert counts - velocity == pytest.approx(9 if "amplitude" in name else 0, abs=1e-3), name


def test_neither_a_later_arrival_nor_a_shorter_record_changes_much():
    x = event()
    cut = np.where(TIME < 35, x, np.nan)
    values = np.array(list(described(x, np.roll(x, 704), cut, event(decay_s=6, rise_s=2)).values()))
    later, shorter, other = np.abs(values[:, 1:] - values[:, :1]).mean(0)
    assert max(later, shorter) < other / 8


def test_rows_do_not_depend_on_the_batch_and_noise_has_little_say():
    x = np.stack([event(0), event(1, gain=0), np.zeros(N)])
    features = BandFeatures()
    alone = features.describe(Waveforms.from_array(x[None], RATE))
    among = features.describe(Waveforms.from_array(np.stack([x[::-1] + event(2), x]), RATE))
    assert among.event.tolist() == [0, 0, 0, 1, 1]
    torch.testing.assert_close(among.values[3:], alone.values, atol=1e-4, rtol=0)
    assert alone.weight[0] > 10 * alone.weight[1]


@pytest.mark.parametrize("n", [2, 50, 3000, 40000])
def test_odd_traces_give_finite_values(n):
    spike, square = np.eye(1, n, n // 2)[0], np.arange(n) % 2
    values = described(spike, square, np.sin(np.arange(n)), measures=get_args(Measure))
    assert np.isfinite(list(values.values())).all()


def test_measures_follow_the_device(request):
    features = BandFeatures(sampling_rate=RATE, measures=get_args(Measure)).fit(event()).adapted_
    request.getfixturevalue("fake_mode")
    x = torch.randn(2, N, device="cuda")
    assert features.measure(x, x > 0).device.type == "cuda"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"measures": ["timming"]}, 'Did you mean "timing"'),
        ({"step_s": 0}, "step_s"),
        ({"low_hz": 40}, "low_hz"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(TremoraError, match=message):
        described(event(), **settings)
