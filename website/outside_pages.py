"""Brings into the site what lives outside docs/: the README, changelog, notebooks and examples.

Pages link to each other by their paths in the repository, so that they can be read there too. Here
those links are turned into the site's own.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

from notebook_pages import as_markdown

ROOT = Path(__file__).parent.parent
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)([^)#\s]+)")


def place_in_site(path: str) -> str:
    """Of a file with this path in the repository."""
    if path == "README.md":
        return "index.md"
    if path.startswith("notebooks/"):
        return path.removesuffix(".ipynb") + ".md"
    if path.startswith("examples/"):
        return path + ".md"
    return path.removeprefix("docs/")


def place_in_repository(path: str) -> str:
    """Of a page of the site, as far as its relative links need it: the folder is right."""
    if path in ("index.md", "CHANGELOG.md") or path.startswith(("notebooks/", "examples/")):
        return path
    return f"docs/{path}"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(place: str, content: str | bytes, is_in_menu: bool = True) -> None:
        inclusion = InclusionLevel.INCLUDED if is_in_menu else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, place, content=content, inclusion=inclusion))

    add("index.md", (ROOT / "README.md").read_text("utf-8"))
    add("CHANGELOG.md", (ROOT / "CHANGELOG.md").read_text("utf-8"))
    add("style.css", (ROOT / "website" / "style.css").read_text("utf-8"))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, pictures = as_markdown(path)
        add(place_in_site(f"notebooks/{path.name}"), text)
        for name, picture in pictures.items():
            add(f"notebooks/{name}", picture)
    for path in sorted(ROOT.glob("examples/*.*")):
        language = "python" if path.suffix == ".py" else "text"
        listing = f"# examples/{path.name}\n\n```{language}\n{path.read_text('utf-8')}```\n"
        add(place_in_site(f"examples/{path.name}"), listing, is_in_menu=False)
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder_in_site = posixpath.dirname(page.file.src_uri) or "."
    folder_in_repository = posixpath.dirname(place_in_repository(page.file.src_uri))

    def relinked(match: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(folder_in_repository, match[1]))
        if not (ROOT / path).is_file():  # It is code, a notebook's picture, or left to MkDocs.
            return match[1]
        return posixpath.relpath(place_in_site(path), folder_in_site)

    return _LINK.sub(relinked, markdown)
