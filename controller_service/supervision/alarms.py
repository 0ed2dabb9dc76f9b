"""Every alarm that a config can raise, and which of them are active."""

from dataclasses import dataclass
from enum import IntEnum

from surgeline_core.config.load import Config
from surgeline_core.physics.model import Machine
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
    Alarm("law_fallback", Severity.HIGH, "The selected law kept failing; its fallback is in control"),
    Alarm("law_failed", Severity.TRIP, "The law kept failing and has no fallback"),
    Alarm("recorder_failed", Severity.WARNING, "The recording cannot be written; control goes on"),
    Alarm("supervisor_down", Severity.WARNING, "The supervisory process stopped; control goes on"),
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


def protection_alarm(config: Config, machine: Machine, name: str) -> str:
    """An interlock of a config from release 0.1.0 may have this name already, and keeps it."""
    own = machine.signal(name)
    return f"protection_{own}" if own in config.interlocks else own


def alarm_catalog(config: Config) -> list[Alarm]:
    alarms = list(_GENERAL)
    for name, interlock in config.interlocks.items():
        alarms.append(Alarm(name, Severity.TRIP, f"Interlock: {interlock.signal} is beyond its limit"))
    for machine in config.model.machines if config.protection.enabled else ():
        alarms += [
            Alarm(machine.signal("surge_margin_low"), Severity.WARNING, "The surge margin fell below the trip line"),
            Alarm(machine.signal("surge"), Severity.HIGH, "Surge was detected; the control line has moved right"),
            Alarm(machine.signal("repeated_surge"), Severity.TRIP, "The machine surged too many times"),
            *(Alarm(protection_alarm(config, machine, a.name), a.severity, a.message) for a in _PROTECTION),
        ]
        if config.flow_sensors(machine):
            message = "The flow measurement is lost; the surge margin is inferred from the valves"
            alarms.append(Alarm(protection_alarm(config, machine, "margin_from_valves"), Severity.WARNING, message))
    for name, actuator in config.actuators.items():
        alarms.append(Alarm(f"{name}_refused", Severity.TRIP, f"The plant refuses Commands.{name}"))
        if actuator.follow_tolerance is not None and name in config.sensors:
            alarms.append(Alarm(f"{name}_not_following", Severity.TRIP, f"Sensors.{name} does not follow its command"))
    for name, sensor in config.sensors.items():
        severity = Severity.TRIP if sensor.required else Severity.WARNING
        alarms += [Alarm(sensor_alarm(name, q), severity, f"Sensors.{name} {t}") for q, t in SENSOR_PROBLEMS.items()]
        alarms.append(Alarm(f"{name}_implausible", Severity.WARNING, f"Sensors.{name} often contradicts the estimate"))
    return alarms


class AlarmBoard:
    """Causes come and go; an alarm shows while its cause is there, while it is held, or while it is latched."""

    def __init__(self, config: Config) -> None:
        self.catalog = {alarm.name: alarm for alarm in alarm_catalog(config)}
        self.trip_causes: set[str] = set()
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
            self.trip_causes ^= {name}

    def pulse(self, name: str) -> None:
        """Show a momentary event for long enough that a polling client sees it."""
        self.changed |= name not in self._held
        self._held[name] = self._hold_scans

    def latch_trip_causes(self) -> None:
        self._latched |= self.trip_causes

    def unlatch(self) -> None:
        self._latched.clear()
        self.changed = True

    def age(self, scans: int) -> None:
        if self._held:
            remaining = {name: left - scans for name, left in self._held.items() if left > scans}
            self.changed |= len(remaining) != len(self._held)
            self._held = remaining
