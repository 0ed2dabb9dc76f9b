"""What all pictures share: colours, fonts and arrows."""

from typing import Any

from matplotlib.axes import Axes

Point = tuple[float, float]

BLACK, GREY, PALE = "#23272b", "#8a9199", "#eef0f2"
BLUE, RED, ORANGE = "#1f6fb2", "#c62828", "#d98200"
STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
    "svg.hashsalt": "surgeline",  # the same run then gives the same file
}


def arrow(axes: Axes, start: Point, end: Point, colour: str = BLACK, **style: Any) -> None:
    """Draw a straight arrow."""
    shape = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 14}
    axes.annotate("", end, start, arrowprops=shape | style)


def centred(axes: Axes, at: Point, text: str, **style: Any) -> None:
    """Write text with its middle at a point."""
    axes.text(*at, text, ha="center", va="center", **style)
