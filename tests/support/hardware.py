"""Configs with the hardware of a data sheet."""

from surgeline_core.config.document import Layer
from surgeline_core.config.load import load_config

FLOW_ELEMENT = {
    "flow_element": {
        "flow": "0.3 kg/s",
        "differential_pressure": "50 mbar",
        "pressure": "1 bar",
        "temperature": "293 K",
    },
    "sensors.flow_dp": {"min": "0 mbar", "max": "50 mbar", "noise": "0.05 mbar", "lag": "0.05 s"},
    "sensors.suction_temperature": {"min": "-20 degC", "max": "80 degC", "noise": "0.03 K", "lag": "5 s"},
}
PRESETS = ("gt2252", "recycle_loop", "series_train", "co2_injection", "wet_gas")


def as_layers(settings):
    return [Layer.setting(key, value) for key, value in (settings or {}).items()]


def configured(preset, settings):
    return load_config(preset, as_layers(settings))
