"""An assumed rig for a machine of another size: the default rig, scaled so that it keeps its time constants."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from surgeline.commissioning.config_text import nested, rounded
from surgeline.commissioning.maps.map_fit import MapFit, evaluate
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.document import Table, merged
from surgeline_core.config.load import Config
from surgeline_core.physics.speed_lines import SpeedLineMap
from surgeline_core.units import MASS_FLOW, PRESSURE, SPEED

DESIGN_SPEED = 0.55  # of the way up the map's speeds
DESIGN_FLOW = 0.45  # of the way from the surge limit to the end of that line
BACK_PRESSURE = 0.2  # of the design pressure rise


@dataclass(frozen=True)
class _Design:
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
        return self.flow / (self.pressure - self.back_pressure) ** 0.5


def _design(characteristic: SpeedLineMap, suction: float) -> _Design:
    speed = characteristic.min_speed + DESIGN_SPEED * (characteristic.max_speed - characteristic.min_speed)
    surge, end = float(characteristic.surge_flow(speed)), float(characteristic.end_flow(speed))
    flow = surge + DESIGN_FLOW * (end - surge)
    return _Design(speed, flow, suction, suction * float(characteristic.pressure_ratio(flow, speed)))


def _throttle_line(characteristic: SpeedLineMap, design: _Design) -> Iterator[float]:
    """The pressures that the open throttle gives at seven speeds, where those are right of the peak."""
    for speed in np.linspace(characteristic.min_speed, characteristic.max_speed, 7):
        flows = np.linspace(float(characteristic.peak(speed)[0]), 2 * float(characteristic.end_flow(speed)), 400)
        needed = design.back_pressure + (flows / design.throttle_constant) ** 2
        shortfall = needed - design.suction * evaluate(characteristic.pressure_ratio, flows, speed)
        if shortfall[0] < 0:
            yield float(np.interp(0, shortfall, needed))


def _scaled(table: Table, factors: dict[str, float]) -> Table:
    """Every quantity of the table that is written in one of these units, multiplied."""
    result: Table = {}
    for key, value in table.items():
        if isinstance(value, dict) and (inner := _scaled(value, factors)):
            result[key] = inner
        elif isinstance(value, str) and (unit := value.partition(" ")[2]) in factors:
            result[key] = f"{rounded(factors[unit] * float(value.partition(' ')[0]), 3):g} {unit}"
    return result


def _levels(characteristic: SpeedLineMap, design: _Design) -> dict[str, object]:
    """The settings that are places on the map, and so do not scale."""
    slowest, fastest, suction, bar = characteristic.min_speed, characteristic.max_speed, design.suction, PRESSURE.show
    top = suction * float(characteristic.peak(fastest)[1])
    reached = sorted(
        {*(p for p in _throttle_line(characteristic, design) if abs(p - design.pressure) > 0.01 * design.rise)}
    )
    points = sorted({*reached, design.pressure} if reached else {design.pressure, design.pressure + 0.05 * design.rise})
    limit = suction + 1.1 * (top - suction)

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


def sized_rig(fit: MapFit, base: Config) -> Table:
    """What to lay over the default config, beside the map, so that it runs this machine."""
    characteristic, gas, old = fit.speed_lines, fit.measured.gas, base.model.parameters
    old_suction, old_point = base.disturbances["suction_pressure"].nominal, operating_point(base, base.dynamics).signals
    design = _design(characteristic, fit.measured.inlet.pressure if fit.measured.inlet else old_suction)
    flows, speeds = design.flow / old_point["mass_flow"], design.speed / old_point["speed"]
    pressures = design.rise / (old_point["discharge_pressure"] - old_suction)
    factors = {"kg/s": flows, "bar": pressures, "bar/s": pressures, "rpm": speeds, "rpm/s": speeds}
    factors["krpm/bar"] = speeds / pressures
    sections = ("actuators", "sensors", "estimator", "protection", "laws")
    scaled = _scaled({name: base.document.table[name] for name in sections}, factors)

    sound_speed = gas.sound_speed if gas else old.sound_speed
    volume = old.plenum_volume * (sound_speed / old.sound_speed) ** 2 * flows / pressures
    ratios, head_error = pressures * old_suction / design.suction, base.estimated["head_error"]
    valve = f"{design.throttle_constant:.5g} kg/s/Pa^0.5"
    settings = {
        "model": "single_stage",
        "demo": "",
        "parameters.design_pressure": PRESSURE.show(design.pressure),
        "parameters.design_flow": MASS_FLOW.show(design.flow),
        "parameters.sound_speed": f"{sound_speed:.4g} m/s",
        "parameters.plenum_volume": f"{volume:.3g} m^3",
        "parameters.duct_area": f"{old.duct_area * flows / pressures:.3g} m^2",
        "parameters.throttle_constant": valve,
        "parameters.recycle_constant": valve,
        "estimator.states.head_error.drift": rounded(head_error.drift * ratios, 3),
        "estimator.states.head_error.uncertainty": rounded(head_error.uncertainty * ratios, 3),
        "disturbances.head_error.min": rounded(base.disturbances["head_error"].min * ratios, 3),
        "disturbances.head_error.max": rounded(base.disturbances["head_error"].max * ratios, 3),
    }
    return merged(merged(nested(settings), scaled), nested(_levels(characteristic, design)))
