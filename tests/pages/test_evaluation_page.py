import pandas as pd
import pytest

import tremora

pytestmark = [pytest.mark.slow, pytest.mark.browser]

NAMES = {"LP": "<b>LP</b>", "VT": '"><img src=x onerror=alert(1)>', "rockfall": "_$a_b$ & é </svg>"}


@pytest.fixture(scope="module")
def compared(catalog, tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("compared"), pd.read_csv(catalog, dtype=str)
    table = pd.DataFrame(
        {
            "id": [f"<script>alert({i})</script>" for i in table.index],
            "path": [str(catalog.parent / path) for path in table["path"]],
            "label": table["label"].map(NAMES),
        }
    )
    table.loc[0, "label"] = NAMES["VT" if table["label"][0] != NAMES["VT"] else "LP"]
    pd.concat([table, table[5:6].assign(id="<i>again</i>")]).to_csv(folder / "<u>.csv", index=False)
    (folder / "conf/recipe").mkdir(parents=True)
    (folder / "conf/recipe/factored.yaml").write_text(
        "# @package _global_\ndefaults: [stum, _self_]\nclassifier: {rank: 1, C: 0.1}\n"
    )
    overrides = ["split.folds=2", "calibration.folds=0", "report.half_stations=true"]
    return folder, tremora.evaluate(
        folder / "<u>.csv",
        ["psd_tree", "factored"],
        output=folder,
        config_dir=folder / "conf",
        overrides=overrides,
    )


def foreign_elements(page):
    return page.locator(
        "script:not(#review-links), i, u, img[src=x], .chip b, .confusion b, pre b, svg b"
    ).count()


def test_the_report_shows_the_figures_of_its_json_and_labels_stay_text(compared, page):
    folder, comparison = compared
    figures = comparison["psd_tree"].metrics
    page.goto((folder / "psd_tree/report.html").as_uri())
    assert page.inner_text("#accuracy b") == f"{100 * figures['accuracy']:.1f}%"
    cells = [int(text.split()[0]) for text in page.locator(".confusion td").all_inner_texts()]
    assert cells == [n for row in figures["confusion"] for n in row]
    assert page.locator("#classes .chip").all_inner_texts() == sorted(NAMES.values())
    assert page.locator(".doubt svg.event").count() == len(figures["doubtful"]) > 0
    assert figures["doubtful"][0]["id"] in page.locator(".doubt").first.inner_text()
    assert "<i>again</i>" in page.inner_text("#duplicates")
    assert page.locator(".notice").count() == len(figures["warnings"]) > 0
    assert NAMES["LP"] in page.inner_text(".rules pre")
    assert not foreign_elements(page)
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_the_comparison_gives_paired_differences_and_leads_to_each_report(compared, page):
    folder, comparison = compared
    page.goto((folder / "comparison.html").as_uri())
    (pair,) = comparison.metrics["differences"]
    assert page.inner_text("#verdict b") == pair["first"]
    assert f"{100 * pair['balanced_accuracy']['difference']:+.1f}" in page.inner_text("#pairs")
    significant = sum(pair[key]["significant"] for key in ("accuracy", "balanced_accuracy"))
    assert page.locator("#pairs b").count() == significant
    assert not foreign_elements(page)
    chart = page.locator("svg[aria-label^=Points]")
    best, second = chart.locator("[clip-path] use").evaluate_all("all => all.map((e) => e.x.baseVal.value)")
    assert second < best if pair["balanced_accuracy"]["difference"] else second == best
    for width in 1200, 360:
        page.set_viewport_size({"width": width, "height": 800})
        cells = [cell.bounding_box() for cell in page.locator(".recalls .number").all()]
        assert len(cells) == 6
        assert max(cell["x"] + cell["width"] for cell in cells) < width
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.click("#runs >> text=factored")
    assert page.inner_text("h1") == "Evaluation of factored"
    assert page.locator(".factors img").evaluate("image => image.naturalWidth") > 500
