"""The config that puts a fitted map into the emulator and the controller."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from surgeline.commissioning.config_text import nested
from surgeline.commissioning.maps.map_fit import MapFit, evaluate
from surgeline.commissioning.maps.rig_sizing import sized_rig
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.document import Layer, Table, merged
from surgeline_core.config.load import DEFAULT_CONFIG, Config, load_config
from surgeline_core.errors import BadInputError
from surgeline_core.plants.gt2252 import Gt2252
from surgeline_core.units import MASS_FLOW, PRESSURE, SPEED

MapKind = Literal["speed_lines", "polynomial"]
RK4_REACH = 2.7  # Runge-Kutta is stable up to a step of 2.785 time constants
SAME_MACHINE = 1.25  # a map whose top speed, flow and inlet pressure are within this factor of the default rig's


@dataclass(frozen=True)
class MapConfig:
    base: str
    table: Table
    config: Config
    notes: list[str]


def _is_same_machine(fit: MapFit, base: Config) -> bool:
    top, suction = fit.speed_lines.max_speed, base.disturbances["suction_pressure"].nominal
    ratios = (
        top / base.model.speed_range[1],
        float(fit.speed_lines.surge_flow(top) / base.model.map_surge_flow(top)),
        fit.measured.inlet.pressure / suction if fit.measured.inlet else 1.0,
    )
    return all(1 / SAME_MACHINE < ratio < SAME_MACHINE for ratio in ratios)


def _map_table(fit: MapFit, kind: MapKind) -> Table:
    table = fit.tables.get(kind)
    if kind == "polynomial":
        _, c2, _, c4, c5, _ = table["coefficients"] if table else [0.0] * 6
        if c4 >= 0 or min(c2 + c5 * line.speed / SPEED.scale / 1e3 for line in fit.speed_lines.lines) <= 0:
            raise BadInputError(
                f"{fit.measured.name}: the quadratic has no peak at a positive flow, so it cannot model surge; "
                "use --kind speed_lines"
            )
    assert table is not None
    return table


def _within_map(fit: MapFit, base: Config) -> tuple[Table, list[str]]:
    """Keep the drive to the speeds that were measured, and take over the inlet."""
    drive, measured, settings, notes = base.actuators["speed"], fit.measured, dict[str, object](), []
    low, high = max(drive.min, fit.speed_lines.min_speed), min(drive.max, fit.speed_lines.max_speed)
    if low >= high:
        raise BadInputError(f"{measured.name}: none of its speeds is in the range of --base's drive; leave --base out")
    if not (math.isclose(low, drive.min, rel_tol=1e-5) and math.isclose(high, drive.max, rel_tol=1e-5)):
        limits = {"min": low, "max": high} | ({"start": min(max(drive.start, low), high)} if drive.start else {})
        settings["actuators.speed"] = {key: SPEED.show(value) for key, value in limits.items()}
        notes.append(f"The drive is limited to the map's speeds, {SPEED.show(low)} to {SPEED.show(high)}.")
    if measured.inlet:
        settings["disturbances.suction_pressure.nominal"] = PRESSURE.show(measured.inlet.pressure)
    if measured.gas:
        settings["parameters.sound_speed"] = f"{measured.gas.sound_speed:.4g} m/s"
    return nested(settings), notes


def _substeps(fit: MapFit, config: Config, *, plant_only: bool) -> Table:
    """Near choke a speed line is steep, which makes the flow fast: its rate is Ac/Lc · p01 · |dΨ/dw|."""
    model, lines = config.true_model, fit.speed_lines
    speeds = np.linspace(lines.min_speed, lines.max_speed, 200)
    flows = evaluate(lines.end_flow, speeds)[:, None] * np.linspace(0.5, 1.05, 56)
    ratios = evaluate(model.map_pressure_ratio, flows.ravel(), speeds.repeat(flows.shape[1])).reshape(flows.shape)
    steepest = np.abs(np.diff(ratios) / np.diff(flows)).max()
    duct = model.parameters.duct_area / model.parameters.duct_length
    longest = RK4_REACH / (duct * config.disturbances["suction_pressure"].max * steepest)
    step = f"{max(math.floor(longest * 2e5), 2) / 200:g} ms"
    present = {"plant": config.plant.substep} | ({} if plant_only else {"estimator": config.estimator.substep})
    return {name: {"substep": step} for name, substep in present.items() if substep > longest}


def _checked(fit: MapFit, config: Config) -> list[str]:
    """Where the plant starts on its new map."""
    try:
        point = operating_point(config, config.true_dynamics).signals
    except ValueError:
        return ["The plant has no steady state at its first set point; set setpoints.discharge_pressure.initial."]
    shown = ((PRESSURE, "discharge_pressure"), (SPEED, "speed"), (MASS_FLOW, "mass_flow"))
    place = ", ".join(dimension.show(point[name]) for dimension, name in shown)
    notes = [f"The plant starts at {place}, with a surge margin of {100 * point['surge_margin']:.0f} %."]
    if point["mass_flow"] > float(fit.speed_lines.end_flow(point["speed"])):
        notes.append("That is beyond the measured points; check parameters.throttle_constant.")
    return notes


def map_config(fit: MapFit, kind: MapKind, base_name: str | None, *, plant_only: bool) -> MapConfig:
    """Without a base, the default rig is kept for a machine of its size, and is scaled for any other."""
    name = base_name or DEFAULT_CONFIG
    base, file = load_config(name), Path(fit.measured.name).name
    if not isinstance(base.model, Gt2252):
        raise BadInputError(f"--base {name}: its model, {base.model_name}, has a map of its own form; leave --base out")
    characteristic = _map_table(fit, kind)
    old_map = (base.true_model if plant_only else base.model).parameters.map
    defaults = {"head_scale": 1.0, "surge_limit": "peak"}
    characteristic = {key: value for key, value in defaults.items() if getattr(old_map, key) != value} | characteristic
    if plant_only:
        table: Table = {"plant": {"parameters": {"map": characteristic}}}
        notes = [f"Only the emulator has the new map. The controller keeps that of {name}."]
    elif base_name or _is_same_machine(fit, base):
        rig, notes = _within_map(fit, base)
        table = merged(rig, {"parameters": {"map": characteristic}})
        notes.insert(
            0, f"Plenum, valves, limits and tuning are those of {name}. For your own: `init --data-sheet`, then `tune`."
        )
    else:
        table = merged(sized_rig(fit, base), {"parameters": {"map": characteristic}})
        notes = [
            f"This is not the machine of {name}, so all but the map is assumed: that rig, scaled to the map. "
            "Before you control a real machine, fill in `init --data-sheet` for this file, and run `tune` on that."
        ]
    table = {"description": f"{Path(name).stem} with the map of {file.encode(errors='replace').decode()}"} | table
    source = f"the config fitted to {file}"
    table = merged(table, _substeps(fit, base.with_layers(Layer(source, table)), plant_only=plant_only))
    config = base.with_layers(Layer(source, table))
    return MapConfig(name, table, config, notes + _checked(fit, config))
