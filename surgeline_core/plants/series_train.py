"""Two compressors in series, each driven by torque and with its own recycle valve, and a tank between them.

After Bush and Hillyard, "Linear Model Predictive Control and Anti-Surge Control for Centrifugal Gas Compressors in
Series".
"""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

import casadi as ca
import numpy as np
from pydantic import Field, model_validator

from surgeline_core.physics.elements import SMALLEST_FAN_SCALE, signed_root, with_surge_branch
from surgeline_core.physics.model import Equations, Expression, Machine, PlantModel, Signal, State, machine_outputs
from surgeline_core.physics.stage_map import SurgeDepth, check_speed_range
from surgeline_core.physics.valves import Gas
from surgeline_core.plants.gt2252 import HEAT_CAPACITY_RATIO, ValveConstant
from surgeline_core.schema.section import (
    Length,
    NotNegative,
    Number,
    Positive,
    Section,
    SettingError,
    Share,
    Speed,
    Unit,
    Volume,
)
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED, TORQUE

Cubic = tuple[Number, Number, Number, Number]
SUFFIXES = ("_1", "_2")
STANDSTILL_SPEED = 10.0  # rad/s; the load fades out below this, so that it cannot turn the shaft backwards
STANDSTILL_RESISTANCE = 0.4  # pressure ratio lost for each kg/s through a stopped impeller


class CubicMap(Section):
    """A map whose pressure ratio Π is cubic in the flow q, in kg/s, and quadratic in the speed ω, in rad/s.

    Attributes:
        coefficients: The matrix C in Π = (ω², ω, 1)·C·(q³, q², q, 1)ᵀ.
        min_speed: The map's lowest speed.
        max_speed: The map's highest speed.
        surge_intercept: The surge line is Π = `surge_intercept` + `surge_slope`·q.
        surge_slope: The slope of that line.
        surge_depth: Half the fall from the surge limit to zero flow, as a share of the pressure ratio less 1.
    """

    coefficients: tuple[Cubic, Cubic, Cubic]
    min_speed: Speed
    max_speed: Speed
    surge_intercept: Annotated[Number, Field(lt=1)]
    surge_slope: Annotated[float, Positive, Unit("s/kg")]
    surge_depth: SurgeDepth = 0.15

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        check_speed_range(self.min_speed, self.max_speed)
        a, b, c, _ = self._cubic(np.linspace(self.min_speed, self.max_speed, 50))
        if not ((a > 0) & (b < 0) & (c > 0) & (b * b > 3 * a * c)).all():
            raise SettingError(("coefficients",), "each speed line from min_speed to max_speed must have a peak")
        return self

    def _cubic(self, speed: Expression) -> list[Expression]:
        """Return a, b, c and d of the speed line Π = a·q³ + b·q² + c·q + d."""
        return [(high * speed + middle) * speed + low for high, middle, low in zip(*self.coefficients, strict=True)]

    def polynomial(self, flow: Expression, speed: Expression) -> Expression:
        """Return Π from the polynomial alone, with no surge branch and no fan laws."""
        a, b, c, d = self._cubic(speed)
        return ((a * flow + b) * flow + c) * flow + d

    def _fan_scale(self, speed: Expression) -> tuple[Expression, Expression]:
        """Return the nearest speed on the map, and the factor by which the fan laws scale the flow from there."""
        map_speed = ca.fmin(ca.fmax(speed, self.min_speed), self.max_speed)
        return map_speed, ca.fmax(speed / map_speed, SMALLEST_FAN_SCALE)

    def _peak_flow_on_map(self, map_speed: Expression) -> Expression:
        a, b, c, _ = self._cubic(map_speed)
        # The lower root of dΠ/dq = 3a·q² + 2b·q + c = 0
        return c / (ca.sqrt(b * b - 3 * a * c) - b)

    def peak_flow(self, speed: Expression) -> Expression:
        """Return the flow at the top of a speed line."""
        map_speed, scale = self._fan_scale(speed)
        return scale * self._peak_flow_on_map(map_speed)

    def pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        """Return Π at any flow and speed.

        Left of the peak, it is a surge branch. From the peak to the steepest point, it is the polynomial. From there it
        goes on straight, because the cubic would rise again.
        """
        map_speed, scale = self._fan_scale(speed)
        a, b, c, _ = self._cubic(map_speed)
        q = flow / scale
        steepest = -b / (3 * a)  # the flow at the inflection point, where the slope is c + b·q
        peak = self._peak_flow_on_map(map_speed)
        stable = self.polynomial(ca.fmin(q, steepest), map_speed) + (c + b * steepest) * ca.fmax(q - steepest, 0)
        rise = with_surge_branch(q, stable, peak, self.polynomial(peak, map_speed), self.surge_depth) - 1
        # The rise scales with the square of the speed. The resistance is zero until `scale` stops at its lower limit.
        speed_ratio = ca.fmax(speed, 0) / map_speed
        return 1 + speed_ratio * speed_ratio * rise - (1 - speed_ratio / scale) * STANDSTILL_RESISTANCE * flow

    def surge_line_flow(self, ratio: Expression) -> Expression:
        """Return the flow on the straight surge line at this pressure ratio."""
        return (ratio - self.surge_intercept) / self.surge_slope


class TrainParameters(Section):
    """The `[parameters]` of the series train, with their symbols in its equations. They hold for both machines.

    Values are held in SI.

    Attributes:
        sound_speed: a, the speed of sound.
        suction_volume: Vs, the volume before a compressor.
        discharge_volume: Vd, the volume behind it.
        tank_volume: Vt, the volume between the machines.
        area_over_length: A/L, the duct's cross-section over its length.
        inertia: J, the shaft's moment of inertia.
        idle_torque: The compressor's load is `idle_torque` + `torque_per_flow` times the flow's magnitude.
        torque_per_flow: The slope of that load.
        rated_opening: The opening at which the next three constants hold. A constant is proportional to the opening.
        inlet_constant: k in q = k·√Δp for the first machine's inlet valve.
        tank_valve_constant: The same for the valves on both sides of the tank.
        outlet_constant: The same for the second machine's outlet valve.
        recycle_constant: The same for a fully open recycle valve.
        map: The map of each compressor.
    """

    sound_speed: Annotated[float, Positive, Unit("m/s")]
    suction_volume: Volume
    discharge_volume: Volume
    tank_volume: Volume
    area_over_length: Length
    inertia: Annotated[float, Positive, Unit("kg*m^2")]
    idle_torque: Annotated[float, NotNegative, Unit(TORQUE)]
    torque_per_flow: Annotated[float, Positive, Unit("N*m*s/kg")]
    rated_opening: Annotated[Share, Positive]
    inlet_constant: ValveConstant
    tank_valve_constant: ValveConstant
    outlet_constant: ValveConstant
    recycle_constant: ValveConstant
    map: CubicMap


def _states(suffix: str) -> tuple[State, ...]:
    return (
        State(f"suction_pressure{suffix}", PRESSURE, "Pressure in the suction tank", 0.95e5, 0.2e5, 2.5e5),
        State(f"discharge_pressure{suffix}", PRESSURE, "Pressure in the discharge tank", 1.1e5, 0.2e5, 2.5e5),
        State(f"mass_flow{suffix}", MASS_FLOW, "Flow through the compressor", 0.18, -0.5, 1.0),
        State(f"speed{suffix}", SPEED, "Shaft speed", 400.0, -20.0, 800.0),
    )


def _actuators(suffix: str) -> tuple[Signal, ...]:
    return (
        Signal(f"torque{suffix}", TORQUE, "Drive torque"),
        Signal(f"recycle_opening{suffix}", FRACTION, "Recycle valve opening"),
    )


def _disturbances(suffix: str) -> tuple[Signal, ...]:
    return (
        Signal(f"inlet_opening{suffix}", FRACTION, "Opening of the valve before the suction tank"),
        Signal(f"outlet_opening{suffix}", FRACTION, "Opening of the valve after the discharge tank"),
        Signal(f"head_error{suffix}", NUMBER, "Error of the map, added to the pressure ratio"),
        Signal(f"load_torque{suffix}", TORQUE, "Torque that the shaft takes beyond the model's"),
    )


def _outputs(suffix: str) -> tuple[Signal, ...]:
    return (
        *machine_outputs(suffix),
        Signal(f"surge_distance{suffix}", MASS_FLOW, "Flow above the straight surge line"),
    )


class SeriesTrain(PlantModel):
    """Two equal machines in series, whose signals end in _1 and _2, with a tank at the pressure pt between them.

    In each machine the gas passes an inlet valve (q_in), a suction tank (ps), the compressor (q), a discharge tank (pd)
    and an outlet valve (q_out). The recycle valve (q_r) leads from the discharge tank back to the suction tank.
    """

    Parameters: ClassVar[type[Section]] = TrainParameters
    states = (
        *_states("_1"),
        State("tank_pressure_1", PRESSURE, "Pressure in the tank between the machines", 1.02e5, 0.2e5, 2.5e5),
        *_states("_2"),
    )
    actuators = (*_actuators("_1"), *_actuators("_2"))
    disturbances = (
        *_disturbances("_1"),
        *_disturbances("_2"),
        Signal("feed_pressure_1", PRESSURE, "Pressure before the first inlet valve"),
        Signal("back_pressure_2", PRESSURE, "Pressure behind the last outlet valve"),
    )
    outputs = (*_outputs("_1"), *_outputs("_2"))
    machines = tuple(
        Machine(drive=f"torque{suffix}", recycle=f"recycle_opening{suffix}", suffix=suffix) for suffix in SUFFIXES
    )
    valves: ClassVar[Mapping[str, str]] = {
        "inlet_opening_1": "inlet_constant",
        "outlet_opening_1": "tank_valve_constant",
        "recycle_opening_1": "recycle_constant",
        "inlet_opening_2": "tank_valve_constant",
        "outlet_opening_2": "outlet_constant",
        "recycle_opening_2": "recycle_constant",
    }

    def equations(self, signals: Mapping[str, Expression]) -> Equations:
        rig = self.parameters

        def flow_through(valve: str, upstream: str, downstream: str, rated: float = rig.rated_opening) -> Expression:
            """Return a valve's flow in kg/s, from three signal names. Its constant holds at the opening `rated`."""
            before, behind = signals[upstream], signals[downstream]
            theta = self.temperature_ratio(signals, suffix=valve[-2:])
            # q = share/rated·k·√Δp, and ρ = κ·p/(a²·θ)
            gas = Gas(before, behind, HEAT_CAPACITY_RATIO / rig.sound_speed**2 * before / theta)
            constant = getattr(rig, self.valves[valve]) / rated
            root = signed_root(before - behind)
            return self.valve_flow(valve, signals, gas, lambda share: share * constant * root)

        feed = flow_through("inlet_opening_1", "feed_pressure_1", "suction_pressure_1")
        to_tank = flow_through("outlet_opening_1", "discharge_pressure_1", "tank_pressure_1")
        from_tank = flow_through("inlet_opening_2", "tank_pressure_1", "suction_pressure_2")
        delivery = flow_through("outlet_opening_2", "discharge_pressure_2", "back_pressure_2")
        # dpt/dt = a²/Vt · (q_out,1 − q_in,2)
        derivatives = {"tank_pressure_1": rig.sound_speed**2 / rig.tank_volume * (to_tank - from_tank)}
        outputs: dict[str, Expression] = {}
        for suffix, inflow, outflow in (("_1", feed, to_tank), ("_2", from_tank, delivery)):
            own_signals = {name.removesuffix(suffix): value for name, value in signals.items() if name.endswith(suffix)}
            recycle_flow = flow_through(
                f"recycle_opening{suffix}", f"discharge_pressure{suffix}", f"suction_pressure{suffix}", rated=1
            )
            machine = self._machine_equations(own_signals, inflow, outflow, recycle_flow)
            derivatives |= {name + suffix: value for name, value in machine.derivatives.items()}
            outputs |= {name + suffix: value for name, value in machine.outputs.items()}
        return Equations(derivatives, outputs)

    def _machine_equations(
        self, signals: Mapping[str, Expression], inflow: Expression, outflow: Expression, recycle_flow: Expression
    ) -> Equations:
        """Return one machine's equations, with no suffix on the names in `signals` or the result. Flows are in kg/s."""
        rig = self.parameters
        suction, discharge = signals["suction_pressure"], signals["discharge_pressure"]
        flow, speed = signals["mass_flow"], signals["speed"]
        root_theta = self.temperature_ratio(signals) ** 0.5
        map_flow = flow * root_theta
        map_speed = speed / root_theta
        ratio = rig.map.pressure_ratio(map_flow, map_speed) + signals["head_error"]
        load = rig.idle_torque + rig.torque_per_flow * ca.fabs(flow) + signals["load_torque"]
        load *= ca.tanh(speed / STANDSTILL_SPEED)
        line_flow = rig.map.surge_line_flow(discharge / suction)
        return Equations(
            derivatives={
                # dps/dt = a²/Vs · (q_in + q_r − q)
                "suction_pressure": rig.sound_speed**2 / rig.suction_volume * (inflow + recycle_flow - flow),
                # dpd/dt = a²/Vd · (q − q_r − q_out)
                "discharge_pressure": rig.sound_speed**2 / rig.discharge_volume * (flow - recycle_flow - outflow),
                # dq/dt = A/L · (Π·ps − pd)
                "mass_flow": rig.area_over_length * (ratio * suction - discharge),
                # J·dω/dt = τd − τc
                "speed": (signals["torque"] - load) / rig.inertia,
            },
            outputs={
                "surge_margin": map_flow / ca.fmax(line_flow, rig.map.peak_flow(map_speed)) - 1,
                "surge_distance": map_flow - line_flow,
                "pressure_ratio": discharge / suction,
                "recycle_flow": recycle_flow,
                "power": load * speed,
            },
        )

    @property
    def speed_range(self) -> tuple[float, float]:
        return self.parameters.map.min_speed, self.parameters.map.max_speed

    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        return self.parameters.map.pressure_ratio(flow, speed)

    def map_surge_flow(self, speed: Expression) -> Expression:
        """Return the flow where the speed line meets the surge line, or the flow at its peak if that is higher."""
        compressor_map = self.parameters.map
        flow = peak = compressor_map.peak_flow(speed)
        # A fixed-point iteration. It converges quickly, because a speed line is much flatter than the surge line.
        for _ in range(4):
            flow = ca.fmax(compressor_map.surge_line_flow(compressor_map.pressure_ratio(flow, speed)), peak)
        return flow
