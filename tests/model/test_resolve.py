"""What follows from the words and the data is decided once, alike for every entry point, and said."""

import json
import logging
import sys

import numpy as np
import pytest
import safetensors.torch
import soundfile
import timm
import yaml

import tremora
from tremora.api import training
from tremora.api.invocation import Invocation
from tremora.cli import hydra_app, main
from tremora.config.groups import options
from tremora.data.simulate import simulate_catalog
from tremora.nn.backbones.tremornet import TremorNet

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def catalogs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("calls"), np.random.default_rng(0)
    rows, t = ["path,label"], np.arange(8000) / 8000
    for i in range(10):
        call = np.sin(2 * np.pi * (500, 1500)[i % 2] * t) * np.hanning(8000) ** 4
        soundfile.write(folder / f"{i}.wav", 0.5 * call + 0.01 * rng.normal(size=8000), 8000)
        rows.append(f"{i}.wav,{('low', 'high')[i % 2]}")
    (folder / "catalog.csv").write_text("\n".join(rows))
    seismic = simulate_catalog(tmp_path_factory.mktemp("few"), 5, classes=("LP", "VT"))
    return {"seismic": str(seismic), "sound": str(folder / "catalog.csv")}


class Planned(BaseException):
    """Ends a training run at the moment that it would begin to fit."""


def about_to_train(start, monkeypatch):
    def stop(call, recipe, *_):
        raise Planned(yaml.safe_load(call.config_text(recipe)))

    monkeypatch.setattr(training, "fit", stop)
    with pytest.raises(Planned) as planned:
        start()
    return planned.value.args[0]


def through_hydra(catalog, words, folder, monkeypatch):
    run = [f"run.catalog='{catalog}'", "run.command=train", f"hydra.run.dir={folder}"]
    quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
    monkeypatch.setattr(sys, "argv", ["tremora-hydra", *run, *quiet, *words])
    return about_to_train(hydra_app.main, monkeypatch)


@pytest.mark.parametrize("data", ["seismic", "sound"])
@pytest.mark.parametrize("recipe", list(options("recipe")))
def test_every_entry_point_gets_the_same_settings(recipe, data, catalogs, tmp_path, monkeypatch, capsys):
    catalog, words = catalogs[data], [f"recipe={recipe}"]
    if recipe in ("birdnet", "encoder"):
        (tmp_path / "own.onnx").touch()
        words.append(f"backbone.file={tmp_path / 'own.onnx'}")
    from_python = about_to_train(lambda: tremora.train(catalog, recipe, overrides=words[1:]), monkeypatch)
    # Every recipe meets every entry point: those that follow the data with both kinds, and others with one.
    both = recipe in ("default", "finetune", "multichannel", "frames")
    if both or data == "seismic":
        assert through_hydra(catalog, words, tmp_path / "job", monkeypatch) == from_python
    if both or data == "sound":
        command = ["train", catalog, "-o", str(tmp_path / "model"), *words]
        assert about_to_train(lambda: main(command), monkeypatch) == from_python
        capsys.readouterr()
        assert main(["config", catalog, *words]) == 0
        assert yaml.safe_load(capsys.readouterr().out) == from_python
    assert from_python["recipe"] == ("sound" if (recipe, data) == ("default", "sound") else recipe)
    assert from_python["preprocess"]["sampling_rate"] != "auto"


def test_hydra_s_command_reads_a_user_s_groups_and_words_as_the_other_does(catalogs, tmp_path, monkeypatch):
    (tmp_path / "ours/recipe").mkdir(parents=True)
    text = "# @package _global_\ndefaults: [finetune]\ncatalog: {timezone: +10:00}\n"
    (tmp_path / "ours/recipe/ours.yaml").write_text(text)
    words = ["recipe=ours", "backbone.name=resnet10t", "head=tt", "--config-dir", str(tmp_path / "ours")]
    command = ["train", catalogs["seismic"], "-o", str(tmp_path / "model"), *words]
    config = about_to_train(lambda: main(command), monkeypatch)
    assert through_hydra(catalogs["seismic"], words, tmp_path / "job", monkeypatch) == config
    assert (config["catalog"]["timezone"], config["spectrogram"]["width"]) == ("+10:00", 64)


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")
    networks = {"ours": TremorNet(), **{f"r{n}": timm.create_model(f"resnet{n}") for n in (18, 50)}}
    for name, network in networks.items():  # only the names matter here
        tensors = {key: value.flatten()[:1].clone() for key, value in network.state_dict().items()}
        safetensors.torch.save_file(tensors, folder / f"{name}.safetensors")
    return folder


R18, R50 = "resnet18.a1_in1k", "resnet50.a1_in1k"


@pytest.mark.parametrize(
    ("words", "sound", "expected", "notice"),
    [
        ("", False, ("default", "tremornet", 128, "kernel_ridge"), None),
        ("", True, ("sound", R50, 64, "kernel_ridge"), None),
        ("backbone=tremornet", True, ("default", "tremornet", 128, "kernel_ridge"), None),
        ("recipe=finetune", False, ("finetune", "tremornet", 128, "network"), None),
        ("recipe=finetune", True, ("finetune", R18, 64, "network"), None),
        ("recipe=deep_svm backbone=tremornet", False, ("deep_svm", "tremornet", 128, "svm"), None),
        ("recipe=imagenet", True, ("imagenet", R18, 64, "stm"), None),
        ("backbone.name=resnet34", False, ("default", "resnet34", 64, "kernel_ridge"), None),
        ("members.mel.spectrogram.height=96", True, ("sound", R50, 64, "kernel_ridge"), None),
        (
            "members.mel=null members.pooled.weight=2",
            False,
            ("default", "tremornet", 128, "kernel_ridge"),
            None,
        ),
        # A file of weights never swaps the network for one that it does not fit.
        ("recipe=sound backbone.weights=r50.safetensors", True, ("sound", R50, 64, "kernel_ridge"), None),
        ("backbone.weights=r50.safetensors", True, ("sound", R50, 64, "kernel_ridge"), None),
        (
            "recipe=finetune backbone.weights=ours.safetensors",
            False,
            ("finetune", "tremornet", 128, "network"),
            None,
        ),
        (
            "recipe=finetune backbone.weights=ours.safetensors",
            True,
            ("finetune", "tremornet", 128, "network"),
            None,
        ),
        # Words that take ResNet-18 or a tensor machine for granted
        ("backbone.weights=r18.safetensors", True, ("sound", R18, 64, "kernel_ridge"), "backbone=resnet18"),
        ("backbone.layer=layer3.0", False, ("default", R18, 64, "kernel_ridge"), "backbone=resnet18"),
        (
            "classifier.C=0.001",
            False,
            ("default", "tremornet", 128, "stm"),
            "classifier=map_stm fusion=features",
        ),
        ("classifier.C=0.001", True, ("sound", R50, 64, "stm"), "classifier=map_stm"),
    ],
)
def test_the_network_follows_the_data_and_the_words(
    words, sound, expected, notice, weights, monkeypatch, caplog
):
    monkeypatch.chdir(weights)
    call = Invocation(overrides=words.split())
    _ = call.recipe
    call.settle(sound)
    features, classifier = (getattr(call.recipe.members["main"], part) for part in ("features", "classifier"))
    network = (features["backbone"]["name"], features["spectrogram"]["width"])
    assert (call.recipe.name, *network, classifier["name"]) == expected
    notices = [record.message for record in caplog.records if record.levelno >= logging.WARNING]
    assert len(notices) == bool(notice) and all(notice in text for text in notices)


@pytest.mark.parametrize(
    ("words", "section", "rank", "warns"),
    [
        ("recipe=finetune", "head", [8, 4, 2], False),
        ("recipe=finetune head=tt", "head", [8, 2], False),
        ("recipe=finetune head.rank=[99,3,9]", "head", [6, 3, 2], True),
        ("classifier=map_stm fusion=features", "classifier", [8, 4, 2], False),
        ("recipe=finetune features=tensor head=cp head.rank=99", "head", 4, True),
    ],
)
def test_the_saved_config_names_the_rank_that_was_trained(
    words, section, rank, warns, catalogs, tmp_path, caplog
):
    quick = ["calibration.folds=0", *["trainer.max_epochs=0"] * (section == "head")]
    model = tremora.train(catalogs["seismic"], overrides=[*words.split(), *quick], output=tmp_path / "model")
    assert yaml.safe_load((tmp_path / "model/config.yaml").read_text())[section]["rank"] == rank
    assert list(model.network().head.layer.rank) == np.atleast_1d(rank).tolist()
    assert sum("allows" in r.message and r.levelno >= logging.WARNING for r in caplog.records) == warns


def test_a_comparison_names_the_ranks_that_were_trained(catalogs, tmp_path, capsys):
    words = [
        "classifier=map_stm",
        "fusion=features",
        "members.traces=null",
        "classifier.rank=[1,1,1],[99,9,9]",
    ]
    words += ["split.folds=2", "calibration.folds=0", "copies.per_event=0", "report.conditions=false"]
    assert main(["evaluate", catalogs["seismic"], "-o", str(tmp_path), *words]) == 0
    runs = json.loads((tmp_path / "comparison.json").read_text())["runs"]
    assert runs["classifier.rank=[99,9,9]"]["ranks"] == {"main": [[8, 4, 2]]}
    for text in (capsys.readouterr().out, (tmp_path / "comparison.html").read_text()):
        assert "8×4×2" in text and "1×1×1" in text


def test_a_rank_that_fitting_chose_is_noted_in_the_saved_config(catalogs, tmp_path):
    model = tremora.train(
        catalogs["seismic"],
        "stum",
        overrides=["calibration.folds=0", "classifier.C=0.01"],
        output=tmp_path / "m",
    )
    chosen = list(model.members["main"].table.classifier.rank_)
    assert (tmp_path / "m/config.yaml").read_text().startswith(f"# The rank of 'main' is {chosen}.")
