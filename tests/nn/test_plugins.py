"""Backbones that take samples, registered augmentations, and soft targets."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from torch import nn

import tremora
from tremora import Model, TremoraError
from tremora.api.reviewing import open_review
from tremora.config import registry
from tremora.data import EventDataModule, SpectrogramDataset, simulate_recording
from tremora.nn import EventNetwork, HingeLoss

QUICK = ["calibration.folds=0", "detector.enabled=false", "head=linear", "trainer.max_epochs=1"]


class Forgetful(nn.Sequential):
    def __init__(self, in_channels: int, width: int = 6):
        super().__init__(nn.Conv1d(in_channels, width, 15, 8), nn.BatchNorm1d(width), nn.ReLU())
        self.width = width


class Samples(Forgetful):
    takes = "waveforms"
    given = None

    def forward(self, x):
        Samples.given = x
        return super().forward(x)


class Flip:
    calls = 0

    def __init__(self, chance: float = 0.5):
        self.chance = chance

    def traces(self, samples, real):
        Flip.calls += self.chance == 1
        return -samples, real


@pytest.fixture(autouse=True)
def parts(monkeypatch):
    monkeypatch.setattr(registry, "_PARTS", {kind: dict(known) for kind, known in registry._PARTS.items()})
    tremora.register("backbone", "samples", Samples)
    tremora.register("backbone", "forgetful", Forgetful)
    tremora.register("augment", "flip", Flip)


@pytest.mark.slow
def test_a_waveform_backbone_trains_saves_loads_embeds_and_scans(catalog, tmp_path):
    words = [*QUICK, "backbone=samples", "augment=flip", "augment.extra.flip.chance=1"]
    model = tremora.train(catalog, "finetune", overrides=words, output=tmp_path / "model")
    assert Flip.calls == 3 and Samples.given.shape[1] == 3
    del registry._PARTS["augment"]["flip"]  # a trained model needs no augmentation
    loaded, (events, _) = tremora.load(tmp_path / "model"), tremora.read_events(catalog)
    np.testing.assert_allclose(loaded.embed(catalog), model.embed(catalog), atol=1e-6)
    rows = tremora.embed(catalog, loaded, overrides=["embed.per=station"])
    assert tuple(rows["station"][rows["id"] == "1"]) == events[0].stations[0]
    with torch.no_grad():
        network = loaded.network()
        torch.testing.assert_close(
            network(torch.from_numpy(next(loaded.traces(catalog)))), network(events[:1])
        )
    assert len(tremora.scan(loaded, simulate_recording([(100, "VT")], 200))) == 1


def test_a_waveform_backbone_gets_whole_stations_with_their_components_ratios(catalog, tmp_path):
    events, table = tremora.read_events(catalog)
    data = EventDataModule(SpectrogramDataset(events, labels=table["label"]), traces_per_event=2)
    network = EventNetwork(data, Samples(3), "linear")
    x = np.random.default_rng(0).normal(size=1500) * np.array([[1], [5], [np.nan]]) * 1e-8
    network(tremora.Waveforms.from_array(x[None], 50))
    assert Samples.given.shape == (1, 3, network.preprocess.n_samples)
    torch.testing.assert_close(Samples.given[0, 1], 5 * Samples.given[0, 0], atol=1e-4, rtol=0)
    assert not Samples.given[0, 2].any() and abs(Samples.given[Samples.given != 0].std() - 1) < 0.01
    data.feed(network.needs)
    batch = next(iter(data.train_dataloader()))
    assert network.rows(batch).event.bincount().max() == 2 and batch.event.bincount().max() == 6
    Model.from_network(network, data).save(tmp_path / "model")
    assert tremora.load(tmp_path / "model").network().shape == network.shape


@pytest.mark.slow
def test_multichannel_keeps_the_stations_of_a_waveform_backbone_apart(catalog, caplog):
    model = tremora.train(catalog, "multichannel", overrides=[*QUICK, "backbone=samples"])
    network, event = (
        model.network(),
        next(e for e in tremora.read_events(catalog)[0] if len(e.stations[0]) == 4),
    )
    assert network.shape == (4, 1, 7, 1, 4) and Samples.given.shape[1] == 3
    louder = replace(event, samples=event.samples * torch.tensor([100.0, 1, 1, 1])[:, None, None])
    fewer = event.keeping(torch.tensor([True, False, True, True])[:, None])
    with torch.no_grad():
        plain, changed, missing = network.embed([event, louder, fewer])
        traces = torch.from_numpy(next(model.traces([fewer])))
        torch.testing.assert_close(network(traces), network(fewer), atol=1e-4, rtol=0)
    torch.testing.assert_close(changed[:, :, :-1], plain[:, :, :-1], atol=1e-3, rtol=0)
    rise = (changed - plain)[:, 0, -1]
    torch.testing.assert_close(rise[0] - rise[1], torch.full((1, 4), 4.0), atol=1e-3, rtol=0)  # bels of power
    assert missing.isnan().flatten(1).all(1).tolist() == [False, True, False, False]
    assert "none of the model's stations" not in caplog.text


@pytest.mark.slow
def test_a_waveform_backbone_is_pretrained_and_serves_the_commands_that_explore(catalog, tmp_path):
    words = ["backbone=samples", "pretrain.steps=2", "pretrain.pairs=4"]
    weights = f"backbone.weights={tremora.pretrain(catalog, output=tmp_path / 'weights', overrides=words)}"
    model = tremora.train(catalog, "finetune", overrides=[*QUICK, weights, "trainer.max_epochs=0"])
    kept = safetensors.torch.load_file(tmp_path / "weights/backbone.safetensors")
    torch.testing.assert_close(model.network().backbone.body[0].weight, kept["0.weight"])

    simulate_recording([(100, "VT")], 200).write(archive := str(tmp_path / "a.mseed"), "MSEED")
    table = tremora.scan(model, archive, output=tmp_path / "scan")
    for source, more in ((model, []), (None, [weights, "search.method=features"])):
        hits = tremora.search(tmp_path / "scan/events.csv", source, waveforms=archive, overrides=more)
        assert abs(pd.Timestamp(hits["start"][0]) - pd.Timestamp(table["start"][0])).total_seconds() < 3
    assert (
        len(tremora.map_events(catalog, model, output=tmp_path / "map", overrides=["map.tsne=false"])) == 36
    )
    reason = tremora.explain(model, catalog, events="1", output=tmp_path / "why")
    assert reason["station"][0] in model.card.stations and Samples.given.shape[1] == 3
    page, source = open_review(catalog, model, tmp_path / "out.csv")
    app = pytest.importorskip("tremora.pages.workbench.server").review_app(
        page, source, tmp_path / "out.csv", "t"
    )
    client = pytest.importorskip("fastapi.testclient").TestClient(
        app, "http://127.0.0.1:8765", headers={"Authorization": "token t"}
    )
    shown = client.post("/step", json={"action": "show", "tab": "a"}).json()["event"]
    assert len(shown["similar"]) == 4 and client.get(f"/view/{shown['index']}").status_code == 200


@pytest.mark.slow
def test_the_manuals_wrapper_of_seisbench_trains_and_loads(catalog, tmp_path, monkeypatch):
    monkeypatch.setenv("SEISBENCH_CACHE_ROOT", str(tmp_path / "seisbench"))
    pytest.importorskip("seisbench.models")
    page = (Path(__file__).parents[2] / "docs/networks.md").read_text(encoding="utf-8")
    code, words = re.search(
        r"```py\n(class PhaseNet.*?)```.*?`(backbone=phasenet.*?)`", page, re.DOTALL
    ).groups()
    exec(code, scope := {"__name__": __name__, "nn": nn, "seisbench": pytest.importorskip("seisbench")})
    tremora.register("backbone", "phasenet", scope["PhaseNet"])
    model = tremora.train(catalog, "finetune", overrides=[*QUICK, *words.split()], output=tmp_path / "model")
    backbone, seen = tremora.load(tmp_path / "model").network().backbone, []
    whole = scope["PhaseNet"]().eval()
    whole.load_state_dict(backbone.body.state_dict(), strict=False)
    whole.get_submodule(backbone.layer).register_forward_hook(lambda _, __, out: seen.append(out.clone()))
    whole(x := torch.randn(2, 3, 3001))
    torch.testing.assert_close(backbone(x)[:, :, 0], seen[0])
    np.testing.assert_allclose(
        tremora.load(tmp_path / "model").embed(catalog), model.embed(catalog), atol=1e-5
    )


def test_a_network_of_samples_that_does_not_say_so_is_told_how(catalog):
    with pytest.raises(TremoraError, match='takes = "waveforms"'):
        tremora.train(catalog, "finetune", overrides=["backbone=forgetful"])


@pytest.mark.parametrize("kind", ["one_against_all", "crammer_singer"])
def test_soft_targets_mix_the_hinges_of_their_classes(kind):
    scores = torch.randn(6, 3, generator=torch.Generator().manual_seed(0))
    first, second, loss = (
        torch.arange(6) % 3,
        torch.arange(6) // 2,
        HingeLoss(kind, True, torch.tensor([1.0, 2, 3])),
    )
    soft = 0.3 * torch.eye(3)[first] + 0.7 * torch.eye(3)[second]
    torch.testing.assert_close(loss(scores, soft), 0.3 * loss(scores, first) + 0.7 * loss(scores, second))
