"""A compressor's map as plain lists in display units, for the operator page and the reports."""

import math
from collections.abc import Container
from dataclasses import dataclass

import casadi as ca
import numpy as np

from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Machine, PlantModel
from surgeline_core.trace import Array
from surgeline_core.units import SPEED

POINTS = 40  # in each curve
# A speed line ends where its pressure rise has fallen to this share of the rise at surge.
MIN_RISE_SHARE = 0.4
# It ends at the latest at this multiple of the surge flow.
MAX_FLOW_FACTOR = 4.0


# One line on the map. It has no docstring, because that would become part of the HTTP API's schema.
@dataclass(frozen=True)
class Curve:
    label: str
    flow: list[float]  # in the display unit
    ratio: list[float]  # the pressure ratio at each flow


@dataclass(frozen=True)
class MapView:
    """One machine's map, as pressure ratio against flow. `dataclasses.asdict` makes it ready for JSON.

    The operating point is at x = `<group>.<flow_signal>` and y = `<group>.<ratio_signal>`, both in their tags' display
    units. The group is `Estimates` or `Truth`.
    """

    title: str
    suffix: str
    flow_signal: str
    ratio_signal: str
    flow_label: str
    speed_lines: list[Curve]  # from the surge line to the right
    surge_branches: list[Curve]  # the same speeds, from zero flow to the surge line
    surge_line: Curve
    control_line: Curve | None  # None without surge protection

    def point_tags(self, available: Container[str]) -> tuple[str, str] | None:
        """Return the tag names of the operating point's flow and ratio, or None if they are not `available`.

        The true values are preferred to the estimates.
        """
        for group in ("Truth", "Estimates"):
            flow, ratio = f"{group}.{self.flow_signal}", f"{group}.{self.ratio_signal}"
            if flow in available and ratio in available:
                return flow, ratio
        return None


class _Map:
    """Evaluates a model's map, and makes curves of it. The arguments of its methods are in SI."""

    def __init__(self, model: PlantModel, machine: Machine) -> None:
        flow, speed = ca.SX.sym("flow"), ca.SX.sym("speed")
        self._ratio = ca.Function("ratio", [flow, speed], [ca.SX(model.map_pressure_ratio(flow, speed))])
        self._surge_flow = ca.Function("surge_flow", [speed], [ca.SX(model.map_surge_flow(speed))])
        self._speeds = np.linspace(*model.speed_range, POINTS)
        self.flow = model.signals[machine.signal(machine.map_flow)]

    def ratio(self, flow: Array, speed: Array | float) -> Array:
        return self._ratio(flow[None, :], np.broadcast_to(speed, flow.shape)[None, :]).full().ravel()

    def curve(self, label: str, flow: Array, speed: Array | float) -> Curve:
        return Curve(label, (flow / self.flow.dimension.scale).tolist(), self.ratio(flow, speed).tolist())

    def margin_line(self, label: str, margin: float) -> Curve:
        """Return the line of constant surge margin, over all speeds of the map."""
        surge_flows = self._surge_flow(self._speeds[None, :]).full().ravel()
        return self.curve(label, (1 + margin) * surge_flows, self._speeds)

    def speed_line(self, speed: float) -> tuple[Curve, Curve]:
        """Return a speed line's part left of the surge line, and its part right of it."""
        surge_flow = float(self._surge_flow(speed))
        left = np.linspace(0, surge_flow, POINTS)
        right = np.linspace(surge_flow, self._end_flow(speed, surge_flow), POINTS)
        label = SPEED.show(speed)
        return self.curve(label, left, speed), self.curve(label, right, speed)

    def _end_flow(self, speed: float, surge_flow: float) -> float:
        """Return the flow up to which a speed line is drawn."""
        flows = np.linspace(surge_flow, MAX_FLOW_FACTOR * surge_flow, 300)
        rise = self.ratio(flows, speed) - 1
        too_low = np.flatnonzero(rise < MIN_RISE_SHARE * rise[0])
        if len(too_low):
            return flows[too_low[0]]
        # The line never falls that far. End it at its lowest point, unless that is its first.
        lowest = rise.argmin()
        return flows[lowest] if lowest > 0 else flows[-1]


def _round_speeds(low: float, high: float) -> list[float]:
    """Return five to eight speeds in rad/s: the map's two ends, and round numbers of rpm between them."""
    low, high = low / SPEED.scale, high / SPEED.scale
    decade = 10 ** math.floor(math.log10((high - low) / 7))
    step = next(factor * decade for factor in (1, 2, 2.5, 5, 10) if factor * decade >= (high - low) / 7)
    inner = step * np.arange(math.ceil(low / step + 0.5), math.floor(high / step - 0.5) + 1)
    return [speed * SPEED.scale for speed in (round(low), *inner.tolist(), round(high))]


def control_line(config: Config, machine: Machine, margin: float) -> Curve:
    """Return the control line at this surge margin, a share of 1. Protection can move it from the configured margin."""
    return _Map(config.model, machine).margin_line("Control line", margin)


def map_views(config: Config, *, true_plant: bool = False) -> list[MapView]:
    """Return one view for each machine. They show the controller's model, or with `true_plant` the emulator's."""
    model = config.true_model if true_plant else config.model
    protection = config.protection
    views = []
    for machine in model.machines:
        chart = _Map(model, machine)
        branches, lines = zip(*map(chart.speed_line, _round_speeds(*model.speed_range)), strict=True)
        views.append(
            MapView(
                title=f"Compressor{machine.suffix.replace('_', ' ')}",
                suffix=machine.suffix,
                flow_signal=chart.flow.name,
                ratio_signal=machine.signal("pressure_ratio"),
                flow_label=f"{machine.map_flow.replace('_', ' ').capitalize()} [{chart.flow.dimension.display}]",
                speed_lines=list(lines),
                surge_branches=list(branches),
                surge_line=chart.margin_line("Surge line", 0.0),
                control_line=control_line(config, machine, protection.control_line) if protection.enabled else None,
            )
        )
    return views
