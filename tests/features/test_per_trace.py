"""What the shape, MFCC, PSD, EMD and wavelet sets share: their rows, and their answer to bad input."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tremora.errors import TremoraError
from tremora.features.emd import EMDFeatures
from tremora.features.mfcc import MFCCFeatures
from tremora.features.psd import PSDFeatures
from tremora.features.shape import ShapeFeatures
from tremora.features.wavelet import WaveletFeatures
from tremora.learn.classic.svm import SVM
from tremora.waveforms import Waveforms

RATE = 50.0
SETS = [ShapeFeatures, MFCCFeatures, PSDFeatures, EMDFeatures, WaveletFeatures]


def events(*shape, n=900, seed=0):
    t = np.linspace(-2, 8, n).clip(0)
    return np.random.default_rng(seed).normal(size=(*shape, n)) * (0.02 + t * np.exp(-t))


def rows_of(features, x):
    waveforms = x if isinstance(x, Waveforms) else Waveforms.from_array(x, RATE)
    return features.fit(waveforms).adapted_.describe(waveforms)


@pytest.mark.parametrize(
    ("features", "shape"),
    [
        (ShapeFeatures(), (3, 34)),
        (ShapeFeatures(descriptors="fish"), (3, 28)),
        (ShapeFeatures(per="event"), (2, 3, 3, 34)),
        (MFCCFeatures(), (26,)),
        (PSDFeatures(), (257,)),
        (PSDFeatures(per="station"), (3, 257)),
        (EMDFeatures(), (3 * 54 + 1,)),
        (EMDFeatures(per="station", duration=False), (3, 3, 54)),
        (EMDFeatures(method="ceemd", trials=2, n_modes=2, domains=["cepstrum"], duration=False), (2, 13)),
        (WaveletFeatures(), (80,)),
        (WaveletFeatures(domains=["wavelet"]), (7, 7)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_rows_have_the_papers_sizes_and_a_name_for_every_value(features, shape):
    assert rows_of(features, events(1, 2, 3)).values.shape[1:] == shape
    assert tuple(map(len, features.adapted_.modes().values())) == shape
    assert len(set(features.get_feature_names_out())) == np.prod(shape)


@pytest.mark.parametrize("kind", [ShapeFeatures, EMDFeatures, WaveletFeatures])
def test_each_domain_alone_gives_its_columns_of_the_whole_set(kind):
    x, whole = events(2), kind(sampling_rate=RATE)
    columns = dict(zip(whole.fit(x).get_feature_names_out(), whole.transform(x).T, strict=True))
    seen = set()
    for domain in whole.domains:
        part = kind(sampling_rate=RATE, domains=[domain]).fit(x)
        np.testing.assert_array_equal(part.transform(x).T, [columns[n] for n in part.get_feature_names_out()])
        seen.update(part.get_feature_names_out())
    assert seen == set(columns)


@pytest.mark.parametrize("kind", SETS)
def test_an_event_does_not_depend_on_its_batch(kind):
    small, large = (Waveforms.from_array(x, RATE) for x in (events(1, 1, 2, n=701), events(1, 3, 3, seed=1)))
    batches = small, Waveforms.concat([large, small])
    alone, together = (rows_of(kind(span="event"), batch) for batch in batches)
    assert together.event.tolist() == [0] * 9 + [1] * 2
    torch.testing.assert_close(together.values[9:], alone.values, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(together.weight[9:], alone.weight)


@pytest.mark.parametrize("kind", SETS)
def test_padding_and_gaps_are_left_out(kind):
    x = events(1)
    holed = np.insert(x, [0] * 32 + [480] * 16 + [900] * 7, np.nan, axis=1)
    np.testing.assert_array_equal(
        rows_of(kind(), holed).values[0].ravel()[:-1], rows_of(kind(), x).values.ravel()[:-1]
    )


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("span", ["record", "event"])
def test_odd_traces_are_finite_and_unusable_ones_are_masked(kind, span):
    x = np.full((9, 600), np.nan)
    x[0], x[1], x[2, :3] = 0, 7, [1, 2, 0]
    x[3, :8], x[4], x[5] = [1, 3, 0, 2, 2, 5, 1, 0], np.arange(600), np.arange(600) == 300
    x[6], x[7], x[8] = np.arange(600) % 2, events(n=600) * 1e-20, events(n=600) * 2**31
    rows = rows_of(kind(span=span), x)
    assert rows.event.tolist() == [3, 4, 5, 6, 7, 8]
    assert rows.values.isfinite().all()
    assert (rows.weight > 0).all()


@pytest.mark.parametrize("per", ["trace", "station", "event"])
@pytest.mark.parametrize("kind", [ShapeFeatures, EMDFeatures])
def test_a_batch_with_no_live_trace_has_no_rows(kind, per):
    features = kind(per=per, sampling_rate=RATE).fit(events(1, 2))
    rows = features.adapted_.describe(Waveforms.from_array(np.zeros((2, 100)), RATE))
    assert (len(rows.values), rows.n_events) == (0, 2)
    assert rows.pooled().flatten(1).shape == (2, len(features.get_feature_names_out()))


def growth(kind, name):
    """Return the power of the gain by which a value grows, or None for a level, which shifts."""
    group, _, name = name.rpartition(".")
    if kind is ShapeFeatures:
        linear = name in ("mean", "std", "attack", "decay", "min", "max")
        return 2 if name in ("energy", "energy_max", "energy_mean", "energy_std") else int(linear)
    if kind is WaveletFeatures:
        linear = name in ("mean", "peak_to_peak", "rms", "rms_peak_to_peak", "rms_energy")
        return int(name == "peak" or (linear and group != "spectrum"))
    return None if "log_" in name or name == "mfcc_0" or kind is PSDFeatures else 0


@pytest.mark.parametrize("kind", SETS)
def test_a_gain_of_1e_minus_9_changes_only_the_amplitudes(kind):
    x, features = events(3), kind(sampling_rate=RATE)
    loud, faint = features.fit_transform(x).astype(float), features.transform(x * 1e-9).astype(float)
    for name, a, b in zip(features.get_feature_names_out(), loud.T, faint.T, strict=True):
        if (power := growth(kind, name)) is None:
            np.testing.assert_allclose(b - a, np.mean(b - a), atol=1e-3, err_msg=name)
            assert np.mean(b - a) < -8.99
        else:
            np.testing.assert_allclose(b / 1e-9**power, a, rtol=2e-3, atol=1e-4, err_msg=name)


def test_three_component_and_single_component_stations_share_one_row():
    x = events(1, 2, 3)
    x[0, 1, 1:] = np.nan
    row = rows_of(EMDFeatures(per="event"), x).values[0]
    traces = rows_of(EMDFeatures(), x).values
    assert row.isfinite().sum() == 649  # as in the paper
    torch.testing.assert_close(row[row.isfinite()], torch.cat([traces[:, :-1].ravel(), traces[0, -1:]]))


def test_whole_event_rows_place_stations_by_name():
    seen = replace(Waveforms.from_array(events(1, 2, 1), RATE), stations=(("A", "B"),))
    features = ShapeFeatures(per="event").fit(seen).adapted_
    row = features.describe(replace(seen, stations=(("B", "new"),))).values[0]
    assert row[0].isnan().all()
    torch.testing.assert_close(row[1], features.describe(seen).values[0, 0])
    assert len(features.describe(replace(seen, stations=(("new", "other"),))).values) == 0


def test_a_trace_of_noise_has_little_say():
    x = np.stack([events(), np.random.default_rng(1).normal(size=900)])[None]
    weight = rows_of(PSDFeatures(), x).weight
    assert weight[0] > 5 * weight[1]
    assert rows_of(PSDFeatures(weighting="equal"), x).weight is None


def test_duration_comes_from_the_signal_and_not_from_the_record():
    x = np.random.default_rng(0).normal(size=(2, 6000))
    x[:, 1000:2000] *= 30
    x[1, 3000:] = np.nan
    np.testing.assert_allclose(rows_of(EMDFeatures(), x).values[:, -1], 20, atol=4)


@pytest.mark.parametrize("kind", [ShapeFeatures, EMDFeatures])
def test_records_cut_to_different_lengths_are_described_by_their_event_alone(kind):
    x = np.tile(np.random.default_rng(0).normal(size=160), (2, 40))
    x[:, 1600:2400] *= np.linspace(60, 20, 800)
    x[1, :640], x[1, 4000:] = np.nan, np.nan
    first, second = rows_of(kind(), x).values
    torch.testing.assert_close(first, second)
    first, second = rows_of(kind(span="record"), x).values
    assert not torch.allclose(first, second, rtol=0.1)


@pytest.mark.parametrize("kind", SETS)
def test_each_set_tells_low_from_high_tones_in_a_pipeline(kind):
    y = np.arange(24) % 2
    x = events(24, n=400) + np.sin(2 * np.pi * np.where(y, 9, 2)[:, None] * np.arange(400) / RATE)
    pipeline = clone(make_pipeline(kind(sampling_rate=RATE), StandardScaler(), SVM("linear")))
    assert pipeline.fit(x[:12], y[:12]).score(x[12:], y[12:]) == 1


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (ShapeFeatures(domains=["spectral"]), 'Did you mean "spectrum"'),
        (ShapeFeatures(domains=[]), "one or more"),
        (ShapeFeatures(stations=["A"]), "per=event"),
        (EMDFeatures(n_modes=0), "n_modes"),
        (EMDFeatures(trials=0), "trials"),
        (MFCCFeatures(n_coefficients=40), "n_coefficients"),
        (PSDFeatures(overlap=1), "overlap"),
        (WaveletFeatures(wavelet="sym100"), 'Did you mean "sym10"'),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_wrong_setting_is_named_when_fitting(features, message):
    with pytest.raises(TremoraError, match=message):
        features.fit(Waveforms.from_array(events(1), RATE))


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize("kind", SETS)
def test_rows_return_to_the_gpu(kind):
    waveforms = Waveforms.from_array(events(2), RATE)
    pooled = rows_of(kind(), waveforms.to("cuda")).pooled()
    torch.testing.assert_close(pooled, rows_of(kind(), waveforms).pooled().cuda())
