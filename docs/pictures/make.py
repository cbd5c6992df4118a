"""Follow the guides, and take the manual's pictures from what they write. All the data are simulated.

It needs the dev extra, and Chromium on PATH.
"""

import argparse
import io
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from PIL import Image
from playwright.sync_api import Page, sync_playwright

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
WIDTH = 1160
QUIET = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]

# A page's commands name files in full, and a picture should not show where it was taken.
SHORTEN = "(all, folder) => all.forEach((code) => (code.textContent = code.textContent.replace(folder, '')))"

DAY_PLOT = "section.card:has(h2:text-matches('^2022-01-01'))"
# The picture's name: the page, and the first and last of its elements to show.
REPORTS = {
    "scan": ("archive-to-bulletin/demo/bulletin/report.html", DAY_PLOT, f"{DAY_PLOT} img"),
    "detections": ("archive-to-bulletin/found/report.html", DAY_PLOT, f"{DAY_PLOT} img"),
    "families": ("archive-to-bulletin/families/families.html", "section.card", "[id^=family-]"),
    "bulletin": ("archive-to-bulletin/bulletin/report.html", DAY_PLOT, f"{DAY_PLOT} img"),
    "evaluation": ("catalogue-to-model/report/report.html", ".stats", ".columns"),
    "doubtful": ("catalogue-to-model/report/report.html", ".gallery", ".gallery .doubt"),
    "calls": ("overlapping-calls/heard/report.html", "#sounds", "#sounds img"),
}


def save(name: str, png: bytes) -> None:
    """Write the picture with a palette, which makes it about a third of the size."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(256, Image.Quantize.FASTOCTREE).save(HERE / f"{name}.png", optimize=True)


def part_of(page: Page, report: Path, first: str, last: str) -> bytes:
    """Return a screenshot that is as wide as the element `first`, from its top to the bottom of `last`."""
    page.goto(report.as_uri())
    page.eval_on_selector_all("code.command", SHORTEN, f"{report.parents[1]}/")
    top, bottom = (page.locator(selector).first.bounding_box() for selector in (first, last))
    assert top and bottom
    top["height"] = bottom["y"] + bottom["height"] - top["y"]
    return page.screenshot(clip=top, full_page=True)


def review(page: Page, catalog: Path) -> bytes:
    """Return a screenshot of the review page at the first event of a family, with no labels given yet."""
    event = pd.read_csv(catalog, dtype=str).dropna(subset="family")["id"].iloc[0]
    catalog.with_suffix(".reviewed.csv").unlink(missing_ok=True)  # the labels of the guide's script
    command = [sys.executable, "-m", "tremora", "review", str(catalog), "--port", "0"]
    command += ["review.open_browser=false", "review.classes=[VT,LP,hybrid,tremor,explosion,rockfall]"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            address = re.findall(r"http://\S+", server.stdout.readline())[0]
            page.goto(f"{address}#event={event}")
            page.wait_for_selector("body[aria-busy=false]")
            return page.screenshot()
        finally:
            server.terminate()


def take(folder: Path) -> None:
    """Take every picture from `folder`, which holds a subfolder for each guide."""
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": WIDTH, "height": 760})
        for name, (report, first, last) in REPORTS.items():
            save(name, part_of(page, folder / report, first, last))
        save("review", review(page, folder / "archive-to-bulletin/families/families.csv"))
    save("curves", (folder / "fine-tuning/tuned/curves.png").read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, help="the guides' folders from an earlier walkthrough"
    )
    if folder := parser.parse_args().folder:
        take(folder.absolute())
        return
    with tempfile.TemporaryDirectory() as work:
        guides = sorted(map(str, (ROOT / "docs/guides").glob("*.md")))
        walk = [sys.executable, str(ROOT / "tests/walkthrough.py"), "--venv", sys.prefix, "--keep", work]
        subprocess.run([*walk, *guides], check=True)
        take(Path(work, "existing"))


if __name__ == "__main__":
    main()
