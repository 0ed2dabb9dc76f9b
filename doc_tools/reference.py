"""`python -m doc_tools.reference`: write the generated part of each reference page, below its written introduction."""

from pathlib import Path

from doc_tools import DOCS, commands, config_keys, python_api, tags

MARK = "<!-- `make docs` writes the rest of this page from the code. -->"
_GENERATORS = {"commands": commands, "config": config_keys, "tags": tags, "python": python_api}


def current_pages() -> dict[Path, str]:
    """Return the text that each generated page should have."""
    pages = {}
    for name, generator in _GENERATORS.items():
        path = DOCS / "reference" / f"{name}.md"
        introduction = path.read_text(encoding="utf-8").partition(MARK)[0].rstrip()
        pages[path] = "\n\n".join([introduction, MARK, *generator.blocks()]) + "\n"
    return pages


if __name__ == "__main__":
    for path, text in current_pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")
