"""The emulator's tags, derived from a config."""

from dataclasses import replace

from surgeline_core.config.inputs import labelled
from surgeline_core.config.load import Config
from surgeline_core.physics.model import State
from surgeline_core.tags import FAULT, HEARTBEAT, RUN, Kind, Role, Tag
from surgeline_core.units import DIFFERENTIAL_PRESSURE, FRACTION, MASS_FLOW, NUMBER, POWER, SHORT_TIME, TIME

MAX_DEAD_TIME = 5.0


def signal_range(config: Config, name: str) -> tuple[float, float]:
    """The range that a display or an EURange should give a signal."""
    signal = config.model.signals[name]
    if name in config.actuators:
        return config.actuators[name].lowest, config.actuators[name].max
    if ranged := config.disturbances.get(name) or config.true_sensors.get(name):
        return ranged.min, ranged.max
    if isinstance(signal, State):
        return signal.low, signal.high
    flow = signal_range(config, config.model.machines[0].signal("mass_flow")) if signal.dimension == MASS_FLOW else None
    # Outputs declare no range of their own; these are wide enough for any machine.
    wide = {FRACTION: (-2.0, 2.0), NUMBER: (0.0, 10.0), POWER: (0.0, 1e8), DIFFERENTIAL_PRESSURE: (0.0, 1e6)}
    return flow or wide.get(signal.dimension, (0.0, 1e3))


def signal_tag(config: Config, group: str, name: str, writer: Role | None = None) -> Tag:
    signal = config.model.signals[name]
    sensor = config.true_sensors[name] if group == "Sensors" else None
    low, high = (sensor.min, sensor.max) if sensor else signal_range(config, name)
    device = sensor or (config.actuators[name] if group == "Commands" else None)
    label = device.label if device else ""
    description = labelled(signal.description, label)
    return Tag(f"{group}.{name}", description, signal.dimension, low, high, writer=writer, label=label)


def setpoint_tags(config: Config) -> list[Tag]:
    tags = []
    for name, setpoint in config.setpoints.items():
        signal = config.model.signals[name]
        described = f"Setpoints.{name}", f"Set point: {signal.description.lower()}", signal.dimension
        tags.append(Tag(*described, setpoint.min, setpoint.max, writer=Role.OPERATOR))
    return tags


def heartbeat_tag(writer: Role | None = None) -> Tag:
    return Tag(HEARTBEAT, "Changes with every scan; 0 releases the plant", kind=Kind.COUNTER, writer=writer)


def output_tags(writer: Role | None = None) -> list[Tag]:
    return [
        Tag(RUN, "True from a start until the stop is complete", kind=Kind.FLAG, writer=writer),
        Tag(FAULT, "True while a trip is latched", kind=Kind.FLAG, writer=writer),
    ]


def fault_tags(config: Config) -> list[Tag]:
    def flag(name: str, description: str) -> Tag:
        return Tag(f"Faults.{name}", description, kind=Kind.FLAG, writer=Role.OPERATOR)

    def analog(name: str, description: str, *unit_and_range: object) -> Tag:
        return Tag(f"Faults.{name}", description, *unit_and_range, writer=Role.OPERATOR)  # type: ignore[arg-type,misc]

    tags = []
    for name, sensor in config.true_sensors.items():
        unit, span = config.model.signals[name].dimension, sensor.span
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
            analog(f"{name}.dead_time", "Time before a command takes effect", TIME, 0.0, MAX_DEAD_TIME),
        ]
    tags += [flag(f"{name}.bad_status", "The input has a Bad status") for name in config.true_inputs]
    return [
        *tags,
        analog("link.delay", "Time that commands and heartbeats take to arrive", TIME, 0.0, MAX_DEAD_TIME),
        analog("link.loss", "Share of samples and commands that are lost", FRACTION, 0.0, 1.0),
    ]


def plant_tags(config: Config) -> list[Tag]:
    """Every tag of the emulator, in the order of its process image."""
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
