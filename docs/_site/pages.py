"""Add the pages that are not in docs/, and make links that are written for the repository work on the site."""

import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
PUBLIC_MODULES = ["torchquant", "torchquant.adapters", "torchquant.plotting"]
ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
# A Markdown link or an HTML image, without its anchor.
LINK = re.compile(r'(?P<opening>\]\(|<img src=")(?P<target>[^\s#:)"]+)(?=[#)"])')


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {name: read(ROOT / source) for source, name in ROOT_PAGES.items()}
    package = griffe.load("torchquant", search_paths=[ROOT])
    for name in PUBLIC_MODULES:
        pages[f"reference/{name}.md"] = reference(package.modules_collection[name])
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))

    for source in sorted(linked_sources()):
        listing = File.generated(config, site_path(source), content=as_listing(source))
        listing.inclusion = InclusionLevel.NOT_IN_NAV
        files.append(listing)
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    name = page.file.src_uri
    if name.startswith("source/"):
        return markdown
    folder = "" if name in ROOT_PAGES.values() else posixpath.dirname(f"docs/{name}")

    def relink(link: re.Match[str]) -> str:
        target = in_repository(link, folder)
        if not (ROOT / target).is_file():
            return link[0]  # MkDocs reports it, if it is a link and not code
        # MkDocs resolves Markdown links from the page's file, but a browser resolves HTML from its address.
        start = name if link["opening"] == "](" else page.url
        return link["opening"] + posixpath.relpath(site_path(target), posixpath.dirname(start) or ".")

    return LINK.sub(relink, markdown)


def reference(module: griffe.Module) -> str:
    """A page with an entry for each function and class in the module's `__all__`."""
    members = [module[name] for name in module.exports]
    entries = [f"::: {member.path}" for member in members if not member.is_module]
    introduction = f"{module.docstring.value} The examples assume `import torch` and `import torchquant as tq`."
    return "\n\n".join([f"# {module.path}", introduction, *entries])


def linked_sources() -> set[str]:
    """The files that pages link to and that are not themselves on the site, such as examples and the licence."""
    targets = set()
    for page in [*ROOT_PAGES, *(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]:
        for link in LINK.finditer(read(ROOT / page)):
            targets.add(in_repository(link, posixpath.dirname(page)))
    return {target for target in targets if site_path(target).startswith("source/") and (ROOT / target).is_file()}


def as_listing(source: str) -> str:
    language = "python" if source.endswith(".py") else "text"
    return f"# {source}\n\n````{language}\n{read(ROOT / source)}````\n"


def in_repository(link: re.Match[str], folder: str) -> str:
    return posixpath.normpath(posixpath.join(folder, link["target"]))


def site_path(path: str) -> str:
    """Where a file of the repository is among the site's sources."""
    if path in ROOT_PAGES:
        return ROOT_PAGES[path]
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"source/{path.removeprefix('.')}.md"


def read(path: Path) -> str:
    return path.read_text(encoding="utf-8")
