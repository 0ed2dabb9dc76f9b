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
from surgeline_core.physics.valves import Gas
from surgeline_core.plants.gt2252 import HEAT_CAPACITY_RATIO, ValveConstant
from surgeline_core.schema.section import NotNegative, Number, Positive, Section, SettingError, Share, Speed, Unit
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED, TORQUE

Volume = Annotated[float, Positive, Unit("m^3")]
Cubic = tuple[Number, Number, Number, Number]
SUFFIXES = ("_1", "_2")
STANDSTILL_SPEED = 10.0  # rad/s; the load fades out below this, so that it cannot turn the shaft backwards
STANDSTILL_RESISTANCE = 0.4  # pressure ratio lost for each kg/s through a stopped impeller


class CubicMap(Section):
    """Π = (ω², ω, 1)·coefficients·(q³, q², q, 1)ᵀ, with ω in rad/s and q in kg/s.

    The surge line is Π = surge_intercept + surge_slope·q.
    """

    coefficients: tuple[Cubic, Cubic, Cubic]
    min_speed: Speed
    max_speed: Speed
    surge_intercept: Annotated[Number, Field(lt=1)]
    surge_slope: Annotated[float, Positive, Unit("s/kg")]
    surge_depth: Annotated[Number, Field(gt=0, lt=0.5)] = 0.15

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.min_speed >= self.max_speed:
            raise SettingError(("min_speed",), "must be below max_speed")
        a, b, c, _ = self._cubic(np.linspace(self.min_speed, self.max_speed, 50))
        if not ((a > 0) & (b < 0) & (c > 0) & (b * b > 3 * a * c)).all():
            raise SettingError(("coefficients",), "each speed line from min_speed to max_speed must have a peak")
        return self

    def _cubic(self, speed: Expression) -> list[Expression]:
        return [(high * speed + middle) * speed + low for high, middle, low in zip(*self.coefficients, strict=True)]

    def polynomial(self, flow: Expression, speed: Expression) -> Expression:
        a, b, c, d = self._cubic(speed)
        return ((a * flow + b) * flow + c) * flow + d

    def _fan_scale(self, speed: Expression) -> tuple[Expression, Expression]:
        """The nearest speed on the map, and the fan laws' factor on flow from there."""
        mapped = ca.fmin(ca.fmax(speed, self.min_speed), self.max_speed)
        return mapped, ca.fmax(speed / mapped, SMALLEST_FAN_SCALE)

    def _mapped_peak_flow(self, mapped: Expression) -> Expression:
        a, b, c, _ = self._cubic(mapped)
        return c / (ca.sqrt(b * b - 3 * a * c) - b)

    def peak_flow(self, speed: Expression) -> Expression:
        mapped, scale = self._fan_scale(speed)
        return scale * self._mapped_peak_flow(mapped)

    def pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        """The fit from its peak to its steepest point, then straight on; a surge branch left of the peak."""
        mapped, scale = self._fan_scale(speed)
        a, b, c, _ = self._cubic(mapped)
        q, steepest, peak = flow / scale, -b / (3 * a), self._mapped_peak_flow(mapped)
        stable = self.polynomial(ca.fmin(q, steepest), mapped) + (c + b * steepest) * ca.fmax(q - steepest, 0)
        rise = with_surge_branch(q, stable, peak, self.polynomial(peak, mapped), self.surge_depth) - 1
        turning = ca.fmax(speed, 0) / mapped
        return 1 + turning * turning * rise - (1 - turning / scale) * STANDSTILL_RESISTANCE * flow

    def surge_line_flow(self, ratio: Expression) -> Expression:
        return (ratio - self.surge_intercept) / self.surge_slope


class TrainParameters(Section):
    """Both machines are alike. A valve's constant is given at `rated_opening`, and is linear in the opening."""

    sound_speed: Annotated[float, Positive, Unit("m/s")]
    suction_volume: Volume
    discharge_volume: Volume
    tank_volume: Volume
    area_over_length: Annotated[float, Positive, Unit("m")]
    inertia: Annotated[float, Positive, Unit("kg*m^2")]
    idle_torque: Annotated[float, NotNegative, Unit(TORQUE)]
    torque_per_flow: Annotated[float, Positive, Unit("N*m*s/kg")]
    rated_opening: Annotated[Share, Positive]
    inlet_constant: ValveConstant
    tank_valve_constant: ValveConstant
    outlet_constant: ValveConstant
    recycle_constant: ValveConstant  # fully open
    map: CubicMap


def _states(n: str) -> tuple[State, ...]:
    return (
        State(f"suction_pressure{n}", PRESSURE, "Pressure in the suction tank", 0.95e5, 0.2e5, 2.5e5),
        State(f"discharge_pressure{n}", PRESSURE, "Pressure in the discharge tank", 1.1e5, 0.2e5, 2.5e5),
        State(f"mass_flow{n}", MASS_FLOW, "Flow through the compressor", 0.18, -0.5, 1.0),
        State(f"speed{n}", SPEED, "Shaft speed", 400.0, -20.0, 800.0),
    )


def _actuators(n: str) -> tuple[Signal, ...]:
    return Signal(f"torque{n}", TORQUE, "Drive torque"), Signal(
        f"recycle_opening{n}", FRACTION, "Recycle valve opening"
    )


def _disturbances(n: str) -> tuple[Signal, ...]:
    return (
        Signal(f"inlet_opening{n}", FRACTION, "Opening of the valve before the suction tank"),
        Signal(f"outlet_opening{n}", FRACTION, "Opening of the valve after the discharge tank"),
        Signal(f"head_error{n}", NUMBER, "Error of the map, added to the pressure ratio"),
        Signal(f"load_torque{n}", TORQUE, "Torque that the shaft takes beyond the model's"),
    )


def _outputs(n: str) -> tuple[Signal, ...]:
    return (*machine_outputs(n), Signal(f"surge_distance{n}", MASS_FLOW, "Flow above the straight surge line"))


class SeriesTrain(PlantModel):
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
    machines = tuple(Machine(drive=f"torque{n}", recycle=f"recycle_opening{n}", suffix=n) for n in SUFFIXES)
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

        def through(valve: str, upstream: str, downstream: str, rated: float = rig.rated_opening) -> Expression:
            before, behind, theta = signals[upstream], signals[downstream], self.temperature_ratio(signals, valve[-2:])
            gas = Gas(before, behind, HEAT_CAPACITY_RATIO / rig.sound_speed**2 * before / theta)
            constant, root = getattr(rig, self.valves[valve]) / rated, signed_root(before - behind)
            return self.valve_flow(valve, signals, gas, lambda share: share * constant * root)

        feed = through("inlet_opening_1", "feed_pressure_1", "suction_pressure_1")
        to_tank = through("outlet_opening_1", "discharge_pressure_1", "tank_pressure_1")
        from_tank = through("inlet_opening_2", "tank_pressure_1", "suction_pressure_2")
        delivery = through("outlet_opening_2", "discharge_pressure_2", "back_pressure_2")
        # dpt/dt = a²/Vt · (q_out,1 − q_in,2)
        derivatives = {"tank_pressure_1": rig.sound_speed**2 / rig.tank_volume * (to_tank - from_tank)}
        outputs: dict[str, Expression] = {}
        for suffix, inflow, outflow in zip(SUFFIXES, (feed, from_tank), (to_tank, delivery), strict=True):
            own = {name.removesuffix(suffix): value for name, value in signals.items() if name.endswith(suffix)}
            recycled = through(
                f"recycle_opening{suffix}", f"discharge_pressure{suffix}", f"suction_pressure{suffix}", 1
            )
            machine = self._machine(own, inflow, outflow, recycled)
            derivatives |= {name + suffix: value for name, value in machine.derivatives.items()}
            outputs |= {name + suffix: value for name, value in machine.outputs.items()}
        return Equations(derivatives, outputs)

    def _machine(
        self, signals: Mapping[str, Expression], inflow: Expression, outflow: Expression, recycle_flow: Expression
    ) -> Equations:
        rig = self.parameters
        suction, discharge = signals["suction_pressure"], signals["discharge_pressure"]
        flow, speed = signals["mass_flow"], signals["speed"]
        root = self.temperature_ratio(signals) ** 0.5
        map_flow, map_speed = flow * root, speed / root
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
        """Where the speed line meets the surge line, or its peak if that has the higher flow."""
        chart = self.parameters.map
        flow = peak = chart.peak_flow(speed)
        for _ in range(4):  # a speed line is far flatter than the surge line, so this converges at once
            flow = ca.fmax(chart.surge_line_flow(chart.pressure_ratio(flow, speed)), peak)
        return flow
