"""Settings that give a rig inputs and interlocks, and readings that the emulator has no fault for."""

import math

from surgeline_core.tags import Quality

MARKUP = "<img src=x onerror=alert(1)>"
ESTOP, READY, OIL = "Inputs.estop_ok", "Inputs.drive_ready", "Inputs.oil_pressure"
UNLABELLED_INPUTS = {
    "inputs.estop_ok": {},
    "inputs.drive_ready": {},
    "inputs.oil_pressure": {"unit": "bar", "nominal": "3 bar"},
    "interlocks.estop": {"signal": "estop_ok", "require": True},
    "interlocks.drive_not_ready": {"signal": "drive_ready", "require": True, "action": "block_start"},
    "interlocks.low_oil": {"signal": "oil_pressure", "min": "2 bar", "delay": "1 s"},
}
INPUTS = UNLABELLED_INPUTS | {"inputs.estop_ok": {"label": "XS100"}}
BEARING = {"inputs.bearing": {"unit": "degC", "nominal": "60 degC"}}
# For what shows inputs to people. One input has no interlock, and some of the texts must be escaped.
DESCRIBED_INPUTS = {
    **INPUTS,
    **BEARING,
    "inputs.estop_ok.description": "Emergency stop circuit closed",
    "inputs.drive_ready.description": MARKUP,
    "inputs.drive_ready.label": "<b>XS101",
    "inputs.oil_pressure.description": "Bearing oil",
    "inputs.oil_pressure.label": "PT201",
    "sensors.discharge_pressure.label": "PT102",
    "actuators.recycle_opening.label": "FV103",
}


def with_inputs(config):
    return config.with_settings(INPUTS)


def mark(reading, config, tag, quality):
    """Give a sensor or an input the link's verdict."""
    group, _, name = tag.partition(".")
    field, names = ("qualities", config.sensors) if group == "Sensors" else ("input_qualities", config.inputs)
    setattr(reading, field, [quality if n == name else q for n, q in zip(names, getattr(reading, field), strict=True)])


def hide_recycle_valve(reading, config):
    """Its command is not read back, and its position is Bad."""
    reading.present_commands[list(config.actuators).index("recycle_opening")] = math.nan
    mark(reading, config, "Sensors.recycle_opening", Quality.BAD)


def alter_readings(station, change, *arguments):
    """From now on, `change(reading, config, *arguments)` sees each reading before the scan does."""
    link = station.simulation.cycle.link
    read = link.read

    def altered():
        change(reading := read(), station.config, *arguments)
        return reading

    link.read = altered
