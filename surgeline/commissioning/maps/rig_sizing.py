"""Scaling the default rig to a machine of another size, so that it keeps its time constants."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surgeline.commissioning.config_text import nested, rounded
from surgeline.commissioning.maps.map_fit import MapFit, evaluate
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.document import Table, merged
from surgeline_core.config.validated import Config
from surgeline_core.physics.speed_lines import SpeedLineMap
from surgeline_core.units import MASS_FLOW, PRESSURE, SPEED

DESIGN_SPEED = 0.55  # as a share of the way from the map's lowest speed to its highest
DESIGN_FLOW = 0.45  # as a share of the way from the surge limit to the end of that speed line
BACK_PRESSURE = 0.2  # above the suction pressure, as a share of the design pressure rise


@dataclass(frozen=True)
class _DesignPoint:
    """The operating point that the rig is sized for, in rad/s, kg/s and Pa. `pressure` is the discharge pressure."""

    speed: float
    flow: float
    suction: float
    pressure: float

    @property
    def rise(self) -> float:
        return self.pressure - self.suction

    @property
    def back_pressure(self) -> float:
        return self.suction + BACK_PRESSURE * self.rise

    @property
    def throttle_constant(self) -> float:
        # w = k·√(p − p_back)
        return self.flow / (self.pressure - self.back_pressure) ** 0.5


class _Scale(NamedTuple):
    """Each quantity at the new design point, divided by the same quantity of the default rig."""

    flow: float
    speed: float
    pressure_rise: float


def _design_point(characteristic: SpeedLineMap, suction: float) -> _DesignPoint:
    speed = characteristic.min_speed + DESIGN_SPEED * (characteristic.max_speed - characteristic.min_speed)
    surge, end = float(characteristic.surge_flow(speed)), float(characteristic.end_flow(speed))
    flow = surge + DESIGN_FLOW * (end - surge)
    return _DesignPoint(speed, flow, suction, suction * float(characteristic.pressure_ratio(flow, speed)))


def _throttle_line(characteristic: SpeedLineMap, design: _DesignPoint) -> Iterator[float]:
    """Yield the steady pressure with the throttle open, in Pa, at seven speeds. Points left of the peak are skipped."""
    for speed in np.linspace(characteristic.min_speed, characteristic.max_speed, 7):
        flows = np.linspace(float(characteristic.peak(speed)[0]), 2 * float(characteristic.end_flow(speed)), 400)
        # The steady state is where the map gives the pressure that the throttle needs: p = p_back + (w/k)²
        needed = design.back_pressure + (flows / design.throttle_constant) ** 2
        shortfall = needed - design.suction * evaluate(characteristic.pressure_ratio, flows, speed)
        if shortfall[0] < 0:
            yield float(np.interp(0, shortfall, needed))


def _scaled(table: Table, factors: dict[str, float]) -> Table:
    """Multiply each quantity whose unit is a key of `factors`. The result holds only those quantities."""
    result: Table = {}
    for key, value in table.items():
        if isinstance(value, dict) and (inner := _scaled(value, factors)):
            result[key] = inner
        elif isinstance(value, str):
            number, _, unit = value.partition(" ")
            if unit in factors:
                result[key] = f"{rounded(factors[unit] * float(number), 3):g} {unit}"
    return result


def _scaled_controller(base: Config, scale: _Scale) -> Table:
    """Scale the rates, noise levels, tolerances and gains of the default rig."""
    factors = {
        "kg/s": scale.flow,
        "bar": scale.pressure_rise,
        "bar/s": scale.pressure_rise,
        "rpm": scale.speed,
        "rpm/s": scale.speed,
        "krpm/bar": scale.speed / scale.pressure_rise,
    }
    sections = ("actuators", "sensors", "estimator", "protection", "laws")
    return _scaled({name: base.document.table[name] for name in sections}, factors)


def _scheduling_pressures(characteristic: SpeedLineMap, design: _DesignPoint) -> list[float]:
    """Return the operating points of gain scheduling, in Pa: the design pressure, and at least one more."""
    others = [
        pressure
        for pressure in _throttle_line(characteristic, design)
        if abs(pressure - design.pressure) > 0.01 * design.rise
    ]
    if not others:
        others = [design.pressure + 0.05 * design.rise]
    return sorted({design.pressure, *others})


def _ranges_and_limits(characteristic: SpeedLineMap, design: _DesignPoint) -> dict[str, object]:
    """Return the settings that are absolute speeds and pressures. They come from the map, as they do not scale."""
    slowest, fastest = characteristic.min_speed, characteristic.max_speed
    suction = design.suction
    top = suction * float(characteristic.peak(fastest)[1])  # the highest pressure on the map
    limit = suction + 1.1 * (top - suction)
    points = _scheduling_pressures(characteristic, design)
    bar = PRESSURE.show

    def between(low: float, high: float) -> Table:
        return {"min": bar(low), "max": bar(high)}

    return {
        "actuators.speed.min": SPEED.show(slowest),
        "actuators.speed.max": SPEED.show(fastest),
        "actuators.speed.start": SPEED.show(slowest + 0.2 * (fastest - slowest)),
        "interlocks.overspeed.max": SPEED.show(1.025 * fastest),
        "interlocks.overpressure.max": bar(limit),
        "sensors.speed.max": SPEED.show(1.3 * fastest),
        "sensors.discharge_pressure": between(0.5 * suction, 1.4 * top),
        "sensors.suction_pressure": between(0.5 * suction, 1.6 * suction),
        "sensors.back_pressure": between(0.5 * suction, 1.4 * top),
        "disturbances.suction_pressure": {"nominal": bar(suction)} | between(0.7 * suction, 1.3 * suction),
        "disturbances.back_pressure": {"nominal": bar(design.back_pressure)} | between(0.8 * suction, design.pressure),
        "setpoints.discharge_pressure": {"initial": bar(design.pressure)} | between(design.back_pressure, top),
        "laws.gain_scheduling.operating_points": [bar(pressure) for pressure in points],
        "laws.nmpc.limits.discharge_pressure.max": bar((top + limit) / 2),
    }


def _model_settings(base: Config, design: _DesignPoint, scale: _Scale, sound_speed: float) -> dict[str, object]:
    """Size the plenum, the duct and the valves, and scale the map's error. `sound_speed` is in m/s."""
    old = base.model.parameters
    # The plenum's time constant, V/a² · Δp/w, stays the same.
    volume = old.plenum_volume * (sound_speed / old.sound_speed) ** 2 * scale.flow / scale.pressure_rise
    # So does the duct's, L/A · w/Δp.
    duct_area = old.duct_area * scale.flow / scale.pressure_rise
    # The head error is a pressure ratio, so it scales with Δp / suction pressure.
    head_scale = scale.pressure_rise * base.disturbances["suction_pressure"].nominal / design.suction
    head_error = base.estimated["head_error"]
    valve_constant = f"{design.throttle_constant:.5g} kg/s/Pa^0.5"
    return {
        "model": "single_stage",
        "demo": "",
        "parameters.design_pressure": PRESSURE.show(design.pressure),
        "parameters.design_flow": MASS_FLOW.show(design.flow),
        "parameters.sound_speed": f"{sound_speed:.4g} m/s",
        "parameters.plenum_volume": f"{volume:.3g} m^3",
        "parameters.duct_area": f"{duct_area:.3g} m^2",
        "parameters.throttle_constant": valve_constant,
        "parameters.recycle_constant": valve_constant,
        "estimator.states.head_error.drift": rounded(head_error.drift * head_scale, 3),
        "estimator.states.head_error.uncertainty": rounded(head_error.uncertainty * head_scale, 3),
        "disturbances.head_error.min": rounded(base.disturbances["head_error"].min * head_scale, 3),
        "disturbances.head_error.max": rounded(base.disturbances["head_error"].max * head_scale, 3),
    }


def sized_rig(fit: MapFit, base: Config) -> Table:
    """Return the settings that scale the default config `base` to the fitted machine. They do not include the map."""
    inlet, gas = fit.measured.inlet, fit.measured.gas
    old_suction = base.disturbances["suction_pressure"].nominal
    old_point = operating_point(base, base.dynamics).signals
    design = _design_point(fit.speed_lines, inlet.pressure if inlet else old_suction)
    scale = _Scale(
        flow=design.flow / old_point["mass_flow"],
        speed=design.speed / old_point["speed"],
        pressure_rise=design.rise / (old_point["discharge_pressure"] - old_suction),
    )
    sound_speed = gas.sound_speed if gas else base.model.parameters.sound_speed
    table = nested(_model_settings(base, design, scale, sound_speed))
    table = merged(table, _scaled_controller(base, scale))
    return merged(table, nested(_ranges_and_limits(fit.speed_lines, design)))
