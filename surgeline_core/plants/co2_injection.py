"""The last stage of a CO₂ injection compressor, with a torque drive and hot recycle.

After Budinis and Thornhill, "Control of centrifugal compressors via model predictive control for enhanced oil
recovery applications".
"""

from collections.abc import Callable, Mapping
from typing import Annotated, ClassVar, Self

import casadi as ca
from pydantic import Field, model_validator

from surgeline_core.physics.elements import SMALLEST_FAN_SCALE, signed_root, with_surge_branch
from surgeline_core.physics.model import Equations, Expression, Machine, PlantModel, Signal, State, machine_outputs
from surgeline_core.physics.valves import Gas
from surgeline_core.plants.real_gas import DesignPoint, gas_for
from surgeline_core.schema.section import (
    MassFlow,
    NotNegative,
    Number,
    Positive,
    Pressure,
    Section,
    SettingError,
    Speed,
    Temperature,
    Unit,
    at_key,
)
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED, TEMPERATURE, TORQUE, Dimension

ENTHALPY = Dimension("J/kg", "kJ/kg", 1e3)
Area = Annotated[float, Positive, Unit("m^2")]
Volume = Annotated[float, Positive, Unit("m^3")]
Rise = Annotated[float, Field(gt=0, lt=1), Unit(FRACTION)]
# At 45 bar a root smoothed over 10 Pa would make an idle valve the stiffest part of the plant; this makes it 0.05 bar.
ROOT_WIDENING = 500.0


class CorrectedMap(Section):
    """A design point, and how far surge lies from it. The fan laws give every other speed line."""

    suction_pressure: Pressure
    suction_temperature: Temperature
    speed: Speed
    mass_flow: MassFlow
    pressure_ratio: Annotated[Number, Field(gt=1)]
    surge_margin: Rise
    rise_to_surge: Rise
    min_speed: Speed
    max_speed: Speed
    surge_depth: Annotated[Number, Field(gt=0, lt=0.5)] = 0.15

    @model_validator(mode="after")
    def _check_speeds(self) -> Self:
        if self.min_speed >= self.max_speed:
            raise SettingError(("min_speed",), "must be below max_speed")
        return self


class Co2Parameters(Section):
    fluid: str
    suction_volume: Volume
    plenum_volume: Volume
    area_over_length: Annotated[float, Positive, Unit("m")]
    inertia: Annotated[float, Positive, Unit("kg*m^2")]
    slip_radius_squared: Area
    feed_constant: Area
    throttle_constant: Area
    recycle_constant: Area
    dump_constant: Annotated[float, NotNegative, Unit("m^2")]
    map: CorrectedMap


class Co2Injection(PlantModel):
    Parameters = Co2Parameters
    actuators = (
        Signal("torque", TORQUE, "Driver torque"),
        Signal("recycle_opening", FRACTION, "Recycle valve opening"),
    )
    disturbances = (
        Signal("feed_opening", FRACTION, "Inlet valve opening"),
        Signal("throttle_opening", FRACTION, "Outlet valve opening"),
        Signal("feed_pressure", PRESSURE, "Pressure ahead of the inlet valve"),
        Signal("feed_temperature", TEMPERATURE, "Temperature ahead of the inlet valve"),
        Signal("back_pressure", PRESSURE, "Pressure behind the outlet valve"),
        Signal("head_error", NUMBER, "Error of the map, added to the pressure ratio"),
        Signal("load_torque", TORQUE, "Torque on the shaft that the model lacks"),
    )
    outputs = (
        *machine_outputs(),
        Signal("corrected_flow", MASS_FLOW, "Flow at the map's suction conditions"),
        Signal("delivered_flow", MASS_FLOW, "Flow through the outlet valve"),
        Signal("suction_temperature", TEMPERATURE, "Temperature of feed and recycle, mixed"),
        Signal("discharge_temperature", TEMPERATURE, "Temperature at the compressor's outlet"),
    )
    machines = (Machine(drive="torque", recycle="recycle_opening", map_flow="corrected_flow"),)
    valves: ClassVar[Mapping[str, str]] = {
        f"{name}_opening": f"{name}_constant" for name in ("feed", "throttle", "recycle")
    }

    def __init__(self, parameters: Co2Parameters) -> None:
        super().__init__(parameters)
        design = parameters.map
        suction, ratio, flow = design.suction_pressure, design.pressure_ratio, design.mass_flow
        point = DesignPoint(parameters.fluid, suction, design.suction_temperature, ratio)
        self.gas = gas = at_key(("parameters", "map"), gas_for, point)
        enthalpy = gas.feed_enthalpy(suction, design.suction_temperature)
        self._density, self._sound_speed = gas.density(suction, enthalpy), gas.sound_speed(suction, enthalpy)
        # (κ − 1)/κ, with the real gas's isentropic exponent κ = ρ·a²/p
        self._exponent = 1 - suction / (self._density * self._sound_speed**2)
        self._surge_flow = flow / (1 + design.surge_margin)
        self._peak_head = (ratio * (1 + design.rise_to_surge)) ** self._exponent - 1
        self._curvature = ratio * design.rise_to_surge / (flow - self._surge_flow) ** 2
        coldest, hottest = gas.temperature.others
        self.states = (
            State("discharge_pressure", PRESSURE, "Plenum pressure", ratio * suction, suction / 4, 2 * ratio * suction),
            State("mass_flow", MASS_FLOW, "Flow through the compressor", flow, -1.5 * flow, 2.5 * flow),
            State("speed", SPEED, "Shaft speed", design.speed, -0.1 * design.speed, 1.5 * design.speed),
            State(
                "suction_pressure", PRESSURE, "Pressure at the compressor's inlet", suction, suction / 4, 3 * suction
            ),
            State("suction_enthalpy", ENTHALPY, "Enthalpy at the inlet", enthalpy, 0.9 * coldest, 1.2 * hottest),
        )

    def equations(self, signals: Mapping[str, Expression]) -> Equations:
        rig, gas = self.parameters, self.gas
        pressure, flow, speed, suction, enthalpy = (signals[state.name] for state in self.states)
        density, sound_speed = gas.density(suction, enthalpy), gas.sound_speed(suction, enthalpy)
        # Euler's work, μ·r2²·ω², all goes into the gas: the efficiency is the map's isentropic head over it.
        work = rig.slip_radius_squared * speed * speed
        hot = enthalpy + work
        hot_density = gas.density(pressure, hot)

        def through(
            valve: str, before: Expression, behind: Expression, dense: Expression, area: Callable[..., Expression]
        ) -> Expression:
            """m = k·√(ρ·Δp), with the area k from the open share."""
            root = signed_root((before - behind) * (1 / ROOT_WIDENING))
            state = Gas(before, behind, dense, 1 / (1 - self._exponent), ROOT_WIDENING)
            return self.valve_flow(valve, signals, state, lambda x: area(x) * ca.sqrt(ROOT_WIDENING * dense) * root)

        supply, well = signals["feed_pressure"], signals["back_pressure"]
        fresh = gas.feed_enthalpy(supply, signals["feed_temperature"])
        feed = through("feed_opening", supply, suction, gas.density(supply, fresh), lambda x: x * rig.feed_constant)
        # The trim is linear where it regulates, and ends wide enough to empty the plenum before the shaft stops.
        recycle = through(
            "recycle_opening",
            pressure,
            suction,
            hot_density,
            lambda x: rig.recycle_constant * x + rig.dump_constant * x**5,
        )
        # A non-return valve keeps the well from emptying through a machine that has stopped.
        delivered = ca.fmax(
            through("throttle_opening", pressure, well, hot_density, lambda x: x * rig.throttle_constant), 0
        )

        # Equal Mach numbers give equal pressure ratios.
        corrected_speed = speed * self._sound_speed / sound_speed
        corrected_flow = flow * (self._density * self._sound_speed) / (density * sound_speed)
        ratio = self.map_pressure_ratio(corrected_flow, corrected_speed) + signals["head_error"]
        suction_rate = sound_speed**2 / rig.suction_volume * (feed + recycle - flow)
        mixing = ca.fmax(feed, 0) * (fresh - enthalpy) + (ca.fmax(recycle, 0) + ca.fmax(-flow, 0)) * work
        load = rig.slip_radius_squared * speed * ca.fabs(flow)
        return Equations(
            derivatives={
                # dp/dt = a²/V · (m − m_out − m_r)
                "discharge_pressure": gas.sound_speed(pressure, hot) ** 2
                / rig.plenum_volume
                * (flow - delivered - recycle),
                # dm/dt = A/L · (Ψ·p01 − p)
                "mass_flow": rig.area_over_length * (ratio * suction - pressure),
                # J·dω/dt = τd − μ·r2²·ω·|m|
                "speed": (signals["torque"] - load - signals["load_torque"]) * (1 / rig.inertia),
                # dp01/dt = a01²/Vs · (m_in + m_r − m)
                "suction_pressure": suction_rate,
                # ρ01·dh01/dt = Σ m·(h − h01)/Vs + dp01/dt, over what flows in
                "suction_enthalpy": (mixing * (1 / rig.suction_volume) + suction_rate) / density,
            },
            outputs={
                "surge_margin": corrected_flow / self.map_surge_flow(corrected_speed) - 1,
                "pressure_ratio": pressure / suction,
                "recycle_flow": recycle,
                "power": load * speed,
                "corrected_flow": corrected_flow,
                "delivered_flow": delivered,
                "suction_temperature": gas.temperature(suction, enthalpy),
                "discharge_temperature": gas.temperature(pressure, hot),
            },
        )

    @property
    def speed_range(self) -> tuple[float, float]:
        return self.parameters.map.min_speed, self.parameters.map.max_speed

    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        design = self.parameters.map
        peak_flow = self.map_surge_flow(speed)
        peak_ratio = (1 + self._peak_head / design.speed**2 * speed * speed) ** (1 / self._exponent)
        stable = peak_ratio - self._curvature * (flow - peak_flow) ** 2
        # The cubic flattens out as the shaft stops, but the impeller still resists reverse flow.
        resistance = self._curvature / 4 * ca.fmin(flow, 0) ** 2
        return with_surge_branch(flow, stable, peak_flow, peak_ratio, design.surge_depth) + resistance

    def map_surge_flow(self, speed: Expression) -> Expression:
        return self._surge_flow * ca.fmax(speed * (1 / self.parameters.map.speed), SMALLEST_FAN_SCALE)
