"""A compressor that takes in gas with liquid, some of which collects in the plenum.

After Kristoffersen and Holden, "Modelling and Nonlinear Control of a Wet Gas Centrifugal Compressor".
"""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

import casadi as ca
from pydantic import Field, model_validator

from surgeline_core.physics.elements import SMALLEST_FAN_SCALE, signed_root, with_surge_branch
from surgeline_core.physics.model import Equations, Expression, Machine, PlantModel, Signal, State, machine_outputs
from surgeline_core.physics.stage_map import SurgeDepth, check_speed_range
from surgeline_core.physics.valves import Gas
from surgeline_core.schema.section import Area, Length, Number, Positive, Section, SettingError, Speed, Unit, Volume
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED, Dimension

VOLUME = Dimension("m^3", "L", 1e-3, 5002322)
GAS_CONSTANT = 8.314462  # J/(mol·K)


class WetGasMap(Section):
    """Ψ = c0 + c1·w + c2·β + c3·ω + c4·w² + c5·w·β + c6·w·ω + c7·β² + c8·β·ω + c9·ω².

    In the methods, `flow` is w in kg/s, `gas` is the gas mass fraction β from 0 to 1, and `speed` is ω in rad/s.

    Attributes:
        coefficients: c0 to c9, for w in kg/s and ω in rad/s.
        min_speed: The map's lowest speed.
        max_speed: The map's highest speed.
        surge_depth: Half the fall from the surge limit to zero flow, as a share of the pressure ratio less 1.
    """

    coefficients: Annotated[tuple[Number, ...], Field(min_length=10, max_length=10)]
    min_speed: Speed
    max_speed: Speed
    surge_depth: SurgeDepth = 0.15

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        check_speed_range(self.min_speed, self.max_speed)
        if self.coefficients[4] >= 0:
            raise SettingError(("coefficients",), "c4 must be negative, so that a speed line has a peak")
        return self

    def _speed_coefficients(self, flow: Expression, gas: Expression) -> tuple[Expression, Expression, float]:
        """Return the polynomial's coefficients of 1, ω and ω²."""
        c0, c1, c2, c3, c4, c5, c6, c7, c8, c9 = self.coefficients
        return c0 + flow * (c1 + c4 * flow + c5 * gas) + gas * (c2 + c7 * gas), c3 + c6 * flow + c8 * gas, c9

    def polynomial(self, flow: Expression, gas: Expression, speed: Expression) -> Expression:
        """Return Ψ from the polynomial alone, with no surge branch and no fan laws."""
        constant, linear, square = self._speed_coefficients(flow, gas)
        return constant + speed * (linear + square * speed)

    def speed_for(self, ratio: Expression, flow: Expression, gas: Expression) -> Expression:
        """Return the speed at which the polynomial gives the pressure ratio `ratio`, where Ψ rises with speed.

        If no speed gives that ratio, return the speed that comes nearest.
        """
        constant, linear, square = self._speed_coefficients(flow, gas)
        discriminant = linear * linear + 4 * square * (ratio - constant)
        # This form of the quadratic formula does not divide by `square`, so it also holds for a map linear in speed.
        root = 2 * (ratio - constant) / (linear + ca.sqrt(ca.fmax(discriminant, 0)))
        return ca.if_else(discriminant < 0, -linear / (2 * square), root) if square else root

    def peak(self, gas: Expression, speed: Expression) -> tuple[Expression, Expression]:
        """Return the flow and Ψ at the top of a speed line. Below `min_speed` they follow the fan laws."""
        _, c1, _, _, c4, c5, c6, *_ = self.coefficients
        map_speed = ca.fmax(speed, self.min_speed)
        fan_scale = ca.fmax(speed / map_speed, SMALLEST_FAN_SCALE)
        # ∂Ψ/∂w = 0
        flow = (c1 + c5 * gas + c6 * map_speed) / (-2 * c4)
        return flow * fan_scale, 1 + (self.polynomial(flow, gas, map_speed) - 1) * (fan_scale * fan_scale)

    def pressure_ratio(self, flow: Expression, gas: Expression, speed: Expression) -> Expression:
        """Return Ψ at any flow and speed: the polynomial, with a surge branch left of the peak."""
        peak_flow, peak_ratio = self.peak(gas, speed)
        stable = peak_ratio + self.coefficients[4] * (flow - peak_flow) ** 2
        return with_surge_branch(flow, stable, peak_flow, peak_ratio, self.surge_depth)


class WetGasParameters(Section):
    """The `[parameters]` of the wet gas compressor, with their symbols in its equations.

    Values are held in SI.

    Attributes:
        sound_speed: cg, the speed of sound in the gas.
        plenum_volume: Vp, the volume behind the compressor.
        area_over_length: k2, the duct's cross-section over its length.
        throttle_constant: kt, the area of the fully open throttle.
        liquid_density: ρl.
        molar_mass: Mg, that of the gas.
        gas_constant_times_temperature: R·T1.
        efficiency: The isothermal efficiency.
        map: The compressor map.
    """

    sound_speed: Annotated[float, Positive, Unit("m/s")]
    plenum_volume: Volume
    area_over_length: Length
    throttle_constant: Area
    liquid_density: Annotated[float, Positive, Unit("kg/m^3")]
    molar_mass: Annotated[float, Positive, Unit("kg/mol")]
    gas_constant_times_temperature: Annotated[float, Positive, Unit("J/mol")]
    efficiency: Annotated[float, Field(gt=0, le=1), Unit(FRACTION)]
    map: WetGasMap


class WetGas(PlantModel):
    """A wet gas compressor with a speed drive, a plenum and a throttle. It has no recycle valve.

    w is the compressor's flow and w_t the throttle's. β1 is the gas mass fraction in the compressor, and βp that in
    the plenum. The plenum is at the pressure p, and holds the volume Vl of liquid.
    """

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
        """Return ρg = p·Mg/(R·T) in kg/m³, at `pressure` in Pa."""
        return pressure * (self.parameters.molar_mass / self.parameters.gas_constant_times_temperature)

    def throttle_flow(self, signals: Mapping[str, Expression], gas_fraction: Expression) -> Expression:
        """Return the throttle's flow in kg/s, for a homogeneous mixture with this mass fraction of gas, from 0 to 1."""
        rig = self.parameters
        pressure, back_pressure = signals["discharge_pressure"], signals["back_pressure"]
        # w_t = share·kt·√(ρ·(p − p2)), with 1/ρ = β/ρg + (1 − β)/ρl
        density = 1 / (gas_fraction / self.gas_density(pressure) + (1 - gas_fraction) / rig.liquid_density)
        gas = Gas(pressure, back_pressure, density)
        root = signed_root(pressure - back_pressure)
        return self.valve_flow(
            "throttle_opening", signals, gas, lambda share: share * rig.throttle_constant * ca.sqrt(density) * root
        )

    def equations(self, signals: Mapping[str, Expression]) -> Equations:
        rig = self.parameters
        pressure, flow, liquid = (signals[state.name] for state in self.states)
        speed, suction, inlet_gas = signals["speed"], signals["suction_pressure"], signals["gas_mass_fraction"]

        gas_density = self.gas_density(pressure)
        gas_volume = rig.plenum_volume - liquid
        # βp = ρg·Vg/(ρg·Vg + ρl·Vl)
        plenum_gas = gas_density * gas_volume / (gas_density * gas_volume + rig.liquid_density * liquid)
        throttle_flow = self.throttle_flow(signals, plenum_gas)
        duct_gas = ca.if_else(flow < 0, plenum_gas, inlet_gas)  # reverse flow comes out of the plenum
        # dVl/dt = ((1 − β1)·w − (1 − βp)·w_t) / ρl
        liquid_rate = ((1 - duct_gas) * flow - (1 - plenum_gas) * throttle_flow) / rig.liquid_density
        net_gas_inflow = duct_gas * flow - plenum_gas * throttle_flow + gas_density * liquid_rate

        root_theta = self.temperature_ratio(signals) ** 0.5
        map_flow = flow * root_theta
        map_speed = speed / root_theta
        ratio = rig.map.pressure_ratio(map_flow, inlet_gas, map_speed) + signals["head_error"]
        # Isothermal head for each kilogram of the mixture: β1·R·T/Mg·ln Ψ
        head = inlet_gas * pressure / gas_density * ca.log(ca.fmax(ratio, 1))
        return Equations(
            derivatives={
                # dp/dt = cg²/(Vp − Vl) · (β1·w − βp·w_t + ρg·dVl/dt)
                "discharge_pressure": rig.sound_speed**2 / gas_volume * net_gas_inflow,
                # dw/dt = k2·(Ψ·p1 − p)
                "mass_flow": rig.area_over_length * (ratio * suction - pressure),
                "liquid_volume": liquid_rate,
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
