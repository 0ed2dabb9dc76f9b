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
from surgeline_core.physics.stage_map import SurgeDepth, check_speed_range
from surgeline_core.physics.valves import Gas
from surgeline_core.plants.real_gas import DesignPoint, gas_for
from surgeline_core.schema.section import (
    Area,
    Length,
    MassFlow,
    NotNegative,
    Number,
    Positive,
    Pressure,
    Section,
    Speed,
    Temperature,
    Unit,
    Volume,
    at_key,
)
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED, TEMPERATURE, TORQUE, Dimension

ENTHALPY = Dimension("J/kg", "kJ/kg", 1e3)
Rise = Annotated[float, Field(gt=0, lt=1), Unit(FRACTION)]
# `signed_root` smooths √Δp below 10 Pa. At 45 bar, a valve with no pressure drop would then be the stiffest part of the
# equations. This factor widens the smoothing to 0.05 bar.
ROOT_WIDENING = 500.0


class CorrectedMap(Section):
    """A map from one design point. The fan laws give every other speed line.

    Values are held in SI.

    Attributes:
        suction_pressure: That of the design point.
        suction_temperature: That of the design point.
        speed: That of the design point.
        mass_flow: That of the design point.
        pressure_ratio: That of the design point.
        surge_margin: The design flow over the surge flow, less 1.
        rise_to_surge: The pressure ratio at surge over the design pressure ratio, less 1.
        min_speed: The map's lowest speed.
        max_speed: The map's highest speed.
        surge_depth: Half the fall from the surge limit to zero flow, as a share of the pressure ratio less 1.
    """

    suction_pressure: Pressure
    suction_temperature: Temperature
    speed: Speed
    mass_flow: MassFlow
    pressure_ratio: Annotated[Number, Field(gt=1)]
    surge_margin: Rise
    rise_to_surge: Rise
    min_speed: Speed
    max_speed: Speed
    surge_depth: SurgeDepth = 0.15

    @model_validator(mode="after")
    def _check_speeds(self) -> Self:
        check_speed_range(self.min_speed, self.max_speed)
        return self


class Co2Parameters(Section):
    """The `[parameters]` of the CO₂ compressor, with their symbols in its equations.

    Values are held in SI.

    Attributes:
        fluid: The gas's name in CoolProp.
        suction_volume: Vs, the volume before the compressor.
        plenum_volume: V, the volume behind it.
        area_over_length: A/L, the duct's cross-section over its length.
        inertia: J, the shaft's moment of inertia.
        slip_radius_squared: μ·r2², the slip factor times the square of the impeller's radius.
        feed_constant: The inlet valve's area k in m = k·√(ρ·Δp).
        throttle_constant: The same for the outlet valve.
        recycle_constant: The same for the recycle valve.
        dump_constant: What the recycle valve adds near full opening.
        map: The compressor map.
    """

    fluid: str
    suction_volume: Volume
    plenum_volume: Volume
    area_over_length: Length
    inertia: Annotated[float, Positive, Unit("kg*m^2")]
    slip_radius_squared: Area
    feed_constant: Area
    throttle_constant: Area
    recycle_constant: Area
    dump_constant: Annotated[float, NotNegative, Unit("m^2")]
    map: CorrectedMap


class Co2Injection(PlantModel):
    """A real-gas compressor between a suction volume at p01 and a plenum at p. Its recycle line has no cooler.

    m is the compressor's flow. m_in enters through the inlet valve, m_out leaves through the outlet valve, and m_r is
    recycled. h01 is the enthalpy at the inlet.
    """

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
        self._design_density = gas.density(suction, enthalpy)
        self._design_sound_speed = gas.sound_speed(suction, enthalpy)
        # (κ − 1)/κ, with the real gas's isentropic exponent κ = ρ·a²/p
        self._exponent = 1 - suction / (self._design_density * self._design_sound_speed**2)
        # The design speed line is a parabola through the design point, with its peak at surge.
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
        rig = self.parameters
        gas = self.gas
        pressure, flow, speed, suction, enthalpy = (signals[state.name] for state in self.states)
        density = gas.density(suction, enthalpy)
        sound_speed = gas.sound_speed(suction, enthalpy)
        # All of Euler's work, μ·r2²·ω², goes into the gas. So the efficiency is the map's isentropic head over it.
        work = rig.slip_radius_squared * speed * speed
        discharge_enthalpy = enthalpy + work
        discharge_density = gas.density(pressure, discharge_enthalpy)

        feed_pressure = signals["feed_pressure"]
        feed_enthalpy = gas.feed_enthalpy(feed_pressure, signals["feed_temperature"])
        at_inlet = self._gas_at_valve(feed_pressure, suction, gas.density(feed_pressure, feed_enthalpy))
        feed = self._flow_through("feed_opening", signals, at_inlet, lambda share: share * rig.feed_constant)
        # The recycle valve is linear in the range where it regulates. Near full opening it is large enough to empty the
        # plenum before the shaft stops.
        at_recycle = self._gas_at_valve(pressure, suction, discharge_density)
        recycle = self._flow_through(
            "recycle_opening",
            signals,
            at_recycle,
            lambda share: rig.recycle_constant * share + rig.dump_constant * share**5,
        )
        at_outlet = self._gas_at_valve(pressure, signals["back_pressure"], discharge_density)
        outlet = self._flow_through("throttle_opening", signals, at_outlet, lambda share: share * rig.throttle_constant)
        # A non-return valve keeps the well from emptying through a machine that has stopped.
        delivered = ca.fmax(outlet, 0)

        # Correct flow and speed to the map's inlet conditions, because equal Mach numbers give equal pressure ratios.
        corrected_speed = speed * self._design_sound_speed / sound_speed
        corrected_flow = flow * (self._design_density * self._design_sound_speed) / (density * sound_speed)
        ratio = self.map_pressure_ratio(corrected_flow, corrected_speed) + signals["head_error"]
        suction_rate = sound_speed**2 / rig.suction_volume * (feed + recycle - flow)
        # Σ m·(h − h01) over the inflows. Recycled gas and reverse flow both have h − h01 = work.
        mixing = ca.fmax(feed, 0) * (feed_enthalpy - enthalpy) + (ca.fmax(recycle, 0) + ca.fmax(-flow, 0)) * work
        load = rig.slip_radius_squared * speed * ca.fabs(flow)
        return Equations(
            derivatives={
                # dp/dt = a²/V · (m − m_out − m_r)
                "discharge_pressure": gas.sound_speed(pressure, discharge_enthalpy) ** 2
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
                "discharge_temperature": gas.temperature(pressure, discharge_enthalpy),
            },
        )

    def _gas_at_valve(self, upstream: Expression, downstream: Expression, density: Expression) -> Gas:
        heat_capacity_ratio = 1 / (1 - self._exponent)
        return Gas(upstream, downstream, density, heat_capacity_ratio, ROOT_WIDENING)

    def _flow_through(
        self, valve: str, signals: Mapping[str, Expression], gas: Gas, area: Callable[[Expression], Expression]
    ) -> Expression:
        """Return a valve's flow m = k·√(ρ·Δp) in kg/s. `area` gives k in m² from the open share of the capacity."""
        root = signed_root((gas.upstream - gas.downstream) * (1 / ROOT_WIDENING))
        return self.valve_flow(
            valve, signals, gas, lambda share: area(share) * ca.sqrt(ROOT_WIDENING * gas.density) * root
        )

    @property
    def speed_range(self) -> tuple[float, float]:
        return self.parameters.map.min_speed, self.parameters.map.max_speed

    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        design = self.parameters.map
        peak_flow = self.map_surge_flow(speed)
        # The isentropic head at the peak, Ψ^((κ − 1)/κ) − 1, scales with the square of the speed.
        peak_ratio = (1 + self._peak_head / design.speed**2 * speed * speed) ** (1 / self._exponent)
        stable = peak_ratio - self._curvature * (flow - peak_flow) ** 2
        # The surge branch becomes flat as the shaft stops, but a stopped impeller still resists reverse flow.
        resistance = self._curvature / 4 * ca.fmin(flow, 0) ** 2
        return with_surge_branch(flow, stable, peak_flow, peak_ratio, design.surge_depth) + resistance

    def map_surge_flow(self, speed: Expression) -> Expression:
        return self._surge_flow * ca.fmax(speed * (1 / self.parameters.map.speed), SMALLEST_FAN_SCALE)
