"""The files and functions that docs/code-path.md names exist."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "src/tremora"


def is_defined(file: str, dotted: str) -> bool:
    path = ROOT / file if file.startswith(("src/", "conf/")) else PACKAGE / file
    if not (dotted and path.is_file()):
        return not dotted and path.exists()
    scope = ast.parse(path.read_text(encoding="utf-8"))
    for name in dotted.split("."):
        scope = next((node for node in scope.body if getattr(node, "name", None) == name), None)
        if scope is None:
            return False
    return True


def test_the_code_path_names_only_what_exists():
    page = (ROOT / "docs/code-path.md").read_text(encoding="utf-8")
    named = re.findall(r"`([\w/]+(?:\.py|/))(?::([\w.]+))?`", page)
    assert ("model/model.py", "Model.score") in named
    assert [pair for pair in named if not is_defined(*pair)] == []
