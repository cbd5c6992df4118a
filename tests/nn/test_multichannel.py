"""Stations and components as modes of deep features, and the reasons for a class."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import tremora
from tremora.api.invocation import Invocation
from tremora.cli import main
from tremora.data import Augment, EventDataModule, SpectrogramDataset
from tremora.features import Spectrogram
from tremora.nn import BackboneSettings, EventNetwork
from tremora.nn.multichannel import MultichannelFeatures
from tremora.pages import plot_factors

located = runpy.run_path(str(Path(__file__).parents[1] / "located.py"))
QUICK = ["calibration.folds=0", "detector.enabled=false"]


def unseen(differ, n):
    rng = np.random.default_rng(1)
    return [located["stream"](located["samples"](rng, differ, i % 2)) for i in range(n)]


@pytest.fixture(scope="module")
def banded(tmp_path_factory):
    """A model whose class B has a late burst of 11 to 14 Hz at SOUTH, with its catalogue beside it."""
    folder = tmp_path_factory.mktemp("banded")
    catalog = located["write_catalog"](folder, "band", 10)
    tremora.train(
        catalog, "multichannel", overrides=[*QUICK, "trainer.max_epochs=1"], output=folder / "model"
    )
    return folder / "model"


@pytest.mark.slow
@pytest.mark.parametrize(("differ", "head"), [("components", "tucker"), ("stations", "cp")])
def test_classes_that_differ_only_between_traces_are_told_apart(differ, head, tmp_path):
    catalog = located["write_catalog"](tmp_path, differ, 30)
    model = tremora.train(catalog, "multichannel", overrides=[*QUICK, f"head={head}", "trainer.max_epochs=1"])
    events = unseen(differ, 30)
    for shown in (events, [event.select(station="[NS]*") for event in events]):
        assert np.mean((model.predict(shown)["p_B"] > 0.5) == np.arange(30) % 2) >= 0.9


@pytest.mark.parametrize("head", ["tucker", "cp", "tt", "linear"])
def test_each_head_gets_a_rank_for_five_modes(head):
    settings = Invocation("multichannel", overrides=[f"head={head}"]).config["head"]
    layer = tremora.nn.HeadSettings(**settings).layer((4, 3, 20, 4, 4), 2)
    assert layer.kind == head and layer(torch.ones(1, 4, 3, 20, 4, 4)).shape == (1, 2)


@pytest.mark.slow
def test_the_tensor_has_each_trace_at_its_place_with_its_relative_level(banded):
    model, (event,) = tremora.load(banded), unseen("band", 1)
    louder, fewer = event.copy(), event.select(station="[SW]*")
    for trace in louder.select(channel="HH[NE]"):
        trace.data *= 100
    plain, louder, fewer = model.embed([event, louder, fewer]).reshape(3, *model.network().shape)
    np.testing.assert_allclose(louder[:, :, :-1], plain[:, :, :-1], atol=2e-3)
    rise = (louder - plain)[:, :, -1]
    np.testing.assert_allclose(rise[:, 1:] - rise[:, :1], 4, atol=1e-3)  # bels of power
    assert np.isnan(fewer[0]).all()
    np.testing.assert_allclose(fewer[1:, :, :-1], plain[1:, :, :-1], atol=2e-3)


def test_every_way_into_the_network_gives_the_same_scores(banded):
    model, catalog = tremora.load(banded), banded.with_name("catalog.csv")
    network, (events, table) = model.network(), tremora.read_events(catalog)
    data = EventDataModule(SpectrogramDataset(events, labels=table["label"], like=network), batch_size=20)
    data.feed(network.needs)
    with torch.no_grad():
        scores, batched = network(events), network(data.sample(20)[0])
        alone = network(torch.from_numpy(next(model.traces(catalog))))
    torch.testing.assert_close(alone[0], scores[0], atol=1e-4, rtol=0)
    torch.testing.assert_close(batched[:, 0].sort().values, scores[:, 0].sort().values, atol=1e-4, rtol=0)


def test_training_drops_stations_and_components_and_pooled_stations_keep_components(banded):
    events, table = tremora.read_events(banded.with_name("catalog.csv"))
    augment, small = Augment(drop_station=0.3, drop_component=0.3), Spectrogram(height=16, width=16)
    data = EventDataModule(
        SpectrogramDataset(events, small, None, augment, labels=table["label"]), batch_size=20
    )
    network = EventNetwork(data, BackboneSettings("tremornet", "stem"), "tt", multichannel=True)
    data.feed(network.needs)
    present = ~network.rows(next(iter(data.train_dataloader())), augment).values[..., 0, 0, 0].isnan()
    assert present.shape == (20, 3, 3) and present.flatten(1).any(1).all()
    assert set(present.sum(2).flatten().tolist()) == {0, 1, 2, 3}
    pooled = MultichannelFeatures(layout="pool", backbone=network.backbone.settings, spectrogram=small)
    assert np.isfinite(pooled.fit(events[:2]).transform(events[:2])).all()
    assert pooled.adapted_.modes()["station"] == ["all"]


def test_the_factors_of_a_saved_model_are_plotted_with_names(banded):
    figure = plot_factors(tremora.load(banded))
    labels = {label.get_text() for axes in figure.axes for label in axes.get_xticklabels()}
    assert {"NORTH", "SOUTH", "WEST", "Z", "N", "E", "relative level"} <= labels
    assert sum(label.endswith(" Hz") for label in labels) == 4


@pytest.mark.slow
def test_explain_points_to_the_station_band_and_time_that_hold_the_class(banded, tmp_path):
    unseen("band", 2)[1].write(str(tmp_path / "<b>.mseed"), format="MSEED")
    assert main(["explain", str(banded), str(tmp_path / "<b>.mseed"), "-o", str(tmp_path / "why")]) == 0
    (row,) = pd.read_csv(tmp_path / "why/explain.csv").to_dict("records")
    assert (row["explained"], row["station"]) == ("B", "SOUTH")
    assert row["low_hz"] < 14 and row["high_hz"] > 11 and row["from_s"] < 14 and row["to_s"] > 12
    arrays = np.load(tmp_path / "why/explain.npz")
    assert arrays["stations"][arrays["station"][0].argmax()] == "SOUTH"
    assert arrays["band_time"].shape == (1, 8, 10)
    page = (tmp_path / "why/explain.html").read_text()
    assert "<img" in page and "&lt;b&gt;.mseed" in page and "<b>.mseed" not in page
    with pytest.raises(tremora.TremoraError, match='no event "x"'):
        tremora.explain(banded, banded.with_name("catalog.csv"), events="x")
