"""Follow the README and the guides word for word, as a newcomer would.

The last commit is installed twice by docs/install.md's lines, each time in a new environment with the pip
that Python brings: from a wheel, and from a git URL. Every page then gets an empty folder and an empty cache,
and its `sh` and `python` blocks run in order, each as a process of its own. The other `console` blocks need a
browser or the reader's data, and are passed over.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs/guides").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n?", re.DOTALL | re.MULTILINE)
INSTALLS = {"wheel": "dist", "git": "git+"}  # what marks each way's lines in docs/install.md


def blocks(page: Path, *languages: str) -> list[tuple[str, str]]:
    """Return the language and text of each of the page's code blocks in these languages."""
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, text) for language, text in found if language in languages]


def follow(page: Path, venv: Path, folder: Path) -> None:
    """Run the page's blocks in `folder`, which must be new, with the hub out of reach. Exit if one fails."""
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {
            "PATH": f"{venv / 'bin'}{os.pathsep}{os.environ['PATH']}",
            "TREMORA_CACHE": f"{scratch}/cache",
            "HF_HOME": f"{scratch}/hub",
            "HF_HUB_OFFLINE": "1",
        }
        for language, text in blocks(page, "sh", "python"):
            print(f"\n--- {page.name}\n{text}", flush=True)
            script = Path(scratch, "block")
            script.write_text(text, encoding="utf-8")
            program = ["bash", "-euo", "pipefail"] if language == "sh" else [str(venv / "bin/python")]
            if status := subprocess.run([*program, str(script)], cwd=folder, env=environment).returncode:
                sys.exit(f"FAILED with status {status}: this block of {page.name}\n{text}")


def install(source: str, folder: Path) -> Path:
    """Make a new environment in `folder`, run the manual's install lines for `source`, and return it."""
    venv, clone = folder / "venv", folder / "clone"
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
    page = "".join(text for _, text in blocks(clone / "docs/install.md", "console"))
    lines = [line for line in page.splitlines() if line.startswith("pip ") and INSTALLS[source] in line]
    if not lines:
        sys.exit(f"FAILED: install.md has no line that installs from {source}.")
    for line in lines:
        print(f"\n--- install.md\n{line}", flush=True)
        words = [word.replace("/path/to/clone", str(clone)) for word in shlex.split(line, comments=True)]
        if status := subprocess.run([venv / "bin/pip", "--quiet", *words[1:]], cwd=clone).returncode:
            sys.exit(f"FAILED with status {status}: this line of install.md\n{line}")
    return venv


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="default: the README and every guide")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--source", choices=INSTALLS, help="install in only this way")
    where.add_argument("--venv", type=Path, help="use this environment, and install nothing")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work in this new folder, and leave it")
    args = parser.parse_args(words)
    pages = args.pages or PAGES
    sources = ["existing"] if args.venv else [args.source] if args.source else list(INSTALLS)
    for source in sources:
        with tempfile.TemporaryDirectory() as temporary:
            folder = (args.keep or Path(temporary)).absolute() / source
            venv = args.venv.absolute() if args.venv else install(source, folder)
            for page in pages:
                follow(page, venv, folder / page.stem)
    print(f"\nEvery block ran. Pages: {len(pages)}. Installs: {', '.join(sources)}.")


if __name__ == "__main__":
    main()
