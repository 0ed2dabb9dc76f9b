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
from surgeline_core.schema.section import Area, Length, Positive, Section, Unit, Volume
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED

ValveConstant = Annotated[float, Positive, Unit("kg/s/Pa^0.5")]  # k in w = k·√Δp
HEAT_CAPACITY_RATIO = 1.4  # κ of air
# Right of a published surge line, the oscillation of duct and plenum has at least this damping ratio.
STABLE_DAMPING = 0.3
# Left of the line, that damping falls to zero over this much surge margin, as a share of 1.
DAMPING_FADE = 0.03


class DuctAndPlenum(Section):
    """The parameters that the rig and the paper's model share.

    Values are held in SI.

    Attributes:
        sound_speed: a, the speed of sound at the map's inlet temperature.
        plenum_volume: Vp, the volume from the compressor to the valves.
        duct_area: Ac, the duct's cross-section.
        duct_length: Lc, the duct's length.
        throttle_constant: k in w = k·√Δp for the fully open throttle. A Kvs under `[valves]` replaces it.
        efficiency: The isentropic efficiency. It gives the power and the gas's temperature.
    """

    sound_speed: Annotated[float, Positive, Unit("m/s")]
    plenum_volume: Volume
    duct_area: Area
    duct_length: Length
    throttle_constant: ValveConstant
    efficiency: Annotated[float, Field(gt=0, le=1), Unit(FRACTION)]


class RigParameters(DuctAndPlenum):
    """The `[parameters]` of one stage with a speed drive.

    Values are held in SI.

    Attributes:
        recycle_constant: The same for the recycle valve.
        map: The compressor map, of the `kind` `polynomial` or `speed_lines`. Naming another kind replaces the whole
            table.
    """

    recycle_constant: ValveConstant
    map: Characteristic


class PaperParameters(DuctAndPlenum):
    """The `[parameters]` of the paper's model, which has no recycle valve.

    Attributes:
        map: The compressor map, of the `kind` `polynomial`.
    """

    map: PolynomialMap


class Gt2252(PlantModel):
    """One compressor stage with a speed drive, a duct, a plenum, a throttle and a recycle valve.

    This is Greitzer's model, and its map has a surge branch. The ranges of the states suit the Garrett GT2252. To add
    to the plant, subclass it, extend `disturbances` or `outputs`, and change the result of `super().equations`.

        dp/dt = a²·θ/Vp · (w − w_t − w_r)
        dw/dt = Ac/Lc · (Ψ·p01 − p − D)

    θ is `temperature_ratio`, w_t is the throttle's flow, and Ψ is the map's pressure ratio plus head_error. D is a
    damping term, which is zero in a steady state and for a map whose `surge_limit` is "peak".

    States:
        discharge_pressure: p, the pressure in the plenum, in Pa.
        mass_flow: w, the flow through the compressor, in kg/s.

    Actuators:
        speed: The shaft speed in rad/s.
        recycle_opening: The opening, from 0 to 1, of the valve that leads w_r from the plenum back to the inlet.

    Disturbances:
        throttle_opening: The throttle's opening, from 0 to 1.
        suction_pressure: p01, the pressure at the inlet, in Pa.
        back_pressure: The pressure behind the throttle, in Pa.
        head_error: An error of the map, which is added to its pressure ratio.

    Outputs:
        Those of `machine_outputs`.

    `parameters` has the keys of the config's `[parameters]` as its fields, in SI.
    """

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
        # Correct flow and speed to the map's inlet conditions, because equal Mach numbers give equal pressure ratios.
        flow_correction = theta**0.5 * (rig.map.inlet_pressure / suction if rig.map.inlet_pressure else 1.0)
        map_flow = flow * flow_correction
        map_speed = speed / theta**0.5

        throttle_flow = self._valve_flow("throttle_opening", signals, signals["back_pressure"])
        recycle_flow = self._valve_flow("recycle_opening", signals, suction) if "recycle_opening" in signals else 0.0
        net_inflow = flow - throttle_flow - recycle_flow

        margin = map_flow / self.map_surge_flow(map_speed) - 1
        ratio = self.map_pressure_ratio(map_flow, map_speed) + signals["head_error"]
        driving_pressure = ratio * suction - pressure
        if rig.map.surge_limit != "peak":
            rise = suction * rig.map.rise_between(map_flow - net_inflow * flow_correction, map_flow, map_speed)
            driving_pressure -= self._damping(rise, net_inflow, margin)

        # Isentropic head: a²·θ/(κ − 1) · (Π^((κ − 1)/κ) − 1)
        exponent = 1 - 1 / HEAT_CAPACITY_RATIO
        head = rig.sound_speed**2 * theta / (HEAT_CAPACITY_RATIO - 1) * (ca.fmax(ratio, 1) ** exponent - 1)
        return Equations(
            derivatives={
                # dp/dt = a²·θ/Vp · (w − w_t − w_r)
                "discharge_pressure": rig.sound_speed**2 * theta / rig.plenum_volume * net_inflow,
                # dw/dt = Ac/Lc · (Ψ·p01 − p − D)
                "mass_flow": rig.duct_area / rig.duct_length * driving_pressure,
            },
            outputs={
                "surge_margin": margin,
                "pressure_ratio": pressure / suction,
                "recycle_flow": recycle_flow,
                "power": ca.fabs(flow) * head / rig.efficiency,
            },
        )

    def _valve_flow(self, name: str, signals: Mapping[str, Expression], downstream: Expression) -> Expression:
        """Return the flow in kg/s from the plenum through a valve, to the pressure `downstream` in Pa."""
        rig = self.parameters
        pressure = signals["discharge_pressure"]
        # ρ = κ·p/(a²·heating), where the plenum's temperature over the map's is heating = θ·(1 + (Π^((κ − 1)/κ) − 1)/η)
        compression = ca.fmax(pressure / signals["suction_pressure"], 1) ** (1 - 1 / HEAT_CAPACITY_RATIO)
        heating = self.temperature_ratio(signals) * (1 + (compression - 1) / rig.efficiency)
        gas = Gas(pressure, downstream, HEAT_CAPACITY_RATIO / rig.sound_speed**2 * pressure / heating)
        constant = getattr(rig, self.valves[name])
        return self.valve_flow(name, signals, gas, lambda share: share * constant * signed_root(pressure - downstream))

    def _damping(self, rise: Expression, net_inflow: Expression, margin: Expression) -> Expression:
        """Return D in Pa. It keeps the machine stable right of its surge line, even on a rising speed line.

        Args:
            rise: The speed line's pressure at the plenum's inflow, less that at the plenum's outflow, in Pa. D cancels
                this, because it is what makes the plant unstable.
            net_inflow: The plenum's inflow less its outflow, in kg/s. It is zero in a steady state, and so is D.
            margin: The surge margin, as a share of 1.
        """
        rig = self.parameters
        # D = (rise + 2·ζ·Z·net_inflow)·fade, with the impedance Z = a·√(Lc/(Ac·Vp)) of duct and plenum
        impedance = rig.sound_speed * (rig.duct_length / (rig.duct_area * rig.plenum_volume)) ** 0.5
        return (rise + 2 * STABLE_DAMPING * impedance * net_inflow) * ca.fmin(ca.fmax(1 + margin / DAMPING_FADE, 0), 1)

    @property
    def inlet_temperature(self) -> float:
        """The inlet temperature for which the map holds, in K, from `parameters.map`."""
        return self.parameters.map.inlet_temperature

    @property
    def speed_range(self) -> tuple[float, float]:
        return self.parameters.map.min_speed, self.parameters.map.max_speed

    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        return self.parameters.map.pressure_ratio(flow, speed)

    def map_surge_flow(self, speed: Expression) -> Expression:
        return self.parameters.map.surge_flow(speed)


class Gt2252Paper(Gt2252):
    """The GT2252 as the paper prints it: no recycle valve, and the polynomial map without a surge branch."""

    Parameters = PaperParameters
    actuators = Gt2252.actuators[:1]
    machines = (Machine(drive="speed"),)
    valves: ClassVar[Mapping[str, str]] = {"throttle_opening": "throttle_constant"}

    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        return self.parameters.map.polynomial(flow, speed)
