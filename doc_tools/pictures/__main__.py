"""`python -m doc_tools.pictures`: draw every picture into docs/images."""

from doc_tools import DOCS
from doc_tools.pictures import draw_all

draw_all(DOCS / "images")
