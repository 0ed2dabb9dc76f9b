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
from surgeline_core.config.load import DEFAULT_CONFIG, load_config
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.physics.stage_map import StageMap
from surgeline_core.plants.gt2252 import Gt2252
from surgeline_core.units import MASS_FLOW, PRESSURE, SPEED

MapKind = Literal["speed_lines", "polynomial"]
# The longest integration step, in time constants of the fastest mode. Runge-Kutta is stable up to 2.785.
RK4_STEP_LIMIT = 2.7
# A map is taken to be of the default rig's machine if its top speed, flow and inlet pressure are within this factor.
SAME_MACHINE = 1.25


@dataclass(frozen=True)
class MapConfig:
    """A config with a fitted map.

    Attributes:
        base: The preset or file that it extends.
        table: The settings that it lays over `base`.
        config: The result, loaded.
        notes: Remarks for the user.
    """

    base: str
    table: Table
    config: Config
    notes: list[str]


def _is_same_machine(fit: MapFit, base: Config) -> bool:
    top_speed = fit.speed_lines.max_speed
    suction = base.disturbances["suction_pressure"].nominal
    ratios = (
        top_speed / base.model.speed_range[1],
        float(fit.speed_lines.surge_flow(top_speed) / base.model.map_surge_flow(top_speed)),
        fit.measured.inlet.pressure / suction if fit.measured.inlet else 1.0,
    )
    return all(1 / SAME_MACHINE < ratio < SAME_MACHINE for ratio in ratios)


def _quadratic_has_peak(fit: MapFit) -> bool:
    """Whether the quadratic was fitted, and has a peak at a positive flow on every speed line."""
    if "polynomial" not in fit.tables:
        return False
    # Π = c1 + c2·w + c3·N + c4·w² + c5·w·N + c6·N² has its peak at w = −(c2 + c5·N) / (2·c4), if c4 < 0.
    _, c2, _, c4, c5, _ = fit.tables["polynomial"]["coefficients"]
    return c4 < 0 and min(c2 + c5 * line.speed / SPEED.scale / 1e3 for line in fit.speed_lines.lines) > 0


def _map_table(fit: MapFit, kind: MapKind, old_map: StageMap) -> Table:
    """Return the table that replaces `old_map`."""
    if kind == "polynomial" and not _quadratic_has_peak(fit):
        raise BadInputError(
            f"{fit.measured.name}: the quadratic has no peak at a positive flow, so it cannot model surge; "
            "use --kind speed_lines"
        )
    # The new map would inherit these keys from the old one, so they are set back to their defaults.
    defaults = {"head_scale": 1.0, "surge_limit": "peak"}
    resets = {key: value for key, value in defaults.items() if getattr(old_map, key) != value}
    return resets | fit.tables[kind]


def _adapted_rig(fit: MapFit, base: Config) -> tuple[Table, list[str]]:
    """Return settings that limit the base's drive to the map's speeds and give it the map's inlet, and notes."""
    drive = base.actuators["speed"]
    measured = fit.measured
    settings: dict[str, object] = {}
    notes = []
    low = max(drive.min, fit.speed_lines.min_speed)
    high = min(drive.max, fit.speed_lines.max_speed)
    if low >= high:
        raise BadInputError(f"{measured.name}: none of its speeds is in the range of --base's drive; leave --base out")
    if not (math.isclose(low, drive.min, rel_tol=1e-5) and math.isclose(high, drive.max, rel_tol=1e-5)):
        limits = {"min": low, "max": high}
        if drive.start:
            limits["start"] = min(max(drive.start, low), high)
        settings["actuators.speed"] = {key: SPEED.show(value) for key, value in limits.items()}
        notes.append(f"The drive is limited to the map's speeds, {SPEED.show(low)} to {SPEED.show(high)}.")
    if measured.inlet:
        settings["disturbances.suction_pressure.nominal"] = PRESSURE.show(measured.inlet.pressure)
    if measured.gas:
        settings["parameters.sound_speed"] = f"{measured.gas.sound_speed:.4g} m/s"
    return nested(settings), notes


def _substeps(fit: MapFit, config: Config, *, plant_only: bool) -> Table:
    """Return a shorter integration step for the emulator and the filter, where the new map needs one.

    Near choke a speed line is steep, which makes the flow's dynamics fast.
    """
    model, lines = config.true_model, fit.speed_lines
    speeds = np.linspace(lines.min_speed, lines.max_speed, 200)
    flows = evaluate(lines.end_flow, speeds)[:, None] * np.linspace(0.5, 1.05, 56)
    ratios = evaluate(model.map_pressure_ratio, flows.ravel(), speeds.repeat(flows.shape[1])).reshape(flows.shape)
    steepest = np.abs(np.diff(ratios) / np.diff(flows)).max()
    # The flow's eigenvalue is λ = duct area / duct length · suction pressure · |dΨ/dw|, and step ≤ RK4_STEP_LIMIT / λ.
    duct = model.parameters.duct_area / model.parameters.duct_length
    longest = RK4_STEP_LIMIT / (duct * config.disturbances["suction_pressure"].max * steepest)
    # Round down to a multiple of 5 µs, but use at least 10 µs.
    step = f"{max(math.floor(longest * 2e5), 2) / 200:g} ms"
    substeps = {"plant": config.plant.substep}
    if not plant_only:
        substeps["estimator"] = config.estimator.substep
    return {name: {"substep": step} for name, substep in substeps.items() if substep > longest}


def _starting_point_notes(fit: MapFit, config: Config) -> list[str]:
    """Describe where the plant starts on its new map."""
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
    """Build a config with the fitted map. Raises BadInputError if the map does not suit `kind` or the base.

    Args:
        kind: Which of the fits to use.
        base_name: The preset or file whose rig and tuning to keep. Without one, the default rig is kept for a
            machine of its size, and is scaled for any other machine.
        plant_only: Give the new map only to the emulator. The controller keeps the old one.
    """
    name = base_name or DEFAULT_CONFIG
    base = load_config(name)
    if not isinstance(base.model, Gt2252):
        raise BadInputError(f"--base {name}: its model, {base.model_name}, has a map of its own form; leave --base out")
    old_map = (base.true_model if plant_only else base.model).parameters.map
    characteristic = _map_table(fit, kind, old_map)

    if plant_only:
        table: Table = {"plant": {"parameters": {"map": characteristic}}}
        notes = [f"Only the emulator has the new map. The controller keeps that of {name}."]
    elif base_name or _is_same_machine(fit, base):
        rig, notes = _adapted_rig(fit, base)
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

    file = Path(fit.measured.name).name
    valid_file_name = file.encode(errors="replace").decode()  # TOML must be valid UTF-8, but a file's name need not be
    table = {"description": f"{Path(name).stem} with the map of {valid_file_name}"} | table
    source = f"the config fitted to {file}"
    table = merged(table, _substeps(fit, base.with_layers(Layer(source, table)), plant_only=plant_only))
    config = base.with_layers(Layer(source, table))
    return MapConfig(name, table, config, notes + _starting_point_notes(fit, config))
