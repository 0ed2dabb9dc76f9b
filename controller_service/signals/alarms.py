"""Every alarm that a config can raise (`alarm_catalog`), and which of them are active (`AlarmBoard`).

Alarms are also how a check trips the machine. It calls `AlarmBoard.set_cause` for an alarm of severity TRIP, which adds
it to `AlarmBoard.trip_causes`. The controller reads that list in each scan, and enters safe mode if it is not empty.

A new check needs its `Alarm` in the catalog. Each interlock of the config gets one by itself.
"""

from collections.abc import Container
from dataclasses import dataclass, replace
from enum import IntEnum

from surgeline_core.config.inputs import labelled
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Machine
from surgeline_core.schema.signals import Interlock
from surgeline_core.tags import Quality

# An alarm for a momentary event stays active for this long, in s, so that a polling client sees it.
PULSE_TIME = 1.0


class Severity(IntEnum):
    """An alarm's severity, on OPC UA's scale of 1 to 1000. Only TRIP has an effect on control."""

    INFORMATION = 100  # for events only
    WARNING = 400
    HIGH = 700
    TRIP = 900


@dataclass(frozen=True)
class Alarm:
    """One entry of the catalog. With the severity TRIP, it starts safe mode, and stays active until the reset."""

    name: str
    severity: Severity
    message: str
    blocks_start: bool = False  # for an interlock that blocks a start but does not trip

    @property
    def tag(self) -> str:
        """The name of the Boolean tag that shows this alarm."""
        return f"Alarms.{self.name}"


# Each reason for which a sensor can be lost, with the end of its alarm's message.
SENSOR_PROBLEMS = {
    Quality.BAD: "has a Bad or Uncertain status",
    Quality.STALE: "is no longer updated by the plant",
    Quality.NOT_FINITE: "is not a number",
    Quality.OUT_OF_RANGE: "is outside the transmitter's range",
    Quality.FROZEN: "is frozen at one value",
    Quality.FORCED: "is forced in the PLC",
}
# The alarms for a refused Outputs.run and Outputs.fault, in the order in which those are sent.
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
    # "Supervisor" is the server process. The tag keeps the name that SCADA systems already use.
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
    """Return the name of the alarm for a sensor that is lost with this `Quality`, such as `speed_frozen`."""
    return f"{sensor}_{Quality(quality).name.lower()}"


def name_without_clash(interlocks: Container[str], name: str) -> str:
    """Return `name` for a built-in alarm, or `protection_<name>` if one of the `interlocks` has that name.

    Use this for every alarm that release 0.1.0 did not have, so that a config for that release stays valid.
    """
    return f"protection_{name}" if name in interlocks else name


def builtin_alarm_name(config: Config, name: str) -> str:
    """Return the name that the built-in alarm `name` has under this config. See `name_without_clash`."""
    return name_without_clash(config.interlocks, name)


def protection_alarm(config: Config, machine: Machine, name: str) -> str:
    """Return the name that the surge protection alarm `name` has for this machine, under this config."""
    return builtin_alarm_name(config, machine.signal(name))


def _interlock_alarm(config: Config, name: str, interlock: Interlock) -> Alarm:
    if tag := config.inputs.get(interlock.signal):
        subject = labelled(interlock.signal, tag.label)
    else:
        sensor = config.sensors.get(interlock.signal)
        subject = labelled(interlock.signal, sensor.label if sensor else "")
    condition = "is beyond its limit" if interlock.require is None else f"is not {str(interlock.require).lower()}"
    if interlock.action == "block_start":
        return Alarm(name, Severity.WARNING, f"Start blocked: {subject} {condition}", blocks_start=True)
    severity = Severity.TRIP if interlock.action == "trip" else Severity.WARNING
    return Alarm(name, severity, f"Interlock: {subject} {condition}")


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
        Alarm(builtin_alarm_name(config, f"{name}_unknown"), Severity.WARNING, unknown),
    ]
    not_following = builtin_alarm_name(config, f"{name}_not_following")
    if actuator.follow_tolerance is not None and name in config.sensors:
        sensor = labelled(f"Sensors.{name}", config.sensors[name].label)
        alarms.append(Alarm(not_following, Severity.TRIP, f"{sensor} does not follow its command"))
    elif name in config.drives:
        alarms.append(Alarm(not_following, Severity.TRIP, f"The shaft does not answer {command}"))
    return alarms


def _sensor_alarms(config: Config, name: str) -> list[Alarm]:
    sensor = config.sensors[name]
    tag = labelled(f"Sensors.{name}", sensor.label)
    severity = Severity.TRIP if sensor.required else Severity.WARNING
    return [
        *(Alarm(sensor_alarm(name, quality), severity, f"{tag} {text}") for quality, text in SENSOR_PROBLEMS.items()),
        Alarm(f"{name}_implausible", Severity.WARNING, f"{tag} often contradicts the estimate"),
        Alarm(builtin_alarm_name(config, f"{name}_saturated"), Severity.HIGH, f"{tag} is at the end of its range"),
    ]


def _input_alarms(config: Config, name: str) -> list[Alarm]:
    tag = labelled(f"Inputs.{name}", config.inputs[name].label)
    return [
        Alarm(builtin_alarm_name(config, f"{name}_invalid"), Severity.WARNING, f"{tag} is Bad, stale or not a number"),
        Alarm(builtin_alarm_name(config, f"{name}_forced"), Severity.WARNING, f"{tag} is forced in the PLC"),
    ]


def _command_alarms(config: Config) -> list[Alarm]:
    # A link that is too slow normally ends in manual. But if only the law keeps the machine out of surge, it trips.
    recycles = {machine.recycle for machine in config.model.machines}
    needs_law = any(setpoint.actuator in recycles for setpoint in config.setpoints.values())
    run_refused, fault_refused = OUTPUT_REFUSALS
    too_slow = "Commands act later than the tuning tolerates, so auto is not possible"
    alarms = [
        Alarm("link_too_slow", Severity.TRIP if needs_law else Severity.HIGH, too_slow),
        Alarm("values_held", Severity.WARNING, "The PLC updates its values more slowly than io.cycle says"),
        Alarm("renewal_stalled", Severity.WARNING, "The plant stood still while the secure channel was renewed"),
        Alarm("stalled", Severity.TRIP, "A shaft has come to a standstill that nobody asked for"),
        Alarm("still_turning", Severity.WARNING, "The stop does not end: the speed stays above the standstill speed"),
        Alarm(run_refused, Severity.TRIP, "The plant refuses Outputs.run"),
        Alarm(fault_refused, Severity.WARNING, "The plant refuses Outputs.fault"),
    ]
    return [replace(alarm, name=builtin_alarm_name(config, alarm.name)) for alarm in alarms]


def alarm_catalog(config: Config) -> list[Alarm]:
    """Return every alarm that this config can raise, in the order of their tags."""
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
    """The state of every alarm. One is active while its cause is present, while its pulse lasts, or while latched.

    Attributes:
        catalog: Every alarm, by name.
        trip_causes: The alarms of severity TRIP whose cause is present, in the order in which they were raised.
        changed: Set when `active` may have changed. The reader clears it.
    """

    def __init__(self, config: Config) -> None:
        self.catalog = {alarm.name: alarm for alarm in alarm_catalog(config)}
        self.trip_causes: list[str] = []
        self.changed = False
        self._causes: set[str] = set()
        self._latched: set[str] = set()
        self._pulses: dict[str, int] = {}  # the periods that are left of each
        self._pulse_scans = config.control.scans(PULSE_TIME)

    @property
    def active(self) -> set[str]:
        """The names of the active alarms."""
        return self._causes | self._latched | self._pulses.keys()

    def set_cause(self, name: str, present: bool) -> None:
        """Set whether the cause of the alarm `name` is present. For the severity TRIP, this updates `trip_causes`."""
        if present == (name in self._causes):
            return
        self.changed = True
        is_trip = self.catalog[name].severity is Severity.TRIP
        if present:
            self._causes.add(name)
            if is_trip:
                self.trip_causes.append(name)
        else:
            self._causes.remove(name)
            if is_trip:
                self.trip_causes.remove(name)

    def has_cause(self, name: str) -> bool:
        """Return whether the cause of the alarm `name` is present. A pulse or a latch does not count."""
        return name in self._causes

    def pulse(self, name: str) -> None:
        """Show a momentary event: make the alarm `name` active for PULSE_TIME. A pulse never trips."""
        if name not in self._pulses:
            self.changed = True
        self._pulses[name] = self._pulse_scans

    def latch_trip_causes(self) -> None:
        """Keep the present trip causes active until `unlatch`, even if the causes go away."""
        self._latched.update(self.trip_causes)

    def unlatch(self) -> None:
        """Release the latched alarms. One whose cause is still present stays active."""
        self._latched.clear()
        self.changed = True

    def count_down_pulses(self, scans: int) -> None:
        """Count the pulses down by `scans` periods, and end those that have run out."""
        if self._pulses:
            remaining = {name: left - scans for name, left in self._pulses.items() if left > scans}
            if len(remaining) != len(self._pulses):
                self.changed = True
            self._pulses = remaining
