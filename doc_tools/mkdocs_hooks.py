"""What MkDocs does to each page besides converting it. mkdocs.yml names this file."""

import re

_CODE_OR_TAG = re.compile(r"(<code.*?</code>|<[^>]*>)", re.DOTALL)
_INSIDE_A_QUANTITY = re.compile(r"(?<=\d) (?=\d{3}\b|[%×]|(?:[mµ]?s|m?bar|rpm|Pa|kg|MB|k?Hz)\b)")


def on_page_content(html: str, **_: object) -> str:
    """Keep a number such as 190 000 rpm on one line. Code stays as it is, because readers copy it."""
    parts = _CODE_OR_TAG.split(html)
    parts[::2] = [_INSIDE_A_QUANTITY.sub("\u00a0", text) for text in parts[::2]]
    return "".join(parts)
