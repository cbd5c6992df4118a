from dataclasses import dataclass, replace

import numpy as np
import obspy
import pandas as pd
import pytest
import torch

import tremora
from tremora.data.simulate import simulate_catalog
from tremora.features.base import FeatureSet, Rows


@pytest.fixture(scope="module")
def network(catalog, small_network):
    return tremora.train(catalog, "finetune", overrides=small_network)


@pytest.fixture(params=["model", "network"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def unseen(tmp_path_factory):
    return simulate_catalog(tmp_path_factory.mktemp("unseen"), 6, classes=("LP", "VT", "rockfall"), seed=3)


@pytest.fixture(scope="module")
def streams(unseen):
    return [obspy.read(str(unseen.parent / path)) for path in pd.read_csv(unseen)["path"]]


def p(table):
    return table.filter(regex="^p_").to_numpy()


@pytest.mark.slow
def test_new_events_are_classed_and_their_probabilities_sum_to_one(either, unseen):
    table = either.predict(unseen)
    assert list(table) == "id path start predicted confidence p_LP p_VT p_rockfall label note".split()  # noqa: SIM905
    assert (table["predicted"] == table["label"]).mean() > 0.8
    np.testing.assert_allclose(p(table).sum(1), 1)


@pytest.mark.slow
def test_scores_do_not_change_with_the_batch_or_the_order_of_traces(either, unseen, streams):
    together = p(either.predict(streams))
    np.testing.assert_allclose(p(either.predict(unseen)), together, atol=1e-5)
    np.testing.assert_allclose(p(either.predict(streams[4])), together[4:5], atol=1e-5)
    np.testing.assert_allclose(p(either.predict(obspy.Stream(streams[4][::-1]))), together[4:5], atol=1e-5)
    x = np.stack([trace.data for trace in streams[4].select(component="Z")])[None, :, None]
    np.testing.assert_allclose(p(either.predict(x[:, ::-1], 50)), p(either.predict(x, 50)), atol=1e-5)


@pytest.mark.slow
def test_absent_traces_play_no_part(either, streams):
    x = streams[0][0].data[None, None, None].astype(float)
    padded = np.concatenate([np.full_like(x, np.nan), x, np.zeros_like(x)], 1)
    np.testing.assert_allclose(p(either.predict(padded, 50)), p(either.predict(x, 50)), atol=1e-5)


@pytest.mark.slow
def test_another_rate_gives_nearly_the_same_scores(either, streams):
    faster = streams[1].copy().resample(125, window=None)
    np.testing.assert_allclose(p(either.predict(faster)), p(either.predict(streams[1])), atol=0.05)


def test_an_event_with_no_signal_keeps_its_row_and_says_why(model, streams):
    x = np.stack([np.ones(2000), streams[0][0].data[:2000]])
    table = model.predict(x, 50)
    assert np.isnan(p(table)[0]).all()
    assert (table["predicted"][0], table["note"][0]) == ("", "Every trace is flat or missing.")
    assert "short: 40 s" in table["note"][1]
    assert np.isnan(model.embed(x, 50)).all(1).tolist() == [True, False]


@pytest.mark.slow
def test_a_signal_unlike_any_in_training_is_unknown(either):
    t = np.arange(2500) / 50
    siren = np.sin(2 * np.pi * 12 * t + 40 * np.sin(t)) * (t % 10 < 5)
    table = either.predict(1000 * siren + np.random.default_rng(0).standard_normal(2500), 50)
    assert (table["predicted"][0], table["note"][0][:25]) == ("unknown", "unlike any training event")


def test_thresholds_turn_doubtful_events_into_unknown(model, unseen):
    plain = model.deciding(novelty=None).predict(unseen)
    level = plain["confidence"][plain["predicted"] == "VT"].median()
    strict = model.deciding(novelty=None, thresholds={"VT": level}).predict(unseen)
    doubtful = (plain["predicted"] == "VT") & (plain["confidence"] < level)
    assert doubtful.any()
    assert strict["predicted"].tolist() == plain["predicted"].mask(doubtful, "unknown").tolist()


def test_a_model_in_metres_per_second_refuses_counts(model, streams):
    with pytest.raises(tremora.TremoraError, match=r"trained in m/s, but these data are in counts.* -i"):
        replace(model, card=replace(model.card, unit="m/s")).predict(streams[0])


def test_an_array_needs_its_rate(model):
    with pytest.raises(tremora.TremoraError, match="sampling_rate"):
        model.predict(np.arange(100.0))


@pytest.mark.slow
def test_a_seed_repeats_a_run(network, catalog, small_network, unseen):
    again, other = (tremora.train(catalog, "finetune", overrides=small_network, seed=s) for s in (0, 1))
    assert np.array_equal(p(again.predict(unseen)), p(network.predict(unseen)))
    assert not np.array_equal(p(other.predict(unseen)), p(network.predict(unseen)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        ["head=cp", "loss.kind=crammer_singer", "backbone.freeze=all"],
        ["head=tt", "loss.squared=false", "backbone.freeze=bn1"],
        ["head=linear", "classifier.calibrate_on=refit", "calibration.folds=2", "classifier.probe_events=20"],
    ],
)
def test_every_head_trains_and_survives_saving(catalog, small_network, unseen, overrides, tmp_path):
    trained = tremora.train(catalog, "finetune", overrides=small_network + overrides, output=tmp_path / "m")
    table = trained.predict(unseen)
    assert (table["predicted"] == table["label"]).mean() > 0.7
    assert np.array_equal(p(tremora.load(tmp_path / "m").predict(unseen)), p(table))


@pytest.mark.slow
def test_a_model_is_adapted_to_other_classes_and_rates_with_no_download(network, small_network, tmp_path):
    other = simulate_catalog(
        tmp_path, 8, classes=("LP", "VT", "tremor", "explosion"), sampling_rate=100, seed=4
    )
    frozen = ["trainer.max_epochs=0", "backbone.weights=pretrained"]
    adapted = tremora.train(other, from_model=network, overrides=frozen, output=tmp_path / "m")
    assert adapted.classes == ["LP", "VT", "explosion", "tremor"]
    assert list(adapted.members) == ["main", "earlier main"]
    ours, theirs = (
        m.members["main"].features.network.state_dict()["body.layer1.0.weight"] for m in (adapted, network)
    )
    assert torch.equal(ours, theirs)
    assert np.array_equal(p(tremora.load(tmp_path / "m").predict(other)), p(adapted.predict(other)))


@pytest.mark.slow
def test_self_training_adds_unlabelled_events_and_calibrates_on_true_labels_alone(
    catalog, small_network, tmp_path
):
    table = pd.read_csv(catalog)
    table["path"] = [catalog.parent / path for path in table["path"]]
    table.loc[24:, "label"] = "unknown"
    table.to_csv(tmp_path / "some.csv", index=False)
    overrides = [
        *small_network,
        "classifier=linear_svm",
        "self_training.rounds=1",
        "self_training.confidence=0.7",
    ]
    trained = tremora.train(tmp_path / "some.csv", "finetune", overrides=overrides)
    assert trained.classes == ["LP", "VT", "rockfall"]
    assert 0 < trained.card.training["model_labelled_events"] <= 12
    assert len(trained.held_out) == 24


@pytest.mark.slow
def test_a_class_with_one_event_trains_with_a_notice(catalog, small_network, tmp_path, caplog):
    table = pd.read_csv(catalog)
    table["path"] = [catalog.parent / path for path in table["path"]]
    table.loc[0, "label"] = "=rare"
    table.to_csv(tmp_path / "rare.csv", index=False)
    trained = tremora.train(tmp_path / "rare.csv", "finetune", overrides=small_network)
    assert "=rare (1)" in caplog.text
    assert np.isfinite(p(trained.predict(catalog))).all()


@dataclass(eq=False, repr=False, kw_only=True)
class ZeroCrossings(FeatureSet):
    def describe(self, waveforms):
        samples, real, event = waveforms.traces()
        crossings = (samples[:, 1:] * samples[:, :-1] < 0).sum(1) / real.sum(1)
        return Rows(crossings[:, None].float(), event, len(waveforms))

    def names(self):
        return ["zero crossings"]


@pytest.mark.slow
def test_a_registered_part_joins_others_and_a_second_member_is_fused(catalog, small_network, tmp_path):
    tremora.register("features", "crossings", ZeroCrossings)
    overrides = [
        *small_network,
        "classifier=linear_svm",
        "join.own.name=crossings",
        "members.plain={features:{name:crossings},classifier:{name:lda}}",
    ]
    trained = tremora.train(catalog, "finetune", overrides=overrides, output=tmp_path / "m")
    assert trained.members["main"].representation.names()[-1] == "own: zero crossings"
    assert list(trained.members) == ["main", "plain"]
    assert np.array_equal(p(tremora.load(tmp_path / "m").predict(catalog)), p(trained.predict(catalog)))


@pytest.mark.slow
def test_a_short_record_is_marked_by_a_model_with_no_window(catalog):
    model = tremora.train(catalog, "psd_tree", overrides=["preprocess.window_s=null"])
    x = np.random.default_rng(0).normal(size=2500)
    short, whole = (model.predict(x[:n], 50)["note"][0] for n in (600, 2500))
    assert "short: 12 s" in short
    assert "short" not in whole
