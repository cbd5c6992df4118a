import errno
import json
import os
import shutil
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

import tremora
from tremora.io.atomic import atomic_path, write_text
from tremora.model import storage


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "modèle, [1]"
    model.save(folder)
    return folder


@pytest.fixture
def copy(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "copy")


def edit(folder, change, resign=True):
    card = json.loads((folder / "model.json").read_text())
    change(card)
    if resign:
        card["checksum"] = storage._checksum(card)
    (folder / "model.json").write_text(json.dumps(card))


def main(card):
    return card["recipe"]["members"]["main"]


def test_a_loaded_model_scores_alike_with_no_network_and_no_cache(
    model, saved, catalog, tmp_path, monkeypatch
):
    expected = model.predict(catalog)
    monkeypatch.setattr(socket, "socket", None)
    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path))
    loaded = tremora.load(saved)
    np.testing.assert_allclose(
        loaded.predict(catalog).filter(like="p_"), expected.filter(like="p_"), atol=1e-6
    )
    assert storage.model_digest(loaded) == storage.model_digest(model.deciding(thresholds=0.5))


def test_the_card_states_what_the_model_expects(saved):
    card = json.loads((saved / "model.json").read_text())
    assert (card["format_version"], card["classes"]) == (2, ["LP", "VT", "rockfall"])
    assert (card["sampling_rate"], card["unit"]) == (50, "counts")
    assert card["stations"] == ["COVE", "EAST", "SUMT", "WEST"]
    assert card["versions"]["numpy"] == np.__version__


def test_a_model_is_never_overwritten(model, saved):
    with pytest.raises(tremora.TremoraError, match="already holds a model"):
        model.save(saved)


@pytest.mark.parametrize("name", ["model.json", "weights.safetensors"])
@pytest.mark.parametrize("damage", [lambda f: os.truncate(f, f.stat().st_size // 2), Path.unlink])
def test_a_truncated_or_missing_file_is_named(copy, name, damage):
    damage(copy / name)
    with pytest.raises(tremora.TremoraError, match=name):
        tremora.load(copy)


def test_an_edited_card_is_refused(copy):
    edit(copy, lambda card: card["classes"].reverse(), resign=False)
    with pytest.raises(tremora.TremoraError, match="edited"):
        tremora.load(copy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update(format_version=99), "Upgrade Tremora"),
        (lambda c: main(c)["classifier"].update(name="this:s"), "no part called"),
        (lambda c: main(c)["classifier"].update(_target_="this.s"), "no setting"),
        (lambda c: main(c)["features"]["backbone"].update(name="local-dir:/somewhere"), "no model"),
        (lambda c: main(c)["preprocess"].update(window_s=1e6), "at most"),
        (lambda c: main(c)["features"]["spectrogram"].update(height=10**6), "at most"),
        (lambda c: c.update(sampling_rate=1e12), "limit"),
        (lambda c: c["classes"].append("one more"), "do not fit"),
        (lambda c: c["state"].pop("fusion"), "do not fit"),
        (lambda c: main(c)["features"]["pooling"].update(time=1), "do not fit"),
        (lambda c: main(c)["features"]["backbone"].update(layer="layer2"), "do not fit"),
    ],
)
def test_a_card_that_asks_for_the_wrong_thing_is_refused_and_runs_no_code(copy, change, message):
    edit(copy, change)
    with pytest.raises(tremora.TremoraError, match=message):
        tremora.load(copy)
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), tremora.TremoraError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_previous_file_and_no_half_model(
    model, tmp_path, monkeypatch, failure, raised
):
    def fail(*args, **kwargs):
        raise failure

    write_text(tmp_path / "table.csv", "before")
    with pytest.raises(raised), atomic_path(tmp_path / "table.csv") as temporary:
        temporary.write_text("half")
        fail()
    monkeypatch.setattr(Path, "write_text", fail)
    with pytest.raises(raised):
        model.save(tmp_path / "model")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("table.csv", "before")]
