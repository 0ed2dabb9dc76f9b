"""Every alarm that a config can raise, and which of them are active."""

from collections.abc import Container
from dataclasses import dataclass, replace
from enum import IntEnum

from surgeline_core.config.inputs import labelled
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Machine
from surgeline_core.schema.signals import Interlock
from surgeline_core.tags import Quality


class Severity(IntEnum):
    """On OPC UA's scale of 1 to 1000."""

    WARNING = 400
    HIGH = 700
    TRIP = 900


@dataclass(frozen=True)
class Alarm:
    """An alarm of severity TRIP puts the controller in safe mode, and stays active until the reset."""

    name: str
    severity: Severity
    message: str
    blocks_start: bool = False  # although it is no trip

    @property
    def tag(self) -> str:
        return f"Alarms.{self.name}"


SENSOR_PROBLEMS = {
    Quality.BAD: "has a Bad or Uncertain status",
    Quality.STALE: "is no longer updated by the plant",
    Quality.NOT_FINITE: "is not a number",
    Quality.OUT_OF_RANGE: "is outside the transmitter's range",
    Quality.FROZEN: "is frozen at one value",
    Quality.FORCED: "is forced in the PLC",
}
OUTPUT_REFUSALS = ("run_refused", "fault_refused")
_GENERAL = (
    Alarm("safe_mode", Severity.HIGH, "The safe action holds until a reset"),
    Alarm("link_lost", Severity.TRIP, "The plant does not answer, or no scan ran for the link timeout"),
    Alarm("link_unreliable", Severity.WARNING, "Many exchanges with the plant fail"),
    Alarm("link_slow", Severity.WARNING, "Commands reach the plant late"),
    Alarm("second_controller", Severity.HIGH, "Another controller writes to this plant"),
    Alarm("overruns", Severity.TRIP, "Too many scans were missed"),
    Alarm("start_failed", Severity.TRIP, "The machine did not reach its operating range in time"),
    Alarm("internal_error", Severity.TRIP, "The scan raised an error; see the log"),
    Alarm("degraded", Severity.WARNING, "An optional sensor is lost; the control line has moved right"),
    Alarm("estimator_reset", Severity.WARNING, "The estimate diverged and was reset"),
    Alarm("model_mismatch", Severity.WARNING, "An estimated disturbance is near its bound; check the sensors and map"),
    Alarm("solver_failed", Severity.WARNING, "The law found no valid command; its previous plan is used"),
    Alarm("solver_late", Severity.WARNING, "The law missed its deadline; its previous plan is used"),
    Alarm(
        "law_fallback", Severity.HIGH, "The selected law kept failing, or does not bear the delay; its fallback acts"
    ),
    Alarm("law_failed", Severity.TRIP, "The law kept failing and has no fallback"),
    Alarm("recorder_failed", Severity.WARNING, "The recording cannot be written; control goes on"),
    Alarm("supervisor_down", Severity.WARNING, "The server process stopped; control goes on"),
)
_PROTECTION = (
    Alarm(
        "margin_unknown", Severity.HIGH, "A signal that the surge margin needs is lost; the recycle valve is held open"
    ),
    Alarm("pressure_limited", Severity.WARNING, "The set point cannot be held with the recycle that the margin needs"),
    Alarm("recycle_exhausted", Severity.HIGH, "The open recycle valve cannot keep the margin; the drive is held back"),
)


def sensor_alarm(sensor: str, quality: int) -> str:
    return f"{sensor}_{Quality(quality).name.lower()}"


def name_beside(interlocks: Container[str], name: str) -> str:
    """The name of an alarm that release 0.1.0 did not have. An interlock that has this name already keeps it."""
    return f"protection_{name}" if name in interlocks else name


def own_alarm(config: Config, name: str) -> str:
    return name_beside(config.interlocks, name)


def protection_alarm(config: Config, machine: Machine, name: str) -> str:
    return own_alarm(config, machine.signal(name))


def _interlock_alarm(config: Config, name: str, interlock: Interlock) -> Alarm:
    if tag := config.inputs.get(interlock.signal):
        subject = labelled(interlock.signal, tag.label)
    else:
        sensor = config.sensors.get(interlock.signal)
        subject = labelled(interlock.signal, sensor.label if sensor else "")
    condition = "is beyond its limit" if interlock.require is None else f"is not {str(interlock.require).lower()}"
    if interlock.action == "block_start":
        return Alarm(name, Severity.WARNING, f"Start blocked: {subject} {condition}", blocks_start=True)
    return Alarm(
        name, Severity.TRIP if interlock.action == "trip" else Severity.WARNING, f"Interlock: {subject} {condition}"
    )


def _protection_alarms(config: Config, machine: Machine) -> list[Alarm]:
    alarms = [
        Alarm(machine.signal("surge_margin_low"), Severity.WARNING, "The surge margin fell below the trip line"),
        Alarm(machine.signal("surge"), Severity.HIGH, "Surge was detected; the control line has moved right"),
        Alarm(machine.signal("repeated_surge"), Severity.TRIP, "The machine surged too many times"),
        *(replace(alarm, name=protection_alarm(config, machine, alarm.name)) for alarm in _PROTECTION),
    ]
    if config.flow_sensors(machine):
        message = "The flow measurement is lost; the surge margin is inferred from the valves"
        alarms.append(Alarm(protection_alarm(config, machine, "margin_from_valves"), Severity.WARNING, message))
    return alarms


def _actuator_alarms(config: Config, name: str) -> list[Alarm]:
    actuator = config.actuators[name]
    command = labelled(f"Commands.{name}", actuator.label)
    unknown = f"{command} cannot be read back, and no sensor shows its value"
    alarms = [
        Alarm(f"{name}_refused", Severity.TRIP, f"The plant refuses {command}"),
        Alarm(own_alarm(config, f"{name}_unknown"), Severity.WARNING, unknown),
    ]
    not_following = own_alarm(config, f"{name}_not_following")
    if actuator.follow_tolerance is not None and name in config.sensors:
        sensor = labelled(f"Sensors.{name}", config.sensors[name].label)
        alarms.append(Alarm(not_following, Severity.TRIP, f"{sensor} does not follow its command"))
    elif name in config.drives:
        alarms.append(Alarm(not_following, Severity.TRIP, f"The shaft does not answer {command}"))
    return alarms


def _sensor_alarms(config: Config, name: str) -> list[Alarm]:
    sensor = config.sensors[name]
    tag, severity = labelled(f"Sensors.{name}", sensor.label), Severity.TRIP if sensor.required else Severity.WARNING
    return [
        *(Alarm(sensor_alarm(name, quality), severity, f"{tag} {text}") for quality, text in SENSOR_PROBLEMS.items()),
        Alarm(f"{name}_implausible", Severity.WARNING, f"{tag} often contradicts the estimate"),
        Alarm(own_alarm(config, f"{name}_saturated"), Severity.HIGH, f"{tag} is at the end of its range"),
    ]


def _input_alarms(config: Config, name: str) -> list[Alarm]:
    tag = labelled(f"Inputs.{name}", config.inputs[name].label)
    return [
        Alarm(own_alarm(config, f"{name}_invalid"), Severity.WARNING, f"{tag} is Bad, stale or not a number"),
        Alarm(own_alarm(config, f"{name}_forced"), Severity.WARNING, f"{tag} is forced in the PLC"),
    ]


def _command_alarms(config: Config) -> list[Alarm]:
    # Where the law itself holds the machine out of surge, manual is no way out.
    recycles = {machine.recycle for machine in config.model.machines}
    needs_law = any(setpoint.actuator in recycles for setpoint in config.setpoints.values())
    run_refused, fault_refused = OUTPUT_REFUSALS
    too_slow = "Commands act later than the tuning bears, so auto is not possible"
    alarms = [
        Alarm("link_too_slow", Severity.TRIP if needs_law else Severity.HIGH, too_slow),
        Alarm("stalled", Severity.TRIP, "A shaft has come to a standstill that nobody asked for"),
        Alarm("still_turning", Severity.WARNING, "The stop does not end: the speed stays above the standstill speed"),
        Alarm(run_refused, Severity.TRIP, "The plant refuses Outputs.run"),
        Alarm(fault_refused, Severity.WARNING, "The plant refuses Outputs.fault"),
    ]
    return [replace(alarm, name=own_alarm(config, alarm.name)) for alarm in alarms]


def alarm_catalog(config: Config) -> list[Alarm]:
    protected = config.model.machines if config.protection.enabled else ()
    return [
        *_GENERAL,
        *_command_alarms(config),
        *(_interlock_alarm(config, name, interlock) for name, interlock in config.interlocks.items()),
        *(alarm for machine in protected for alarm in _protection_alarms(config, machine)),
        *(alarm for name in config.actuators for alarm in _actuator_alarms(config, name)),
        *(alarm for name in config.sensors for alarm in _sensor_alarms(config, name)),
        *(alarm for name in config.inputs for alarm in _input_alarms(config, name)),
    ]


class AlarmBoard:
    """Causes come and go; an alarm shows while its cause is there, while it is held, or while it is latched."""

    def __init__(self, config: Config) -> None:
        self.catalog = {alarm.name: alarm for alarm in alarm_catalog(config)}
        self.trip_causes: list[str] = []  # in the order in which they came
        self.changed = False
        self._causes: set[str] = set()
        self._latched: set[str] = set()
        self._held: dict[str, int] = {}
        self._hold_scans = config.control.scans(1.0)

    @property
    def active(self) -> set[str]:
        return self._causes | self._latched | self._held.keys()

    def put(self, name: str, present: bool) -> None:
        if present == (name in self._causes):
            return
        self.changed = True
        self._causes ^= {name}
        if self.catalog[name].severity is Severity.TRIP:
            (self.trip_causes.append if present else self.trip_causes.remove)(name)

    def has_cause(self, name: str) -> bool:
        return name in self._causes

    def pulse(self, name: str) -> None:
        """Show a momentary event for long enough that a polling client sees it."""
        self.changed |= name not in self._held
        self._held[name] = self._hold_scans

    def latch_trip_causes(self) -> None:
        self._latched.update(self.trip_causes)

    def unlatch(self) -> None:
        self._latched.clear()
        self.changed = True

    def age(self, scans: int) -> None:
        if self._held:
            remaining = {name: left - scans for name, left in self._held.items() if left > scans}
            self.changed |= len(remaining) != len(self._held)
            self._held = remaining
