"""Telling whether a config's tuning was made for its present hardware.

`tuned_for` holds a checksum of the hardware, and then one of each limit that `surgeline tune` derived for it.
"""

import json
import zlib
from fnmatch import fnmatch

from surgeline_core.config.document import Table, flattened
from surgeline_core.config.load import Config
from surgeline_core.plants.gt2252 import Gt2252

_ACTUATOR_KEYS = {"min", "max", "rate", "fall_rate", "lag", "dead_time", "deadband"}
_SENSOR_KEYS = {"noise", "lag", "resolution"}
_HARDWARE_KEYS = (
    *("parameters.*", "valves.*", "flow_element.*", "io.cycle", "sensors.*.fitted"),
    *(f"actuators.*.{key}" for key in _ACTUATOR_KEYS - {"min", "max"}),
    *(f"sensors.*.{key}" for key in _SENSOR_KEYS),
)


def can_be_tuned(config: Config) -> bool:
    return isinstance(config.model, Gt2252) and "recycle_opening" in config.actuators


def _checksum(table: Table) -> str:
    """Numbers count to six digits, so that a change of unit is no change."""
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
            n: s.model_dump(include=keys, exclude_defaults=True, warnings=False) for n, s in sections.items()
        }
    load = {name: config.disturbances[name].nominal for name in config.line_valves}
    return _checksum(table | {"io.cycle": config.io.cycle, "load": load})


def tuned_for(config: Config, limit_checksums: list[str]) -> str:
    return "-".join([_hardware_checksum(config), *limit_checksums])


def outdated_tuning(config: Config) -> str | None:
    """Why the tuning may not suit the hardware. A file that sets the gains of the law in use counts as a tuning."""
    changed: dict[str, None] = {}
    tuning = config.document.layers[0]
    for layer in config.document.layers:
        keys = flattened(layer.table)
        if layer.is_shipped or "tuned_for" in keys or any(k.startswith(f"laws.{config.control.law}.") for k in keys):
            changed, tuning = {}, layer
        else:
            changed |= {key: None for key in keys if any(fnmatch(key, pattern) for pattern in _HARDWARE_KEYS)}
    if "tuned_for" in tuning.table:
        if str(tuning.table["tuned_for"]).startswith(_hardware_checksum(config)):
            return None
    elif not changed:
        return None
    groups = list(dict.fromkeys(".".join(key.split(".")[:2]) for key in changed))
    which = f" ({', '.join(groups[:3])}{', …' * (len(groups) > 3)})" if groups else ""
    whose = (
        f"the preset {tuning.source.removeprefix('presets/').removesuffix('.toml')}"
        if tuning.is_shipped
        else tuning.source
    )
    return f"the hardware has changed{which}, but the tuning is still that of {whose}"
