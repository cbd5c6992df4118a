import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from tremora.api.exploring import EmbeddedEvents
from tremora.api.mapping import map_events
from tremora.cli import main
from tremora.io.tables import read_table, write_csv

MARKUP = "</script><b>=1</b>"


@pytest.fixture(scope="module")
def mapped(catalog, tmp_path_factory):
    """The folder of a map whose catalogue has a number that follows the class, markup, and a lost file."""
    folder, table = tmp_path_factory.mktemp("map"), read_table(catalog)
    table["path"] = [str(catalog.parent / path) for path in table.path]
    table["depth_km"] = np.where(table.label == "VT", 5, 1) + np.linspace(0, 0.1, len(table))
    table["label"] = table.label.replace("LP", MARKUP)
    table.loc[2, "path"] = "lost.mseed"
    write_csv(folder / "catalog.csv", table)
    assert main(["map", str(folder / "catalog.csv"), "-o", str(folder), "map.neighbors=6"]) == 0
    return folder


@pytest.mark.slow
def test_every_event_keeps_its_row_and_columns_are_compared_with_pca(mapped):
    table = read_table(mapped / "map.csv")
    assert table.label.tolist() == read_table(mapped / "catalog.csv").label.tolist()
    assert (table.map_1 == "").tolist() == [i == 2 for i in range(36)]
    assert "lost.mseed" in table.note[2]
    depth = read_table(mapped / "correlations.csv").set_index("column").loc["depth_km"].astype(float)
    assert min(depth.map_r2, depth.pca_r2) > 0.5


@pytest.mark.slow
def test_recordings_need_no_labels(catalog):
    truth = read_table(catalog)
    files = [catalog.parent / path for path in truth.path]
    settings = ["features.normalize=trace", "features.exponent=0.5", "map.clusters=3", "map.neighbors=6"]
    table = map_events(files, overrides=["recipe=diffusion_knn", "map.tsne=false", *settings])
    assert set(table.label) == {""}
    assert adjusted_rand_score(truth.label, table.cluster) > 0.5


def test_a_models_features_are_those_that_embed_gives(catalog, model):
    table = map_events(catalog, model, overrides=["map.tsne=false"])
    features = model.embed(catalog)
    first = np.linalg.svd(features - features.mean(0), full_matrices=False)[0][:, 0]
    assert abs(np.corrcoef(table.pca_1, first)[0, 1]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "chosen"),
    [
        ([], ("bands", "standard")),
        (["features=sonogram"], ("sonogram", "global")),
        (["features=psd", "scale=none"], ("psd", "none")),
    ],
)
def test_features_are_scaled_to_suit_their_kind(catalog, overrides, chosen):
    member = EmbeddedEvents.open(
        sorted((catalog.parent / "events").iterdir())[:2], None, overrides=overrides
    ).member
    assert (member.features["name"], member.scale) == chosen


@pytest.mark.slow
def test_a_map_never_overwrites_its_input(mapped, capsys):
    assert main(["map", str(mapped / "map.csv"), "-o", str(mapped)]) == 2
    assert "also an input" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.browser
def test_a_click_shows_the_event_and_any_column_colours_the_map(mapped, page):
    page.goto((mapped / "map.html").as_uri())
    assert MARKUP in page.inner_text("#legend")
    page.wait_for_function("() => plot.pixels")
    x, y = page.evaluate("plot.pixels.map((axis) => axis[7])")
    page.click("#map", position={"x": x, "y": y})
    assert page.inner_text("#name") == f"Event {read_table(mapped / 'map.csv').id[8]}"
    assert page.locator("#picture svg .trace").count() == page.locator("#picture svg image").count() == 1

    page.click("#legend button >> nth=0")
    assert page.evaluate("plot.colors.filter((color) => !color).length") in (11, 12)
    for column in page.locator("#color option").all_inner_texts():
        page.select_option("#color", label=column)
        assert page.evaluate("plot.colors.every(Boolean)")
    page.select_option("#color", label="depth_km")
    page.select_option("#x", label="time")
    assert page.locator("#legend .ramp").count() == 1
    shown = page.inner_text("#name"), page.inner_text("#legend")
    page.goto("about:blank")
    page.go_back()
    assert [page.inner_text(f"#{menu} :checked") for menu in ("color", "x")] == ["depth_km", "time"]
    assert (page.inner_text("#name"), page.inner_text("#legend")) == shown
    page.set_viewport_size({"width": 360, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    with page.expect_download() as download:
        page.click("#save")
    assert download.value.path().read_bytes().startswith(b"\x89PNG")
