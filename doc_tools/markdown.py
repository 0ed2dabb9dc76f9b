"""Turning docstrings and rows of cells into Markdown."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Sequence

_SECTION = re.compile(r"(?m)^(\w[\w ]*):\n((?: {4}.*\n?)+)")  # such as "Args:" with its indented lines
_ENTRY = re.compile(r"(?m)^([\w, ]+): (.*(?:\n {4}.*)*)")


def one_line(text: str) -> str:
    """Join the lines of a paragraph."""
    return " ".join(text.split())


def code(text: object) -> str:
    """Return text as inline code."""
    return f"`{text}`"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table. Raises ValueError for a cell with a bar, which GitHub and MkDocs would show differently."""
    lines = [header, ["---"] * len(header), *rows]
    if with_bar := [cell for line in lines for cell in line if "|" in cell]:
        raise ValueError(f"a table's cell cannot hold a bar: {with_bar[0]!r}")
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def entries(block: str) -> dict[str, str]:
    """Return the texts of an indented block of "name: text" entries, by name."""
    return {name: one_line(text) for name, text in _ENTRY.findall(textwrap.dedent(block))}


def attributes(documented: type) -> dict[str, str]:
    """Return what the docstrings of a class and its bases say under "Attributes", by name."""
    found: dict[str, str] = {}
    for base in reversed(documented.__mro__):
        sections = dict(_SECTION.findall(inspect.cleandoc(base.__doc__ or "")))
        found |= entries(sections.get("Attributes", ""))
    return found


def _section(match: re.Match[str]) -> str:
    title, block = match.groups()
    if items := entries(block):
        return f"**{title}**\n\n" + "".join(f"- {code(name)}: {text}\n" for name, text in items.items())
    return f"**{title}.** {one_line(block)}\n"


def docstring(documented: object) -> str:
    """Return a whole docstring. Each of its sections, such as "Args", becomes a list."""
    return _SECTION.sub(_section, inspect.getdoc(documented) or "").strip()
