"""MkDocs hooks that add the pages kept outside docs/: the README, CONTRIBUTING and the examples.

Links are written for a reader of the repository, and are redirected here to the site's pages.
"""

from __future__ import annotations

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted(path.parent.name for path in ROOT.glob("examples/*/*.*ml"))

# From a page of the site to the file that holds its text.
SOURCES = {
    "index.md": "README.md",
    "contributing.md": "CONTRIBUTING.md",
    "examples/index.md": "examples/README.md",
    **{f"examples/{name}/index.md": f"examples/{name}/README.md" for name in EXAMPLES},
}
PAGES = {source: page for page, source in SOURCES.items()}
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for page, source in SOURCES.items():
        files.append(File.generated(config, page, content=_text_of(ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(here, f"docs/{here}"))

    def redirected(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(folder, link[0]))
        target = PAGES.get(path) or PAGES.get(f"{path}/README.md") or path.removeprefix("docs/")
        return posixpath.relpath(target, posixpath.dirname(here) or ".")

    return RELATIVE_LINK.sub(redirected, markdown)


def _text_of(source: Path) -> str:
    """An example's page also shows its problem files, since the site has no folders to browse."""
    parts = [source.read_text("utf-8") if source.exists() else f"# {source.parent.name}"]
    if source.parent.name in EXAMPLES:
        for file in sorted([*source.parent.glob("*.toml"), *source.parent.glob("*.yaml")]):
            parts.append(f"## `{file.name}`\n\n```{file.suffix[1:]}\n{file.read_text('utf-8')}```")
    return "\n\n".join(parts)
