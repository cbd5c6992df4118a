"""Runs the manual's `sh` and `python` blocks and the notebooks. `console` blocks are only parsed."""

import re
import shlex
import shutil
from pathlib import Path

import nbformat
import obspy
import pytest
import safetensors.torch
import timm
import torch
from obspy.core.inventory import Channel, Inventory, Network, Response, Station

import tremora
from tremora.api.invocation import Invocation
from tremora.cli import main, parse
from tremora.config.compose import RECIPE_SECTIONS, sweep
from tremora.data.simulate import STATIONS, simulate_recording

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(language, text) for language, text in found if language in languages]


def commands(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words[:1] == ["tremora"]]


def pages(*languages):
    chosen = [page for page in PAGES if not languages or blocks(page, *languages)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.stem)


@pytest.fixture(scope="module", autouse=True)
def _no_downloads(tmp_path_factory):
    """Random weights stand in for the hub's."""
    folder = tmp_path_factory.mktemp("hub")

    def file(name, card):
        if not (folder / f"{name}.safetensors").exists():
            torch.manual_seed(0)
            safetensors.torch.save_model(timm.create_model(name), folder / f"{name}.safetensors")
        return str(folder / f"{name}.safetensors")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tremora.nn.backbone._hub_file", file)
        yield


@pytest.fixture(scope="module")
def examples(catalog, tmp_path_factory, _no_downloads):
    """The files that the manual's examples name."""
    folder = shutil.copytree(catalog.parent, tmp_path_factory.mktemp("manual") / "examples")
    tremora.train(catalog, output=folder / "model")
    (folder / "archive").mkdir()
    for trace in simulate_recording([(100, "VT"), (250, "LP"), (420, "rockfall")], 600):
        trace.write(str(folder / "archive" / f"{trace.id}.mseed"), format="MSEED")
    response = Response.from_paz(
        [0j, 0j], [-0.2 + 0.2j, -0.2 - 0.2j], 1e8, input_units="M/S", output_units="COUNTS"
    )
    since = obspy.UTCDateTime(2019, 1, 1)
    stations = [
        Station(
            s.name,
            *(0, 0, 0),
            [
                Channel(f"HH{c}", "", 0, 0, 0, 0, sample_rate=50, start_date=since, response=response)
                for c in s.components
            ],
        )
        for s in STATIONS
    ]
    Inventory([Network("XX", stations)]).write(str(folder / "stations.xml"), format="STATIONXML")
    return folder


@pages("sh", "python")
def test_a_pages_examples_run(page, examples, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "work"))
    names = {"__name__": __name__}
    for language, text in blocks(page, "sh", "python"):
        if language == "python":
            exec(compile(text, page.name, "exec", dont_inherit=True), names)
        for words in commands(text) if language == "sh" else ():
            assert main(words) == 0, words


@pages("console")
def test_commands_that_need_more_than_the_examples_have_valid_arguments_and_settings(page):
    for _, text in blocks(page, "console"):
        for words in commands(text):
            args = parse(words)
            for overrides in () if getattr(args, "config_dir", None) else sweep(args.overrides).values():
                call = Invocation(overrides=overrides)
                assert not call.overridden & set(RECIPE_SECTIONS) or call.recipe.members


@pages()
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/python.md").read_text()
    modules = [
        tremora,
        *(getattr(tremora, name) for name in ("data", "features", "learn", "nn", "pages", "signal")),
    ]
    public = {name for module in modules for name in module.__all__ if getattr(module, name) is not None}
    assert {name for name in public if not re.search(rf"[`.]{name}[`(]", text)} == set()


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs_and_runs(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    names = {}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            assert not cell.outputs
            exec(cell.source, names)
