"""What the site needs beyond the pages: the API, the lists of settings and flags, and links that work."""

import logging
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from reference import flags, settings

DOCS = Path(__file__).resolve().parent
SOURCE = DOCS.parent / "src"
LISTS = {"settings": settings, "flags": flags}
log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page for each package that lists public names in an `__init__.pyi`. The tasks' are internal."""
    for stub in sorted({*SOURCE.rglob("__init__.pyi")} - {*SOURCE.glob("tremora/tasks/*/__init__.pyi")}):
        package = ".".join(stub.parent.relative_to(SOURCE).parts)
        names = re.findall(r"^from \.\S+ import (\w+)", stub.read_text(encoding="utf-8"), re.MULTILINE)
        parts = [f"# {package}", "[Python API](../python.md) gives an overview of these names."]
        parts += [_entry(f"{package}.{name}") for name in sorted(names, key=str.lower)]
        files.append(File.generated(config, f"api/{package}.md", content="\n\n".join(parts)))
    return files


def _entry(name: str) -> str:
    """Return the directive that documents a name. Of `Model`, only the methods in python.md are public."""
    if name != "tremora.Model":
        return f"::: {name}"
    listed = re.findall(r"`(?:Model\.)?(\w+)\(", (DOCS / "python.md").read_text(encoding="utf-8"))
    return f"::: {name}\n    options:\n      filters: ['^({'|'.join(listed)})$']"


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Fill in the lists, and turn a link that leaves docs/ into plain text: only a git host has its file."""

    def unlink(link: re.Match[str]) -> str:
        target = ((DOCS / page.file.src_uri).parent / link["path"]).resolve()
        if target.is_relative_to(DOCS):
            return link[0]
        if not target.exists():
            log.warning(f"{page.file.src_uri} links to {link['path']}, which does not exist.")
        return link["text"]

    markdown = re.sub(r"<!-- (settings|flags) -->", lambda mark: LISTS[mark[1]](), markdown)
    return re.sub(r"\[(?P<text>[^][]*)\]\((?P<path>\.\./[^)#]*)[^)]*\)", unlink, markdown)
