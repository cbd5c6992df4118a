from dataclasses import replace

import numpy as np
import pytest
import torch

from tremora.errors import TremoraError
from tremora.signal.preprocess import Preferred, Preprocess
from tremora.waveforms import DataSummary, Waveforms

PAPER = Preprocess(prefer=Preferred(100, 0.8, 45, 60))


def summary(rate, duration_s, equal_lengths=False):
    return DataSummary(rate, "counts", duration_s, {"A": 1.0}, 1, 1, equal_lengths)


def burst(onset, n=4000, stations=2, seed=0):
    x = np.random.default_rng(seed).standard_normal((1, stations, 3, n))
    x[..., onset:] *= 1 + 40 * np.exp(-np.arange(n - onset) / 200)
    return Waveforms.from_array(x, 100)


def test_a_papers_values_are_used_where_they_fit():
    chosen = PAPER.adapted(summary(200, 50))
    assert (chosen.rate, chosen.low_hz, chosen.high_hz, chosen.window_s) == (100, 0.8, 45, 60)


def test_a_corner_above_nyquist_is_lowered_with_a_notice_that_names_both(caplog):
    chosen = PAPER.adapted(summary(75, 50))
    assert (chosen.rate, chosen.high_hz) == (75, 33.75)
    assert "45 Hz" in caplog.text
    assert "37.5 Hz" in caplog.text


def test_sound_clips_take_everything_from_the_data():
    chosen = PAPER.adapted(summary(2000, 2, equal_lengths=True))
    assert (chosen.rate, chosen.low_hz, chosen.high_hz, chosen.window_s) == (2000, 20, 900, 2)
    assert chosen.align == "center"
    assert chosen.adapted(summary(4000, 9)) == chosen


def test_a_band_that_the_data_cannot_hold_is_refused():
    with pytest.raises(TremoraError, match="low_hz"):
        Preprocess(low_hz=60.0).adapted(summary(100, 50))


@pytest.mark.parametrize("onset", [300, 1500, 3000])
def test_the_onset_lands_at_the_lead_wherever_it_was(onset):
    event = replace(burst(onset), start=(1000.0,))
    cut = Preprocess(window_s=20.0, lead=0.25).adapted(summary(100, 40))(event)
    assert cut.samples.shape[-1] == 2000
    assert cut.start[0] + 5 == pytest.approx(1000 + onset / 100, abs=0.7)


def test_padding_is_not_real():
    cut = Preprocess(window_s=60.0, align="start").adapted(summary(100, 40))(burst(500))
    assert cut.real[..., :4000].all()
    assert not cut.real[..., 4000:].any()


def test_a_tone_above_the_new_nyquist_does_not_appear():
    t = np.arange(4000) / 100
    preprocess = Preprocess(sampling_rate=40.0, filter="none", window_s=None).adapted(summary(100, 40))
    passed, stopped = (preprocess(Waveforms.from_array(np.sin(2 * np.pi * f * t), 100)) for f in (5, 35))
    assert passed.samples[..., 100:-100].abs().max() == pytest.approx(1, abs=0.02)
    assert stopped.samples[..., 100:-100].abs().max() < 0.01


def test_an_event_does_not_depend_on_its_batch():
    events = [burst(500), burst(900, n=2500, stations=4, seed=1)]
    preprocess = Preprocess(window_s=None, normalize="zscore").adapted(summary(100, 40))
    together = preprocess(Waveforms.concat(events))
    for i, event in enumerate(events):
        assert torch.equal(together[i].samples, preprocess(event).samples)


def test_one_component_falls_back_to_a_horizontal():
    event = burst(500)
    event = event.keeping(torch.tensor([[[True, True, True], [False, False, True]]]))
    untouched = Preprocess(detrend="none", taper=0, filter="none", window_s=None, components="one")
    kept = untouched.adapted(summary(100, 40))(event)
    assert torch.equal(kept.samples[0, :, 0], event.samples[0, [0, 1], [0, 2]])


def test_the_clearest_stations_are_kept():
    event = burst(500, stations=3)
    event.samples[0, 1] = torch.randn(3, 4000) * 1000
    assert Preprocess(max_stations=2).adapted(summary(100, 40))(event).stations == (("S0", "S2"),)


def test_an_events_own_band_replaces_the_corners():
    t = np.arange(4000) / 100
    event = Waveforms.from_array(np.sin(2 * np.pi * 3 * t) + np.sin(2 * np.pi * 20 * t), 100)
    preprocess = Preprocess(event_band=True, window_s=None).adapted(summary(100, 40))
    kept = preprocess(replace(event, band=((15.0, 25.0),))).samples.flatten()
    np.testing.assert_allclose(kept[200:-200], np.sin(2 * np.pi * 20 * t)[200:-200], atol=0.01)


@pytest.mark.parametrize("kind", ["butterworth", "fir"])
def test_conditioning_follows_its_device(fake_mode, kind):
    preprocess = Preprocess(sampling_rate=50.0, savgol_window=5, filter=kind).adapted(summary(100, 40))
    x = torch.empty(3, 1000, device="cuda")
    samples, real = preprocess.condition(x, x > 0, 100)
    assert (samples.device.type, real.device.type, samples.shape) == ("cuda", "cuda", (3, 500))


def test_an_endless_window_is_refused_once_the_rate_is_known():
    with pytest.raises(
        TremoraError, match=r"window_s is 1e\+06 s, but at 100 Hz a window lasts at most 167,772 s"
    ):
        Preprocess(window_s=1e6).adapted(summary(100, 50))


@pytest.mark.parametrize("seed", range(6))
def test_padding_in_a_batch_gives_what_the_bare_record_does(seed):
    rng = np.random.default_rng(seed)
    settings = Preprocess(
        sampling_rate=[100.0, 40.0, 130.0][seed % 3],
        savgol_window=5 * (seed % 2),
        filter=["butterworth", "fir"][seed // 3],
        taper=0.02 * (seed % 2),
        window_s=None,
    ).adapted(summary(100, 40))
    events = [Waveforms.from_array(rng.normal(size=(1, 2, 2, n)), 100) for n in rng.integers(1100, 1270, 5)]
    for event, together in zip(events, settings.each(events), strict=True):
        samples, real = settings.condition(event.samples, event.real, 100)
        assert torch.equal(together.real, real)
        torch.testing.assert_close(together.samples, samples, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("rate", "unit", "sound"),
    [(400, "counts", False), (500, "Pa", False), (1000, "counts", True), (400, "full scale", False)],
)
def test_fast_data_are_sound_whatever_file_holds_them(rate, unit, sound):
    data = DataSummary(rate, unit, 200.0, {}, 1, 1)
    assert data.sound == sound
    chosen = Preprocess().adapted(data)
    assert (chosen.low_hz, chosen.window_s) == ((20, 220) if sound else (0.5, 60))
