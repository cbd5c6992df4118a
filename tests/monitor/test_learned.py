"""The learned detector: its inputs, its network, association, what it finds, and how it is made."""

import json
import shutil

import numpy as np
import obspy
import pytest
import scipy.signal
import torch
import torch.nn.functional as F
from pandas.testing import assert_frame_equal

import tremora
from tremora.api import pretraining_detector
from tremora.errors import TremoraError
from tremora.monitor.learned import detector, training
from tremora.monitor.learned.association import associate
from tremora.monitor.learned.inputs import HISTORY, network_inputs
from tremora.monitor.learned.weights import CARD, SHIPPED, WEIGHTS
from tremora.monitor.plan import Plan
from tremora.monitor.settings import ScanSettings
from tremora.nn.onsetnet import OnsetNet, _Convolution
from tremora.simulate.scenes import simulate_scene

T0, RATE, LEARNED = obspy.UTCDateTime(2020, 1, 1), 40, ["scan=learned"]


class Record:
    """Noise at one station, to which waves are added by other means than the simulator's."""

    def __init__(self, duration_s, seed=0):
        self.rng, self.time_s = np.random.default_rng(seed), np.arange(duration_s * RATE) / RATE
        self.x = self.band(0.3, 18)

    def band(self, low, high):
        sections = scipy.signal.butter(3, [low, high], "band", fs=RATE, output="sos")
        x = scipy.signal.sosfilt(sections, self.rng.normal(size=len(self.time_s)))
        return x / x.std()

    def add(self, at, size, band_hz, rise_s, decay_s):
        since = (self.time_s - at).clip(0)
        self.x += size * self.band(*band_hz) * (1 - np.exp(-since / rise_s)) * np.exp(-since / decay_s)
        return self

    def regional(self, at, lag_s, size=15):
        self.add(at, size, (3, 14), 0.2, lag_s).add(at + lag_s, 4 * size, (1.5, 9), 0.7, 6)
        return self.add(at + lag_s, size, (1.5, 9), 3, 25)

    def stream(self, station="AAA"):
        header = {"station": station, "channel": "BHZ", "sampling_rate": RATE, "starttime": T0}
        return obspy.Stream([obspy.Trace(self.x.astype(np.float32), header)])


def plan_in(folder):
    return json.loads((folder / "scan.json").read_text())["identity"]["plan"]


def associated(picks, stations, going=0.0):
    """`picks` are (station, seconds, chance)."""
    chance = np.zeros((stations, 1500), np.float32)
    for station, at, p in picks:
        chance[station] += p * np.exp(-0.5 * ((np.arange(1500) - 5 * at) / 3) ** 2)
    plan = Plan.without_model(50, False, ScanSettings(detector="learned"))
    return [t / 5 for t in associate(chance, np.full_like(chance, going), np.ones_like(chance, bool), plan)]


def test_the_inputs_ignore_gain_and_look_a_bounded_time_back():
    power = np.random.default_rng(0).gamma(2, size=(2, 4, 2000)).astype(np.float32)
    power[1, :, 900:1000] = np.nan
    inputs = network_inputs(power)
    np.testing.assert_allclose(network_inputs(power * np.float32(1e-14)), inputs, atol=1e-4)
    np.testing.assert_allclose(
        network_inputs(power[..., 500:])[:, HISTORY:], inputs[:, 500 + HISTORY :], atol=1e-6
    )
    np.testing.assert_allclose(network_inputs(power[..., :1500]), inputs[:, :1500], atol=1e-6)
    assert not inputs[1, 900:1000].any() and inputs[0, :, -1].all()


@pytest.mark.parametrize(
    ("taps", "stride", "dilation", "padding"), [(3, 1, 2, (2, 2)), (6, 2, 1, (2, 2)), (3, 1, 8, (16, 0))]
)
def test_a_convolution_equals_torchs(taps, stride, dilation, padding):
    layer, x = _Convolution(4, 7, taps, stride, dilation), torch.randn(2, 4, 60)
    kernel = layer.weight.view(7, taps, 4).transpose(1, 2)
    expected = F.conv1d(F.pad(x, padding), kernel, layer.bias, stride, dilation=dilation)
    torch.testing.assert_close(layer(x[:, :, None])[:, :, 0], expected)


def test_an_answer_depends_on_the_stated_reach_alone():
    x, (back, ahead) = torch.randn(1, 2000, 5, requires_grad=True), OnsetNet.REACH
    for at in range(1000, 1010):
        (gradient,) = torch.autograd.grad(OnsetNet()(x)[0, at].sum(), x)
        felt = gradient[0].abs().sum(1).nonzero()
        assert at - back <= felt.min() < at - back + 40 and at + ahead - 40 < felt.max() <= at + ahead


def test_tiles_and_batches_give_the_answers_of_one_pass(monkeypatch):
    inputs = network_inputs(np.random.default_rng(0).gamma(0.5, size=(3, 4, 3000)).astype(np.float32))
    shipped = detector.LearnedDetector.load()
    whole = shipped.network(torch.from_numpy(inputs)).sigmoid().permute(2, 0, 1)
    for tile in 700, 6000:
        monkeypatch.setattr(detector, "_TILE", tile)
        np.testing.assert_allclose(shipped.chances(inputs), whole, atol=1e-5)


def test_one_stations_pick_is_an_event_only_if_it_is_alone():
    assert associated([(0, 50, 0.99)], 1) == [50]
    assert associated([(0, 50, 0.99)], 2) == []
    assert associated([(0, 50, 0.99), (1, 51, 0.99)], 6) == []


def test_stations_confirm_picks_that_neither_would_make_alone():
    assert associated([(0, 50, 0.33)], 1) == []
    assert associated([(0, 51, 0.33), (1, 50, 0.33)], 2) == [50]


def test_a_stir_before_a_stations_likelier_pick_is_not_the_onset():
    assert associated([(0, 47.4, 0.25), (0, 50, 0.9)], 1) == [50]
    assert associated([(0, 47.4, 0.25), (0, 50, 0.9), (1, 50.2, 0.9)], 2) == [50]


def test_an_event_that_reaches_farther_stations_later_is_one_event():
    near, far = [(0, 50, 0.9), (1, 51, 0.9)], [(2, 62, 0.9), (3, 63, 0.9)]
    assert associated([*near, *far], 4, going=1) == [50]
    assert associated([*near, *far], 4, going=0) == [50, 62]
    assert associated([*near, *far, (0, 62, 0.9), (1, 62, 0.9)], 4, going=1) == [50, 62]


def test_it_finds_the_plain_events_of_a_scene_that_it_has_not_seen():
    scene = simulate_scene(5, 3600, 3)
    starts = tremora.detect(np.where(scene.real, scene.samples, np.nan), 50, overrides=LEARNED)["start"]
    starts = starts.to_numpy(float)
    plain = [
        min(seen.onset_s for seen in event.sightings)
        for event in scene.events
        if all(seen.contrast > 10 and seen.rise_s < 2 and seen.onset_s > 10 for seen in event.sightings)
    ]
    found = np.abs(starts - np.array(plain)[:, None]).min(1) < 2
    assert len(plain) > 15 and found.mean() > 0.85 and len(starts) < len(scene.events)


@pytest.mark.parametrize("seed", range(3))
def test_a_regional_earthquake_is_one_row_with_the_amplitude_of_its_s_wave(seed, seconds):
    record, lags = Record(1500, seed), {200: 14, 500: 22, 800: 35, 1100: 58}
    for at, lag_s in lags.items():
        record.regional(at, lag_s)
    found = tremora.detect(record.stream(), overrides=LEARNED)
    np.testing.assert_allclose(seconds(found["start"]), list(lags), atol=0.6)
    assert (seconds(found["end"]) > [at + lag_s + 20 for at, lag_s in lags.items()]).all()
    assert (found["amplitude"] > 60).all() and found["note"].str.contains("regional earthquake").all()


def test_a_regional_earthquake_gets_no_volcanic_class(model):
    stream = Record(400).add(60, 20, (4, 14), 0.05, 2).regional(200, 20).stream()
    found = tremora.scan(model, stream, overrides=[*LEARNED, "decision.novelty=null"])
    assert found["predicted"].tolist() == ["VT", "unknown"]


def test_the_largest_event_has_its_own_row_in_raised_noise(seconds):
    record = Record(1800).add(700, 3.5, (2, 10), 1, 10).add(700, 2, (2, 10), 20, 600).regional(900, 30, 70)
    found = tremora.detect(record.stream(), overrides=LEARNED)
    large = found[found["amplitude"] > 50]
    np.testing.assert_allclose(seconds(large["start"]), [900], atol=0.6)
    assert large["amplitude"].item() > 0.7 * np.abs(record.x).max()


def test_a_lone_stations_faults_are_no_events(seconds):
    record = Record(1200).add(1000, 10, (3, 12), 0.1, 3)
    since = [(record.time_s - at).clip(0) for at in (300, 400)]
    record.x[[100 * RATE, 200 * RATE]] += 30, 1e5
    record.x += sum(
        size * np.exp(-4.4 * t) * np.sin(4.4 * t) for size, t in zip((60, 5000), since, strict=True)
    )
    record.x[500 * RATE :] += 300
    record.x[600 * RATE : 603 * RATE] = record.rng.normal(0, 200, 3 * RATE)
    found = tremora.detect(record.stream(), overrides=[*LEARNED, "recordings.mend_faults=false"])
    np.testing.assert_allclose(seconds(found["start"]), [1000], atol=0.6)


def test_a_loud_signal_unlike_any_scenes_is_still_listed(seconds):
    records = [Record(400, seed) for seed in range(2)]
    for record in records:
        record.x[100 * RATE : 102 * RATE] += record.rng.normal(0, 40, 2 * RATE)
        record.x[250 * RATE : 270 * RATE] += 100 * np.sin(2 * np.pi * 7 * record.time_s[: 20 * RATE])
    words = [*LEARNED, "recordings.mend_faults=false"]
    both = tremora.detect(records[0].stream() + records[1].stream("BBB"), overrides=words)
    np.testing.assert_allclose(seconds(both["start"]), [100, 250], atol=0.6)
    np.testing.assert_allclose(
        seconds(tremora.detect(records[0].stream(), overrides=words)["start"]), [250], atol=0.6
    )


@pytest.mark.slow
def test_a_busy_network_gives_the_same_rows_in_any_chunks():
    scene = simulate_scene(8, 2400, 4)
    x = np.where(scene.real, scene.samples, np.nan)
    whole, pieces = (tremora.detect(x, 50, overrides=[*LEARNED, f"scan.chunk_s={s}"]) for s in (3000, 130))
    assert len(whole) > 15
    assert_frame_equal(whole, pieces)


@pytest.mark.parametrize(
    ("rate", "words", "chosen"),
    [
        (40, [], "learned"),
        (20, [], "learned"),
        (10, [], "sta_lta"),
        (40, ["scan.trigger.on=6"], "sta_lta"),
        (40, ["scan.trigger.stations=1"], "sta_lta"),
        (40, ["scan.bands_hz=[[1,5]]"], "sta_lta"),
        (40, ["scan.sta_s=0.5"], "sta_lta"),
        (40, ["scan=learned", "scan.trigger.stations=1"], "learned"),
    ],
)
def test_the_choice_of_detector(rate, words, chosen, tmp_path, no_report):
    tremora.detect(Record(30).x, rate, output=tmp_path, overrides=words)
    assert plan_in(tmp_path)["detector"] == chosen


def test_a_folder_keeps_the_detector_that_it_began_with(tmp_path, no_report):
    stream = Record(600).regional(400, 20).stream()
    tremora.detect(stream, output=tmp_path, end=T0 + 200, overrides=["scan=sta_lta"])
    carried_on = tremora.detect(stream, output=tmp_path)
    assert_frame_equal(carried_on, tremora.detect(stream, overrides=["scan=sta_lta"]))
    with pytest.raises(TremoraError, match="other scan settings"):
        tremora.detect(stream, output=tmp_path, overrides=LEARNED)


@pytest.mark.parametrize(("rate", "words"), [(2000, []), (10, []), (40, ["scan.sta_s=2"])])
def test_what_the_network_was_not_trained_for_is_refused(rate, words):
    with pytest.raises(TremoraError, match="scan=sta_lta"):
        tremora.detect(Record(100).x, rate, overrides=[*LEARNED, *words])


def test_a_higher_threshold_lists_fewer_events():
    x = simulate_scene(8, 2400).samples[0, 0]
    few, many = (tremora.detect(x, 50, overrides=[f"scan.learned.threshold={p}"]) for p in (0.8, 0.2))
    assert 0 < len(few) < len(many)


def test_the_shipped_weights_are_small_and_made_by_the_defaults_from_simulation_alone():
    card = json.loads((SHIPPED / CARD).read_text())
    assert (SHIPPED / WEIGHTS).stat().st_size < 400_000
    assert (card["data"]["source"], card["seed"]) == ("simulated scenes", 0)
    defaults = {"steps": pretraining_detector.STEPS, "learning_rate": pretraining_detector.LEARNING_RATE}
    assert card["pretrain"] == defaults


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (WEIGHTS, lambda data: data[:-9], "damaged"),
        (CARD, lambda data: data[:-9], "damaged"),
        (CARD, lambda data: b"[]", "damaged"),
        (CARD, lambda data: data.replace(b'"format_version": 1', b'"format_version": 2'), "newer"),
    ],
)
def test_a_damaged_folder_is_refused(tmp_path, name, change, message):
    folder = shutil.copytree(SHIPPED, tmp_path / "detector")
    (folder / name).write_bytes(change((folder / name).read_bytes()))
    with pytest.raises(TremoraError, match=message):
        tremora.detect(Record(30).x, RATE, overrides=[f"scan.learned.weights={folder}"])


@pytest.mark.slow
def test_pretraining_resumes_and_its_folder_serves_a_scan(tmp_path, monkeypatch, no_report):
    monkeypatch.setattr(training, "_STEPS_PER_EPOCH", 3)
    words, step = (
        [*LEARNED, "pretrain.steps=9", "trainer.precision=32-true"],
        training.DetectorTraining.training_step,
    )
    unbroken = tremora.pretrain(output=tmp_path / "unbroken", overrides=words)
    epochs = json.loads((unbroken / CARD).read_text())["epochs"]
    assert epochs[-1]["loss"] < epochs[0]["loss"]

    def interrupted(self, number):
        if self.current_epoch == 2:
            raise KeyboardInterrupt
        return step(self, number)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training.DetectorTraining, "training_step", interrupted)
        tremora.pretrain(output=tmp_path / "resumed", overrides=words)
    resumed = tremora.pretrain(output=tmp_path / "resumed", overrides=words)
    assert (resumed / WEIGHTS).read_bytes() == (unbroken / WEIGHTS).read_bytes()
    assert {path.name for path in tmp_path.iterdir()} == {"unbroken", "resumed"}

    tremora.detect(
        Record(30).x, RATE, output=tmp_path / "scan", overrides=[f"scan.learned.weights={resumed}"]
    )
    with pytest.raises(TremoraError, match=r"other scan settings \(weights\)"):
        tremora.detect(Record(30).x, RATE, output=tmp_path / "scan")


def test_the_detector_learns_from_no_recordings(archive, tmp_path):
    with pytest.raises(TremoraError, match="simulated scenes alone"):
        tremora.pretrain(archive, output=tmp_path / "detector", overrides=LEARNED)
