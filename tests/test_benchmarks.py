"""The benchmarks and studies take too long for CI, so it imports them. `make lint` checks their types."""

import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"


@pytest.fixture
def load(monkeypatch, tmp_path):
    """Runs a script's top level, with its folder on the path. What it imports from there is forgotten."""
    monkeypatch.setenv("TREMORA_TEST_DATA", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["script"])

    def names_of(script):
        monkeypatch.syspath_prepend(script.parent)
        return runpy.run_path(str(script))

    before = set(sys.modules)
    yield names_of
    for name in set(sys.modules) - before:
        if Path(getattr(sys.modules[name], "__file__", None) or "").is_relative_to(FOLDER):
            del sys.modules[name]


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(FOLDER.rglob("*.py")), ids=lambda p: str(p.relative_to(FOLDER)))
def test_a_script_imports_and_says_what_it_measures(script, load):
    names = load(script)
    assert names["__doc__"]
    if script.parent == FOLDER and script.stem in load(FOLDER / "run_all.py")["benchmarks"]():
        assert callable(names["run"])


def test_a_failing_benchmark_is_reported_with_its_rows_so_far_and_the_others_run(load, tmp_path, capsys):
    main = load(FOLDER / "run_all.py")["main"]
    header = load(FOLDER / "harness.py")["HEADER"]
    main.__globals__["FOLDER"] = tmp_path
    for name, rest in {"a": "print('| half |'); 1 / 0", "b": "", "c": "print('| whole |')"}.items():
        (tmp_path / f"{name}.py").write_text(f"print({header!r})\n{rest}")
    assert main([]) == 1
    half, failed, skipped, whole = capsys.readouterr().out.removeprefix(header).strip().splitlines()
    assert (half, whole) == ("| half |", "| whole |")
    assert failed.startswith("| a.py | | | failed") and skipped.startswith("| b.py | | | skipped")
    assert main(["c"]) == 0
