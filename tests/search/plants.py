"""The configs that are searched: every shipped preset with inputs added, and a few with other settings."""

from surgeline_core.config.document import Layer, shipped
from surgeline_core.config.load import load_config

OIL_DELAY_SCANS = 20
VARIANTS = {
    "gt2252+resume": {"supervision.on_reconnect": "resume"},
    "gt2252+no_positions": {"sensors.speed.fitted": False, "sensors.recycle_opening.fitted": False},
    "wet_gas+shadow": {"supervision.on_reconnect": "shadow"},
}
PLANTS = [*shipped("presets"), *VARIANTS]


def plant_config(plant):
    config = load_config(plant.partition("+")[0])
    oil_delay = f"{OIL_DELAY_SCANS * config.control.period:g} s"
    added = {
        "inputs": {"estop_ok": {}, "drive_ready": {}, "oil_pressure": {"unit": "bar", "nominal": "3 bar"}},
        "interlocks": {
            "estop": {"signal": "estop_ok", "require": True},
            "drive_not_ready": {"signal": "drive_ready", "require": True, "action": "block_start"},
            "low_oil": {"signal": "oil_pressure", "min": "2 bar", "delay": oil_delay},
        },
    }
    return config.with_layers(Layer("the search", added)).with_settings(VARIANTS.get(plant, {}))
