"""Write the notebooks from the guides, which are their only source."""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

HERE = Path(__file__).resolve().parent
GUIDES = ("archive-to-bulletin", "catalogue-to-model", "fine-tuning", "overlapping-calls")
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}

NEW_FOLDER = """\
import os
import tempfile
from pathlib import Path

os.chdir(tempfile.mkdtemp(prefix="tremora-"))
print("This notebook's files are in", Path.cwd())"""


def notebook(guide: str) -> nbformat.NotebookNode:
    """Return the guide with its `sh` and `python` blocks as cells, to be run in a new folder."""
    text = (HERE.parent / f"docs/guides/{guide}.md").read_text(encoding="utf-8")
    parts = re.split(r"^```(sh|python)\n(.*?)^```$", text, flags=re.DOTALL | re.MULTILINE)
    cells = [_prose(parts[0]), new_code_cell(NEW_FOLDER)]
    for language, code, after in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        if language == "sh":
            code = re.sub(r"^(?=\S)", "!", code, flags=re.MULTILINE)  # a continued line is indented
        cells += [new_code_cell(code.strip()), _prose(after)]
    for number, cell in enumerate(cells):
        cell.id = str(number)  # the default is random
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL, "language_info": {"name": "python"}})


def _prose(text: str) -> nbformat.NotebookNode:
    """Return a text cell whose links lead from this folder to where the guide's do."""
    text = re.sub(r"\]\((?!http|#)", "](../docs/guides/", text).replace("guides/../", "")
    return new_markdown_cell(text.strip())


def notebooks() -> dict[Path, nbformat.NotebookNode]:
    return {HERE / f"{number}-{guide}.ipynb": notebook(guide) for number, guide in enumerate(GUIDES, 1)}


if __name__ == "__main__":
    for path, content in notebooks().items():
        nbformat.write(content, path)
