"""Tables and pages, in which names that users choose stay plain text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2
from tabulate import tabulate

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}",
    "±": r"$\pm$", "–": "--", **{character: "\\" + character for character in "&%$#_{}"},
}  # fmt: skip
"""tabulate's own rules are for cells alone, and miss a row that starts with a bracket or a star."""


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gains a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [f"'{c}" if isinstance(c, str) and re.match(r"\s*[=+@-]|[\t\r]", c) else c for c in row]
        for row in rows
    )
    return buffer.getvalue()


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(text.split()))


def latex_text(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(_LATEX))


def table(rows: Sequence[Sequence[str]], kind: str = "pipe") -> str:
    """As Markdown, `latex_raw` or `html`. The first row is the header."""
    escape = {"pipe": markdown_text, "latex_raw": latex_text}.get(kind, lambda text: text)
    cells, sides = [[*map(escape, row)] for row in rows], ["left"] + ["right"] * (len(rows[0]) - 1)
    return tabulate(cells, "firstrow", kind, disable_numparse=True, colalign=sides) + "\n"


def page(template: Path, **values: Any) -> str:
    return jinja2.Template(template.read_text("utf-8"), autoescape=True).render(values)
