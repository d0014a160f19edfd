"""Lets the pages be plain Markdown, which reads the same in the repository and on the site."""

import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging

logger = logging.getLogger(__name__)


def navigation(index: str) -> str:
    """A hidden table of contents for each section of the front page that has a table of pages."""
    trees = []
    for section in index.split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        rows = re.findall(r"^\| \[(.+?)\]\(([\w/-]+)\.(?:md|rst)\)", section, re.MULTILINE)
        if entries := "".join(f"{title} <{page}>\n" for title, page in rows):
            trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n")
    return "".join(trees)


def outside_link(app: Sphinx, title: str, target: str) -> str:
    """An example leads to the gallery, any other file is a download, and a folder is just named."""
    if "sphinx_gallery.gen_gallery" in app.extensions:
        if target.rstrip("/") == "../examples":
            return f"[{title}](gallery/index.rst)"
        if example := re.fullmatch(r"\.\./examples/(\w+)\.py", target):
            return f"[{title}](gallery/{example[1]}.rst)"
    return title if (app.srcdir / target).is_dir() else f"[{title}](path:{target})"


def adapt(app: Sphinx, page: str, source: list[str]) -> None:
    link = r"(?<!!)\[([^][]+)\]\((\.\./[^)#]+)[^)]*\)"
    text = re.sub(link, lambda match: outside_link(app, *match.groups()), source[0])
    if page == app.config.root_doc:
        # Before the first section, or the pages would be listed as parts of the last one.
        head, mark, rest = text.partition("\n## ")
        text = head + navigation(text) + mark + rest
    source[0] = text


def refuse_latex(app: Sphinx, tree: nodes.document) -> None:
    for node in tree.findall(lambda node: isinstance(node, nodes.math | nodes.math_block)):
        logger.warning("LaTeX needs a script from the network; write it as code", location=node)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", adapt)
    app.connect("doctree-read", refuse_latex)
    return {"parallel_read_safe": True}
