"""Makes the parts of the manual that come from the code: `reference` writes four pages, and `pictures` draws."""

from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
