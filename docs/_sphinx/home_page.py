"""Makes the README the site's first page, and its tables of pages the site's navigation."""

import re
from pathlib import Path

from sphinx.application import Sphinx

_GROUP = re.compile(r"^### (.+)\n((?:(?!#).*\n)*)", re.M)
_LISTED_PAGE = re.compile(r"^\| \[([^]]+)\]\(docs/([\w-]+)\.md\)", re.M)
_RELATIVE_LINK = re.compile(r"\]\((?!\w+:|#)(docs/)?")


def _navigation(readme: str) -> str:
    trees = []
    for caption, table in _GROUP.findall(readme):
        if pages := "".join(f"{title} <{name}>\n" for title, name in _LISTED_PAGE.findall(table)):
            trees.append(f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{pages}```\n")
    return "".join(trees)


def _use_readme(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        path = Path(app.srcdir).parent / "README.md"
        app.env.note_dependency(str(path))
        readme = path.read_text(encoding="utf-8")
        moved = _RELATIVE_LINK.sub(lambda link: "](" if link[1] else "](../", readme)
        source[0] = moved + _navigation(readme)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _use_readme)
