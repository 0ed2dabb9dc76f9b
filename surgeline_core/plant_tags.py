"""The emulator's tags, derived from a config."""

from dataclasses import replace

from surgeline_core.config.inputs import labelled
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import State
from surgeline_core.tags import FAULT, HEARTBEAT, RUN, Kind, Role, Tag
from surgeline_core.units import DIFFERENTIAL_PRESSURE, FRACTION, MASS_FLOW, NUMBER, POWER, SHORT_TIME, TIME, Dimension

MAX_FAULT_DELAY = 5.0  # s; the longest dead time or link delay that a fault can set
# An output declares no range. These, in SI, are wide enough for any machine.
_OUTPUT_RANGES = {FRACTION: (-2.0, 2.0), NUMBER: (0.0, 10.0), POWER: (0.0, 1e8), DIFFERENTIAL_PRESSURE: (0.0, 1e6)}
_OTHER_OUTPUT_RANGE = (0.0, 1e3)


def signal_range(config: Config, name: str) -> tuple[float, float]:
    """Return the lowest and the highest value of a signal in SI, for a display or an OPC UA EURange."""
    signal = config.model.signals[name]
    if name in config.actuators:
        return config.actuators[name].lowest, config.actuators[name].max
    if ranged := config.disturbances.get(name) or config.true_sensors.get(name):
        return ranged.min, ranged.max
    if isinstance(signal, State):
        return signal.low, signal.high
    machine_flow = config.model.machines[0].signal("mass_flow")
    if signal.dimension == MASS_FLOW and name != machine_flow:
        return signal_range(config, machine_flow)
    return _OUTPUT_RANGES.get(signal.dimension, _OTHER_OUTPUT_RANGE)


def signal_tag(config: Config, group: str, name: str, writer: Role | None = None) -> Tag:
    """Return the tag `<group>.<name>` for a signal of the plant. `writer` is the lowest role that may write it."""
    signal = config.model.signals[name]
    if group == "Sensors":
        sensor = config.true_sensors[name]
        low, high = sensor.min, sensor.max
        label = sensor.label
    else:
        low, high = signal_range(config, name)
        label = config.actuators[name].label if group == "Commands" else ""
    description = labelled(signal.description, label)
    return Tag(f"{group}.{name}", description, signal.dimension, low, high, writer=writer, label=label)


def setpoint_tags(config: Config) -> list[Tag]:
    """Return the `Setpoints.*` tags, in the order of `config.setpoints`."""
    tags = []
    for name, setpoint in config.setpoints.items():
        signal = config.model.signals[name]
        description = f"Set point: {signal.description.lower()}"
        tags.append(
            Tag(f"Setpoints.{name}", description, signal.dimension, setpoint.min, setpoint.max, writer=Role.OPERATOR)
        )
    return tags


def heartbeat_tag(writer: Role | None = None) -> Tag:
    """Return the tag of the controller's heartbeat."""
    return Tag(HEARTBEAT, "Changes with every scan; 0 releases the plant", kind=Kind.COUNTER, writer=writer)


def output_tags(writer: Role | None = None) -> list[Tag]:
    """Return the tags of the controller's two Boolean outputs, run and fault."""
    return [
        Tag(RUN, "True from a start until the stop is complete", kind=Kind.FLAG, writer=writer),
        Tag(FAULT, "True while a trip is latched", kind=Kind.FLAG, writer=writer),
    ]


def fault_tags(config: Config) -> list[Tag]:
    """Return the `Faults.*` tags, which inject faults into the emulator's sensors, actuators, inputs and link."""

    def flag(name: str, description: str) -> Tag:
        return Tag(f"Faults.{name}", description, kind=Kind.FLAG, writer=Role.OPERATOR)

    def analog(name: str, description: str, dimension: Dimension, low: float, high: float) -> Tag:
        return Tag(f"Faults.{name}", description, dimension, low, high, writer=Role.OPERATOR)

    tags = []
    for name, sensor in config.true_sensors.items():
        unit = config.model.signals[name].dimension
        span = sensor.span
        tags += [
            analog(f"{name}.bias", "Added to the reading", unit, -span, span),
            analog(f"{name}.drift", "Rate at which an added error grows", unit.per_second(), -span, span),
            analog(f"{name}.noise", "Standard deviation of extra noise", unit, 0.0, span),
            analog(f"{name}.spikes", "Added to one reading in twenty", unit, -span, span),
            flag(f"{name}.freeze", "The reading keeps its last value"),
            flag(f"{name}.dropout", "The reading is not a number"),
            flag(f"{name}.bad_status", "The reading has a Bad status"),
        ]
    for name, actuator in config.true_actuators.items():
        unit = config.model.signals[name].dimension
        tags += [
            flag(f"{name}.stuck", "The actuator stays where it is"),
            analog(f"{name}.stiction", "Change of command that it takes to move", unit, 0.0, actuator.span),
            analog(f"{name}.dead_time", "Time before a command takes effect", TIME, 0.0, MAX_FAULT_DELAY),
        ]
    tags += [flag(f"{name}.bad_status", "The input has a Bad status") for name in config.true_inputs]
    return [
        *tags,
        analog("link.delay", "Time that commands and heartbeats take to arrive", TIME, 0.0, MAX_FAULT_DELAY),
        analog("link.loss", "Share of samples and commands that are lost", FRACTION, 0.0, 1.0),
    ]


def plant_tags(config: Config) -> list[Tag]:
    """Return every tag of the emulator, in the order of its process image."""
    cycles = [machine.signal("Truth.surge_cycles") for machine in config.model.machines]
    return [
        *(signal_tag(config, "Sensors", name) for name in config.true_sensors),
        *(signal_tag(config, "Truth", name) for name in config.true_dynamics.index),
        *(Tag(name, "Times that the flow has collapsed", kind=Kind.COUNTER) for name in cycles),
        *(signal_tag(config, "Commands", name, Role.OPERATOR) for name in config.actuators),
        heartbeat_tag(Role.OPERATOR),
        *(signal_tag(config, "Disturbances", name, Role.OPERATOR) for name in config.disturbances),
        *(replace(tag, writer=Role.OPERATOR) for tag in config.true_inputs.values()),
        *output_tags(Role.OPERATOR),
        Tag("Emulator.time", "Emulated time since the start", TIME, 0.0, 1e9),
        Tag("Emulator.missed_steps", "Steps that ran more than one step late", kind=Kind.COUNTER),
        Tag("Emulator.watchdog_tripped", "The heartbeat stopped, and the safe action holds", kind=Kind.FLAG),
        *(
            Tag(f"Emulator.lateness_{name}", f"Lateness of a step's start, {name}", SHORT_TIME, 0.0, 1.0)
            for name in ("p50", "p99", "p999", "max")
        ),
        *fault_tags(config),
    ]
