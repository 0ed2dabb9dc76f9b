"""Checking whether a config's tuning was made for its present hardware.

`tuned_for` holds a checksum of the hardware, followed by a checksum of each limit that `surgeline tune` derived.
"""

import json
import zlib
from fnmatch import fnmatch

from surgeline_core.config.document import Layer, Table, flattened
from surgeline_core.config.validated import Config
from surgeline_core.plants.gt2252 import Gt2252
from surgeline_core.units import TIME, parse_quantity

# The description of a config that `commission --emulate` has written.
REHEARSAL = "A rehearsal of commissioning: its values were measured on the emulator, and do not hold for a rig"
_ACTUATOR_KEYS = {"min", "max", "rate", "fall_rate", "lag", "dead_time", "deadband"}
_SENSOR_KEYS = {"noise", "lag", "resolution"}
_HARDWARE_KEYS = (
    *("parameters.*", "valves.*", "flow_element.*", "io.cycle", "sensors.*.fitted"),
    *(f"actuators.*.{key}" for key in _ACTUATOR_KEYS - {"min", "max"}),
    *(f"sensors.*.{key}" for key in _SENSOR_KEYS),
)


def can_be_tuned(config: Config) -> bool:
    """Whether `tune` supports this plant: one stage with a speed drive and a recycle valve."""
    return isinstance(config.model, Gt2252) and "recycle_opening" in config.actuators


def _checksum(table: Table) -> str:
    """Return a checksum of the table. Numbers are rounded to six digits, so that a change of unit has no effect."""
    plain = json.loads(json.dumps(table, default=str), parse_float=lambda text: f"{float(text):.6g}")
    return f"{zlib.crc32(json.dumps(plain, sort_keys=True).encode()):08x}"


def _hardware_checksum(config: Config) -> str:
    hardware = config.model.hardware
    parts = {"parameters": config.model.parameters, "flow_element": hardware.flow_element}
    table = {name: part.model_dump(exclude_defaults=True, warnings=False) for name, part in parts.items() if part}
    for group, sections, keys in (
        ("valves", hardware.valves, None),
        ("actuators", config.actuators, _ACTUATOR_KEYS),
        ("sensors", config.sensors, _SENSOR_KEYS),
    ):
        table[group] = {
            name: section.model_dump(include=keys, exclude_defaults=True, warnings=False)
            for name, section in sections.items()
        }
    load = {name: config.disturbances[name].nominal for name in config.line_valves}
    return _checksum(table | {"io.cycle": config.io.cycle, "load": load})


def tuned_for(config: Config, limit_checksums: list[str]) -> str:
    """Return the value of `tuned_for` for this hardware and these checksums of derived limits."""
    return "-".join([_hardware_checksum(config), *limit_checksums])


def _latest_tuning(config: Config) -> tuple[Layer, list[str]]:
    """Return the last layer that holds a tuning, and the hardware keys that later layers set.

    A preset counts as a tuning. So does a file that `tune` wrote, and one that sets the gains of the law in use.
    """
    tuning = config.document.layers[0]
    changed: list[str] = []
    for layer in config.document.layers:
        keys = flattened(layer.table)
        sets_gains = any(key.startswith(f"laws.{config.control.law}.") for key in keys)
        if layer.is_shipped or "tuned_for" in keys or sets_gains:
            tuning = layer
            changed = []
        else:
            changed += [key for key in keys if any(fnmatch(key, pattern) for pattern in _HARDWARE_KEYS)]
    return tuning, changed


def _list_in_brackets(keys: list[str]) -> str:
    """List the first three groups of these keys, such as " (actuators.speed, io.cycle)"."""
    groups = list(dict.fromkeys(".".join(key.split(".")[:2]) for key in keys))
    if len(groups) > 3:
        groups = [*groups[:3], "…"]
    return f" ({', '.join(groups)})" if groups else ""


def outdated_tuning(config: Config) -> str | None:
    """Explain why the config's tuning may not suit its hardware. Returns None if the tuning is up to date."""
    tuning, changed = _latest_tuning(config)
    if "tuned_for" in tuning.table:
        is_up_to_date = str(tuning.table["tuned_for"]).startswith(_hardware_checksum(config))
    else:
        is_up_to_date = not changed
    if is_up_to_date:
        return None
    source = tuning.source
    if tuning.is_shipped:
        source = f"the preset {source.removeprefix('presets/').removesuffix('.toml')}"
    return f"the hardware has changed{_list_in_brackets(changed)}, but the tuning is still that of {source}"


def overlong_period(config: Config) -> str | None:
    """Say so if the period is longer than the preset or `tune` has found that the plant allows. Otherwise None."""
    vouched = [
        layer.table.get("control", {})
        for layer in config.document.layers
        if layer.is_shipped or "tuned_for" in layer.table
    ]
    limits = [control["max_period"] for control in vouched if "max_period" in control]
    if limits and config.control.period > parse_quantity(limits[-1], TIME) * (1 + 1e-9):
        return f"this plant needs a scan every {limits[-1]}; with a longer control.period, a surge may go unseen"
    return None
