"""Runs the manual's `sh` and `python` blocks. `console` blocks are only parsed."""

import ast
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import lightning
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
from tremora.config.compose import compose, sweep
from tremora.config.sections import RECIPE_SECTIONS, leaves
from tremora.data.simulate import STATIONS, simulate_archive, simulate_catalog, simulate_recording

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WALKTHROUGH = runpy.run_path(str(ROOT / "tests/walkthrough.py"))
FROM_NOTHING = WALKTHROUGH["PAGES"]  # the pages that start in an empty folder
blocks = WALKTHROUGH["blocks"]


def commands(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words[:1] == ["tremora"]]


def pages(*languages, among=PAGES):
    chosen = [page for page in among if not languages or blocks(page, *languages)]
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
        patch.setattr("tremora.nn.backbones.timm_model._hub_file", file)
        yield


@pytest.fixture(scope="module", autouse=True)
def _brief_training():
    """The examples must run, and need not learn well: networks get two epochs, and each event one copy."""
    begin, built = lightning.Trainer.__init__, Invocation.__init__

    def two_epochs(self, *args, max_epochs=None, **options):
        begin(self, *args, max_epochs=2 if max_epochs is None else min(max_epochs, 2), **options)

    def one_copy(self, *args, **options):
        built(self, *args, **options)
        if copies := self.config.get("copies"):
            self.config["copies"] = copies | {"per_event": min(copies["per_event"], 1)}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lightning.Trainer, "__init__", two_epochs)
        patch.setattr(Invocation, "__init__", one_copy)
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


@pytest.fixture(scope="module")
def small_demo(tmp_path_factory):
    """What `tremora demo` leaves for the guides, with fewer events. `make walkthrough` uses the real one."""
    folder = tmp_path_factory.mktemp("guides") / "demo"
    simulate_catalog(folder / "train", 8)
    simulate_catalog(folder / "test", 2, seed=1, first_day=365)
    simulate_archive(folder, 1, seed=2, first_day=731)
    return folder


@pytest.mark.slow
@pages(among=FROM_NOTHING)
def test_a_guide_runs_in_an_empty_folder(page, small_demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, text in blocks(page, "sh", "python"):
        if language == "python":  # each block is a whole script
            exec(compile(text, page.name, "exec", dont_inherit=True), {"__name__": __name__})
        for words in commands(text) if language == "sh" else ():
            if words == ["demo"]:
                shutil.copytree(small_demo, "demo")
            else:
                assert main(words) == 0, words


@pytest.mark.slow
@pages("sh", "python", among=[page for page in PAGES if page not in FROM_NOTHING])
def test_a_pages_examples_run(page, examples, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "work"))
    names = {"__name__": __name__}
    for language, text in blocks(page, "sh", "python"):
        if language == "python":
            exec(compile(text, page.name, "exec", dont_inherit=True), names)
        for words in commands(text) if language == "sh" else ():
            assert main(words) == 0, words


@pytest.mark.slow
@pages("console")
def test_commands_that_need_more_than_the_examples_have_valid_arguments_and_settings(
    page, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    for name in re.findall(r"backbone\.file=([\w.]+\.\w+)", page.read_text()):  # the reader brings these
        Path(name).touch()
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
        if anchor and linked.name != "settings.md":  # `make docs` writes its headings, and checks them
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def is_defined(file, dotted):
    path = ROOT / file if file.startswith(("src/", "conf/", "tests/")) else ROOT / "src/tremora" / file
    if not (dotted and path.is_file()):
        return not dotted and path.exists()
    scope = ast.parse(path.read_text(encoding="utf-8"))
    for name in dotted.split("."):
        scope = next((node for node in scope.body if getattr(node, "name", None) == name), None)
        if scope is None:
            return False
    return True


def test_the_architecture_names_only_code_that_exists():
    named = re.findall(r"`([\w/]+(?:\.py|/))(?::([\w.]+))?`", (ROOT / "docs/architecture.md").read_text())
    assert ("model/model.py", "Model.score") in named
    assert [pair for pair in named if not is_defined(*pair)] == []


def test_the_code_names_only_pages_that_exist():
    files = [f for folder in ("src", "conf", "benchmarks") for f in (ROOT / folder).rglob("*.*")]
    texts = (file.read_text(encoding="utf-8") for file in files if file.suffix in (".py", ".yaml", ".html"))
    named = {page for text in texts for page in re.findall(r"\bdocs/[\w/-]+\.md", text)}
    assert named and {page for page in named if not (ROOT / page).exists()} == set()


@pytest.mark.slow
def test_the_site_lists_every_setting_with_its_default_and_each_commands_flags():
    reference = runpy.run_path(str(ROOT / "docs/reference.py"))
    settings = reference["settings"]()
    rows = {
        key: row for key, *row in re.findall(r"^\| `([\w.]+)` \| (.*?) \| (.*) \|$", settings, re.MULTILINE)
    }
    nested = ("members.", "recipe", "volcano.classes.", "features.name", "reduce.name", "classifier.name")
    assert {key for key in leaves(compose([])) if not key.startswith(nested)} - rows.keys() == set()
    assert rows["recordings.mend_faults"][0] == "`true`"  # conf/'s default, and not the constructor's
    assert "in the coda of another" in rows["scan.trigger.again"][1]
    assert "| `--follow` | go on as data arrive" in reference["flags"]()


def test_the_install_page_names_this_versions_wheel():
    assert f"tremora-{tremora.__version__}-py3" in (ROOT / "docs/install.md").read_text()


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/python.md").read_text()
    modules = [
        tremora,
        *(getattr(tremora, name) for name in ("data", "features", "learn", "nn", "pages", "signal")),
    ]
    public = {name for module in modules for name in module.__all__ if getattr(module, name) is not None}
    assert {name for name in public if not re.search(rf"[`.]{name}[`(]", text)} == set()


@pytest.mark.parametrize("failing", ["sh\nfalse\ntrue", "python\nraise ValueError"], ids=["sh", "python"])
def test_the_walkthrough_runs_blocks_in_order_and_stops_at_one_that_fails(failing, tmp_path):
    steps = ["sh\necho 1 > a", "console\nrm a", "python\nopen('a', 'a').write('2')", failing, "sh\nrm a"]
    (tmp_path / "page.md").write_text("".join(f"```{step}\n```\n\n" for step in steps))
    with pytest.raises(SystemExit, match="FAILED"):
        WALKTHROUGH["follow"](tmp_path / "page.md", Path(sys.prefix), tmp_path / "work")
    assert (tmp_path / "work/a").read_text() == "1\n2"


def test_the_notebooks_are_in_step_with_the_guides():
    expected = runpy.run_path(str(ROOT / "notebooks/make.py"))["notebooks"]()
    stored = {path: nbformat.read(path, 4) for path in (ROOT / "notebooks").glob("*.ipynb")}
    assert stored == expected, "Run `make notebooks`."
    assert len(stored) == len(list((ROOT / "docs/guides").glob("*.md")))
    for notebook in stored.values():
        nbformat.validate(notebook)
        text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
        for target in re.findall(r"\]\((?!http|#)([^)#]*)", text):
            assert (ROOT / "notebooks" / target).exists(), target
