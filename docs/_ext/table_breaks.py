"""Let a long name in a table wrap between its words, which CSS alone cannot do."""

import re
from typing import Any

from sphinx.application import Sphinx

CELL = re.compile(r"<td\b.*?</td>", re.DOTALL)
CODE = re.compile(r'(?<=<span class="pre">)[^<]+')
JOINT = re.compile(r"(?<=\w\w[._(])(?=[A-Za-z]{2})")


def add_breaks(app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    def in_cell(cell: re.Match[str]) -> str:
        return CODE.sub(lambda code: JOINT.sub("<wbr>", code[0]), cell[0])

    if "body" in context:
        context["body"] = CELL.sub(in_cell, context["body"])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("html-page-context", add_breaks)
    return {"parallel_read_safe": True}
