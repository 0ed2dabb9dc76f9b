"""The form that `surgeline init --data-sheet` gives: each value of the hardware, its unit, and where to find it."""

import json
from collections.abc import Iterator
from pathlib import Path

from surgeline.commissioning.starter_config import extends_lines
from surgeline_core.config.document import flattened
from surgeline_core.config.validated import Config
from surgeline_core.units import PRESSURE

# One line of the form: a config key, an example value, and a hint that gives the unit and where to find the value.
# The example is shown if the config has no value. If it is None too, the line is left out.
Entry = tuple[str, object, str]
_PARAMETERS: tuple[Entry, ...] = (
    ("plenum_volume", None, "m^3 or l: vessel and pipes from the compressor to the valves, from the drawing"),
    ("duct_area", None, "m^2 or cm^2: the cross-section of the compressor's inlet pipe"),
    ("duct_length", None, "m: the pipe from the inlet, through the compressor, to the vessel"),
)
_VALVE: tuple[Entry, ...] = (
    ("kvs", 25, "m^3/h, as a plain number: on the name plate; write cv in place of kvs for a Cv"),
    ("trim", "linear", "or equal_percentage, quick_opening, butterfly: the data sheet's 'characteristic'"),
    ("rangeability", 50, "a plain number, such as 30 or 50: it matters only for equal_percentage"),
    ("xt", 0.7, "a plain number: the pressure differential ratio factor, if the data sheet has it"),
)
_DRIVE: tuple[Entry, ...] = (
    ("max", None, "{unit}: the most that may be commanded, from the compressor's or the drive's rating"),
    ("rate", None, "{unit}/s: the drive's range divided by its acceleration time"),
    ("lag", "0.5 s", "s: the time to 63 % of a small step, from a trend"),
)
_VALVE_ACTUATOR: tuple[Entry, ...] = (
    ("rate", "50 %/s", "%/s: 100 % divided by the opening time on the actuator's data sheet"),
    ("fall_rate", "20 %/s", "%/s: the same for the closing time"),
    ("dead_time", "0.2 s", "s: Td in the positioner's step test, often 0.1 to 0.4 s"),
    ("lag", "0.1 s", "s: the time to 63 % of a small step, after the dead time"),
    ("deadband", "0.5 %", "%: the positioner's dead band"),
)
_FLOW_ELEMENT: tuple[Entry, ...] = (
    ("flow", "0.25 kg/s", "kg/s: the design flow on the calculation sheet of the orifice or venturi"),
    ("differential_pressure", "60 mbar", "mbar: at that flow"),
    ("pressure", "1.013 bar", "bar, absolute: upstream, on the same sheet"),
    ("temperature", "20 degC", "degC or K: on the same sheet"),
)
_NOISE_SOURCE = "a sixth of the spread of a steady reading"
_TRANSMITTER_LAG: Entry = ("lag", "0.1 s", "s: its response time plus the damping that is set in it")
_THERMOMETER: tuple[Entry, ...] = (
    ("min", "-20 degC", "degC or K: the transmitter's calibrated range, from"),
    ("max", "80 degC", "degC or K: to"),
    ("noise", "0.05 K", "K: " + _NOISE_SOURCE),
    ("lag", "5 s", "s: its response time in the flowing gas"),
)
_FLOW_TRANSMITTER: tuple[Entry, ...] = (
    ("min", "0 mbar", "mbar: the transmitter's calibrated range, from"),
    ("max", "70 mbar", "mbar: to"),
    ("noise", "0.1 mbar", "mbar: " + _NOISE_SOURCE),
    _TRANSMITTER_LAG,
)
_TRANSMITTER: tuple[Entry, ...] = (
    ("min", None, "{unit}: the transmitter's calibrated range, from"),
    ("max", None, "{unit}: to"),
    ("noise", None, _NOISE_SOURCE),
    _TRANSMITTER_LAG,
)
_SETPOINT: tuple[Entry, ...] = (
    ("initial", None, "{unit}: where you usually run"),
    ("max", None, "{unit}: the most that an operator may ask for; lower it to below the overpressure trip"),
)
_TIMING: tuple[Entry, ...] = (
    ("io.cycle", "20 ms", "ms: the PLC's task cycle, or its OPC UA server's sampling interval if that is longer"),
    ("plant.watchdog", "0.2 s", "s: how long the PLC's watchdog waits for the heartbeat"),
)
_EMERGENCY_STOP: tuple[Entry, ...] = (
    ("inputs.estop_ok.description", "Emergency stop circuit closed", "a contact that the PLC reads"),
    ("interlocks.estop.signal", "estop_ok", "the machine trips unless this input"),
    ("interlocks.estop.require", True, "has this value"),
)


def _under(prefix: str, entries: tuple[Entry, ...], unit: str = "") -> list[Entry]:
    """Put `prefix` before each entry's key, and fill `unit` into its hint."""
    return [(f"{prefix}.{key}", example, hint.format(unit=unit)) for key, example, hint in entries]


def _transmitter_sections(config: Config) -> Iterator[tuple[str, list[Entry]]]:
    machines = config.model.machines
    flow_title = (
        "Flow element at the inlet. Without a flow, the surge margin rests on the valves' data sheets.\n"
        "## For a flow meter, write mass_flow in place of flow_dp, with values in kg/s, and leave flow_element out."
    )
    yield flow_title, _under("flow_element", _FLOW_ELEMENT)
    for machine in machines:
        yield flow_title, _under(f"sensors.{machine.signal('flow_dp')}", _FLOW_TRANSMITTER)
    for name in (machine.signal("suction_temperature") for machine in machines):
        yield "Inlet temperature, if it is measured", _under(f"sensors.{name}", _THERMOMETER)
    for name, sensor in config.sensors.items():
        if not name.startswith(("flow_dp", "suction_temperature")):
            signal = config.model.signals[name]
            unit = "bar, absolute" if signal.dimension == PRESSURE else signal.dimension.display
            entries = (
                _TRANSMITTER if sensor.required else (("fitted", True, "false if the rig has none"), *_TRANSMITTER)
            )
            yield f"Transmitter: {signal.description.lower()}", _under(f"sensors.{name}", entries, unit)


def _sections(config: Config) -> Iterator[tuple[str, list[Entry]]]:
    """Yield each heading of the form with its entries. The same heading may come several times in a row."""
    model, machines = config.model, config.model.machines

    def unit(signal: str) -> str:
        return model.signals[signal].dimension.display

    yield "Pipework", _under("parameters", _PARAMETERS)
    for name in ("suction_pressure", "back_pressure"):
        if name in config.disturbances:
            hint = f"bar, absolute: {model.signals[name].description.lower()}, in normal operation"
            yield "Pipework", [(f"disturbances.{name}.nominal", None, hint)]
    for valve in model.valves:
        actuator = _under(f"actuators.{valve}", _VALVE_ACTUATOR) if valve in config.actuators else []
        yield model.signals[valve].description, _under(f"valves.{valve}", _VALVE) + actuator
    for machine in machines:
        yield "Drive", _under(f"actuators.{machine.drive}", _DRIVE, unit(machine.drive))
    for name in config.setpoints:
        yield "Set point", _under(f"setpoints.{name}", _SETPOINT, unit(name))
    for name, interlock in config.interlocks.items():
        if interlock.signal in model.signals and interlock.action == "trip":
            hint = f"{unit(interlock.signal)}: the machine trips above this; from its rating"
            yield "Limits", [(f"interlocks.{name}.max", None, hint)]
    yield from _transmitter_sections(config)
    yield "Emergency stop. Use all three lines.", list(_EMERGENCY_STOP)
    yield "PLC", list(_TIMING)


def data_sheet_form(name: str, config: Config, out: Path | None = None) -> str:
    """Return the text of a config that extends `name`, with a commented line for each value of the hardware.

    The text changes nothing until the user removes the `#` from a line.

    Args:
        name: The preset or file to extend.
        config: That preset or file, loaded.
        out: The file that the text will be written to.
    """
    inherited = flattened(config.document.table)
    text = (
        "## Your hardware's data sheet. Remove the # from each line that you know, and enter your value. Those shown\n"
        "## are inherited or examples, and often faster than real hardware.\n"
        "## Then run: surgeline tune THIS_FILE --out tuned.toml\n"
    ) + extends_lines(name, out)
    last_heading = ""
    for heading, entries in _sections(config):
        for key, example, hint in entries:
            # A valve has either a Kvs or a Cv. Show the one that the config uses.
            if key.endswith(".kvs") and (cv_key := f"{key.removesuffix('kvs')}cv") in inherited:
                key = cv_key
            value = inherited.get(key, example)
            if value is None:
                continue
            if heading != last_heading:
                text += f"\n## {heading}\n"
                last_heading = heading
            setting = f"{key} = {json.dumps(value, ensure_ascii=False)}"
            text += f"# {setting:<50} # {hint}\n"
    return text
