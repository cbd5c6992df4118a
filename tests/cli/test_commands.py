import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tremora
from tremora.api.doctor import compare, gpus
from tremora.cli import COMMANDS, main
from tremora.data.simulate import simulate_catalog
from tremora.nn.classifier import EventClassifier


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def trained(catalog, small_network, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained") / "modèle a=1, [b]"
    assert run("train", catalog, "recipe=finetune", "-o", folder, "copies.per_event=1", *small_network) == 0
    return folder


@pytest.mark.slow
def test_no_help_imports_torch():
    script = (
        "import sys, tremora; from tremora.cli import COMMANDS, main\n"
        "assert not any([main(['--help']), *(main([name, '--help']) for name in COMMANDS)])\n"
        "assert not {'torch', 'lightning'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert all(f"usage: tremora {name}" in shown for name in COMMANDS)


def test_train_leaves_the_model_its_config_and_its_logs(trained):
    assert {p.name for p in trained.iterdir()} == {
        "model.json",
        "weights.safetensors",
        "config.yaml",
        "logs",
        "README.md",
        "curves.png",
    }
    assert len(pd.read_csv(next(trained.rglob("metrics.csv")))) == 2
    assert list(trained.parent.iterdir()) == [trained]


@pytest.mark.slow
def test_the_command_line_and_python_give_the_same_scores(trained, catalog, tmp_path):
    assert run("predict", trained, catalog, "-o", tmp_path / "p.csv") == 0
    written, direct = pd.read_csv(tmp_path / "p.csv"), tremora.load(trained).predict(catalog)
    np.testing.assert_allclose(written.filter(like="p_"), direct.filter(like="p_"), atol=1e-12)
    assert written["path"].tolist() == pd.read_csv(catalog)["path"].tolist()


@pytest.mark.slow
def test_predict_takes_a_folder_and_other_thresholds(trained, catalog, tmp_path):
    assert (
        run("predict", trained, catalog.parent / "events", "-o", tmp_path / "p.csv", "decision.thresholds=1")
        == 0
    )
    assert pd.read_csv(tmp_path / "p.csv")["predicted"].tolist() == ["unknown"] * 36


@pytest.mark.slow
def test_the_kept_config_repeats_the_run_even_when_it_is_interrupted(
    trained, catalog, tmp_path, monkeypatch, capsys
):
    def interrupt(self):
        if self.current_epoch == 1:
            raise KeyboardInterrupt

    words = ["train", catalog, "--config", trained / "config.yaml", "-o", tmp_path / "again"]
    with monkeypatch.context() as patch:
        patch.setattr(EventClassifier, "on_train_epoch_end", interrupt)
        assert run(*words) == 130
    assert not (tmp_path / "again").exists()
    assert run(*words) == 0
    assert "Resuming" in capsys.readouterr().err
    assert (tmp_path / "again/weights.safetensors").read_bytes() == (
        trained / "weights.safetensors"
    ).read_bytes()


@pytest.mark.slow
def test_two_processes_train_one_model_that_predicts_each_event_once(catalog, small_network, tmp_path):
    words = ["recipe=finetune", "trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=2", *small_network]
    words.append("classifier.calibrate_on=probe")  # or each inner fold would start two processes
    assert run("train", catalog, "-o", tmp_path / "m", *words, "copies.per_event=1") == 0
    assert run("predict", tmp_path / "m", catalog, "-o", tmp_path / "p.csv", "trainer=ddp") == 0
    table = pd.read_csv(tmp_path / "p.csv")
    assert table["id"].tolist() == list(range(1, 37))
    assert (table["predicted"] == table["label"]).mean() > 0.8
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m", "p.csv"]
    assert len(list(tmp_path.rglob("metrics.csv"))) == 1


@pytest.mark.slow
def test_any_lightning_logger_can_be_set(catalog, small_network, tmp_path):
    logger = f"trainer.logger={{_target_:lightning.pytorch.loggers.CSVLogger,save_dir:'{tmp_path}',name:own}}"
    brief = [*small_network, "copies.per_event=0", "calibration.folds=0"]
    assert run("train", catalog, "recipe=finetune", "-o", tmp_path / "m", logger, *brief) == 0
    assert "loss" in pd.read_csv(tmp_path / "own/version_0/metrics.csv")
    assert "_target_" not in (tmp_path / "m/model.json").read_text()


@pytest.mark.slow
def test_embed_writes_the_same_features_in_every_format(trained, catalog, tmp_path):
    for name in ("f.npz", "f.csv", "f.parquet"):
        assert run("embed", catalog, "--model", trained, "-o", tmp_path / name) == 0
    archive = np.load(tmp_path / "f.npz", allow_pickle=False)
    assert np.array_equal(archive["features"], tremora.load(trained).embed(catalog))
    assert archive["label"].tolist() == pd.read_csv(catalog)["label"].tolist()
    for table in (pd.read_csv(tmp_path / "f.csv"), pd.read_parquet(tmp_path / "f.parquet")):
        assert list(table) == ["id", "label", *archive["names"]]
        np.testing.assert_allclose(table.iloc[:, 2:], archive["features"], rtol=1e-6)


@pytest.mark.slow
def test_embed_takes_another_layer_pooling_and_pca(trained, catalog):
    from sklearn.decomposition import PCA

    overrides = ["backbone.layer=stem", "pooling.time=1", "pooling.frequency=2"]
    plain = tremora.embed(catalog, trained, overrides=overrides).iloc[:, 2:]
    reduced = tremora.embed(catalog, trained, overrides=[*overrides, "embed.pca=3"]).iloc[:, 2:]
    assert plain.shape == (36, 2 * 32 * 2)  # the mean and the maximum
    np.testing.assert_allclose(abs(reduced), abs(PCA(3).fit_transform(plain)), atol=1e-4)


def test_an_unreadable_event_keeps_its_row_in_every_output(trained, tmp_path, capsys):
    catalog = simulate_catalog(tmp_path, 2, classes=("LP", "VT"), seed=8)
    missing = sorted((tmp_path / "events").iterdir())[1]
    missing.unlink()
    assert run("predict", trained, catalog, "-o", tmp_path / "p.csv") == 0
    assert run("embed", catalog, "--model", trained, "-o", tmp_path / "f.npz") == 0
    table = pd.read_csv(tmp_path / "p.csv")
    assert table["confidence"].isna().tolist() == [False, True, False, False]
    assert missing.name in table["note"][1]
    assert np.isnan(np.load(tmp_path / "f.npz")["features"]).any(1).tolist() == [False, True, False, False]
    assert missing.name in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("trian", 'Did you mean "train"'),
        ("train absent.csv", "absent.csv"),
        ("train unlabelled.csv", "no labelled event"),
        ("train one.csv", 'only the class "LP"'),
        ("train nofiles.csv", "None of the 2 events can be read"),
        ("train {catalog} -o {model}", "already holds a model"),
        ("train {catalog} -o one.csv", "not an empty folder"),
        ("train {catalog} recipe=finetune head.rnak=2", "head.rank"),
        ("predict absent {catalog} -o p.csv", "absent does not exist"),
        ("predict {model} one.csv -o one.csv", "also an input"),
        ("predict {model} {catalog} -o {model}/model.json", "holds a model"),
        ("predict {model} {catalog} -o p.csv head=cp", "fixed when the model was trained"),
        ("embed {catalog} -o f.txt", ".npz"),
        ("evaluate {catalog} -o {model}", "holds a model"),
    ],
)
def test_a_mistake_gets_one_message_and_status_two(
    words, message, catalog, trained, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    recording = next((catalog.parent / "events").iterdir())
    (tmp_path / "unlabelled.csv").write_text(f"path\n{recording}\n")
    (tmp_path / "one.csv").write_text(f"path,label\n{recording},LP\n")
    (tmp_path / "nofiles.csv").write_text("path,label\na.mseed,LP\nb.mseed,VT\n")
    assert run(*(word.format(catalog=catalog, model=trained) for word in words.split())) == 2
    errors = [line for line in capsys.readouterr().err.splitlines() if line.startswith("Error: ")]
    assert len(errors) == 1
    assert message in errors[0]


def test_a_missing_extra_names_the_command_that_installs_it(trained, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert run("export", trained, "-o", tmp_path / "m.onnx") == 2
    assert 'pip install ".[onnx]"' in capsys.readouterr().err


def test_doctor_reports_versions_and_devices(capsys):
    assert run("doctor") == 0
    shown = capsys.readouterr().out
    assert np.__version__ in shown
    assert re.search(r"cuda:0" if gpus() else r"gpu +none: ", shown)


@pytest.mark.slow
@pytest.mark.gpu
@pytest.mark.skipif(not gpus(), reason="no GPU")
def test_a_gpu_computes_what_the_cpu_does():
    assert [check for check in compare(gpus()[0]) if not check.passed] == []
