"""A compressor's map as plain lists in display units, for the operator page and the reports."""

import math
from collections.abc import Container
from dataclasses import dataclass

import casadi as ca
import numpy as np

from surgeline_core.config.load import Config
from surgeline_core.physics.model import Machine, PlantModel
from surgeline_core.trace import Array
from surgeline_core.units import SPEED

POINTS = 40
# A speed line is drawn until it has only this share left of its pressure rise at surge, or to this many surge flows.
LEAST_RISE = 0.4
MOST_FLOW = 4.0


@dataclass(frozen=True)
class Curve:
    label: str
    flow: list[float]
    ratio: list[float]


@dataclass(frozen=True)
class MapView:
    """Pressure ratio against flow. `dataclasses.asdict` makes it ready for JSON.

    A run's point is `<group>.<flow_signal>` across and `<group>.<ratio_signal>` up, both as their tags show them,
    where the group is `Estimates` or `Truth`.
    """

    title: str
    suffix: str
    flow_signal: str
    ratio_signal: str
    flow_label: str
    speed_lines: list[Curve]  # from the surge line to the right
    surge_branches: list[Curve]  # the same speeds, from no flow to the surge line
    surge_line: Curve
    control_line: Curve | None  # None without surge protection

    def point_tags(self, available: Container[str]) -> tuple[str, str] | None:
        """The tags of the operating point's flow and ratio: the truth where there is one, or else the estimate."""
        pairs = ((f"{group}.{self.flow_signal}", f"{group}.{self.ratio_signal}") for group in ("Truth", "Estimates"))
        return next((pair for pair in pairs if all(name in available for name in pair)), None)


class _Map:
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
        return self.curve(label, (1 + margin) * self._surge_flow(self._speeds[None, :]).full().ravel(), self._speeds)

    def speed_line(self, speed: float) -> tuple[Curve, Curve]:
        """Its part left of the surge line, and its part to the right."""
        surge = float(self._surge_flow(speed))
        flows = np.linspace(surge, MOST_FLOW * surge, 300)
        rise = self.ratio(flows, speed) - 1
        spent = np.flatnonzero(rise < LEAST_RISE * rise[0])
        end, label = flows[spent[0] if len(spent) else rise.argmin() or -1], SPEED.show(speed)
        left, right = np.linspace(0, surge, POINTS), np.linspace(surge, end, POINTS)
        return self.curve(label, left, speed), self.curve(label, right, speed)


def _round_speeds(low: float, high: float) -> list[float]:
    """Five to eight speeds: the map's ends, and round numbers of rpm between them."""
    low, high = low / SPEED.scale, high / SPEED.scale
    decade = 10 ** math.floor(math.log10((high - low) / 7))
    step = next(factor * decade for factor in (1, 2, 2.5, 5, 10) if factor * decade >= (high - low) / 7)
    inner = step * np.arange(math.ceil(low / step + 0.5), math.floor(high / step - 0.5) + 1)
    return [speed * SPEED.scale for speed in (round(low), *inner.tolist(), round(high))]


def control_line(config: Config, machine: Machine, margin: float) -> Curve:
    """The line at a surge margin given as a fraction, for when protection has moved it from the configured one."""
    return _Map(config.model, machine).margin_line("Control line", margin)


def map_views(config: Config, *, true_plant: bool = False) -> list[MapView]:
    """One view for each machine, of the controller's model or of the emulator's."""
    model, views = config.true_model if true_plant else config.model, []
    for machine in model.machines:
        drawn = _Map(model, machine)
        branches, lines = zip(*map(drawn.speed_line, _round_speeds(*model.speed_range)), strict=True)
        protection = config.protection
        views.append(
            MapView(
                title=f"Compressor{machine.suffix.replace('_', ' ')}",
                suffix=machine.suffix,
                flow_signal=drawn.flow.name,
                ratio_signal=machine.signal("pressure_ratio"),
                flow_label=f"{machine.map_flow.replace('_', ' ').capitalize()} [{drawn.flow.dimension.display}]",
                speed_lines=list(lines),
                surge_branches=list(branches),
                surge_line=drawn.margin_line("Surge line", 0.0),
                control_line=control_line(config, machine, protection.control_line) if protection.enabled else None,
            )
        )
    return views
