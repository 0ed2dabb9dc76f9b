"""A compressor between two plenums, with a recycle line that is fast enough to stabilise surge.

After Aribi and Boushaki, "A Novel Approach for Active Surge Control in Multistage Centrifugal Compressor".
"""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

import casadi as ca
from pydantic import Field, model_validator

from surgeline_core.physics.elements import SMALLEST_FAN_SCALE, cubic_characteristic, signed_root
from surgeline_core.physics.model import Equations, Expression, Machine, PlantModel, Signal, State, machine_outputs
from surgeline_core.physics.stage_map import check_speed_range
from surgeline_core.physics.valves import Gas
from surgeline_core.plants.gt2252 import HEAT_CAPACITY_RATIO, ValveConstant
from surgeline_core.schema.section import (
    Area,
    Length,
    MassFlow,
    Number,
    Positive,
    Pressure,
    Section,
    Speed,
    Unit,
    Volume,
)
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED, TORQUE


class CubicMap(Section):
    """A map from one cubic speed line: Ψ = shutoff + height·(1 + 1.5y − 0.5y³), with y = 2Q/peak_flow − 1.

    Q is the flow. Values are held in SI.

    Attributes:
        speed: The speed at which the line holds. The fan laws give every other line.
        shutoff: The pressure ratio at zero flow.
        height: Half the rise from there to the peak.
        peak_flow: The flow at the peak.
        min_speed: The map's lowest speed.
        max_speed: The map's highest speed.
    """

    speed: Speed
    shutoff: Annotated[Number, Field(gt=1)]
    height: Annotated[Number, Positive]
    peak_flow: MassFlow
    min_speed: Speed
    max_speed: Speed

    @model_validator(mode="after")
    def _check_speeds(self) -> Self:
        check_speed_range(self.min_speed, self.max_speed)
        return self


class RecycleLoopParameters(Section):
    """The `[parameters]` of the recycle loop, with their symbols in its equations.

    Values are held in SI.

    Attributes:
        sound_speed: a, the speed of sound.
        suction_volume: V1, the volume before the compressor.
        plenum_volume: V2, the volume behind it.
        duct_area: A, the duct's cross-section.
        duct_length: L, the duct's length.
        impeller_radius: r2.
        slip_factor: μ.
        inertia: J, the shaft's moment of inertia.
        ambient_pressure: The pressure before the feed valve and behind the throttle.
        feed_constant: k in Q = k·√Δp for the fully open feed valve.
        throttle_constant: The same for the throttle.
        recycle_constant: The same for the recycle valve.
        map: The compressor map.
    """

    sound_speed: Annotated[float, Positive, Unit("m/s")]
    suction_volume: Volume
    plenum_volume: Volume
    duct_area: Area
    duct_length: Length
    impeller_radius: Length
    slip_factor: Annotated[Number, Field(gt=0, le=1)]
    inertia: Annotated[float, Positive, Unit("kg*m^2")]
    ambient_pressure: Pressure
    feed_constant: ValveConstant
    throttle_constant: ValveConstant
    recycle_constant: ValveConstant
    map: CubicMap


class RecycleLoop(PlantModel):
    """A compressor with a torque drive, between a suction plenum at p1 and a discharge plenum at p2.

    Q is the compressor's flow. Qf enters through the feed valve, Qt leaves through the throttle, and Qr is recycled.
    """

    Parameters = RecycleLoopParameters
    states = (
        State("discharge_pressure", PRESSURE, "Pressure in the discharge plenum", 1.25e5, 0.3e5, 3e5),
        State("mass_flow", MASS_FLOW, "Flow through the compressor", 0.35, -0.5, 1.0),
        State("speed", SPEED, "Shaft speed", 3000.0, -200.0, 5000.0),
        State("suction_pressure", PRESSURE, "Pressure in the suction plenum", 0.9e5, 0.2e5, 2e5),
    )
    actuators = (
        Signal("torque", TORQUE, "Driver torque"),
        Signal("recycle_opening", FRACTION, "Recycle valve opening"),
    )
    disturbances = (
        Signal("feed_opening", FRACTION, "Feed valve opening"),
        Signal("throttle_opening", FRACTION, "Throttle area, as a share of the nominal one"),
        Signal("head_error", NUMBER, "Error of the map, added to the pressure ratio"),
    )
    outputs = machine_outputs()
    machines = (Machine(drive="torque", recycle="recycle_opening"),)
    valves: ClassVar[Mapping[str, str]] = {
        f"{name}_opening": f"{name}_constant" for name in ("feed", "throttle", "recycle")
    }

    def equations(self, signals: Mapping[str, Expression]) -> Equations:
        rig = self.parameters
        pressure, flow, speed, suction = (signals[state.name] for state in self.states)
        theta = self.temperature_ratio(signals)

        def flow_through(valve: str, upstream: Expression, downstream: Expression) -> Expression:
            # Q = share·k·√Δp, and ρ = κ·p/(a²·θ)
            gas = Gas(upstream, downstream, HEAT_CAPACITY_RATIO / rig.sound_speed**2 * upstream / theta)
            constant = getattr(rig, self.valves[valve])
            root = signed_root(upstream - downstream)
            return self.valve_flow(valve, signals, gas, lambda share: share * constant * root)

        feed = flow_through("feed_opening", rig.ambient_pressure, suction)
        throttle = flow_through("throttle_opening", pressure, rig.ambient_pressure)
        recycle = flow_through("recycle_opening", pressure, suction)
        map_flow = flow * theta**0.5
        map_speed = speed / theta**0.5
        ratio = self.map_pressure_ratio(map_flow, map_speed) + signals["head_error"]
        load = rig.slip_factor * rig.impeller_radius**2 * ca.fabs(flow) * speed
        return Equations(
            derivatives={
                # dp2/dt = a²/V2 · (Q − Qr − Qt)
                "discharge_pressure": rig.sound_speed**2 / rig.plenum_volume * (flow - recycle - throttle),
                # dQ/dt = A/L · (Ψ·p1 − p2)
                "mass_flow": rig.duct_area / rig.duct_length * (ratio * suction - pressure),
                # J·dω/dt = τd − μ·r2²·|Q|·ω
                "speed": (signals["torque"] - load) * (1 / rig.inertia),
                # dp1/dt = a²/V1 · (Qf − Q + Qr)
                "suction_pressure": rig.sound_speed**2 / rig.suction_volume * (feed - flow + recycle),
            },
            outputs={
                "surge_margin": map_flow / self.map_surge_flow(map_speed) - 1,
                "pressure_ratio": pressure / suction,
                "recycle_flow": recycle,
                "power": load * speed,
            },
        )

    @property
    def speed_range(self) -> tuple[float, float]:
        return self.parameters.map.min_speed, self.parameters.map.max_speed

    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        # The fan laws: the flow scales with the speed, and the pressure rise with its square.
        line = self.parameters.map
        scale = speed * (1 / line.speed)
        width = ca.fmax(scale, SMALLEST_FAN_SCALE)
        return 1 + scale * scale * cubic_characteristic(flow, line.shutoff - 1, line.height, line.peak_flow / 2 * width)

    def map_surge_flow(self, speed: Expression) -> Expression:
        line = self.parameters.map
        return line.peak_flow * ca.fmax(speed * (1 / line.speed), SMALLEST_FAN_SCALE)
