"""A Garrett GT2252 turbocharger compressor that feeds a plenum and a throttle.

After Tengesdal, Kristoffersen and Holden, "Applied Nonlinear Compressor Control with Gain Scheduling and State
Estimation".
"""

from collections.abc import Mapping
from typing import Annotated, ClassVar

import casadi as ca
from pydantic import Field

from surgeline_core.physics.characteristic import Characteristic, PolynomialMap
from surgeline_core.physics.elements import signed_root
from surgeline_core.physics.model import Equations, Expression, Machine, PlantModel, Signal, State, machine_outputs
from surgeline_core.physics.valves import Gas
from surgeline_core.schema.section import Positive, Section, Unit
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED

ValveConstant = Annotated[float, Positive, Unit("kg/s/Pa^0.5")]
HEAT_CAPACITY_RATIO = 1.4
# Right of a published surge line, the oscillation of duct and plenum has at least this damping ratio.
STABLE_DAMPING = 0.3
# That damping fades out over this much surge margin, left of the line.
DAMPING_FADE = 0.03


class DuctAndPlenum(Section):
    sound_speed: Annotated[float, Positive, Unit("m/s")]
    plenum_volume: Annotated[float, Positive, Unit("m^3")]
    duct_area: Annotated[float, Positive, Unit("m^2")]
    duct_length: Annotated[float, Positive, Unit("m")]
    throttle_constant: ValveConstant
    efficiency: Annotated[float, Field(gt=0, le=1), Unit(FRACTION)]


class RigParameters(DuctAndPlenum):
    recycle_constant: ValveConstant
    map: Characteristic


class PaperParameters(DuctAndPlenum):
    map: PolynomialMap


class Gt2252(PlantModel):
    """The GT2252 as a rig has it: with a recycle valve and a surge branch."""

    Parameters: ClassVar[type[Section]] = RigParameters
    states = (
        State("discharge_pressure", PRESSURE, "Plenum pressure", 2e5, 0.3e5, 8e5),
        State("mass_flow", MASS_FLOW, "Flow through the compressor", 0.15, -0.4, 0.8),
    )
    actuators: tuple[Signal, ...] = (
        Signal("speed", SPEED, "Shaft speed"),
        Signal("recycle_opening", FRACTION, "Recycle valve opening"),
    )
    disturbances = (
        Signal("throttle_opening", FRACTION, "Throttle opening"),
        Signal("suction_pressure", PRESSURE, "Pressure at the compressor's inlet"),
        Signal("back_pressure", PRESSURE, "Pressure behind the throttle"),
        Signal("head_error", NUMBER, "Error of the map, added to the pressure ratio"),
    )
    outputs = machine_outputs()
    machines: tuple[Machine, ...] = (Machine(drive="speed", recycle="recycle_opening"),)
    valves: ClassVar[Mapping[str, str]] = {
        "throttle_opening": "throttle_constant",
        "recycle_opening": "recycle_constant",
    }

    def equations(self, signals: Mapping[str, Expression]) -> Equations:
        rig = self.parameters
        pressure, flow, speed = signals["discharge_pressure"], signals["mass_flow"], signals["speed"]
        suction = signals["suction_pressure"]
        theta = self.temperature_ratio(signals)
        # Equal Mach numbers give equal pressure ratios.
        to_map = theta**0.5 * (rig.map.inlet_pressure / suction if rig.map.inlet_pressure else 1.0)
        map_flow, map_speed = flow * to_map, speed / theta**0.5
        throttle_flow = self._valve_flow("throttle_opening", signals, signals["back_pressure"])
        recycle_flow = self._valve_flow("recycle_opening", signals, suction) if "recycle_opening" in signals else 0.0
        stored_flow = flow - throttle_flow - recycle_flow
        margin = map_flow / self.map_surge_flow(map_speed) - 1
        ratio = self.map_pressure_ratio(map_flow, map_speed) + signals["head_error"]
        push = ratio * suction - pressure
        if rig.map.surge_limit != "peak":
            rise = suction * rig.map.rise_between(map_flow - stored_flow * to_map, map_flow, map_speed)
            push -= self._damping(rise, stored_flow, margin)
        # Isentropic head: a²/(κ − 1) · (Π^((κ − 1)/κ) − 1)
        exponent = 1 - 1 / HEAT_CAPACITY_RATIO
        head = rig.sound_speed**2 * theta / (HEAT_CAPACITY_RATIO - 1) * (ca.fmax(ratio, 1) ** exponent - 1)
        return Equations(
            derivatives={
                # dp/dt = a²/Vp · (w − w_t − w_r)
                "discharge_pressure": rig.sound_speed**2 * theta / rig.plenum_volume * stored_flow,
                # dw/dt = Ac/Lc · (Ψ·p01 − p − D)
                "mass_flow": rig.duct_area / rig.duct_length * push,
            },
            outputs={
                "surge_margin": margin,
                "pressure_ratio": pressure / suction,
                "recycle_flow": recycle_flow,
                "power": ca.fabs(flow) * head / rig.efficiency,
            },
        )

    def _valve_flow(self, name: str, signals: Mapping[str, Expression], downstream: Expression) -> Expression:
        rig, pressure = self.parameters, signals["discharge_pressure"]
        # ρ = κ·p/a², with the gas as hot as the compression has left it
        compression = ca.fmax(pressure / signals["suction_pressure"], 1) ** (1 - 1 / HEAT_CAPACITY_RATIO)
        heating = self.temperature_ratio(signals) * (1 + (compression - 1) / rig.efficiency)
        gas = Gas(pressure, downstream, HEAT_CAPACITY_RATIO / rig.sound_speed**2 * pressure / heating)
        constant = getattr(rig, self.valves[name])
        return self.valve_flow(name, signals, gas, lambda share: share * constant * signed_root(pressure - downstream))

    def _damping(self, rise: Expression, stored_flow: Expression, margin: Expression) -> Expression:
        """D, which keeps the machine stable right of its surge line, also where the speed line rises with flow.

        `rise` is what the line gains from the plenum's outflow to its inflow. In a steady state D is zero.
        """
        rig = self.parameters
        impedance = rig.sound_speed * (rig.duct_length / (rig.duct_area * rig.plenum_volume)) ** 0.5
        return (rise + 2 * STABLE_DAMPING * impedance * stored_flow) * ca.fmin(ca.fmax(1 + margin / DAMPING_FADE, 0), 1)

    @property
    def inlet_temperature(self) -> float:
        return self.parameters.map.inlet_temperature

    @property
    def speed_range(self) -> tuple[float, float]:
        return self.parameters.map.min_speed, self.parameters.map.max_speed

    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        return self.parameters.map.pressure_ratio(flow, speed)

    def map_surge_flow(self, speed: Expression) -> Expression:
        return self.parameters.map.surge_flow(speed)


class Gt2252Paper(Gt2252):
    """The GT2252 as printed: two states, no recycle valve, and the bare polynomial."""

    Parameters = PaperParameters
    actuators = Gt2252.actuators[:1]
    machines = (Machine(drive="speed"),)
    valves: ClassVar[Mapping[str, str]] = {"throttle_opening": "throttle_constant"}

    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        return self.parameters.map.polynomial(flow, speed)
