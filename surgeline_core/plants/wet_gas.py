"""A compressor that takes in gas with liquid, some of which collects in the plenum.

After Kristoffersen and Holden, "Modelling and Nonlinear Control of a Wet Gas Centrifugal Compressor".
"""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

import casadi as ca
from pydantic import Field, model_validator

from surgeline_core.physics.elements import SMALLEST_FAN_SCALE, signed_root, with_surge_branch
from surgeline_core.physics.model import Equations, Expression, Machine, PlantModel, Signal, State, machine_outputs
from surgeline_core.physics.valves import Gas
from surgeline_core.schema.section import Number, Positive, Section, SettingError, Speed, Unit
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED, Dimension

VOLUME = Dimension("m^3", "L", 1e-3, 5002322)
GAS_CONSTANT = 8.314462  # J/(mol·K)


class WetGasMap(Section):
    """Ψ = c0 + c1·w + c2·β + c3·ω + c4·w² + c5·w·β + c6·w·ω + c7·β² + c8·β·ω + c9·ω², with ω in rad/s."""

    coefficients: Annotated[tuple[Number, ...], Field(min_length=10, max_length=10)]
    min_speed: Speed
    max_speed: Speed
    surge_depth: Annotated[Number, Field(gt=0, lt=0.5)] = 0.15

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.min_speed >= self.max_speed:
            raise SettingError(("min_speed",), "must be below max_speed")
        if self.coefficients[4] >= 0:
            raise SettingError(("coefficients",), "c4 must be negative, so that a speed line has a peak")
        return self

    def _in_speed(self, flow: Expression, gas: Expression) -> tuple[Expression, Expression, float]:
        """The polynomial's coefficients of 1, ω and ω²."""
        c0, c1, c2, c3, c4, c5, c6, c7, c8, c9 = self.coefficients
        return c0 + flow * (c1 + c4 * flow + c5 * gas) + gas * (c2 + c7 * gas), c3 + c6 * flow + c8 * gas, c9

    def polynomial(self, flow: Expression, gas: Expression, speed: Expression) -> Expression:
        constant, linear, square = self._in_speed(flow, gas)
        return constant + speed * (linear + square * speed)

    def speed_for(self, ratio: Expression, flow: Expression, gas: Expression) -> Expression:
        """The root on the polynomial's rising side, or its real part where no speed gives this ratio."""
        constant, linear, square = self._in_speed(flow, gas)
        discriminant = linear * linear + 4 * square * (ratio - constant)
        # This form of the root also holds for a map that is linear in speed.
        root = 2 * (ratio - constant) / (linear + ca.sqrt(ca.fmax(discriminant, 0)))
        return ca.if_else(discriminant < 0, -linear / (2 * square), root) if square else root

    def peak(self, gas: Expression, speed: Expression) -> tuple[Expression, Expression]:
        """Flow and pressure ratio at the top of a speed line. Below the map they follow the fan laws."""
        _, c1, _, _, c4, c5, c6, *_ = self.coefficients
        mapped = ca.fmax(speed, self.min_speed)
        scale = ca.fmax(speed / mapped, SMALLEST_FAN_SCALE)
        flow = (c1 + c5 * gas + c6 * mapped) / (-2 * c4)
        return flow * scale, 1 + (self.polynomial(flow, gas, mapped) - 1) * (scale * scale)

    def pressure_ratio(self, flow: Expression, gas: Expression, speed: Expression) -> Expression:
        peak_flow, peak_ratio = self.peak(gas, speed)
        stable = peak_ratio + self.coefficients[4] * (flow - peak_flow) ** 2
        return with_surge_branch(flow, stable, peak_flow, peak_ratio, self.surge_depth)


class WetGasParameters(Section):
    sound_speed: Annotated[float, Positive, Unit("m/s")]
    plenum_volume: Annotated[float, Positive, Unit("m^3")]
    area_over_length: Annotated[float, Positive, Unit("m")]
    throttle_constant: Annotated[float, Positive, Unit("m^2")]
    liquid_density: Annotated[float, Positive, Unit("kg/m^3")]
    molar_mass: Annotated[float, Positive, Unit("kg/mol")]
    gas_constant_times_temperature: Annotated[float, Positive, Unit("J/mol")]
    efficiency: Annotated[float, Field(gt=0, le=1), Unit(FRACTION)]
    map: WetGasMap


class WetGas(PlantModel):
    Parameters = WetGasParameters
    states = (
        State("discharge_pressure", PRESSURE, "Plenum pressure", 1.35e5, 0.5e5, 3e5),
        State("mass_flow", MASS_FLOW, "Flow of gas and liquid through the compressor", 1.0, -1.5, 3.0),
        State("liquid_volume", VOLUME, "Liquid in the plenum", 1e-4, -1e-9, 2e-3),
    )
    actuators = (Signal("speed", SPEED, "Shaft speed"),)
    disturbances = (
        Signal("gas_mass_fraction", FRACTION, "Share of gas in the inlet flow, by mass"),
        Signal("throttle_opening", FRACTION, "Throttle area, as a share of the nominal one"),
        Signal("suction_pressure", PRESSURE, "Pressure at the compressor's inlet"),
        Signal("back_pressure", PRESSURE, "Pressure behind the throttle"),
        Signal("head_error", NUMBER, "Error of the map, added to the pressure ratio"),
    )
    outputs = (*machine_outputs(), Signal("plenum_gas_fraction", FRACTION, "Share of gas in the plenum, by mass"))
    machines = (Machine(drive="speed"),)
    valves: ClassVar[Mapping[str, str]] = {"throttle_opening": "throttle_constant"}

    @property
    def inlet_temperature(self) -> float:
        return self.parameters.gas_constant_times_temperature / GAS_CONSTANT

    def gas_density(self, pressure: Expression) -> Expression:
        return pressure * (self.parameters.molar_mass / self.parameters.gas_constant_times_temperature)

    def throttle_flow(self, signals: Mapping[str, Expression], gas_fraction: Expression) -> Expression:
        """w_t = kt·√(ρ·(p − p2)), for a homogeneous mixture with this share of gas."""
        rig, pressure = self.parameters, signals["discharge_pressure"]
        density = 1 / (gas_fraction / self.gas_density(pressure) + (1 - gas_fraction) / rig.liquid_density)
        gas, root = Gas(pressure, signals["back_pressure"], density), signed_root(pressure - signals["back_pressure"])
        return self.valve_flow(
            "throttle_opening", signals, gas, lambda share: share * rig.throttle_constant * ca.sqrt(density) * root
        )

    def equations(self, signals: Mapping[str, Expression]) -> Equations:
        rig = self.parameters
        pressure, flow, liquid = (signals[state.name] for state in self.states)
        speed, suction, inlet_gas = signals["speed"], signals["suction_pressure"], signals["gas_mass_fraction"]
        gas_density, gas_volume = self.gas_density(pressure), rig.plenum_volume - liquid
        plenum_gas = gas_density * gas_volume / (gas_density * gas_volume + rig.liquid_density * liquid)
        throttle_flow = self.throttle_flow(signals, plenum_gas)
        duct_gas = ca.if_else(flow < 0, plenum_gas, inlet_gas)  # reverse flow comes out of the plenum
        # dVl/dt = ((1 − β1)·w − (1 − βp)·w_t) / ρl
        filling = ((1 - duct_gas) * flow - (1 - plenum_gas) * throttle_flow) / rig.liquid_density
        gas_gained = duct_gas * flow - plenum_gas * throttle_flow + gas_density * filling
        root = self.temperature_ratio(signals) ** 0.5
        map_flow, map_speed = flow * root, speed / root
        ratio = rig.map.pressure_ratio(map_flow, inlet_gas, map_speed) + signals["head_error"]
        # Isothermal head, R·T/Mg·ln Ψ for each kilogram of gas; the efficiency is taken against it.
        head = inlet_gas * pressure / gas_density * ca.log(ca.fmax(ratio, 1))
        return Equations(
            derivatives={
                # dp/dt = cg²/(Vp − Vl) · (β1·w − βp·w_t + ρg·dVl/dt)
                "discharge_pressure": rig.sound_speed**2 / gas_volume * gas_gained,
                # dw/dt = k2·(Ψ·p1 − p)
                "mass_flow": rig.area_over_length * (ratio * suction - pressure),
                "liquid_volume": filling,
            },
            outputs={
                "surge_margin": map_flow / rig.map.peak(inlet_gas, map_speed)[0] - 1,
                "pressure_ratio": pressure / suction,
                "recycle_flow": 0.0,
                "power": ca.fabs(flow) * head / rig.efficiency,
                "plenum_gas_fraction": plenum_gas,
            },
        )

    @property
    def speed_range(self) -> tuple[float, float]:
        return self.parameters.map.min_speed, self.parameters.map.max_speed

    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        return self.parameters.map.pressure_ratio(flow, 1.0, speed)

    def map_surge_flow(self, speed: Expression) -> Expression:
        return self.parameters.map.peak(1.0, speed)[0]
