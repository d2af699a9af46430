"""MkDocs hooks. The pages are written to be read in a clone, and these make their links work on the site too."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"\]\((?!https?:|#)([^)#]+)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the first page. Each file outside docs/ that a page links to gets a page that shows it."""
    pages = {each.src_uri: f"docs/{each.src_uri}" for each in files.documentation_pages()} | {"index.md": "README.md"}
    outside: set[str] = set()
    for uri, source in pages.items():
        if stale := files.get_file_from_path(uri):
            files.remove(stale)
        files.append(File.generated(config, uri, content=_relinked(uri, source, outside)))
    for target in sorted(outside):
        files.append(File.generated(config, _uri_of(target), content=_listing(target)))
    return files


def _relinked(uri: str, source: str, outside: set[str]) -> str:
    def on_the_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        if not target.startswith("docs/") and target != "README.md":
            outside.add(target)
        return "](" + posixpath.relpath(_uri_of(target), posixpath.dirname(uri) or ".")

    return LINK.sub(on_the_site, (ROOT / source).read_text(encoding="utf-8"))


def _uri_of(target: str) -> str:
    if target.startswith("docs/"):
        return target.removeprefix("docs/")
    return "index.md" if target == "README.md" else f"source/{target}.md"


def _listing(target: str) -> str:
    path = ROOT / target
    shown = sorted(each for each in path.iterdir() if each.suffix in (".py", ".toml")) if path.is_dir() else [path]
    blocks = [
        f'````{each.suffix[1:] or "text"} title="{each.name}"\n{each.read_text(encoding="utf-8")}````' for each in shown
    ]
    return "\n\n".join([f"---\nsearch:\n  exclude: true\n---\n\n# `{target}`", *blocks])
