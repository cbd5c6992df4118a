from pathlib import Path

import pytest

import tremora

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[1] / "fixtures/models"
QUICK = ["classifier=lda", "calibration.folds=0"]


def predict(catalog, words):
    tremora.predict(FIXTURES / "format-1/psd_tree", FIXTURES / "catalog.csv", overrides=words)


def train(catalog, words):
    tremora.train(catalog, "psd_tree", overrides=[*QUICK, *words])


def evaluate(catalog, words):
    tremora.evaluate(catalog, "psd_tree", overrides=[*QUICK, "split.folds=2", "report.page=false", *words])


@pytest.mark.parametrize(
    ("command", "acting", "idle"),
    [
        (
            predict,
            ["decision.novelty=2", "trainer=cpu", "catalog.drop=[LP]"],
            ["trainer.max_epochs", "split.folds"],
        ),
        (train, ["background.count=3", "features.window=256"], ["scan.sta_s", "embed.pca"]),
        (evaluate, ["report.doubtful=3", "cut.before_s=3"], ["map.dimensions", "split.station_sets"]),
    ],
)
def test_a_command_names_the_settings_that_it_does_not_read(command, acting, idle, catalog, caplog):
    command(catalog, [*acting, *(f"{key}=3" for key in idle)])
    said = " ".join(line for line in caplog.messages if "no effect" in line)
    assert all(key in said for key in idle)
    assert not [word for word in [*acting, *QUICK] if word.partition("=")[0] + " " in said]
