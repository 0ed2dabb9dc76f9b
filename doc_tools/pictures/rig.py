"""The rig's pipework, with each instrument's name and its reading during a run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, Polygon, Rectangle

from doc_tools.pictures.style import BLACK, BLUE, GREY, ORANGE, PALE, Point, arrow, centred
from surgeline.scenarios.result import Result

SHOWN_TIME = 3.5  # s into the run, when both valves are partly open
# Each sensor's letters as in ISA-5.1, the point that it measures, and where its symbol stands.
_INSTRUMENTS: dict[str, tuple[str, Point, Point]] = {
    "flow_dp": ("PDT", (1.3, 0.3), (1.3, 1.2)),
    "suction_temperature": ("TT", (2.2, 0), (2.2, -1.2)),
    "suction_pressure": ("PT", (3.6, 0), (3.6, 1.2)),
    "speed": ("ST", (5.6, 0.5), (5.6, 1.2)),
    "discharge_pressure": ("PT", (8.4, 0.6), (8.4, 1.2)),
    "throttle_opening": ("ZT", (11, 0), (11, 1.2)),
    "back_pressure": ("PT", (13.3, 0), (13.3, 1.2)),
    "recycle_opening": ("ZT", (8.4, -2), (9.9, -2)),
}


def _valve(axes: Axes, x: float, y: float, *, upright: bool = False) -> None:
    corners = np.array([(-0.38, -0.24), (0.38, 0.24), (0.38, -0.24), (-0.38, 0.24)])
    axes.add_patch(Polygon((x, y) + (corners[:, ::-1] if upright else corners), fc="white", ec=BLACK, zorder=3))


def _pipework(axes: Axes) -> None:
    arrow(axes, (0.1, 0), (14.1, 0), linewidth=2.5, zorder=1)
    arrow(axes, (8.4, -0.6), (8.4, -3.1), linewidth=2.5, zorder=1)
    centred(axes, (8.4, -3.35), "To the inlet, or to the room", color=GREY)
    for offset in (-0.07, 0.07):
        axes.plot([1.3 + offset] * 2, (-0.3, 0.3), color=BLACK)
    centred(axes, (1.0, -0.55), "Orifice")
    axes.add_patch(Polygon([(5, -0.7), (6.2, -0.33), (6.2, 0.33), (5, 0.7)], fc=PALE, ec=BLACK, zorder=3))
    centred(axes, (6.5, -0.9), "Compressor")
    axes.plot((5.4, 5.4), (-0.5, -1.6), color=BLACK, linewidth=3)
    axes.add_patch(Rectangle((4.8, -2.3), 1.2, 0.7, fc=PALE, ec=BLACK, zorder=3))
    centred(axes, (5.4, -1.95), "Drive", zorder=4)
    axes.add_patch(FancyBboxPatch((7.7, -0.3), 1.4, 0.6, "round,pad=0.3", fc=PALE, ec=BLACK, zorder=3))
    centred(axes, (8.4, 0), "Plenum", zorder=4)
    _valve(axes, 11, 0)
    centred(axes, (11, -0.55), "Throttle")
    _valve(axes, 8.4, -2, upright=True)
    centred(axes, (7.4, -1.95), "Recycle\nvalve")


def rig_picture(run: Result) -> Figure:
    """The rig. Raises KeyError if the run's config has a sensor that has no place in the drawing."""
    trace, row = run.trace, np.searchsorted(run.trace.time, SHOWN_TIME)

    def reading(tag: str) -> str:
        value = trace.shown(tag)[row]
        return f"{value:.{2 if value < 10 else 0}f} {trace.tags[tag].dimension.display}"

    figure = Figure((9, 4.4))
    axes = figure.subplots()
    axes.set(xlim=(0, 14.2), ylim=(-3.9, 2.6), aspect="equal")
    axes.axis("off")
    _pipework(axes)
    for name in run.scenario.config.sensors:
        letters, point, (x, y) = _INSTRUMENTS[name]
        axes.plot((point[0], x), (point[1], y), color=BLUE, linewidth=0.8, zorder=2)
        axes.add_patch(Circle((x, y), 0.36, fc="white", ec=BLUE, zorder=3))
        centred(axes, (x, y), letters, color=BLUE, size=9, zorder=4)
        beside = (x + 1.6, y) if name == "recycle_opening" else (x, y + np.sign(y) * 0.8)
        centred(axes, beside, f"{name}\n{reading(f'Sensors.{name}')}", color=BLUE, size=9)
    for name, at in (("speed", (5.2, -2.75)), ("recycle_opening", (10.9, -2.8))):
        centred(axes, at, f"Commands.{name}\n{reading(f'Commands.{name}')}", color=ORANGE, size=9)
    return figure
