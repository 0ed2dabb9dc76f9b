"""The controller's tags, and their places in the row of telemetry that each scan leaves."""

import math
from collections.abc import Iterable

from controller_service.laws.catalog import law_catalog
from controller_service.protection.modes import BY_OPERATOR, BY_SHADOW, BY_SHUTDOWN, NO_CAUSE, Mode, Refusal, Sequence
from controller_service.signals.alarms import Alarm, Severity, alarm_catalog
from surgeline_core.config.validated import Config
from surgeline_core.plant_tags import heartbeat_tag, output_tags, setpoint_tags, signal_range, signal_tag
from surgeline_core.schema.section import SettingError
from surgeline_core.tags import Kind, Quality, Role, Tag
from surgeline_core.units import FRACTION, NUMBER, SHORT_TIME, TIME

ACTIONS = (
    Tag("Control.reset", "Leave safe mode, and forget past surge", kind=Kind.FLAG, writer=Role.OPERATOR),
    Tag("Control.start", "Run the start-up sequence", kind=Kind.FLAG, writer=Role.OPERATOR),
    Tag("Control.stop", "Run the shut-down sequence", kind=Kind.FLAG, writer=Role.OPERATOR),
)
# Requests that come from the service itself, never from a user.
SHUT_DOWN = Tag("Service.shut_down", "Leave the plant safe before the process ends", kind=Kind.FLAG)
RECORDER_FAILED = Tag("Service.recorder_failed", "The recording cannot be written", kind=Kind.FLAG)
SERVERS_DOWN = Tag("Service.supervisor_down", "The server process has stopped", kind=Kind.FLAG)
RENEWAL_STALLED = Tag("Service.renewal_stalled", "The plant stood still during a renewal", kind=Kind.FLAG)
TIMING_SPANS = {
    "lateness": "From the scan's deadline to its start",
    "read": "Time to get the sensors",
    "compute": "Time from sensors to commands",
    "write": "Time to deliver the commands",
    "latency": "From sensor sample to the command's arrival",
}
# These groups exist for replay and for analysis. They are recorded and exported, but not served to SCADA.
INTERNAL_GROUPS = ("Scan", "Request", "Readback", "Quality")

MEASURED_MARGIN = "Protection.measured_margin"
COMMAND_DELAY, FIRST_TRIP, START_BLOCKED_BY = "Timing.command_delay", "Control.first_trip", "Control.start_blocked_by"


def is_from_plant(tag: str) -> bool:
    """Whether a tag follows the plant's readings, and so means nothing while the link is lost."""
    return tag.startswith(("Sensors.", "Inputs.", "Estimates.", "Innovations.", "TestRatios.", MEASURED_MARGIN))


def _state(
    name: str, description: str, members: Iterable[Mode | Sequence | Quality | Refusal], writer: Role | None = None
) -> Tag:
    return Tag(name, description, kind=Kind.STATE, choices=tuple(m.name.lower() for m in members), writer=writer)


def reference_names(config: Config) -> list[str]:
    """Each reference's tag: `Control.reference` for a machine's first, and longer names for others."""
    names: list[str] = []
    for setpoint in config.setpoints:
        suffix = next((m.suffix for m in config.model.machines if setpoint.endswith(m.suffix)), "")
        plain = f"Control.reference{suffix}"
        names.append(f"Control.reference_{setpoint}" if plain in names else plain)
    return names


def _cause_tags(alarms: list[Alarm]) -> list[Tag]:
    trips = [alarm.name for alarm in alarms if alarm.severity is Severity.TRIP]
    start_blockers = ["safe_mode", *trips, *(alarm.name for alarm in alarms if alarm.blocks_start)]
    first_trips = (NO_CAUSE, BY_OPERATOR, BY_SHUTDOWN, *trips)
    start_blocks = (NO_CAUSE, BY_SHADOW, *start_blockers)
    return [
        Tag(FIRST_TRIP, "What put the controller in safe mode", kind=Kind.CHOICE, choices=first_trips),
        Tag(START_BLOCKED_BY, "What keeps the machine from starting", kind=Kind.CHOICE, choices=start_blocks),
    ]


def _every_scan(config: Config, alarms: list[Alarm]) -> list[Tag]:
    """In the order in which `Telemetry.write_scan` lists the values."""
    signals, sensors, actuators = config.model.signals, config.sensors, config.actuators
    protected = config.model.machines if config.protection.enabled else ()
    return [
        *(signal_tag(config, "Sensors", name) for name in sensors),
        *(_state(f"Quality.{name}", "The link's verdict on this reading", Quality) for name in sensors),
        *(signal_tag(config, "Readback", name) for name in actuators),
        *config.inputs.values(),
        *(_state(f"Quality.{name}", "The link's verdict on this input", Quality) for name in config.inputs),
        Tag(COMMAND_DELAY, "How late commands act, from the heartbeat", TIME, 0.0, config.supervision.link_timeout),
        Tag("Scan.link_ok", "The plant answered", kind=Kind.FLAG),
        Tag("Scan.elapsed", "Periods since the previous scan", kind=Kind.COUNTER),
        Tag("Scan.claim", "What the heartbeat says about other controllers", kind=Kind.COUNTER),
        Tag("Scan.late", "The solve came after its deadline", kind=Kind.FLAG),
        Tag("Scan.delivered", "The commands reached the plant", kind=Kind.FLAG),
        Tag("Scan.refused", "One bit for each command that the plant refused", kind=Kind.COUNTER),
        _state("Control.mode", "Who decides the commands", Mode, writer=Role.OPERATOR),
        _state("Control.sequence", "Where the machine is between standstill and running", Sequence),
        *_cause_tags(alarms),
        *output_tags(),
        *(signal_tag(config, "Commands", name) for name in actuators),
        *(
            Tag(
                f"Manual.{name}",
                f"{signals[name].description} in manual",
                signals[name].dimension,
                a.min,
                a.max,
                writer=Role.OPERATOR,
            )
            for name, a in actuators.items()
        ),
        *(
            Tag(
                reference, "The set point after filter and limits", signals[name].dimension, *signal_range(config, name)
            )
            for reference, name in zip(reference_names(config), config.setpoints, strict=True)
        ),
        *(signal_tag(config, "Estimates", name) for name in config.dynamics.index),
        *(
            Tag(f"Innovations.{name}", "Measured minus predicted", signals[name].dimension, -s.span, s.span)
            for name, s in sensors.items()
        ),
        *(
            Tag(f"TestRatios.{name}", "Innovation over its gate; rejected from 1", NUMBER, 0.0, 10.0)
            for name in sensors
        ),
        Tag("Scan.estimator_health", "The filter is reset from 1"),
        *(
            tag
            for machine in protected
            for tag in (
                Tag(machine.signal("Protection.control_line"), "Surge margin that is kept", FRACTION, 0.0, 1.0),
                Tag(machine.signal("Protection.demand"), "Least recycle opening", FRACTION, 0.0, 1.0),
                Tag(machine.signal("Protection.surge_cycles"), "Surge cycles detected", kind=Kind.COUNTER),
            )
        ),
        *(
            Tag(machine.signal(MEASURED_MARGIN), "Surge margin from the transmitters", FRACTION, -2.0, 2.0)
            for machine in config.model.machines
            if config.flow_sensors(machine)
        ),
    ]


def _loop_tags() -> list[Tag]:
    """In the order in which `ScanLoop._publish_row` lists the values."""
    return [
        heartbeat_tag(),
        Tag("Scan.time", "Time since the first scan", TIME),
        Tag("Scan.wall_time", "Seconds since 1970, UTC", TIME),
        Tag("Scan.timed", "Start-up is over, so this scan counts in the timing statistics", kind=Kind.FLAG),
        Tag("Timing.scans", "Scans that ran", kind=Kind.COUNTER),
        Tag("Timing.missed", "Scans that were skipped", kind=Kind.COUNTER),
        *(Tag(f"Scan.{name}", description, SHORT_TIME) for name, description in TIMING_SPANS.items()),
        Tag("Request.id", "Number of the request taken before this scan; 0 for none", kind=Kind.COUNTER),
        Tag("Request.code", "Its place among the layout's requests", kind=Kind.COUNTER),
        Tag("Request.value", "Its value, in SI"),
        _state("Request.refusal", "Why it was refused", Refusal),
        *(
            Tag(f"Timing.datagrams_{name}", f"PubSub datagrams: {name}", kind=Kind.COUNTER)
            for name in ("lost", "duplicated", "reordered", "malformed", "foreign")
        ),
    ]


class Layout:
    """The same in both processes, as each builds it from the config.

    Attributes:
        tags: The columns of a row, whose values are in SI. `index` gives each one's place by name.
        every_scan: The first of them, which the step writes in every scan.
        alarms: Every alarm of this config. Each has a column.
        requests: All that can be asked of the scan. `request_codes` gives each one's place by name.
    """

    def __init__(self, config: Config) -> None:
        laws = law_catalog(config)
        self.alarms = alarm_catalog(config)
        self.every_scan = _every_scan(config, self.alarms)
        self.tags = [
            *self.every_scan,
            *setpoint_tags(config),
            Tag("Control.law", "The control law", kind=Kind.CHOICE, writer=Role.ENGINEER, choices=tuple(laws)),
            *(
                Tag(
                    f"Tuning.{name}.{field}",
                    f"{name}: {field.replace('_', ' ')}",
                    dimension,
                    -math.inf,
                    math.inf,
                    writer=Role.ENGINEER,
                )
                for name, entry in laws.items()
                for field, dimension in entry.tunables().items()
            ),
            *(
                Tag(f"Terms.{name}.{term.name}", term.description, term.dimension)
                for name, entry in laws.items()
                for term in entry.law.declare_terms(config)
            ),
            *(Tag(alarm.tag, alarm.message, kind=Kind.FLAG) for alarm in self.alarms),
            *_loop_tags(),
        ]
        self.index = {tag.name: place for place, tag in enumerate(self.tags)}
        if len(self.index) != len(self.tags):
            clash = next(name for name in config.interlocks if sum(a.name == name for a in self.alarms) > 1)
            with config.document.locating_errors():
                raise SettingError(("interlocks", clash), "another alarm already has this name")
        writable = [tag for tag in self.tags if tag.writer is not None]
        self.requests = [*writable, *ACTIONS, SHUT_DOWN, RECORDER_FAILED, SERVERS_DOWN, RENEWAL_STALLED]
        self.request_codes = {tag.name: code for code, tag in enumerate(self.requests)}

    @property
    def public_tags(self) -> list[Tag]:
        """Those that SCADA and the page are served."""
        return [tag for tag in self.tags if tag.name.partition(".")[0] not in INTERNAL_GROUPS]
