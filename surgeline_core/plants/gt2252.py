"""A Garrett GT2252 turbocharger compressor that feeds a plenum and a throttle.

After Tengesdal, Kristoffersen and Holden, "Applied Nonlinear Compressor Control with Gain Scheduling and State
Estimation".
"""

from collections.abc import Mapping
from typing import Annotated, ClassVar

import casadi as ca
from pydantic import Field

from surgeline_core.config.fields import Positive, Section, Unit
from surgeline_core.physics.characteristic import Characteristic, PolynomialMap
from surgeline_core.physics.elements import signed_root
from surgeline_core.physics.model import Equations, Expression, Machine, PlantModel, Signal, State, machine_outputs
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED

ValveConstant = Annotated[float, Positive, Unit("kg/s/Pa^0.5")]
HEAT_CAPACITY_RATIO = 1.4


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

    def equations(self, signals: Mapping[str, Expression]) -> Equations:
        rig = self.parameters
        pressure, flow, speed = signals["discharge_pressure"], signals["mass_flow"], signals["speed"]
        suction = signals["suction_pressure"]
        throttle = signals["throttle_opening"] * rig.throttle_constant
        throttle_flow = throttle * signed_root(pressure - signals["back_pressure"])
        recycle_flow = self._recycle_flow(signals)
        ratio = self.map_pressure_ratio(flow, speed) + signals["head_error"]
        # Isentropic head: a²/(κ − 1) · (Π^((κ − 1)/κ) − 1)
        exponent = 1 - 1 / HEAT_CAPACITY_RATIO
        head = rig.sound_speed**2 / (HEAT_CAPACITY_RATIO - 1) * (ca.fmax(ratio, 1) ** exponent - 1)
        return Equations(
            derivatives={
                # dp/dt = a²/Vp · (w − w_t − w_r)
                "discharge_pressure": rig.sound_speed**2 / rig.plenum_volume * (flow - throttle_flow - recycle_flow),
                # dw/dt = Ac/Lc · (Ψ·p01 − p)
                "mass_flow": rig.duct_area / rig.duct_length * (ratio * suction - pressure),
            },
            outputs={
                "surge_margin": flow / self.map_surge_flow(speed) - 1,
                "pressure_ratio": pressure / suction,
                "recycle_flow": recycle_flow,
                "power": ca.fabs(flow) * head / rig.efficiency,
            },
        )

    def _recycle_flow(self, signals: Mapping[str, Expression]) -> Expression:
        drop = signals["discharge_pressure"] - signals["suction_pressure"]
        return signals["recycle_opening"] * self.parameters.recycle_constant * signed_root(drop)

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

    def _recycle_flow(self, signals: Mapping[str, Expression]) -> Expression:
        return 0.0

    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        return self.parameters.map.polynomial(flow, speed)
