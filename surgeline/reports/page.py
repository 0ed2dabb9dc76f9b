"""A report as one HTML file that needs no network. All text is escaped, so none is read as HTML."""

import json
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

import numpy as np

from surgeline_core.files.output import write_text

# People with colour blindness can tell these apart (after Okabe and Ito). Red is reserved for abnormal states.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5c00", "#5d3a9b")
GREY, RED = "#7b828a", "#c62828"
Tone = Literal["plain", "good", "bad", "warning"]
Plot = Mapping[str, Any]

_POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"


@dataclass(frozen=True)
class Marked:
    """Text with a tone, for a table's cell or a paragraph."""

    text: str
    tone: Tone


def plot_text(text: str) -> str:
    """Escape a user's text for a plot. Plotly reads names and titles as markup."""
    return escape(text, quote=False).replace("%{", "%&#123;")


def line_trace(x: object, y: object, name: str, colour: str, **style: object) -> Plot:
    """One line of a plot. It is in the legend if it has a `name`. `style` has further keys of plotly's `line`."""
    line = {"color": colour, "width": 1.5, **style}
    return {"x": x, "y": y, "name": name, "showlegend": bool(name), "mode": "lines", "line": line}


def _html(content: object) -> str:
    if isinstance(content, Marked):
        return f'<span class="{content.tone}">{escape(content.text)}</span>'
    return escape(str(content))


def _encoded(value: Any) -> Any:
    """Make a NumPy value fit for JSON. Arrays of numbers use plotly.js's binary form, which can hold NaN."""
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "fiub":
        kind = "f4" if value.dtype == np.float32 else "f8"
        return {"dtype": kind, "bdata": b64encode(value.astype(f"<{kind}").tobytes()).decode()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a plot cannot hold {type(value).__name__}")


def _layout(given: Plot, height: int) -> dict[str, Any]:
    axis = {"gridcolor": "#e6e8eb", "linecolor": "#b8bdc4", "zeroline": False, "automargin": True}
    style = {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#23272b"},
        "colorway": COLOURS,
        "margin": {"l": 70, "r": 20, "t": 40, "b": 45},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "xaxis": axis,
        "yaxis": axis | {"exponentformat": "none"},
    }
    return {"height": height, **given, "template": {"layout": style}}


class Page:
    """An HTML report. Add the parts from top to bottom, then call `write`."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title = title
        self._figures = 0
        self._parts = [f"<h1>{escape(title)}</h1>", f'<p class="subtitle">{escape(subtitle)}</p>' if subtitle else ""]

    def section(self, heading: str, level: Literal[2, 3] = 2) -> None:
        """Add a heading: level 2 for a section, or 3 for a subsection."""
        self._parts.append(f"<h{level}>{escape(heading)}</h{level}>")

    def text(self, text: str, tone: Tone = "plain") -> None:
        """Add a paragraph. Any tone but "plain" makes it a banner."""
        self._parts.append(f'<p class="{tone}">{escape(text)}</p>')

    def facts(self, facts: Mapping[str, object]) -> None:
        """Add a list of names and values, one pair on each line."""
        pairs = "".join(f"<dt>{escape(name)}</dt><dd>{_html(value)}</dd>" for name, value in facts.items())
        self._parts.append(f"<dl>{pairs}</dl>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]], *, numeric: bool = False) -> None:
        """Add a table. A cell is `Marked`, or is shown with `str`. `numeric` right-aligns all columns but the first."""
        head = "".join(f"<th>{escape(name)}</th>" for name in header)
        body = "\n".join(f"<tr>{''.join(f'<td>{_html(cell)}</td>' for cell in row)}</tr>" for row in rows)
        table = f'<table class="{"numeric" if numeric else ""}"><thead><tr>{head}</thead><tbody>{body}</tbody></table>'
        self._parts.append(f'<div class="wide">{table}</div>')

    def listing(self, summary: str, text: str) -> None:
        """Add preformatted text, such as a config, which is hidden until the reader clicks on `summary`."""
        self._parts.append(f"<details><summary>{escape(summary)}</summary><pre>{escape(text)}</pre></details>")

    def figure(
        self, traces: Sequence[Plot], layout: Plot | None = None, *, height: int = 420, group: str | None = None
    ) -> None:
        """Add a plot.

        Args:
            traces: plotly.js's trace dictionaries, with lists or NumPy arrays.
            layout: plotly.js's layout dictionary.
            height: In pixels.
            group: Plots of the same group zoom together along x.
        """
        self._figures += 1
        figure = {"data": traces, "layout": _layout(layout or {}, height), "group": group}
        text = json.dumps(figure, default=_encoded, separators=(",", ":")).replace("<", "\\u003c")
        self._parts.append(f'<div class="figure" style="height:{height}px"></div><script>draw({text})</script>')

    def html(self) -> str:
        """The whole document. It embeds plotly.js only if there is a plot."""
        own = files(__package__)
        scripts = [files("plotly") / "package_data" / "plotly.min.js", own / "page.js"] if self._figures else []
        return "\n".join(
            [
                '<!doctype html><html lang="en"><head><meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
                f"<title>{escape(self._title)}</title>",
                f"<style>{(own / 'page.css').read_text('utf-8')}</style>",
                *(f"<script>{script.read_text('utf-8')}</script>" for script in scripts),
                "</head><body><main>",
                *self._parts,
                f"<footer>Surgeline {version('surgeline')}</footer></main></body></html>\n",
            ]
        )

    def write(self, path: Path) -> None:
        """Write the document to a file."""
        write_text(path, self.html())
